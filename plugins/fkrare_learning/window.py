"""The estimate: twisted paths, whose weight times the twist is kept near the answer.

Every few steps, a particle for which that product is too large is split, and one for which it is
too small plays roulette, as in the weight windows of neutron transport. Both keep the expected
weight. Copies wait on a stack, so a tree of any size takes little memory.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

import fkrare as fk
from fkrare.compiled import (
    FATE,
    REACHED,
    RUNNING,
    Countdown,
    Slice,
    cached,
    inlined,
    lane_loop,
    load_lane,
    store_lane,
)
from fkrare.typing import Floats, Indices, Integers

_ABOVE, _BELOW = math.log(2.0), math.log(1 / 3)
"""The window, about the answer. A particle that leaves it is brought back to its middle."""
_MOST_AT_ONCE = 100
"""The most from one split. A particle that is still too heavy is split again at its next stop."""
MOST_COPIES = 2000
"""The most copies in one replicate. It is then split no further, which costs variance and no bias,
and bounds what an audit costs."""
MOST_LEVELS = 31
"""A lane packs its replicate and its best level into one number, in the base of this plus 1."""
_NEXT_ROOT, _DEPTH, _HITS, _NEXT_UNIFORM, _STOPS = range(5)
_ALIVE, _PEAK, _MADE = range(3)
_LAUNCHED, _SURVIVED, _WEIGHT = range(3)
_ROOM = 512
"""Free rows, and unused uniforms, that a sweep needs: one for each lane, and more."""
_UNIFORMS = 8192
"""How many uniforms for roulette are drawn at a time, between slices of the loop."""
_NO_LEVELS = np.zeros(0)
_WATCHED, _GOLDEN = 1000, (5**0.5 - 1) / 2
"""How many states a trial keeps, and the golden ratio less 1."""


class _Tables(NamedTuple):
    """The loop's data. A lane also has its steps to the next stop, and its replicate and level.

    Attributes
    ----------
    roots, replicates : arrays
        A row for each particle that starts, and its replicate.
    stack, owed : arrays
        A row for each particle that was split, and how many of its copies have yet to run.
    hits, hit_replicates : arrays
        A row for each particle that entered the target, and its replicate.
    counters : array of shape (5,)
        The next root, the depth of the stack, the hits, the next uniform, and the stops.
    seen : array
        Room for a sample of the particles at their stops.
    populations : array of shape (replicates, 3)
        The particles that are alive, the most that have been, and the copies that were made.
    levels, tallies : arrays
        The levels, and for each the number launched, the number that survived, and their weight.
    centre : float
        The log of the weight times the twist at the middle of the window.
    stride : int
        The steps between two stops.
    """

    roots: Floats
    replicates: Indices
    stack: Floats
    owed: Integers
    hits: Floats
    hit_replicates: Integers
    counters: Integers
    seen: Floats
    populations: Integers
    levels: Floats
    tallies: Floats
    uniforms: Floats
    weight: int
    """The column of the log-weight. The twist's value is in the one before."""
    centre: float
    stride: int
    copies: int
    most_stops: float


