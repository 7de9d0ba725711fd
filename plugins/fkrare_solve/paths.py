"""Paths to the event, which take each move in proportion to its rate times h after it.

With the true h that is their law given the event (Doob's transform). Where h changes with time it
is held over a *slab*, and a path's weight makes up for that.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.compiled import cached
from fkrare.typing import Flags, Floats, Indices
from fkrare_solve.budget import Budget
from fkrare_solve.logs import log_sum
from fkrare_solve.timetable import Epoch

_FEW = 16
"""The paths that are kept whole, unless more are wanted."""
_MOVE, _EDGE = 40.0, 12.0
"""The nominal nanoseconds of a move, and of each that it is chosen from."""
_HIT, _LEAST, _WHOLE = 5e4, 3, 4e9
"""The nominal nanoseconds for each hit that is wanted; the first few may take this many times all
of that; and the nominal nanoseconds for whole paths."""
_POINTS = 4_000_000
"""The most points in the whole paths."""
LOG_WORTHS = np.array([0.0, -math.inf, -math.inf])
"""The log of h at each fate."""


@attrs.frozen(eq=False)
class Slab:
    """A stage, with the log of h at its rows.

    Attributes
    ----------
    goals, homes : arrays, optional
        Rows that end a path that moves to them, in a hit and in failure.
    """

    stage: Epoch
    log_values: Floats
    goals: Flags | None = None
    homes: Flags | None = None


@attrs.frozen(eq=False)
class Sample:
    """The paths that hit: their last states and times, and their log-weights.

    `whole` has the times and the states of the first few.
    """

    states: Indices
    times: Floats
    log_weights: Floats
    whole: list[tuple[Floats, Indices]]


def sampled(
    slabs: Sequence[Slab],
    start: tuple[Indices, Floats],
    hits: int,
    paths: int,
    budget: Budget,
    rng: np.random.Generator,
) -> Sample:
    """So many paths, or fewer if long. A start has states, and their logs of h times chance."""
    rates = slabs[0].stage.rates
    each = _MOVE + _EDGE * len(rates.ends) / max(len(rates), 1)
    count = max(2 * paths, _FEW)
    moves = int((_WHOLE if paths else _LEAST * _HIT * hits) / each)
    while not (first := _walked(slabs, start, count, moves, min(moves, _POINTS), budget, rng)):
        if (count := count // 8) < max(paths, 1):
            return Sample(np.zeros(0, int), np.zeros(0), np.zeros(0), [])
    sample = first[0]
    length = first[1] / count + 1
    # The first few show how many more can be afforded, and how many of them miss.
    count = int(
        min(
            (hits - len(sample.states)) * count / (len(sample.states) + 0.5),
            hits * _HIT / each / length,
        )
    )
    if count > 0 and (
        more := _walked(slabs, start, count, int(10 * count * length), 0, budget, rng)
    ):
        sample = Sample(
            np.append(sample.states, more[0].states),
            np.append(sample.times, more[0].times),
            np.append(sample.log_weights, more[0].log_weights),
            sample.whole,
        )
    return sample


def _walked(
    slabs: Sequence[Slab],
    start: tuple[Indices, Floats],
    count: int,
    moves: int,
    points: int,
    budget: Budget,
    rng: np.random.Generator,
) -> tuple[Sample, int] | None:
    """With the moves that it took, or None if so many moves or points were not enough."""
    states, logs = start
    log_values = slabs[0].stage.rates.extended(slabs[0].log_values, LOG_WORTHS)[states]
    odds = np.exp(logs + log_values - log_sum(logs + log_values))
    picked = rng.choice(len(states), count, p=odds / odds.sum())
    states = states[picked].astype(np.int64)
    log_weights = -log_values[picked]
    times = np.zeros(count)
    trail = np.empty((points + count * bool(points), 3))
    counters = np.array([moves, count * bool(points)])
    trail[: counters[1]] = np.column_stack([np.arange(count), times, states])[: counters[1]]
    has_ended = states >= len(slabs[0].log_values)
    for slab in slabs:
        budget.kernel.report("solving: sampling paths")
        stage = slab.stage
        own = slab.stage.rates.extended(slab.log_values, LOG_WORTHS)
        after = own.copy()
        stops = np.arange(len(own)) >= len(slab.log_values)
        for rows, value in ((slab.goals, 0.0), (slab.homes, -math.inf)):
            if rows is not None:
                after[: len(rows)][rows], stops[: len(rows)][rows] = value, True
        when = float(stage.begin), float(stage.end), float(stage.steps)
        _walk(
            *stage.rates.arrays,
            own,
            after,
            stops,
            *when,
            states,
            times,
            log_weights,
            has_ended,
            trail,
            counters,
            rng,
        )
        if counters[0] < 0:
            return None
    (kept,) = np.nonzero(has_ended & (log_weights > -math.inf))
    trail = trail[: counters[1]]
    trail = trail[np.argsort(trail[:, 0], kind="stable")]
    whole = np.split(trail, np.flatnonzero(np.diff(trail[:, 0])) + 1)
    found = [(whole[k][:, 1], whole[k][:, 2].astype(int)) for k in kept] if points else []
    return Sample(states[kept], times[kept], log_weights[kept], found), moves - int(counters[0])


@cached
def _walk(
    starts: Indices,
    ends: Indices,
    weights: Floats,
    own: Floats,
    after: Floats,
    stops: Flags,
    begin: float,
    end: float,
    steps: float,
    states: Indices,
    times: Floats,
    log_weights: Floats,
    has_ended: Flags,
    trail: Floats,
    counters: Indices,
    rng: np.random.Generator,
) -> None:
    """`counters` has the moves that are left, or -1 if they ran out, and the trail's length."""
    for path in range(len(states)):
        taken = 0.0
        time = begin
        while not has_ended[path] and (taken < steps or not steps):
            state = states[path]
            top = -math.inf
            for k in range(starts[state], starts[state + 1]):
                top = max(top, after[ends[k]])
            moving = staying = total = 0.0
            for k in range(starts[state], starts[state + 1]):
                share = weights[k] * math.exp(after[ends[k]] - top) if top > -math.inf else 0.0
                if ends[k] == state and not stops[state]:
                    staying = share
                else:
                    moving = moving + share
                    total = total + weights[k]
            wait = rng.standard_exponential()
            if not (moving + staying if steps else own[state] > -math.inf):
                has_ended[path], log_weights[path] = True, -math.inf
                break
            if steps:
                log_mean = top + math.log(moving + staying)
                stays = (
                    min(np.floor(wait / math.log1p(moving / staying)), steps - taken)
                    if staying
                    else 0.0
                )
                log_weights[path] += stays * (log_mean - after[state]) if stays else 0.0
                taken += stays + 1
                if taken > steps:
                    break
                time = min(begin + taken, end)
                gain = log_mean
            else:
                rate = moving * math.exp(top - own[state]) if moving else 0.0
                if not wait < rate * (end - time):
                    log_weights[path] += (rate - total) * (end - time)
                    break
                time = time + wait / rate
                gain = wait - total * wait / rate + own[state]
            mark = rng.random() * moving
            for k in range(starts[state], starts[state + 1]):
                if (ends[k] != state or stops[state]) and after[ends[k]] > -math.inf:
                    states[path] = ends[k]
                    mark -= weights[k] * math.exp(after[ends[k]] - top)
                    if mark < 0:
                        break
            log_weights[path] += gain - after[states[path]]
            times[path], has_ended[path] = time, stops[states[path]]
            counters[0] -= 1
            if counters[0] < 0 or 0 < len(trail) == counters[1]:
                counters[0] = -1
                return
            if len(trail):
                trail[counters[1], 0], trail[counters[1], 1], trail[counters[1], 2] = (
                    path,
                    time,
                    states[path],
                )
                counters[1] += 1
