"""Regions as unions and intersections of half-spaces, as far as they are such.

A half-space is settled by one cut of a layer. Whatever is left over is `Curved`, and is settled by
bounding it over ever smaller boxes.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare_exact.regions import terms
from fkrare_exact.regions.terms import Affine, Inapplicable, Term


@attrs.frozen(eq=False)
class HalfSpace:
    """``weights @ (*state, time) >= level``."""

    weights: NDArray[np.float64]
    level: float
    strict: bool


@attrs.frozen(eq=False)
class Curved:
    """``value >= level``."""

    value: Term
    level: float
    strict: bool


@attrs.frozen(eq=False)
class Junction:
    every: bool
    """Whether all the parts must hold, or any one."""
    parts: tuple["Condition", ...]


Condition = HalfSpace | Curved | Junction | bool
Set = fk.Region | Callable[..., Any] | None


def condition_of(region: Set, shape: tuple[int, ...], parameters: Mapping[str, Any]) -> Condition:
    if region is None:
        return False
    if not isinstance(region, fk.Region):
        try:
            return at_least(terms.expression_of(region, shape, parameters), 0.5)
        except Inapplicable as reason:
            raise Inapplicable(
                f"a predicate cannot be bounded over a box, as {reason}; write it as a region "
                "with a score and `bounds`"
            ) from None
    score, (low, high) = score_of(region, shape, parameters), region.gap
    return _join(False, _compare(score, low, -1, False), _compare(score, high, 1, False))


def score_of(region: fk.Region, shape: tuple[int, ...], parameters: Mapping[str, Any]) -> Any:
    state = terms.variables(math.prod(shape))[:-1]
    if region.bounds is not None:
        return Term("bounded", (region.bounds, shape, *state))
    try:
        return terms.expression_of(region.score, shape, parameters) if region.score else state[0]
    except Inapplicable as reason:
        raise Inapplicable(
            f"a score cannot be bounded over a box, as {reason}; give the region `bounds`"
        ) from None


def at_least(value: Any, level: float) -> Condition:
    return _compare(value, level, 1, False)


def atoms(condition: Condition) -> Iterator[HalfSpace | Curved]:
    if isinstance(condition, Junction):
        for part in condition.parts:
            yield from atoms(part)
    elif not isinstance(condition, bool):
        yield condition


def _join(every: bool, *parts: Condition) -> Condition:
    if any(part is (not every) for part in parts):
        return not every
    open_parts = tuple(part for part in parts if part is not every)
    return Junction(every, open_parts) if len(open_parts) > 1 else (*open_parts, every)[0]


def _compare(value: Any, level: float, side: int, strict: bool) -> Condition:
    """That `value` is at or beyond `level`: above it if `side` is 1, and below it if -1."""
    if math.isinf(level):
        return side * level < 0
    if terms.is_constant(value):
        return bool(side * value > side * level if strict else side * value >= side * level)
    if isinstance(value, Affine):
        return HalfSpace(side * value.weights, side * (level - value.offset), strict)
    name, (first, *others) = value.operation, value.operands
    if name in ("maximum", "minimum"):
        parts = (_compare(part, level, side, strict) for part in value.operands)
        return _join((name == "minimum") == (side > 0), *parts)
    if name in ("add", "multiply") and terms.is_constant(constant := others[0]):
        if name == "add":
            return _compare(first, level - constant, side, strict)
        return _compare(first, level / constant, side if constant > 0 else -side, strict)
    if name in ("absolute", "square", "sqrt", "exp") and level < 0:
        return side > 0
    if name in ("absolute", "square"):
        radius = math.sqrt(level) if name == "square" else level
        halves = _compare(first, radius, side, strict), _compare(first, -radius, -side, strict)
        return _join(side < 0, *halves)
    if name in _INVERSES:
        with np.errstate(all="ignore"):
            return _compare(first, float(_INVERSES[name](level)), side, strict)
    if name == "step":
        if_true, if_false = (_compare(truth, level, side, strict) for truth in (1.0, 0.0))
        return if_true if if_true == if_false else _compare(first, 0.0, side, side < 0)
    return Curved(terms.scale(value, side), side * level, strict)


_INVERSES: dict[str, Callable[[float], Any]] = {"sqrt": np.square, "exp": np.log, "log": np.exp}
