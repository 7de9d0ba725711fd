"""When a lane stops, short of the end of its path."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs


@attrs.frozen
class LaneRule(ABC):
    """For an algorithm with a loop of its own: see `Kernel.drive`. Subclass it as frozen attrs."""

    rows: ClassVar[int]
    """How many rows the lanes hold for the rule, after a particle's columns."""

    @abstractmethod
    def apply(self, importance: Any, rows: list[Any]) -> tuple[list[Any], Any]:
        """After a step: the rows' new values, and whether to stop. It is traced, as a step is."""


@attrs.frozen
class AtLevel(LaneRule):
    """The rows are the level, and the particle's place in its table."""

    rows: ClassVar[int] = 2

    def apply(self, importance: Any, rows: list[Any]) -> tuple[list[Any], Any]:
        return rows, importance >= rows[0]


@attrs.frozen
class Countdown(LaneRule):
    """Stops a lane after some steps. The rows are those that are left, and one for the loop."""

    rows: ClassVar[int] = 2

    def apply(self, importance: Any, rows: list[Any]) -> tuple[list[Any], Any]:
        return [rows[0] - 1.0, rows[1]], rows[0] <= 1.0
