"""Regions as unions and intersections of half-spaces, as far as they are such.

A half-space is decided by one cut of a layer. Whatever is left over is `Curved`, and is decided by
bounding it over ever smaller boxes.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Function, Numeric

JUMPING = {
    *("where", "copysign", "fmod", "take", "arctan2", "floor", "ceil", "trunc", "rint"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("bitwise_and", "bitwise_or", "bitwise_xor"),
}
"""The operations whose value can jump."""


class Inapplicable(Exception):
    """Exact simulation cannot apply. The message is a clause that says what is missing."""


@attrs.frozen(eq=False)
class HalfSpace:
    """``weights @ (*state, time) >= level``."""

    weights: Floats
    level: float
    strict: bool


@attrs.frozen(eq=False)
class Bounded:
    """A function of ``matrix @ (*state, time) + offsets``, with a routine that bounds it on a box.

    The routine takes a time that it ignores, and the box's two corners end to end.
    """

    matrix: Floats
    offsets: Floats
    make_routine: Callable[[], fk.Routine]
    continuous: bool = False


@attrs.frozen(eq=False)
class Curved:
    """``side * value >= level``."""

    value: Bounded
    side: int
    level: float
    strict: bool


@attrs.frozen(eq=False)
class Connective:
    """An intersection or a union."""

    every: bool
    """Whether all the parts must hold, or any one."""
    parts: tuple["Condition", ...]


Condition = HalfSpace | Curved | Connective | bool
Set = fk.Region | Function | None
Bind = Callable[[Function], Any]
"""`Problem.bound`, or the identity for a function that belongs to no problem."""


def formula_of(function: Any, shape: tuple[int, ...]) -> fk.Formula:
    """The formula of a function that returns one number, bound to a problem or not."""
    try:
        formula = fk.Formula.of(function, shape)
    except fk.ProblemError as reason:
        raise Inapplicable(f"it is not plain arithmetic ({reason})") from None
    if math.prod(formula.shape) != 1:
        raise Inapplicable("it does not return one number")
    return formula


def operations_in(formula: fk.Formula, size: int) -> set[str]:
    """The names of the operations in a formula of `size` coordinates."""
    names: set[str] = set()
    formula.evaluate([None] * size, None, lambda name, *operands: names.add(name))
    return names


def condition_of(region: Set, shape: tuple[int, ...], bind: Bind) -> Condition:
    if region is None:
        return False
    if not isinstance(region, fk.Region):
        try:
            # As a score, a predicate is 0 or 1.
            return Score(formula_of(bind(region), shape), shape).beyond(0.5)
        except Inapplicable as reason:
            raise Inapplicable(
                f"a predicate cannot be bounded over a box, as {reason}; write it as a region "
                "with a score and `bounds`"
            ) from None
    score = score_of(region, shape, bind)
    low, high = region.gap
    return join(False, score.beyond(low, -1), score.beyond(high))


def score_of(region: fk.Region, shape: tuple[int, ...], bind: Bind) -> "Score | OwnBounds":
    if region.bounds is not None:
        size = math.prod(shape)
        routine = functools.partial(bounds_routine, region.bounds, shape)
        return OwnBounds(Bounded(np.eye(size, size + 1), np.zeros(size), routine))
    try:
        return Score(formula_of(bind(region.score) if region.score else np.positive, shape), shape)
    except Inapplicable as reason:
        raise Inapplicable(
            f"a score cannot be bounded over a box, as {reason}; give the region `bounds`"
        ) from None


def bounds_routine(bounds: Function, shape: tuple[int, ...]) -> fk.Routine:
    """A user's bounds, as a routine of a time and the two corners end to end."""
    from fkrare.compiled import routine_of  # numba is slow to import

    size = math.prod(shape)

    def of_corners(corners: Array) -> tuple[Numeric, Numeric]:
        least, most = bounds(corners[:size], corners[size:]) if shape else bounds(*corners)
        return least, most

    return routine_of(of_corners, np.ones(2 * size))


def atoms(condition: Condition) -> Iterator[HalfSpace | Curved]:
    if isinstance(condition, Connective):
        for part in condition.parts:
            yield from atoms(part)
    elif not isinstance(condition, bool):
        yield condition


def sides_of_slab(junction: Connective) -> list[HalfSpace | Curved]:
    """The two parts of a junction that holds one continuous score between two levels, or none.

    By the intermediate value theorem, a path that meets both parts has been in the set, however
    thin it is.
    """
    first, second, *others = junction.parts
    if others or not junction.every:
        return []
    if isinstance(first, HalfSpace) and isinstance(second, HalfSpace):
        opposite = np.array_equal(first.weights, -second.weights)
        continuous = True
    elif isinstance(first, Curved) and isinstance(second, Curved):
        opposite = first.value is second.value and first.side != second.side
        continuous = first.value.continuous
    else:
        return []
    width = -first.level - second.level
    if not opposite or width < 0 or (width == 0 and (first.strict or second.strict)):
        return []
    if width == 0 and not continuous:
        raise Inapplicable("a set is one level of a score that may jump over it")
    return [first, second] if continuous else []


def join(every: bool, *parts: Condition) -> Condition:
    """The intersection of the parts if `every`, or else their union, with constants folded."""
    if any(part is (not every) for part in parts):
        return not every
    open_parts = tuple(part for part in parts if part is not every)
    return Connective(every, open_parts) if len(open_parts) > 1 else (*open_parts, every)[0]


@attrs.frozen
class OwnBounds:
    """A score that is known only by the user's `bounds`."""

    value: Bounded

    def beyond(self, level: float, side: int = 1) -> Condition:
        return (
            side * level < 0 if math.isinf(level) else Curved(self.value, side, side * level, False)
        )


class Score:
    """A formula, whose thresholds are taken apart from the outside in."""

    def __init__(self, formula: fk.Formula, shape: tuple[int, ...]) -> None:
        if operations_in(formula, math.prod(shape)) & {"equal", "not_equal", "logical_xor"}:
            raise Inapplicable("it tests for equality, which no box can decide")
        self._formula, self._matrix, self._offsets = formula.linear_parts()
        self._bounded: dict[fk.Formula, Bounded] = {}

    def beyond(self, level: float, side: int = 1) -> Condition:
        """That the score is at or above `level` if `side` is 1, and at or below it if -1."""
        return self._formula.compared(level, side, self._face, Connective)

    def _face(self, value: fk.Formula, level: float, side: int, strict: bool) -> Condition:
        # The inputs are the linear parts of the score, so a threshold on one is a half-space.
        name, first, *_ = value.operation
        if name != "input":
            return Curved(self._bounds_of(value), side, side * level, strict)
        return HalfSpace(side * self._matrix[first], side * (level - self._offsets[first]), strict)

    def _bounds_of(self, value: fk.Formula) -> Bounded:
        if value not in self._bounded:
            own, rows, offsets = value.linear_parts()
            # Its own time is one more side of the box, which it does not use.
            rows = np.vstack([rows[:, :-1], np.zeros(len(self._matrix))])
            offsets = np.append(offsets, 0)

            def make_routine() -> fk.Routine:
                from fkrare.compiled import routine_of

                return routine_of(own.bounds(), np.zeros(2 * len(rows)))

            self._bounded[value] = Bounded(
                rows @ self._matrix,
                rows @ self._offsets + offsets,
                make_routine,
                continuous=own.is_continuous,
            )
        return self._bounded[value]
