"""Laws of one term, as members of exponential families, so that a tilt is a change of parameter."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Numeric


@attrs.frozen
class _Family:
    """The densities ``exp(natural @ statistics(y) - log_partition(*natural))``.

    The first statistic is the term itself. A sampler takes a Generator, and then `natural`.
    """

    log_partition: Callable[..., float]
    sampler: Callable[..., float]
    second_statistic: Callable[[Numeric], Numeric] | None = None


def _gaussian_partition(first: float, second: float) -> float:
    return -first * first / (4 * second) - math.log(-2 * second) / 2 if second < 0 else math.inf


def _gamma_partition(first: float, second: float) -> float:
    shape = second + 1
    return math.lgamma(shape) - shape * math.log(-first) if first < 0 < shape else math.inf


def _draw_gaussian(rng: np.random.Generator, first: float, second: float) -> float:
    return rng.normal(-first / (2 * second), math.sqrt(-0.5 / second))


def _draw_gamma(rng: np.random.Generator, first: float, second: float) -> float:
    return (rng.standard_exponential() if second == 0 else rng.standard_gamma(second + 1)) / -first


# The natural parameters are (mean / variance, -1 / (2 variance)) for the Gaussian, (-1 / scale,
# shape - 1) for the gamma, the log of the odds for the Bernoulli, and the log of the mean for the
# Poisson.
_GAUSSIAN = _Family(_gaussian_partition, _draw_gaussian, np.square)
_GAMMA = _Family(_gamma_partition, _draw_gamma, np.log)
_BERNOULLI = _Family(
    lambda odds: float(np.logaddexp(0, odds)),
    lambda rng, odds: 1.0 * (rng.random() < 0.5 + 0.5 * math.tanh(odds / 2)),
)
_POISSON = _Family(math.exp, lambda rng, log_mean: rng.poisson(math.exp(log_mean)))


@attrs.frozen
class Law:
    """The law of a term of a sample mean.

    Make one with `gaussian`, `exponential`, `gamma`, `bernoulli`, `poisson` or `from_cumulant`.
    """

    _family: _Family = attrs.field(repr=False)
    _natural: tuple[float, ...]

    @classmethod
    def gaussian(cls, mean: float = 0.0, deviation: float = 1.0) -> "Law":
        """The normal law.

        Parameters
        ----------
        mean : float, default 0
            Its mean.
        deviation : float, default 1
            Its standard deviation, which is positive.

        Returns
        -------
        Law
            The law.
        """
        _require(math.isfinite(mean) and 0 < deviation < math.inf, "a positive deviation")
        return cls(_GAUSSIAN, (mean / deviation**2, -0.5 / deviation**2))

    @classmethod
    def gamma(cls, shape: float, scale: float = 1.0) -> "Law":
        """The gamma law, whose mean is `shape * scale`.

        Parameters
        ----------
        shape : float
            Its shape, which is positive.
        scale : float, default 1
            Its scale, the reciprocal of its rate, which is positive.

        Returns
        -------
        Law
            The law.
        """
        _require(0 < shape < math.inf and 0 < scale < math.inf, "a positive shape and scale")
        return cls(_GAMMA, (-1 / scale, shape - 1.0))

    @classmethod
    def exponential(cls, mean: float = 1.0) -> "Law":
        """The exponential law, which is the gamma law of shape 1.

        Parameters
        ----------
        mean : float, default 1
            Its mean, which is positive.

        Returns
        -------
        Law
            The law.
        """
        return cls.gamma(1.0, mean)

    @classmethod
    def bernoulli(cls, probability: float) -> "Law":
        """The law of a term that is 1 or 0.

        Parameters
        ----------
        probability : float
            The chance of a 1, strictly between 0 and 1.

        Returns
        -------
        Law
            The law.
        """
        _require(0 < probability < 1, "a probability between 0 and 1")
        return cls(_BERNOULLI, (math.log(probability / (1 - probability)),))

    @classmethod
    def poisson(cls, mean: float) -> "Law":
        """The Poisson law.

        Parameters
        ----------
        mean : float
            Its mean, which is positive.

        Returns
        -------
        Law
            The law.
        """
        _require(0 < mean < math.inf, "a positive mean")
        return cls(_POISSON, (math.log(mean),))

    @classmethod
    def from_cumulant(
        cls,
        cumulant: Callable[[float], float],
        sampler: Callable[[np.random.Generator, float], float],
    ) -> "Law":
        """Any law, from its cumulant function and a sampler of its tilts.

        The two are tested against each other when the law is used.

        Parameters
        ----------
        cumulant : function
            `cumulant(tilt)` is `log E exp(tilt * Y)`. Outside its domain it must be infinite or
            NaN, or raise an arithmetic error.
        sampler : function
            `sampler(rng, tilt)` draws a term from the law tilted by that much.

        Returns
        -------
        Law
            The law.
        """
        law = cls(_Family(cumulant, sampler), (0.0,))
        _require(abs(law._partition((0.0,))) < 1e-12, "a cumulant function that is 0 at 0")
        return law

    def cumulant(self, tilt: float) -> float:
        """The cumulant generating function, `log E exp(tilt * Y)`.

        Parameters
        ----------
        tilt : float
            The coefficient of the term Y in the exponent.

        Returns
        -------
        float
            The value, which is infinite outside its domain.
        """
        return self._partition(self.tilted(tilt)._natural) - self._partition(self._natural)

    def tilted(self, tilt: float) -> "Law":
        """The law whose density is this one's times `exp(tilt * y)`, normalised.

        Parameters
        ----------
        tilt : float
            The coefficient of the term Y in the exponent.

        Returns
        -------
        Law
            The tilted law, which is of the same family.
        """
        return Law(self._family, (self._natural[0] + tilt, *self._natural[1:]))

    def sampler(self) -> Callable[[np.random.Generator], float]:
        """A function of a Generator that draws a term."""
        draw = self._family.sampler
        natural = self._natural
        return lambda rng: draw(rng, *natural)

    def _partition(self, natural: Sequence[float]) -> float:
        try:
            with np.errstate(all="ignore"):
                value = float(self._family.log_partition(*natural))
        except (ArithmeticError, ValueError):
            return math.inf
        return math.inf if math.isnan(value) else value


def check_sampler(law: Law) -> None:
    """Refuse a law that does not exist, or whose draws are not what its cumulant says."""
    if not math.isfinite(law._partition(law._natural)):
        raise fk.OptionError("The tilt is outside the domain of the law's cumulant function.")
    if law._family in (_GAUSSIAN, _GAMMA, _BERNOULLI, _POISSON):
        return
    draw = law.sampler()
    rng = np.random.default_rng(0)
    step = 1e-4
    terms = [draw(rng) for _ in range(2000)]
    # The mean and the variance are the first two derivatives of the cumulant function.
    up, down = law.cumulant(step), law.cumulant(-step)
    mean, variance = (up - down) / (2 * step), (up + down) / step**2
    # A sampler that is right is hardly ever six standard errors out.
    if abs(np.mean(terms) - mean) > 6 * math.sqrt(max(variance, float(np.var(terms))) / len(terms)):
        raise fk.ProblemError(
            f"At the tilt {law._natural[0]:.4g} the sampler's mean is {np.mean(terms):.4g}, "
            f"but the cumulant function's derivative is {mean:.4g}. The sampler must draw "
            "from the tilted law."
        )


def log_ratio(law: Law, original: Law, term: Numeric) -> Numeric:
    """The log of a law's density over that of another of its family."""
    first, *others = _gap(law, original)
    ratio: Numeric = first * term - (
        law._partition(law._natural) - law._partition(original._natural)
    )
    if any(others) and law._family.second_statistic:
        ratio = ratio + others[0] * law._family.second_statistic(term)
    return ratio


def joint_cumulant(law: Law, original: Law, tilt: float, power: float) -> float:
    """`log E exp(tilt * Y + power * log_ratio(Y))`, with Y drawn from `law`."""
    # The exponent is linear in the statistics, so the expectation is a partition function.
    natural = np.add(law.tilted(tilt)._natural, power * _gap(law, original))
    own, other = law._partition(law._natural), law._partition(original._natural)
    return law._partition(natural.tolist()) - (1 + power) * own + power * other


def _gap(law: Law, original: Law) -> Floats:
    if law._family != original._family:
        raise fk.OptionError(
            "Terms takes a law of the same family as the problem's. For another, write the "
            "step yourself, as a Proposal."
        )
    return np.subtract(law._natural, original._natural)


def _require(condition: bool, need: str) -> None:
    if not condition:
        raise fk.ProblemError(f"This law needs {need}.")
