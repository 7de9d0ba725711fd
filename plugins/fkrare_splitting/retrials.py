"""RESTART's rules for the lanes, depth first.

When a particle climbs, it goes on a stack with a note of the retrials that it is owed, and a lane
that falls vacant takes the next particle from the top. So the stack holds a few entries for each
lane and level, however many retrials there are.
"""

from typing import NamedTuple

import numpy as np

import fkrare as fk
from fkrare.compiled import FATE, REACHED, RUNNING, Slice, inlined, lane_loop, load_lane, store_lane
from fkrare.typing import Floats, Integers

KILLING, CURRENT, PREVIOUS, ROOT, BEST = range(5)
"""The rule's rows. Levels are numbered from 1, and a particle is at the highest that it is not
below. `CURRENT` and `PREVIOUS` are its levels after and before its last step, and `BEST` is its
path's highest before that step. It dies below `KILLING`, and descends from the replicate `ROOT`."""
_OWED, _SERVING, _OWN_KILLING = range(3)
"""The columns of a note: the retrials yet to launch, their killing level, and the particle's own.
The retrials of one killing level are launched at a time, from the highest down."""
_NEXT_ROOT, _DEPTH, _HITS, _EXPLODED, _LIMIT, _RANDOM = range(6)
"""The counters. `_DEPTH` is the stack's, `_LIMIT` is `max_retrials`, and `_RANDOM` is
`_uniform`'s."""
_ALIVE, _PEAK, _MADE = range(3)
"""The columns of `populations`: a root's particles now, their most, and its retrials so far."""
_ROOM = 512
"""The free rows that the stack and the hits need before each step, as each lane may add one."""


class _Tables(NamedTuple):
    """All that the compiled rules read and write.

    Attributes
    ----------
    roots, hits : array of shape (n, columns)
        Particles.
    start_levels : array of shape (roots,)
        The level that each root starts at.
    ratios : array of shape (levels + 1,)
        By the level's number. That of level 0 is 1.
    stack, notes : array
        The whole lanes that wait, and a note on each.
    hit_notes : array of shape (n, 2)
        The root of each hit, and the level that it came from.
    populations : array of shape (roots, 3)
        The counts of each root's particles.
    tallies : array of shape (levels + 2,)
        The roots, and then the first arrivals at each level and at the target.
    """

    roots: Floats
    start_levels: Integers
    ratios: Floats
    stack: Floats
    notes: Integers
    hits: Floats
    hit_notes: Integers
    counters: Integers
    populations: Integers
    tallies: Floats


