"""The hot loop: keep the lanes full of particles, and sweep them until each one stops.

It calls the sweep by address, so it is the same for every problem. It is compiled once for each
rule on what happens at a stop.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils

from fkrare.compiler.code.jit import call_address, inlined, intrinsic, without_allocation
from fkrare.compiler.code.workspace import STRIDE, Lanes
from fkrare.feynman_kac.particles import FATE, FIRST_FAULT, IMPORTANCE, RUNNING, STATE
from fkrare.feynman_kac.slices import (
    ACTIVE,
    CULPRIT,
    ENDLESS,
    FAULT,
    FINISHED,
    MOVES,
    PAUSED,
    STEPS,
    SWEEPS,
    Slice,
)

_UNROLLED_COLUMNS = 16
_MOVE_STEPS = 4
"""A stop takes about as long as this many cheap steps."""


@intrinsic
def _call(typing_context: Any, address: Any, *arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        call_address(builder, values[0], words)

    return numba.void(address, numba.types.StarArgTuple.from_types(arguments)), emit


@intrinsic
def _trailing_zeros(typing_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)  # the flag says that it is never 0

    return numba.int64(numba.uint64), emit


def _copier(*, into_lane: bool) -> Any:
    """Particles are short, so LLVM's vectorised loop would spend more on its tests than on them."""

    def define(typing_context: Any, rows: Any, lane: Any, table: Any, particle: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            lanes, rest = (
                context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 2)
            )
            columns, word = builder.extract_value(rest.shape, 1), values[1].type
            in_lane = builder.gep(lanes.data, [values[1]])
            in_table = builder.gep(rest.data, [builder.mul(values[3], columns)])

            stride = builder.extract_value(lanes.shape, 1)

            def copy(column: Any, step: Any) -> None:
                ends = (
                    builder.gep(in_table, [column]),
                    builder.gep(in_lane, [builder.mul(column, step)]),
                )
                source, target = ends if into_lane else ends[::-1]
                builder.store(builder.load_atomic(source, "unordered", 8), target)

            short = builder.icmp_signed("<=", columns, word(_UNROLLED_COLUMNS))
            usual = builder.and_(short, builder.icmp_signed("==", stride, word(STRIDE)))
            with builder.if_else(usual, likely=True) as (unrolled, otherwise):
                with unrolled, contextlib.ExitStack() as nested:
                    for column in range(_UNROLLED_COLUMNS):
                        if column > STATE + 1:  # every particle has those up to its log-weight
                            nested.enter_context(
                                builder.if_then(builder.icmp_signed(">", columns, word(column)))
                            )
                        copy(word(column), word(STRIDE))
                with otherwise, cgutils.for_range(builder, columns) as loop:
                    copy(loop.index, stride)

        return numba.void(rows, numba.int64, table, numba.int64), emit

    return intrinsic(define)


load_lane = _copier(into_lane=True)
"""``load_lane(rows, lane, table, k)`` puts row k of a table of particles into a lane."""
store_lane = _copier(into_lane=False)
"""``store_lane(rows, lane, table, k)`` does the reverse."""


@inlined
def sweep(lanes: Lanes, active: int) -> int:
    """Step the first `active` lanes once. Count those that stop, listed in `lanes.stopped`."""
    rows, context, masks = lanes.rows.ctypes.data, lanes.context.ctypes.data, lanes.masks
    _call(lanes.address, rows, active, context, masks.ctypes.data)
    count = 0
    for word in range(len(masks)):
        mask, masks[word] = masks[word], 0
        while mask:
            lanes.stopped[np.uint64(count)] = 64 * word + _trailing_zeros(mask)
            mask &= mask - np.uint64(1)
            count += 1
    return count


def _always(data: Any) -> bool:
    return True


def lane_loop(
    at_stop: Callable[[Any, Any, int, Any], bool],
    refill: Callable[[Any, Any, int, Any], bool],
    has_room: Callable[[Any], bool] = _always,
) -> Callable[[Slice, Any], int]:
    """A compiled ``loop(work, data)`` that keeps the lanes full, for `Kernel.drive`.

    The rules are plain functions that numba can compile without allocating. `data` is their own
    tuple of arrays and numbers. All that they know of a lane is in its column of `rows`, whose
    last row is the sweep at which its path began, and `now` is the present sweep.

    Parameters
    ----------
    at_stop : function
        ``at_stop(rows, lane, now, data)`` deals with a lane that has stopped, and says whether it
        goes on.
    refill : function
        ``refill(rows, lane, now, data)`` puts a particle into a vacant lane, and says whether it
        had one.
    has_room : function, optional
        ``has_room(data)`` says whether every lane could stop once more. If not, the slice ends.
    """
    name = f"{at_stop.__module__}.{at_stop.__qualname__}"
    at_stop, refill = without_allocation(at_stop), without_allocation(refill)
    has_room = without_allocation(has_room)

    def loop(work: Slice, data: Any) -> int:
        lanes, rows, report = work.lanes, work.lanes.rows, work.report
        active, now, born = report[ACTIVE], report[SWEEPS], np.uint64(len(rows) - 1)
        steps = stopped = moves = 0
        while True:
            # Vacant lanes are those that just stopped, highest first, and then the unused ones.
            while stopped or active < work.width:
                # An unsigned lane spares every use of it numba's test for a negative index.
                unused, lane = not stopped, np.uint64(active)
                if stopped:
                    stopped, moves = stopped - 1, moves + 1
                    lane = np.uint64(lanes.stopped[np.uint64(stopped)])
                    if rows[FATE, lane] >= FIRST_FAULT or now - rows[born, lane] > work.max_steps:
                        report[CULPRIT] = lane
                        return FAULT if rows[FATE, lane] >= FIRST_FAULT else ENDLESS
                    if at_stop(rows, lane, now, data):
                        continue
                rows[born, lane] = now
                if refill(rows, lane, now, data):
                    active += unused
                elif unused:
                    break
                else:
                    active -= 1
                    for row in range(len(rows)):
                        rows[row, lane] = rows[row, active]
            room = has_room(data)
            if not (room and active) or steps + _MOVE_STEPS * moves >= work.steps:
                break
            while not stopped and steps < work.steps:
                stopped = sweep(lanes, active)
                steps, now = steps + active, now + 1
        for used in range(active):
            if now - rows[born, used] > work.max_steps:
                report[CULPRIT] = used
                return ENDLESS
        report[ACTIVE], report[SWEEPS] = active, now
        report[STEPS] += steps
        report[MOVES] += moves
        return PAUSED if active or not room else FINISHED

    loop.__qualname__ = name  # so that each has files of its own in the cache
    return without_allocation(loop, outermost=True)


def _put_back(rows: Any, lane: int, now: int, data: Any) -> bool:
    table = data[0]
    store_lane(rows, lane, table, int(rows[table.shape[1] + 1, lane]))
    return False


def _launch(rows: Any, lane: int, now: int, data: Any) -> bool:
    table, level, mark, launched = data
    place = launched[0]
    while place < len(table) and (
        table[place, FATE] != RUNNING or table[place, IMPORTANCE] >= level
    ):
        place += 1
    launched[0] = min(place + 1, len(table))
    if place < len(table):
        load_lane(rows, lane, table, place)
        rows[table.shape[1], lane], rows[table.shape[1] + 1, lane] = mark, place
    return bool(place < len(table))


advance = lane_loop(_put_back, _launch)
"""Run the particles of a table that are below a level, in place, until their rule stops them.

The data are the table, the level, the first value of the rule's row, and a count of those launched.
Each particle goes back to its own row, so nothing depends on the order of finishing.
"""
