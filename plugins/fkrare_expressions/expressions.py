"""Formulas as data. Nothing from a file or a condition ever becomes source code.

Equal formulas from one `Pool` are the same object, and an operation on constants is a constant.
"""

import functools
import math
from collections.abc import Container, Iterable, Sequence

import attrs
import numpy as np

import fkrare as fk

MOST_OPERATIONS, DEEPEST = 200_000, 120
"""The most operations in all of a model's formulas, and the greatest depth of one. Both count its
functions and rules as written out."""
_MOST_FACTORS = 8
"""A whole power up to this is a product, which is several times as fast."""

COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
CONNECTIVES = ("logical_and", "logical_or", "logical_xor", "logical_not")
_DECIDING = {"logical_and": 0, "logical_or": 1}
_KEEPING_WHOLE = ("add", "subtract", "multiply", "negative", "absolute", "minimum", "maximum")


@attrs.frozen(eq=False)
class Expression:
    """An `operation` is NumPy's function of that name, or "gamma", "constant", "state" or "time".

    Attributes
    ----------
    detail : float
        The value of a constant, or the number of a coordinate of the state.
    depth : int
        The most operations between it and a constant or a variable.
    coordinates : frozenset of int
        Those of the state that it depends on.
    """

    operation: str
    operands: tuple["Expression", ...] = attrs.field(repr=False)
    detail: float
    depth: int
    coordinates: frozenset[int]
    timed: bool

    @property
    def value(self) -> float | None:
        """None unless it is a constant."""
        return self.detail if self.operation == "constant" else None

    @property
    def is_condition(self) -> bool:
        return self.operation in COMPARISONS or self.operation in CONNECTIVES


def function_of(operation: str) -> np.ufunc:
    if operation == "gamma":
        from scipy import special  # slow to import

        return special.gamma  # type: ignore[no-any-return]
    return getattr(np, operation)  # type: ignore[no-any-return]


def below(roots: Iterable[Expression]) -> list[Expression]:
    """The roots and all their parts, each once, and each after its operands."""
    found = dict.fromkeys(roots)
    waiting = list(found)
    while waiting:
        new = [each for each in dict.fromkeys(waiting.pop().operands) if each not in found]
        found.update(dict.fromkeys(new))
        waiting += new
    return sorted(found, key=lambda each: each.depth)


def is_whole(expression: Expression, counts: Container[int]) -> bool:
    """Whether it is sure to be a whole number, if those coordinates are."""
    return all(
        each.operation in _KEEPING_WHOLE
        or (each.operation == "state" and int(each.detail) in counts)
        or (each.value is not None and each.value % 1 == 0)
        for each in below([expression])
    )


def apart_from_constant(expression: Expression) -> tuple[Expression, float]:
    """An expression, and the finite constant that is plainly added to it to give this one."""
    if expression.operation in ("add", "subtract"):
        left, right = expression.operands
        if expression.operation == "add" and left.value is not None:
            left, right = right, left
        if right.value is not None and math.isfinite(right.value):
            rest, constant = apart_from_constant(left)
            return rest, constant + (right.value if expression.operation == "add" else -right.value)
    return expression, 0.0


def too_many_operations() -> fk.ProblemError:
    return fk.ProblemError(
        f"The formulas have over {MOST_OPERATIONS:,} operations, with their functions written out."
    )


def too_deep() -> fk.ProblemError:
    return fk.ProblemError(
        f"A formula is nested more than {DEEPEST} deep, with its functions and rules written out."
    )


class Pool:
    """Makes expressions. ``pool("add", x, 1)`` is x + 1."""

    def __init__(self) -> None:
        self._known: dict[tuple[object, ...], Expression] = {}
        self.time = self._made("time", (), 0)

    def state(self, coordinate: int) -> Expression:
        return self._made("state", (), coordinate)

    def constant(self, value: float) -> Expression:
        return self._made("constant", (), float(value))

    def __call__(self, operation: str, *given: Expression | float) -> Expression:
        operands = tuple(x if isinstance(x, Expression) else self.constant(x) for x in given)
        values = [each.value for each in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.constant(function_of(operation)(*values))
        if operation in CONNECTIVES:
            operands = tuple(map(self.condition, operands))
            if operation in _DECIDING and values != [None, None]:
                known, other = operands if values[0] is not None else operands[::-1]
                return known if known.value == _DECIDING[operation] else other
        elif operation == "add" and 0 in values:
            return operands[values[0] == 0]
        elif operation == "where":
            if values[0] is not None:
                return operands[1 if values[0] else 2]
            operands = self.condition(operands[0]), *operands[1:]
        elif operation in ("multiply", "divide") and values[1] == 1:
            return operands[0]
        elif operation == "multiply" and values[0] == 1:
            return operands[1]
        elif operation == "power" and values[1] in range(1, _MOST_FACTORS + 1):
            return self.joined("multiply", [operands[0]] * int(operands[1].detail), 1)
        return self._made(operation, operands, 0)

    def condition(self, expression: Expression) -> Expression:
        """A number is true unless it is 0."""
        return expression if expression.is_condition else self("not_equal", expression, 0)

    def joined(self, operation: str, operands: Sequence[Expression], empty: float) -> Expression:
        """Combine the operands by halves, so that a long sum is not deep, or else give `empty`."""
        if len(operands) < 2:
            return operands[0] if operands else self.constant(empty)
        halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        return self(operation, *(self.joined(operation, each, empty) for each in halves))

    def put(self, expression: Expression, values: dict[Expression, Expression]) -> Expression:
        """Substitute `values` for some of its parts. A factor of 0 then makes its product 0."""
        found = dict(values)
        for part in below([expression]):
            operands = [found.get(each, each) for each in part.operands]
            if part not in found and operands:
                factors = {"multiply": operands, "divide": operands[:1]}.get(part.operation, [])
                vanishes = any(each.value == 0 for each in factors)
                found[part] = self.constant(0) if vanishes else self(part.operation, *operands)
        return found.get(expression, expression)

    def _made(self, operation: str, operands: tuple[Expression, ...], detail: float) -> Expression:
        # NaN is not equal to itself, so it could not be found again as a key.
        key = operation, operands, None if math.isnan(detail) else detail
        if key not in self._known:
            if len(self._known) >= MOST_OPERATIONS:
                raise too_many_operations()
            if (depth := max((each.depth + 1 for each in operands), default=0)) > DEEPEST:
                raise too_deep()
            own = frozenset([int(detail)] if operation == "state" else [])
            coordinates = functools.reduce(_union, (each.coordinates for each in operands), own)
            timed = operation == "time" or any(each.timed for each in operands)
            self._known[key] = Expression(operation, operands, detail, depth, coordinates, timed)
        return self._known[key]


def _union(first: frozenset[int], second: frozenset[int]) -> frozenset[int]:
    """One of the two if it can be, so that a long chain of operations holds one set."""
    return first if second <= first else second if first <= second else first | second
