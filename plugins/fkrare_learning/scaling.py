"""Particles as the fit sees them: features of about unit size, and values where paths end."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Flags, Floats
from fkrare_learning.network import CLOCKS, COUNTS_UP_TO, GAP, TIMED, Network, units

_NEAREST_MISS = -1.5
"""The log of what a path is worth that misses the horizon by nothing."""


@attrs.frozen(eq=False)
class Scaling:
    """Standardises the network's features for the fit, and converts its weights back.

    Attributes
    ----------
    centre, spread : arrays of shape (features,)
        A feature that is not to be used has an infinite spread.
    blur : float
        The gap by which a path may miss the horizon at a small cost.
    timed : bool
        Whether time is used. If the event comes long before the horizon, it would only add noise.
    """

    network: Network
    centre: Floats
    spread: Floats
    blur: float
    timed: bool

    @classmethod
    def of(
        cls, network: Network, samples: Sequence[fk.Particles], blur: float, *, timed: bool
    ) -> "Scaling":
        """Scale by the spread of the first sample, widened by the distance of the two others."""
        main, *rest = (network.features_at(each.states, each.times) for each in samples)
        centre, others = main.mean(axis=0), np.concatenate(rest)
        apart = [np.median(abs(each - centre), axis=0) for each in rest]
        spread = main.std(axis=0) + 0.2 * apart[0] + 0.5 * apart[1]
        # A spread at the level of round-off means a constant, which is dropped if it is so in all.
        spread = np.where(spread > 1e-9 * abs(centre), spread, others.std(axis=0))
        spread = np.where(spread > 1e-9 * abs(centre), spread, math.inf)
        if network.horizon:  # the first ways may all be quick, and later ones need not be
            spread[CLOCKS] = np.maximum(np.nan_to_num(spread[CLOCKS], posinf=0), 0.25)
        one, size = network.constant, math.prod(network.shape)
        if network.counts and size <= COUNTS_UP_TO:  # a coordinate with a sign is no count
            spread[one - size : one][(others[:, one + 1 :] < 0).any(axis=0)] = math.inf
        centre[one], spread[one] = 0.0, 1.0
        return cls(network, np.nan_to_num(centre), spread, blur, timed and bool(network.horizon))

    @property
    def used(self) -> Floats:
        """1 over the spread of each feature, or 0."""
        factors = 1 / self.spread
        if self.network.horizon and not self.timed:
            factors[TIMED] = 0
        return factors

    @property
    def partial(self) -> Flags:
        """Flags of the scaled features that can tell the sides of a curved target apart."""
        network = self.network
        flags = np.full(len(self.centre), network.scores.is_curved)
        flags[network.impartial] = flags[network.constant] = False
        return np.append(
            flags, np.tile(network.trending(flags), network.time_basis_size * self.timed)
        )

    def __call__(self, features: Floats, times: Floats) -> Floats:
        """The scaled features, and if time is used, the products that the trends weigh."""
        scaled = (features - self.centre) * self.used
        scaled = np.where(abs(scaled) < math.inf, scaled, 0.0)
        if not self.timed:
            return scaled
        network = self.network
        time_basis, trending = network.time_basis(times, network.numbers), network.trending(scaled)
        products = time_basis[:, :, np.newaxis] * trending[:, np.newaxis]
        return np.hstack([scaled, products.reshape(len(scaled), -1)])

    def undone(self, weights: Floats, first: int = 0) -> Floats:
        """Weights that do the same on the unscaled features, from number `first` on."""
        plain = (weights.T * self.used[first:]).T
        plain[self.network.constant] -= self.centre[first:] @ plain
        return plain

    def read(self, particles: fk.Particles, log_probability: float) -> tuple[Floats, Floats]:
        """The particles' scaled features, and their values if their paths have ended.

        A path that misses the horizon is worth a little, the more the nearer it came. Without that,
        a round in which all paths miss would not say which way to go.
        """
        network, times = self.network, particles.times
        features = network.features_at(particles.states, times)
        # The cost is that of Gaussian noise for a near miss, and grows linearly for a far one.
        cost = 2 * units(np.maximum(features[:, GAP], 0) / self.blur / 2)
        near_miss = np.maximum(_NEAREST_MISS - cost, 3 * log_probability - 10)
        expired = (times >= (network.horizon or math.inf)) & network.scores.exact
        ends = np.where(particles.reached, 0.0, np.where(expired, near_miss, -math.inf))
        return self(features, times), ends
