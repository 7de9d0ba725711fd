"""Paths run to their ends in the lanes, leaving their record highs behind."""

from typing import Any, ClassVar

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

_LAUNCHED, _FOUND = range(2)
_ROOM = 512
"""Free rows that the records need before a sweep: one for each lane, and more."""


@attrs.frozen
class _Record(fk.LaneRule):
    """The rows are the highest importance so far, and the index of the path's start."""

    rows: ClassVar[int] = 2

    def apply(self, importance: Any, rows: list[Any]) -> tuple[list[Any], Any]:
        higher = importance > rows[0]
        return [np.where(higher, importance, rows[0]), rows[1]], higher


def record_highs(
    kernel: fk.Kernel, starts: fk.Particles, rng: np.random.Generator
) -> tuple[fk.Particles, Any]:
    """Every record and hit, the starts among them, with the index of the start it came from."""
    (alive,) = np.nonzero(~starts.failed)
    spare = 4 * len(starts) + 2 * _ROOM
    tables: list[Any] = [
        np.empty((len(alive) + spare, starts.table.shape[1])),
        np.empty(len(alive) + spare, np.intp),
    ]
    tables[0][: len(alive)], tables[1][: len(alive)] = starts.table[alive], alive
    counters = np.array([0, len(alive)])

    def run_slice(work: Slice) -> int:
        if not _has_room((starts.table, *tables, counters)):
            if tables[0].nbytes > 2**31:
                raise fk.SimulationError(
                    "The paths' record highs outgrew 2 GB. Use fewer particles."
                )
            tables[:] = (np.concatenate([table, np.empty_like(table)]) for table in tables)
        return _run(work, (starts.table, *tables, counters))

    kernel.drive(_Record(), run_slice, rng)
    return starts.with_table(tables[0][: counters[_FOUND]]), tables[1][: counters[_FOUND]]


def _keep_record(rows: Any, lane: int, now: int, data: Any) -> bool:
    _, records, owners, counters = data
    if rows[FATE, lane] != FAILED:
        store_lane(rows, lane, records, counters[_FOUND])
        owners[counters[_FOUND]] = rows[records.shape[1] + 1, lane]
        counters[_FOUND] += 1
    return bool(rows[FATE, lane] == RUNNING)


def _launch(rows: Any, lane: int, now: int, data: Any) -> bool:
    starts, _, _, counters = data
    for place in range(counters[_LAUNCHED], len(starts)):
        counters[_LAUNCHED] = place + 1
        if starts[place, FATE] == RUNNING:
            load_lane(rows, lane, starts, place)
            rows[starts.shape[1], lane] = starts[place, IMPORTANCE]
            rows[starts.shape[1] + 1, lane] = place
            return True
    return False


def _has_room(data: Any) -> bool:
    _, records, _, counters = data
    return bool(counters[_FOUND] + _ROOM <= len(records))


_run = lane_loop(_keep_record, _launch, _has_room)
