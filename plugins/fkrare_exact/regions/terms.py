"""Functions of the state as expressions in a few operations, with the linear parts kept whole."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk


class Inapplicable(Exception):
    """Exact simulation cannot apply. The message is a clause that says what is missing."""


@attrs.frozen(eq=False)
class Affine:
    """``weights @ (*state, time) + offset``, with some weight that is not zero."""

    weights: NDArray[np.float64]
    offset: float


@attrs.frozen(eq=False)
class Term:
    operation: str
    operands: tuple[Any, ...]


Expression = Affine | Term | float

UNARY: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("absolute", "square", "reciprocal", "sin")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "tanh", "arctan", "floor")},
    "step": lambda x: x >= 0,
}


def variables(size: int) -> list[Affine]:
    """The coordinates, and then the time."""
    return [Affine(weights, 0.0) for weights in np.eye(size + 1)]


def expression_of(
    function: Callable[..., Any], shape: tuple[int, ...], parameters: Mapping[str, Any]
) -> Any:
    try:
        formula = fk.Formula.of(function, shape, parameters)
    except fk.ProblemError as reason:
        raise Inapplicable(f"it is not plain arithmetic ({reason})") from None
    if math.prod(formula.shape) != 1:
        raise Inapplicable("it does not return one number")
    *state, time = variables(math.prod(shape))
    value = formula.evaluate(state, time, apply)
    return value[0] if formula.shape else value


def is_constant(value: Any) -> bool:
    return not isinstance(value, Affine | Term)


def scale(value: Any, factor: float) -> Any:
    if factor == 0 or is_constant(value):
        return factor and float(value * factor)
    if isinstance(value, Affine):
        return Affine(value.weights * factor, value.offset * factor)
    return value if factor == 1 else Term("multiply", (value, factor))


def add(left: Any, right: Any) -> Any:
    if is_constant(left):
        left, right = right, left
    if is_constant(left):
        return float(left) + right
    if isinstance(left, Affine) and isinstance(right, Affine):
        weights, offset = left.weights + right.weights, left.offset + right.offset
        return Affine(weights, offset) if weights.any() else offset
    if isinstance(left, Affine) and is_constant(right):
        return Affine(left.weights, left.offset + right)
    return left if is_constant(right) and right == 0 else Term("add", (left, right))


def multiply(left: Any, right: Any) -> Any:
    if is_constant(left):
        return scale(right, float(left))
    return scale(left, float(right)) if is_constant(right) else Term("multiply", (left, right))


def unary(name: str, value: Any) -> Any:
    if not is_constant(value):
        return Term(name, (value,))
    with np.errstate(all="ignore"):
        return UNARY[name](np.float64(value)).item()


def _extremum(name: str, left: Any, right: Any) -> Any:
    if is_constant(left) and is_constant(right):
        return getattr(np, name)(left, right).item()
    return Term(name, (left, right))


def _subtract(left: Any, right: Any) -> Any:
    return add(left, scale(right, -1.0))


def _at_least(left: Any, right: Any) -> Any:
    return unary("step", _subtract(left, right))


def _is_truth(value: Any) -> bool:
    if isinstance(value, Term) and value.operation in ("maximum", "minimum"):
        return all(map(_is_truth, value.operands))
    return value.operation == "step" if isinstance(value, Term) else value in (0, 1)


def _where(condition: Any, first: Any, second: Any) -> Any:
    """Python's `and` and `or` are traced as choices, which would hide the set's shape."""
    if is_constant(condition):
        return first if condition else second
    if _is_truth(first) and _is_truth(second):
        if second is condition or second == 0:
            return _extremum("minimum", condition, first)
        if first is condition or first == 1:
            return _extremum("maximum", condition, second)
        if first == 0 or second == 1:
            return _where(_at_least(0.5, condition), second, first)
    return Term("where", (condition, first, second))


def _exp(value: Any, factor: float = 1.0) -> Any:
    return unary("exp", scale(value, factor))


def _cos(value: Any) -> Any:
    return unary("sin", add(value, math.pi / 2))


def _power(base: Any, exponent: Any) -> Any:
    if is_constant(exponent) and float(exponent).is_integer():  # the base may be negative
        even = _exp(unary("log", unary("square", base)), exponent // 2)
        return multiply(base, even) if exponent % 2 else even
    return _exp(multiply(exponent, unary("log", base)))


_REWRITES: dict[str, Callable[..., Any]] = {
    "add": add,
    "subtract": _subtract,
    "multiply": multiply,
    "divide": lambda a, b: multiply(a, unary("reciprocal", b)),
    "negative": lambda a: scale(a, -1.0),
    "maximum": lambda a, b: _extremum("maximum", a, b),
    "minimum": lambda a, b: _extremum("minimum", a, b),
    "logical_or": lambda a, b: _extremum("maximum", a, b),
    "logical_and": lambda a, b: _extremum("minimum", a, b),
    "logical_not": lambda a: _at_least(0.5, a),
    "greater_equal": _at_least,
    "less_equal": lambda a, b: _at_least(b, a),
    "greater": lambda a, b: _at_least(0.5, _at_least(b, a)),
    "less": lambda a, b: _at_least(0.5, _at_least(a, b)),
    "where": _where,
    "hypot": lambda a, b: unary("sqrt", add(unary("square", a), unary("square", b))),
    "power": _power,
    "cos": _cos,
    "cosh": lambda a: scale(add(_exp(a), _exp(a, -1.0)), 0.5),
    "sinh": lambda a: scale(_subtract(_exp(a), _exp(a, -1.0)), 0.5),
    "exp2": lambda a: _exp(a, math.log(2)),
    "expm1": lambda a: add(_exp(a), -1.0),
    "log1p": lambda a: unary("log", add(a, 1.0)),
    "log2": lambda a: scale(unary("log", a), 1 / math.log(2)),
    "log10": lambda a: scale(unary("log", a), 1 / math.log(10)),
    "ceil": lambda a: scale(unary("floor", scale(a, -1.0)), -1.0),
}


def apply(name: str, *operands: Any) -> Any:
    """One of NumPy's functions, on expressions."""
    if name in UNARY:
        return unary(name, *operands)
    if name not in _REWRITES:
        raise Inapplicable(f"it uses {name}, for which there is no rule on intervals")
    return _REWRITES[name](*operands)
