"""The alive particle filter (Le Gland and Oudjane 2006; Del Moral, Jasra, Lee, Yau, Zhang 2015)."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Integers
from fkrare_splitting.levelled import Staged
from fkrare_splitting.pilot import DEFAULT_SURVIVAL, check_room, share_of_particles

_MIN_SURVIVORS = 30
"""The least default. Fewer make a replicate cheaper, but more skewed."""
_AT_ONCE = 2**17
"""About the most particles that are launched together, which bounds the memory."""
_PATIENCE = 2e10
"""Nominal nanoseconds without a success after which a level counts as out of reach."""


@attrs.frozen
class Alive(Staged):
    """Launches at each level until a set number get through, so that it cannot die out.

    This is the alive particle filter. If it takes T launches for N particles to get to a level, the
    chance of that stage is estimated by (N - 1) / (T - 1), which is unbiased.

    Parameters
    ----------
    levels : sequence of float, optional
        Increasing values of the importance. By default they come from the problem's subsolution, or
        else from a pilot run.
    survivors : int, optional
        The number N that must get to each level in one replicate. By default it is 30, or more for
        many levels, and fewer for a rough run.
    scale : float, optional
        A factor on the subsolution when it places the levels, by default 1. A value such as 0.95
        makes it strict. Give at most one of `levels`, `scale` and `pilot`.
    pilot : bool, optional
        Whether a pilot run places the levels. By default it does only if there is no subsolution.
    """

    survivors: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(1)),
        metadata={"help": "at each level of one replicate; by default 30, or more for many levels"},
    )

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        levels = self.plan(kernel, rng).levels
        # Each stage adds up to about 1 / survivors to the relative variance of a replicate.
        enough = max(_MIN_SURVIVORS, 5 * (len(levels) + 1)) * share_of_particles(kernel)
        survivors = self.survivors or math.ceil(enough)
        check_room(kernel, survivors)
        return self.resolved_with(levels=levels, survivors=survivors)

    def run_on(
        self, model: fk.FeynmanKac[fk.Kernel], replicates: int, rng: np.random.Generator
    ) -> fk.Batch:
        assert self.survivors is not None
        if not callable(model.kernel.problem.start) and model.start(1, rng).failed[0]:
            return fk.Batch(np.full(replicates, -math.inf))
        kept = self.survivors - 1
        parents = None
        logs = np.zeros(replicates)
        stages = []
        for stage in range(model.stages):
            parents, launches = self._climb(model, stage, parents, replicates, rng)
            # Leaving out the last success, which the rule for stopping forced, removes the bias.
            logs += np.log(kept / (launches - 1))
            total = float(np.logaddexp.reduce(logs))
            stages.append(
                fk.Stage(model.level(stage), int(launches.sum()) - replicates, len(parents), total)
            )
        assert parents is not None
        owners = np.repeat(np.arange(replicates), kept)
        return fk.Batch(
            logs, tuple(stages), fk.Population(parents, owners, logs[owners] - math.log(kept))
        )

    def _climb(
        self,
        model: fk.FeynmanKac[fk.Kernel],
        stage: int,
        parents: fk.Particles | None,
        replicates: int,
        rng: np.random.Generator,
    ) -> tuple[fk.Particles, Integers]:
        """All but the last of each replicate's survivors, and the launches up to that last one."""
        assert self.survivors is not None
        kept = self.survivors - 1
        parts = []
        slots = []
        found, launches = np.zeros((2, replicates), np.int64)
        patience = model.kernel.effort + _PATIENCE
        while (missing := self.survivors - found).any():
            # This guess starts at the default survival. It only decides how many to launch at once.
            chance = (found.sum() + 1) / (launches.sum() + 1 / DEFAULT_SURVIVAL)
            share = min(1 / chance, max(_AT_ONCE / missing.sum(), 1))
            counts = np.ceil(missing * share).astype(np.int64)
            owners = np.repeat(np.arange(replicates), counts)
            firsts = np.cumsum(counts) - counts
            if parents is None:
                moved = model.move(stage, model.start(len(owners), rng), rng)
            else:
                moved = model.move(
                    stage, parents[owners * kept + rng.integers(kept, size=len(owners))], rng
                )
            alive = model.potential(stage, moved)
            # `rank` counts a replicate's earlier successes. Launches after its last are ignored.
            earlier: Integers = np.cumsum(alive) - alive
            rank = found[owners] + earlier - earlier[firsts[owners]]
            parts.append(moved[alive & (rank < kept)])
            slots.append((owners * kept + rank)[alive & (rank < kept)])
            launches += np.bincount(owners[rank <= kept], minlength=replicates)
            found += np.bincount(owners[alive & (rank <= kept)], minlength=replicates)
            if alive.any():
                patience = model.kernel.effort + _PATIENCE
            elif model.kernel.effort > patience:
                raise fk.SimulationError(
                    f"After {launches.max():,} launches too few particles had got to the level "
                    f"{model.level(stage):g}. It is out of reach of those at the level before: "
                    "add levels, or use more survivors, or fixed-effort."
                )
        return fk.Particles.concatenate(parts)[np.argsort(np.concatenate(slots))], launches
