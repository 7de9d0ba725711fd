"""A set of particles: where each is, when, and how its path has gone."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.problems.numbers import Floats

TIME, IMPORTANCE, PEAK, FATE, STATE = range(5)
"""A particle's columns. From `STATE` on come the state, and then the backend's memory."""
RUNNING, REACHED, FAILED, FIRST_FAULT = range(4)
"""Fates. From `FIRST_FAULT` on, each stands for a check that the particle broke."""

Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


@attrs.frozen(eq=False)
class Particles:
    """Particles, one to a row of `table`. Indexing with a mask or with indices copies them."""

    table: Floats
    state_shape: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, which: Any) -> "Particles":
        which = np.arange(len(self))[which] if isinstance(which, slice) else np.atleast_1d(which)
        if which.dtype == bool:
            return Particles(self.table.compress(which, axis=0), self.state_shape)
        return Particles(self.table.take(which, axis=0), self.state_shape)

    @classmethod
    def concatenate(cls, parts: Sequence["Particles"]) -> "Particles":
        return cls(np.concatenate([part.table for part in parts]), parts[0].state_shape)

    @property
    def states(self) -> Floats:
        """Shape (n,) for a process of numbers, and (n, d) for one of vectors."""
        if not self.state_shape:
            return self.table[:, STATE]
        return self.table[:, STATE : STATE + self.state_shape[0]]

    @property
    def memory(self) -> Floats:
        """What the backend keeps with each particle, in the shape (n, PathBackend.memory)."""
        return self.table[:, STATE + math.prod(self.state_shape) :]

    @property
    def times(self) -> Floats:
        return self.table[:, TIME]

    @property
    def importance(self) -> Floats:
        """The importance of each particle's state."""
        return self.table[:, IMPORTANCE]

    @property
    def peaks(self) -> Floats:
        """The highest importance on each particle's path so far."""
        return self.table[:, PEAK]

    @property
    def running(self) -> Flags:
        return np.equal(self.table[:, FATE], RUNNING)

    @property
    def reached(self) -> Flags:
        """Which have entered the target."""
        return np.equal(self.table[:, FATE], REACHED)

    @property
    def failed(self) -> Flags:
        """Which have entered `before`, or run out of time."""
        return np.equal(self.table[:, FATE], FAILED)
