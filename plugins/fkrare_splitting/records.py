"""Paths run to their ends in the lanes, leaving their record highs behind."""

from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare.compiled import (
    CULPRIT,
    ENDLESS,
    FAILED,
    FATE,
    FAULT,
    FINISHED,
    IMPORTANCE,
    MOVES,
    PAUSED,
    RUNNING,
    STEPS,
    Slice,
    cached,
    load_lane,
    store_lane,
    sweep,
)

_LAUNCHED, _ACTIVE, _SWEEPS, _FOUND = range(4)
_ROOM = 512


@attrs.frozen
class _Record(fk.LaneRule):
    rows: ClassVar[int] = 1

    def apply(self, importance: Any, rows: list[Any]) -> tuple[list[Any], Any]:
        higher = importance > rows[0]
        return [np.where(higher, importance, rows[0])], higher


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
    tenants, counters = np.zeros((_ROOM, 2), np.int64), np.array([0, 0, 0, len(alive)])

    def run_slice(work: Slice) -> int:
        if counters[_FOUND] + _ROOM > len(tables[0]):
            if tables[0].nbytes > 2**31:
                raise fk.SimulationError(
                    "The paths' record highs outgrew 2 GB. Use fewer particles."
                )
            tables[:] = (np.concatenate([table, np.empty_like(table)]) for table in tables)
        return _run(work, starts.table, tables[0], tables[1], tenants, counters)

    kernel.drive(_Record(), run_slice, rng)
    return starts.with_table(tables[0][: counters[_FOUND]]), tables[1][: counters[_FOUND]]


@cached
def _run(work: Slice, starts: Any, records: Any, owners: Any, tenants: Any, counters: Any) -> int:
    lanes, rows, columns = work.lanes, work.lanes.rows, starts.shape[1]
    launched, active = counters[_LAUNCHED], counters[_ACTIVE]
    sweeps, found, steps = counters[_SWEEPS], counters[_FOUND], 0
    while steps < work.steps and found + _ROOM <= len(records):
        while active < work.width and launched < len(starts):
            if starts[launched, FATE] == RUNNING:
                load_lane(rows, active, starts, launched)
                rows[columns, active] = starts[launched, IMPORTANCE]
                tenants[active, 0], tenants[active, 1] = launched, sweeps
                active += 1
            launched += 1
        if not active:
            break
        stopped, steps, sweeps = sweep(lanes, active), steps + active, sweeps + 1
        for index in range(stopped - 1, -1, -1):
            lane = lanes.stopped[index]
            fate = rows[FATE, lane]
            if fate > FAILED:
                work.report[CULPRIT] = lane
                return FAULT
            if fate != FAILED:
                store_lane(rows, lane, records, found)
                owners[found] = tenants[lane, 0]
                found += 1
            if fate != RUNNING:
                active -= 1
                for row in range(columns + 1):
                    rows[row, lane] = rows[row, active]
                tenants[lane, 0], tenants[lane, 1] = tenants[active, 0], tenants[active, 1]
    for lane in range(active):
        if sweeps - tenants[lane, 1] > work.max_steps:
            work.report[CULPRIT] = lane
            return ENDLESS
    counters[_LAUNCHED], counters[_ACTIVE] = launched, active
    counters[_SWEEPS], counters[_FOUND] = sweeps, found
    work.report[STEPS] += steps
    work.report[MOVES] = found
    return PAUSED if active or launched < len(starts) else FINISHED
