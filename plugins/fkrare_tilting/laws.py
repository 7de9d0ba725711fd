"""Laws of one term, as members of exponential families, so that a tilt is a change of parameter."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import fkrare as fk


@attrs.frozen
class _Family:
    """The densities ``exp(natural @ statistics(y) - log_partition(*natural))``.

    The first statistic is the term itself. A sampler takes a Generator, and then `natural`.
    """

    log_partition: Callable[..., float]
    sampler: Callable[..., Any]
    second_statistic: Callable[[Any], Any] | None = None


def _gaussian_partition(first: float, second: float) -> float:
    return -first * first / (4 * second) - math.log(-2 * second) / 2 if second < 0 else math.inf


def _gamma_partition(first: float, second: float) -> float:
    shape = second + 1
    return math.lgamma(shape) - shape * math.log(-first) if first < 0 < shape else math.inf


def _draw_gaussian(rng: Any, first: float, second: float) -> Any:
    return rng.normal(-first / (2 * second), math.sqrt(-0.5 / second))


def _draw_gamma(rng: Any, first: float, second: float) -> Any:
    return (rng.standard_exponential() if second == 0 else rng.standard_gamma(second + 1)) / -first


_GAUSSIAN = _Family(_gaussian_partition, _draw_gaussian, np.square)
_GAMMA = _Family(_gamma_partition, _draw_gamma, np.log)
_BERNOULLI = _Family(
    lambda odds: float(np.logaddexp(0, odds)),
    lambda rng, odds: 1.0 * (rng.random() < 0.5 + 0.5 * math.tanh(odds / 2)),
)
_POISSON = _Family(math.exp, lambda rng, log_mean: rng.poisson(math.exp(log_mean)))


@attrs.frozen
class Law:
    """The law of a term of a sample mean. Make one with a method of the class."""

    _family: _Family = attrs.field(repr=False)
    _natural: tuple[float, ...]

    @classmethod
    def gaussian(cls, mean: float = 0.0, deviation: float = 1.0) -> "Law":
        _require(math.isfinite(mean) and 0 < deviation < math.inf, "a positive deviation")
        return cls(_GAUSSIAN, (mean / deviation**2, -0.5 / deviation**2))

    @classmethod
    def gamma(cls, shape: float, scale: float = 1.0) -> "Law":
        _require(0 < shape < math.inf and 0 < scale < math.inf, "a positive shape and scale")
        return cls(_GAMMA, (-1 / scale, shape - 1.0))

    @classmethod
    def exponential(cls, mean: float = 1.0) -> "Law":
        return cls.gamma(1.0, mean)

    @classmethod
    def bernoulli(cls, probability: float) -> "Law":
        _require(0 < probability < 1, "a probability between 0 and 1")
        return cls(_BERNOULLI, (math.log(probability / (1 - probability)),))

    @classmethod
    def poisson(cls, mean: float) -> "Law":
        _require(0 < mean < math.inf, "a positive mean")
        return cls(_POISSON, (math.log(mean),))

    @classmethod
    def from_cumulant(
        cls, cumulant: Callable[[float], float], sampler: Callable[[Any, float], float]
    ) -> "Law":
        """Any law, from ``cumulant(tilt) = log E exp(tilt * Y)`` and ``sampler(rng, tilt)``.

        The sampler draws from the law tilted by that much. Outside its domain the cumulant must
        be infinite or NaN, or raise an arithmetic error. The two are tested against each other.
        """
        law = cls(_Family(cumulant, sampler), (0.0,))
        _require(abs(law._partition((0.0,))) < 1e-12, "a cumulant function that is 0 at 0")
        return law

    def cumulant(self, tilt: float) -> float:
        return self._partition(self.tilted(tilt)._natural) - self._partition(self._natural)

    def tilted(self, tilt: float) -> "Law":
        return Law(self._family, (self._natural[0] + tilt, *self._natural[1:]))

    def sampler(self) -> Callable[[Any], Any]:
        """A function of a Generator that draws a term."""
        draw, natural = self._family.sampler, self._natural
        return lambda rng: draw(rng, *natural)

    def check_sampler(self) -> None:
        """Refuse a law that does not exist, or whose draws are not what its cumulant says."""
        if not math.isfinite(self._partition(self._natural)):
            raise fk.OptionError("The tilt is outside the domain of the law's cumulant function.")
        if self._family in (_GAUSSIAN, _GAMMA, _BERNOULLI, _POISSON):
            return
        draw, rng, step = self.sampler(), np.random.default_rng(0), 1e-4
        terms = [draw(rng) for _ in range(2000)]
        up, down = self.cumulant(step), self.cumulant(-step)
        mean, variance = (up - down) / (2 * step), (up + down) / step**2
        if abs(np.mean(terms) - mean) > 6 * math.sqrt(max(variance, np.var(terms)) / len(terms)):
            raise fk.ProblemError(
                f"At the tilt {self._natural[0]:.4g} the sampler's mean is {np.mean(terms):.4g}, "
                f"but the cumulant function's slope is {mean:.4g}. The sampler must draw from the "
                "tilted law."
            )

    def log_ratio(self, original: "Law", term: Any) -> Any:
        """Of this law's density to another's, at a term that may be traced."""
        first, *others = self._gap(original)
        ratio = first * term - (self._partition(self._natural) - self._partition(original._natural))
        if any(others) and self._family.second_statistic:
            ratio = ratio + others[0] * self._family.second_statistic(term)
        return ratio

    def joint_cumulant(self, original: "Law", tilt: float, power: float) -> float:
        """``log E exp(tilt * Y + power * log_ratio(Y))``, with Y drawn from this law."""
        natural = np.add(self.tilted(tilt)._natural, power * self._gap(original))
        own, other = self._partition(self._natural), self._partition(original._natural)
        return self._partition(natural.tolist()) - (1 + power) * own + power * other

    def _gap(self, original: "Law") -> Any:
        if self._family != original._family:
            raise fk.OptionError(
                "Terms takes a law of the same family as the problem's. For another, write the "
                "step yourself, as a Proposal."
            )
        return np.subtract(self._natural, original._natural)

    def _partition(self, natural: Any) -> float:
        try:
            with np.errstate(all="ignore"):
                value = float(self._family.log_partition(*natural))
        except (ArithmeticError, ValueError):
            return math.inf
        return math.inf if math.isnan(value) else value


def _require(condition: bool, need: str) -> None:
    if not condition:
        raise fk.ProblemError(f"This law needs {need}.")
