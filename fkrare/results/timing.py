"""The probability of the event as a function of the horizon, from one run."""

import math

import attrs
import numpy as np

from fkrare.errors import SimulationError
from fkrare.feynman_kac.population import Population
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem
from fkrare.results.arrays import BY_VALUE
from fkrare.results.uncertainty import Measurement

_POINTS = 20


@attrs.frozen
class Timing:
    """The probability of entering the target by each of `times`, which end at the horizon."""

    times: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    in_steps: bool
    can_fail: bool
    """Whether anything but the horizon can end a path in failure."""
    _replicates: int
    _log_scale: float
    _sums: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    """Over replicates, of their estimates by each time."""
    _products: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    """Over replicates, of the products of those estimates at two times."""

    @classmethod
    def of(cls, hits: Population, replicates: int, problem: Problem) -> "Timing":
        times = np.linspace(0, problem.horizon or 0, _POINTS + 1)[1:]
        in_steps = problem.process.discrete_time
        if in_steps:
            times = np.unique(np.ceil(times - 1e-9))
        scale = float(hits.log_weights.max(initial=-math.inf))
        row = (np.cumsum(np.bincount(hits.replicate) > 0) - 1)[hits.replicate]
        column = np.searchsorted(times[:-1] * (1 + 1e-9), hits.particles.times)
        cells = (row.max(initial=-1) + 1) * len(times)
        table = np.bincount(row * len(times) + column, np.exp(hits.log_weights - scale), cells)
        table = table.reshape(-1, len(times)).cumsum(axis=1, dtype=float)
        products = np.einsum("ri,rj->ij", table, table)  # BLAS would round by its thread count
        can_fail = problem.before is not None
        return cls(times, in_steps, can_fail, replicates, scale, table.sum(axis=0), products)

    def __add__(self, other: "Timing") -> "Timing":
        scale = max(self._log_scale, other._log_scale)
        a, b = (math.exp(x._log_scale - scale) if x._sums[-1] else 0.0 for x in (self, other))
        return attrs.evolve(
            self,
            replicates=self._replicates + other._replicates,
            log_scale=scale,
            sums=a * self._sums + b * other._sums,
            products=a * a * self._products + b * b * other._products,
        )

    @property
    def log_probabilities(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self._sums / self._replicates) + self._log_scale

    @property
    def probabilities(self) -> Floats:
        return np.exp(self.log_probabilities)

    @property
    def rel_errors(self) -> Floats:
        deviations = np.sqrt(np.maximum(np.diag(self._scatter), 0))
        errors = np.full(len(self.times), math.inf)
        np.divide(deviations, self._sums, errors, where=self._sums > 0)
        return errors

    def mean_escape_time(self) -> Measurement:
        """The mean time to the target, with the second half's rate of entry carried on for ever.

        It is refused unless that rate is the same in the third quarter as in the fourth.
        """
        if self.can_fail:
            raise SimulationError("A path that enters `before` has no escape time. Leave it out.")
        times, chances = self.times, self.probabilities
        half, late = len(times) // 2 - 1, 3 * len(times) // 4 - 1
        if len(times) < 4 or not chances[half] < chances[-1] < 0.99:
            raise SimulationError(
                "The second half of the horizon is too short, saw no escapes, or left nobody to "
                "escape. Change the horizon, or read `hits.mean_time`."
            )
        (rate, slopes), (earlier, earlier_slopes), (later, later_slopes) = (
            self._rate(first, last) for first, last in ((half, -1), (half, late), (late, -1))
        )
        if abs(later - earlier) > 4 * self._error(later_slopes - earlier_slopes):
            raise SimulationError(
                "The rate of escape has not settled by half the horizon, so it cannot be carried "
                "on. Use a longer horizon."
            )
        # The time within the horizon is the area above the curve, by trapezoids.
        cells = np.diff(times, prepend=0)
        weights = (cells + np.append(cells[1:], -1.0 * self.in_steps)) / 2
        bends = (
            np.abs(np.diff(np.diff(chances, prepend=0) / cells)) * (cells[1:] - self.in_steps) ** 2
        )
        wait = 1 / -math.expm1(-rate) if self.in_steps else 1 / rate
        mean = times[-1] - weights @ chances + (1 - chances[-1]) * wait
        gradient = weights / wait + (1 - chances[-1]) * slopes / rate
        gradient[-1] += 1
        return Measurement(float(mean), math.hypot(wait * self._error(gradient), bends.max() / 2))

    @property
    def _scatter(self) -> Floats:
        """The covariance of `_sums`."""
        centred = self._products - np.outer(self._sums, self._sums) / self._replicates
        return centred * self._replicates / max(self._replicates - 1, 1)

    def _rate(self, first: int, last: int) -> tuple[float, Floats]:
        """Of entry between two of the times, and its slope in each probability."""
        weights = np.zeros(len(self.times))
        weights[[first, last]] = np.array([-1, 1]) / (self.times[last] - self.times[first])
        return float(-weights @ np.log1p(-self.probabilities)), weights / (1 - self.probabilities)

    def _error(self, slopes: Floats) -> float:
        """Of a function of the probabilities that has these slopes."""
        size = np.abs(slopes).max()
        variance = max(float((slopes / size) @ self._scatter @ (slopes / size)), 0.0)
        return float(size * math.exp(self._log_scale) / self._replicates * math.sqrt(variance))
