"""Derivatives and values of smooth expressions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from fkrare_exact.regions.terms import (
    UNARY,
    Affine,
    Inapplicable,
    Term,
    add,
    is_constant,
    multiply,
    scale,
    unary,
)

_SLOPES: dict[str, Callable[[Any, Term], Any]] = {
    "square": lambda x, _: scale(x, 2.0),
    "reciprocal": lambda _, y: scale(unary("square", y), -1.0),
    "sin": lambda x, _: unary("sin", add(x, math.pi / 2)),
    "sqrt": lambda _, y: scale(unary("reciprocal", y), 0.5),
    "exp": lambda _, y: y,
    "log": lambda x, _: unary("reciprocal", x),
    "tanh": lambda _, y: add(1.0, scale(unary("square", y), -1.0)),
    "arctan": lambda x, _: unary("reciprocal", add(1.0, unary("square", x))),
}
"""Of y = f(x), from x and y."""


def derivative(expression: Any, coordinate: int) -> Any:
    @functools.cache
    def slope(item: Any) -> Any:
        if not isinstance(item, Term):
            return 0.0 if is_constant(item) else float(item.weights[coordinate])
        first, second = item.operands[0], item.operands[-1]
        if item.operation == "add":
            return add(slope(first), slope(second))
        if item.operation == "multiply":
            return add(multiply(slope(first), second), multiply(first, slope(second)))
        if item.operation not in _SLOPES:
            raise Inapplicable(f"it uses {item.operation}, which is not smooth")
        return multiply(_SLOPES[item.operation](first, item), slope(first))

    return slope(expression)


def values(expressions: Sequence[Any], state: Sequence[Any]) -> list[Any]:
    """At a state, which may be traced."""

    @functools.cache
    def value(item: Any) -> Any:
        if isinstance(item, Affine):
            pairs = zip(item.weights.tolist(), state, strict=False)
            return sum((weight * x for weight, x in pairs if weight), item.offset)
        if not isinstance(item, Term):
            return item
        operands = [value(operand) for operand in item.operands]
        if item.operation in UNARY:
            return UNARY[item.operation](*operands)
        return operands[0] + operands[1] if item.operation == "add" else operands[0] * operands[1]

    return [value(expression) for expression in expressions]
