"""A rung is a set of tapes, and the moves that stay in it."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Flags, Floats, Indices

_FEW = 1 / 6
"""The least share of moves that renew some numbers. The others change all of them a little."""
_ACCEPTANCE = 0.3
"""The share of moves that their sizes aim to have accepted."""


@attrs.frozen(eq=False)
class Paths:
    """Some tapes, with what `Played` tells of their paths."""

    tapes: fk.Tapes
    ends: fk.Particles
    closeness: Floats
    extremes: Floats

    def __len__(self) -> int:
        return len(self.closeness)

    def __getitem__(self, which: Flags | Indices | slice) -> "Paths":
        return Paths(
            self.tapes[which], self.ends[which], self.closeness[which], self.extremes[which]
        )

    @classmethod
    def concatenate(cls, parts: "list[Paths]") -> "Paths":
        return cls(
            fk.Tapes.concatenate([each.tapes for each in parts]),
            fk.Particles.concatenate([each.ends for each in parts]),
            np.concatenate([each.closeness for each in parts]),
            np.concatenate([each.extremes for each in parts]),
        )


@attrs.frozen(eq=False)
class Rung:
    """The tapes whose paths, at this heat, enter the target or come as close as `level`.

    Attributes
    ----------
    steps : float
        A hot path is given up after so many.
    sizes : array of shape (2,)
        The size of a change to all numbers, and the share of them that the other move renews.
    renewing : float
        The share of moves that are of that other kind.
    """

    heat: float = 1.0
    level: float = -math.inf
    steps: float = math.inf
    sizes: Floats = attrs.Factory(lambda: np.full(2, 0.5))
    renewing: float = _FEW

    def play(self, kernel: fk.TapedKernel, tapes: fk.Tapes) -> Paths:
        """The paths as far as the level. What comes after it is thus drawn anew for each copy."""
        goal = self.level if self.level > -math.inf else math.inf
        played = kernel.play(tapes, self.heat, self.steps if self.heat > 1 else math.inf, goal)
        return Paths(played.tapes, played.ends, played.closeness, played.extremes)

    def holds(self, paths: Paths) -> Flags:
        return paths.ends.reached | (paths.closeness >= self.level)

    def moved(
        self, kernel: fk.TapedKernel, paths: Paths, rng: np.random.Generator
    ) -> tuple[Paths, Flags, Flags]:
        """The paths after one Metropolis step each, which of them changed, and which renewed."""
        count = len(paths)
        renews = rng.random(len(paths)) < self.renewing
        # Routes differ in the size of move that suits them, so each path draws its own.
        sizes = np.minimum(self.sizes[1 * renews] * 2 ** rng.uniform(-1, 1, count), 1.0)
        tapes = paths.tapes.changed(rng, np.where(renews, 1.0, sizes), np.where(renews, sizes, 1.0))
        return *self._tried(kernel, paths, tapes), renews

    def shifted(
        self, kernel: fk.TapedKernel, paths: Paths, horizon: float, rng: np.random.Generator
    ) -> Paths:
        """A chain's paths after a Metropolis step in time, which no change of their numbers makes.

        Without it, the paths of a long wait would all set off when their few ancestors did.
        """
        per_step = paths.tapes.lengths.sum(axis=0) / max(paths.ends.times.sum(), 1)
        steps = rng.choice([-1, 1], len(paths)) * np.rint(horizon ** rng.random(len(paths)))
        counts = np.rint(np.outer(steps, per_step)).astype(np.int64)
        return self._tried(kernel, paths, paths.tapes.shifted(counts, rng))[0]

    def _tried(self, kernel: fk.TapedKernel, paths: Paths, tapes: fk.Tapes) -> tuple[Paths, Flags]:
        """Each path gives way to that of the other tape if the rung holds it, as the flags say."""
        accepted = self.holds(proposed := self.play(kernel, tapes))
        kept = np.arange(len(paths)) + len(paths) * accepted
        return Paths.concatenate([paths, proposed])[kept], accepted

    def tuned(self, paths: Paths, accepted: Flags, renews: Flags) -> "Rung":
        """With moves that would have been accepted nearer as often as they should be."""
        errors = [np.sum(accepted[x] - _ACCEPTANCE) / (x.sum() + 1) for x in (~renews, renews)]
        lengths = paths.tapes.lengths.sum(axis=0)
        seeds = np.clip(lengths[0] / max(lengths.sum(), 1), _FEW, 1 - _FEW)
        sizes = np.minimum(self.sizes * np.exp(errors) ** 2, 2.0)
        return attrs.evolve(self, sizes=sizes, renewing=float(seeds))
