"""A diffusion problem's own scales of time, and the steps that follow from them."""

import math
from collections.abc import Iterator

import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Function, Numeric
from fkrare_paths.motion import diffusion_of, variance_along, variances

_FRACTION = 1e-3
"""Euler's default step over the shortest time scale. A smaller one trades time for less bias."""
_BRIDGE_FRACTION = 5e-3
"""The same with a bridge, whose bias is of a higher order."""
_ASIDE = 1e-7
"""Derivatives are taken this far from the start, which may be on a kink, as the tip of a norm
is."""


def is_long_run(problem: fk.Problem) -> bool:
    """Whether it is that of a steady state or a first passage, whose paths go on from a region."""
    return problem.excursion and problem.before is None


def default_step(problem: fk.Problem, *, sees_crossings: bool = False) -> float:
    """A small, round fraction of the shortest time in which anything happens near the start.

    A scheme that sees crossings between its steps is of a higher order, and need not resolve the
    way to `before`.
    """
    times = time_scales(problem)
    if not sees_crossings:
        return rounded(_FRACTION * _shortest(*times.values()))
    near = times.pop("before") if problem.scales else math.inf
    # The tail of a steady state feels the step's error in the drift, which no bridge mends.
    steady = _FRACTION * times["relaxation"] if is_long_run(problem) else math.inf
    own = (_BRIDGE_FRACTION * time for name, time in times.items() if name != "before")
    return rounded(_shortest(*own, near, steady, default=_FRACTION))


def overall_time(problem: fk.Problem) -> float:
    """About how long the question takes to be decided, however stiff the process is."""
    times = time_scales(problem)
    if problem.scales:
        return _shortest(*times.values())
    # A start that is close to one region says little of the way to the other.
    ways = [times["reach"], times["before"]]
    if problem.before is None and not problem.horizon:
        ways.append(min(times["relaxation"], times["drift"]))
    way = max((time for time in ways if time < math.inf), default=math.inf)
    if problem.horizon and problem.before is None:
        way = max(way, min(problem.horizon, 1e3 * way))
    found = min(way, times["horizon"], times["pushes"])
    return _shortest(found, default=_shortest(times["relaxation"], times["drift"]))


def rounded(step: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    step *= 1 + 1e-6  # so that round-off cannot take 0.002 down to 0.001
    exponent = math.floor(math.log10(step))
    return max(found for digit in "125" if (found := float(f"{digit}e{exponent}")) <= step)


def _shortest(*times: float, default: float = 1.0) -> float:
    """The least of those that are positive and finite."""
    return min((each for each in times if 0 < each < math.inf), default=default)


def time_scales(problem: fk.Problem) -> dict[str, float]:
    """Times in which something happens near the start. They are infinite where nothing does.

    "drift" is the time in which the drift overtakes the noise, "pushes" that between two pushes of
    the orthant or across the walls, and "reach" and "before" are the times to enter those.
    """
    motion = diffusion_of(problem)
    start = problem.example_state()
    size = np.size(start)
    times = dict.fromkeys(["relaxation", "drift", "pushes", "reach", "before"], math.inf)
    times["horizon"] = problem.horizon or math.inf
    drift, noise = problem.evaluate(motion.drift, start), problem.evaluate(motion.noise, start)
    if np.ndim(start) == 2:
        drift = drift.ravel()
        noise = noise.ravel() if noise.ndim else noise
    if drift.size not in (1, size) or noise.ndim > 2 or (noise.ndim and len(noise) != size):
        return times  # compiling the step will say what is wrong
    drift = np.broadcast_to(drift, size)
    noise = noise if noise.ndim else np.full(size, noise)
    times["relaxation"] = _relaxation(problem)
    times["drift"] = _ratio(variances(noise).sum(), drift @ drift) or math.inf
    if motion.reflection is not None:
        matrix = motion.as_matrix(noise, problem.state_shape)
        times["pushes"] = _ratio(1.0, drift @ np.linalg.solve(matrix @ matrix.T, drift))
    elif motion.walls:
        widths = np.ravel(motion.walls[1] - motion.walls[0])
        times["pushes"] = _ratio(1.0, np.max(variances(noise) / widths**2))
    for name in ("reach", "before"):
        if isinstance(region := getattr(problem, name), fk.Region):
            found = _times_to_enter(problem, region, drift, noise)
            times[name] = _shortest(*found, default=math.inf)
    return times


def _relaxation(problem: fk.Problem) -> float:
    """One over the infinity norm of the drift's Jacobian, which bounds its eigenvalues."""
    return _ratio(1.0, np.abs(_jacobian(problem, diffusion_of(problem).drift)).sum(axis=1).max())


def _times_to_enter(
    problem: fk.Problem, region: fk.Region, drift: Floats, noise: Floats
) -> Iterator[float]:
    """How long the noise alone, and the drift alone, would take to get to the region."""
    start = problem.example_state()
    score = problem.evaluate(region.score, start).flat[0]
    distance = min(abs(score - edge) for edge in region.gap)
    gradient = _jacobian(problem, region.score or np.positive)[0]
    yield _ratio(distance**2, variance_along(gradient, noise))
    yield _ratio(distance, abs(gradient @ drift))


def _jacobian(problem: fk.Problem, function: Function | Floats) -> Floats:
    """The Jacobian of a function or a constant near the start, in the shape (values, size)."""
    start = problem.example_state()
    size = problem.state_size
    if not callable(function):
        return np.zeros((1, size))
    scale = np.where(start == 0, 1.0, np.abs(start))
    derivatives = fk.differentiate(problem.bound(function), problem.state_shape)
    found = derivatives(start + _ASIDE * scale, 0.0, np.append(scale, 1.0))
    return np.reshape(found, (-1, size + 1))[:, :-1]


def _ratio(amount: Numeric, speed: Numeric) -> float:
    return float(amount / speed) if speed > 0 else math.inf
