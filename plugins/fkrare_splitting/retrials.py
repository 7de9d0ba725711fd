"""RESTART's rules for the lanes, depth first.

When a particle climbs, it goes on a stack with a note of the retrials that it is owed, and a lane
that falls vacant takes the next particle from the top. So the stack holds a few entries for each
lane and level, however many retrials there are.
"""

from typing import Any, NamedTuple

import numpy as np

import fkrare as fk
from fkrare.compiled import FATE, REACHED, RUNNING, Slice, inlined, lane_loop, load_lane, store_lane

KILLING, RUNG, PREVIOUS, ROOT, BEST = range(5)
"""The rule's rows. `BEST` is the highest rung of the path before its last step."""
_OWED, _SERVING, _OWN_KILLING = range(3)
"""A note on the stack. The retrials of one killing level are served at a time, from the top."""
_NEXT_ROOT, _DEPTH, _HITS, _EXPLODED, _LIMIT, _RANDOM = range(6)
_ALIVE, _PEAK, _MADE = range(3)
_ROOM = 512
"""Free rows that the stack and the hits need before a sweep: one for each lane, and more."""


class _Tables(NamedTuple):
    roots: Any
    rungs: Any
    ratios: Any
    stack: Any
    notes: Any
    hits: Any
    hit_notes: Any
    counters: Any
    families: Any
    tallies: Any


class Retrials:
    """The state of a batch between slices."""

    def __init__(
        self, roots: fk.Particles, rungs: Any, ratios: Any, limit: int, rng: np.random.Generator
    ) -> None:
        self._roots, ratios, columns = roots, np.concatenate([[1.0], ratios]), roots.table.shape[1]
        self._log_weights = -np.cumsum(np.log(ratios))
        self._tables = _Tables(
            roots=roots.table,
            rungs=rungs,
            ratios=ratios,
            stack=np.empty((2 * _ROOM, columns + BEST + 2)),  # whole lanes
            notes=np.empty((2 * _ROOM, 3), np.int64),
            hits=np.empty((8 * _ROOM, columns)),
            hit_notes=np.empty((8 * _ROOM, 2), np.int64),
            counters=np.array([0, 0, 0, 0, min(limit, 2**62), rng.integers(2**63)]),
            families=np.tile(np.array([1, 1, 0], np.int64), (len(roots), 1)),
            tallies=np.zeros(len(ratios) + 1),
        )

    def run_slice(self, work: Slice) -> int:
        for names, used in ((("stack", "notes"), _DEPTH), (("hits", "hit_notes"), _HITS)):
            tables = {name: getattr(self._tables, name) for name in names}
            if self._tables.counters[used] + _ROOM > len(tables[names[0]]):
                longer = {k: np.concatenate([v, np.empty_like(v)]) for k, v in tables.items()}
                self._tables = self._tables._replace(**longer)
        status = _run(work, self._tables)
        if self._tables.counters[_EXPLODED] or self._tables.hits.nbytes > 2**30:
            raise fk.ExplosionError(
                f"The population exploded: one root had {self._tables.families[:, _MADE].max():,} "
                "retrials. The importance rises faster than the probability falls. Use a smaller "
                "ratio, fewer levels or scale=0.9, test a subsolution with fk.check, or raise "
                "max_retrials."
            )
        return status

    @property
    def peak_populations(self) -> Any:
        """Of each root: the most particles that were running or waiting their turn."""
        return self._tables.families[:, _PEAK]

    def hits(self) -> fk.Population:
        count = self._tables.counters[_HITS]
        particles, notes = (
            self._roots.with_table(self._tables.hits[:count]),
            self._tables.hit_notes[:count],
        )
        log_weights = self._log_weights[notes[:, 1]] + particles.log_weights
        return fk.Population(particles, notes[:, 0].copy(), log_weights)

    def stages(self, levels: tuple[float, ...]) -> tuple[fk.Stage, ...]:
        """Of first arrivals at each level, as if every copy made at the level before lived on."""
        tallies = self._tables.tallies
        launched, firsts = tallies[:-1] * self._tables.ratios, tallies[1:]
        with np.errstate(divide="ignore"):
            totals = np.log(firsts) + self._log_weights
        rows = zip(levels, launched, firsts, totals.tolist(), strict=False)
        return tuple(fk.Stage(level, round(a), round(b), total) for level, a, b, total in rows)


@inlined
def _count_climb(tables: _Tables, low: int, high: int, best: int) -> None:
    """A path's first time at a level counts as a hit would, in units of the weight just below."""
    copies = 1.0
    for rung in range(low + 1, high + 1):
        if rung > best:
            tables.tallies[rung] += copies
        if rung < len(tables.ratios):
            copies *= tables.ratios[rung]


