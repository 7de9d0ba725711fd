"""A time step from a diffusion problem's own scales."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fkrare as fk

_FRACTION = 1e-3
_BRIDGE_FRACTIONS = (5e-3, 1.0)
"""Of the process's own time scales, and of the time to enter `before`."""
_ASIDE = 1e-7
"""Slopes are taken this far from the start, which may be on a kink, as the tip of a norm is."""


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
    # The tail of a steady state feels the step's error in the drift, which no bridge mends.
    if problem.excursion and problem.before is None:
        steps.append(_FRACTION * _relaxation(problem))
    step = min((each for each in steps if 0 < each < math.inf), default=_FRACTION) * (1 + 1e-6)
    exponent = math.floor(math.log10(step))
    return max(rounded for digit in "125" if (rounded := float(f"{digit}e{exponent}")) <= step)


def _time_scales(problem: fk.Problem) -> Iterator[tuple[float, bool]]:
    """Each with whether it is the time to enter `before`."""
    process, start = free_motion(problem), problem.example_state()
    size = np.size(start)
    drift, noise = problem.evaluate(process.drift, start), problem.evaluate(process.noise, start)
    if np.ndim(start) == 2:
        drift, noise = drift.ravel(), noise.ravel() if noise.ndim else noise
    if drift.size not in (1, size) or noise.ndim > 2 or (noise.ndim and len(noise) != size):
        return  # compiling the step will say what is wrong
    yield problem.horizon or math.inf, False
    yield _relaxation(problem), False
    if isinstance(problem.process, fk.ReflectedBrownianMotion):  # the time between two pushes
        yield _ratio(1.0, drift @ np.linalg.solve(problem.process.covariance, drift)), False
    for region in (problem.reach, problem.before):
        if isinstance(region, fk.Region):
            times = list(_times_to_enter(problem, region, np.broadcast_to(drift, size), noise))
            yield from ((time, region is problem.before) for time in times)


def _relaxation(problem: fk.Problem) -> float:
    return _ratio(1.0, np.abs(_jacobian(problem, free_motion(problem).drift)).sum(axis=1).max())


def _times_to_enter(
    problem: fk.Problem, region: fk.Region, drift: NDArray[Any], noise: NDArray[Any]
) -> Iterator[float]:
    """How long the noise alone, and the drift alone, would take to get to the region."""
    start = problem.example_state()
    score = problem.evaluate(region.score, start).flat[0]
    distance = min(abs(score - edge) for edge in region.gap)
    slope = _jacobian(problem, region.score or np.positive)[0]
    yield _ratio(distance**2, np.square(slope @ noise if noise.ndim == 2 else slope * noise).sum())
    yield _ratio(distance, abs(slope @ drift))


def _jacobian(problem: fk.Problem, function: Any) -> NDArray[Any]:
    """Of a function or a constant, in the coordinates, with a row for each of its values."""
    start, size = problem.example_state(), problem.state_size
    if not callable(function):
        return np.zeros((1, size))
    scale = np.where(start == 0, 1.0, np.abs(start))
    slopes = fk.differentiate(problem.bound(function), problem.state_shape)
    found = slopes(start + _ASIDE * scale, 0.0, np.append(scale, 1.0))
    return np.reshape(found, (-1, size + 1))[:, :-1]


def _ratio(amount: Any, speed: Any) -> float:
    return float(amount / speed) if speed > 0 else math.inf
