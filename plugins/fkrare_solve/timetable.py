"""A horizon cut into stages, for a jump process that changes with time.

Interval arithmetic finds each instant at which a rate leaps or bends, a set moves, or a reset may
be due. Between them the rates are smooth, and each panel of time takes two stages of constant
rates: the commutator-free Magnus method of the fourth order (Blanes and Moan 2006).
"""

import itertools
import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Flags, Floats
from fkrare_solve.budget import Budget, Unsolved
from fkrare_solve.rates import Rates
from fkrare_solve.space import Space

_INSTANT = 1e-12
"""The relative margin around a change, as compiled code may round to its other side."""
_SPLIT, _MOST_INTERVALS = 16, 20_000
"""The parts that an interval with a change is cut into, and the most that may be in doubt."""
_NARROWING, _NEGLIGIBLE = 0.8, 1e-9
"""A panel hides a pulse if halving it leaves that share of a rate's range, unless the range makes
up less than the second share of the rate's integral."""
_GAUSS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_LEAD = 0.5 + 3**-0.5
"""The weight of the nearer of Gauss's points in a stage. That of the other is slightly negative."""
_NUMBER = 30.0
"""The nominal nanoseconds for a bound on one number."""


@attrs.frozen(eq=False)
class Epoch:
    """Constant rates from one time to another, or else so many `steps` of a chain."""

    rates: Rates
    begin: float
    end: float
    steps: int = 0


@attrs.frozen
class Span:
    """A wait at which resets are made and sets are tested, or a panel of time."""

    begin: float
    end: float
    is_wait: bool = False
    varies: bool = False

    def stages(self, space: Space, halvings: int) -> Iterator[Epoch]:
        if self.is_wait:
            yield Epoch(space.table("wait", self.begin, self.end), self.end, self.end, 1)
        elif not self.varies:
            yield Epoch(space.table("move", (self.begin + self.end) / 2), self.begin, self.end)
        for begin, end in itertools.pairwise(
            np.linspace(self.begin, self.end, 2**halvings + 1)[: None if self.varies else 0]
        ):
            pair = [space.table("move", begin + each * (end - begin)) for each in _GAUSS]
            yield Epoch(_mixed(pair, _LEAD), begin, (begin + end) / 2)
            yield Epoch(_mixed(pair, 1 - _LEAD), (begin + end) / 2, end)


def _mixed(pair: list[Rates], share: float) -> Rates:
    earlier, later = (each.matrix(len(pair[1].fates)) for each in pair)
    matrix = share * earlier + (1 - share) * later
    matrix.data = np.maximum(matrix.data, 0.0)
    matrix.eliminate_zeros()
    return Rates(
        matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data, pair[1].fates
    )


def is_timed(problem: fk.Problem) -> bool:
    """Whether its law or its event changes with time. A target at the horizon cannot."""
    process = problem.process
    sets = (
        problem.before,
        None if problem.at_horizon and not process.discrete_time else problem.reach,
    )
    return any(each.at for each in problem.dynamics.resets) or any(
        map(problem.depends_on_time, (*process.functions().values(), *sets))
    )


