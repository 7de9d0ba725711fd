"""The plainest pass: the graph's value on NumPy arrays, or again on traced ones."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS, OPERATIONS
from fkrare.compiler.graph.traced import Traced, apply, assembled, real
from fkrare.typing import Array

Values = dict[Node, Any]
"""Each node's value: a number, a truth value or a flat array, plain or traced."""
Source = Callable[..., ArrayLike]
"""From a node that the table has no row for, and its operands' values, to its own value."""
TRANSPARENT = ("draw", "variable")
"""These have the value of their first operand."""


def is_operation(node: Node) -> bool:
    return node.operation in OPERATIONS or node.operation in ARRAY_OPERATIONS


def value_of(node: Node, operands: Sequence[ArrayLike]) -> Array:
    """The value of a node that has a row in the table, from those of its operands."""
    if node.operation in ARRAY_OPERATIONS:
        return ARRAY_OPERATIONS[node.operation].function(node.detail, *operands)
    # Arithmetic is on doubles, since NumPy would take True + True to be True.
    if OPERATIONS[node.operation].flags != "takes" and node.operation != "where":
        operands = [
            each if isinstance(each, Traced) else np.float64(real(each)) for each in operands
        ]
    return apply(node.operation, *operands, library=node.detail)


def values_of(nodes: Sequence[Node], source: Source) -> Values:
    """The value of each node. They must come in order, as from `needed_for`."""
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


def evaluate(results: Sequence[Traced], source: Source) -> list[Array]:
    nodes = [result.node for result in results]
    values = values_of(needed_for(nodes), source)
    return [np.reshape(values[node], each.shape) for node, each in zip(nodes, results, strict=True)]


def from_inputs(inputs: Array) -> Source:
    """For a graph with no randomness, whose input k is ``inputs[k]``."""

    def source(node: Node, *operands: ArrayLike) -> Array:
        if node.operation != "input":
            raise Untraceable(f"it has a {node.operation}, which only compiled code can run")
        value: Array = inputs[
            node.detail if node.size is None else slice(node.detail, node.detail + node.size)
        ]
        return value

    return source


def inputs(
    graph: Graph, first: int, shape: tuple[int, ...] = (), *, continuous: bool = False
) -> Traced:
    """Consecutive inputs of the graph. In the lanes they are rows."""
    size = math.prod(shape)
    sizes = [size] if size > graph.unroll else [None] * size
    nodes = [
        graph.node("input", detail=number, size=each, continuous=continuous)
        for number, each in enumerate(sizes, start=first)
    ]
    return assembled(graph, nodes, shape)
