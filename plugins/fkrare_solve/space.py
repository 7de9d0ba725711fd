"""The states that have been met, and the moves from those that have been given a row."""

import copy
import math
from typing import Literal

import numpy as np
from scipy import sparse

import fkrare as fk
from fkrare.compiled import PAUSED, STEPS, Branching, Slice
from fkrare.typing import Array, Flags, Floats, Indices
from fkrare_solve import exploring
from fkrare_solve.budget import Budget, Unsolved
from fkrare_solve.exploring import (
    ACTIVE,
    EDGES,
    LAST_ROW,
    LUMPS,
    ROWS,
    STATES,
    SWEPT,
    WAITING,
    Listing,
    States,
)
from fkrare_solve.logs import FAIL, HIT, LOST, log
from fkrare_solve.rates import Rates

Kind = Literal["start", "move", "wait"]
_FATES = np.array([LOST, LOST, HIT, FAIL, LOST, FAIL], np.int8)
"""By the last number of a key."""
_FIRST_FLOOR, _LEAST_FLOOR = 1e-25, 1e-290
_LANES, _ROOM = 256, 2048
"""The most lanes, and the entries that a table has at first."""
_GROWTH = 1.3
"""By this factor a large table grows, and a small one by more."""
_PASSES = 8
"""Over the rows, to see where the probability goes."""
_CALL, _PROGRAM, _EDGE, _COORDINATE = 3e5, 1.5e7, 40.0, 4.0
"""The nominal nanoseconds of a pass, of compiling a step, and of an outcome and each coordinate."""
_CACHED, _UNCACHED = 10_000, 130.0
"""From so many states, the tables outgrow the cache and an outcome takes this much longer."""
_BYTES_TO_SOLVE = 350
"""For each row, about what the sums need beside the tables."""


