"""RESTART's loop over the lanes, depth first.

When a particle climbs, it goes on a stack with a note of the retrials that it is owed, and a lane
that falls vacant takes the next particle from the top. So the stack holds a few entries for each
lane and level, however many retrials there are.
"""

from typing import Any

import numpy as np

import fkrare as fk
from fkrare.compiled import (
    CULPRIT,
    ENDLESS,
    FAILED,
    FATE,
    FAULT,
    FINISHED,
    MOVES,
    PAUSED,
    REACHED,
    RUNNING,
    STEPS,
    Slice,
    cached,
    inlined,
    load_lane,
    store_lane,
    sweep,
)

# A note on a particle. BEST is the highest rung of its path, and AGE its steps, less the sweeps.
_ROOT, _KILLING, _BEST, _AGE, _FROM, _TO, _SERVING, _OWED = range(8)
_NEXT_ROOT, _ACTIVE, _DEPTH, _HITS, _SWEEPS, _EXPLODED = range(6)
_ALIVE, _PEAK, _MADE = range(3)
_ROOM = 512
"""Free rows that the stack and the hits need before a sweep: one for each lane, and more."""


class Retrials:
    """The state of a batch between slices."""

    def __init__(
        self, roots: fk.Particles, rungs: Any, ratios: Any, limit: int, rng: np.random.Generator
    ) -> None:
        self._roots, self._rungs, self._limit, self._rng = roots, rungs, min(limit, 2**62), rng
        self._ratios = np.concatenate([[1.0], ratios])
        self._log_weights = -np.cumsum(np.log(self._ratios))
        columns = roots.table.shape[1]
        self._stack: list[Any] = [
            np.empty((2 * _ROOM, columns)),
            np.empty((2 * _ROOM, 8), np.int64),
        ]
        self._hits: list[Any] = [np.empty((8 * _ROOM, columns)), np.empty((8 * _ROOM, 2), np.int64)]
        self._tenants, self._counters = np.zeros((_ROOM, 4), np.int64), np.zeros(6, np.int64)
        self._families = np.tile(np.array([1, 1, 0], np.int64), (len(roots), 1))
        self._tallies = np.zeros(len(ratios) + 2)

    def run_slice(self, work: Slice) -> int:
        for tables, used in ((self._stack, _DEPTH), (self._hits, _HITS)):
            if self._counters[used] + _ROOM > len(tables[0]):
                tables[:] = (np.concatenate([table, np.empty_like(table)]) for table in tables)
        given: list[Any] = [self._roots.table, self._rungs, self._ratios, *self._stack, *self._hits]
        given += [self._tenants, self._counters, self._families, self._tallies]
        given += [self._limit, self._rng]
        status = _run(work, *given)
        if self._counters[_EXPLODED] or self._hits[0].nbytes > 2**30:
            raise fk.ExplosionError(
                f"The population exploded: one root had {self._families[:, _MADE].max():,} "
                "retrials. The importance rises faster than the probability falls. Use a smaller "
                "ratio, fewer levels or scale=0.9, test a subsolution with fk.check, or raise "
                "max_retrials."
            )
        return status

    @property
    def peak_populations(self) -> Any:
        """Of each root: the most particles that were running or waiting their turn."""
        return self._families[:, _PEAK]

    def hits(self) -> fk.Population:
        table, notes = (each[: self._counters[_HITS]] for each in self._hits)
        particles = self._roots.with_table(table)
        return fk.Population(particles, notes[:, 0].copy(), self._log_weights[notes[:, 1]])

    def stages(self, levels: tuple[float, ...]) -> tuple[fk.Stage, ...]:
        """Of first arrivals at each level, as if every copy made at the level before lived on."""
        launched, firsts = self._tallies[:-1] * self._ratios, self._tallies[1:]
        with np.errstate(divide="ignore"):
            totals = np.log(firsts) + self._log_weights
        rows = zip(levels, launched, firsts, totals.tolist(), strict=False)
        return tuple(fk.Stage(level, round(a), round(b), total) for level, a, b, total in rows)


@inlined
def _count_climb(tallies: Any, ratios: Any, low: int, high: int, best: int) -> None:
    """A path's first time at a level counts as a hit would, in units of the weight just below."""
    copies = 1.0
    for rung in range(low + 1, high + 1):
        if rung > best:
            tallies[rung] += copies
        if rung < len(ratios):
            copies *= ratios[rung]


