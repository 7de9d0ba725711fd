"""A threshold on a formula, taken apart from the outside in.

Extremes and logic become unions and intersections, a fold such as `abs` becomes two sides, and a
monotone function is undone on the level. What is left are *faces*: thresholds on smaller formulas.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

Part = TypeVar("Part")
_INVERSES: dict[str, Callable[[float], float]] = {
    "sqrt": np.square,
    "cbrt": lambda x: x**3,
    "exp": np.log,
    "exp2": np.log2,
    "expm1": np.log1p,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "log1p": np.expm1,
}
"""The inverses of increasing functions."""
_LEAST = {"absolute": 0, "square": 0, "sqrt": 0, "exp": 0, "exp2": 0, "expm1": -1}
"""The lower ends of their ranges. A level below that is exceeded everywhere."""
_COMPARISONS = {
    "greater": (1, True),
    "greater_equal": (1, False),
    "less": (-1, True),
    "less_equal": (-1, False),
}
"""The side of the second operand on which the first is, and whether strictly."""


def _is_formula(operand: object) -> bool:
    return not isinstance(operand, float | int | np.generic | np.ndarray)


@attrs.frozen
class Thresholds(Generic[Part]):
    """The two functions make the parts, as `Formula.compared` describes."""

    face: Callable[[Any, float, int, bool], Part]
    join: Callable[[bool, tuple[Part, ...]], Part]

    def _join(self, every: bool, *parts: Part | bool) -> Part | bool:
        """An intersection if `every`, and else a union, with empty and full sets folded away."""
        if any(part is (not every) for part in parts):
            return not every
        left = tuple(part for part in parts if not isinstance(part, bool))
        return self.join(every, left) if len(left) > 1 else left[0] if left else every

    def compare(self, value: Any, level: float, side: int, strict: bool) -> Part | bool:
        """The set where `side * value >= side * level`, for a formula or a constant."""
        if math.isinf(level):
            return side * level < 0
        name, first, *others = value.operation if _is_formula(value) else ("constant", value)
        if name == "constant":
            return bool(side * first > side * level if strict else side * first >= side * level)
        if name in ("maximum", "minimum", "logical_or", "logical_and"):
            # A minimum is above a level if every operand is, and a maximum if any is.
            parts = (self.compare(part, level, side, strict) for part in (first, *others))
            return self._join((name in ("minimum", "logical_and")) == (side > 0), *parts)
        if name == "input":
            found = None
        elif name in ("where", "logical_not", *_COMPARISONS):
            found = self._through_flag(name, [first, *others], level, side, strict)
        else:
            found = self._through_function(name, [first, *others], level, side, strict)
        return self.face(value, level, side, strict) if found is None else found

    def _through_flag(
        self, name: str, operands: list[Any], level: float, side: int, strict: bool
    ) -> Part | bool | None:
        """Take apart a condition or a choice between two constants, or give None."""
        sides = operands[1:] if name == "where" else [name != "logical_not", name == "logical_not"]
        if any(_is_formula(each) for each in sides):
            return None
        if_true, if_false = (self.compare(each, level, side, strict) for each in sides)
        if if_true == if_false:
            return if_true
        if name not in _COMPARISONS:
            # A truth value counts 0 or 1, so a level of 1/2 tells the two apart.
            return self.compare(operands[0], 0.5, 1 if if_true else -1, False)
        above, is_strict = _COMPARISONS[name]
        above, is_strict = (above, is_strict) if if_true else (-above, not is_strict)
        for (value, other), direction in ((operands, above), (operands[::-1], -above)):
            if not _is_formula(other):
                return self.compare(value, other, direction, is_strict)
        return None

    def _through_function(
        self, name: str, operands: list[Any], level: float, side: int, strict: bool
    ) -> Part | bool | None:
        """Undo an operation of one formula on the level, or give None if that cannot be done."""
        formulas = [each for each in operands if _is_formula(each)]
        if len(formulas) != 1:
            return None
        inner = formulas[0]
        first = operands[0] is formulas[0]
        constant = operands[-1] if first else operands[0]
        # An even power acts as `abs` does, and a fractional one increases from 0.
        if name == "power" and first and constant > 0 and constant % 2 != 1:
            name = "absolute" if constant % 2 == 0 else "root"
            level = math.copysign(abs(level) ** (1 / constant), level)
        if name in (*_LEAST, "root") and level < _LEAST.get(name, 0):
            return side > 0
        if name in ("absolute", "square"):
            radius = math.sqrt(level) if name == "square" else level
            halves = (self.compare(inner, sign * radius, sign * side, strict) for sign in (1, -1))
            return self._join(side < 0, *halves)
        if name in (*_INVERSES, "root"):
            with np.errstate(all="ignore"):
                return self.compare(inner, float(_INVERSES.get(name, float)(level)), side, strict)
        # What is left is of the form factor * inner + shift.
        lines = {"negative": (-1.0, 0.0), "add": (1.0, constant), "multiply": (constant, 0.0)}
        if name == "subtract":
            lines[name] = (1.0, -constant) if first else (-1.0, constant)
        elif name == "divide" and first and constant:
            lines[name] = 1 / constant, 0.0
        if name not in lines or not lines[name][0]:
            return None
        factor, shift = lines[name]
        return self.compare(inner, (level - shift) / factor, side if factor > 0 else -side, strict)
