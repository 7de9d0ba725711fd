"""Multilevel splitting with given ratios."""

import math
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting import pilot
from fkrare_splitting.levelled import Levelled, capacity


@attrs.frozen
class Splitting(Levelled):
    """Replaces each particle that gets to a level by `ratio` copies. A replicate is one root."""

    ratio: float | tuple[float, ...] | None = attrs.field(
        default=None,
        metadata={
            "help": "mean copies at every level, or a list for each; by default from a pilot"
        },
    )

    @ratio.validator
    def _check_ratio(self, field: object, ratio: Any) -> None:
        if ratio is None:
            return
        if np.ndim(ratio) and (self.levels is None or len(ratio) != len(self.levels)):
            raise ValueError("a list of ratios needs `levels`, with one level for each ratio")
        if np.any(np.less_equal(ratio, 0)) or (self.levels is None and ratio <= 1):
            raise ValueError(f"ratio must be positive, and above 1 to place levels by: {ratio}")

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        if self.levels is not None:
            if self.ratio is not None:
                return self
            plan = pilot.measure_levels(kernel, self.levels, rng)
        else:
            survival = 1 / self.ratio if isinstance(self.ratio, float) else pilot.DEFAULT_SURVIVAL
            plan = pilot.choose_levels(kernel, survival, rng)
        # The copies made at a level make up for the losses on the way to the next.
        ratios = [float(f"{1 / chance:.4g}") if chance else 1.0 for chance in plan.survival[1:]]
        if isinstance(self.ratio, float):
            ratios = _in_powers(ratios, self.ratio)
        return attrs.evolve(self, levels=plan.levels, ratio=tuple(ratios))

    def run_on(self, model: fk.FeynmanKac, replicates: int, rng: np.random.Generator) -> fk.Batch:
        ratios = np.broadcast_to(np.asarray(self.ratio, dtype=float), len(model.levels))

        def select(stage: int, survivors: fk.Population, rng: np.random.Generator) -> fk.Population:
            ratio = float(ratios[stage])
            if len(survivors) * ratio > capacity(survivors.particles):
                raise fk.SimulationError(
                    f"The population exploded: {len(survivors):,} particles would split {ratio:g} "
                    f"ways at the level {model.level(stage):g}. Use smaller ratios or fewer "
                    "levels, leave them to the pilot, or use fixed-effort."
                )
            whole = math.floor(ratio)
            return survivors.branch(whole + (rng.random(len(survivors)) < ratio - whole), ratio)

        return model.run(select, particles=1, replicates=replicates, rng=rng)


def _in_powers(ratios: list[float], base: float) -> list[float]:
    """Whole powers of `base` whose running product stays nearest to that of `ratios`.

    Nearly all are `base` itself, unless the score moves in steps too coarse for it.
    """
    totals = np.rint(np.cumsum(np.log(ratios)) / math.log(base))
    return [base**power for power in np.diff(totals, prepend=0).tolist()]
