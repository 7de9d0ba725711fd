"""Multilevel splitting with given ratios, and Dean and Dupuis's general mechanism."""

import math
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.levelled import ByRatios, Staged
from fkrare_splitting.pilot import DEFAULT_SURVIVAL, capacity


@attrs.frozen
class Splitting(ByRatios, Staged):
    """Replaces each particle that gets to a level by `ratio` copies. A replicate is one root."""

    offspring: tuple[tuple[float, ...], ...] | None = attrs.field(
        default=None,
        kw_only=True,
        metadata={"help": "in place of ratio: outcomes, each [chance, a weight for each copy...]"},
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.offspring is not None:
            if self.ratio is not None:
                raise ValueError("give ratio or offspring, not both")
            _check_unbiased(self.offspring)

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        if self.offspring is None:
            return self.planned(kernel, 1 / DEFAULT_SURVIVAL, rng)
        mean = sum(chance * len(weights) for chance, *weights in self.offspring)
        if self.levels is None and mean <= 1:
            raise fk.OptionError("To place levels by, offspring must have over 1 copy on average.")
        plain = attrs.evolve(self, offspring=None, ratio=mean).planned(kernel, mean, rng)
        return self.resolved_with(levels=plain.levels)

    def run_on(self, model: fk.FeynmanKac, replicates: int, rng: np.random.Generator) -> fk.Batch:
        def select(stage: int, survivors: fk.Population, rng: np.random.Generator) -> fk.Population:
            most = max(map(len, self.offspring)) - 1 if self.offspring else self.ratios()[stage]
            if len(survivors) * most > capacity(survivors.particles) // 4:
                raise fk.ExplosionError(
                    f"The population exploded: {len(survivors):,} particles would split {most:g} "
                    f"ways at the level {model.level(stage):g}. Use smaller ratios, fewer levels "
                    "or scale=0.9, test a subsolution with fk.check, or use fixed-effort."
                )
            if self.offspring:
                return _by_outcomes(survivors, self.offspring, rng)
            whole = math.floor(most)
            return survivors.branch(whole + (rng.random(len(survivors)) < most - whole), most)

        return model.run(select, particles=1, replicates=replicates, rng=rng)


def _check_unbiased(outcomes: Any) -> None:
    if not outcomes or not all(
        row and row[0] >= 0 and min(row[1:], default=1) > 0 for row in outcomes
    ):
        raise ValueError("each outcome in offspring is a chance, and then positive weights")
    if abs(sum(row[0] for row in outcomes) - 1) > 1e-9:
        raise ValueError("the chances in offspring must add up to 1")
    mean = sum(chance * sum(weights) for chance, *weights in outcomes)
    if abs(mean - 1) > 1e-9:
        raise ValueError(
            f"offspring is biased: the copies' mean total weight is {mean:.10g}, not 1"
        )


def _by_outcomes(parents: fk.Population, outcomes: Any, rng: np.random.Generator) -> fk.Population:
    log_weights = np.full((len(outcomes), max(map(len, outcomes)) - 1), -math.inf)
    for row, (_, *weights) in zip(log_weights, outcomes, strict=True):
        row[: len(weights)] = np.log(weights)
    drawn = log_weights[rng.choice(len(outcomes), len(parents), p=[row[0] for row in outcomes])]
    chosen, copy = np.nonzero(drawn > -math.inf)
    return parents.take(chosen, parents.log_weights[chosen] + drawn[chosen, copy])
