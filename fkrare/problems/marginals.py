"""A SciPy law's quantile as a function of the normal score, from a table."""

import math
from typing import Any

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.typing import Array, Flags, Floats

_FURTHEST = 37.0
"""A normal score whose tail, 6e-300, is about the least that floats hold."""
_SPACINGS = 2.0**-5, 2.0**-9
"""Of the scores in a table: for a smooth density, and for a kinked one."""
_TOLERANCE = 1e-5
"""The most that a quantile may move a score, which moves a chance of 1e-20 by a part in 1e4."""
_AT_END = 1e-9
"""A value this near an end of the support, in interquartile ranges, counts as that end."""
_MOST_VALUES, _FEWEST = 100_000, 5
"""The most values of a discrete law on each side of its median, and the fewest of another."""
_OFFSETS = np.append(0, np.geomspace(1e-5, 300, 100_000))
"""Where a density is integrated, from a value outward on the straightened scale."""


@attrs.frozen(eq=False)
class _Renamed:
    """One of SciPy's newer distributions, with the methods that a frozen law has."""

    law: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.law, {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}.get(name, name))


def as_frozen(law: Any) -> Any:
    """A continuous law of any of SciPy's kinds with a frozen one's methods, or else None."""
    from scipy import stats  # slow to import

    if isinstance(law, stats.rv_continuous):  # such as a histogram, which has no parameters
        return None if law.numargs else law()
    if isinstance(getattr(law, "dist", None), stats.rv_continuous):
        return law
    is_newer = hasattr(law, "iccdf") and not isinstance(law, type)
    return _Renamed(law) if is_newer and np.isfinite(law.pdf(law.median())).all() else None


def name_of(law: Any) -> str:
    if isinstance(law, _Renamed):
        return str(law.law)
    given = [*map(str, law.args), *(f"{name}={value}" for name, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(given)})"


def _scores(law: Any, values: Floats) -> Floats:
    """The normal scores of the chances up to some values. Each tail keeps its own digits."""
    from scipy.special import ndtri

    below = law.cdf(values)
    return np.asarray(np.where(below < 0.5, ndtri(below), -ndtri(law.sf(values))), float)


def _require_known(scores: Array, known: tuple[float, float]) -> None:
    if np.any((scores < known[0]) | (scores > known[1])):
        raise ValueError("a draw is further into its law's tail than SciPy's quantiles go")


@attrs.frozen(eq=False)
class Discrete:
    """The value is the first whose edge, a normal score, is not below the draw's."""

    values: Floats
    edges: Floats
    known: tuple[float, float]

    @classmethod
    def of(cls, law: Any) -> "Discrete":
        low, high = law.support()
        if (listed := getattr(law.dist, "xk", None)) is not None:
            values = listed + (low - listed[0])
        else:
            values = law.median() + np.arange(-_MOST_VALUES, _MOST_VALUES)
            values = values[(low <= values) & (values <= high)]
        edges = np.maximum.accumulate(_scores(law, values))
        last = np.searchsorted(edges, _FURTHEST)
        kept = slice(np.searchsorted(edges, -_FURTHEST), last + 1)
        # A law that gives its upper tail as 1 less its distribution function runs out of digits.
        is_whole = last < len(values) and (values[last] == high or edges[last] < math.inf)
        top = math.inf if is_whole else edges[: max(last, 1)][-1]
        bottom = -math.inf if kept.start or values[0] == low else edges[0]
        return cls(values[kept] * 1.0, edges[kept][:-1], (float(bottom), float(top)))

    def __call__(self, scores: Array) -> Array:
        _require_known(scores, self.known)
        return np.take(self.values, np.searchsorted(self.edges, scores))


