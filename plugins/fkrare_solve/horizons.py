"""The probability of an event by a horizon, or at one."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_solve.budget import Budget, Unsolved
from fkrare_solve.events import (
    GAINS,
    MOST_NUMBERS,
    NEVER,
    Event,
    Wanted,
    at_start,
    described,
    levels,
    slack_of,
)
from fkrare_solve.flows import Flowed, flowed
from fkrare_solve.growth import GOAL, Ends
from fkrare_solve.logs import UNDERFLOW, log
from fkrare_solve.paths import Slab
from fkrare_solve.rates import Rates
from fkrare_solve.series import Series
from fkrare_solve.space import Space
from fkrare_solve.timetable import Epoch, Span, Timetable

_KEPT = 2_000_000
"""About the most values that are kept from the times before the horizon."""
_EVERY_STEP = 1000
"""A chain's values are kept at each step, if there are at most this many."""
_CLOSER, _NEAR_TIMES = 2**0.5, 40
"""Near the horizon h changes fastest. So many times close in on it, each by this factor."""
_MOMENTS = 12
"""The most times at which states are given their rows, in a problem that changes with time."""
_MOST_HALVINGS = 8
_ORDER = 16
"""The error of a panel's stages falls by this factor when the panels are halved."""


class _Within(Event):
    """It carries two columns of values back from the horizon: a lower and an upper bound."""

    _wide = False

    def bracket(self) -> Ends:
        began = self.space.budget.spent
        ends = self._bracket()
        if ends.high < UNDERFLOW and not self._wide:
            self._wide = True
            ends = self._bracket()
        self.effort = self.space.budget.spent - began
        return ends

    @abstractmethod
    def _bracket(self) -> Ends:
        """In floats, or in logs if it is `_wide`."""

    def _flowed(
        self,
        stage: Epoch,
        values: Floats,
        gains: Floats,
        durations: Floats | None = None,
        rows: int = 0,
    ) -> Flowed:
        if not len(values):
            return Flowed(
                values,
                np.zeros((0 if durations is None else len(durations) - 1, 0, len(gains))),
                0.0,
            )
        series = Series(stage.rates, bool(stage.steps), self.space.log_floor, self._wide)
        durations = (
            np.array([stage.steps or stage.end - stage.begin]) if durations is None else durations
        )
        return flowed(series, values, gains, durations, rows, self.space.budget)

    def _ends(self, rates: Rates, values: Floats, slack: float) -> Ends:
        low, high = (at_start(self.space, rates, values[:, k], log(GAINS[k])) for k in (0, 1))
        # A relative error in a move counts as often as paths to the event take it more than most.
        steps = len(self.space) - low if low > -math.inf else 0
        return Ends(low, high, slack + slack_of(self.space, steps))


