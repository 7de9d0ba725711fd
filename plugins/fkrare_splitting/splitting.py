"""Multilevel splitting with given ratios, and Dean and Dupuis's general mechanism."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.levelled import ByRatios, Staged
from fkrare_splitting.pilot import DEFAULT_SURVIVAL, capacity

_Outcomes = tuple[tuple[float, ...], ...]
"""Each is a chance, and then a weight for each copy."""


@attrs.frozen
class Splitting(ByRatios, Staged):
    """Replaces each particle that gets to a level by `ratio` copies. A replicate is one root.

    This is multilevel splitting with fixed ratios. The copies share their parent's weight and run
    on independently. The population explodes if the ratios outweigh the chances of getting from
    level to level, which Dean and Dupuis's levels from a subsolution prevent.

    Parameters
    ----------
    levels : sequence of float, optional
        Increasing values of the importance. By default they come from the problem's subsolution, or
        else from a pilot run.
    ratio : float or sequence of float, optional
        The mean number of copies at a level: one number, which may be fractional, or one for each
        of `levels`. By default it is 5 on a subsolution's levels, and otherwise a pilot measures
        what keeps the population steady.
    scale : float, optional
        A factor on the subsolution when it places the levels, by default 1. A value such as 0.95
        makes it strict. Give at most one of `levels`, `scale` and `pilot`.
    pilot : bool, optional
        Whether a pilot run places the levels. By default it does only if there is no subsolution.
    offspring : sequence of sequences of float, optional
        A random number of weighted copies, in place of `ratio`. Each outcome is its chance, and
        then a weight for each copy. The mean total weight must be 1.
    """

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

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        if self.offspring is None:
            return self.planned(kernel, 1 / DEFAULT_SURVIVAL, rng)
        mean = sum(chance * len(weights) for chance, *weights in self.offspring)
        if self.levels is None and mean <= 1:
            raise fk.OptionError("To place levels by, offspring must have over 1 copy on average.")
        plain = attrs.evolve(self, offspring=None, ratio=mean).planned(kernel, mean, rng)
        return self.resolved_with(levels=plain.levels)

    def run_on(
        self, model: fk.FeynmanKac[fk.Kernel], replicates: int, rng: np.random.Generator
    ) -> fk.Batch:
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
            # A fractional ratio is rounded at random, and each copy weighs 1 / ratio either way.
            whole = math.floor(most)
            return survivors.branch(whole + (rng.random(len(survivors)) < most - whole), most)

        return model.run(select, particles=1, replicates=replicates, rng=rng)


def _check_unbiased(outcomes: _Outcomes) -> None:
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


def _by_outcomes(
    parents: fk.Population, outcomes: _Outcomes, rng: np.random.Generator
) -> fk.Population:
    # The shape is (outcomes, most copies), with -inf where an outcome has no such copy.
    log_weights = np.full((len(outcomes), max(map(len, outcomes)) - 1), -math.inf)
    for row, (_, *weights) in zip(log_weights, outcomes, strict=True):
        row[: len(weights)] = np.log(weights)
    drawn = log_weights[rng.choice(len(outcomes), len(parents), p=[row[0] for row in outcomes])]
    chosen, copy = np.nonzero(drawn > -math.inf)
    return parents.take(chosen, parents.log_weights[chosen] + drawn[chosen, copy])
