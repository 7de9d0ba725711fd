"""The means of several positive numbers of each replicate, and how they vary together."""

import math

import attrs
import numpy as np

from fkrare.results.arrays import BY_VALUE
from fkrare.typing import Floats


@attrs.frozen
class Moments:
    """Sums over the replicates. Each number is in units of its largest, so any size will do."""

    replicates: int
    log_scales: Floats = attrs.field(eq=BY_VALUE, hash=False)
    sums: Floats = attrs.field(eq=BY_VALUE, hash=False)
    products: Floats = attrs.field(eq=BY_VALUE, hash=False)

    @classmethod
    def of(cls, logs: Floats) -> "Moments":
        """From logs of the shape (replicates, numbers)."""
        scales = logs.max(axis=0)
        values = _in_units(logs, scales)
        products = np.einsum("ri,rj->ij", values, values)  # BLAS would round by its thread count
        return cls(len(logs), scales, values.sum(axis=0), products)

    def __add__(self, other: "Moments") -> "Moments":
        scales = np.maximum(self.log_scales, other.log_scales)
        a, b = (_in_units(each.log_scales, scales) for each in (self, other))
        products = np.outer(a, a) * self.products + np.outer(b, b) * other.products
        count = self.replicates + other.replicates
        return Moments(count, scales, a * self.sums + b * other.sums, products)

    @property
    def log_means(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.sums / self.replicates) + self.log_scales)

    @property
    def covariance(self) -> Floats:
        """The covariance of `log_means`, by the delta method. It is 0 for a number that is 0."""
        count = self.replicates
        scales = np.outer(self.sums, self.sums)
        ratios = np.divide(count * self.products, scales, np.ones_like(scales), where=scales > 0)
        return np.asarray((ratios - 1) / max(count - 1, 1))


def _in_units(logs: Floats, log_scales: Floats) -> Floats:
    return np.asarray(np.exp(logs - np.where(log_scales > -math.inf, log_scales, 0.0)))
