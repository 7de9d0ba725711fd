"""The resampling schemes that `particles` adds to the classical four."""

from abc import ABC

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare_particles.library import require_particles, seeded_by


@attrs.frozen
class _Borrowed(fk.Resampler, ABC):
    def __attrs_post_init__(self) -> None:
        require_particles()

    def _draw(
        self, scheme: str, weights: NDArray[np.float64], count: int, rng: np.random.Generator
    ) -> NDArray[np.intp]:
        from particles import resampling

        with seeded_by(rng):
            parents: NDArray[np.intp] = resampling.resampling(
                scheme, weights / weights.sum(), count
            )
        return parents


@attrs.frozen
class Ssp(_Borrowed):
    """Srinivasan's process: counts within one of their means. Needs the extra `particles`."""

    def resample(
        self, weights: NDArray[np.float64], count: int, rng: np.random.Generator
    ) -> NDArray[np.intp]:
        (alive,) = np.nonzero(weights)
        if len(alive) == 1:
            return np.repeat(alive, count)
        return alive[self._draw("ssp", np.asarray(weights)[alive], count, rng)]


@attrs.frozen
class Killing(_Borrowed):
    """Keeps a particle in its place by its weight, else redraws. Needs the extra `particles`."""

    def resample(
        self, weights: NDArray[np.float64], count: int, rng: np.random.Generator
    ) -> NDArray[np.intp]:
        # The scheme draws as many as it is given. The dead fill it up, or a random part is kept.
        (alive,) = np.nonzero(weights)
        padded = np.pad(np.asarray(weights)[alive], (0, max(count - len(alive), 0)))
        parents = alive[self._draw("killing", padded, len(padded), rng)]
        return parents if len(parents) == count else rng.choice(parents, count, replace=False)
