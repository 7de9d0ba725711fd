"""When a lane stops, short of the end of its path."""

from abc import ABC, abstractmethod
from typing import ClassVar

import attrs

from fkrare.typing import Array, Numeric


@attrs.frozen
class LaneRule(ABC):
    """When a lane stops, for an algorithm with a loop of its own: see `Kernel.drive`.

    Subclass it as a frozen attrs class, and give it `rows` and `apply`.
    """

    rows: ClassVar[int]
    """How many rows the lanes hold for the rule, after a particle's columns."""

    @abstractmethod
    def apply(self, importance: Numeric, rows: list[Array]) -> tuple[list[Array], Numeric]:
        """Decide, after a step, whether the lane stops. It is traced, as a step is.

        Parameters
        ----------
        importance : float
            The importance of the particle after the step.
        rows : list of float
            The lane's value in each of the rule's rows.

        Returns
        -------
        rows : list of float
            Their new values.
        stop : bool
            Whether the lane stops.
        """


@attrs.frozen
class AtLevel(LaneRule):
    """Stops a lane at a level. The rows are the level, and the particle's place in its table."""

    rows: ClassVar[int] = 2

    def apply(self, importance: Numeric, rows: list[Array]) -> tuple[list[Array], Numeric]:
        return rows, importance >= rows[0]


@attrs.frozen
class Countdown(LaneRule):
    """Stops a lane after some steps.

    Its first row holds the steps that are left. The second is free for the loop's own use.
    """

    rows: ClassVar[int] = 2

    def apply(self, importance: Numeric, rows: list[Array]) -> tuple[list[Array], Numeric]:
        return [rows[0] - 1.0, rows[1]], rows[0] <= 1.0
