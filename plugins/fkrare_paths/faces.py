"""A region as unions and intersections of smooth faces, which a Brownian bridge can cross."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Function, Numeric
from fkrare_paths.motion import shaped

_MOST_COORDINATES = 64
"""A larger state's score stays one face, as a formula has a node for each number."""


@attrs.frozen(eq=False)
class Face:
    """One smooth boundary. `gap(here, state, time)`, of a flat state, is above 0 outside.

    Attributes
    ----------
    normal : array or None
        The gap's gradient in the state, if it is linear in the state and the time.
    strict : bool
        Whether a gap of exactly 0 is outside.
    whole : bool
        Whether it is a score or a predicate that was not taken apart, and may have folds.
    continuous : bool
        Whether the gap is known to have no leaps, so that it cannot change sign without being 0.
    """

    gap: Callable[..., Array]
    normal: Floats | None = None
    strict: bool = False
    whole: bool = False
    continuous: bool = False

    def holds(self, gap: Array) -> Array:
        return gap < 0 if self.strict else gap <= 0


@attrs.frozen(eq=False)
class Junction:
    """An intersection or a union."""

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


def may_leap(outline: Outline) -> bool:
    return not all(face.continuous for face in faces_in(outline))


def gap_of(outline: Outline, here: fk.Position, state: Array, time: Numeric) -> Array:
    """The largest of the parts' gaps for an intersection, and the least for a union."""
    if isinstance(outline, Face):
        return outline.gap(here, state, time)
    gaps = (gap_of(part, here, state, time) for part in outline.parts)
    return functools.reduce(np.maximum if outline.every else np.minimum, gaps)


def formula_of(problem: fk.Problem, function: Function | None) -> fk.Formula | None:
    """None if the function cannot be read, or the state is too large. No function is the state."""
    if problem.state_size <= _MOST_COORDINATES:
        with contextlib.suppress(fk.ProblemError):
            given = np.positive if function is None else problem.bound(function)
            return fk.Formula.of(given, problem.state_shape)
    return None


def outline_of(problem: fk.Problem, region: fk.Region | Function | None) -> Outline | None:
    """A region or a predicate as faces. None if it is empty or is the whole space."""
    if region is None:
        return None
    if isinstance(region, fk.Region):
        function, (low, high) = region.score, region.gap
    else:  # a predicate is a score of 0 or 1
        function = region
        low = -math.inf
        high = 0.5
    ends = [(level, side) for level, side in ((low, -1), (high, 1)) if math.isfinite(level)]
    formula = formula_of(problem, function)
    parts: list[Outline]
    if formula is None or math.prod(formula.shape) != 1:
        parts = [Face(functools.partial(_whole_gap, function, *end), whole=True) for end in ends]
    else:
        outer, matrix, offsets = formula.linear_parts()
        face: Callable[..., Outline] = functools.partial(_face, matrix, offsets)
        found = [outer.compared(*end, face, Junction) for end in ends]
        parts = [] if True in found else [x for x in found if not isinstance(x, bool)]
    return Junction(False, tuple(parts)) if len(parts) > 1 else parts[0] if parts else None


def _whole_gap(
    function: Function | None,
    level: float,
    side: int,
    here: fk.Position,
    state: Array,
    time: Numeric,
    **when: Numeric,
) -> Array:
    return side * (level - 1.0 * here.at(shaped(here, state), time).evaluate(function, (), **when))


def _face(
    matrix: Floats, offsets: Floats, value: fk.Formula, level: float, side: int, strict: bool
) -> Face:
    """A threshold on `value`, whose inputs are ``matrix @ (*state, time) + offsets``."""

    def gap(here: fk.Position, state: Array, time: Numeric) -> Array:
        variables = [*state, time]
        forms = [_linear(row, variables) + x for row, x in zip(matrix, offsets, strict=True)]
        found: Array = side * (level - 1.0 * np.sum(value.evaluate(forms)))
        return found

    name, row, *_ = value.operation
    normal = -side * matrix[row, :-1] if name == "input" else None
    return Face(gap, normal, strict, continuous=value.is_continuous)


def _linear(weights: Floats, variables: list[Numeric]) -> Numeric:
    """A dot product that leaves out the zeros, so that they add nothing to the compiled step."""
    terms = [x if w == 1 else w * x for w, x in zip(weights.tolist(), variables, strict=True) if w]
    return sum(terms[1:], terms[0])
