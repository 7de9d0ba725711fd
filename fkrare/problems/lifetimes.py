"""The law of a timer's duration, as a table of its cumulative hazard H: minus the log of its tail.

H keeps its digits for a very short life, where it is the chance, and for a very long one.
"""

import math
import numbers
import warnings
from typing import Any, ClassVar

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.problems import octaves
from fkrare.problems.marginals import Continuous, as_frozen, name_of
from fkrare.typing import Floats

_SPACING, _BODY = 2.0**-4, 5.0
"""Of the normal scores at which quantiles are found. Within the second, the law's own tails have
digits to spare, and are read directly. They show kinks and gaps, which quantiles would blur."""
_LONGER = 1.5
"""A copy lingers if 1 over its hazard is this many times the mean."""
_SELDOM, _STRAIGHT = 1e-9, 1e-9
"""Below the first H, and while its power of the age changes by less than the second, no table is
needed."""


@attrs.frozen(eq=False, repr=False)
class Hazard:
    """A continuous law between the ends `low` and `high`.

    Attributes
    ----------
    mean : float
        That of the durations within five normal deviations, so that it is finite.
    oldest : float
        The age beyond which SciPy does not know its tail. It is infinite for most laws.
    lingering : float
        The age from which a copy can expect to last much longer than a new one, if there is one.
    table, inverse : arrays
        Those of `octaves`: H against the time since `low`, or against that over the time until
        `high` if there is an end; and the converse.
    is_inverted : bool
        Whether the inverse is accurate in its cells. At a kink or a gap it is only a first guess.
    """

    name: str
    low: float
    high: float
    median: float
    mean: float
    oldest: float
    lingering: float
    table: Floats
    inverse: Floats
    is_inverted: bool

    @property
    def tables(self) -> tuple[Floats, Floats, Floats]:
        return self.table, self.inverse, np.array([self.low, self.high, self.is_inverted])

    def __repr__(self) -> str:
        return self.name


@attrs.frozen
class Memoryless:
    """An exponential law, whose timers need no ages."""

    mean: float


@attrs.frozen
class Fixed:
    """A duration that is certain."""

    mean: float
    lingering: ClassVar[float] = math.inf


Lifetime = Hazard | Memoryless | Fixed


def lifetime_of(after: object) -> Lifetime:
    if isinstance(after, Lifetime):
        return after
    if isinstance(after, numbers.Real) and not isinstance(after, bool):
        if not 0 <= float(after) < math.inf:
            raise ProblemError(f"A timer's `after` must be finite and not negative, not {after}.")
        return Fixed(float(after))
    # SciPy warns of the quantiles that it cannot find, and those are tested and left out.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if (law := as_frozen(after)) is None:
            raise ProblemError(
                "A timer's `after` must be a number, or a continuous law of scipy.stats with its "
                f"parameters, such as stats.gamma(2), not {after!r}. For a few possible durations, "
                "give each its own timer, and let jumps choose which runs."
            )
        _check_support(law)
        return _tabulated(law)


def _check_support(law: Any) -> None:
    low, high = law.support()
    if np.ndim(low):
        raise ProblemError(f"{name_of(law)} is several laws. Give each a timer of its own.")
    if not low < high:
        raise ProblemError(f"The law {name_of(law)} has a parameter that is out of its range.")
    if low < 0:
        raise ProblemError(
            f"A duration from {name_of(law)} can be negative. Use a law that begins at 0 or later, "
            "such as stats.gamma, stats.lognorm or stats.truncnorm."
        )


def _tabulated(law: Any) -> Hazard | Memoryless:
    from scipy.interpolate import CubicSpline
    from scipy.special import log_ndtr

    scale = Continuous.scale_of(law)
    if (found := scale.quantiles(law, _SPACING)) is None:
        raise ProblemError(
            f"SciPy's quantiles of {name_of(law)} do not agree with its distribution function. "
            "Use another law."
        )
    scores, ages = found
    totals = -log_ndtr(-scores)
    mean = scale.centre / math.log(2)
    misses = abs(ages / (mean * totals) - 1)
    is_body = abs(scores) <= _BODY
    if scale.high == math.inf and misses[is_body].max() < 1e-9 and misses.max() < 1e-4:
        return Memoryless(mean)
    places, logs = scale.straightened(ages), np.log(totals)
    tails = CubicSpline(places, logs)
    first, last = places[is_body][[0, -1]]

    def exact(grid: Floats) -> Floats:
        """Log H, on the scale on which the law's support is the whole line."""
        values: Floats = tails(grid)
        inner = (first < grid) & (grid < last)
        below, above = (each(scale.bent(grid[inner])) for each in (law.cdf, law.sf))
        values[inner] = np.log(np.where(below < 0.5, -np.log1p(-below), -np.log(above)))
        return np.maximum.accumulate(values)

    table = octaves.fitted(exact, _bend_begins(places, logs), places[-1])
    usual = places[abs(scores) < 8]
    inverse, is_inverted = octaves.inverted(exact, usual[0], usual[-1])
    weights = np.exp(-(scores[is_body] ** 2) / 2)
    mean = float(weights @ ages[is_body] / weights.sum())
    is_long = np.diff(ages) > _LONGER * mean * np.diff(totals)
    is_long &= scores[:-1] > 0
    return Hazard(
        name_of(law),
        scale.low,
        scale.high,
        median=scale.centre,
        mean=mean,
        lingering=float(ages[:-1][is_long].min(initial=math.inf)),
        oldest=math.inf if scale.are_ends(scores, ages)[1] or ages[-1] > 1e290 else float(ages[-1]),
        table=table,
        inverse=inverse,
        is_inverted=is_inverted,
    )


def _bend_begins(places: Floats, logs: Floats) -> float:
    """Before this place H is a power of the age, and too small to be read often."""
    last = int(np.argmax(logs > math.log(_SELDOM)))
    slopes = np.diff(logs[: last + 2]) / np.diff(places[: last + 2])
    (bent,) = np.nonzero(abs(slopes / slopes[0] - 1) > _STRAIGHT)
    return float(places[bent[0] - 1 if len(bent) else last])