@attrs.frozen
class Window:
    """It looks every `stride` steps, and keeps the log of weight times twist near its `centre`.

    A replicate that has made so many `copies` is split no further. A trial has a `patience`: all
    its paths are dropped once it has had so many stops for each replicate.
    """

    centre: float
    stride: int
    copies: int = MOST_COPIES
    patience: float = math.inf

    def run(
        self,
        kernel: fk.Kernel,
        roots: fk.Particles,
        owners: Indices,
        replicates: int,
        rng: np.random.Generator,
        levels: Floats = _NO_LEVELS,
    ) -> fk.Batch:
        """Run some particles of a twisted kernel, each as a part of the replicate that owns it."""
        return self._run(kernel, roots, owners, replicates, rng, levels, 0)[0]

    def watched(
        self, kernel: fk.Kernel, count: int, rng: np.random.Generator
    ) -> tuple[Floats, fk.Particles, bool]:
        """The logs of so many replicates of one path each, a sample of the states at their stops,
        and whether its patience lasted."""
        roots = kernel.start(count, rng)
        batch, tables = self._run(kernel, roots, np.arange(count), count, rng, _NO_LEVELS, _WATCHED)
        stops = tables.counters[_STOPS]
        seen = roots.with_table(tables.seen[:stops])
        return batch.log_estimates, seen, bool(stops <= tables.most_stops)

    def _run(
        self,
        kernel: fk.Kernel,
        roots: fk.Particles,
        owners: Indices,
        replicates: int,
        rng: np.random.Generator,
        levels: Floats,
        watched: int,
    ) -> tuple[fk.Batch, _Tables]:
        columns = roots.table.shape[1]
        populations = np.zeros((replicates, 3), np.int64)
        populations[:, _ALIVE] = populations[:, _PEAK] = np.bincount(owners, minlength=replicates)
        tables = _Tables(
            roots=roots.table,
            replicates=owners,
            stack=np.empty((2 * _ROOM, columns + Countdown.rows + 1)),  # whole lanes
            owed=np.empty(2 * _ROOM, np.int64),
            hits=np.empty((8 * _ROOM, columns)),
            hit_replicates=np.empty(8 * _ROOM, np.int64),
            counters=np.array([0, 0, 0, _UNIFORMS, 0]),
            seen=np.empty((watched, columns)),
            populations=populations,
            levels=np.append(levels, 0.0),
            tallies=np.zeros((len(levels) + 2, 3)),
            uniforms=np.empty(_UNIFORMS),
            weight=_weight_column(roots),
            centre=float(self.centre),
            stride=int(self.stride),
            copies=int(self.copies),
            most_stops=self.patience * float(max(replicates, 1)),
        )

        def run_slice(work: Slice) -> int:
            nonlocal tables
            tables = _with_room(tables, rng)
            return _loop(work, tables)

        kernel.drive(Countdown(), run_slice, rng)
        count = tables.counters[_HITS]
        found = roots.with_table(tables.hits[:count])
        hits = fk.Population(found, tables.hit_replicates[:count].copy(), found.log_weights.copy())
        batch = fk.Batch(hits.log_totals(replicates), _stages(tables), hits, populations[:, _PEAK])
        return batch, tables

    def along(self, tracks: fk.Particles, owners: Indices) -> tuple[Floats, Integers]:
        """What it does to paths that are given, stop by stop, if they win every roulette.

        For each stop, it gives the log-weight after it, and how many copies there then are.
        """
        log_weights = tracks.log_weights.copy()
        copies = np.ones(len(tracks), np.int64)
        excesses = np.where(tracks.running, tracks.memory[:, -1] - self.centre, math.nan)
        _follow(log_weights, excesses, owners, copies, self.copies)
        return log_weights, copies


def _weight_column(particles: fk.Particles) -> int:
    numbered = np.arange(particles.table.shape[1], dtype=float)[np.newaxis]
    return int(particles.with_table(numbered).log_weights[0])


@inlined
def _verdict(excess: float, may_split: bool) -> tuple[float, int]:
    """The log of the mean number of copies of a particle, and how many it has if it has any."""
    if excess < _BELOW:
        return excess, 1
    if excess > _ABOVE and may_split:
        copies = int(min(math.exp(excess) + 0.5, _MOST_AT_ONCE))
        return math.log(copies), copies
    return 0.0, 1


@cached
def _follow(
    log_weights: Floats, excesses: Floats, owners: Indices, copies: Integers, most: int
) -> None:
    taken, made = 0.0, 0
    for row in range(len(owners)):
        if row and owners[row] != owners[row - 1]:
            taken, made = 0.0, 0
        log_mean, copies[row] = _verdict(log_weights[row] - taken + excesses[row], made < most)
        taken = taken + log_mean
        made = made + copies[row] - 1
        log_weights[row] -= taken


def compile_loop(kernel: fk.Kernel) -> None:
    """Compile the loop, which serves every kernel. It takes seconds, once on each machine."""
    if not _loop.signatures:  # type: ignore[attr-defined]
        rng = np.random.default_rng(0)
        Window(0.0, 1).run(kernel, kernel.start(0, rng), np.zeros(0, np.intp), 0, rng)


def _with_room(tables: _Tables, rng: np.random.Generator) -> _Tables:
    """Double the tables that are nearly full, and renew the uniforms. The loop cannot allocate."""
    for names, used in ((("stack", "owed"), _DEPTH), (("hits", "hit_replicates"), _HITS)):
        old = {name: getattr(tables, name) for name in names}
        if tables.counters[used] + _ROOM > len(old[names[0]]):
            longer: dict[str, Any] = {
                name: np.concatenate([each, each]) for name, each in old.items()
            }
            tables = tables._replace(**longer)
    if tables.counters[_NEXT_UNIFORM] + _ROOM > _UNIFORMS:
        tables.uniforms[:], tables.counters[_NEXT_UNIFORM] = rng.random(_UNIFORMS), 0
    return tables


def _stages(tables: _Tables) -> tuple[fk.Stage, ...]:
    """The table of levels. A path passes a level at the first stop where its twist is that high."""
    with np.errstate(divide="ignore"):
        totals = np.log(tables.tallies[:-1, _WEIGHT]) + tables.centre - tables.levels
    names = *tables.levels[:-1].tolist(), math.inf
    rows = zip(names, tables.tallies.tolist(), totals.tolist(), strict=False)
    return tuple(
        fk.Stage(name, int(row[_LAUNCHED]), int(row[_SURVIVED]), log) for name, row, log in rows
    )


