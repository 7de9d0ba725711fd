"""The probability of an event that has no horizon, and the details that all events have."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Flags, Floats, Indices
from fkrare_solve import exploring
from fkrare_solve.budget import Budget
from fkrare_solve.growth import GOAL, Ends, Equations
from fkrare_solve.importance import SolvedImportance
from fkrare_solve.logs import FAIL, HIT, LOST, ROUND_OFF, log, log_sum
from fkrare_solve.outlook import outlook
from fkrare_solve.paths import LOG_WORTHS, Sample, Slab, sampled
from fkrare_solve.rates import Rates
from fkrare_solve.space import Space
from fkrare_solve.timetable import Epoch
from fkrare_solve.totals import totals

GAINS = np.array([[1.0, 0.0, 0.0], [1.0, 0.0, 1.0]])
"""What each fate is worth, for the lower and for the upper bound."""
NEVER = -2.0
"""A time from which a chain's step meets no horizon."""
MOST_NUMBERS = 200_000
"""In the table of a result's importance."""
_MANY = 20_000
"""From this many rows, a round is skipped if more probability is seen to escape than to hit."""
_LEVELS, _LEVELS_EFFORT = 8, 1e8
"""The most rows in the table of levels, and the nominal nanoseconds that they may take."""
_MOST_STEPS = 1e6
"""A chain's path has a point for each step, unless it has more than this many."""


@attrs.frozen
class Wanted:
    """The samples that a result is to have."""

    hits: int
    paths: int
    rng: np.random.Generator


class Event(Equations):
    """A problem's probability."""

    effort = 0.0
    """That of the last bracket."""

    @abstractmethod
    def details(self, log_value: float, wanted: Wanted) -> dict[str, Any]:
        """The fields of `fk.Solution` that are about the paths."""


def levels(
    event: Event, log_chances: Callable[[Rates], Floats], sample: Sample, log_value: float
) -> Floats:
    """The probability of getting to a few heights on the way, if that costs little.

    `log_chances` gives that of a hit from each row, under other moves.
    """
    space = event.space
    states, logs = event.space.start
    heights = space.heights[: len(space)]
    rows = []
    count = min(_LEVELS, int(_LEVELS_EFFORT / (event.effort + 1)))
    if len(sample.states) and not space.kernel.problem.at_horizon:
        first = space.heights[states[np.argmax(logs)]]
        last = np.median(space.heights[sample.states])
        between = np.unique(heights[(heights > first) & (heights < last)])
        places = np.linspace(0, len(between), (count + 2) * bool(len(between)))[1:-1].astype(int)
        for level in np.unique(between[places]):
            rates = space.moves.ending(heights >= level, HIT)
            values = np.where(heights >= level, 0.0, log_chances(rates))
            rows.append((level, at_start(space, rates, values)))
    return np.array([*rows, (math.inf, log_value)])


def at_start(space: Space, rates: Rates, log_values: Floats, worths: Floats = LOG_WORTHS) -> float:
    """The log of the mean over the start, of values at the rows and at the fates."""
    states, logs = space.start
    is_row = states < len(log_values)
    found = worths[rates.fates[states]]
    found[is_row] = log_values[states[is_row]]
    return log_sum(logs + found)


def watched(space: Space) -> tuple[Indices, Floats]:
    return space.start[0], np.exp(space.start[1])


def slack_of(space: Space, steps: float) -> float:
    """What round-off in the chances can do to a sum of products of so many of them."""
    return space.slack * (2 * steps + 1) + 4 * ROUND_OFF


class Ever(Event):
    """If paths need not end, those that drift away for good are told by the value settling."""

    def __init__(self, kernel: fk.Pilot, budget: Budget, *, may_not_end: bool) -> None:
        self.space = Space(kernel, budget)
        self._may_not_end = may_not_end
        self._log_values = np.zeros(0)
        self._earlier = (-math.inf, -math.inf)

    def grow(self, count: int) -> None:
        self.space.grow(count, NEVER)
        self.space.weigh(None)

    def bracket(self) -> Ends | None:
        space = self.space
        began = self.space.budget.spent
        is_hit = space.has(exploring.IN_REACH)
        escaping, hitting = space.visits[space.frontier].sum(), space.visits[is_hit].sum()
        is_open = (
            len(space) > _MANY
            and not self._may_not_end
            and escaping > space.kernel.rel_error * hitting
        )
        if len(space.frontier) and (is_open or not is_hit.any()):
            return None
        rates = _without_traps(space.moves)
        found = totals(rates, log(rates.exits.T[[HIT, LOST]]), watched(space), space.budget, [0, 0])
        self._log_values = found.low[:, 0].copy()
        self.effort = space.budget.spent - began
        low, high = (at_start(space, rates, each[:, 0]) for each in (found.low, found.high))
        lost = at_start(space, rates, found.high[:, 1], LOG_WORTHS[[FAIL, FAIL, HIT]])
        slack = found.slack + slack_of(space, len(space))
        earlier, earlier_lost = self._earlier
        self._earlier = (low, lost)
        # It must have looked at all that is as likely as the error, in every direction.
        has_looked = space.nearest > -low - math.log(GOAL) and len(space.frontier)
        if self._may_not_end and lost > earlier_lost - 1 > -math.inf and has_looked:
            drifts, can_hit = outlook(space)
            if drifts.min() > 0 and not can_hit:
                return Ends(low, min(high + abs(low - earlier), 0.0), slack, is_proved=False)
        return Ends(low, float(np.logaddexp(high, lost)), slack)

    def _log_chances(self, rates: Rates) -> Floats:
        rates = _without_traps(rates)
        return totals(
            rates, [log(rates.exits[:, HIT])], watched(self.space), self.space.budget
        ).low[:, 0]

    def details(self, log_value: float, wanted: Wanted) -> dict[str, Any]:
        slab = whole_time(self.space, self._log_values)
        sample, found = described(
            self.space, [slab], self.space.start, wanted, np.zeros(1), [self._log_values]
        )
        return found | {"levels": levels(self, self._log_chances, sample, log_value)}


