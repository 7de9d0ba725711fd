"""Coordinates in which the noise is independent standard Brownian motions."""

from collections.abc import Iterable

import attrs
import numpy as np

from fkrare.typing import Floats

_ROUND_OFF = 1e-12
"""The share of the terms of a sum below which the sum is taken to be zero."""


@attrs.frozen(eq=False)
class Frame:
    """Variables ``forward @ (*state, time)``. The first `noisy` are the Brownian motions.

    The rest, the time among them, move in straight lines. `backward` is the inverse of `forward`,
    and both have the shape (d + 1, d + 1) for a state of size d.
    """

    forward: Floats
    backward: Floats
    noisy: int

    @classmethod
    def of(cls, covariance: Floats) -> "Frame":
        """Whiten a covariance of shape (d, d), which may be singular."""
        size = len(covariance)
        # With correlations, a coordinate in small units is not mistaken for one with no noise.
        units = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        correlation = covariance / np.outer(units, units)
        variances = np.diag(correlation)
        axes = np.eye(size)
        if np.any(correlation != np.diag(variances)):
            variances, axes = np.linalg.eigh(correlation)
        has_noise = variances > _ROUND_OFF / 100
        order = np.argsort(~has_noise, kind="stable")
        lengths = np.sqrt(np.where(has_noise, variances, 1.0))[order]
        axes = axes[:, order]
        forward, backward = np.eye(size + 1), np.eye(size + 1)
        forward[:size, :size] = (axes / units[:, np.newaxis] / lengths).T
        backward[:size, :size] = axes * units[:, np.newaxis] * lengths
        return cls(forward, backward, int(has_noise.sum()))

    def facing(self, normals: Iterable[Floats]) -> "Frame":
        """Rotated so that an axis lies along each normal that is at right angles to those before.

        One Brownian motion alone then crosses its half-space, whatever the covariance.
        """
        count = self.noisy
        rotation = np.eye(len(self.forward))
        axes = np.zeros((0, count))
        # This is Gram-Schmidt on the normals, and then on the old axes to complete the basis.
        for normal in [*(self.weights(each)[:count] for each in normals), *np.eye(count)]:
            rest = normal - axes.T @ (axes @ normal)
            if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(normal):
                # A second pass removes what round-off left of the earlier axes.
                rest -= axes.T @ (axes @ rest)
                largest = rest[np.abs(rest).argmax()]
                axes = np.vstack([axes, rest * np.sign(largest) / np.linalg.norm(rest)])
        rotation[:count, :count] = axes
        return Frame(rotation @ self.forward, self.backward @ rotation.T, count)

    def weights(self, weights: Floats) -> Floats:
        """The weights on the variables of a linear function with these on the state and time."""
        products = weights[:, np.newaxis] * self.backward
        result = products.sum(axis=0)
        sizes = np.abs(products).max(axis=0)
        sizes[: self.noisy] = sizes[: self.noisy].max(initial=0)
        # Round-off is set to zero, or a half-space along one axis would seem to need a box.
        return np.where(np.abs(result) > _ROUND_OFF * sizes, result, 0.0)
