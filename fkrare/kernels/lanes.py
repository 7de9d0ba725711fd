"""The hot loop: keep the lanes full of particles, and sweep them until each one stops.

It calls the sweep by address, so it is the same for every problem. It is compiled once for each
rule on what happens at a stop.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from fkrare.compiler.code.jit import Intrinsic, call_address, inlined, intrinsic, without_allocation
from fkrare.compiler.code.workspace import STRIDE, Lanes
from fkrare.feynman_kac.particles import FATE, FIRST_FAULT, IMPORTANCE, RUNNING, STATE
from fkrare.kernels.slices import (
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
from fkrare.typing import Floats, Integers

if TYPE_CHECKING:  # these are private to numba, so nothing depends on them at run time
    from numba.core.base import BaseContext
    from numba.core.typing import Signature
    from numba.core.typing.context import BaseContext as TypingContext

Data = TypeVar("Data")
"""An algorithm's own tuple of arrays and numbers, which the loop hands to its rules."""
_Advancing = tuple[Floats, float, float, Integers]
"""The data of `advance`."""

_UNROLLED_COLUMNS = 16
"""A particle with up to this many columns is copied by straight-line code, and not a loop."""
_MOVE_STEPS = 4
"""A stop takes about as long as this many cheap steps."""


@intrinsic
def _call(
    typing_context: TypingContext, address: numba.types.Type, *arguments: numba.types.Type
) -> Intrinsic:
    """`_call(address, *words)` calls the C function at an address, with integer arguments."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        words = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        call_address(builder, values[0], words)

    return numba.void(address, numba.types.StarArgTuple.from_types(arguments)), emit


@intrinsic
def _trailing_zeros(typing_context: TypingContext, word: numba.types.Type) -> Intrinsic:
    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.cttz(values[0], cgutils.true_bit)  # the flag says that it is never 0

    return numba.int64(numba.uint64), emit


def _copier(*, into_lane: bool) -> Callable[[Floats, int, Floats, int], None]:
    """An intrinsic that copies a particle between a row of a table and a lane.

    Particles are short, so LLVM's vectorised loop would spend more on its tests than on the copy.
    """

    def define(
        typing_context: TypingContext,
        rows: numba.types.Type,
        lane: numba.types.Type,
        table: numba.types.Type,
        particle: numba.types.Type,
    ) -> Intrinsic:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Sequence[ir.Value],
        ) -> None:
            lanes, rest = (
                context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 2)
            )
            columns = builder.extract_value(rest.shape, 1)
            word = values[1].type
            in_lane = builder.gep(lanes.data, [values[1]])
            in_table = builder.gep(rest.data, [builder.mul(values[3], columns)])

            stride = builder.extract_value(lanes.shape, 1)

            def copy(column: ir.Value, step: ir.Value) -> None:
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
    """Take one step in each active lane. Only compiled code calls it.

    Parameters
    ----------
    lanes : Lanes
        The workspace, as in `Slice.lanes`.
    active : int
        How many lanes are in use, from the first on.

    Returns
    -------
    int
        How many lanes stopped. They are listed in increasing order in `lanes.stopped`.
    """
    rows = lanes.rows.ctypes.data
    context = lanes.context.ctypes.data
    masks = lanes.masks
    _call(lanes.address, rows, active, context, masks.ctypes.data)
    count = 0
    for word in range(len(masks)):
        mask = masks[word]
        masks[word] = 0
        while mask:
            lanes.stopped[np.uint64(count)] = 64 * word + _trailing_zeros(mask)
            mask &= mask - np.uint64(1)  # this clears the lowest bit that is set
            count += 1
    return count


def _always(data: object) -> bool:
    return True


def lane_loop(
    at_stop: Callable[[Floats, int, int, Data], bool],
    refill: Callable[[Floats, int, int, Data], bool],
    has_room: Callable[[Data], bool] = _always,
) -> Callable[[Slice, Data], int]:
    """Make a compiled loop that keeps the lanes full, for `Kernel.drive`.

    The rules are plain functions that numba can compile without allocating. `data` is their own
    tuple of arrays and numbers. All that they know of a lane is in its column of `rows`, whose last
    row is the sweep at which its path began, and `now` is the present sweep.

    Parameters
    ----------
    at_stop : callable
        `at_stop(rows, lane, now, data)` deals with a lane that has stopped, and says whether it
        goes on.
    refill : callable
        `refill(rows, lane, now, data)` puts a particle into a vacant lane, and says whether it had
        one.
    has_room : callable, optional
        `has_room(data)` says whether every lane could stop once more. If not, the slice ends. By
        default there is always room.

    Returns
    -------
    callable
        `loop(work, data)` runs one `Slice`, and gives `PAUSED`, `FINISHED`, `FAULT` or `ENDLESS`.
    """
    name = f"{at_stop.__module__}.{at_stop.__qualname__}"
    at_stop, refill = without_allocation(at_stop), without_allocation(refill)
    has_room = without_allocation(has_room)

    def loop(work: Slice, data: Data) -> int:
        lanes = work.lanes
        rows = work.lanes.rows
        report = work.report
        active = report[ACTIVE]
        now = report[SWEEPS]
        born = np.uint64(len(rows) - 1)
        steps = stopped = moves = 0
        while True:
            # Vacant lanes are those that just stopped, highest first, and then the unused ones.
            while stopped or active < work.width:
                # An unsigned lane spares every use of it numba's test for a negative index.
                unused = not stopped
                lane = np.uint64(active)
                if stopped:
                    stopped = stopped - 1
                    moves += 1
                    lane = np.uint64(lanes.stopped[np.uint64(stopped)])
                    if rows[FATE, lane] >= FIRST_FAULT or now - rows[born, lane] > work.max_steps:
                        report[CULPRIT] = lane
                        return FAULT if rows[FATE, lane] >= FIRST_FAULT else ENDLESS
                    if at_stop(rows, lane, now, data):  # type: ignore[arg-type]
                        continue
                rows[born, lane] = now
                if refill(rows, lane, now, data):  # type: ignore[arg-type]
                    active += unused
                elif unused:
                    break
                else:
                    # The last active lane fills the gap, so that those in use stay together.
                    active -= 1
                    for row in range(len(rows)):
                        rows[row, lane] = rows[row, active]
            room = has_room(data)
            if not (room and active) or steps + _MOVE_STEPS * moves >= work.steps:
                break
            while not stopped and steps < work.steps:
                stopped = sweep(lanes, active)
                steps = steps + active
                now += 1
        # A path that never stops would escape the test at stops, so all are tested here.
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


def _put_back(rows: Floats, lane: int, now: int, data: _Advancing) -> bool:
    """Return a stopped particle to its row of the table, whose number is in the rule's rows."""
    table = data[0]
    store_lane(rows, lane, table, int(rows[table.shape[1] + 1, lane]))
    return False


def _launch(rows: Floats, lane: int, now: int, data: _Advancing) -> bool:
    """Load the next particle that is still running and below the level, if there is one."""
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
