"""Sets of states, given by thresholds on a score."""

import math
from abc import ABC, abstractmethod

import attrs

from fkrare.errors import ProblemError
from fkrare.functions.numbers import finite_number
from fkrare.typing import Function, Numeric


def _level(value: float) -> float:
    return finite_number(value, "A region's level")


def _score(value: Function | None) -> Function | None:
    if value is not None and not callable(value):
        raise ProblemError(f"A region's score, like its bounds, must be a function, not {value!r}.")
    return value


class Region(ABC):
    """The base class of sets that are given by thresholds on a score.

    A region holds the states whose score lies outside an open interval, its `gap`. Unlike a
    predicate, it says how far a state is from the set, so it can serve as the importance.

    Exact simulation needs bounds on the score over a box. It derives them from a score that is
    plain arithmetic. For another, give `bounds(low, high) -> (least, most)`, where `low` and `high`
    are the box's corners. They must close in on the score as the box shrinks.

    Attributes
    ----------
    score : function or None
        The function of the state that the thresholds apply to. None is the state itself.
    bounds : function or None
        The bounds on the score over a box, if they were given.
    """

    score: Function | None
    bounds: Function | None

    @property
    @abstractmethod
    def gap(self) -> tuple[float, float]:
        """The open interval of scores that are not in the region. An end may be infinite."""

    @abstractmethod
    def importance(self, score: Numeric) -> Numeric:
        """Turn a score into the default importance, for a region that is the target.

        Parameters
        ----------
        score : number or array
            The score of a state, or of several.

        Returns
        -------
        number or array
            A value that grows as the score nears the region.
        """

    def contains(self, score: Numeric) -> Numeric:
        """Test whether a state with a given score is in the region.

        Parameters
        ----------
        score : number or array
            The score of a state, or of several.

        Returns
        -------
        bool or array of bool
            Whether each is in the region. The thresholds themselves are.
        """
        low, high = self.gap
        if math.isinf(low):
            return score >= high
        return score <= low if math.isinf(high) else (score <= low) | (score >= high)

    def overlaps(self, other: "Region") -> bool:
        """Test whether the thresholds alone show that two regions share states.

        Parameters
        ----------
        other : Region
            The region to compare with.

        Returns
        -------
        bool
            Whether they are known to overlap. It is false if their scores are different functions.
        """
        low, high = self.gap
        other_low, other_high = other.gap
        both_below = math.isfinite(low) and math.isfinite(other_low)
        both_above = math.isfinite(high) and math.isfinite(other_high)
        crossed = high <= other_low or other_high <= low
        return self.score is other.score and (both_below or both_above or crossed)


@attrs.frozen
class Above(Region):
    """The states with `score(x) >= level`.

    As a target, its importance is the score.

    Parameters
    ----------
    level : float
        The lowest score in the region.
    score : function, optional
        A number for each state. By default a one-dimensional state is its own score.
    bounds : function, optional
        Bounds on the score over a box, for exact simulation: see `Region`. By default they are
        derived from the score.
    """

    level: float = attrs.field(converter=_level)
    score: Function | None = attrs.field(default=None, converter=_score)
    bounds: Function | None = attrs.field(default=None, converter=_score, kw_only=True)

    @property
    def gap(self) -> tuple[float, float]:
        """The scores outside the region, `(-inf, level)`."""
        return -math.inf, self.level

    def importance(self, score: Numeric) -> Numeric:
        return score


@attrs.frozen
class Below(Region):
    """The states with `score(x) <= level`.

    As a target, its importance is minus the score.

    Parameters
    ----------
    level : float
        The highest score in the region.
    score : function, optional
        A number for each state. By default a one-dimensional state is its own score.
    bounds : function, optional
        Bounds on the score over a box, for exact simulation: see `Region`. By default they are
        derived from the score.
    """

    level: float = attrs.field(converter=_level)
    score: Function | None = attrs.field(default=None, converter=_score)
    bounds: Function | None = attrs.field(default=None, converter=_score, kw_only=True)

    @property
    def gap(self) -> tuple[float, float]:
        """The scores outside the region, `(level, inf)`."""
        return self.level, math.inf

    def importance(self, score: Numeric) -> Numeric:
        return -score


@attrs.frozen
class Outside(Region):
    """The states with `score(x) <= low` or `score(x) >= high`.

    As a target, its importance is the score's distance from the middle of the two.

    Parameters
    ----------
    low : float
        The highest score in the region's lower part.
    high : float
        The lowest score in its upper part. It must be above `low`.
    score : function, optional
        A number for each state. By default a one-dimensional state is its own score.
    bounds : function, optional
        Bounds on the score over a box, for exact simulation: see `Region`. By default they are
        derived from the score.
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
        """The scores outside the region, `(low, high)`."""
        return self.low, self.high

    def importance(self, score: Numeric) -> Numeric:
        return abs(score - (self.low + self.high) / 2)  # type: ignore[return-value]
