"""What several runs say of the process itself: an exact run, or a limit as dt goes to 0."""

import collections
import math
import statistics
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.problems.numbers import Floats
from fkrare.results.estimate import Estimate
from fkrare.results.text import format_error, format_log
from fkrare.results.uncertainty import Interval, tail_of

_MAX_TERMS = 3


@attrs.frozen
class Bias:
    """A run's probability over the reference's, less 1, with a 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:+.1%} [{self.low:+.1%}, {self.high:+.1%}]"


@attrs.frozen(eq=False)
class Reference:
    """A combination of the logs of independent runs."""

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
        families: dict[str, dict[int, float]] = collections.defaultdict(dict)
        for k in usable:
            if step := runs[k].discretisation:
                families[family_of(runs[k])][k] = step.dt**step.order
        name = max(families, key=lambda each: len(set(families[each].values())), default="")
        members, powers = list(families[name]), np.array(list(families[name].values()))
        if len(set(powers)) < 2:
            return None
        weights[members], truncation = _extrapolate(powers, logs[members], errors[members])
        description = f"extrapolated to dt = 0 from {len(set(powers))} steps of {name}, not exact"
        return cls(True, description, weights, logs, errors, truncation)

    @property
    def log_probability(self) -> float:
        return float(self._weights @ self._logs)

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def rel_error(self) -> float:
        return self._error_of(self._weights)

    def confidence_interval(self, confidence: float = 0.95) -> Interval:
        reach = _quantile(confidence) * self.rel_error
        return Interval(self.log_probability - reach, self.log_probability + reach)

    def bias_of(self, run: int) -> Bias | None:
        """None for the reference run itself, and for one that found nothing."""
        weights = np.eye(len(self._logs))[run] - self._weights
        if not (weights.any() and self._errors[run]):
            return None
        gap, reach = float(weights @ self._logs), _quantile(0.95) * self._error_of(weights)
        return Bias(*np.expm1(np.minimum([gap, gap - reach, gap + reach], 700)).tolist())

    def __str__(self) -> str:
        value = format_log(self.log_probability) + format_error(self.rel_error)
        return f"{value} {self.confidence_interval()}, {self.description}"

    def _error_of(self, weights: Floats) -> float:
        return math.hypot(*(weights * self._errors), self._truncation)


def family_of(run: Estimate) -> str:
    return run.backend.partition(":")[0]


def _quantile(confidence: float) -> float:
    return statistics.NormalDist().inv_cdf(1 - tail_of(confidence))


def _extrapolate(powers: Floats, logs: Floats, errors: Floats) -> tuple[Floats, float]:
    """The weights of a polynomial fit's value at 0, and the size of what it leaves out.

    The next term is taken to be as in the series of the logarithm, and to be two such errors.
    """
    powers, terms = powers / powers.max(), min(len(set(powers)), _MAX_TERMS)
    errors = np.maximum(errors, 1e-12)
    design = np.vander(powers, terms, increasing=True)
    fit = np.linalg.pinv(design / errors[:, np.newaxis]) / errors
    slope = fit[1] @ logs
    return fit[0], abs(float(fit[0] @ (slope * powers) ** terms)) / terms / 2
