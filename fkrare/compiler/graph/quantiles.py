"""Any draw as a function of its *normal score* z: the law's quantile at the normal chance below z.

Chances are measured from the nearer tail, so a draw is as precise at 1e-300 as it is at 1e-3.
"""

import functools
import math

import attrs
import numpy as np

from fkrare.compiler.graph.draws import LAWS, Source
from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.typing import Array, Floats, Numeric

LARGEST_SCORE = 37.0
"""The chance beyond is 6e-300, which is near the least that a double holds."""
_PER_UNIT = 32
"""Entries of a table for each unit of z. Cubics through them have relative errors of 1e-9."""
SCORES = np.arange(-LARGEST_SCORE * _PER_UNIT - 1, LARGEST_SCORE * _PER_UNIT + 3) / _PER_UNIT
"""The scores that a table has entries for."""
UNDER_ONE = math.nextafter(1.0, 0.0)
"""NumPy's uniform draws are never 1, and users take the logarithm of 1 less them."""


def interpolated(table: Array, score: Array) -> Array:
    """Lagrange's cubic through the four nearest entries of a table over `SCORES`."""
    place = (np.clip(score, -LARGEST_SCORE, LARGEST_SCORE) + LARGEST_SCORE) * _PER_UNIT
    first = np.floor(place)
    t = place - first
    a, b, c, d = (take(table, first + k) for k in range(4))
    outer = t * (t - 1) * ((t + 1) * d - (t - 2) * a) / 6
    value: Array = outer + (t + 1) * (t - 2) * ((t - 1) * b - t * c) / 2
    return value


@functools.lru_cache(maxsize=64)
def _log_gamma_quantiles(shape: float) -> Floats:
    from scipy import special  # slow to import

    tails = special.ndtr(-abs(SCORES))
    lower = special.gammaincinv(shape, tails[SCORES < 0])
    upper = special.gammainccinv(shape, tails[SCORES >= 0])
    # This lower bound is exact wherever the quantile itself underflows.
    least = (special.log_ndtr(SCORES) + math.lgamma(shape + 1)) / shape
    with np.errstate(divide="ignore"):
        logs: Floats = np.maximum(np.log(np.append(lower, upper)), least)
    return logs


def exponential_at(score: Array) -> Array:
    """The standard exponential with this score, which is minus the log of the chance above it."""
    return np.exp(interpolated(_log_gamma_quantiles(1.0), score))


@attrs.frozen
class Scored(Source):
    """A source whose randomness is given, as normal scores in the shape of the draws."""

    score: Array = attrs.field(kw_only=True)

    def variate(self, kind: str) -> Array:
        if kind == "normal":
            return self.score
        if kind == "exponential":
            return exponential_at(self.score)
        uniform: Array = np.minimum(np.exp(-exponential_at(-self.score)), UNDER_ONE)
        return uniform

    def sample(self, sampler: str, *parameters: Numeric) -> Traced:
        if sampler == "integers":
            return Traced.of(self.graph, np.floor(parameters[0] * self.variate("uniform")))
        if sampler == "gamma":
            return Traced.of(self.graph, self._gamma(Traced.of(self.graph, parameters[0])))
        score = np.clip(self.score, -LARGEST_SCORE, LARGEST_SCORE)
        tail = score, exponential_at(abs(score))
        return self.sampled(
            f"{sampler}_quantile", LAWS[sampler].valid(*parameters), *parameters, *tail
        )

    def _gamma(self, shape: Traced) -> Array:
        known = shape.plain()
        if not isinstance(known, Traced) and np.ptp(known) == 0 and np.min(known) > 0:
            return np.exp(interpolated(_log_gamma_quantiles(float(np.min(known))), self.score))
        tail = np.exp(-exponential_at(abs(self.score)))
        upper = self.score > 0
        # Each inverse returns 0 at once for the chance that it is given on the other side.
        below = self._special("gammaincinv", shape, where(upper, 0.0, tail))
        above = self._special("gammainccinv", shape, where(upper, tail, 1.0))
        return where(shape > 0, below + above, 0.0)

    def _special(self, name: str, *operands: Array) -> Traced:
        nodes = [Traced.of(self.graph, np.broadcast_to(real(x), self.shape)).node for x in operands]
        made = self.graph.node("ufunc", *nodes, detail=name, size=nodes[0].size, continuous=True)
        return Traced.of(self.graph, made)
