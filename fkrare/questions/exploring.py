"""Paths that are pushed far from where the process usually is, to find any other mode.

They take the process's own steps, so each state that they find is one that it can get to.
"""

import contextlib
import math
from collections.abc import Mapping

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.feynman_kac.particles import Particles, coordinates_of
from fkrare.kernels.forks import for_problem, start_at
from fkrare.kernels.kernel import Kernel
from fkrare.problems.problem import Problem
from fkrare.questions.cycles import Walker
from fkrare.questions.modes import whitened
from fkrare.twisting.twist import Twist
from fkrare.typing import Array, Floats, Numeric

_GENERATIONS, _KEPT, _COPIES = 80, 5, 5
"""Each generation keeps a fifth of each team, and so can go up to 1.6 nats further."""
_SNAPSHOTS = 16
"""How many times on the way out the leading state of each team is kept."""
_MOST_DIRECTIONS = 4
"""With more features than this, the teams follow principal axes instead of all the coordinates."""
_STRIDES = (1 / 40, 1 / 2000)
"""A generation's steps, as a part of the steps to mix, at first and at last. They shorten because
the pull back is stronger further out."""
_UNIFORM_SHARE = 0.2
"""The share of choices that ignore the chances, so that even a very rare jump is taken."""


@attrs.frozen
class _Flat(Twist):
    """A twist that favours no state. Only its floor acts, which makes rare choices likelier."""

    def log_values(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        return np.zeros(len(states))


def _daring(walker: Walker, problem: Problem) -> Kernel:
    """The problem's kernel, with its rare choices made likelier if that can be done."""
    kernel = for_problem(walker.kernel, problem)
    if kernel.execution == "uncompiled" or walker.landscape.continuous:
        return kernel
    return kernel.twisted(_Flat(floor=_UNIFORM_SHARE))


def beginnings(
    walker: Walker, starts: Particles, usual: Particles | None, steps: int
) -> tuple[Floats, int]:
    """As `frontier`, from a start that paths leave for good. A few may leave it another way."""
    scape = walker.landscape
    found = coordinates_of(starts[:0])
    if callable(scape.problem.start):
        with contextlib.suppress(ProblemError):
            found = coordinates_of(_daring(walker, scape.problem).start(len(starts), walker.rng))
    if usual is not None:
        own, seen = scape.features(starts), scape.features(usual)
        if np.all((seen.min(axis=0) <= own) & (own <= seen.max(axis=0))):
            return found, 0
    outward, taken = frontier(walker, starts, steps)
    return np.vstack([found, outward]), taken


def frontier(walker: Walker, usual: Particles, steps: int) -> tuple[Floats, int]:
    """States on the way out from the `usual` ones, and the steps that it took to the furthest.

    One team goes each way along the main axes and the last feature, and one just goes far.
    """
    scape, rng = walker.landscape, walker.rng
    kernel = _daring(walker, scape.free)
    features = scape.features(usual)
    size = features.shape[1]
    centre = features.mean(axis=0)
    spread = features.std(axis=0)
    axes = np.eye(size)
    if size > _MOST_DIRECTIONS:
        axes = np.column_stack([whitened(features)[0][:, : _MOST_DIRECTIONS - 1], axes[-1]])
    spread = np.where(spread > 0, spread, 1e-3 * (spread.max() or 1.0))
    teams = 2 * axes.shape[1] + (size > 1)
    kept = coordinates_of(usual[rng.integers(len(usual), size=teams * _KEPT)])
    found = []
    taken = 0
    strides = np.ceil(steps * np.geomspace(*_STRIDES, _GENERATIONS)).astype(int).tolist()
    # The model need not make sense as far out as this goes.
    with contextlib.suppress(ProblemError):
        for generation, stride in enumerate(strides, start=1):
            parents = np.repeat(kept, _COPIES, axis=0)
            moved = walker.checked(kernel.step(start_at(kernel, parents, rng), stride, rng))
            with np.errstate(all="ignore"):
                offsets = (scape.features(moved) - centre).reshape(teams, -1, size)
                along = offsets @ axes
                far = np.linalg.norm(offsets / spread, axis=2, keepdims=True)
            # Each team is scored in its own direction. The shape is (teams, paths of a team).
            gains = np.concatenate([along, -along, far], axis=2)[range(teams), :, range(teams)]
            gains = np.where(moved.running.reshape(teams, -1), gains, -math.inf)
            best = np.argsort(-gains, axis=1, kind="stable")[:, :_KEPT]
            best = (best + np.arange(teams)[:, np.newaxis] * gains.shape[1]).ravel()
            kept = np.where(
                moved.running[best, np.newaxis], coordinates_of(moved)[best], parents[best]
            )
            taken += stride
            if generation % (_GENERATIONS // _SNAPSHOTS) == 0:
                found.append(kept[::_KEPT])
    return np.vstack([*found, kept[::_KEPT]]), taken
