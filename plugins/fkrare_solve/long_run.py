"""Steady states and mean times, from the cycles that leave a likely state and come back to it.

Where the states do not end there is no bracket, since a path that escapes may stay away for any
time. Its cycle is ended, and the space grows until escapes are negligible and the value has
settled.
"""

import math
from abc import abstractmethod
from typing import Any

import attrs
import numpy as np
from scipy.sparse import csgraph

import fkrare as fk
from fkrare.typing import Flags, Floats, Indices
from fkrare_solve.budget import Budget
from fkrare_solve.events import NEVER, Wanted, at_start, described, slack_of, watched, whole_time
from fkrare_solve.growth import Ends, Equations
from fkrare_solve.logs import FAIL, HIT, LOST, log, log_sum
from fkrare_solve.outlook import outlook
from fkrare_solve.paths import LOG_WORTHS
from fkrare_solve.rates import Rates
from fkrare_solve.space import Space
from fkrare_solve.totals import totals

_FEWEST = 4096
"""The rows of a space that does not end. On a line they look far beyond any likely barrier."""
_MEMORYLESS = 0.03
"""How far, on average, the mean time that is left may be from the whole for an exponential law."""
_NOTHING = np.full(3, -math.inf)


class _LongRun(Equations):
    name: str

    def __init__(self, kernel: fk.Pilot, budget: Budget) -> None:
        self.space = Space(kernel, budget)
        self._earlier = math.nan

    def grow(self, count: int) -> None:
        self.space.grow(count, NEVER)
        self.space.weigh(None)

    def bracket(self) -> Ends | None:
        space = self.space
        is_open = bool(len(space.frontier))
        if is_open and len(space) < _FEWEST:
            return None
        if is_open and (drifts := outlook(space)[0])[0] <= 0 < drifts.max():
            return None  # there may be another mode out there
        ends, log_doubt = self._solved()
        slack = ends.slack + 2 * slack_of(space, len(space))
        change = abs(ends.low - self._earlier) if is_open else 0.0
        self._earlier = ends.low
        if log_doubt == -math.inf and not is_open:
            return attrs.evolve(ends, slack=slack)
        doubt = math.exp(min(log_doubt, 700.0))
        space.budget.is_sure |= doubt < space.kernel.rel_error / 10
        if not math.isfinite(ends.low + doubt + change):
            return Ends(-math.inf, 0.0 if self.is_probability else math.inf, is_proved=False)
        return Ends(ends.low - doubt - change, ends.high + doubt + change, slack, is_proved=False)

    @abstractmethod
    def _solved(self) -> tuple[Ends, float]:
        """The value, and the log of the escapes for each time that the target is entered."""

    @abstractmethod
    def details(self, log_value: float, wanted: Wanted) -> dict[str, Any]:
        """The other fields of `fk.Solution`."""

    def _cycle(
        self, home: int, log_values: Floats, goals: Flags | None, wanted: Wanted
    ) -> dict[str, Any]:
        """The paths to the target within a cycle, whose chances from the rows are given."""
        if log_values[home] == -math.inf:
            return {}
        slab = whole_time(self.space, log_values, goals, np.arange(len(log_values)) == home)
        table = log_values if goals is None else np.where(goals, 0.0, log_values)
        return described(
            self.space, [slab], (np.array([home]), np.zeros(1)), wanted, np.zeros(1), [table]
        )[1]


