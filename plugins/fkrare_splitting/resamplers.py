"""The four classical resampling schemes."""

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


def _parents_at(points: Floats, weights: Floats) -> Indices:
    """Invert the weights' distribution at points in [0, 1]."""
    edges = np.cumsum(weights)
    # Strictly inside the total, so that round-off cannot pick a trailing weight of zero.
    marks = np.minimum(points * edges[-1], np.nextafter(edges[-1], 0))
    return np.searchsorted(edges, marks, side="right")


@attrs.frozen
class Multinomial(fk.Resampler):
    """Independent draws. The simplest, and the noisiest."""

    def resample(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        return _parents_at(np.sort(rng.random(count)), weights)


@attrs.frozen
class Stratified(fk.Resampler):
    """One independent draw in each of equal strata."""

    def resample(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        return _parents_at((np.arange(count) + rng.random(count)) / count, weights)


@attrs.frozen
class Systematic(fk.Resampler):
    """One draw, repeated in every stratum. Offspring counts are within one of their means."""

    def resample(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        return _parents_at((np.arange(count) + rng.random()) / count, weights)


@attrs.frozen
class Residual(fk.Resampler):
    """The whole part of each mean for certain, and the rest by independent draws."""

    def resample(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        means = np.divide(weights, np.sum(weights)) * count
        whole = np.floor(means)
        certain = np.repeat(np.arange(len(means)), whole.astype(np.intp))
        rest = Multinomial().resample(means - whole, count - len(certain), rng)
        return np.concatenate([certain, rest])
