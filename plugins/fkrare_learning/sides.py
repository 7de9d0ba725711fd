"""The target as unions and intersections of sides, and its chance if those were independent.

The score alone shows only the nearest side of a union, or the furthest of an intersection. A twist
by it leads away from all the others.
"""

import itertools
import math
from typing import cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats

_MOST = 64
"""A target with more sides is seen as one."""
_BEND = 8 * math.log(2)
"""With this, `_surprise` is right at 0."""


@attrs.frozen(eq=False)
class _Face:
    """The states at which ``side * formula`` is at least ``side * level``."""

    formula: fk.Formula
    level: float
    side: int


@attrs.frozen(eq=False)
class _Joint:
    """The intersection of the members if `every`, and else their union. A number is a face's."""

    every: bool
    members: tuple["_Joint | int", ...]


@attrs.frozen(eq=False)
class Sides:
    """Those of the set in which a score is outside its two edges."""

    faces: tuple[_Face, ...]
    whole: _Joint | int

    @classmethod
    def of(cls, score: fk.Formula, edges: Floats) -> "Sides | None":
        """None if there is only one, or there are too many."""
        faces: list[_Face] = []

        def face(formula: fk.Formula, level: float, side: int, strict: bool) -> _Joint:
            faces.append(_Face(formula, level, side))
            return _Joint(False, (len(faces) - 1,))

        ends = [
            score.compared(x, side, face, _joined) for x, side in zip(edges, (-1, 1), strict=True)
        ]
        whole = _joined(False, tuple(each for each in ends if isinstance(each, _Joint)))
        return cls(tuple(faces), whole) if whole.members and 1 < len(faces) <= _MOST else None

    def gaps(self, variables: list[Array]) -> Array:
        """How far short of each face some states are, in the shape (n, faces)."""
        return np.stack([x.side * (x.level - x.formula.evaluate(variables)) for x in self.faces], 1)

    def surprise(self, deviations: Array) -> Array:
        """About minus the log of the chance of the set, if its faces are so many deviations off."""
        return _combined(self.whole, surprise(deviations))


def surprise(deviations: Array) -> Array:
    """About minus the log of the normal tail beyond them, by plain arithmetic."""
    found: Array = np.square(deviations + np.sqrt(deviations * deviations + _BEND)) / 8
    return found


def _joined(every: bool, parts: tuple[_Joint, ...]) -> _Joint:
    flat = (x.members if x.every == every or len(x.members) == 1 else (x,) for x in parts)
    return _Joint(every, tuple(itertools.chain(*flat)))


def _combined(joint: _Joint | int, surprises: Array) -> Array:
    if isinstance(joint, int):
        return surprises[:, joint]
    own = np.stack([_combined(each, surprises) for each in joint.members], axis=1)
    if joint.every:
        return cast(Array, np.sum(own, axis=1))
    least = np.min(own, axis=1)
    return cast(Array, least - np.log(np.sum(np.exp(least[:, np.newaxis] - own), axis=1)))