class Space:
    """The first states have rows. A running state that has none is on the *frontier*.

    Attributes
    ----------
    log_floor : float
        A tail of a sum, or of a draw, that is less likely than this is counted as lost.
    visits : array
        Roughly how often paths go through each row, and end at each other state.
    nearest : float
        The least cost on the frontier, as the states were taken.
    """

    def __init__(self, kernel: fk.Pilot, budget: Budget, deepest: float = math.inf) -> None:
        self.kernel = kernel
        self.budget = budget
        self.log_floor = math.log(_FIRST_FLOOR)
        self.nearest = 0.0
        self.visits: Floats = np.zeros(0)
        self._empty(np.int16)
        self._deepest = int(min(deepest, 2**31 - 1))
        self._compiled = set[Kind]()
        self._time = 0.0
        self._start = self._listed("start", 0.0, 0.0, 0, 1)

    def _empty(self, key_type: type) -> None:
        keys: Array = np.zeros((_ROOM, self.kernel.problem.state_size + 1), key_type)
        columns = (np.zeros(_ROOM, kind) for kind in (float, float, np.int32, np.int32))
        self._states = States._make([keys, *columns, np.full(2 * _ROOM, -1, np.int32)])
        self._counters = np.zeros(LUMPS + 1, np.int64)
        self._extremes = np.array([0.0, math.inf])
        self._moves = _no_rows()

    def __len__(self) -> int:
        """The number of rows."""
        return len(self._moves[0]) - 1

    @property
    def _met(self) -> int:
        return int(self._counters[STATES])

    @property
    def coordinates(self) -> Array:
        return self._states.keys[: self._met, :-1]

    @property
    def statuses(self) -> Array:
        return self._states.keys[: self._met, -1].astype(np.int8)

    @property
    def heights(self) -> Floats:
        """The importance of each state."""
        return self._states.heights[: self._met]

    @property
    def costs(self) -> Floats:
        return self._states.costs[: self._met]

    @property
    def frontier(self) -> Indices:
        """Those of its states that a path can get to within the horizon's steps."""
        statuses = self.statuses[len(self) :]
        depths = self._states.depths[len(self) : self._met]
        return len(self) + np.flatnonzero(
            (statuses <= exploring.RUNNING) & (depths <= self._deepest)
        )

    @property
    def slack(self) -> float:
        """A bound on the relative round-off in any chance."""
        return float(self._extremes[exploring.WORST_SLACK])

    @property
    def start(self) -> tuple[Indices, Floats]:
        """The states at time 0, and the logs of their probabilities."""
        return self._start[1], log(self._start[2])

    @property
    def moves(self) -> Rates:
        """Those that were listed as the rows were made. They are spoilt when the space grows."""
        return Rates.of(*self._moves, _FATES[self.statuses])

    def table(self, kind: Kind, time: float, until: float = 0.0) -> Rates:
        """A step from each row at that time. States that are new join the frontier."""
        return Rates.of(*self._listed(kind, time, until, 0, len(self)), _FATES[self.statuses])

    def moves_from(self, state: Floats, status: int) -> tuple[Floats, Floats, Array]:
        """The ends, weights and statuses of the moves from any state, which stays unlisted."""
        other = copy.copy(self)
        tables = self.budget.tables
        other._empty(float)
        other._states.keys[0], other._counters[STATES] = [*state, status], 1
        other._states.slots[:] = exploring.rehashed(other._states.keys, 1, 2 * _ROOM)
        _, ends, weights = other._listed("move", self._time, self._time, 0, 1)
        self.budget.tables = tables
        return other.coordinates[ends], weights, other.statuses[ends]

    def grow(self, count: int, time: float) -> None:
        """Give rows to the likeliest states of the frontier, until there are so many."""
        self._time, earlier = time, len(self)
        self._moves = self._listed("move", time, time, earlier, count, self._moves)
        if len(self) > earlier:
            self._renumber()
        self.nearest = float(self.costs[self.frontier].min(initial=math.inf))

    def lower_floor(self, log_floor: float) -> None:
        had_lumps = self._counters[LUMPS] > 0
        earlier = self.log_floor
        self.log_floor = min(log_floor, earlier)
        if had_lumps and max(self.log_floor, math.log(_LEAST_FLOOR)) < earlier:
            self._start = self._listed("start", 0.0, 0.0, 0, 1)
            self._moves = self._listed("move", self._time, self._time, 0, len(self))

    def weigh(self, horizon: float | None) -> None:
        """Correct the costs. They were of the likeliest path, but all paths count."""
        moves = self.moves
        mass = np.zeros(self._met)
        mass[self._start[1]] = self._start[2]
        self.budget.spend(_PASSES * 2 * moves.size)
        totals = moves.leaving + 1 / (horizon or math.inf)
        visits = exploring.spread(*moves.arrays, totals, mass, self._states.depths, _PASSES)
        self.visits = np.append(visits, mass[len(self) :])
        np.minimum(self.costs, -log(self.visits), out=self.costs)

    def raise_any_fault(self) -> None:
        """Raise the model's own error, if it has one that is likelier than the frontier."""
        if self._extremes[exploring.LEAST_FAULT] < self.nearest:
            self._extremes[exploring.LEAST_FAULT] = math.inf
            self._listed("start", 0.0, 0.0, 0, 1, is_strict=True)
            self._listed("move", self._time, self._time, 0, len(self), is_strict=True)

    def has(self, status: int) -> Flags:
        return np.asarray(self.statuses == status)

    def _renumber(self) -> None:
        """Put each state that has a row in that row's place."""
        states, met = self._states, self._met
        places = states.rows[:met].copy()
        places[places < 0] = np.arange(len(self), met)
        for column in states[:-1]:
            column[places] = column[:met].copy()
        for numbers in (self._moves[1], self._start[1], states.slots):
            for first in range(0, len(numbers), exploring.CHUNK):
                part = numbers[first : first + exploring.CHUNK]
                part[:] = np.where(part < 0, -1, places[part])

    def _listed(
        self,
        kind: Kind,
        time: float,
        until: float,
        first: int,
        last: int,
        onto: tuple[Indices, Indices, Floats] | None = None,
        *,
        is_strict: bool = False,
    ) -> tuple[Indices, Indices, Floats]:
        """The arrays of those rows. If they go `onto` others, they are new ones."""
        problem = self.kernel.problem
        counters = self._counters
        heap = self.frontier if onto else np.zeros(0, int)
        heap = heap[np.argsort(self.costs[heap], kind="stable")]  # which makes it a heap
        counters[[ROWS, LAST_ROW, WAITING]] = first, last, len(heap)
        fields = (
            *(
                np.append(x, np.zeros(_ROOM, x.dtype))
                for x in (self.costs[heap], heap.astype(np.int32))
            ),
            *(np.empty(_ROOM, each) for each in (np.int32, np.int32, float)),
            *np.zeros((2, _LANES), np.int64),
            np.ravel(problem.example_state()).astype(float)[: None if kind == "start" else 0],
            counters,
            self._extremes,
            float(time),
            float(until),
            max(math.exp(self.log_floor), _LEAST_FLOOR),
            self._deepest,
            onto is not None,
            kind != "wait",
            is_strict,
        )
        listing = Listing._make(fields)
        self.budget.spend(_CALL + _PROGRAM * (kind not in self._compiled))
        self._compiled.add(kind)
        starts, ends, weights = onto or _no_rows()
        while counters[ROWS] < last and (counters[WAITING] or not onto):
            counters[[EDGES, ACTIVE, SWEPT]], begun = 0, int(counters[ROWS])
            listing = self._chunk(kind, listing, len(ends))
            rows, columns, values = (each[: counters[EDGES]] for each in listing[2:5])
            shape = counters[ROWS] - begun, self._met
            # This also adds up the outcomes that lead to one state.
            chunk = sparse.csr_array((values, (rows - begun, columns)), shape)
            more = starts[-1] + chunk.indptr[1:].astype(np.int64), chunk.indices, chunk.data
            starts, ends, weights = map(_appended, (starts, ends, weights), more)
        return starts, ends, weights

    def _chunk(self, kind: Kind, listing: Listing, edges: int) -> Listing:
        """List rows until the edges are a chunk. The result has the tables as they have grown."""
        kernel, counters = self.kernel, self._counters
        each = _EDGE + _COORDINATE * kernel.problem.state_size
        began = kernel.effort
        spent = 0

        def run_slice(work: Slice) -> int:
            nonlocal listing, spent
            listing = self._with_room(listing, edges)
            # A slice is short enough for the budget to be seen to run out.
            steps = int(min(work.steps, exploring.CHUNK / 8))
            status = exploring.explore(work._replace(steps=steps), self._states, listing)
            slower = _UNCACHED * (self._met > _CACHED)
            self.budget.spend((each + slower) * (work.report[STEPS] - spent))
            spent = work.report[STEPS]
            if status == PAUSED and counters[SWEPT]:
                self._states = self._states._replace(keys=self._states.keys.astype(float))
            return status

        try:
            kernel.drive(Branching(kind), run_slice, np.random.default_rng(0))
        except fk.OptionError as clause:
            raise Unsolved(f"the outcomes of a step cannot be listed, since {clause}") from None
        self.budget.spend(kernel.effort - began)
        return listing

    def _with_room(self, listing: Listing, edges: int) -> Listing:
        counters, (*columns, slots) = self._counters, self._states
        needed = self._met + 2 * _LANES
        tables = sum(each.nbytes for each in (*self._states, *listing[:5]))
        self.budget.tables = tables + 12 * edges + _BYTES_TO_SOLVE * max(counters[ROWS], len(self))
        self.budget.hold(0)
        if 2 * needed > len(slots):
            slots = exploring.rehashed(columns[0], self._met, 2 * len(slots))
        self._states = States._make([*(_roomy(each, needed) for each in columns), slots])
        heap = (_roomy(each, counters[WAITING] + 2 * _LANES) for each in listing[:2])
        found = (_roomy(each, counters[EDGES] + 2 * _LANES) for each in listing[2:5])
        return Listing._make([*heap, *found, *listing[5:]])


def _no_rows() -> tuple[Indices, Indices, Floats]:
    return np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0)


def _roomy(table: Array, needed: int) -> Array:
    """The table, or a longer one that begins with it."""
    if needed <= len(table):
        return table
    length = int(needed * (_GROWTH if needed > exploring.CHUNK else 4))
    longer = np.empty((length, *table.shape[1:]), table.dtype)
    longer[: len(table)] = table
    return longer


def _appended(table: Array, more: Array) -> Array:
    """It is a view of the start of a longer array, which later calls fill."""
    whole = _roomy(table if table.base is None else table.base, len(table) + len(more))
    whole[len(table) : len(table) + len(more)] = more
    return whole[: len(table) + len(more)]
