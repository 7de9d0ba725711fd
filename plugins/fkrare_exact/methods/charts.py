"""The map between a state and the variables in which its path is made of Brownian bridges."""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from fkrare.typing import Floats
from fkrare_exact.regions import straight_line
from fkrare_exact.regions.conditions import Condition, Inapplicable
from fkrare_exact.regions.frame import Frame
from fkrare_exact.regions.geometry import NEEDS_BOX, Geometry

if TYPE_CHECKING:
    from fkrare_exact.methods.lamperti import Lamperti


@attrs.frozen(eq=False)
class Chart:
    """A linear frame, or on a line Lamperti's transform. The time is not among the variables."""

    frame: Frame
    lamperti: "Lamperti | None" = None

    def variables(self, state: Floats) -> Floats:
        if self.lamperti is not None:
            return np.array([self.lamperti.warp(state[0])])
        return np.asarray(self.frame.forward[:-1, :-1] @ state)

    def states(self, values: Floats) -> Floats:
        """The state for each row of `values`, which has the shape (n, d)."""
        if self.lamperti is not None:
            return self.lamperti.unwarp(values)
        return np.asarray(values @ self.frame.backward[:-1, :-1].T)

    def box(self, low: Floats, high: Floats) -> Floats:
        """For each row: the two corners of a box of states that holds this box of variables."""
        if self.lamperti is not None:
            return self.lamperti.unwarp(np.stack([low, high]))
        matrix = self.frame.backward[:-1, :-1].T
        # This is interval arithmetic: a negative weight takes the opposite corner.
        up = np.maximum(matrix, 0)
        down = np.minimum(matrix, 0)
        return np.stack([low @ up + high @ down, high @ up + low @ down])

    def covered(self, start: Floats, end: Floats, low: Floats, high: Floats) -> Floats:
        """As `box`, for the range that each coordinate surely covers, from the variables' own."""
        # Variables have their extremes at different times, so a mixture is sure only of its ends.
        alone = np.count_nonzero(self.frame.backward[:-1, :-1], axis=1) == 1
        ends = np.sort([self.states(start), self.states(end)], axis=0)
        return np.where(alone, self.box(low, high), ends)

    def layers_between(self, start: Floats, end: Floats) -> Floats:
        """The layers, in the shape (1, d, 6), of a bridge of which only the ends are known."""
        low = np.minimum(start, end)
        high = np.maximum(start, end)
        room = np.where(np.arange(len(start)) < self.frame.noisy, math.inf, 0.0)
        return np.stack([start, end, low - room, low, high, high + room], axis=1)[np.newaxis]

    def geometry(self, before: Condition, reach: Condition) -> Geometry:
        """With all the variables, and then the time."""
        geometry = Geometry.of(self.frame, before, reach, keep_all=True)
        if self.lamperti is None:
            return geometry
        thresholds = np.isin(
            geometry.program[:, straight_line.OPERATION], (straight_line.ABOVE, straight_line.BELOW)
        )
        if (
            geometry.spans[:, NEEDS_BOX].any()
            or geometry.program[thresholds, straight_line.FIRST].any()
        ):
            raise Inapplicable(
                "where the noise varies, a set must be fixed thresholds on the state"
            )
        return geometry.warped(self.lamperti.warp)