class Fraction(_LongRun):
    """Each closed class has its own fraction, and they count by the chance of ending up in each."""

    name = "fraction_of_time"

    def __init__(self, kernel: fk.Pilot, budget: Budget) -> None:
        # Its target ends no path, and a wait to the horizon tells which states are inside.
        super().__init__(
            kernel.asking(attrs.evolve(kernel.problem, horizon=1, at_horizon=True)), budget
        )
        self._inside: Flags = np.zeros(0, bool)
        self._classes = 0
        self._home = 0
        self._log_entries = -math.inf

    def _solved(self) -> tuple[Ends, float]:
        space = self.space
        budget = self.space.budget
        fates = space.table("wait", NEVER, 1.0).exits
        self._inside = inside = fates[:, HIT] > 0
        rates, classes = self._classed(space.moves.ending(fates[:, LOST] > 0, LOST))
        order = np.lexsort([-space.visits[: len(space)], classes])
        homes = order[np.diff(classes[order], prepend=-1) > 0]
        if not len(homes) or not (inside.any() or not len(space.frontier)):
            return Ends(-math.inf, 0.0), math.inf
        entries = np.where(inside, -math.inf, rates.pulled(log(1.0 * inside)))
        # A cycle that begins inside has met the target too.
        is_home = np.isin(np.arange(len(space)), homes)
        meetings = np.where(is_home & inside, log(rates.leaving), entries)
        sources = (
            np.zeros(len(space)),
            log(1.0 * inside),
            entries,
            meetings,
            log(rates.exits[:, LOST]),
        )
        cycles = totals(
            rates.ending(is_home | (classes < 0), FAIL),
            [np.where(classes < 0, -math.inf, each) for each in sources],
            (homes, np.ones(len(homes))),
            budget,
            [0, 1, 2, 3, 3],
        )
        low = cycles.low[homes]
        high = cycles.high[homes]
        # By the renewal-reward theorem: two bounds on the fraction, and the rates of the rest.
        ratios = np.column_stack([low[:, 1] - high[:, 0], high[:, 1:] - low[:, :1]])
        logs, slack = self._averaged(rates, classes, ratios)
        self._classes = len(homes)
        self._log_entries = logs[2]
        self._home = int(homes[np.argmax(ratios[:, 2] + log(space.visits[homes] + 1e-300))])
        doubts = [
            logs[4] - logs[3] if logs[4] > -math.inf else -math.inf,
            logs[5] - logs[0] if logs[5] > -math.inf else -math.inf,
        ]
        return Ends(logs[0], logs[1], 2 * cycles.slack + slack), log_sum(doubts)

    def _classed(self, rates: Rates) -> tuple[Rates, Indices]:
        """Each row's closed class, or -1. Rows that only lead outward count as lost."""
        count = len(rates)
        is_open = rates.exits[:, LOST] > 0
        if is_open.any():
            is_safe = ~rates.leading_to(is_open) | (np.arange(count) <= count // 2)
            is_outer = (
                ~rates.leading_to(is_safe) if len(self.space.frontier) else np.zeros(count, bool)
            )
            rates = rates.ending(is_outer, LOST)
        else:
            is_outer = is_open
        self.space.budget.spend(30.0 * rates.size)
        inner = rates.matrix()[:, :count].tocoo()
        labels = csgraph.connected_components(inner, connection="strong")[1]
        leaks = labels[inner.row[labels[inner.row] != labels[inner.col]]]
        is_closed = ~np.isin(labels, leaks) & ~is_outer
        classes = np.full(count, -1)
        classes[is_closed] = np.unique(labels[is_closed], return_inverse=True)[1]
        return rates, classes

    def _averaged(
        self, rates: Rates, classes: Indices, ratios: Floats
    ) -> tuple[list[float], float]:
        """The logs of the means of the classes' columns, and of the chance to be lost first."""
        space = self.space
        is_closed = classes >= 0
        values = np.where(is_closed[:, np.newaxis], ratios[classes], -math.inf)
        values = np.column_stack([values, np.full(len(values), -math.inf)])
        slack = 0.0
        states = space.start[0]
        if not is_closed[states[states < len(space)]].all():
            sources = [*(rates.pulled(each) for each in values.T[:-1]), log(rates.exits[:, LOST])]
            sources = [np.where(is_closed, -math.inf, each) for each in sources]
            found = totals(
                rates.ending(is_closed, FAIL),
                sources,
                watched(space),
                space.budget,
                [0, 1, 2, 3, 3, 0],
            )
            values = np.logaddexp(values, np.column_stack([found.low[:, 0], found.high[:, 1:]]))
            slack = found.slack
        worths = [_NOTHING] * ratios.shape[1] + [LOG_WORTHS[[FAIL, FAIL, HIT]]]
        return [at_start(space, rates, *pair) for pair in zip(values.T, worths, strict=True)], slack

    def details(self, log_value: float, wanted: Wanted) -> dict[str, Any]:
        space, inside, entries = self.space, self._inside, self._log_entries
        found: dict[str, Any] = {
            "log_quantities": {"entry_rate": entries, "mean_stay": log_value - entries}
        }
        if self._classes > 1:
            found["notes"] = (
                f"The process ends up in one of {self._classes:,} closed classes of states. "
                "The answer is the mean over them.",
            )
        if entries == -math.inf or inside[self._home]:
            return found
        is_home = np.arange(len(space)) == self._home
        rates = space.moves.ending(inside, HIT).ending(is_home, FAIL)
        rates = rates.ending(~rates.leading_to(rates.exits[:, HIT] > 0), FAIL)
        chances = totals(
            rates, [log(rates.exits[:, HIT])], (np.array([self._home]), np.ones(1)), space.budget
        )
        return found | self._cycle(self._home, chances.low[:, 0], inside, wanted)


class MeanTime(_LongRun):
    """The time to the first hit or return, and then the mean cycle over its chance of a hit."""

    name, is_probability = "mean_time", False

    def __init__(self, kernel: fk.Pilot, budget: Budget) -> None:
        super().__init__(kernel, budget)
        self._home = 0
        self._columns = np.zeros((0, 4))

    @property
    def _cycles(self) -> Rates:
        return self.space.moves.ending(np.arange(len(self.space)) == self._home, FAIL)

    def _solved(self) -> tuple[Ends, float]:
        space = self.space
        moves = self.space.moves
        if not len(space):
            raise fk.ProblemError(
                "The start is inside `reach`, so the time is 0. Start outside it."
            )
        if len(stuck := np.flatnonzero(~moves.leading_to(moves.exits.max(axis=1) > 0))):
            state = ", ".join(f"{x:g}" for x in space.coordinates[stuck[0]][:12])
            raise fk.SimulationError(
                f"The process can get stuck: from the state ({state}) it never gets to `reach`, "
                "so the mean time is infinite. Ask for the probability of ever getting there, with "
                "fk.Problem and horizon=math.inf."
            )
        can_hit = moves.leading_to(moves.exits[:, HIT] > 0)
        if not can_hit.any():
            return Ends(-math.inf, math.inf), math.inf
        self._home = home = int(np.argmax(np.where(can_hit, space.visits[: len(space)], -1)))
        rates = self._cycles
        hits, returns, lost = rates.exits.T
        sources = np.zeros(len(space)), log(hits), log(returns + lost), log(lost)
        found = totals(rates, sources, self._watched, space.budget, [0, 1, 2, 1])
        self._columns, low, high = found.low, found.low, found.high
        least = self._mean(low, low[home, 0] - high[home, 1], 0)
        most, escapes = (self._mean(high, high[home, k] - low[home, 1], k) for k in (0, 3))
        return Ends(least, most, 3 * found.slack), escapes

    @property
    def _watched(self) -> tuple[Indices, Floats]:
        """The home, and the start with a weight too small to hide the home's chance of a hit."""
        states, chances = watched(self.space)
        return np.append(self._home, states), np.append(1.0, 1e-100 * chances)

    def _mean(self, columns: Floats, log_from_home: float, number: int) -> float:
        """The log of a column's total until the hit, from the start."""
        values = np.logaddexp(columns[:, number], columns[:, 2] + log_from_home)
        worths = LOG_WORTHS[[FAIL, FAIL, HIT]] if number else _NOTHING
        return at_start(self.space, self.space.moves, values, worths)

    def details(self, log_value: float, wanted: Wanted) -> dict[str, Any]:
        columns, home = self._columns, self._home
        left = np.logaddexp(columns[:, 0], columns[:, 2] + columns[home, 0] - columns[home, 1])
        offsets = log(abs(np.expm1(np.minimum(left - log_value, 5.0))) + 1e-6)
        own = totals(self._cycles, [offsets], self._watched, self.space.budget).low
        offset = self._mean(
            np.column_stack([own, columns[:, 1:]]), own[home, 0] - columns[home, 1], 0
        )
        # A chain's geometric time is far from exponential if it is short.
        is_short = self.space.kernel.problem.process.discrete_time and log_value < -math.log(
            _MEMORYLESS
        )
        if offset - log_value < math.log(_MEMORYLESS) and not is_short:
            note = "The time is close to exponential, so the inverse of its mean is a rate."
            found = {"log_quantities": {"rate": -log_value}, "notes": (note,)}
        else:
            found = {
                "notes": ("The time is not exponential, so its inverse is not given as a rate.",)
            }
        return found | self._cycle(home, columns[:, 1].copy(), None, wanted)
