"""RESTART: splitting whose copies die as soon as they fall back."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.levelled import ByRatios

DEFAULT_RATIO = 8.0
"""The variance for a given number of steps is flat around it, and fewer levels cost fewer stops."""


@attrs.frozen
class _Rungs(fk.LaneRule):
    """Stops a lane that climbs over a level, or falls below its killing level.

    The rows are that level's number, the number of levels below the particle, and the same before
    the step; then two that only `retrials` uses. A fall that kills nothing costs no stop.
    """

    levels: tuple[float, ...]
    rows: ClassVar[int] = 5

    def rung(self, importance: Any) -> Any:
        gaps = np.diff(self.levels)
        if len(gaps) < 2 or np.ptp(gaps) > 1e-9 * gaps[0]:
            return sum(
                (1.0 * (importance >= level) for level in self.levels), 0.0 * (importance > 0)
            )
        climbed = (importance - self.levels[0]) * (1 / gaps.mean()) + (1 + 1e-9)
        return np.floor(np.clip(climbed, 0.0, float(len(self.levels))))

    def apply(self, importance: Any, rows: list[Any]) -> tuple[list[Any], Any]:
        killing, previous, _, *others = rows
        rung = self.rung(importance)
        return [killing, rung, previous, *others], (rung > previous) | (rung < killing)


@attrs.frozen
class Restart(ByRatios):
    """Makes retrials at every up-crossing, each killed below its level. A replicate is one root."""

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

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> "Restart":
        return self.planned(kernel, DEFAULT_RATIO, rng)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        from fkrare_splitting.retrials import Retrials  # numba is slow to import

        assert self.levels is not None
        rule, roots = _Rungs(self.levels), kernel.start(replicates, rng)
        rungs = rule.rung(roots.importance).astype(np.int64)
        ratios = self.ratios().copy()
        if replicates and not callable(kernel.problem.start):
            ratios[: rungs[0]] = 1.0  # no path climbs to what it starts above
        retrials = Retrials(roots, rungs, ratios, self.max_retrials, rng)
        kernel.drive(rule, retrials.run_slice, rng)
        hits = retrials.hits()
        stages = retrials.stages((*self.levels, math.inf))
        return fk.Batch(hits.log_totals(replicates), stages, hits, retrials.peak_populations)