def _without_traps(rates: Rates) -> Rates:
    """A path fails once it can neither hit nor be lost."""
    return rates.ending(~rates.leading_to(rates.exits[:, HIT] + rates.exits[:, LOST] > 0), FAIL)


def whole_time(
    space: Space, log_values: Floats, goals: Flags | None = None, homes: Flags | None = None
) -> Slab:
    steps = 2**62 * space.kernel.problem.process.discrete_time
    return Slab(Epoch(space.moves, 0.0, math.inf, steps), log_values, goals, homes)


def described(
    space: Space,
    slabs: Sequence[Slab],
    start: tuple[Indices, Floats],
    wanted: Wanted,
    times: Floats,
    table: Sequence[Floats],
) -> tuple[Sample, dict[str, Any]]:
    """A sample, and the hits, paths and importance. The table has values of the first rows."""
    problem = space.kernel.problem
    sample = sampled(slabs, start, wanted.hits, wanted.paths, space.budget, wanted.rng)
    if len(sample.whole) < wanted.paths:
        raise fk.OptionError(
            "The paths to this event have too many steps to keep. Leave out `trajectories`."
        )

    def states_of(numbers: Indices) -> Floats:
        return space.coordinates[numbers].reshape(-1, *problem.state_shape).astype(float)

    whole = [
        _stepwise(*each) if problem.process.discrete_time else each
        for each in sample.whole[: wanted.paths]
    ]
    paths = [
        (t, states_of(x), space.heights[x], w)
        for (t, x), w in zip(whole, sample.log_weights, strict=False)
    ]
    hits = states_of(sample.states), sample.times, sample.log_weights
    found = {"paths": paths, "importance": _importance(space, times, np.array(table), sample)}
    return sample, found | {
        "hits": tuple(x[: wanted.hits] for x in hits) if len(sample.states) else None
    }


def _stepwise(times: Floats, states: Indices) -> tuple[Floats, Indices]:
    """With the steps at which it stayed where it was."""
    steps = np.arange(times[-1] + 1) if times[-1] < _MOST_STEPS else times
    return steps, states[np.searchsorted(times, steps, "right") - 1]


def _importance(space: Space, times: Floats, table: Floats, sample: Sample) -> SolvedImportance:
    """Of the rows that paths to the event go through most, and of the likeliest where they end."""
    problem = space.kernel.problem
    room = MOST_NUMBERS // len(times)
    rows = np.argsort(space.costs[: table.shape[1]] - table.max(axis=0), kind="stable")[:room]
    is_hit = space.has(exploring.IN_REACH) & (not problem.at_horizon)
    ends = np.flatnonzero(is_hit | space.has(exploring.IN_BEFORE))
    ends = ends[np.argsort(space.costs[ends], kind="stable")[: room // 4]]
    table = np.hstack([table[:, rows], np.tile(log(1.0 * is_hit[ends]), (len(times), 1))])
    states = space.coordinates[np.append(rows, ends)].astype(float)
    made = SolvedImportance.of(states, problem.state_shape, times, table)
    # If the paths are too long to have been sampled, some states stand for them.
    whole = sample.whole or [(np.zeros(len(rows[:500])), np.sort(rows[:500]))]
    kept = [
        (k, t[:: len(t) // 2000 + 1], x[:: len(t) // 2000 + 1])
        for k, (t, x) in enumerate(whole[:12])
    ]
    points = np.vstack(
        [np.column_stack([k + 0 * t, t, t, space.coordinates[x]]) for k, t, x in kept]
    )
    points[:, 2] = made.log_values(points[:, 3:], points[:, 1], points[:, :0], made.numbers)
    portrait = fk.Portrait.of(points)
    return SolvedImportance(numbers={**made.numbers, **portrait.numbers})
