"""By how much a condition holds: a number that grows toward its set, and is negative outside.

A set may be a union, as of `a or b`, or of the two sides of `abs(x) > 3`. Each such alternative
has a margin of its own, and the condition holds where the largest is not negative.
"""

import functools
import itertools

import numpy as np

from fkrare.compiler.graph.nodes import Graph, Node, needed_for
from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.typing import Array

_TIE = 1e-300
"""Makes the margin at a tie positive for >= and negative for >. It is too small to do more."""
_MOST_COMBINATIONS = 64
"""The most pairs of alternatives to keep for an `and`, whose number could grow exponentially."""

Envelopes = tuple[list[Array], list[Array]]
"""The values whose largest is a number, and those whose largest is its negative. For a condition
they are its margins, and those of its opposite."""


def margins_of(graph: Graph, condition: Node) -> list[Array]:
    """One margin for each alternative of the condition, without those that can never hold."""
    condition = _as_flag(graph, condition)
    found = dict[Node, Envelopes]()
    for node in needed_for([condition]):
        rule = _of_condition if node.flag else _of_number
        found[node] = rule(graph, node, [found[each] for each in node.operands])
    # A number that stands for a truth value is 0 or 1, so its boundary is put halfway.
    if not condition.flag:
        return [Traced.of(graph, condition) - 0.5]
    margins = found[condition][0]
    return [each for each in margins if isinstance(each, Traced) or each >= 0] or margins


def _as_flag(graph: Graph, number: Node) -> Node:
    """Python's `and` and `or` arrive as choices, maybe between numbers that are all 0 or 1."""
    flags: dict[Node, Array | bool] = {}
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


def _of_condition(graph: Graph, node: Node, operands: list[Envelopes]) -> Envelopes:
    """The margins of a flag and of its opposite, which De Morgan's laws relate."""
    name = node.operation
    match name, operands:
        case "logical_not", [(holds, fails)]:
            return fails, holds
        case "logical_or", [first, second]:
            return first[0] + second[0], _both(first[1], second[1])
        case "logical_and", [first, second]:
            return _both(first[0], second[0]), first[1] + second[1]
        case "greater" | "greater_equal" | "less" | "less_equal", _:
            larger, smaller = operands if name.startswith("greater") else operands[::-1]
            tie = _TIE if name.endswith("equal") else -_TIE
            holds, fails = _sum(larger, smaller[::-1])
            return [each + tie for each in holds], [each - tie for each in fails]
    values = [_largest(each[0]) for each in operands]
    if name in ("equal", "not_equal"):
        margin = (1 if name == "equal" else -1) * (_TIE - abs(values[0] - values[1]))
    elif name == "logical_xor":
        margin = np.minimum(np.maximum(*values), -np.minimum(*values))
    elif name == "where":
        margin = where(Traced.of(graph, node.operands[0]), *values[1:])
    else:
        margin = real(node.detail) - 0.5
    return [margin], [-margin]


def _both(first: list[Array], second: list[Array]) -> list[Array]:
    """The margins of `a and b`, one for each pair of their alternatives.

    Where both fail, the margin is their sum, so that progress in either counts. Elsewhere it is
    the smaller of the two.
    """
    if len(first) * len(second) > _MOST_COMBINATIONS:
        first, second = [_largest(first)], [_largest(second)]
    pairs = itertools.product(first, second)
    return [np.minimum(a, b) + np.minimum(np.maximum(a, b), 0.0) for a, b in pairs]


def _of_number(graph: Graph, node: Node, operands: list[Envelopes]) -> Envelopes:
    """A number and its negative, each as a maximum of parts: abs(x) is max(x, -x).

    Where a rule gives no more than one part, the number itself is kept.
    """
    value = node.detail if node.is_constant else Traced.of(graph, node)
    name = node.operation
    up = []
    down = []
    if name == "where" and (name := _as_extreme(node)):
        operands = operands[1:]
    constants = [each.detail for each in node.operands if each.is_constant]
    match name, operands:
        case "maximum", [first, second]:
            up = first[0] + second[0]
        case "minimum", [first, second]:
            down = first[1] + second[1]
        case "absolute", [(above, below)]:
            up = above + below
        case "negative", [only]:
            down, up = only
        case "add", [first, second]:
            up, down = _sum(first, second)
        case "subtract", [first, second]:
            up, down = _sum(first, second[::-1])
        case "multiply" | "divide", _ if constants and constants[0] and not _divides_by_state(node):
            factor = constants[0] if name == "multiply" else 1 / constants[0]
            sides = operands[node.operands[0].is_constant][:: 1 if factor > 0 else -1]
            up, down = ([abs(factor) * each for each in side] for side in sides)
        case _, [(above, below), *_] if _is_square(node):
            # x**2 is the larger of x |x| and -x |x|, each of which is monotone.
            up = [each * abs(each) for each in above + below]
    return up if len(up) > 1 else [value], down if len(down) > 1 else [-1.0 * value]


def _sum(first: Envelopes, second: Envelopes) -> Envelopes:
    """The parts of a sum. If both terms have several, as in a norm, the sum is kept whole."""

    def added(a: list[Array], b: list[Array]) -> list[Array]:
        if min(len(a), len(b)) > 1:
            return [_largest(a) + _largest(b)]
        return [x + y for x, y in itertools.product(a, b)]

    return added(first[0], second[0]), added(first[1], second[1])


def _as_extreme(choice: Node) -> str:
    """Which extreme it is, for a choice between the two numbers that it compares."""
    test, *sides = choice.operands
    if set(test.operands) != set(sides) or not test.operation.startswith(("greater", "less")):
        return ""
    larger = test.operands[test.operation.startswith("less")]
    return "maximum" if sides[0] is larger else "minimum"


def _divides_by_state(node: Node) -> bool:
    return node.operation == "divide" and not node.operands[1].is_constant


def _is_square(node: Node) -> bool:
    base, last = node.operands[0], node.operands[-1]
    by_power = node.operation == "power" and last.is_constant and last.detail == 2
    return by_power or (node.operation in ("square", "multiply") and base is last)


def _largest(values: list[Array]) -> Array:
    return functools.reduce(np.maximum, values)