class Steadily(_Within):
    """The moves are the same at all times, so one flow gives the values at all of them."""

    def __init__(self, kernel: fk.Pilot, budget: Budget) -> None:
        problem = kernel.problem
        self._horizon = float(problem.horizon or 0)
        self._in_steps = problem.process.discrete_time
        self.space = Space(kernel, budget, self._horizon if self._in_steps else math.inf)
        self._stages: list[Epoch] = []
        self._durations, self._values = np.zeros(0), list[Floats]()
        """Times left, from 0 up, and the lower values then. Only the two ends have all rows."""

    def grow(self, count: int) -> None:
        self.space.grow(count, NEVER)
        self.space.weigh(self._horizon)
        if self.space.kernel.problem.before is None and len(self.space):
            visits = self.space.visits[: len(self.space)]
            leaving = self.space.moves.leaving
            pace = 1.0 if self._in_steps else visits.sum() / np.sum(visits / (leaving + 1e-300))
            self.space.budget.expect(pace * self._horizon)

    def _stage(self, rates: Rates) -> Epoch:
        return Epoch(rates, 0.0, self._horizon, int(self._horizon) * self._in_steps)

    def _bracket(self) -> Ends:
        space = self.space
        horizon = self._horizon
        problem = self.space.kernel.problem
        last = np.full((len(space), 2), -math.inf)
        waits = []
        if problem.at_horizon:
            waits = [Epoch(space.table("wait", NEVER, horizon), horizon, horizon, 1)]
            last = log(waits[0].rates.exits @ GAINS.T)
        self._stages = [self._stage(space.moves), *waits]
        rates = self._stages[0].rates
        starts = space.start[0]
        durations = self._kept_durations(rates)
        rows = min(
            len(space), max(_KEPT // len(durations), starts[starts < len(space)].max(initial=0) + 1)
        )
        found = self._flowed(self._stages[0], last, GAINS, durations, rows)
        self._durations = np.append(0.0, durations)
        self._values = [last[:, 0].copy(), *found.early[..., 0].copy(), found.final[:, 0].copy()]
        if not any((each.rates.exits @ GAINS[1]).any() for each in self._stages):
            found.final[:] = -math.inf  # no move can hit, so the tail of the series holds nothing
        return self._ends(rates, found.final, found.slack)

    def _kept_durations(self, rates: Rates) -> Floats:
        even = fk.even_times(self.space.kernel.problem)
        if self._in_steps and 0 < self._horizon <= min(_EVERY_STEP, _KEPT / (len(rates) + 1)):
            return np.arange(1, self._horizon + 1)
        near = 4 * even[0] / _CLOSER ** np.arange(_NEAR_TIMES) if len(even) > 4 else even
        near = near[near * rates.leaving.max(initial=0.0) > 0.1][: _KEPT // (len(rates) + 1)]
        found = np.concatenate([even, near])
        if self._in_steps:  # in pairs, since a chain may have a period
            found = np.maximum(np.ceil([found, found - 1]), min(self._horizon, 1))
        # Round-off would else leave some twice.
        found = np.unique(found)
        return np.asarray(found[np.diff(found, append=math.inf) > 1e-12 * found])

    def _log_chances(self, rates: Rates) -> Floats:
        empty = np.full((len(rates), 1), -math.inf)
        return self._flowed(self._stage(rates), empty, GAINS[:1]).final[:, 0]

    def details(self, log_value: float, wanted: Wanted) -> dict[str, Any]:
        space = self.space
        stage, *waits = self._stages
        problem = self.space.kernel.problem
        times = self._horizon - self._durations[::-1]
        values = self._values[::-1]
        slabs = [
            *self._slabs(stage, times, values),
            *(Slab(x, np.full(len(space), -math.inf)) for x in waits),
        ]
        rows = min(map(len, values))
        kept = _thinned(len(times), rows)
        sample, found = described(
            space, slabs, space.start, wanted, times[kept], [values[k][:rows] for k in kept]
        )
        found["levels"] = levels(self, self._log_chances, sample, log_value)
        if not problem.at_horizon and self._horizon:
            places = np.searchsorted(self._durations, fk.even_times(problem) * (1 - 1e-11))
            found["log_timing"] = np.array(
                [at_start(space, stage.rates, self._values[k]) for k in places]
            )
        return found

    def _slabs(self, stage: Epoch, times: Floats, values: list[Floats]) -> Iterator[Slab]:
        yield Slab(attrs.evolve(stage, end=0.0, steps=0), values[0])  # which picks the start
        for k, (begin, end) in enumerate(itertools.pairwise(times.tolist())):
            steps = int(end - begin) * self._in_steps
            rows = min(len(values[k]), len(values[k + 1]))
            held = _held([x[:rows] for x in values[max(k - self._in_steps, 0) : k + 2]], steps)
            held = (
                values[k + 1]
                if steps == 1 and len(values[k + 1]) == len(values[0])
                else np.append(held, values[0][rows:])
            )
            yield Slab(Epoch(stage.rates, begin, end, steps), held)


class Changing(_Within):
    """The moves change with time, and are listed afresh for each stage."""

    def __init__(self, kernel: fk.Pilot, budget: Budget) -> None:
        problem = kernel.problem
        self._timetable = None if problem.process.discrete_time else Timetable(problem, budget)
        self.space = Space(kernel, budget)
        self._halvings = 0
        self._horizon = float(problem.horizon or 0)
        self._spans = list[Span]()
        self._stages = list[Epoch]()
        self._values = list[Floats]()

    def grow(self, count: int) -> None:
        """States that only another time leads to join the frontier when its stage is listed."""
        space = self.space
        moments = np.linspace(0, self._horizon, _MOMENTS + 1)
        moments = (
            (moments[1:] + moments[:-1]) / 2
            if self._timetable
            else np.unique(moments[:-1].astype(int))
        )
        earlier = -1
        while earlier < len(space) < count:
            earlier = len(space)
            share = math.ceil((count - len(space)) / len(moments))
            for time in moments.tolist():
                space.table("move", time)
                space.grow(min(len(space) + share, count), time)
            for span in [each for each in self._spans if each.is_wait][
                :: len(self._spans) // (4 * _MOMENTS) + 1
            ]:
                space.table("wait", span.begin, span.end)
            earlier = earlier if earlier < len(space) or not len(space.frontier) else -1

    def _listed(self) -> list[Epoch]:
        space = self.space
        if self._timetable is None:
            space.budget.require(5e5 * self._horizon)
            return [Epoch(space.table("move", t), t, t + 1, 1) for t in range(int(self._horizon))]
        if not self._halvings:
            self._spans = (
                self._timetable.spans(space.coordinates[: len(space)].astype(float))
                if len(space)
                else []
            )
        stages = list[Epoch]()
        for span in self._spans:
            stages += span.stages(space, self._halvings)
            space.budget.hold(len(stages) * (12 * len(stages[-1].rates.ends) + 60 * len(space)))
        return stages

    def _bracket(self) -> Ends:
        self._stages = self._listed()
        values = np.full((len(self.space), 2), -math.inf)
        slack = 0.0
        self._values = [values[:, 0]]
        for stage in reversed(self._stages):
            found = self._flowed(stage, values, GAINS)
            values = found.final
            slack = slack + found.slack
            self._values.append(values[:, 0])
        self._values.reverse()
        ends = self._ends(self.space.moves, values, slack)
        if ends.low == -math.inf:
            return ends
        # No jump is made in a wait. This is ample for how a stretch of time changes the log.
        skipped = sum(1 - x.begin / x.end for x in self._spans if x.is_wait and x.begin > 1e-200)
        stretch = (1 - ends.low) * math.sqrt(len(self.space) + 1)
        return attrs.evolve(ends, slack=ends.slack + skipped * stretch)

    def polished(self, ends: Ends) -> Ends:
        """Halve the panels until Richardson's extrapolations agree."""
        if not any(span.varies for span in self._spans) or ends.high == -math.inf:
            return ends
        budget = self.space.budget
        lows = [ends.low]
        error = math.inf
        while error > min(GOAL, budget.kernel.rel_error) / 4 and self._halvings < _MOST_HALVINGS:
            if error < budget.kernel.rel_error / 2 and not budget.allows(2 * self.effort):
                break
            self._halvings += 1
            lows.append((ends := self.bracket()).low)
            changes = np.diff(lows)
            shift = changes[-1] / (_ORDER - 1)
            error = 2 * abs(changes[-1]) if len(lows) > 2 else math.inf
            if len(changes) > 1 and abs(changes[-2]) > _ORDER / 2 * abs(changes[-1]):
                error = min(error, abs(changes[-1] + shift - changes[-2] / (_ORDER - 1)))
        if not error < math.inf:
            raise Unsolved("its value does not settle as the steps of time are halved")
        return Ends(ends.low + shift, ends.high + shift, ends.slack + error, is_proved=False)

    def details(self, log_value: float, wanted: Wanted) -> dict[str, Any]:
        space, stages, values = self.space, self._stages, self._values
        slabs = [Slab(Epoch(space.moves, 0.0, 0.0), values[0])]  # which picks the start
        slabs += [Slab(x, _held(values[k : k + 2], x.steps)) for k, x in enumerate(stages)]
        times = np.array([0.0, *(each.end for each in stages)])
        kept = _thinned(len(times), len(space))
        found = described(
            space, slabs, space.start, wanted, times[kept], [values[k] for k in kept]
        )[1]
        timing = None if space.kernel.problem.at_horizon or not stages else self._timing(log_value)
        return found | {"levels": np.array([[math.inf, log_value]]), "log_timing": timing}

    def _timing(self, log_value: float) -> Floats:
        """Each time has a column of its own, which begins when the stages get back to it."""
        times = fk.even_times(self.space.kernel.problem)
        budget = self.space.budget
        budget.doing += len(times) * self.effort
        values = np.full((len(self.space), len(times)), -math.inf)
        for stage in reversed(self._stages):
            first = int(np.searchsorted(times * (1 + 1e-11), stage.end))
            gains = np.tile(GAINS[0], (len(times) - first, 1))
            values[:, first:] = self._flowed(stage, values[:, first:], gains).final
        logs = np.array([at_start(self.space, self.space.moves, each) for each in values.T])
        return np.asarray(logs + log_value - logs[-1])


def _held(values: list[Floats], steps: int) -> Floats:
    """The log of h for a slab, from its values up to the end. Weights make any choice right."""
    if steps == 1:
        return values[-1]
    if not steps and np.array_equal(values[0] > -math.inf, values[-1] > -math.inf):
        return (values[0] + values[-1]) / 2
    held = np.logaddexp.reduce(values)
    # Within the slab, a chain with a period may go through any state.
    return np.asarray(np.maximum(held, held[held > -math.inf].min(initial=0.0)) if steps else held)


def _thinned(times: int, rows: int) -> list[int]:
    """Which of so many times a result's importance keeps."""
    count = min(times, max(MOST_NUMBERS // (rows + 1), _NEAR_TIMES))
    return np.unique(np.linspace(0, times - 1, count).round()).astype(int).tolist()  # type: ignore[no-any-return]
