"""A user's function as a list of NumPy operations, for plugins that must reason about it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph import Graph, Kind, Node, Untraceable
from fkrare.compiler.operations import NUMPY_NAMES
from fkrare.compiler.randomness import only_given_rng
from fkrare.compiler.tracing import trace
from fkrare.compiler.values import Traced, boxed, unwrapped, wrap
from fkrare.errors import ProblemError
from fkrare.problems.functions import Function, UserFunction

_TIME = -1
_NOT_IN_NUMPY = {name: np.vectorize(getattr(math, name)) for name in ("erf", "erfc")}


def _with_numpy(name: str, *operands: Any) -> Any:
    if name in _NOT_IN_NUMPY and any(isinstance(operand, Traced) for operand in operands):
        return Traced.rules[name](*operands)
    return (_NOT_IN_NUMPY.get(name) or getattr(np, name))(*operands)


@attrs.frozen(eq=False)
class Formula:
    """A deterministic function of the state and the time, with its branches written as `where`."""

    _results: np.ndarray[Any, Any] = attrs.field(repr=False)
    _graph: Graph = attrs.field(repr=False)

    @classmethod
    def of(
        cls, function: Function, shape: tuple[int, ...], parameters: Mapping[str, Any] | None = None
    ) -> "Formula":
        """Trace a function of states of this shape, or raise `ProblemError` with the obstacle."""
        bound = UserFunction.inspect(function, "given", parameters or {})
        graph = Graph()
        graph.matches_libm = True
        time, *state = (
            Traced(graph, graph.node("row", Kind.REAL, detail=index))
            for index in range(_TIME, math.prod(shape))
        )
        try:
            with only_given_rng(bound):
                value = trace(graph, bound, wrap(boxed(state).reshape(shape)), time)
        except Untraceable as reason:
            raise ProblemError(str(reason).rstrip(".")) from None
        return cls(boxed(np.frompyfunc(unwrapped, 1, 1)(boxed(value))), graph)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._results.shape)

    def evaluate(self, state: Any, time: Any = 0.0, apply: Callable[..., Any] = _with_numpy) -> Any:
        """The value, or a flat list of them, on a sequence with an item for each coordinate.

        ``apply(name, *operands)`` does each operation, which has the name of NumPy's function,
        so the items may be arrays, intervals or derivatives. Constants are floats and bools.
        """
        values: dict[Any, Any] = {}

        def value(operand: Any) -> Any:
            return values[operand] if isinstance(operand, Node) else operand

        nodes = self._graph.needed_for(list(self._results.flat))
        readings = {node: _reading(node) for node in nodes if node.operation != "row"}
        needed = {result for result in self._results.flat if isinstance(result, Node)}
        for node in reversed(nodes):
            if node in needed and node in readings:
                needed.update(item for item in readings[node][1] if isinstance(item, Node))
        for node in nodes:
            if node.operation == "row":
                values[node] = time if node.detail == _TIME else state[node.detail]
            elif node in needed:
                name, operands = readings[node]
                values[node] = apply(name, *map(value, operands))
        results = [value(result) for result in self._results.flat]
        return results if self.shape else results[0]


def _reading(node: Node) -> tuple[str, tuple[Any, ...]]:
    """The NumPy function that a node stands for, and its operands."""
    operands = node.operands
    if node.operation == "select":
        return _extremum(*operands) or ("where", operands)
    if node.operation == "fmul" and operands[0] is operands[1]:
        return "square", operands[:1]
    if node.operation == "xor" and operands[1] is True:
        return "logical_not", operands[:1]
    return NUMPY_NAMES[node.detail or node.operation], operands


def _extremum(condition: Node, first: Any, second: Any) -> tuple[str, tuple[Any, ...]] | None:
    """A choice between the two sides of its own comparison, however it was written."""
    if condition.operation == "or" and _is_nan_test(condition.operands[1]):
        condition = condition.operands[0]
    larger_first = {"fcmp ogt": True, "fcmp oge": True, "fcmp olt": False, "fcmp ole": False}
    if condition.operation not in larger_first:
        return None
    if condition.operands not in ((first, second), (second, first)):
        return None
    in_order = condition.operands == (first, second)
    name = "maximum" if in_order == larger_first[condition.operation] else "minimum"
    return name, (first, second)


def _is_nan_test(node: Any) -> bool:
    if not isinstance(node, Node):
        return node is False
    return node.operation == "fcmp une" and node.operands[0] is node.operands[1]