@inlined
def _pass_levels(tables: _Tables, best: int, value: float, reached: bool, log_weight: float) -> int:
    """Tally the levels that a path has newly passed, and give how many it has passed in all.

    The weights are summed in units of the answer over h at the level, so they do not underflow.
    """
    levels, tallies = tables.levels, tables.tallies
    passed = 0
    for level in range(best, len(levels) - 1 + reached):
        if not reached and not value >= levels[level]:
            break
        tallies[level, _SURVIVED] += 1
        tallies[level, _WEIGHT] += math.exp(log_weight + levels[level] - tables.centre)
        tallies[level + 1, _LAUNCHED] += 1
        passed += 1
    return best + passed


@inlined
def _until_stop(tables: _Tables, now: int) -> int:
    """All lanes stop in the same sweeps, as a block does the work of a stop if any lane has one."""
    return tables.stride - now % tables.stride


def _at_stop(rows: Floats, lane: int, now: int, tables: _Tables) -> bool:
    """Record a lane that has ended, or apply the window to it. It says whether the lane goes on."""
    own = tables.roots.shape[1]
    counters = tables.counters
    fate = rows[FATE, lane]
    replicate, earlier = divmod(int(rows[own + 1, lane]), MOST_LEVELS + 1)
    population = tables.populations
    if (fate != RUNNING and fate != REACHED) or counters[_STOPS] > tables.most_stops:
        population[replicate, _ALIVE] -= 1
        return False
    log_weight, value = rows[tables.weight, lane], rows[tables.weight - 1, lane]
    best = _pass_levels(tables, earlier, value, fate == REACHED, log_weight)
    if fate == REACHED:
        store_lane(rows, lane, tables.hits, counters[_HITS])
        tables.hit_replicates[counters[_HITS]] = replicate
        counters[_HITS] += 1
        population[replicate, _ALIVE] -= 1
        return False
    if len(tables.seen):
        # This is reservoir sampling, with multiples of the golden ratio for its uniforms.
        stops = counters[_STOPS]
        place = stops if stops < len(tables.seen) else int(stops * (stops * _GOLDEN % 1))
        if place < len(tables.seen):
            store_lane(rows, lane, tables.seen, place)
    counters[_STOPS] += 1
    rows[own, lane] = _until_stop(tables, now)
    rows[own + 1, lane] = replicate * (MOST_LEVELS + 1) + best
    log_mean, copies = _verdict(
        log_weight + value - tables.centre, population[replicate, _MADE] < tables.copies
    )
    rows[tables.weight, lane] -= log_mean
    if log_mean < 0:
        counters[_NEXT_UNIFORM] += 1
        if tables.uniforms[counters[_NEXT_UNIFORM] - 1] >= math.exp(log_mean):
            population[replicate, _ALIVE] -= 1
            return False
    elif copies > 1:
        # One copy goes on in this lane, and the others wait on the stack.
        top = counters[_DEPTH]
        store_lane(rows, lane, tables.stack, top)
        tables.stack[top, -1] -= now  # waiting does not count toward max_steps
        tables.owed[top], counters[_DEPTH] = copies - 1, top + 1
        tables.tallies[best, _LAUNCHED] += copies - 1
        population[replicate, _MADE] += copies - 1
        population[replicate, _ALIVE] += copies - 1
        population[replicate, _PEAK] = max(
            population[replicate, _PEAK], population[replicate, _ALIVE]
        )
    return True


def _has_room(tables: _Tables) -> bool:
    counters = tables.counters
    return bool(
        (counters[_DEPTH] + _ROOM <= len(tables.stack))
        & (counters[_HITS] + _ROOM <= len(tables.hits))
        & (counters[_NEXT_UNIFORM] + _ROOM <= len(tables.uniforms))
    )


_apply_window, _fits = inlined(_at_stop), inlined(_has_room)


def _refill(rows: Floats, lane: int, now: int, tables: _Tables) -> bool:
    """Fill a vacant lane. Copies go before new roots, depth first, which keeps the stack short."""
    counters = tables.counters
    top = counters[_DEPTH]
    if top:
        load_lane(rows, lane, tables.stack, top - 1)
        rows[np.uint64(len(rows) - 1), lane] += now
        rows[tables.roots.shape[1], lane] = _until_stop(tables, now)
        tables.owed[top - 1] -= 1
        counters[_DEPTH] -= tables.owed[top - 1] == 0
        return True
    for root in range(counters[_NEXT_ROOT], len(tables.roots)):
        if not _fits(tables):
            break
        load_lane(rows, lane, tables.roots, root)
        rows[tables.roots.shape[1] + 1, lane] = tables.replicates[root] * (MOST_LEVELS + 1)
        counters[_NEXT_ROOT] = root + 1
        tables.tallies[0, _LAUNCHED] += 1
        if _apply_window(rows, lane, now, tables):
            return True
    return False


_loop = lane_loop(_at_stop, _refill, _has_room)
