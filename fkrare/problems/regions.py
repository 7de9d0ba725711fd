"""Sets of states, given by thresholds on a score."""

import math
from abc import ABC, abstractmethod
from typing import Any

import attrs

from fkrare.errors import ProblemError
from fkrare.problems.functions import Function
from fkrare.problems.numbers import finite_number


def _level(value: float) -> float:
    return finite_number(value, "A region's level")


def _score(value: Function | None) -> Function | None:
    if value is not None and not callable(value):
        raise ProblemError(f"A region's score, like its bounds, must be a function, not {value!r}.")
    return value


class Region(ABC):
    """The states whose score lies outside an open interval, its `gap`.

    Exact simulation needs bounds on the score over a box. It derives them from a score that is
    plain arithmetic. For another, give ``bounds(low, high) -> (least, most)``, where `low` and
    `high` are the box's corners. They must close in on the score as the box shrinks.
    """

    score: Function | None
    bounds: Function | None

    @property
    @abstractmethod
    def gap(self) -> tuple[float, float]:
        """The open interval of scores that are not in the region. An end may be infinite."""

    @abstractmethod
    def importance(self, score: Any) -> Any:
        """A value that grows as `score` nears the region."""

    def contains(self, score: Any) -> Any:
        """Whether a state with this score is in the region."""
        low, high = self.gap
        if math.isinf(low):
            return score >= high
        return score <= low if math.isinf(high) else (score <= low) | (score >= high)

    def overlaps(self, other: "Region") -> bool:
        """Whether the thresholds alone show that the two regions share states."""
        (low, high), (other_low, other_high) = self.gap, other.gap
        both_below = math.isfinite(low) and math.isfinite(other_low)
        both_above = math.isfinite(high) and math.isfinite(other_high)
        crossed = high <= other_low or other_high <= low
        return self.score is other.score and (both_below or both_above or crossed)


@attrs.frozen
class Above(Region):
    """The states with ``score(x) >= level``. A one-dimensional state is its own score."""

    level: float = attrs.field(converter=_level)
    score: Function | None = attrs.field(default=None, converter=_score)
    bounds: Function | None = attrs.field(default=None, converter=_score, kw_only=True)

    @property
    def gap(self) -> tuple[float, float]:
        return -math.inf, self.level

    def importance(self, score: Any) -> Any:
        return score


@attrs.frozen
class Below(Region):
    """The states with ``score(x) <= level``. As a target, its importance is minus the score."""

    level: float = attrs.field(converter=_level)
    score: Function | None = attrs.field(default=None, converter=_score)
    bounds: Function | None = attrs.field(default=None, converter=_score, kw_only=True)

    @property
    def gap(self) -> tuple[float, float]:
        return self.level, math.inf

    def importance(self, score: Any) -> Any:
        return -score


@attrs.frozen
class Outside(Region):
    """The states with ``score(x) <= low`` or ``score(x) >= high``.

    As a target, its importance is the score's distance from the middle of the two.
    """

    low: float = attrs.field(converter=_level)
    high: float = attrs.field(converter=_level)
    score: Function | None = attrs.field(default=None, converter=_score)
    bounds: Function | None = attrs.field(default=None, converter=_score, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.low >= self.high:
            raise ProblemError(f"Outside needs low < high, but got {self.low} and {self.high}.")

    @property
    def gap(self) -> tuple[float, float]:
        return self.low, self.high

    def importance(self, score: Any) -> Any:
        return abs(score - (self.low + self.high) / 2)
