"""The plainest pass: the graph's value on NumPy arrays, or again on traced ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS, OPERATIONS
from fkrare.compiler.graph.traced import Traced, apply, real

Values = dict[Node, Any]
Source = Callable[..., Any]
"""From a node that the table has no row for, and its operands' values, to its own value."""
TRANSPARENT = ("draw", "variable")
"""These have the value of their first operand."""


def is_operation(node: Node) -> bool:
    return node.operation in OPERATIONS or node.operation in ARRAY_OPERATIONS


def value_of(node: Node, operands: Sequence[Any]) -> Any:
    """Of a node that has a row in the table."""
    if node.operation in ARRAY_OPERATIONS:
        return ARRAY_OPERATIONS[node.operation].function(node.detail, *operands)
    if OPERATIONS[node.operation].flags != "takes" and node.operation != "where":
        operands = [
            each if isinstance(each, Traced) else np.float64(real(each)) for each in operands
        ]
    return apply(node.operation, *operands, library=node.detail)


def values_of(nodes: Sequence[Node], source: Source) -> Values:
    values: Values = {}
    for node in nodes:
        operands = [values[each] for each in node.operands]
        if node.is_constant:
            values[node] = node.detail
        else:
            values[node] = (
                value_of(node, operands) if is_operation(node) else source(node, *operands)
            )
    return values


def evaluate(results: Sequence[Traced], source: Source) -> list[Any]:
    nodes = [result.node for result in results]
    values = values_of(needed_for(nodes), source)
    return [np.reshape(values[node], each.shape) for node, each in zip(nodes, results, strict=True)]


def from_inputs(inputs: Any) -> Source:
    """For a graph with no randomness, whose input k is ``inputs[k]``."""

    def source(node: Node, *operands: Any) -> Any:
        if node.operation != "input":
            raise Untraceable(f"it has a {node.operation}, which only compiled code can run")
        return inputs[
            node.detail if node.size is None else slice(node.detail, node.detail + node.size)
        ]

    return source


def inputs(graph: Graph, first: int, shape: tuple[int, ...] = ()) -> Traced:
    """Consecutive inputs of the graph. In the lanes they are rows."""
    size = int(np.prod(shape))
    if size > graph.unroll:
        return np.reshape(Traced.of(graph, graph.node("input", detail=first, size=size)), shape)  # type: ignore[return-value]
    slots = [Traced.of(graph, graph.node("input", detail=first + k)).slots for k in range(size)]
    return Traced(graph, np.array(slots, np.int64).reshape(shape))
