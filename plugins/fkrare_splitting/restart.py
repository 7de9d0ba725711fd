"""RESTART: splitting whose copies die as soon as they fall back."""

import math
from typing import ClassVar, cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Numeric
from fkrare_splitting.levelled import ByRatios

DEFAULT_RATIO = 8.0
"""The variance for a given number of steps is flat around this ratio, and a higher one means fewer
levels at which lanes must stop."""


@attrs.frozen
class _LevelCrossings(fk.LaneRule):
    """Stops a lane that climbs over a level, or falls below its killing level.

    The rows are that level's number, the number of levels below the particle, and the same before
    the step; then two that only `retrials` uses. A fall that kills nothing costs no stop.
    """

    levels: tuple[float, ...]
    rows: ClassVar[int] = 5

    def levels_below(self, importance: Array) -> Array:
        """How many levels are at or below the importance."""
        gaps = np.diff(self.levels)
        if len(gaps) < 2 or np.ptp(gaps) > 1e-9 * gaps[0]:
            return sum(
                (1.0 * (importance >= level) for level in self.levels), 0.0 * (importance > 0)
            )
        # Evenly spaced levels need no comparison with each. The 1e-9 allows for round-off.
        climbed = (importance - self.levels[0]) * (1 / gaps.mean()) + (1 + 1e-9)
        count: Array = np.floor(np.clip(climbed, 0.0, float(len(self.levels))))
        return count

    def apply(self, importance: Numeric, rows: list[Array]) -> tuple[list[Array], Numeric]:
        killing, previous, _, *others = rows
        current = self.levels_below(cast(Array, importance))
        return [killing, current, previous, *others], (current > previous) | (current < killing)


@attrs.frozen
class Restart(ByRatios):
    """Makes retrials at every up-crossing, each killed below its level. A replicate is one root.

    This is RESTART. A path that rises through a level gets `ratio` - 1 copies on average, its
    retrials, which die when they fall below that level again. So little time goes on paths that
    have fallen back, which suits long horizons. It needs a good importance function.

    Parameters
    ----------
    levels : sequence of float, optional
        Increasing values of the importance. By default they come from the problem's subsolution, or
        else from a pilot run.
    ratio : float or sequence of float, optional
        The mean number of copies at a level, with the path itself: one number, which may be
        fractional, or one for each of `levels`. By default it is 8 on a subsolution's levels, and
        otherwise a pilot measures what keeps the population steady.
    scale : float, optional
        A factor on the subsolution when it places the levels, by default 1. A value such as 0.95
        makes it strict. Give at most one of `levels`, `scale` and `pilot`.
    pilot : bool, optional
        Whether a pilot run places the levels. By default it does only if there is no subsolution.
    max_retrials : int, default 100_000_000
        The most retrials of one root. Beyond it the run stops with `fk.ExplosionError`.
    """

    max_retrials: int = attrs.field(
        default=100_000_000,
        kw_only=True,
        validator=attrs.validators.gt(0),
        metadata={"help": "of one root, beyond which the population counts as exploding"},
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.ratio is not None and np.any(np.less(self.ratio, 1)):
            raise ValueError(f"ratio must be at least 1, not {self.ratio}")

    def prepare(self, kernel: fk.Kernel) -> None:
        Restart(levels=(), ratio=1.0).run(kernel, 0, np.random.default_rng(0))

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> "Restart":
        return self.planned(kernel, DEFAULT_RATIO, rng)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        from fkrare_splitting.retrials import Retrials  # numba is slow to import

        assert self.levels is not None
        rule = _LevelCrossings(self.levels)
        roots = kernel.start(replicates, rng)
        start_levels = rule.levels_below(roots.importance).astype(np.int64)
        ratios = self.ratios().copy()
        if replicates and not callable(kernel.problem.start):
            ratios[: start_levels[0]] = 1.0  # no path climbs to what it starts above
        retrials = Retrials(roots, start_levels, ratios, self.max_retrials, rng)
        kernel.drive(rule, retrials.run_slice, rng)
        hits = retrials.hits()
        stages = retrials.stages((*self.levels, math.inf))
        return fk.Batch(hits.log_totals(replicates), stages, hits, retrials.peak_populations)
