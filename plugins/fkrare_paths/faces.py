"""A region as unions and intersections of smooth faces, and a Brownian bridge's way into it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.motion import shaped

_MOST_COORDINATES = 64
"""A larger state's score stays one face, as a formula has a node for each number."""


@attrs.frozen(eq=False)
class Face:
    """`gap(here, state, time)` is above 0 outside it, for a flat state.

    Attributes
    ----------
    normal : array or None
        The gap's slope in the state, if it is linear in the state and the time.
    whole : bool
        Whether it is a score or a predicate that was not taken apart, and may have folds.
    """

    gap: Callable[..., Any]
    normal: Any = None
    strict: bool = False
    whole: bool = False

    def holds(self, gap: Any) -> Any:
        return gap < 0 if self.strict else gap <= 0


@attrs.frozen(eq=False)
class Junction:
    every: bool
    """Whether a state must be inside all the parts, or any one."""
    parts: tuple["Outline", ...]

    @property
    def is_slab(self) -> bool:
        """Whether it is two parallel faces, as the fold of ``abs(x - y) <= level`` is."""
        first, second, *others = (getattr(part, "normal", None) for part in self.parts)
        if first is None or second is None:
            return False
        return self.every and not others and np.array_equal(first, -second)


Outline = Face | Junction


def faces_in(outline: Outline | None) -> Iterator[Face]:
    if isinstance(outline, Junction):
        for part in outline.parts:
            yield from faces_in(part)
    elif outline is not None:
        yield outline


def gap_of(outline: Outline, here: fk.Position, state: Any, time: Any) -> Any:
    if isinstance(outline, Face):
        return outline.gap(here, state, time)
    gaps = (gap_of(part, here, state, time) for part in outline.parts)
    return functools.reduce(np.maximum if outline.every else np.minimum, gaps)


def formula_of(problem: fk.Problem, function: Any) -> fk.Formula | None:
    if problem.state_size <= _MOST_COORDINATES:
        with contextlib.suppress(fk.ProblemError):
            given = np.positive if function is None else problem.bound(function)
            return fk.Formula.of(given, problem.state_shape)
    return None


def outline_of(problem: fk.Problem, region: Any) -> Outline | None:
    """None if no path can enter it, or leave it."""
    if region is None:
        return None
    is_region = isinstance(region, fk.Region)
    function, (low, high) = (region.score, region.gap) if is_region else (region, (-math.inf, 0.5))
    ends = [(level, side) for level, side in ((low, -1), (high, 1)) if math.isfinite(level)]
    formula = formula_of(problem, function)
    parts: list[Any]
    if formula is None or math.prod(formula.shape) != 1:
        parts = [Face(functools.partial(_whole_gap, function, *end), whole=True) for end in ends]
    else:
        outer, matrix, offsets = formula.linear_parts()
        face = functools.partial(_face, matrix, offsets)
        parts = [outer.compared(*end, face, Junction) for end in ends]
        parts = [] if any(part is True for part in parts) else [x for x in parts if x is not False]
    return Junction(False, tuple(parts)) if len(parts) > 1 else parts[0] if parts else None


def _whole_gap(
    function: Any, level: float, side: int, here: fk.Position, state: Any, time: Any, **when: Any
) -> Any:
    return side * (level - 1.0 * here.at(shaped(here, state), time).evaluate(function, (), **when))


def _face(matrix: Any, offsets: Any, value: Any, level: float, side: int, strict: bool) -> Face:
    def gap(here: fk.Position, state: Any, time: Any) -> Any:
        variables = [*state, time]
        forms = [_linear(row, variables) + x for row, x in zip(matrix, offsets, strict=True)]
        return side * (level - 1.0 * np.sum(value.evaluate(forms)))

    name, row, *_ = value.operation
    return Face(gap, -side * matrix[row, :-1] if name == "input" else None, strict)


def _linear(weights: Any, variables: list[Any]) -> Any:
    """Zeros cost nothing."""
    terms = [x if w == 1 else w * x for w, x in zip(weights.tolist(), variables, strict=True) if w]
    return sum(terms[1:], terms[0])
