"""What the algorithms with fixed levels share."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

import fkrare as fk

_MAX_BYTES = 2**30


@attrs.frozen
class Levelled(fk.Algorithm, ABC):
    """An algorithm that stops particles at levels of importance."""

    levels: tuple[float, ...] | None = attrs.field(
        default=None,
        converter=attrs.converters.optional(fk.ordered_levels),
        metadata={"help": "increasing values of the importance; by default from a pilot"},
    )

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        if problem.has_importance:
            return None
        return (
            "its levels need an importance function, and a predicate has none (give "
            "`importance=`, or make `reach` a region such as fk.Above)"
        )

    def model(self, kernel: fk.Kernel) -> fk.FeynmanKac:
        assert self.levels is not None
        return fk.FeynmanKac(kernel, self.levels)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        return self.run_on(self.model(kernel), replicates, rng)

    @abstractmethod
    def run_on(self, model: fk.FeynmanKac, replicates: int, rng: np.random.Generator) -> fk.Batch:
        """Run the selection rule on any model with these levels."""


def capacity(particles: fk.Particles) -> int:
    """How many such particles a batch may hold."""
    return _MAX_BYTES // int(particles.table.itemsize * particles.table.shape[1])