@inlined
def _uniform(counters: Any) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014), to round the numbers of retrials by."""
    word = np.uint64(counters[_RANDOM]) + np.uint64(0x9E3779B97F4A7C15)
    counters[_RANDOM] = word
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((word ^ (word >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def _at_stop(rows: Any, lane: int, now: int, tables: _Tables) -> bool:
    """The lane is always left vacant, but a particle that climbed is then on top of the stack."""
    first, counters, fate = tables.roots.shape[1], tables.counters, rows[FATE, lane]
    if (fate == RUNNING) & (rows[first + RUNG, lane] >= rows[first + KILLING, lane]):
        top, stack, notes = counters[_DEPTH], tables.stack, tables.notes
        store_lane(rows, lane, stack, top)
        high, best = int(stack[top, first + RUNG]), int(stack[top, first + BEST])
        stack[top, first + BEST] = max(best, high)
        stack[top, -1] -= now  # it does not age while it waits
        notes[top, _OWED], notes[top, _SERVING] = 0, high + 1
        notes[top, _OWN_KILLING], counters[_DEPTH] = stack[top, first + KILLING], top + 1
        _count_climb(tables, int(stack[top, first + PREVIOUS]), high, best)
        return False
    root = np.uint32(rows[first + ROOT, lane])
    tables.families[root, _ALIVE] -= 1
    # The target counts as above every level, so a hit is never killed first, and has the weight of
    # the rung that it came from.
    if fate == REACHED:
        found, low = counters[_HITS], int(rows[first + PREVIOUS, lane])
        store_lane(rows, lane, tables.hits, found)
        tables.hit_notes[found, 0], tables.hit_notes[found, 1] = root, low
        counters[_HITS] = found + 1
        _count_climb(tables, low, len(tables.ratios), int(rows[first + BEST, lane]))
    return False


_settle = inlined(_at_stop)


@inlined
def _serve_next_level(tables: _Tables, top: Any) -> None:
    """Once all its retrials are under way, the particle itself goes on, and leaves the stack."""
    first, counters, stack, notes = (
        tables.roots.shape[1],
        tables.counters,
        tables.stack,
        tables.notes,
    )
    low, serving, owed = int(stack[top, first + PREVIOUS]), notes[top, _SERVING], 0
    while not owed and serving > low + 1:
        serving -= 1
        mean = tables.ratios[serving] - 1
        for rung in range(low + 1, serving):
            mean *= tables.ratios[rung]
        owed = int(min(mean, 2.0**62))
        owed += mean > owed and _uniform(counters) < mean - owed
    notes[top, _OWED], notes[top, _SERVING] = owed, serving
    stack[top, first + KILLING] = serving if owed else notes[top, _OWN_KILLING]
    counters[_DEPTH] = top + (owed > 0)
    root, families = int(stack[top, first + ROOT]), tables.families
    families[root, _ALIVE] += owed
    families[root, _MADE] += owed
    families[root, _PEAK] = max(families[root, _PEAK], families[root, _ALIVE])
    counters[_EXPLODED] |= families[root, _MADE] > counters[_LIMIT]


def _refill(rows: Any, lane: int, now: int, tables: _Tables) -> bool:
    first, counters = tables.roots.shape[1], tables.counters
    while not counters[_DEPTH]:  # a root is as if it had just climbed to its rung from the ground
        root = counters[_NEXT_ROOT]
        if root == len(tables.roots) or counters[_HITS] + _ROOM > len(tables.hits):
            return False
        load_lane(rows, lane, tables.roots, root)
        rows[first + KILLING, lane] = rows[first + PREVIOUS, lane] = rows[first + BEST, lane] = 0
        rows[first + RUNG, lane], rows[first + ROOT, lane] = tables.rungs[root], root
        counters[_NEXT_ROOT] = root + 1
        tables.tallies[0] += 1
        _settle(rows, lane, now, tables)
    top = np.uint64(counters[_DEPTH] - 1)
    if not tables.notes[top, _OWED]:
        _serve_next_level(tables, np.int64(top))
    tables.notes[top, _OWED] -= 1
    load_lane(rows, lane, tables.stack, np.int64(top))
    rows[np.uint64(len(rows) - 1), lane] += now
    return True


def _has_room(tables: _Tables) -> bool:
    counters = tables.counters
    fits = counters[_DEPTH] + _ROOM <= len(tables.stack) and counters[_HITS] + _ROOM <= len(
        tables.hits
    )
    return bool(fits and not counters[_EXPLODED])


_run = lane_loop(_at_stop, _refill, _has_room)
