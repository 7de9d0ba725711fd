"""The features in the units that the fit uses, and the range that they are trusted in."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_learning.features import Features
from fkrare_learning.kinds import ROUND_OFF, TINY
from fkrare_learning.layer import Singles

_HOT_SPREAD = 0.3
"""The share of the hot paths' spread that is added to a feature's, since the twist strays there."""
_OUTLIERS, _FURTHEST = 0.01, 30.0
"""A feature's range leaves out this share of the hot states, and is at most so many spreads."""


@attrs.frozen(eq=False)
class Scaling:
    """A feature that never varies has an infinite spread. `bounds` has a row for each end."""

    features: Features
    numbers: Mapping[str, Floats]
    centre: Floats
    spread: Floats
    bounds: Floats

    @classmethod
    def of(
        cls,
        features: Features,
        numbers: Mapping[str, Floats],
        near: fk.Particles,
        hot: fk.Particles,
        roaming: fk.Particles,
    ) -> "Scaling":
        """From running states near the event's paths, and on hot paths that do or need not hit."""
        main, others = (features.of(each, numbers) for each in (near, hot if len(hot) else near))
        centre = main.mean(axis=0)
        spread = main.std(axis=0) + _HOT_SPREAD * np.median(abs(others - centre), axis=0)
        spread = np.where(spread > ROUND_OFF * abs(centre), spread, others.std(axis=0))
        varies = spread > ROUND_OFF * abs(centre)
        wide = np.vstack([others, features.of(roaming, numbers)]) if len(roaming) else others
        seen = np.vstack([main, np.quantile(wide, [_OUTLIERS, 1 - _OUTLIERS], axis=0)])
        sides = np.outer([-1, 1], np.where(varies, spread, 0))
        bounds = np.array([seen.min(axis=0), seen.max(axis=0)]) + 2 * sides
        bounds = np.clip(bounds, *(centre + _FURTHEST * sides))
        # The state can add to its forecasts only what their model misses. More would be overfitted.
        own = (
            numbers["directions"].shape[1] if "directions" in numbers else math.prod(features.shape)
        )
        spread[-own:] /= numbers.get("misfit", 1.0) + TINY
        return cls(features, numbers, centre, np.where(varies, spread, math.inf), bounds)

    def __call__(self, particles: fk.Particles) -> Singles:
        """A column for each particle, which ends in 1. The rest is 0 for one that has ended."""
        running = particles.running
        scaled = np.zeros((len(self.centre) + 1, len(particles)), np.float32)
        if running.any():
            features = np.clip(self.features.of(particles[running], self.numbers), *self.bounds)
            scaled[:-1, running] = np.nan_to_num((features - self.centre) / self.spread).T
        scaled[-1] = 1
        return scaled

    def undone(self, weights: Floats) -> Floats:
        """Weights on the scaled features, as weights on the features themselves."""
        weights = weights / np.append(self.spread, 1)[:, np.newaxis]
        weights[-1] -= self.centre @ weights[:-1]
        return np.asarray(weights)
