"""The network's parameters while they are fitted."""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare_learning.kinds import Array, Floats
from fkrare_learning.network import Network, unit_derivatives, units
from fkrare_learning.scaling import Scaling

UNITS = 16
"""As many as one pass of the lanes' matrix product keeps in registers."""
_LAST = 0.5
"""The factor on the squared gap at a chain's horizon, which is 1/2 for Gaussian noise. A larger one
overshoots, and the weights get a heavy tail."""
_AT_ONCE = 768
"""States in one block. Its temporary arrays stay in the cache, which is three times as fast."""


@attrs.frozen(eq=False)
class Layer:
    """The function ``x @ linear + units(x @ weights) @ outputs`` of scaled features x.

    Attributes
    ----------
    linear : array of shape (f,)
        If time is used, it also has weights for the products with the time basis.
    weights : array of shape (features, UNITS)
        The units do not see those products.
    outputs : array of shape (UNITS,)
    nonlinear : bool
        While it is false, the units are left out and are not fitted.
    """

    linear: Floats
    weights: Floats
    outputs: Floats
    nonlinear: bool = False

    @classmethod
    def plain(cls, linear: Floats, scaling: Scaling, rng: np.random.Generator) -> "Layer":
        """With units that bend at random places across the features, and have no weight yet."""
        used = scaling.used[:, np.newaxis] > 0
        weights = used * rng.normal(0, 2 / math.sqrt(used.sum()), (len(used), UNITS))
        weights[scaling.network.constant] = rng.normal(0, 1, UNITS)
        return cls(linear, weights, np.zeros(UNITS))

    def padded(self, features: int) -> "Layer":
        """The same function of more features, with no weight on the new ones."""
        return attrs.evolve(self, linear=np.pad(self.linear, (0, features - len(self.linear))))

    @property
    def flat(self) -> Floats:
        """The parameters that are being fitted, as one vector."""
        parts = self.linear, self.weights.ravel(), self.outputs
        return np.concatenate(parts) if self.nonlinear else self.linear

    def of_features(self, values: Floats) -> Floats:
        """For each number in `flat`, the value for the feature that it weighs, or 0."""
        parts = values, np.repeat(values[: len(self.weights)], UNITS), np.zeros(UNITS)
        return np.concatenate(parts) if self.nonlinear else values

    def moved(self, step: Floats) -> "Layer":
        """The layer whose `flat` is greater by this step."""
        if not self.nonlinear:
            return attrs.evolve(self, linear=self.linear + step)
        linear, weights, outputs = np.split(self.flat + step, [len(self.linear), -UNITS])
        return Layer(linear, weights.reshape(self.weights.shape), outputs, nonlinear=True)

    def __call__(self, features: Floats) -> Floats:
        flat = features.reshape(-1, features.shape[-1])
        values = flat @ self.linear
        for first in range(0, len(flat) if self.nonlinear else 0, _AT_ONCE):
            inputs = flat[first : first + _AT_ONCE, : len(self.weights)] @ self.weights
            values[first : first + _AT_ONCE] += units(inputs) @ self.outputs
        return values.reshape(features.shape[:-1])

    def jacobian(self, features: Array, shares: Array, rows: NDArray[np.float32]) -> None:
        """Write the derivatives in `flat` of n weighted sums, each of k values, into `rows`.

        The features have the shape (n, k, f), and the sums' weights `shares` have (n, k).
        """
        count, terms, size = features.shape
        features, shares = features.astype(rows.dtype), shares.astype(rows.dtype)[:, np.newaxis]
        rows[:, :size] = np.einsum("nk,nkf->nf", shares[:, 0], features)
        if not self.nonlinear:
            return
        features = features[..., : len(self.weights)]
        inputs = (
            features.reshape(-1, len(self.weights)) @ self.weights.astype(rows.dtype)
        ).reshape(count, terms, UNITS)
        rows[:, -UNITS:] = np.einsum("nk,nku->nu", shares[:, 0], units(inputs))
        derivatives = unit_derivatives(inputs) * self.outputs.astype(rows.dtype)
        shared, target = (
            features.transpose(0, 2, 1) * shares,
            rows[:, size:-UNITS].reshape(count, *self.weights.shape),
        )
        (np.multiply if terms == 1 else np.matmul)(shared, derivatives, out=target)

    def impartial(self, features: Floats, scaling: Scaling) -> "Layer":
        """The linear layer that is nearest at these states, but sees only their gaps and times.

        It therefore favours no side of the target.
        """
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
                    trends.reshape(network.time_basis_size, -1).T, network.constant
                ).T
            )
            if len(trends)
            else network
        )


def ridge(features: Floats, targets: Floats, constant: int, penalty: float = 0.03) -> Floats:
    """Ridge regression on scaled features. The targets' mean goes to the constant, unpenalised."""
    mean, (count, size) = targets.mean(), features.shape
    gram = features.T @ features + penalty * count * np.eye(size)
    weights = np.linalg.solve(gram, features.T @ (targets - mean))
    weights[constant] += mean
    return weights
