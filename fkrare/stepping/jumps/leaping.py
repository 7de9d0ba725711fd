"""Many jumps in one step, each of which finds again only the rates that it affects.

This is the direct method with the dependency graph and the tree of sums of Gibson and Bruck (2000).
Importing it imports numba.
"""

import math

import numpy as np

from fkrare.compiler.code.jit import generator_at, inlined, routine, scratch, table_at
from fkrare.typing import Floats

OPERATIONS = (
    *("multiply", "add", "subtract", "divide", "where", "less", "less_equal", "greater"),
    *("greater_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not"),
    *("negative", "absolute", "maximum", "minimum", "power", "sqrt", "exp", "log", "floor"),
)
"""An instruction is a row of five: its operation's index here, the register that it sets, and three
registers that it reads."""
SET_RATE, REQUIRE = -1, -2
"""The codes of instructions that set no register. In its place the first has a jump's number, and
the second has the truth value that is required."""
JUMPS, CHANGES, PROGRAM, CONSTANTS, SIZES = range(5)
"""The tables. A jump's row has where its changes and its instructions begin, and if it is watched.
The sizes are the coordinates, the leaves of the tree, the registers, and the most jumps."""


@inlined
def _applied(code: int, x: float, y: float, z: float) -> float:
    """Apply the operation with that index in `OPERATIONS`. True and false are 1 and 0."""
    if code == 0:
        value = x * y
    elif code < 4:
        value = x + y if code == 1 else x - y if code == 2 else x / y
    elif code == 4:
        value = y if x else z
    elif code < 9:
        value = 1.0 * (
            x < y if code == 5 else x <= y if code == 6 else x > y if code == 7 else x >= y
        )
    elif code < 11:
        value = 1.0 * ((x == y) == (code == 9))
    elif code < 14:
        value = x * y if code == 11 else max(x, y) if code == 12 else 1 - x
    elif code < 16:
        value = -x if code == 14 else abs(x)
    elif code < 19:
        value = np.maximum(x, y) if code == 16 else np.minimum(x, y) if code == 17 else x**y
    elif code < 21:
        value = np.sqrt(x) if code == 19 else np.exp(x)
    else:
        value = np.log(x) if code == 21 else np.floor(x)
    return value


@inlined
def _updated(program: Floats, first: int, last: int, registers: Floats, sums: Floats) -> bool:
    """Run some instructions, and say whether the state and its rates are valid.

    `sums`, (1, 2 * leaves), is a binary tree. Node 1 is the total rate, node k is the sum of nodes
    2k and 2k + 1, and the rates themselves begin at node `leaves`.
    """
    sound = True
    leaves = sums.shape[1] // 2
    for row in range(first, last):
        code, target = int(program[row, 0]), int(program[row, 1])
        x = registers[0, int(program[row, 2])]
        if code >= 0:
            y, z = registers[0, int(program[row, 3])], registers[0, int(program[row, 4])]
            registers[0, target] = _applied(code, x, y, z)
        elif code == REQUIRE:
            sound &= x == target
        else:
            sound &= x >= 0
            node = leaves + target
            sums[0, node] = x
            while node > 1:  # sums are made afresh, as round-off would build up in differences
                x += sums[0, node ^ 1]
                node >>= 1
                sums[0, node] = x
    return bool(sound and sums[0, 1] < math.inf)


@inlined
def _chosen(sums: Floats, mark: float) -> int:
    """The leaf that covers a mark. Round-off never leads to one whose rate is 0."""
    node = 1
    leaves = sums.shape[1] // 2
    while node < leaves:
        left = sums[0, 2 * node]
        beyond = (mark >= left) & (sums[0, 2 * node + 1] > 0)
        node = 2 * node + beyond
        mark = mark - beyond * left
    return int(node - leaves)


@routine
def leap(inputs: Floats, outputs: Floats, data: int, generator: int) -> None:
    """From the time, the stop, the state and the rates, to the time and the state.

    It ends at the stop, or after a jump that is watched or that leads to a fault. The lanes then
    find that fault as they do any.
    """
    jumps = table_at(data, JUMPS)
    changes = table_at(data, CHANGES)
    program = table_at(data, PROGRAM)
    constants, sizes = table_at(data, CONSTANTS), table_at(data, SIZES)
    size = int(sizes[0, 0])
    leaves = int(sizes[0, 1])
    count = len(jumps) - 1
    registers, sums = scratch(1, int(sizes[0, 2])), scratch(1, 2 * leaves)
    for place in range(size):
        registers[0, place] = inputs[2 + place]
    for place in range(constants.shape[1]):
        registers[0, size + place] = constants[0, place]
    for place in range(leaves):
        sums[0, leaves + place] = inputs[2 + size + place] if place < count else 0.0
    for node in range(leaves - 1, 0, -1):
        sums[0, node] = sums[0, 2 * node] + sums[0, 2 * node + 1]
    rng = generator_at(generator)
    time = inputs[0]
    stop = inputs[1]
    for _ in range(int(sizes[0, 3])):
        # With no rate left the wait is infinite, and `abs` keeps -0.0 from making it negative.
        time += rng.standard_exponential() / abs(sums[0, 1])
        if not time < stop:
            time = stop
            break
        jump = min(_chosen(sums, rng.random() * sums[0, 1]), count - 1)
        for row in range(int(jumps[jump, 0]), int(jumps[jump + 1, 0])):
            registers[0, int(changes[row, 0])] += changes[row, 1]
        first, last = int(jumps[jump, 1]), int(jumps[jump + 1, 1])
        if jumps[jump, 2] or not _updated(program, first, last, registers, sums):
            break
    outputs[0] = time
    for place in range(size):
        outputs[1 + place] = registers[0, place]
