"""The least and the greatest value of every node over a box of inputs.

This is the natural interval extension: each operation is replaced by its rule in `intervals`.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from fkrare.compiler.graph.evaluation import TRANSPARENT, Source, is_operation, value_of
from fkrare.compiler.graph.intervals import Function, Interval, Rule, quick_product
from fkrare.compiler.graph.nodes import Node, Untraceable, needed_for
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS, OPERATIONS
from fkrare.compiler.graph.traced import Traced, assembled, real, where
from fkrare.typing import Array

_LARGER_FIRST = {"greater": True, "greater_equal": True, "less": False, "less_equal": False}


def reading(node: Node) -> tuple[str, tuple[Node, ...]]:
    """A node's operation and operands, with squares and extremes recognised in any spelling."""
    name, operands = node.operation, node.operands
    if name == "multiply" and operands[0] is operands[1]:
        return "square", operands[:1]
    if name == "where" and operands[0].operation in _LARGER_FIRST:
        sides = operands[0].operands
        larger_first = _LARGER_FIRST[operands[0].operation]
        if sides in (operands[1:], operands[:0:-1]):
            return "maximum" if (sides == operands[1:]) == larger_first else "minimum", operands[1:]
    return name, operands


def bounds_of(nodes: Sequence[Node], low: Source, high: Source) -> dict[Node, Interval]:
    """The interval of each node, where `low` and `high` give those of the inputs.

    The bounds may be wider than need be, but close in on the value as the box shrinks.
    """
    found: dict[Node, Interval] = {}
    for node in nodes:
        if node.is_constant:
            found[node] = (np.asarray(node.detail)[()],) * 2
        elif is_operation(node):
            found[node] = _never_nan(node, found)
        else:
            found[node] = low(node), high(node)
    return found


def traced_bounds(value: Traced, box: Mapping[Node, Interval]) -> tuple[Traced, Traced]:
    """Bounds on a value, as new nodes, while the nodes of `box` range over their intervals.

    This runs at every step, so a bound that is not known is left as NaN.
    """
    found = dict(box)

    def operands(node: Node) -> tuple[Node, ...]:
        if node in box:
            return ()
        return node.operands[:1] if node.operation in TRANSPARENT else node.operands

    for node in needed_for(value.pieces, operands):
        if node.is_constant:
            found[node] = (np.asarray(node.detail)[()],) * 2
        elif node in box or node.operation in TRANSPARENT:
            found[node] = found[node if node in box else node.operands[0]]
        elif is_operation(node):
            with np.errstate(all="ignore"):
                found[node] = _bounds(node, found, {"multiply": quick_product})
        else:
            raise Untraceable(f"it has a {node.operation}, which has no bounds")
    return _ends(value, found)


def bounds_in(value: Traced, variable: Node, interval: Interval) -> tuple[Traced, Traced]:
    """Bounds on a value, as new nodes, while one input ranges. An unknown bound is infinite."""
    graph = value.graph
    found = {variable: interval}
    moving = {variable}
    for node in needed_for(value.pieces):
        # A node that does not depend on the variable is an interval of one point.
        if moving.isdisjoint(node.operands):
            if node is not variable and node.operation != "loop":
                point = np.asarray(node.detail)[()] if node.is_constant else Traced.of(graph, node)
                found[node] = point, point
            continue
        moving.add(node)
        if node.operation in TRANSPARENT:
            found[node] = found[node.operands[0]]
        elif is_operation(node):
            found[node] = _never_nan(node, found)
        else:
            raise Untraceable(f"it has a {node.operation}, which has no bounds")
    return _ends(value, found)


def _ends(value: Traced, found: Mapping[Node, Interval]) -> tuple[Traced, Traced]:
    graph = value.graph
    least, most = (
        [Traced.of(graph, real(found[piece][end])).node for piece in value.pieces] for end in (0, 1)
    )
    return assembled(graph, least, value.shape), assembled(graph, most, value.shape)


def _never_nan(node: Node, found: dict[Node, Interval]) -> Interval:
    """A node's interval, with infinity for an end that came out as NaN, as inf - inf does."""
    with np.errstate(all="ignore"):
        least, most = _bounds(node, found)
    if node.flag:
        return least, most
    return where(least != least, -math.inf, least), where(most != most, math.inf, most)


def _bounds(node: Node, found: dict[Node, Interval], rules: Mapping[str, Rule] = {}) -> Interval:
    name, operands = reading(node)
    if name == "not_equal" and operands[0] is operands[1]:  # a test for NaN, which has no bounds
        low, high = found[operands[0]]
        return low > math.inf, np.logical_not(abs(low) + abs(high) < math.inf)
    # An extreme that is written as a choice has closer bounds by the rule for extremes.
    if name in ("maximum", "minimum"):
        function: Function = getattr(np, name)
    else:
        name, operands = node.operation, node.operands
        function = functools.partial(_value, node)
    rule = rules.get(name) or (OPERATIONS.get(name) or ARRAY_OPERATIONS[name]).bounds
    return rule(function, *(found[each] for each in operands))


def _value(node: Node, *operands: Array) -> Array:
    return value_of(node, operands)