class Timetable:
    """For a jump process with a horizon."""

    def __init__(self, problem: fk.Problem, budget: Budget) -> None:
        term = problem.dynamics.jumps
        assert term is not None
        self._problem = problem
        self._budget = budget
        self._resets = problem.dynamics.resets
        self._jumps = term.jumps
        self._horizon = float(problem.horizon or 0)
        if any(each.when and problem.depends_on_time(each.to) for each in self._resets):
            raise Unsolved("a reset that has a condition goes to a state that depends on `t`")
        sets = (
            problem.before,
            None if problem.at_horizon else problem.reach,
            *(x.when for x in self._resets),
        )
        self._sets = [
            self._of_set(each).switches() for each in sets if each and problem.depends_on_time(each)
        ]
        self._rates = self._formula(term.rates) if problem.depends_on_time(term.rates) else None

    def spans(self, states: Floats) -> list[Span]:
        """For paths among these states."""
        horizon = self._horizon
        instants = [t for each in self._resets for t in each.at or () if 0 < t < horizon]
        marks = [
            0.0,
            *fk.even_times(self._problem),
            *(t * (1 - k * _INSTANT) for t in (*instants, horizon) for k in (0, 1)),
        ]
        near = (
            (states[:, np.newaxis] + np.vstack([self._jumps, 0 * self._jumps[0]])).reshape(
                -1, states.shape[1]
            )
            if self._sets
            else states
        )
        for switches in self._sets:
            before, after = self._changes(switches, near, is_set=True)
            marks += [*before * (1 - _INSTANT), *before, *after, *after * (1 + _INSTANT)]
        if self._rates:
            marks += [*self._changes(self._rates.switches(), states, is_set=False)[1]]
        times = np.unique(np.minimum(marks, horizon))
        is_wait = np.diff(times) <= 2.5 * _INSTANT * times[1:] + 1e-300
        waits = [
            Span(a, b, is_wait=True)
            for a, b in zip(times[:-1][is_wait].tolist(), times[1:][is_wait].tolist(), strict=True)
        ]
        panels = self._panels(states, times[:-1][~is_wait], times[1:][~is_wait])
        return sorted([*waits, *panels], key=lambda span: span.begin)

    def _formula(self, function: Callable[..., object]) -> fk.Formula:
        try:
            return fk.Formula.of(self._problem.bound(function), self._problem.state_shape)
        except fk.ProblemError as reason:
            raise Unsolved(f"a function of `t` cannot be bounded, since {reason}") from None

    def _of_set(self, part: fk.Region | Callable[..., object]) -> fk.Formula:
        if not isinstance(part, fk.Region):
            return self._formula(part)
        assert part.score is not None
        score = self._formula(part.score)
        low, high = part.gap

        def sides(state: Array, t: float) -> Array:
            value = score.evaluate(np.ravel(state), t)
            return np.array([value <= low, value >= high])

        return fk.Formula.of(sides, self._problem.state_shape)

    def _bounds(
        self, bounds: fk.Formula, states: Floats, begins: Floats, ends: Floats
    ) -> list[tuple[Floats, Floats]]:
        """Of each number. An array has a row for each state, if it depends on those."""
        coordinates = states.T[..., np.newaxis]
        found = bounds.evaluate([*coordinates, begins[np.newaxis], *coordinates, ends[np.newaxis]])
        self._budget.spend(2e5 + _NUMBER * sum(map(np.size, found)))
        found = [np.atleast_2d(each) + np.zeros(len(begins)) for each in found]
        return list(zip(found[: len(found) // 2], found[len(found) // 2 :], strict=True))

    def _changes(
        self, switches: fk.Formula, states: Floats, *, is_set: bool
    ) -> tuple[Floats, Floats]:
        """The neighbouring floats between which some switch changes."""
        # The bits of positive floats, read as integers, are in their order.
        begins, ends = np.array([[0.0], [self._horizon]]).view(np.int64)
        bounds = switches.bounds()
        while len(begins) and (ends - begins).max() > 1:
            self._limit(len(begins), len(states))
            lengths = -((begins - ends) // _SPLIT)
            edges = np.minimum(
                begins[:, np.newaxis] + np.outer(lengths, np.arange(_SPLIT + 1)),
                ends[:, np.newaxis],
            )
            begins, ends = edges[:, :-1].ravel(), edges[:, 1:].ravel()
            found = self._bounds(bounds, states, begins.view(float), ends.view(float))
            if is_set and self._resets and any(len(low) > 1 for low, _ in found):
                raise Unsolved(
                    "it has resets, and a set that moves past the states as time goes on"
                )
            doubtful = _anywhere([low != high for low, high in found]) & (begins < ends)
            begins = begins[doubtful]
            ends = ends[doubtful]
        pair = [
            switches.evaluate(states.T[..., np.newaxis], each.view(float))
            for each in (begins, ends)
        ]
        differs = _anywhere(
            [
                np.atleast_2d(a != b) | np.zeros(len(begins), bool)
                for a, b in zip(*pair, strict=True)
            ]
        )
        return begins[differs].view(float), ends[differs].view(float)

    def _panels(self, states: Floats, begins: Floats, ends: Floats) -> list[Span]:
        """Those between the times, halved until none can hide a pulse."""
        if self._rates is None:
            return [Span(a, b) for a, b in zip(begins.tolist(), ends.tolist(), strict=True)]
        bounds = self._rates.bounds()
        panels = list[Span]()
        integrals = list[Floats]()
        while len(begins):
            self._limit(len(begins) + len(panels), len(states))
            # The ends themselves may be beyond a change.
            inner = (begins + _INSTANT * ends, ends * (1 - _INSTANT))
            middles = (begins + ends) / 2
            pairs = inner, (inner[0], middles), (middles, inner[1])
            found = [self._bounds(bounds, states, *pair) for pair in pairs]
            whole, left, right = ([high - low for low, high in each] for each in found)
            integrals = integrals or [
                (high @ (ends - begins))[:, np.newaxis] for _, high in found[0]
            ]
            hides = _anywhere(
                [
                    ~(
                        (np.maximum(a, b) <= _NARROWING * width)
                        | (width * (ends - begins) <= _NEGLIGIBLE * total)
                    )
                    | ~(width < math.inf)
                    for width, a, b, total in zip(whole, left, right, integrals, strict=True)
                ]
            )
            done = (
                each[~hides].tolist() for each in (begins, ends, _anywhere([x > 0 for x in whole]))
            )
            panels += [Span(a, b, varies=varies) for a, b, varies in zip(*done, strict=True)]
            if (ends - begins)[hides].min(initial=math.inf) < _INSTANT * self._horizon:
                raise Unsolved("a rate is unbounded, or is not smooth in `t`")
            begins = np.append(begins[hides], middles[hides])
            ends = np.append(middles[hides], ends[hides])
        return panels

    def _limit(self, intervals: int, states: int) -> None:
        if intervals > _MOST_INTERVALS:
            raise Unsolved(f"it changes over {_MOST_INTERVALS:,} times within the horizon")
        self._budget.hold(100 * _SPLIT * intervals * states)


def _anywhere(flags: list[Flags]) -> Flags:
    """For each column, whether it is set in any row of any of the arrays."""
    return np.asarray(np.any([each.any(axis=0) for each in flags], axis=0))
