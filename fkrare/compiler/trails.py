"""Every step of every path, as a tree. A particle holds the number of its last point."""

import numpy as np

from fkrare.compiler.code.jit import routine, table_at
from fkrare.compiler.routines import Routine
from fkrare.typing import Floats

_BYTES = 2**30
"""The most memory that a trail may take. A run that needs more is stopped with an error."""


class Trail:
    """Rows of the point before, the time and the state. Row 0 is the root, and counts the rows."""

    def __init__(self, size: int) -> None:
        self._points = np.zeros((_BYTES // 8 // (size + 2), size + 2))  # paged in only as used
        self.routine: Routine = _append(self._points, cost=5.0)

    def clear(self) -> None:
        self._points[0, 0] = 0

    def path(self, last: float) -> Floats:
        """The times and states that lead to a point, a row each."""
        rows = [int(last)]
        before = self._points[:, 0]
        while row := int(before[rows[-1]]):
            rows.append(row)
        return self._points[rows[::-1], 1:]


@routine
def _append(inputs: Floats, outputs: Floats, data: int, generator: int) -> None:
    """Gives the new point's number, or 0 if there is no room."""
    points = table_at(data, 0)
    row = int(points[0, 0]) + 1
    outputs[0] = 0.0
    if row < len(points):
        for column in range(points.shape[1]):
            points[row, column] = inputs[column]
        points[0, 0] = outputs[0] = row
