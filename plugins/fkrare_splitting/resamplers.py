"""The four classical resampling schemes. Weights and offspring counts are (replicates, n)."""

from abc import ABC

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Indices


class _ByCounts(fk.Resampler, ABC):
    """A scheme that is written for many rows of weights at once."""

    def resample(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        rows = np.atleast_2d(np.asarray(weights, dtype=float))
        if not (np.isfinite(rows).all() and (rows >= 0).all() and rows.any()):
            raise fk.OptionError("Weights must be finite and not negative, and not all zero.")
        # Weights that are each finite may still overflow their sum.
        return np.repeat(np.arange(rows.size), self.offspring(rows / rows.max(), count, rng)[0])


@attrs.frozen
class Multinomial(_ByCounts):
    """Independent draws. The simplest, and the noisiest.

    Each new particle picks its parent by itself, in proportion to the weights.
    """

    def offspring(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        return _multinomial(weights, count, rng)


@attrs.frozen
class Stratified(_ByCounts):
    """One independent draw in each of equal strata.

    The weights are laid end to end and cut into one stratum for each new particle. The variance is
    never above that of `multinomial`.
    """

    def offspring(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        return _one_per_stratum(weights, count, rng.random((len(weights), count + 1)))


@attrs.frozen
class Systematic(_ByCounts):
    """One draw, repeated in every stratum. Offspring counts are within one of their means.

    It is `stratified` with the same offset in all the strata, and is the default.
    """

    def offspring(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        offsets = np.broadcast_to(rng.random((len(weights), 1)), (len(weights), count + 1))
        return _one_per_stratum(weights, count, offsets)


@attrs.frozen
class Residual(_ByCounts):
    """The whole part of each mean for certain, and the rest by independent draws.

    A particle's mean is its share of the weight times the number of draws. The variance is never
    above that of `multinomial`.
    """

    def offspring(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        means = weights / weights.sum(axis=1, keepdims=True) * count
        whole: Indices = means.astype(np.intp)
        left: Indices = count - whole.sum(axis=1)
        return whole + _multinomial(np.where(left[:, None] > 0, means - whole, weights), left, rng)


def _multinomial(weights: Floats, count: int | Indices, rng: np.random.Generator) -> Indices:
    counts: Indices = rng.multinomial(count, weights / weights.sum(axis=1, keepdims=True))
    # NumPy gives the last entry whatever round-off leaves over, even if its weight is zero.
    stray = counts[:, -1] * (weights[:, -1] == 0)
    counts[:, -1] -= stray
    counts[np.arange(len(counts)), weights.argmax(axis=1)] += stray
    return counts


def _one_per_stratum(weights: Floats, count: int, offsets: Floats) -> Indices:
    """Counts for the points ``k + offsets[k]``, with the weights laid end to end on [0, count]."""
    edges = np.cumsum(weights, axis=1)
    edges = edges / edges[:, -1:] * count
    stratum = edges.astype(np.intp)
    # Below an edge are the points of all earlier strata, and perhaps that of its own.
    below = stratum + (np.take_along_axis(offsets, stratum, axis=1) < edges - stratum)
    return np.diff(below, axis=1, prepend=0)
