"""The running summary of replicates, in constant memory."""

import math

import attrs
import numpy as np

from fkrare.feynman_kac.algorithm import Batch, Stage
from fkrare.feynman_kac.kernel import Kernel


@attrs.frozen
class Tally:
    """Moments of the replicates so far, in units of the largest, whose log is `log_scale`."""

    replicates: int = 0
    nonzero: int = 0
    log_scale: float = -math.inf
    total: float = 0.0
    squares: float = 0.0
    """The sum of squared deviations from the mean."""
    stages: tuple[Stage, ...] = ()
    work: int = 0
    effort: float = 0.0
    width: int = 0
    """The sum, over batches, of the most particles that each held at once."""
    batches: int = 0

    @classmethod
    def of(cls, batch: Batch, kernel: Kernel) -> "Tally":
        logs = np.asarray(batch.log_estimates, dtype=float)
        scale = float(logs.max())
        values = np.exp(logs - scale) if scale > -math.inf else np.zeros(len(logs))
        return cls(
            replicates=len(logs),
            nonzero=int(np.count_nonzero(logs > -math.inf)),
            log_scale=scale,
            total=float(values.sum()),
            squares=float(np.square(values - values.mean()).sum()),
            stages=batch.stages,
            work=kernel.work,
            effort=kernel.effort,
            width=kernel.widest,
            batches=1,
        )

    def __add__(self, other: "Tally") -> "Tally":
        if not self.replicates:
            return other
        scale = max(self.log_scale, other.log_scale)
        (total, squares), (other_total, other_squares) = self._in(scale), other._in(scale)
        replicates = self.replicates + other.replicates
        gap = total / self.replicates - other_total / other.replicates
        between = gap * gap * self.replicates * other.replicates / replicates
        return Tally(
            replicates=replicates,
            nonzero=self.nonzero + other.nonzero,
            log_scale=scale,
            total=total + other_total,
            squares=squares + other_squares + between,
            stages=_merge_stages(self.stages, other.stages),
            work=self.work + other.work,
            effort=self.effort + other.effort,
            width=self.width + other.width,
            batches=self.batches + other.batches,
        )

    def _in(self, log_scale: float) -> tuple[float, float]:
        factor = math.exp(self.log_scale - log_scale) if self.nonzero else 0.0
        return self.total * factor, self.squares * factor * factor

    @property
    def log_mean(self) -> float:
        return (
            self.log_scale + math.log(self.total / self.replicates) if self.nonzero else -math.inf
        )

    @property
    def rel_error(self) -> float:
        if not self.nonzero or self.replicates < 2:
            return math.inf
        if self.squares == 0:
            # Equal replicates do not show that the next would be equal: up to 4 in n may not be.
            return 2 / self.replicates
        return math.sqrt(self.squares * self.replicates / (self.replicates - 1)) / self.total

    @property
    def largest_share(self) -> float:
        """The part of the estimate that comes from its largest replicate."""
        return 1 / self.total if self.nonzero else 0.0


def _merge_stages(left: tuple[Stage, ...], right: tuple[Stage, ...]) -> tuple[Stage, ...]:
    if [stage.level for stage in left] != [stage.level for stage in right]:
        return ()  # an algorithm whose levels vary has no table
    return tuple(
        Stage(
            a.level,
            a.launched + b.launched,
            a.survived + b.survived,
            float(np.logaddexp(a.log_total, b.log_total)),
        )
        for a, b in zip(left, right, strict=True)
    )
