"""Draws and quantiles that take a varying amount of work, as loops in a graph of their own.

Each takes the lanes that want a draw, and the law's parameters, which are valid in those lanes.
"""

import math
from collections.abc import Callable
from typing import cast

import attrs
import numpy as np

from fkrare.compiler.graph.draws import Source
from fkrare.compiler.graph.loops import repeat
from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced, where
from fkrare.typing import Array, Numeric

_LARGE_MEAN = 10.0
"""From here on, Hörmann's hats lie above the Poisson and binomial laws."""
_NEGLIGIBLE = 2.0**-64
"""A search by inversion gives up at a chance this small, far below a uniform's resolution."""
_TABULATED = 32
"""Stirling's error is tabulated up to here. Beyond, four terms of its series are within 1e-16."""
_STIRLING_ERRORS = [
    math.lgamma(n) - (n - 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2
    for n in range(1, _TABULATED + 1)
]
_NEGLIGIBLE_TAIL, _FAINTEST = 21.0, -700.0
"""A quantile's sum leaves out exp(-21) of it, or 1e-9. Its first term must not underflow."""
_NEWTON_STEPS = 3
_NEARLY_NORMAL = 1e6
"""From this variance on, a count's quantile is by a series, with chances good to 1e-6 at 1e-15."""


@attrs.frozen
class _Count:
    """A binomial law with the chance `share` of at most a half, or with 0 a Poisson law.

    `ratio(k)` gives the chance of k over that of k - 1, as a numerator and a denominator.
    """

    mean: Array
    share: Numeric
    most: Numeric
    log_chance: Callable[[Array], Array]
    ratio: Callable[[Array], tuple[Array, Array]]

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.share)


def _by_rejection(when: Traced, trial: Callable[[Source], tuple[Array, Array]]) -> Traced:
    """Repeat a trial until every lane has accepted. It gives a candidate, and the verdict."""

    def body(running: Traced, _: Traced) -> tuple[Array, Array]:
        candidate, accepted = trial(Source(when.graph, when=running))
        return np.logical_not(accepted), candidate

    return repeat(when, body, 0.0)[0]


def _by_inversion(when: Traced, first: Array, ratio: Callable[[Array], Array]) -> Traced:
    """Search upward from 0, whose chance is `first`. That of k is ``ratio(k)`` times the last.

    A uniform that round-off leaves beyond all the chances is drawn again.
    """

    def search(_: Traced, k: Traced, chance: Traced, left: Traced) -> tuple[Array, ...]:
        chance = chance * ratio(k + 1)
        return (left > chance) & (chance > _NEGLIGIBLE), k + 1, chance, left - chance

    def trial(source: Source) -> tuple[Array, Array]:
        left = source.variate("uniform") - first
        k, _, left = repeat(cast(Traced, source.when & (left > 0)), search, 0.0, first, left)
        return k, left <= 0

    return _by_rejection(when, trial)


def _log1p(x: Array) -> Array:
    """Goldberg (1991), theorem 4: the quotient cancels the round-off of 1 + x."""
    return where(1 + x == 1, x, np.log(1 + x) * x / (1 + x - 1))


def _log_poisson(k: Array, mean: Array) -> Array:
    """The log of the Poisson chance of k, by Stirling's series, with no large terms to cancel."""
    n = k + 1
    inverse = 1 / (k + 1)
    series = inverse * np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], inverse * inverse)
    error = where(k < _TABULATED, take(_STIRLING_ERRORS, k), series)
    log: Array = (n - mean) - k * _log1p((n - mean) / mean) - np.log(2 * math.pi * n) / 2 - error
    return log


def _transformed(source: Source, a: Array, b: Array, centre: Array) -> tuple[Array, Array]:
    """Hörmann's candidate, and a uniform height under his hat there."""
    u = source.variate("uniform") - 0.5
    edge = 0.5 - abs(u)
    height = source.variate("uniform") / (a / (edge * edge) + b)
    return np.floor((2 * a / edge + b) * u + centre), height


def poisson(when: Traced, mean: Traced) -> Array:
    """By inversion for a small mean, and else by Hörmann's (1993) transformed rejection."""

    def trial(source: Source) -> tuple[Array, Array]:
        # The constants are Hörmann's, for a hat that fits closely at every large mean.
        b = 0.931 + 2.53 * np.sqrt(mean)
        k, height = _transformed(source, 0.02483 * b - 0.059, b, mean + 0.43)
        return k, (k >= 0) & (
            np.log(height * (1.1239 + 1.1328 / (b - 3.4))) <= _log_poisson(k, mean)
        )

    small = mean < _LARGE_MEAN
    few = _by_inversion(when & small, np.exp(-mean), lambda k: mean / k)
    return where(small, few, _by_rejection(when & ~small, trial))


