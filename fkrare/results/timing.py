"""The probability of the event as a function of the horizon, from one run."""

import math

import attrs
import numpy as np

from fkrare.errors import SimulationError
from fkrare.feynman_kac.population import Population
from fkrare.problems.numbers import Floats
from fkrare.results.arrays import BY_VALUE
from fkrare.results.uncertainty import Measurement

_POINTS = 20


@attrs.frozen
class Timing:
    """The probability of entering the target by each of `times`, which end at the horizon."""

    horizon: float
    can_fail: bool
    """Whether anything but the horizon can end a path in failure."""
    _replicates: int
    _log_scale: float
    _sums: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    """Over replicates, of their estimates by each time."""
    _products: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    """Over replicates, of the products of those estimates at two times."""

    @classmethod
    def of(cls, hits: Population, replicates: int, horizon: float, can_fail: bool) -> "Timing":
        scale = float(hits.log_weights.max(initial=-math.inf))
        row = (np.cumsum(np.bincount(hits.replicate) > 0) - 1)[hits.replicate]
        column = np.searchsorted(_times(horizon)[:-1] * (1 + 1e-9), hits.particles.times)
        cells = (row.max(initial=-1) + 1) * _POINTS
        table = np.bincount(row * _POINTS + column, np.exp(hits.log_weights - scale), cells)
        table = table.reshape(-1, _POINTS).cumsum(axis=1, dtype=float)
        products = np.einsum("ri,rj->ij", table, table)  # BLAS would round by its thread count
        return cls(horizon, can_fail, replicates, scale, table.sum(axis=0), products)

    def __add__(self, other: "Timing") -> "Timing":
        scale = max(self._log_scale, other._log_scale)
        a, b = (math.exp(x._log_scale - scale) if x._sums[-1] else 0.0 for x in (self, other))
        sums = a * self._sums + b * other._sums
        products = a * a * self._products + b * b * other._products
        replicates = self._replicates + other._replicates
        return Timing(self.horizon, self.can_fail, replicates, scale, sums, products)

    @property
    def times(self) -> Floats:
        return _times(self.horizon)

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
        errors = np.full(_POINTS, math.inf)
        np.divide(deviations, self._sums, errors, where=self._sums > 0)
        return errors

    def mean_escape_time(self) -> Measurement:
        """The mean time to the target, with the second half's rate of entry carried on for ever.

        It is refused unless that rate is the same in the third quarter as in the fourth.
        """
        if self.can_fail:
            raise SimulationError("A path that enters `before` has no escape time. Leave it out.")
        chances, half, late = self.probabilities, _POINTS // 2 - 1, 3 * _POINTS // 4 - 1
        if not chances[half] < chances[-1] < 0.99:
            raise SimulationError(
                "The second half of the horizon saw no escapes, or left nobody to escape. Change "
                "the horizon, or read `hits.mean_time`."
            )
        hazard = self._hazard({half: -1, -1: 1})
        bend = self._hazard({half: 1, late: -2, -1: 1})
        if abs(bend.value) > 4 * bend.std_error:
            raise SimulationError(
                "The rate of escape has not settled by half the horizon, so it cannot be carried "
                "on. Use a longer horizon."
            )
        wait = (1 - chances[-1]) * self.horizon / 2 / hazard.value
        spent = self.horizon * (1 - (chances.sum() - chances[-1] / 2) / _POINTS)
        # To first order, an error in the hazard also scales the chance of being left.
        error = (wait + spent * chances[-1]) * hazard.std_error / hazard.value
        return Measurement(float(spent + wait), float(error))

    @property
    def _scatter(self) -> Floats:
        """The covariance of `_sums`."""
        centred = self._products - np.outer(self._sums, self._sums) / self._replicates
        return centred * self._replicates / max(self._replicates - 1, 1)

    def _hazard(self, combination: dict[int, int]) -> Measurement:
        """A combination of the values of -log(1 - probability) at some of the times."""
        weights = np.zeros(_POINTS)
        weights[list(combination)] = list(combination.values())
        slopes = weights / (1 - self.probabilities)
        unit = math.exp(self._log_scale) / self._replicates
        error = unit * math.sqrt(max(float(slopes @ self._scatter @ slopes), 0.0))
        return Measurement(float(-weights @ np.log1p(-self.probabilities)), error)


def _times(horizon: float) -> Floats:
    return np.linspace(0, horizon, _POINTS + 1)[1:]
