"""Whether a process on a line can *leap*: gain so much in one move that splitting is of no help.

If it cannot, it has one route to a target at one end. If it can, a leap is another, and the leaps
that matter may be too rare for any pilot or run to see. All the copies that are made after a leap
share it, so the variance of splitting grows with the mean square of the factor by which one move
multiplies the probability h of the event.
"""

import math
from collections.abc import Mapping

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.arrays import Floats
from fkrare_splitting.pilot import Plan

_MOST_GAIN = 10.0
"""The largest mean square of that factor at which RESTART's intervals are trusted."""
_PATHS, _STOPS, _MOVES = 32, 60, 2
"""Paths under each twist, the stops on each, and the moves that are tried from each stop."""
_STARTS = 2000
"""The draws of a random start."""
_FLOOR = 0.1
"""The share of each trial move's choices that ignores the twist, so that every outcome is tried."""


@attrs.frozen
class _Linear(fk.Twist):
    """The "line" has the gradient, and the place at which the value is 0."""

    def log_values(
        self, states: Floats, time: object, values: Floats, numbers: Mapping[str, Floats]
    ) -> Floats:
        found: Floats = numbers["line"][0] * (states[:, 0] - numbers["line"][1])
        return found


def has_one_route_but_for_leaps(problem: fk.Problem) -> bool:
    """Whether any other route would be a leap by a random start or a chain, as `leaps` can find.

    Jumps of several sizes, resets and a chain that takes `t` may leap at a state or a time that no
    trial would visit.
    """
    reach, process = problem.reach, problem.process
    if not isinstance(reach, fk.Above | fk.Below) or reach.score or problem.importance:
        return False
    if isinstance(process, fk.JumpProcess):
        rises = np.ravel(reach.importance(process.jumps))
        return not process.resets and len(np.unique(rises[rises > 0])) < 2
    if process.discrete_time:
        return not any(map(problem.depends_on_time, process.functions().values()))
    return not isinstance(process, fk.JumpDiffusion)


def may_leap(problem: fk.Problem) -> bool:
    """Whether such a problem has any move for `leaps` to try."""
    return problem.process.discrete_time or callable(problem.start)


def leaps(kernel: fk.Kernel, plan: Plan, rng: np.random.Generator) -> bool:
    """Whether the start or a step has a mean square gain that is too large, by the pilot's h.

    The moves are twisted by about h squared, so that they are the ones which make up that mean.
    """
    problem, reach = kernel.problem, kernel.problem.reach
    assert isinstance(reach, fk.Above | fk.Below)
    if not (plan.levels and may_leap(problem) and all(plan.survival)):
        return False
    sign = float(reach.importance(1.0))
    usual = np.median(sign * kernel.start(_PATHS, rng).states)
    knots = [min(usual, math.nextafter(plan.levels[0], -math.inf)), *plan.levels]
    top = max(sign * reach.level, math.nextafter(knots[-1], math.inf))
    logs = np.append(np.cumsum(np.log(plan.survival)[::-1])[::-1], 0.0)

    def log_h(particles: fk.Particles) -> Floats:
        found = np.interp(sign * np.ravel(particles.states), [*knots, top], logs)
        return np.where(particles.failed, -math.inf, found)

    def twisted(power: float, floor: float) -> fk.Kernel:
        line = np.array([sign * power * logs[0] / (knots[0] - top), sign * top])
        return kernel.twisted(_Linear(numbers={"line": line}, floor=floor))

    def gain(moved: fk.Particles, before: Floats) -> float:
        terms = moved.log_weights + 2 * (log_h(moved) - before)
        return float(np.logaddexp.reduce(terms)) - math.log(len(terms))

    trial, gains = twisted(2.0, _FLOOR), [-math.inf]
    if callable(problem.start):
        gains.append(gain(trial.start(_STARTS, rng), logs[0]))
    if problem.process.discrete_time:
        stops = [x for power in (-2, 0, 1, 2) for x in _stops(twisted(power, 1e-4), rng)]
        if len(seen := fk.Particles.concatenate(stops * _MOVES)):
            seen.log_weights[:] = 0
            gains.append(gain(trial.step(seen, 1, rng), log_h(seen)))
    return max(gains) > math.log(_MOST_GAIN)


def _stops(kernel: fk.Kernel, rng: np.random.Generator) -> list[fk.Particles]:
    """The states of some paths, after strides that grow so as to cover a few hundred steps."""
    stops, steps = [(first := kernel.start(_PATHS, rng))[first.running]], 0
    while len(stops) < _STOPS and len(stops[-1]):
        moved = kernel.step(stops[-1], stride := 1 + steps // 16, rng)
        stops.append(moved[moved.running])
        steps += stride
    return stops
