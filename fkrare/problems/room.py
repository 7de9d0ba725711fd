"""How many copies of each timer a particle needs room for.

The count has no declared bound, so the states are searched, a layer of jumps at a time. The search
goes twice as far as the target, and as the states from which a count still drifts upward.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fkrare.compiler.formulas import Formula
from fkrare.errors import ProblemError
from fkrare.functions.user_function import UserFunction
from fkrare.problems.dynamics import Dynamics
from fkrare.problems.regions import Region
from fkrare.problems.timers import MOST_COPIES
from fkrare.typing import Floats, Function, State

_BEAM, _BEST = 64, 8
"""The most states in a layer, and how many are kept for being the highest in each count."""
_BEYOND = 20
"""The layers that the search goes beyond that, since a count varies about its usual value."""
_TIMES = 5
"""The times at which rates that change are read."""
Batched = Callable[[Floats, float], Floats]


class Searched(Protocol):
    """A problem, as this search reads it."""

    @property
    def dynamics(self) -> Dynamics: ...
    @property
    def state_shape(self) -> tuple[int, ...]: ...
    @property
    def start(self) -> State: ...
    @property
    def reach(self) -> Region | Function: ...
    @property
    def horizon(self) -> float | None: ...
    def example_state(self) -> State: ...
    def bound(self, function: Function) -> UserFunction: ...


def room_for(problem: Searched) -> tuple[int, ...]:
    term = problem.dynamics.timers
    assert term is not None
    open_ = [each.running for each in term.timers if each.running and not each.most]
    with np.errstate(all="ignore"):
        found = iter(_highest(problem, open_) if open_ else ())
    return tuple(x.most or (int(next(found)) if x.running else 1) for x in term.timers)


def _highest(problem: Searched, functions: list[Function]) -> Floats:
    rng = np.random.default_rng(0)
    term = problem.dynamics.all_jumps
    assert term is not None
    counters = [_batched(problem, each, 1) for each in functions]
    rates_at = _batched(problem, term.rates, len(term.jumps))
    heights_at, edge = _heights(problem)
    horizon = problem.horizon if problem.horizon and problem.horizon < math.inf else 1.0
    times = np.linspace(0, horizon, _TIMES if problem.bound(term.rates).takes_time else 1)

    def counts_at(states: Floats) -> Floats:
        return np.nan_to_num(np.hstack([each(states, 0.0) for each in counters]))

    states = _starts(problem, rng)
    seen = set(map(bytes, states))
    highest = counts_at(states).max(axis=0)
    best = heights_at(states).max()
    layer = anchor = 0
    while len(states) and layer <= min(2 * anchor + _BEYOND, 2 * MOST_COPIES):
        layer += 1
        rates = np.nan_to_num(np.max([rates_at(states, time) for time in times], axis=0))
        rows, kinds = np.nonzero(rates > 0)
        moved = states[rows] + term.jumps[kinds]
        counts = counts_at(states)
        drifts = np.zeros_like(counts)
        np.add.at(drifts, rows, rates[rows, kinds, np.newaxis] * (counts_at(moved) - counts[rows]))
        moved = np.unique(np.vstack([moved, *_after_resets(problem, moved, rng)]), axis=0)
        states = moved[[bytes(each) not in seen for each in moved]]
        merits = np.column_stack([counts_at(states), heights_at(states)])
        *tops, height = merits.max(axis=0, initial=-math.inf)
        has_grown = (tops > highest) & (highest < MOST_COPIES)
        is_drifting = ((drifts > 0) & (2 * counts >= highest)).any(axis=0)
        # A predicate has no score, so until it holds any growth may be on the way there.
        is_nearer = best < edge and (height > best or (best == height == 0 and has_grown.any()))
        if is_nearer or (has_grown & is_drifting).any():
            anchor = layer
        highest, best = np.maximum(highest, tops), max(best, height)
        leaders = np.argsort(-merits, axis=0, kind="stable")[:_BEST]
        states = states[
            np.unique([*leaders.flat, *rng.permutation(len(states))[:_BEAM]]).astype(int)
        ]
        seen.update(map(bytes, states))
    return np.asarray(np.clip(highest, 1, MOST_COPIES))


def _heights(problem: Searched) -> tuple[Callable[[Floats], Floats], float]:
    """A function of states that grows toward the target, and its value there."""
    reach = problem.reach
    score = _batched(problem, (reach.score or np.sum) if isinstance(reach, Region) else reach, 1)

    def heights(states: Floats) -> Floats:
        values = score(states, 0.0)[:, 0]
        values = np.asarray(reach.importance(values)) if isinstance(reach, Region) else values
        return np.nan_to_num(values, nan=-math.inf)

    if not isinstance(reach, Region):
        return heights, 1.0
    return heights, min(float(reach.importance(x)) for x in reach.gap if math.isfinite(x))


def _starts(problem: Searched, rng: np.random.Generator) -> Floats:
    starts = [problem.example_state()]
    if callable(problem.start):
        starts += [problem.bound(problem.start).evaluate(None, 0.0, rng) for _ in range(_BEAM)]
    states = np.array([np.ravel(each) for each in starts], dtype=float)
    return np.vstack([states, *_after_resets(problem, states, rng)])


def _after_resets(problem: Searched, states: Floats, rng: np.random.Generator) -> list[Floats]:
    """Where each reset would take them. One that has a condition is tried where that holds."""
    found = []
    for reset in problem.dynamics.resets:
        due = states[:_BEAM]
        if isinstance(when := reset.when, Region):
            scores = _batched(problem, when.score or np.sum, 1)(due, 0.0)[:, 0]
            due = due[np.asarray(when.contains(scores), bool)]
        elif when is not None:
            due = due[_batched(problem, when, 1)(due, 0.0)[:, 0] > 0]
        if callable(reset.to):
            found.append(_one_by_one(problem, reset.to, states.shape[1], rng)(due, 0.0))
        else:
            found.append(np.tile(reset.to.ravel(), (len(due), 1)))
    return [each[np.isfinite(each).all(axis=1)] for each in found]


def _batched(problem: Searched, function: Function, size: int) -> Batched:
    """From rows of states to rows of so many values, which are NaN where the function fails."""
    try:
        formula = Formula.of(problem.bound(function), problem.state_shape)
    except ProblemError:
        return _one_by_one(problem, function, size, None)

    def values(states: Floats, time: float) -> Floats:
        found: Any = formula.evaluate(states.T, time)
        columns = [
            np.broadcast_to(1.0 * x, len(states)) for x in (found if formula.shape else [found])
        ]
        return np.column_stack(columns)

    return (
        values if math.prod(formula.shape) == size else _one_by_one(problem, function, size, None)
    )


def _one_by_one(
    problem: Searched, function: Function, size: int, rng: np.random.Generator | None
) -> Batched:
    bound = problem.bound(function)

    def values(states: Floats, time: float) -> Floats:
        found = np.full((len(states), size), math.nan)
        for row, state in zip(found, states, strict=True):
            # The run reports an error of the model's, if its paths get there.
            with contextlib.suppress(ProblemError, ValueError):
                row[:] = bound.evaluate(state.reshape(problem.state_shape)[()], time, rng).ravel()
        return found

    return values