class Retrials:
    """The state of a batch between slices."""

    def __init__(
        self,
        roots: fk.Particles,
        start_levels: Integers,
        ratios: Floats,
        limit: int,
        rng: np.random.Generator,
    ) -> None:
        self._roots = roots
        ratios = np.concatenate([[1.0], ratios])
        columns = roots.table.shape[1]
        # A particle at level k weighs 1 / (ratios[1] ... ratios[k]).
        self._log_weights = -np.cumsum(np.log(ratios))
        self._tables = _Tables(
            roots=roots.table,
            start_levels=start_levels,
            ratios=ratios,
            stack=np.empty((2 * _ROOM, columns + BEST + 2)),  # whole lanes
            notes=np.empty((2 * _ROOM, 3), np.int64),
            hits=np.empty((8 * _ROOM, columns)),
            hit_notes=np.empty((8 * _ROOM, 2), np.int64),
            counters=np.array([0, 0, 0, 0, min(limit, 2**62), rng.integers(2**63)]),
            populations=np.tile(np.array([1, 1, 0], np.int64), (len(roots), 1)),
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
            made = self._tables.populations[:, _MADE].max()
            raise fk.ExplosionError(
                f"The population exploded: one root had {made:,} "
                "retrials. The importance rises faster than the probability falls. Use a smaller "
                "ratio, fewer levels or scale=0.9, test a subsolution with fk.check, or raise "
                "max_retrials."
            )
        return status

    @property
    def peak_populations(self) -> Integers:
        """Of each root: the most particles that were running or waiting their turn."""
        return self._tables.populations[:, _PEAK]

    def hits(self) -> fk.Population:
        count = self._tables.counters[_HITS]
        particles = self._roots.with_table(self._tables.hits[:count])
        notes = self._tables.hit_notes[:count]
        log_weights = self._log_weights[notes[:, 1]] + particles.log_weights
        return fk.Population(particles, notes[:, 0].copy(), log_weights)

    def stages(self, levels: tuple[float, ...]) -> tuple[fk.Stage, ...]:
        """The stages, from first arrivals at each level, as if no retrial had been killed."""
        tallies = self._tables.tallies
        launched = tallies[:-1] * self._tables.ratios
        firsts = tallies[1:]
        with np.errstate(divide="ignore"):
            totals = np.log(firsts) + self._log_weights
        rows = zip(levels, launched, firsts, totals.tolist(), strict=False)
        return tuple(fk.Stage(level, round(a), round(b), total) for level, a, b, total in rows)


@inlined
def _count_climb(tables: _Tables, low: int, high: int, best: int) -> None:
    """A path's first time at a level counts as a hit would, in units of the weight just below."""
    copies = 1.0
    for level in range(low + 1, high + 1):
        if level > best:
            tables.tallies[level] += copies
        if level < len(tables.ratios):
            copies *= tables.ratios[level]


@inlined
def _uniform(counters: Integers) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014), to round the numbers of retrials by."""
    word = np.uint64(counters[_RANDOM]) + np.uint64(0x9E3779B97F4A7C15)
    counters[_RANDOM] = word
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((word ^ (word >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def _at_stop(rows: Floats, lane: int, now: int, tables: _Tables) -> bool:
    """The lane is always left vacant, but a particle that climbed is then on top of the stack."""
    first = tables.roots.shape[1]
    counters = tables.counters
    fate = rows[FATE, lane]
    if (fate == RUNNING) & (rows[first + CURRENT, lane] >= rows[first + KILLING, lane]):
        top = counters[_DEPTH]
        stack = tables.stack
        notes = tables.notes
        store_lane(rows, lane, stack, top)
        high, best = int(stack[top, first + CURRENT]), int(stack[top, first + BEST])
        stack[top, first + BEST] = max(best, high)
        stack[top, -1] -= now  # its count of steps stands still while it waits
        notes[top, _OWED], notes[top, _SERVING] = 0, high + 1
        notes[top, _OWN_KILLING], counters[_DEPTH] = stack[top, first + KILLING], top + 1
        _count_climb(tables, int(stack[top, first + PREVIOUS]), high, best)
        return False
    root = np.uint32(rows[first + ROOT, lane])
    tables.populations[root, _ALIVE] -= 1
    # The target counts as above every level, so a hit is never killed first, and has the weight of
    # the level that it came from.
    if fate == REACHED:
        found = counters[_HITS]
        low = int(rows[first + PREVIOUS, lane])
        store_lane(rows, lane, tables.hits, found)
        tables.hit_notes[found, 0], tables.hit_notes[found, 1] = root, low
        counters[_HITS] = found + 1
        _count_climb(tables, low, len(tables.ratios), int(rows[first + BEST, lane]))
    return False


_at_stop_inlined = inlined(_at_stop)


@inlined
def _serve_next_level(tables: _Tables, top: np.int64) -> None:
    """Once all its retrials are under way, the particle itself goes on, and leaves the stack."""
    first = tables.roots.shape[1]
    counters = tables.counters
    stack = tables.stack
    notes = tables.notes
    low = int(stack[top, first + PREVIOUS])
    serving = notes[top, _SERVING]
    owed = 0
    while not owed and serving > low + 1:
        serving -= 1
        # Each copy that the lower levels of this climb make gets ratio - 1 retrials here.
        mean = tables.ratios[serving] - 1
        for level in range(low + 1, serving):
            mean *= tables.ratios[level]
        # Rounding at random keeps the mean, and so keeps the estimate unbiased.
        owed = int(min(mean, 2.0**62))
        owed += mean > owed and _uniform(counters) < mean - owed
    notes[top, _OWED], notes[top, _SERVING] = owed, serving
    stack[top, first + KILLING] = serving if owed else notes[top, _OWN_KILLING]
    counters[_DEPTH] = top + (owed > 0)
    root = int(stack[top, first + ROOT])
    populations = tables.populations
    populations[root, _ALIVE] += owed
    populations[root, _MADE] += owed
    populations[root, _PEAK] = max(populations[root, _PEAK], populations[root, _ALIVE])
    counters[_EXPLODED] |= populations[root, _MADE] > counters[_LIMIT]


def _refill(rows: Floats, lane: int, now: int, tables: _Tables) -> bool:
    """Fill a vacant lane from the stack, or with the next root, and say if there was any."""
    first = tables.roots.shape[1]
    counters = tables.counters
    while not counters[_DEPTH]:  # a root is as if it had just climbed to its level from level 0
        root = counters[_NEXT_ROOT]
        if root == len(tables.roots) or counters[_HITS] + _ROOM > len(tables.hits):
            return False
        load_lane(rows, lane, tables.roots, root)
        rows[first + KILLING, lane] = rows[first + PREVIOUS, lane] = rows[first + BEST, lane] = 0
        rows[first + CURRENT, lane], rows[first + ROOT, lane] = tables.start_levels[root], root
        counters[_NEXT_ROOT] = root + 1
        tables.tallies[0] += 1
        _at_stop_inlined(rows, lane, now, tables)
    top = np.uint64(counters[_DEPTH] - 1)
    if not tables.notes[top, _OWED]:
        _serve_next_level(tables, np.int64(top))
    tables.notes[top, _OWED] -= 1
    load_lane(rows, lane, tables.stack, np.int64(top))  # type: ignore[arg-type]
    rows[np.uint64(len(rows) - 1), lane] += now
    return True


def _has_room(tables: _Tables) -> bool:
    counters = tables.counters
    fits = counters[_DEPTH] + _ROOM <= len(tables.stack) and counters[_HITS] + _ROOM <= len(
        tables.hits
    )
    return bool(fits and not counters[_EXPLODED])


_run = lane_loop(_at_stop, _refill, _has_room)
