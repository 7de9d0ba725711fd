"""A problem's sets, in the variables that a block of its path is drawn in."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from fkrare.typing import Array, Floats
from fkrare_exact.regions import fates, straight_line
from fkrare_exact.regions.conditions import Bounded, Condition, Inapplicable
from fkrare_exact.regions.frame import Frame

Number = TypeVar("Number", float, Array)
BEFORE, REACH, FIRST_LEVEL = range(3)
"""The sets, in the order of `Geometry.spans`."""
FIRST_ROW, LAST_ROW, NEEDS_BOX, LEVEL = range(4)
"""The columns of `Geometry.spans`."""
_READS_VARIABLE = (straight_line.ABOVE, straight_line.BELOW, straight_line.VARIABLE)
_MAX_VARIABLES = 65
"""With the time. It limits the layers that the compiled routines keep on the stack."""


@attrs.frozen(eq=False)
class Barrier:
    """Where a path on a line is absorbed, and with what fate."""

    place: float
    fate: int


@attrs.frozen(eq=False)
class Geometry:
    """The sets and levels of a problem, as one program.

    `variables` are those of the frame that some set depends on, and the program numbers only them.
    `spans` has a row for `before`, for `reach` and for each level, which says where in the program
    it is. `bounded` are the curved scores that the program calls.
    """

    frame: Frame
    variables: list[int]
    program: Floats
    spans: Floats
    bounded: list[Bounded]

    @classmethod
    def of(
        cls,
        frame: Frame,
        before: Condition,
        reach: Condition,
        levels: Mapping[float, Condition] | None = None,
        *,
        keep_all: bool = False,
    ) -> "Geometry":
        writer = straight_line.StraightLineProgram(frame)
        spans = []
        for level, condition in [(-math.inf, before), (math.inf, reach), *(levels or {}).items()]:
            first = len(writer.rows)
            last = writer.write(condition)
            needs_box = any(row[0] == straight_line.AT_LEAST for row in writer.rows[first:])
            spans.append((first, last, needs_box, level))
        program = writer.table()
        reads = np.isin(program[:, straight_line.OPERATION], _READS_VARIABLE)
        used = (
            np.arange(len(frame.forward))
            if keep_all
            else np.unique(program[reads, straight_line.FIRST])
        )
        if len(used) > _MAX_VARIABLES:
            raise Inapplicable(f"its sets depend on more than {_MAX_VARIABLES - 1} directions")
        # The variables are renumbered, so that those which no set reads need no layers.
        program[reads, straight_line.FIRST] = np.searchsorted(
            used, program[reads, straight_line.FIRST]
        )
        return cls(frame, used.astype(int).tolist(), program, np.array(spans), writer.bounded)

    @property
    def noisy(self) -> int:
        """How many of the variables, the first ones, are Brownian motions."""
        return sum(variable < self.frame.noisy for variable in self.variables)

    @property
    def has_levels(self) -> bool:
        return len(self.spans) > FIRST_LEVEL

    @property
    def is_aligned(self) -> bool:
        """Whether every set is made of half-spaces that one Brownian motion each crosses."""
        return not self.spans[:, NEEDS_BOX].any() and self.noisy == len(self.variables)

    def thresholds(self, variable: int, code: int) -> list[float]:
        """Those of `reach` and `before` on a variable, for the code `ABOVE` or `BELOW`."""
        rows = self.program[: int(self.spans[REACH, LAST_ROW]) + 1]
        chosen = (rows[:, straight_line.OPERATION] == code) & (
            rows[:, straight_line.FIRST] == variable
        )
        return sorted(set(rows[chosen, straight_line.VALUE].tolist()))

    def gaps(self) -> list[tuple[Barrier, Barrier]]:
        """The intervals that the sets leave free, in order, if aligned with one variable."""
        places = sorted(
            {
                p
                for code in (straight_line.BELOW, straight_line.ABOVE)
                for p in self.thresholds(0, code)
            }
        )
        walls = [Barrier(place, fate) for place in places if (fate := self._fate_at(place))]
        ends = [Barrier(-math.inf, fates.NEITHER), *walls, Barrier(math.inf, fates.NEITHER)]
        return [
            (low, high)
            for low, high in itertools.pairwise(ends)
            # An interval is free if its middle is. Infinite ends are clipped, so that it has one.
            if not self._fate_at(max(low.place, -1e300) / 2 + min(high.place, 1e300) / 2)
        ]

    def distance(
        self, region: int, values: Sequence[Number], nearer: np.ufunc = np.minimum
    ) -> Number:
        """From a point to a set that needs no box, along the noisy variables. It may be traced.

        `nearer` joins the distances to the parts of a union.
        """
        first, last = self.spans[region, :2].astype(int).tolist()
        gaps: dict[int, Any] = {}
        for row, (code, a, b, _, value) in enumerate(
            self.program[first : last + 1].tolist(), first
        ):
            if code in (straight_line.ABOVE, straight_line.BELOW):
                gap = (
                    value - values[int(a)]
                    if code == straight_line.ABOVE
                    else values[int(a)] - value
                )
                gaps[row] = gap if a < self.noisy else 0.0
            elif code == straight_line.CONSTANT:
                gaps[row] = 0.0 if value else math.inf
            else:
                # An intersection is at least as far as its farthest part.
                gaps[row] = (nearer if code == straight_line.ANY else np.maximum)(gaps[a], gaps[b])
        distance: Number = gaps[last]
        return distance

    def warped(self, warp: Callable[[float], float]) -> "Geometry":
        """The same sets after an increasing change of the one variable."""
        program = self.program.copy()
        for row in program:
            if row[straight_line.OPERATION] in (straight_line.ABOVE, straight_line.BELOW):
                row[straight_line.VALUE] = warp(row[straight_line.VALUE])
        return attrs.evolve(self, program=program)

    def _fate_at(self, place: float) -> int:
        if self.distance(BEFORE, [place]) <= 0:
            return fates.FAILED
        return fates.REACHED if self.distance(REACH, [place]) <= 0 else fates.NEITHER
