"""The hot loop: keep the lanes full of particles, and sweep them until each one stops.

It calls the sweep by address, so it is the same for every problem and is compiled once.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros

from fkrare.compiler.jit import cached, call_address, inlined, intrinsic
from fkrare.compiler.sweep import Lanes
from fkrare.compiler.templates import STRIDE
from fkrare.feynman_kac.particles import FATE, FIRST_FAULT, IMPORTANCE, RUNNING, STATE
from fkrare.feynman_kac.slices import CULPRIT, ENDLESS, FAULT, FINISHED, MOVES, PAUSED, STEPS, Slice
from fkrare.problems.numbers import Floats

_LAUNCHED, _ACTIVE, _SWEEPS = range(3)


@intrinsic
def _call(typing_context: Any, address: Any, *arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        call_address(builder, values[0], words)

    return numba.void(address, numba.types.StarArgTuple.from_types(arguments)), emit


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

            def copy(column: Any) -> None:
                ends = (
                    builder.gep(in_table, [column]),
                    builder.gep(in_lane, [builder.mul(column, word(STRIDE))]),
                )
                source, target = ends if into_lane else ends[::-1]
                builder.store(builder.load_atomic(source, "unordered", 8), target)

            for column in range(STATE + 1):
                copy(word(column))
            with cgutils.for_range(builder, columns, start=word(STATE + 1)) as loop:
                copy(loop.index)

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
            lanes.stopped[count] = 64 * word + np.int64(trailing_zeros(mask))
            mask &= mask - np.uint64(1)
            count += 1
    return count


@cached
def advance(
    work: Slice, table: Floats, level: float, mark: float, tenants: Any, counters: Any
) -> int:
    """Run the particles of `table` that are below `level`, in place, until their rule stops them.

    The rule's one row starts at `mark`, and `counters` carry on to the next slice.
    `tenants` has a row per lane: the particle in it, and the sweep at which it came. Each
    particle goes back to its own row, so nothing depends on the order of finishing.
    """
    lanes, rows, columns = work.lanes, work.lanes.rows, table.shape[1]
    launched, active, sweeps = counters[_LAUNCHED], counters[_ACTIVE], counters[_SWEEPS]
    steps = stopped = 0
    while True:
        # Vacant lanes are those that just stopped, highest first, and then the unused ones.
        while stopped or (active < work.width and launched < len(table)):
            if stopped:
                stopped -= 1
                lane = lanes.stopped[stopped]
                store_lane(rows, lane, table, tenants[lane, 0])
                if rows[FATE, lane] >= FIRST_FAULT or sweeps - tenants[lane, 1] > work.max_steps:
                    work.report[CULPRIT] = lane
                    return FAULT if rows[FATE, lane] >= FIRST_FAULT else ENDLESS
            else:
                lane = active
                active += 1
            while launched < len(table) and (
                table[launched, FATE] != RUNNING or table[launched, IMPORTANCE] >= level
            ):
                launched += 1
            if launched < len(table):
                load_lane(rows, lane, table, launched)
                rows[columns, lane] = mark
                tenants[lane, 0], tenants[lane, 1] = launched, sweeps
                launched += 1
            else:
                active -= 1
                for column in range(columns + 1):
                    rows[column, lane] = rows[column, active]
                tenants[lane, 0], tenants[lane, 1] = tenants[active, 0], tenants[active, 1]
        if not active or steps >= work.steps:
            break
        while not stopped and steps < work.steps:
            stopped = sweep(lanes, active)
            steps += active
            sweeps += 1
    for lane in range(active):
        if sweeps - tenants[lane, 1] > work.max_steps:
            work.report[CULPRIT] = lane
            return ENDLESS
    counters[_LAUNCHED], counters[_ACTIVE], counters[_SWEEPS] = launched, active, sweeps
    work.report[STEPS] += steps
    work.report[MOVES] = launched
    return PAUSED if active else FINISHED
