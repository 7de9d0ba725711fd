"""What to compute in which part of a function, which arrays need memory, and what it all costs."""

import collections
from collections.abc import Iterable, Sequence

from fkrare.compiler.graph.evaluation import TRANSPARENT
from fkrare.compiler.graph.nodes import TOP, Node, needed_for
from fkrare.compiler.graph.operations import OPERATIONS, is_small_whole

_MAX_FUSED = 40
"""The longest chain of operations that is fused into one loop over an array."""
_NANOSECONDS = {"variate": 1.2, "sample": 25.0, "fmod": 1.0, "take": 0.5}
_NANOSECONDS |= {"constant": 0.0, "setting": 0.0, "ufunc": 300.0}
_ARITHMETIC, _LIBRARY, _ROUNDS = 0.04, 10.0, 4
"""Rough times in nanoseconds for a lane, and a guess at the rounds of a loop."""


def resolved(node: Node) -> Node:
    """The node that holds this one's value."""
    while node.operation in TRANSPARENT:
        node = node.operands[0]
    return node


class Allocation:
    """The order and the storage of nodes, given the results of each part of a function.

    Attributes
    ----------
    parts : list of lists
        The nodes to compute in each. The first always runs, and has all that has an effect.
    stored : set
        The arrays that are written to memory. Any other is computed where it is used, an element
        at a time, so a chain of operations on arrays is one loop.
    """

    def __init__(self, parts: Sequence[Iterable[Node]], exact: set[Node]) -> None:
        self.exact = exact
        results = [list(map(resolved, part)) for part in parts]
        nodes = _computed(node for part in results for node in part)
        # These go in the first part even if only a later one uses them: an input may be overwritten
        # by then, and the others may draw.
        early = (n for n in nodes if n.operation in ("input", "sample", "call", "loop"))
        part_of: dict[Node, int] = {}
        for number, part in enumerate([[*results[0], *early], *results[1:]]):
            for node in _computed(part):
                part_of.setdefault(node, number)
        self.parts = [[n for n in nodes if part_of[n] == k] for k in range(len(parts))]
        users: dict[Node, set[Node | None]] = collections.defaultdict(set)
        for node in nodes:
            for operand in node.operands:
                users[resolved(operand)].add(node)
        for node in (node for part in results for node in part):
            # None stands for the function's caller, who uses the results.
            users[node].add(None)
        self.stored: set[Node] = set()
        self._loops: dict[Node | None, tuple[Node | None, int]] = {}
        """For a fused node: that whose loop computes it, and the length of the chain to there."""
        # In reverse, as whether a node is fused depends on the loops of its users.
        for node in reversed(nodes):
            if node.size is not None and not self._is_fused(node, users[node], part_of):
                self.stored.add(node)
        self.cost = sum(map(self._cost, self.parts[0]))
        self.cost_of_stop = sum(self._cost(node) for part in self.parts[1:2] for node in part)

    def _is_fused(self, node: Node, users: set[Node | None], part_of: dict[Node, int]) -> bool:
        """Whether an array needs no memory of its own: it has some, or one loop can compute it."""
        if _is_in_memory(node):
            return True
        if not all(user and _reads_in_order(user, node) for user in users):
            return False
        if node.operation == "gather":
            return True
        loops, depths = zip(*(self._loops.get(user, (user, 0)) for user in users), strict=True)
        loop = loops[0]
        depth = 1 + max(depths)
        if node.operation not in OPERATIONS or len(set(loops)) > 1 or depth >= _MAX_FUSED:
            return False
        if (loop.scope, part_of[loop]) == (node.scope, part_of[node]):
            self._loops[node] = loop, depth
        return node in self._loops

    def is_unrolled_power(self, node: Node) -> bool:
        power = node.operation == "power" and node not in self.exact
        return power and node.operands[1].is_constant and is_small_whole(node.operands[1].detail)

    def calls_library(self, node: Node) -> bool:
        """Whether it has no vector code, or must round exactly as Python's function does."""
        row = OPERATIONS[node.operation]
        by_code = row.code is not None and not (row.rounds and node in self.exact)
        return not (by_code or self.is_unrolled_power(node))

    def _cost(self, node: Node) -> float:
        name = node.operation
        count = node.size or 1
        each = _NANOSECONDS.get(name, _ARITHMETIC)
        if name == "call":
            each = node.detail[0].cost
            count = 1
        elif name in ("sum", "matmul"):
            count *= node.detail
        elif name == "row_products":
            count *= node.detail[1]
        elif name in OPERATIONS and self.calls_library(node):
            each = _LIBRARY
        elif name in OPERATIONS and OPERATIONS[name].rounds:
            # Such code is a few products for a power, and a polynomial for the others.
            each *= 3 if name == "power" else 30
        return float(each * count * _ROUNDS**node.scope.depth)


def _computed(results: Iterable[Node]) -> list[Node]:
    """The nodes that the results need, less the parameters of draws, which only passes read."""
    return needed_for(results, lambda node: map(resolved, node.operands))


def _is_in_memory(node: Node) -> bool:
    ready = node.operation in ("input", "constant", "setting", "result")
    return ready or (node.operation == "variate" and node.scope is TOP)


def _reads_in_order(user: Node, operand: Node) -> bool:
    """Whether `user` reads each element of `operand` once, so that fusing repeats no work."""
    if user.operation not in ("matmul", "row_products"):
        return user.operation in (*OPERATIONS, "sum", "cumsum", "sample")
    a, b = map(resolved, user.operands)
    if user.operation == "matmul":
        return b.size == user.detail and operand is not b
    return operand is b or (user.size or 1) * user.detail[1] == a.size
