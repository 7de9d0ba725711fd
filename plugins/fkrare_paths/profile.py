"""What the adaptive scheme finds out about a problem before it takes a step."""

import contextlib
import math

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare.typing import Floats
from fkrare_paths.edges import Edge, edges_of
from fkrare_paths.faces import formula_of
from fkrare_paths.motion import diffusion_of, plain, plain_drift, plain_noise, variances
from fkrare_paths.scales import is_long_run, overall_time, time_scales
from fkrare_paths.walls import walls_of

_MOST_REMEMBERED = 256
"""The most numbers of the drift and the noise that a particle keeps. With more it keeps none, and
the scheme is of the first order."""
_MOST_COUPLED, _LINKS = 64, 3
"""Inherited noise is found for up to this many coordinates, and through this many in a chain."""
_TIMES = 2049
"""A function of `t` that has no bounds is sampled at this many times. A shorter pulse may be
missed."""


@attrs.frozen(eq=False)
class Profile:
    """The time scales and the geometry of a problem. Each array has the shape (size,).

    Attributes
    ----------
    longest, usual : float
        Times the tolerance, these are the longest step and a typical one.
    box : pair of arrays
        The lowest and the highest that each coordinate can be.
    noiseless : array of bool
        The coordinates that no noise acts on at the start.
    inherited : array
        For each coordinate, the noise that it gets from the others through the drift.
    remembered : pair of int
        How many numbers of the drift and of the noise a particle keeps.
    locates : bool
        Whether a path stops where it enters the target. In a long run it goes on from the step's
        end instead, or the time that it spends inside would be miscounted.
    """

    longest: float
    usual: float
    edges: tuple[Edge, ...]
    box: tuple[Floats, Floats]
    noiseless: NDArray[np.bool_]
    inherited: Floats
    remembered: tuple[int, int]
    locates: bool

    @classmethod
    def of(cls, problem: fk.Problem) -> "Profile":
        motion = diffusion_of(problem)
        start = np.ravel(problem.example_state())
        longest = overall_time(problem)
        relaxation = time_scales(problem)["relaxation"]
        if callable(motion.drift) and formula_of(problem, motion.drift) is None:
            longest = min(longest, 2 * relaxation)  # nothing else may guard its first step
        longest = min([longest, *_feature_times(problem, longest)])
        usual = min(longest / 2, relaxation)
        edges = edges_of(problem)
        low, high = (wall.copy() for wall in walls_of(problem))
        for edge in (each for each in edges if each.closed and np.count_nonzero(each.normal) == 1):
            low[edge.normal > 0], high[edge.normal < 0] = edge.offset, -edge.offset
        own = np.ones(len(start))
        counts = (0, 0)
        with contextlib.suppress(ValueError):  # compiling the step will say what is wrong
            noise = plain_noise(problem, start)
            own = np.broadcast_to(np.sqrt(variances(noise)), len(start))
            counts = len(start) * callable(motion.drift), noise.size * callable(motion.noise)
        return cls(
            *(longest / 2, usual, edges, (low, high)),
            noiseless=(own == 0) & ~np.any([0 * own, *(x.normal for x in edges)], axis=0),
            inherited=_inherited(problem, own, usual, (low, high)),
            remembered=counts if sum(counts) <= _MOST_REMEMBERED else (0, 0),
            locates=not is_long_run(problem),
        )


def _inherited(problem: fk.Problem, own: Floats, time: float, box: tuple[Floats, Floats]) -> Floats:
    """The noise, (size,), that each coordinate in effect gets from the others over that time.

    A position has no noise of its own, for example, but spreads since its velocity does. Each
    coordinate is moved by a standard deviation, to see how the drift of the others changes.
    """
    start = np.ravel(problem.example_state())
    inherited = np.zeros(len(own))
    if not (callable(diffusion_of(problem).drift) and 1 < len(start) <= _MOST_COUPLED):
        return inherited
    with contextlib.suppress(fk.ProblemError, ValueError):
        drift = plain_drift(problem, start)
        for _ in range(_LINKS):
            nudges = np.diag(np.hypot(own, inherited) * math.sqrt(time))
            ends = np.clip(start + np.stack([nudges, -nudges]), *box)
            changes = [[abs(plain_drift(problem, x) - drift) for x in side] for side in ends]
            others = np.nan_to_num(np.max(changes, axis=0), posinf=0) * (1 - np.eye(len(start)))
            inherited = np.linalg.norm(others, axis=0) * math.sqrt(time)
    return inherited


def _feature_times(problem: fk.Problem, longest: float) -> list[float]:
    """For each function of `t` that cannot be bounded, a time that resolves its changes."""
    regions = (x.score if isinstance(x, fk.Region) else x for x in (problem.reach, problem.before))
    functions = [f for role, f in problem.process.functions().items() if role != "jump"]
    start = np.ravel(problem.example_state())
    span = problem.horizon or 100 * longest
    found = []
    for function in filter(problem.depends_on_time, [*functions, *regions]):
        if formula_of(problem, function) is None:
            times = np.linspace(0, span, _TIMES, endpoint=False)
            values = np.array([plain(problem, function, start, t).ravel() for t in times.tolist()])
            values = values[:, np.ptp(values, axis=0) > 0]
            ranges = np.ptp(values, axis=0)
            # As shares of the span: the range over the total variation is half a period, and the
            # mean deviation over the range is a pulse's width.
            waves = ranges / abs(np.diff(values, axis=0)).sum(axis=0)
            pulses = abs(values - np.median(values, axis=0)).mean(axis=0) / ranges
            found += [20 * span * min([*waves, *pulses])] if ranges.size else []
    return found
