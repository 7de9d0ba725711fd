"""Paths run to their ends in the lanes, leaving their record highs behind."""

from typing import ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare.compiled import (
    FAILED,
    FATE,
    IMPORTANCE,
    RUNNING,
    Slice,
    lane_loop,
    load_lane,
    store_lane,
)
from fkrare.typing import Array, Floats, Indices, Integers, Numeric

_Tables = tuple[Floats, Floats, Indices, Integers]
"""The starts and the records, each (n, columns), the start of each record, and the counters."""
_LAUNCHED, _FOUND = range(2)
"""The counters: of the starts that were taken, and of the records."""
_ROOM = 512
"""The free rows that the records need before each step of the lanes, as each lane may add one."""


@attrs.frozen
class _Record(fk.LaneRule):
    """Stops a lane at each new high. Its rows are the highest so far, and the start's index."""

    rows: ClassVar[int] = 2

    def apply(self, importance: Numeric, rows: list[Array]) -> tuple[list[Array], Numeric]:
        higher = importance > rows[0]
        return [np.where(higher, importance, rows[0]), rows[1]], higher


def record_highs(
    kernel: fk.Kernel, starts: fk.Particles, rng: np.random.Generator
) -> tuple[fk.Particles, Indices]:
    """Every record and hit, the starts among them, with the index of the start it came from."""
    (alive,) = np.nonzero(~starts.failed)
    spare = 4 * len(starts) + 2 * _ROOM
    tables: list[Array] = [
        np.empty((len(alive) + spare, starts.table.shape[1])),
        np.empty(len(alive) + spare, np.intp),
    ]
    tables[0][: len(alive)], tables[1][: len(alive)] = starts.table[alive], alive
    counters = np.array([0, len(alive)])

    def run_slice(work: Slice) -> int:
        if not _has_room((starts.table, tables[0], tables[1], counters)):
            if tables[0].nbytes > 2**31:
                raise fk.SimulationError(
                    "The paths' record highs outgrew 2 GB. Use fewer particles."
                )
            tables[:] = (np.concatenate([table, np.empty_like(table)]) for table in tables)
        return _run(work, (starts.table, tables[0], tables[1], counters))

    kernel.drive(_Record(), run_slice, rng)
    return starts.with_table(tables[0][: counters[_FOUND]]), tables[1][: counters[_FOUND]]


def _keep_record(rows: Floats, lane: int, now: int, data: _Tables) -> bool:
    """Store a lane that stopped, and say whether it goes on. `rows` is (rows, lanes)."""
    _, records, owners, counters = data
    if rows[FATE, lane] != FAILED:
        store_lane(rows, lane, records, counters[_FOUND])
        owners[counters[_FOUND]] = rows[records.shape[1] + 1, lane]
        counters[_FOUND] += 1
    return bool(rows[FATE, lane] == RUNNING)


def _launch(rows: Floats, lane: int, now: int, data: _Tables) -> bool:
    """Fill a vacant lane with the next start that has not ended, and say if there was one."""
    starts, _, _, counters = data
    for place in range(counters[_LAUNCHED], len(starts)):
        counters[_LAUNCHED] = place + 1
        if starts[place, FATE] == RUNNING:
            load_lane(rows, lane, starts, place)
            rows[starts.shape[1], lane] = starts[place, IMPORTANCE]
            rows[starts.shape[1] + 1, lane] = place
            return True
    return False


def _has_room(data: _Tables) -> bool:
    _, records, _, counters = data
    return bool(counters[_FOUND] + _ROOM <= len(records))


_run = lane_loop(_keep_record, _launch, _has_room)
