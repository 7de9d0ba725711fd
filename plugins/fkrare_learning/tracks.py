"""Paths, as the states that they went through."""

import functools
import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Flags, Floats, Indices
from fkrare_learning.kinds import ROUND_OFF, TINY

_LAST_STEPS = 10
"""About so many of a path's last steps are alike in how often they are sampled."""


@attrs.frozen(eq=False)
class Tracks:
    """The states of some paths every `stride` steps, path after path, with the number of each."""

    particles: fk.Particles
    owners: Indices
    stride: int

    @classmethod
    def of(
        cls,
        kernel: fk.Kernel,
        tapes: fk.Tapes,
        stride: int,
        heat: float = 1.0,
        steps: float = math.inf,
    ) -> "Tracks":
        return cls(*fk.TapedKernel(kernel).paths(tapes, heat, steps, stride), stride)

    @functools.cached_property
    def left(self) -> Indices:
        """For each state, how many of its path's follow."""
        return np.searchsorted(self.owners, self.owners, "right") - np.arange(len(self.owners)) - 1

    @property
    def is_first(self) -> Flags:
        return np.diff(self.owners, prepend=-1).astype(bool)

    @functools.cached_property
    def values(self) -> Floats:
        """Of a twisted kernel's paths: the twist's values, but 0 in the target."""
        return np.where(self.particles.reached, 0.0, self.particles.memory[:, -1])

    @property
    def points(self) -> Floats:
        """Of a twisted kernel's paths, as `fk.Portrait.of` takes them."""
        states = self.particles.states
        flat = (
            np.zeros((len(states), 0))
            if states.dtype == object
            else states.reshape(len(states), -1)
        )
        return np.column_stack([self.owners, self.particles.times, self.values, flat]).astype(float)

    def sample(
        self, count: int, rng: np.random.Generator, urgency: Floats | None = None
    ) -> Indices:
        """Rows that are not last: some evenly, some toward the paths' ends, and some by urgency.

        A path may wait for long and then climb quickly, and both parts must be seen.
        """
        going = 1.0 * (self.left > 0)
        parts = [going, going / (self.left + max(_LAST_STEPS / self.stride, 1))]
        parts += [] if urgency is None else [going * (urgency + ROUND_OFF)]
        edges = np.cumsum(sum(each / (each.sum() + TINY) for each in parts))
        return np.asarray(np.searchsorted(edges, rng.random(count * going.any()) * edges[-1]))
