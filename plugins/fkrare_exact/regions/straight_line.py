"""Conditions as rows of numbers, which one compiled loop can judge on the layers of a path.

A row is an operation, up to three earlier rows, variables or routines that it acts on, and a
constant. Only the logic and the linear parts are here: a curved score is bounded by its routine.
"""

import math

import numpy as np

from fkrare.typing import Floats
from fkrare_exact.regions.conditions import (
    Bounded,
    Condition,
    Connective,
    Curved,
    HalfSpace,
    sides_of_slab,
)
from fkrare_exact.regions.frame import Frame

ABOVE, BELOW, AT_LEAST, EVERY, ANY, CONSTANT, VARIABLE, COPY, BOUNDED, SLAB, SEEN = range(11)
"""The operations of a row.

`ABOVE` and `BELOW` compare one variable with the constant. `AT_LEAST` compares an earlier row with
it, times the sign that is its second operand. `EVERY` and `ANY` join two conditions. `VARIABLE`
adds a multiple of a variable to an earlier row. `BOUNDED` calls a routine on adjacent rows, which
`COPY` lines up.

`SLAB` is `EVERY` for two sides of one score: a path that meets both has been between them. `SEEN`
is its first row, and is also met if its second holds, which is that test at one end of the path.
"""
WHOLE, AT_START, AT_END = range(3)
"""The third operand of `VARIABLE`: what it reads of the layer."""
OPERATION, FIRST, SECOND, THIRD, VALUE = range(5)
"""The columns of a program."""


class StraightLineProgram:
    """Rows in spans, each of which can be run by itself."""

    def __init__(self, frame: Frame) -> None:
        self.rows: list[tuple[int, int, int, int, float]] = []
        self.bounded: list[Bounded] = []
        self._frame = frame

    def table(self) -> Floats:
        return np.array(self.rows, dtype=float)

    def write(self, condition: Condition) -> int:
        """Append the rows of a condition, and give the last, which holds its result."""
        if isinstance(condition, Connective) and (sides := sides_of_slab(condition)):
            return self._row(SLAB, *map(self._side, sides))
        if isinstance(condition, Connective):
            row, *others = map(self.write, condition.parts)
            for other in others:
                row = self._row(EVERY if condition.every else ANY, row, other)
            return row
        if isinstance(condition, HalfSpace | Curved):
            return self._atom(condition)
        return self._row(CONSTANT, value=condition)

    def _side(self, atom: HalfSpace | Curved) -> int:
        row = self._atom(atom)
        if self.rows[row][OPERATION] == AT_LEAST:  # its bounds alone never show a crossing
            for end in (AT_START, AT_END):
                row = self._row(SEEN, row, self._atom(atom, end))
        return row

    def _atom(self, atom: HalfSpace | Curved, part: int = WHOLE) -> int:
        def threshold(level: float) -> float:
            # On floats, being above a level is being at least the next float.
            return math.nextafter(level, math.inf) if atom.strict else level

        if isinstance(atom, Curved):
            return self._row(
                AT_LEAST, self._call(atom.value, part), atom.side, value=threshold(atom.level)
            )
        weights = self._frame.weights(atom.weights)
        variable, *others = np.flatnonzero(weights).tolist()
        if others:
            return self._row(
                AT_LEAST, self._linear(atom.weights, 0.0, part), 1, value=threshold(atom.level)
            )
        # A half-space on one variable needs no box, since one cut of its layer decides it.
        level = threshold(atom.level / abs(weights[variable]))
        if weights[variable] > 0:
            return self._row(ABOVE, variable, value=level)
        return self._row(BELOW, variable, value=-level)

    def _linear(self, weights: Floats, offset: float, part: int) -> int:
        row = self._row(CONSTANT, value=offset)
        weights = self._frame.weights(weights)
        for variable in np.flatnonzero(weights).tolist():
            row = self._row(VARIABLE, variable, row, part, value=weights[variable])
        return row

    def _call(self, value: Bounded, part: int) -> int:
        if value not in self.bounded:
            self.bounded.append(value)
        sides = [
            self._linear(*each, part) for each in zip(value.matrix, value.offsets, strict=True)
        ]
        first, *_ = [self._row(COPY, side) for side in sides]  # side by side, for the call
        return self._row(BOUNDED, first, len(sides), self.bounded.index(value))

    def _row(self, code: int, *operands: int, value: float = 0.0) -> int:
        first, second, third = (*operands, 0, 0, 0)[:3]
        self.rows.append((code, first, second, third, float(value)))
        return len(self.rows) - 1
