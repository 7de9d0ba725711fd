"""The probability of the event as a function of the horizon, from one run."""

import math
from typing import Any

import attrs
import numpy as np

from fkrare.contracts.solution import even_times
from fkrare.errors import SimulationError
from fkrare.feynman_kac.population import Population
from fkrare.problems.problem import Problem
from fkrare.results.arrays import BY_VALUE
from fkrare.results.readout import Curve, table_of
from fkrare.results.tables import as_frame
from fkrare.results.uncertainty import Measurement
from fkrare.typing import Floats

_STEADY = 0.01
"""Rates that differ by less than this share count as the same, however precise they are."""
_FINEST = 1e-7
"""The least relative error whose square is not lost beside 1."""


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
    """The sum over replicates of their estimates by each time, in units of `exp(_log_scale)`."""
    _products: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    """The sum of the products of those estimates at two times, of shape (times, times)."""

    @classmethod
    def of(cls, hits: Population, replicates: int, problem: Problem) -> "Timing":
        times = even_times(problem)
        in_steps = problem.process.discrete_time
        scale = float(hits.log_weights.max(initial=-math.inf))
        # The table has a row for each replicate that has a hit, and a column for each time.
        row = (np.cumsum(np.bincount(hits.replicate) > 0) - 1)[hits.replicate]
        column = np.searchsorted(times[:-1] * (1 + 1e-9), hits.particles.times)
        cells = (row.max(initial=-1) + 1) * len(times)
        table = np.bincount(row * len(times) + column, np.exp(hits.log_weights - scale), cells)
        table = table.reshape(-1, len(times)).cumsum(axis=1, dtype=float)
        products = np.einsum("ri,rj->ij", table, table)  # BLAS would round by its thread count
        can_fail = problem.before is not None
        return cls(times, in_steps, can_fail, replicates, scale, table.sum(axis=0), products)

    @classmethod
    def solved(cls, logs: Floats, rel_error: float, problem: Problem) -> "Timing":
        """From the logs of the probabilities, none of whose errors is more than the last's."""
        sums = np.exp(logs - logs[-1])
        products = np.outer(sums, sums) + np.diag(rel_error**2 + np.square(_FINEST * sums))
        kind = problem.process.discrete_time, problem.before is not None
        return cls(even_times(problem), *kind, 1, float(logs[-1]), sums, products)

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
        """The natural logs of `probabilities`."""
        with np.errstate(divide="ignore"):
            return np.log(self._sums / self._replicates) + self._log_scale

    @property
    def probabilities(self) -> Floats:
        """The estimated probability of having entered the target by each of `times`."""
        return np.exp(self.log_probabilities)

    @property
    def rel_errors(self) -> Floats:
        """The relative standard error of each probability. It is infinite for an estimate of 0."""
        deviations = np.sqrt(np.maximum(np.diag(self._covariance), 0))
        errors = np.full(len(self.times), math.inf)
        np.divide(deviations, self._sums, errors, where=self._sums > 0)
        return errors

    def to_frame(self) -> Any:
        """Make a table with pandas, which must be installed.

        Returns
        -------
        pandas.DataFrame
            A row for each `time`, with its `probability`, `log_probability` and `rel_error`.
        """
        return as_frame(
            table_of(Curve(self.times, self.log_probabilities, self.rel_errors), "time")
        )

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
        (rate, rate_gradient), (earlier, earlier_gradient), (later, later_gradient) = (
            self._rate(first, last) for first, last in ((half, -1), (half, late), (late, -1))
        )
        if abs(later - earlier) > max(
            4 * self._error(later_gradient - earlier_gradient), _STEADY * rate
        ):
            raise SimulationError(
                "The rate of escape has not settled by half the horizon, so it cannot be carried "
                "on. Use a longer horizon."
            )
        # The time within the horizon is the area above the curve, by trapezoids.
        cells = np.diff(times, prepend=0)
        weights = (cells + np.append(cells[1:], -1.0 * self.in_steps)) / 2
        # The curve's second differences give an allowance for the error of the trapezoids.
        bends = (
            np.abs(np.diff(np.diff(chances, prepend=0) / cells)) * (cells[1:] - self.in_steps) ** 2
        )
        # Beyond the horizon the wait is exponential, or for a chain geometric.
        wait = 1 / -math.expm1(-rate) if self.in_steps else 1 / rate
        mean = times[-1] - weights @ chances + (1 - chances[-1]) * wait
        gradient = weights / wait + (1 - chances[-1]) * rate_gradient / rate
        gradient[-1] += 1
        error = math.hypot(wait * self._error(gradient), bends.max() / 2)
        # A solved curve shows a drift in the rate that a simulated one's error would cover.
        return Measurement(
            float(mean), max(error, wait * abs(later / earlier - 1) * (self._replicates == 1))
        )

    @property
    def _covariance(self) -> Floats:
        """The covariance of `_sums`."""
        centred = self._products - np.outer(self._sums, self._sums) / self._replicates
        return centred * self._replicates / max(self._replicates - 1, 1)

    def _rate(self, first: int, last: int) -> tuple[float, Floats]:
        """The hazard rate between two of the times, and its gradient in the probabilities."""
        weights = np.zeros(len(self.times))
        weights[[first, last]] = np.array([-1, 1]) / (self.times[last] - self.times[first])
        return float(-weights @ np.log1p(-self.probabilities)), weights / (1 - self.probabilities)

    def _error(self, gradient: Floats) -> float:
        """The standard error of a function of the probabilities, by the delta method."""
        size = np.abs(gradient).max()
        variance = max(float((gradient / size) @ self._covariance @ (gradient / size)), 0.0)
        return float(size * math.exp(self._log_scale) / self._replicates * math.sqrt(variance))