def binomial(when: Traced, n: Traced, p: Traced) -> Array:
    """BTRS of Hörmann (1993), "The generation of binomial random variates", for the rarer side."""
    flipped = p > 0.5
    rarer = where(flipped, 1 - p, p)
    mean = n * rarer

    # A binomial is a Poisson count given its sum with another, which avoids factorials.
    def log_chance(k: Array) -> Array:  # up to a constant
        return _log_poisson(k, mean) + _log_poisson(n - k, n - mean)

    def trial(source: Source) -> tuple[Array, Array]:
        spread = np.sqrt(mean * (1 - rarer))
        b = 1.15 + 2.53 * spread
        k, height = _transformed(source, 0.0248 * b + 0.01 * rarer - 0.0873, b, mean + 0.5)
        below_mode = log_chance(k) - log_chance(np.floor(mean + rarer))
        return k, (k >= 0) & (k <= n) & (np.log(height * (2.83 + 5.1 / b) * spread) <= below_mode)

    small = mean < _LARGE_MEAN
    odds = rarer / (1 - rarer)
    few = _by_inversion(when & small, np.exp(n * _log1p(-rarer)), lambda k: (n + 1 - k) / k * odds)
    count = where(small, few, _by_rejection(when & ~small, trial))
    return where(flipped, n - count, count)


def gamma(when: Traced, shape: Traced) -> Array:
    """Marsaglia and Tsang (2000), "A simple method for generating gamma variables"."""
    d = where(shape < 1, shape + 1, shape) - 1 / 3

    def trial(source: Source) -> tuple[Array, Array]:
        normal = source.variate("normal")
        t = normal / np.sqrt(9 * d)
        # The log of their (1 + t)**3 is kept apart from 1 - (1 + t)**3, as the two nearly cancel.
        log_ratio = normal * normal / 2 + d * (3 * _log1p(t) - t * (3 + t * (3 + t)))
        return d * (1 + t) ** 3, (t > -1) & (source.variate("exponential") > -log_ratio)

    # For a < 1, Gamma(a) is Gamma(a + 1) times U**(1/a), and log U is minus an exponential.
    shrinking = np.exp(-Source(when.graph).variate("exponential") / abs(shape))
    draw: Array = _by_rejection(when, trial) * where(shape < 1, shrinking, 1.0)
    return draw


def integers(when: Traced, count: Traced) -> Array:
    """Equal shares of a uniform's 2**52 cells. The cells that are left over are drawn again."""

    def trial(source: Source) -> tuple[Array, Array]:
        k = np.floor(np.floor(source.variate("uniform") * 2.0**52) / np.floor(2.0**52 / count))
        return k, k < count

    return _by_rejection(when, trial)


def _count_quantile(when: Traced, law: _Count, score: Array, log_tail: Array) -> Array:
    """The count with this normal score, whose nearer tail has the chance ``exp(-log_tail)``.

    It begins where that tail is negligible, and adds up chances inward, so nothing cancels.
    """
    upper = score > 0
    mean = law.mean
    cost = log_tail + _NEGLIGIBLE_TAIL
    # Bernstein's bound is beyond the start, and Newton's steps on Chernoff's stay beyond it.
    high = mean + cost / 3 + np.sqrt(cost * (cost / 9 + 2 * law.variance))
    for _ in range(_NEWTON_STEPS):
        log_ratio = _log1p((high - mean) / mean)
        high = np.minimum(high, (cost + high - mean) / log_ratio)
    low = mean - np.sqrt(2 * cost * law.variance)
    first = where(upper, np.minimum(np.floor(high), law.most), np.maximum(np.ceil(low), 0.0))

    def add(_: Traced, k: Traced, chance: Traced, total: Traced) -> tuple[Array, ...]:
        rise, fall = law.ratio(where(upper, k, k + 1))
        chance = chance * where(upper, fall, rise) / where(upper, rise, fall)
        k = k + where(upper, -1.0, 1.0)
        return (total + chance < 1) & (k > 0) & (k < law.most), k, chance, total + chance

    # Chances are in units of the tail's.
    chance = np.exp(np.maximum(law.log_chance(first) + log_tail, _FAINTEST))
    summed = when & (mean > 0) & (law.variance < _NEARLY_NORMAL) & (chance < 1)
    count = where(mean > 0, repeat(summed, add, first, chance, chance)[0], 0.0)
    # The expansion of Cornish and Fisher, with the correction for continuity.
    spread = np.sqrt(law.variance)
    lean = 1 - 2 * law.share
    bend = law.share * (1 - law.share)
    last = score * (score * score * (1 + 2 * bend) + 2 - 14 * bend) / (72 * spread)
    smooth = mean + spread * score + lean * (score * score - 1) / 6 - last
    return where(law.variance < _NEARLY_NORMAL, count, np.floor(smooth + 0.5))


def poisson_quantile(when: Traced, mean: Traced, score: Traced, log_tail: Traced) -> Array:
    law = _Count(mean, 0.0, math.inf, lambda k: _log_poisson(k, mean), lambda k: (mean, k))
    return _count_quantile(when, law, score, log_tail)


def binomial_quantile(when: Traced, n: Traced, p: Traced, score: Traced, log_tail: Traced) -> Array:
    flipped = p > 0.5
    rarer = where(flipped, 1 - p, p)
    mean = n * rarer

    def log_chance(k: Array) -> Array:
        log: Array = _log_poisson(k, mean) + _log_poisson(n - k, n - mean) - _log_poisson(n, n)
        return log

    law = _Count(mean, rarer, n, log_chance, lambda k: ((n + 1 - k) * rarer, k * (1 - rarer)))
    count = _count_quantile(when, law, where(flipped, -score, score), log_tail)
    return where(flipped, n - count, count)


SAMPLERS: dict[str, Callable[..., Array]] = {
    f.__name__: f for f in (poisson, binomial, gamma, integers, poisson_quantile, binomial_quantile)
}
