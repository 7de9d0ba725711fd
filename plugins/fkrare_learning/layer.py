"""The network's function of its features, and its derivatives in its weights.

It is the log of a sum of a few terms, since h is nearly a sum over the routes to the target. The
log of each term is linear in the features and in one layer of units that they share.
"""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.typing import Array, Floats

UNITS, TERMS = 12, 4
"""Together they are as many as one pass of the lanes' matrix product keeps in registers."""
DEPTH = -30.0
"""A term that is so many nats below another counts for nothing. Less would be slow in singles."""
Singles = NDArray[np.float32]


def values_of(features: Array, weights: Array, outputs: Array) -> Array:
    """At features of the shape (n, f). The last row of `weights` is for the constant 1."""
    inputs = features @ weights[:-1] + weights[-1]
    terms = inputs[:, UNITS:] + _units(inputs[:, :UNITS]) @ outputs
    largest = np.max(terms, axis=1)
    values: Array = largest + np.log(np.sum(np.exp(terms - largest[:, np.newaxis]), axis=1))
    return values


def _units(inputs: Array) -> Array:
    """Huber's function: z^2 near 0, and 2|z| - 1 beyond 1."""
    inner = np.clip(inputs, -1.0, 1.0)
    outputs: Array = inner * (inputs + inputs - inner)
    return outputs


@attrs.frozen(eq=False)
class HiddenLayer:
    """The weights while they are fitted, for scaled features whose last is 1.

    Attributes
    ----------
    weights : array of shape (features, UNITS + TERMS)
    outputs : array of shape (UNITS, TERMS)
    """

    weights: Floats
    outputs: Floats

    @classmethod
    def sloping(
        cls, features: int, value: float, slope: float, rng: np.random.Generator
    ) -> "HiddenLayer":
        """About linear in the first feature. Its units bend at random, and its terms lean apart."""
        weights = rng.normal(0, 1 / math.sqrt(features), (features, UNITS + TERMS))
        weights[-1] = np.append(rng.normal(size=UNITS), np.full(TERMS, value - math.log(TERMS)))
        weights[0, UNITS:] += slope
        return cls(weights, np.zeros((UNITS, TERMS)))

    @property
    def flat(self) -> Floats:
        return np.append(self.weights, self.outputs)

    def moved(self, step: Floats) -> "HiddenLayer":
        weights, outputs = np.split(self.flat + step, [self.weights.size])
        return HiddenLayer(weights.reshape(self.weights.shape), outputs.reshape(self.outputs.shape))

    def __call__(self, features: Singles) -> "Pass":
        """At features of the shape (features, ...), for which the sums over terms are quickest."""
        flat = features.reshape(len(features), -1)
        inputs = self.weights.T.astype(np.float32) @ flat
        units = _units(inputs[:UNITS])
        terms = inputs[UNITS:] + self.outputs.T.astype(np.float32) @ units
        largest = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - largest, DEPTH))
        totals = shares.sum(axis=0)
        values = (largest + np.log(totals)).reshape(features.shape[1:])
        return Pass(self, features, inputs[:UNITS], units, shares / totals, values)


@attrs.frozen(eq=False)
class Pass:
    """A layer's values at some features, with what its derivatives are made of."""

    layer: HiddenLayer
    features: Singles
    inputs: Singles
    units: Singles
    shares: Singles
    values: Singles

    def jacobian(self, factors: Array) -> Singles:
        """The derivatives in `flat` of n weighted sums of k values. `factors` is (k, n)."""
        shares = self.shares * factors.ravel().astype(np.float32)
        slopes = 2 * np.clip(self.inputs, -1, 1) * (self.layer.outputs.astype(np.float32) @ shares)

        def by_sum(rows: Singles) -> Singles:
            return np.ascontiguousarray(rows.reshape(len(rows), *factors.shape).T)

        count = factors.shape[1]
        inner = by_sum(np.vstack([slopes, shares]))
        of_weights = by_sum(self.features).transpose(0, 2, 1) @ inner
        of_outputs = by_sum(self.units).transpose(0, 2, 1) @ inner[..., UNITS:]
        return np.hstack([of_weights.reshape(count, -1), of_outputs.reshape(count, -1)])
