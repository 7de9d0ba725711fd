"""Which rates each jump affects, as the tables of `leaping.leap`.

A jump is *watched* if it changes a coordinate that a set or the importance reads. Between two of
those nothing can happen to a path, so all the jumps between them may be one step.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fkrare.compiler.formulas import is_arithmetic, traced_alone
from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.routines import Routine
from fkrare.problems.derived import Derived, pauses
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Region
from fkrare.typing import Flags, Floats, Function

_MOST_JUMPS = 1024
"""The most jumps in one step. Starting a step costs as much as about ten of them."""
_MOST_WATCHED, _MOST_INSTRUCTIONS = 0.25, 100
"""The largest share of jumps that are watched, and the most instructions for a jump on average.
With more, computing all the rates in the lanes is quicker."""
_MOST_REGISTERS = 20_000
"""The most floats of working memory. There is a limit because they are on the stack."""
_JUMP_COST, _INSTRUCTION_COST = 50, 4
"""In nominal nanoseconds."""

Result = tuple[int, int, Node]
"""The last instruction for a rate or a check: its code, its number or truth, and its value."""


def leaping_routine(problem: Problem) -> Routine | None:
    """The routine for many jumps, or None if the functions cannot be read or it would be slower."""
    term = problem.dynamics.jumps
    assert term is not None
    jumps = term.jumps
    # The parts of a question look at whole states, and only whole jumps add up exactly.
    if (isinstance(problem, Derived) and not pauses(problem)) or (jumps % 1).any():
        return None
    try:
        watched = np.count_nonzero(jumps[:, sorted(_watched_coordinates(problem))], axis=1) > 0
        if watched.mean() > _MOST_WATCHED:
            return None
        return _routine(jumps, watched, *_traced(problem, term.rates))
    except Untraceable:
        return None


def _traced(problem: Problem, function: Function) -> tuple[list[Node], list[Node]]:
    """Its values, and what must hold for it not to raise."""
    graph = Graph(unroll=math.inf)
    found = traced_alone(problem.bound(function), problem.state_shape, graph)
    values, checks = (
        list(Traced.of(graph, each).pieces) for each in (found.value, [True, *found.reading.checks])
    )
    if not is_arithmetic(needed_for(values + checks)):
        raise Untraceable("it loops")
    return values, checks


def _watched_coordinates(problem: Problem) -> set[int]:
    conditions = (each.when for each in problem.dynamics.resets)
    found = set[int]()
    for part in (problem.reach, problem.before, *conditions, *problem.importance_parts()[0]):
        function = part.score if isinstance(part, Region) else part
        if function is not None:
            values, checks = _traced(problem, function)
            found |= _inputs(needed_for(values + checks))
        elif part is not None:
            found.add(0)
    return found - {problem.state_size}


def _inputs(nodes: Sequence[Node]) -> set[int]:
    return {node.detail for node in nodes if node.operation == "input"}


def _requirements(checks: Sequence[Node]) -> Iterator[tuple[Node, bool]]:
    """The checks taken apart, since one on all the rates together would depend on every jump."""
    waiting = [(each, True) for each in checks]
    while waiting:
        node, truth = waiting.pop()
        if node.operation == "logical_not":
            waiting.append((node.operands[0], not truth))
        elif node.operation == ("logical_and" if truth else "logical_or"):
            waiting += [(each, truth) for each in node.operands]
        elif (inner := _flag_within(node)) is not None:
            waiting.append((inner, truth))
        else:
            yield node, truth


def _flag_within(node: Node) -> Node | None:
    """The flag, if this is a flag that was made a number and then a flag again."""
    if node.operation == "greater" and node.operands[0].operation == "where":
        condition, *numbers = *node.operands[0].operands, node.operands[1]
        if all(x.is_constant for x in numbers) and [x.detail for x in numbers] == [1, 0, 0.5]:
            return condition
    return None


def _routine(
    jumps: Floats, watched: Flags, rates: list[Node], checks: list[Node]
) -> Routine | None:
    """Build Gibson and Bruck's dependency graph, as a short program for each jump.

    `jumps` is (jumps, size) and `watched` is (jumps,). The result is None beyond the limits above.
    """
    from fkrare.stepping.jumps import leaping  # numba is slow to import

    results = [(leaping.SET_RATE, number, node) for number, node in enumerate(rates)]
    results += [(leaping.REQUIRE, int(truth), node) for node, truth in _requirements(checks)]
    size = jumps.shape[1]
    nodes = needed_for(each[2] for each in results)
    constants = [node for node in nodes if node.is_constant]
    # The registers are the state, then the constants, and then intermediate values.
    fixed = {node: node.detail for node in nodes if node.operation == "input"}
    fixed |= {node: place for place, node in enumerate(constants, size)}
    if any(x.operation not in leaping.OPERATIONS for x in nodes if x not in fixed):
        return None
    readers: list[list[Result]] = [[] for _ in range(size)]
    budget = _MOST_INSTRUCTIONS * len(jumps)
    for result in results:
        if (budget := budget - len(parts := needed_for(result[2:]))) < 0:
            return None
        for coordinate in _inputs(parts):
            readers[coordinate].append(result)
    program = list[Sequence[int]]()
    starts = [0]
    free = size + len(constants)
    for jump, ends in zip(jumps, watched, strict=True):
        # A watched jump ends the step, so it needs no program.
        affected = dict.fromkeys(x for k in np.flatnonzero(jump) for x in readers[k] if not ends)
        program += _instructions(list(affected), fixed, free, leaping.OPERATIONS)
        starts.append(len(program))
        if len(program) > _MOST_INSTRUCTIONS * len(jumps):
            return None
    rows, columns = np.nonzero(jumps)
    firsts = np.searchsorted(rows, np.arange(len(jumps) + 1))
    leaves = 1 << len(jumps).bit_length()
    if (registers := free + np.diff(starts).max()) + 2 * leaves > _MOST_REGISTERS:
        return None
    # This is the mean number of jumps in a step, if all were equally likely.
    length = min(1 / max(watched.mean(), 1e-9), _MOST_JUMPS)
    return leaping.leap(
        np.column_stack([firsts, starts, np.append(watched, False)]),
        np.column_stack([columns, jumps[rows, columns]]),
        np.reshape(program, (-1, 5)),
        [node.detail for node in constants],
        [size, leaves, registers, _MOST_JUMPS],
        cost=size + leaves + length * (_JUMP_COST + _INSTRUCTION_COST * len(program) / len(jumps)),
    )


def _instructions(
    results: list[Result], fixed: dict[Node, int], free: int, operations: Sequence[str]
) -> Iterator[Sequence[int]]:
    """What gives these results from the state. Registers from `free` on are for their parts."""
    nodes = [node for node in needed_for(each[2] for each in results) if node not in fixed]
    own = {node: place for place, node in enumerate(nodes, free)}

    def reads(operands: Sequence[Node]) -> list[int]:
        return [*(own[x] if x in own else fixed[x] for x in operands), 0, 0][:3]

    for node in nodes:
        yield operations.index(node.operation), own[node], *reads(node.operands)
    for code, target, node in results:
        yield code, target, *reads([node])
