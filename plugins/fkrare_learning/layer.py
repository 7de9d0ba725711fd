"""The network's parameters while they are fitted."""

import math
from typing import Any

import attrs
import numpy as np

from fkrare_learning.network import Network, slopes_of_units, units
from fkrare_learning.scaling import Scaling

UNITS = 16
"""As many as one pass of the lanes' matrix product keeps in registers."""
_LAST = 0.5
"""As for Gaussian noise. A steeper one overshoots, and the weights get a heavy tail."""
_AT_ONCE = 768
"""States. Their temporary arrays stay in the cache, which is three times as fast."""


@attrs.frozen(eq=False)
class Layer:
    """For scaled features. While `bends` is false, the units are left out and are not fitted."""

    linear: Any
    weights: Any
    outputs: Any
    bends: bool = False

    @classmethod
    def plain(cls, linear: Any, scaling: Scaling, rng: np.random.Generator) -> "Layer":
        """With units that bend at random places across the features, and have no weight yet."""
        used = scaling.used[:, np.newaxis] > 0
        weights = used * rng.normal(0, 2 / math.sqrt(used.sum()), (len(used), UNITS))
        weights[scaling.network.constant] = rng.normal(0, 1, UNITS)
        return cls(linear, weights, np.zeros(UNITS))

    def padded(self, features: int) -> "Layer":
        """With no weight on the further ones."""
        return attrs.evolve(self, linear=np.pad(self.linear, (0, features - len(self.linear))))

    @property
    def flat(self) -> Any:
        parts = self.linear, self.weights.ravel(), self.outputs
        return np.concatenate(parts) if self.bends else self.linear

    def of_features(self, values: Any) -> Any:
        """For each number in `flat`, the value for the feature that it weighs, or 0."""
        parts = values, np.repeat(values[: len(self.weights)], UNITS), np.zeros(UNITS)
        return np.concatenate(parts) if self.bends else values

    def moved(self, step: Any) -> "Layer":
        if not self.bends:
            return attrs.evolve(self, linear=self.linear + step)
        linear, weights, outputs = np.split(self.flat + step, [len(self.linear), -UNITS])
        return Layer(linear, weights.reshape(self.weights.shape), outputs, bends=True)

    def __call__(self, features: Any) -> Any:
        flat = features.reshape(-1, features.shape[-1])
        values = flat @ self.linear
        for first in range(0, len(flat) if self.bends else 0, _AT_ONCE):
            inputs = flat[first : first + _AT_ONCE, : len(self.weights)] @ self.weights
            values[first : first + _AT_ONCE] += units(inputs) @ self.outputs
        return values.reshape(features.shape[:-1])

    def jacobian(self, features: Any, shares: Any, rows: Any) -> None:
        """Write that of n sums of k values, from features (n, k, f) and their shares (n, k)."""
        count, terms, size = features.shape
        features, shares = features.astype(rows.dtype), shares.astype(rows.dtype)[:, np.newaxis]
        rows[:, :size] = np.einsum("nk,nkf->nf", shares[:, 0], features)
        if not self.bends:
            return
        features = features[..., : len(self.weights)]
        inputs = (
            features.reshape(-1, len(self.weights)) @ self.weights.astype(rows.dtype)
        ).reshape(count, terms, UNITS)
        rows[:, -UNITS:] = np.einsum("nk,nku->nu", shares[:, 0], units(inputs))
        slopes = slopes_of_units(inputs) * self.outputs.astype(rows.dtype)
        shared, target = (
            features.transpose(0, 2, 1) * shares,
            rows[:, size:-UNITS].reshape(count, *self.weights.shape),
        )
        (np.multiply if terms == 1 else np.matmul)(shared, slopes, out=target)

    def impartial(self, features: Any, scaling: Scaling) -> "Layer":
        """The nearest linear one, at these states, that knows them only by their gaps and times."""
        places, linear = scaling.network.impartial, np.zeros_like(self.linear)
        inputs = np.column_stack([features[:, places], np.ones(len(features))])
        places = np.append(places, len(scaling.centre) + scaling.network.constant)
        linear[places] = ridge(inputs, np.minimum(self(features), 0), -1, 1e-3)
        return Layer(linear, self.weights, 0 * self.outputs)

    def put_in(self, scaling: Scaling, factor: float = 1.0) -> Network:
        """The network that gives `factor` times these values."""
        linear, trends = np.split(factor * self.linear, [len(scaling.centre)])
        network = scaling.network.having(
            weights=scaling.undone(self.weights),
            outputs=factor * self.outputs,
            linear=scaling.undone(linear),
        )
        if "last" in network.numbers:
            network = network.having(last=np.array([_LAST]))
        return (
            network.having(
                trends=scaling.undone(
                    trends.reshape(network.season_count, -1).T, network.constant
                ).T
            )
            if len(trends)
            else network
        )


def ridge(features: Any, targets: Any, constant: int, penalty: float = 0.03) -> Any:
    """Weights of scaled features, by least squares. The constant's is not held back."""
    mean, (count, size) = targets.mean(), features.shape
    gram = features.T @ features + penalty * count * np.eye(size)
    weights = np.linalg.solve(gram, features.T @ (targets - mean))
    weights[constant] += mean
    return weights
