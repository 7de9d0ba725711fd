"""By how much a condition holds: a number that grows toward its set, and is negative outside."""

from typing import Any

import numpy as np

from fkrare.compiler.graph.nodes import Graph, Node, needed_for
from fkrare.compiler.graph.traced import Traced, flag, real, where

_TIE = 1e-300
"""It gives a tie the sign of its verdict."""


def margin_of(graph: Graph, condition: Node) -> Any:
    condition = _as_flag(graph, condition)
    margins: dict[Node, Any] = {}
    for node in needed_for([condition]):
        if node.flag:
            values = [Traced.of(graph, each) for each in node.operands]
            margins[node] = _margin(node, values, [margins.get(each) for each in node.operands])
    return margins.get(condition, Traced.of(graph, condition) - 0.5)


def _as_flag(graph: Graph, number: Node) -> Node:
    """Python's `and` and `or` arrive as choices, maybe between numbers that are all 0 or 1."""
    flags: dict[Node, Any] = {}
    for node in needed_for([number]):
        if node.operation == "where" and all(each in flags for each in node.operands):
            test, first, second = node.operands
            if test.operation == "logical_not":
                test, first, second = test.operands[0], second, first
            plain = flags[first] is True and flags[second] is False
            flags[node] = flags[test] if plain else where(flags[test], flags[first], flags[second])
        elif node.flag or (node.is_constant and node.size is None and node.detail in (0, 1)):
            flags[node] = flag(Traced.of(graph, node))
    return Traced.of(graph, flags.get(number, number)).node


def _margin(node: Node, values: list[Traced], margins: list[Any]) -> Any:
    match node.operation:
        case "greater" | "greater_equal":
            return values[0] - values[1] + (-_TIE if node.operation == "greater" else _TIE)
        case "less" | "less_equal":
            return values[1] - values[0] + (-_TIE if node.operation == "less" else _TIE)
        case "equal" | "not_equal":
            return (1 if node.operation == "equal" else -1) * (_TIE - abs(values[0] - values[1]))
        case "logical_not":
            return -margins[0]
        case "logical_or":
            return np.maximum(*margins)
        case "logical_and":  # the shortfalls add up, so that progress in either counts
            return np.minimum(*margins) + np.minimum(np.maximum(*margins), 0.0)
        case "logical_xor":
            return np.minimum(np.maximum(*margins), -np.minimum(*margins))
        case "where":
            return where(values[0], margins[1], margins[2])
    return real(node.detail) - 0.5
