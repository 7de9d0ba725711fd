"""What several runs say of the process itself: an exact run, or a limit as dt goes to 0."""

import collections
import math
import statistics
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.results.estimate import Estimate
from fkrare.results.text import format_error, format_log
from fkrare.results.uncertainty import Interval, tail_of
from fkrare.typing import Floats

_MAX_TERMS = 3
"""The fit is at most quadratic. More terms would leave less bias, but amplify the noise."""


@attrs.frozen
class Bias:
    """A run's probability over the reference's, less 1, with a 95% interval from low to high."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:+.1%} [{self.low:+.1%}, {self.high:+.1%}]"


@attrs.frozen(eq=False)
class Reference:
    """The best value that several runs give for the process itself.

    Its log is a weighted sum of theirs: the log of one exact run, or an extrapolation to dt = 0.
    """

    extrapolated: bool
    description: str
    _weights: Floats = attrs.field(repr=False)
    _logs: Floats = attrs.field(repr=False)
    _errors: Floats = attrs.field(repr=False)
    _truncation: float = attrs.field(repr=False)
    """An allowance for the terms in dt that an extrapolation leaves out."""

    @classmethod
    def of(cls, runs: Sequence[Estimate]) -> "Reference | None":
        usable = [k for k, run in enumerate(runs) if math.isfinite(run.rel_error)]
        logs, errors, weights = np.zeros((3, len(runs)))
        logs[usable] = [runs[k].log_probability for k in usable]
        errors[usable] = [runs[k].rel_error for k in usable]
        if exact := [k for k in usable if not runs[k].discretised]:
            weights[min(exact, key=lambda k: errors[k])] = 1.0
            return cls(False, "the most precise exact run", weights, logs, errors, 0.0)
        by_backend: dict[str, dict[int, float]] = collections.defaultdict(dict)
        for k in usable:
            if step := runs[k].discretisation:
                by_backend[family_of(runs[k])][k] = step.dt**step.order
        name = max(by_backend, key=lambda each: len(set(by_backend[each].values())), default="")
        members = list(by_backend[name])
        powers = np.array(list(by_backend[name].values()))
        if len(set(powers)) < 2:
            return None
        weights[members], truncation = _extrapolate(powers, logs[members], errors[members])
        description = f"extrapolated to dt = 0 from {len(set(powers))} steps of {name}, not exact"
        return cls(True, description, weights, logs, errors, truncation)

    @property
    def log_probability(self) -> float:
        """The natural log of `probability`."""
        return float(self._weights @ self._logs)

    @property
    def probability(self) -> float:
        """The probability that biases are measured against."""
        return math.exp(self.log_probability)

    @property
    def rel_error(self) -> float:
        """Its relative standard error, with an allowance for what an extrapolation leaves out."""
        return self._error_of(self._weights)

    def confidence_interval(self, confidence: float = 0.95) -> Interval:
        """Compute a normal confidence interval for the probability, on the log scale.

        Parameters
        ----------
        confidence : float, default 0.95
            The chance that such an interval holds the true value.

        Returns
        -------
        Interval
            Its ends are `low` and `high`.
        """
        reach = _quantile(confidence) * self.rel_error
        return Interval(self.log_probability - reach, self.log_probability + reach)

    def bias_of(self, run: int) -> Bias | None:
        """None for the reference run itself, and for one that found nothing."""
        weights = np.eye(len(self._logs))[run] - self._weights
        if not (weights.any() and self._errors[run]):
            return None
        gap = float(weights @ self._logs)
        reach = _quantile(0.95) * self._error_of(weights)
        # The exponential overflows just above 709.
        return Bias(*np.expm1(np.minimum([gap, gap - reach, gap + reach], 700)).tolist())

    def __str__(self) -> str:
        value = format_log(self.log_probability) + format_error(self.rel_error)
        return f"{value} {self.confidence_interval()}, {self.description}"

    def _error_of(self, weights: Floats) -> float:
        return math.hypot(*(weights * self._errors), self._truncation)


def family_of(run: Estimate) -> str:
    """The name of a run's backend, without its options."""
    return run.backend.partition(":")[0]


def _quantile(confidence: float) -> float:
    return statistics.NormalDist().inv_cdf(1 - tail_of(confidence))


def _extrapolate(powers: Floats, logs: Floats, errors: Floats) -> tuple[Floats, float]:
    """Richardson's extrapolation of the logs to dt = 0, by weighted least squares.

    `powers` are the runs' `dt**order`. It returns each run's weight in the polynomial's value at 0,
    and a standard error for the first term that is left out. That term is guessed from the series
    of `log(1 + c * power)`, and is counted as two standard errors.
    """
    powers, terms = powers / powers.max(), min(len(set(powers)), _MAX_TERMS)
    errors = np.maximum(errors, 1e-12)
    design = np.vander(powers, terms, increasing=True)
    fit = np.linalg.pinv(design / errors[:, np.newaxis]) / errors
    first_order = fit[1] @ logs
    return fit[0], abs(float(fit[0] @ (first_order * powers) ** terms)) / terms / 2
