"""Expressions and conditions as rows of numbers, which one compiled loop can bound over a box.

So a new problem needs no new compilation. A row is an operation, up to three earlier rows that it
acts on, and a constant.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fkrare_exact.regions.conditions import Curved, HalfSpace, Junction
from fkrare_exact.regions.frame import Frame
from fkrare_exact.regions.terms import Affine, Term

ABOVE, BELOW, AT_LEAST, EVERY, ANY = range(5)
CONSTANT, VARIABLE, SCALE, ADD, MULTIPLY, MAXIMUM, MINIMUM, WHERE, BOUNDED = range(5, 14)
ABSOLUTE, SQUARE, RECIPROCAL, SIN, SQRT, EXP, LOG, TANH, ARCTAN, FLOOR, STEP = range(14, 25)
OPERATION, FIRST, SECOND, THIRD, VALUE = range(5)

_CODES = {
    "add": ADD,
    "multiply": MULTIPLY,
    "maximum": MAXIMUM,
    "minimum": MINIMUM,
    "where": WHERE,
    "absolute": ABSOLUTE,
    "square": SQUARE,
    "reciprocal": RECIPROCAL,
    "sin": SIN,
    "sqrt": SQRT,
    "exp": EXP,
    "log": LOG,
    "tanh": TANH,
    "arctan": ARCTAN,
    "floor": FLOOR,
    "step": STEP,
}


class Tape:
    """Rows in spans, each of which can be run by itself."""

    def __init__(self, frame: Frame) -> None:
        self.rows: list[tuple[int, int, int, int, float]] = []
        self.bounds: list[tuple[Callable[..., Any], tuple[int, ...]]] = []
        """The users' functions that rows call, each with the shape of the state."""
        self._frame = frame
        self._known: dict[Any, int] = {}

    def begin_span(self) -> int:
        self._known = {}
        return len(self.rows)

    def table(self) -> NDArray[np.float64]:
        return np.array(self.rows, dtype=float)

    def write(self, item: Any) -> int:
        """The row that holds an expression or a condition."""
        if not isinstance(item, Affine | Term | HalfSpace | Curved | Junction):
            return self._row(CONSTANT, value=float(item))
        if item not in self._known:
            self._known[item] = self._write(item)
        return self._known[item]

    def _write(self, item: Affine | Term | HalfSpace | Curved | Junction) -> int:
        if isinstance(item, Affine):
            return self._affine(item)
        if isinstance(item, Junction):
            row, *others = map(self.write, item.parts)
            for other in others:
                row = self._row(EVERY if item.every else ANY, row, other)
            return row
        if isinstance(item, HalfSpace | Curved):
            return self._atom(item)
        if item.operation == "bounded":
            return self._bounded(*item.operands)
        if item.operation == "multiply" and isinstance(item.operands[1], float):
            return self._row(SCALE, self.write(item.operands[0]), value=item.operands[1])
        return self._row(_CODES[item.operation], *map(self.write, item.operands))

    def _atom(self, atom: HalfSpace | Curved) -> int:
        def threshold(level: float) -> float:
            return math.nextafter(level, math.inf) if atom.strict else level

        if isinstance(atom, Curved):
            return self._row(AT_LEAST, self.write(atom.value), value=threshold(atom.level))
        weights = self._frame.weights(atom.weights)
        variable, *others = np.flatnonzero(weights).tolist()
        if others:
            value = self._affine(Affine(atom.weights, 0.0))
            return self._row(AT_LEAST, value, value=threshold(atom.level))
        level = threshold(atom.level / abs(weights[variable]))
        if weights[variable] > 0:
            return self._row(ABOVE, variable, value=level)
        return self._row(BELOW, variable, value=-level)

    def _affine(self, affine: Affine) -> int:
        weights = self._frame.weights(affine.weights)
        parts = [self._row(VARIABLE, int(k), value=weights[k]) for k in np.flatnonzero(weights)]
        row, *others = parts + ([self.write(affine.offset)] if affine.offset else [])
        for other in others:
            row = self._row(ADD, row, other)
        return row

    def _bounded(self, bounds: Callable[..., Any], shape: tuple[int, ...], *state: Affine) -> int:
        if (bounds, shape) not in self.bounds:
            self.bounds.append((bounds, shape))
        sides = [self.write(coordinate) for coordinate in state]
        first = len(self.rows)
        self.rows += [(SCALE, side, 0, 0, 1.0) for side in sides]  # side by side, for the call
        return self._row(BOUNDED, first, len(sides), self.bounds.index((bounds, shape)))

    def _row(self, code: int, *operands: int, value: float = 0.0) -> int:
        first, second, third = (*operands, 0, 0, 0)[:3]
        row = (code, first, second, third, float(value))
        if row not in self._known:
            self._known[row] = len(self.rows)
            self.rows.append(row)
        return self._known[row]
