"""What the algorithms with fixed levels share."""

from abc import ABC

import attrs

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


def capacity(particles: fk.Particles) -> int:
    """How many such particles a batch may hold."""
    return _MAX_BYTES // int(particles.table.itemsize * particles.table.shape[1])
