"""A second kind of time, for a jump process whose rates or resets follow a timetable.

The probability may change by many nats within a short pulse, or at a dose, and no smooth function
of the time can follow that. But it is smooth in the time and in how much of the timetable has run.
"""

import math

import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Array, Floats, Indices
from fkrare_learning.scores import read

INSTANT = 1e-9
"""The share of the horizon that a reset is taken to last."""
_STATES = 6
"""How many states the rates are bounded at. More would cost time in every round of refinement."""
_PIECES, _ROUNDS, _MOST_INTERVALS = 8, 12, 4000
"""An interval is cut into so many pieces, at most so often, which gets down to about `INSTANT`.
Refinement also ends at so many intervals."""
_WIDEST_BOUNDS = 1e-3
"""The share of a rate's whole integral by which the bounds on one interval may differ."""
_TOLERANCE, _MOST_KNOTS = 2e-3, 200
"""The largest error, and the most corners, of the piecewise linear function kept as the clock."""


def clock_of(problem: fk.Problem, states: Array, places: int) -> Floats | None:
    """Two rows: knots from 0 to the horizon, and the clock's readings there, from 0 to 1.

    The reading is the mean, over the rates that vary and the timed resets, of the share that has
    passed. The knots include so many `places` at which the root of the time left is evenly spaced,
    and as many at which the reading is. The rates are judged at a few of the `states`. Without a
    timetable there is no clock.
    """
    if not (problem.horizon and isinstance(problem.process, fk.JumpProcess)):
        return None
    doses = np.unique([t for _, t in scheduled(problem)])
    edges = np.append(doses, doses - INSTANT * problem.horizon).clip(min=0)
    times, shares = _activity(problem, states, np.unique([0, problem.horizon, *edges]))
    if len(doses):
        shares = np.vstack([shares, np.searchsorted(doses, times, "right") / len(doses)])
    if not len(shares):
        return None
    readings, even = shares.mean(axis=0), 1 - np.linspace(0, 1, places) ** 2
    even = np.append(even * problem.horizon, np.interp(even[1:-1], readings, times))
    knots = np.unique([*_corners(times, readings), *even, *edges[: 2 * _MOST_KNOTS]])
    return np.array([knots, np.interp(knots, times, readings)])


def scheduled(problem: fk.Problem) -> list[tuple[fk.Reset, float]]:
    """The resets at given times, after the start and up to the horizon, with each time."""
    resets, horizon = getattr(problem.process, "resets", None) or (), problem.horizon or math.inf
    return [(each, t) for each in resets for t in each.at or () if 0 < t <= horizon]


def _activity(problem: fk.Problem, states: Array, times: Floats) -> tuple[Floats, Floats]:
    """Finer times, and for each jump whose rate changes, the share of its integral up to each.

    The shares have the shape (jumps, times). Interval arithmetic says where to refine, so no pulse
    is too short to be seen.
    """
    function = problem.process.functions()["rates"]
    rates = read(problem, function) if problem.depends_on_time(function) else None
    if not isinstance(rates, fk.Formula):
        return times, np.zeros((0, len(times)))
    some = states[np.linspace(0, len(states) - 1, _STATES).astype(int)].reshape(_STATES, -1)
    # A rate that is 0 for want of a reactant would hide its timetable.
    bounds, columns = rates.bounds(), np.vstack([some, some + 2]).T[:, :, np.newaxis]
    for number in range(_ROUNDS + 1):
        found = bounds.evaluate([*columns, times[:-1], *columns, times[1:]])
        found = np.array([np.broadcast_to(x, (2 * _STATES, len(times) - 1)) for x in found])
        sums = np.nan_to_num(found, posinf=1e100).clip(0, 1e100).sum(axis=1) * np.diff(times)
        low, high = np.split(sums, 2)
        if not number:
            varies = (high > low).any(axis=1)
        masses, widths = (low + high)[varies] / 2, (high - low)[varies]
        wide = (widths > _WIDEST_BOUNDS * masses.sum(axis=1, keepdims=True)).any(axis=0)
        if number == _ROUNDS or not wide.any() or len(times) > _MOST_INTERVALS:
            break
        times = np.union1d(times, np.linspace(times[:-1][wide], times[1:][wide], _PIECES + 1))
    totals = np.cumsum(np.pad(masses[masses.any(axis=1)], ((0, 0), (1, 0))), axis=1)
    return times, totals / totals[:, -1:]


def _corners(times: Floats, readings: Floats) -> Floats:
    """The corners of a piecewise linear fit to the readings, as in Ramer-Douglas-Peucker."""
    kept: Indices = np.array([0, len(times) - 1])
    while len(kept) < _MOST_KNOTS:
        errors = abs(np.interp(times, times[kept], readings[kept]) - readings)
        if errors.max() < _TOLERANCE:
            break
        kept = np.union1d(kept, errors.argmax())
    return times[kept]
