"""The least and the greatest value of every node over a box of inputs."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fkrare.compiler.graph.evaluation import Source, is_operation, value_of
from fkrare.compiler.graph.intervals import Interval
from fkrare.compiler.graph.nodes import Node
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS, OPERATIONS
from fkrare.compiler.graph.traced import where

_LARGER_FIRST = {"greater": True, "greater_equal": True, "less": False, "less_equal": False}


def reading(node: Node) -> tuple[str, tuple[Node, ...]]:
    """A node's operation and operands, with squares and extremes recognised in any spelling."""
    name, operands = node.operation, node.operands
    if name == "multiply" and operands[0] is operands[1]:
        return "square", operands[:1]
    if name == "where" and operands[0].operation in _LARGER_FIRST:
        sides, larger_first = operands[0].operands, _LARGER_FIRST[operands[0].operation]
        if sides in (operands[1:], operands[:0:-1]):
            return "maximum" if (sides == operands[1:]) == larger_first else "minimum", operands[1:]
    return name, operands


def bounds_of(nodes: Sequence[Node], low: Source, high: Source) -> dict[Node, Interval]:
    """They may be wider than need be, but close in on the value as the box shrinks."""
    found: dict[Node, Interval] = {}
    for node in nodes:
        if node.is_constant:
            found[node] = (np.asarray(node.detail)[()],) * 2
        elif is_operation(node):
            with np.errstate(all="ignore"):
                found[node] = _bounds(node, found)
        else:
            found[node] = low(node), high(node)
    return found


def _bounds(node: Node, found: dict[Node, Interval]) -> Interval:
    name, operands = reading(node)
    if name in ("maximum", "minimum"):
        function: Any = getattr(np, name)
    else:
        name, operands = node.operation, node.operands
        function = functools.partial(_value, node)
    rule = (OPERATIONS.get(name) or ARRAY_OPERATIONS[name]).bounds
    low, high = rule(function, *(found[each] for each in operands))
    if node.flag:
        return low, high
    return where(low != low, -math.inf, low), where(high != high, math.inf, high)


def _value(node: Node, *operands: Any) -> Any:
    return value_of(node, operands)
