"""A time step from a diffusion problem's own scales."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fkrare as fk

_FRACTION = 1e-3
_BRIDGE_FRACTIONS = (5e-3, 1.0)
"""Of the process's own time scales, and of the time to enter `before`."""
_NUDGE = 1e-5


def free_motion(problem: fk.Problem) -> fk.Diffusion:
    process = problem.process
    process = process.free if isinstance(process, fk.ReflectedBrownianMotion) else process
    assert isinstance(process, fk.Diffusion)
    return process


def default_step(problem: fk.Problem, *, sees_crossings: bool = False) -> float:
    """A small, round fraction of the shortest time in which anything happens near the start.

    A scheme that sees crossings between its steps is of a higher order, and need not resolve the
    way to a nearby set.
    """
    fractions = _BRIDGE_FRACTIONS if sees_crossings else (_FRACTION, _FRACTION)
    steps = [fractions[to_set] * scale for scale, to_set in _time_scales(problem)]
    step = min((each for each in steps if 0 < each < math.inf), default=_FRACTION) * (1 + 1e-6)
    exponent = math.floor(math.log10(step))
    return max(rounded for digit in "125" if (rounded := float(f"{digit}e{exponent}")) <= step)


def _time_scales(problem: fk.Problem) -> Iterator[tuple[float, bool]]:
    """Each with whether it is the time to enter `before`."""
    process, start = free_motion(problem), problem.example_state()
    size = np.size(start)
    drift, noise = problem.evaluate(process.drift, start), problem.evaluate(process.noise, start)
    if drift.size not in (1, size) or noise.ndim > 2 or (noise.ndim and len(noise) != size):
        return  # compiling the step will say what is wrong
    if noise.ndim < 2:
        noise = np.diag(np.broadcast_to(noise, size))
    yield problem.horizon or math.inf, False
    stiffness = np.abs(_jacobian(lambda x: problem.evaluate(process.drift, x), start)).sum(axis=1)
    yield _ratio(1.0, stiffness.max()), False
    if isinstance(problem.process, fk.ReflectedBrownianMotion):  # the time between two pushes
        yield _ratio(1.0, drift @ np.linalg.solve(problem.process.covariance, drift)), False
    for region in (problem.reach, problem.before):
        if isinstance(region, fk.Region):
            times = list(_times_to_enter(problem, region, np.broadcast_to(drift, size), noise))
            yield from ((time, region is problem.before) for time in times)


def _times_to_enter(
    problem: fk.Problem, region: fk.Region, drift: NDArray[Any], noise: NDArray[Any]
) -> Iterator[float]:
    """How long the noise alone, and the drift alone, would take to get to the region."""
    start = problem.example_state()
    score = problem.evaluate(region.score, start).flat[0]
    distance = min(abs(score - edge) for edge in region.gap)
    slope = _jacobian(lambda x: problem.evaluate(region.score, x), start)[0]
    yield _ratio(distance**2, np.square(slope @ noise).sum())
    yield _ratio(distance, abs(slope @ drift))


def _jacobian(function: Callable[[Any], NDArray[Any]], state: Any) -> NDArray[Any]:
    nudges = _NUDGE * np.where(np.atleast_1d(state) == 0, 1.0, np.abs(state))
    here = function(state)
    columns = [
        np.ravel(function(state + move.reshape(np.shape(state))) - here) / nudge
        for move, nudge in zip(np.diag(nudges), nudges, strict=True)
    ]
    return np.transpose(columns)


def _ratio(amount: Any, speed: Any) -> float:
    return float(amount / speed) if speed > 0 else math.inf
