"""The law of a timer's duration, as its cumulative hazard H, which is minus the log of its tail.

The table is of log H against the log of the age, where both tails of the usual laws are nearly
straight. So it keeps its digits for a very short life, and for a very long one.
"""

import math
import numbers
import warnings
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced
from fkrare.errors import ProblemError
from fkrare.problems.marginals import Continuous, as_frozen, name_of
from fkrare.typing import Array, Floats, Numeric

_SPACING, _BODY = 2.0**-4, 5.0
"""Of the normal scores at which quantiles are found. Within the second, the law's own tails have
digits to spare, and are read directly. They show kinks and gaps, which quantiles would blur."""
_CELLS, _TOLERANCE = (2**4, 2**8, 2**12, 2**16), 1e-7
"""The sizes of table that are tried, and the error in log H at which one will do."""
_INVERSE_CELLS, _LEAST_LOG = 1024, -16.0
"""Of the rough inverse, which only sizes steps: its cells, and the log H at which it begins."""
_TINY, _LARGEST_LOG = 1e-300, 200.0


@attrs.frozen(eq=False)
class _Polynomials:
    """One in each of some even cells, highest power first. The outer ones go on without end."""

    first: float
    spacing: float
    coefficients: Floats = attrs.field(repr=False)

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        place = (point - self.first) * (1 / self.spacing)
        cell = np.clip(np.floor(place), 0.0, self.coefficients.shape[1] - 1.0)
        step = place - cell
        value, *rest = (_at(row, cell) for row in self.coefficients)
        slope: Array = value
        for number, coefficient in enumerate(rest):
            slope = slope * step + value if number else slope
            value = value * step + coefficient
        return value, slope * (1 / self.spacing)

    @classmethod
    def rising(cls, grid: Floats, values: Floats) -> "_Polynomials":
        """Cubics that never fall (Fritsch and Carlson 1980), with a straight line at each end."""
        from scipy.interpolate import CubicSpline

        rises = np.diff(values)
        limits = 3 * np.minimum(np.append(rises, math.inf), np.append(math.inf, rises))
        places = np.arange(len(grid))
        slopes = np.clip(CubicSpline(places, values)(places, 1), 0, limits)
        left, right = slopes[:-1], slopes[1:]
        cubics = [left + right - 2 * rises, 3 * rises - 2 * left - right, left, values[:-1]]
        ends = [0, 0, slopes[0], values[0] - slopes[0]], [0, 0, slopes[-1], values[-1]]
        spacing = float(grid[-1] - grid[0]) / len(rises)
        return cls(float(grid[0]) - spacing, spacing, np.column_stack([ends[0], cubics, ends[1]]))


def _at(table: Floats, cells: Array) -> Array:
    return take(table, cells) if isinstance(cells, Traced) else table[np.asarray(cells, np.intp)]


@attrs.frozen(eq=False, repr=False)
class Hazard:
    """A continuous law. Its methods take traced ages as well as plain ones.

    Attributes
    ----------
    oldest : float
        The age beyond which SciPy does not know its tail. It is infinite for most laws.
    mean : float
        That of the durations within five normal deviations, so that it is finite.
    """

    name: str
    low: float
    high: float
    median: float
    mean: float
    oldest: float
    _logs: _Polynomials
    _inverse: _Polynomials

    def __repr__(self) -> str:
        return self.name

    def __call__(self, ages: Array) -> tuple[Array, Array]:
        """The cumulative hazard, and the hazard."""
        lived = np.maximum(ages - self.low, _TINY)
        place = np.log(lived)
        stretch = 1 / lived
        if self.high < math.inf:
            left = np.maximum(self.high - ages, _TINY)
            place = place - np.log(left)
            stretch = stretch + 1 / left
        log, slope = self._logs(place)
        total = np.where(ages > self.low, np.exp(np.minimum(log, _LARGEST_LOG)), 0.0)
        return total, np.minimum(total * slope * stretch, 1 / _TINY)

    def wait(self, age: Array, total: Array, more: Numeric) -> Array:
        """About how long the cumulative hazard takes to grow by `more`, from `total` at an age."""
        logs = (np.maximum(np.log(each), _LEAST_LOG) for each in (total, total + more))
        now, then = (self._age(self._inverse(each)[0]) for each in logs)
        # Round-off must not hold an age back from the end of its law.
        found: Array = np.maximum(then - np.minimum(now, age), 1e-12 * age)
        return found

    def _age(self, place: Array) -> Array:
        grown: Array = np.exp(np.minimum(place, -math.log(_TINY)))
        if self.high == math.inf:
            return self.low + grown
        age: Array = self.high - (self.high - self.low) / (1 + grown)
        return age


@attrs.frozen
class Memoryless:
    """An exponential law, whose timers need no ages."""

    mean: float


@attrs.frozen
class Fixed:
    """A duration that is certain."""

    mean: float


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
        values: Floats = tails(grid)
        inner = (first < grid) & (grid < last)
        below, above = (each(scale.bent(grid[inner])) for each in (law.cdf, law.sf))
        values[inner] = np.log(np.where(below < 0.5, -np.log1p(-below), -np.log(above)))
        return np.maximum.accumulate(values)

    weights = np.exp(-(scores[is_body] ** 2) / 2)
    rough = np.linspace(max(logs[0], _LEAST_LOG), logs[-1], _INVERSE_CELLS + 1)
    inverse = np.interp(rough, logs, places)
    lines = np.array([np.diff(inverse), inverse[:-1]])
    return Hazard(
        name_of(law),
        scale.low,
        scale.high,
        median=scale.centre,
        mean=float(weights @ ages[is_body] / weights.sum()),
        oldest=math.inf if scale.are_ends(scores, ages)[1] or ages[-1] > 1e290 else float(ages[-1]),
        logs=_fitted(exact, _bend_begins(places, logs), places[-1]),
        inverse=_Polynomials(float(rough[0]), float(rough[1] - rough[0]), lines),
    )


def _bend_begins(places: Floats, logs: Floats) -> float:
    """Before this place the table can be a straight line, as it is for a power of the age."""
    middle = int(np.argmax(logs > math.log(0.1)))
    slopes = np.diff(logs[: middle + 1]) / np.diff(places[: middle + 1])
    (bent,) = np.nonzero(abs(slopes / slopes[0] - 1) > _TOLERANCE / 100)
    return float(places[max(bent[0] - 1, 0) if len(bent) else middle])


def _fitted(exact: Any, first: float, last: float) -> _Polynomials:
    """The smallest table that is right between its knots. At a kink even the largest is not."""
    for cells in _CELLS:
        grid = np.linspace(first, last, 2 * cells + 1)
        values = exact(grid)
        table = _Polynomials.rising(grid[::2], values[::2])
        if abs(table(grid)[0] - values).max() < _TOLERANCE:
            break
    return table