@cached
def _run(
    work: Slice,
    roots: Any,
    rungs: Any,
    ratios: Any,
    stack: Any,
    notes: Any,
    hits: Any,
    hit_notes: Any,
    tenants: Any,
    counters: Any,
    families: Any,
    tallies: Any,
    limit: int,
    rng: Any,
) -> int:
    lanes, rows, columns = work.lanes, work.lanes.rows, roots.shape[1]
    stops = lanes.stopped
    next_root, active, depth = counters[_NEXT_ROOT], counters[_ACTIVE], counters[_DEPTH]
    found, sweeps = counters[_HITS], counters[_SWEEPS]
    steps = stopped = moves = 0
    while True:
        # Vacant lanes are those that just stopped, highest first, and then the unused ones.
        while stopped or (active < work.width and (depth or next_root < len(roots))):
            moves += 1
            if stopped:
                stopped -= 1
                lane = stops[stopped]
                root, best, age = tenants[lane, _ROOT], tenants[lane, _BEST], tenants[lane, _AGE]
                killing, low = int(rows[columns, lane]), int(rows[columns + 2, lane])
                high = int(rows[columns + 1, lane]) if rows[FATE, lane] == RUNNING else -1
                age += sweeps
                if rows[FATE, lane] > FAILED or age > work.max_steps:
                    work.report[CULPRIT] = lane
                    return FAULT if rows[FATE, lane] > FAILED else ENDLESS
            else:
                lane, active, root = active, active + 1, -1
                best = age = killing = low = high = 0
            while True:
                # The target counts as above every level, so a hit is never killed first, and has
                # the weight of the rung that it came from.
                if root >= 0 and rows[FATE, lane] == REACHED:
                    store_lane(rows, lane, hits, found)
                    hit_notes[found, 0], hit_notes[found, 1] = root, low
                    found += 1
                    _count_climb(tallies, ratios, low, len(ratios), best)
                if root >= 0 and high >= killing:
                    store_lane(rows, lane, stack, depth)
                    notes[depth, _ROOT], notes[depth, _KILLING] = root, killing
                    notes[depth, _BEST], notes[depth, _AGE] = max(best, high), age
                    notes[depth, _FROM], notes[depth, _TO] = low, high
                    notes[depth, _SERVING], notes[depth, _OWED] = high + 1, 0
                    depth += 1
                    _count_climb(tallies, ratios, low, high, best)
                elif root >= 0:
                    families[root, _ALIVE] -= 1
                if depth or next_root == len(roots) or found + _ROOM > len(hits):
                    break
                root, next_root = next_root, next_root + 1
                load_lane(rows, lane, roots, root)
                best = age = killing = low = 0
                high = rungs[root] if rows[FATE, lane] == RUNNING else -1
                tallies[0] += 1
            if not depth:
                active -= 1
                for row in range(len(rows)):
                    rows[row, lane] = rows[row, active]
                for column in range(tenants.shape[1]):
                    tenants[lane, column] = tenants[active, column]
                if not stopped:
                    break
                continue
            top = depth - 1
            root = notes[top, _ROOT]
            while not notes[top, _OWED] and notes[top, _SERVING] > notes[top, _FROM] + 1:
                notes[top, _SERVING] -= 1
                mean = ratios[notes[top, _SERVING]] - 1
                for rung in range(notes[top, _FROM] + 1, notes[top, _SERVING]):
                    mean *= ratios[rung]
                owed = int(min(mean, 2.0**62))
                notes[top, _OWED] = owed = owed + (mean > owed and rng.random() < mean - owed)
                families[root, _ALIVE] += owed
                families[root, _MADE] += owed
                families[root, _PEAK] = max(families[root, _PEAK], families[root, _ALIVE])
                if families[root, _MADE] > limit:
                    counters[_EXPLODED] = 1
                    return PAUSED
            load_lane(rows, lane, stack, top)
            if notes[top, _OWED]:
                notes[top, _OWED] -= 1
                rows[columns, lane] = notes[top, _SERVING]
            else:  # all its retrials are under way, and the particle itself goes on
                rows[columns, lane], depth = notes[top, _KILLING], top
            rows[columns + 1, lane] = notes[top, _TO]
            tenants[lane, _ROOT], tenants[lane, _BEST] = root, notes[top, _BEST]
            tenants[lane, _AGE] = notes[top, _AGE] - sweeps
        cramped = depth + _ROOM > len(stack) or found + _ROOM > len(hits)
        if cramped or not active or steps + 4 * moves >= work.steps:
            break
        while not stopped and steps < work.steps:
            stopped = sweep(lanes, active)
            steps, sweeps = steps + active, sweeps + 1
    for lane in range(active):
        if tenants[lane, _AGE] + sweeps > work.max_steps:
            work.report[CULPRIT] = lane
            return ENDLESS
    for index, value in enumerate((next_root, active, depth, found, sweeps)):
        counters[index] = value
    work.report[STEPS] += steps
    work.report[MOVES] += moves
    return PAUSED if active or depth or next_root < len(roots) else FINISHED