@attrs.frozen(eq=False)
class Continuous:
    """A cubic spline in the score, on a scale where the support is the whole line.

    That scale keeps the digits of the distance to a finite end, and tames a heavy tail.
    """

    low: float
    high: float
    centre: float
    spread: float
    first: float = 0.0
    spacing: float = 1.0
    cubics: Floats = attrs.Factory(lambda: np.zeros((4, 1)))
    known: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of(cls, law: Any) -> "Continuous":
        blank = cls.scale_of(law)
        for spacing in _SPACINGS:
            if table := blank._fitted(law, spacing):
                return table
        raise ProblemError(
            f"The quantiles of {name_of(law)} are too uneven to tabulate. Draw it in a function of "
            "rng, and give that as the inputs."
        )

    @classmethod
    def scale_of(cls, law: Any) -> "Continuous":
        """One that has the law's scale, and no spline yet."""
        lower, centre, upper = law.ppf(np.array([0.25, 0.5, 0.75])).tolist()
        low, high = map(float, law.support())
        return cls(low, high, centre, upper - lower)

    def quantiles(self, law: Any, spacing: float) -> tuple[Floats, Floats] | None:
        """An odd number of evenly spaced scores and their values, as far out as they are known."""
        from scipy.special import ndtr

        scores = np.arange(-_FURTHEST, _FURTHEST + spacing, spacing)
        middle = len(scores) // 2
        lower = self._outward(law, law.ppf(ndtr(scores[middle::-1])), scores[middle::-1])
        upper = self._outward(law, law.isf(ndtr(-scores[middle:])), scores[middle:])
        if min(len(lower), len(upper)) < _FEWEST:
            return None
        known = scores[middle - len(lower) + 1 : middle + len(upper)]
        return known, np.append(lower[:0:-1], upper)

    def are_ends(self, scores: Floats, values: Floats) -> Flags:
        """Whether the first and the last of the `quantiles` leave nothing out."""
        is_at_end = abs(values[[0, -1]] - [self.low, self.high]) <= _AT_END * self.spread
        return np.asarray(is_at_end | (abs(scores[[0, -1]]) > _FURTHEST - 1))

    def _fitted(self, law: Any, spacing: float) -> "Continuous | None":
        from scipy.interpolate import CubicSpline

        if (found := self.quantiles(law, spacing / 2)) is None:
            return None
        scores, values = found
        spline = CubicSpline(scores[::2], self.straightened(values[::2]))
        misses = abs(spline(scores) - self.straightened(values))
        if (misses > 10 * _TOLERANCE * spline(scores, 1)).any():
            return None
        is_at_end = self.are_ends(scores, values)
        bottom, top = np.where(is_at_end, [-math.inf, math.inf], scores[[0, -1]]).tolist()
        return attrs.evolve(
            self, first=float(scores[0]), spacing=spacing, cubics=spline.c, known=(bottom, top)
        )

    def _outward(self, law: Any, values: Floats, scores: Floats) -> Floats:
        """An odd number of one side's quantiles, from the median as far out as they are known.

        Many laws have their upper tail as 1 less the distribution function, which ends near 1e-12.
        From where the quantiles no longer give their chances back, the density is integrated.
        """
        count = int(np.argmin(np.append(abs(_scores(law, values) - scores) <= _TOLERANCE, False)))
        values = values[:count]
        if 1 < count < len(scores):
            values = np.append(values, self._integrated(law, values[-1], scores[count - 1 :]))
        return values[: (len(values) - 1) // 2 * 2 + 1]

    def _integrated(self, law: Any, value: float, scores: Floats) -> Floats:
        """The quantiles at some of the scores after the first, which is that of the value."""
        from scipy.special import exprel, ndtri_exp

        grid = self.straightened(np.array(value)) + np.sign(scores[0]) * _OFFSETS
        logs = law.logpdf(places := self.bent(grid))
        masses = np.log(abs(np.diff(places)) * exprel(np.diff(logs))) + logs[:-1]
        masses = np.where(masses < math.inf, masses, -math.inf)
        tails = np.logaddexp.accumulate(masses[::-1])[::-1]
        margins = np.minimum(places - self.low, self.high - places)[:-1]
        is_whole = (tails > masses[-1] - math.log(_AT_END)) & (margins > _AT_END * self.spread / 50)
        found = -ndtri_exp(tails[is_whole])
        if not (len(found) and abs(found[0] - abs(scores[0])) <= 3 * _TOLERANCE):
            return np.zeros(0)
        wanted = abs(scores[1:])
        return self.bent(np.interp(wanted[wanted < found[-1]], found, grid[:-1][is_whole]))

    def straightened(self, values: Floats) -> Floats:
        if self.low == -math.inf and self.high == math.inf:
            return np.arcsinh((values - self.centre) / self.spread)
        above = np.log(values - self.low) if self.low > -math.inf else 0.0
        below = np.log(self.high - values) if self.high < math.inf else 0.0
        return np.asarray(above - below)

    def __call__(self, scores: Array) -> Array:
        _require_known(scores, self.known)
        cells = self.cubics.shape[1]
        place = np.clip((scores - self.first) / self.spacing, 0.0, cells)
        cell = np.minimum(np.floor(place), cells - 1)
        step = (place - cell) * self.spacing
        y: Array = 0.0 * step
        for coefficients in self.cubics:
            y = y * step + np.take(coefficients, cell.astype(np.int64))
        return self.bent(y)

    def bent(self, y: Array) -> Array:
        """The inverse of `straightened`."""
        if self.low == -math.inf:
            return self.high - np.exp(-y) if self.high < math.inf else self._on_the_line(y)
        if self.high == math.inf:
            return self.low + np.exp(y)
        near: Array = (self.high - self.low) / (1 + np.exp(abs(y)))
        return np.where(y < 0, self.low + near, self.high - near)

    def _on_the_line(self, y: Array) -> Array:
        values: Array = self.centre + self.spread * np.sinh(y)
        return values
