"""The running summary of replicates, in constant memory."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np

from fkrare.feynman_kac.batch import Batch, Stage, merged_stages
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.kernels.patience import have_played
from fkrare.problems.derived import patience_of
from fkrare.questions.parts import Measured
from fkrare.results.estimate import Estimate, Level, PeakPopulation, sampling_error, shortfall
from fkrare.results.groups import Groups
from fkrare.results.hits import Hits, renumbered, sample_hits
from fkrare.results.moments import Moments
from fkrare.results.timing import Timing
from fkrare.running.state.step_bias import StepBias
from fkrare.storage.records import fields_of
from fkrare.typing import Floats, Integers

Summand = TypeVar("Summand")
DOMINANT_SHARE = 0.2
"""An error is not believed while one replicate gives more than this of the estimate."""
_LARGEST_KEPT = 400
"""How many of the largest replicates are kept for the tail index."""
_SHORTEST_TAIL = 20
"""The fewest from which the index is estimated."""
_MAX_SKEW, _SKEW_PER_ERROR = 0.25, 2.0
"""The limits on the skewness of the mean. Cochran's rule for a normal interval is about the first.
The second is per unit of relative error: an interval of logs allows for 1.5, which is what rare
replicates of exponential size have."""


@attrs.frozen
class Tally:
    """Moments of the replicates so far, in units of the largest, whose log is `log_scale`."""

    replicates: int = 0
    nonzero: int = 0
    log_scale: float = -math.inf
    total: float = 0.0
    squares: float = 0.0
    """The sum of squared deviations from the mean."""
    cubes: float = 0.0
    """The sum of the replicates' cubes."""
    stages: tuple[Stage, ...] = ()
    work: int = 0
    effort: float = 0.0
    width: int = 0
    """The sum, over batches, of the most particles that each held at once."""
    batches: int = 0
    log_largest: tuple[float, ...] = ()
    """The largest replicates, in decreasing order."""
    populations: tuple[int, ...] = ()
    """Of the replicates' peak populations: the sum, the sum of squares, and the largest."""
    groups: Groups | None = None
    hits: Hits | None = None
    timing: Timing | None = None
    moments: Moments | None = None
    log_late: float | None = None
    """Under an infinite horizon, the log of the total weight of the hits that won at roulette."""
    audit: Floats | None = attrs.field(default=None, eq=False)
    """The batches' `Batch.audit`."""
    rough: "Tally | None" = None
    """As many replicates with longer steps, if the steps' bias is measured."""

    @classmethod
    def of(
        cls, batch: Batch, kernel: Kernel, first: int, hits: int, rng: np.random.Generator
    ) -> "Tally":
        """Of a batch whose replicates are numbered from `first`, keeping that many hits."""
        problem = kernel.problem
        sizes = batch.peak_populations
        found = None if kernel.backend.why_hits_are_blurred() else batch.hits
        horizon = None if problem.at_horizon else problem.horizon
        logs = np.asarray(batch.log_estimates, dtype=float)
        late = None
        if batch.hits is not None and patience_of(problem):
            played = batch.hits.log_weights[have_played(batch.hits.particles)]
            late = float(np.logaddexp.reduce(played, initial=-math.inf))
        scale = float(logs.max())
        values = np.exp(logs - scale) if scale > -math.inf else np.zeros(len(logs))
        return cls(
            replicates=len(logs),
            nonzero=int(np.count_nonzero(logs > -math.inf)),
            log_scale=scale,
            total=float(values.sum()),
            squares=float(np.square(values - values.mean()).sum()),
            cubes=float((values * values * values).sum()),
            stages=batch.stages,
            work=kernel.work,
            effort=kernel.effort,
            width=engine_of(kernel).meter.widest,
            batches=1,
            log_largest=_largest(logs[logs > -math.inf]),
            populations=() if sizes is None else _moments(sizes),
            groups=Groups.of(logs, first),
            hits=sample_hits(found, first, hits, rng) if found and hits else None,
            timing=Timing.of(found, len(logs), problem) if found is not None and horizon else None,
            moments=Moments.of(batch.log_numbers) if isinstance(batch, Measured) else None,
            log_late=late,
            audit=None if batch.audit is None else np.asarray(batch.audit, dtype=float),
        )

    @classmethod
    def of_estimate(cls, result: Estimate) -> "Tally":
        """As much of a run's tally as its result holds."""
        count = result.replicates
        peaks = result.peak_population
        stored = fields_of(result)
        total = 1 / result.largest_share if result.nonzero else 0.0
        spread = sampling_error(result) * total if math.isfinite(result.rel_error) else 0.0
        squares = 0.0 if peaks is None else peaks.deviation**2 * (count - 1) + count * peaks.mean**2
        return cls(
            replicates=count,
            nonzero=result.nonzero,
            log_scale=result.log_probability + math.log(count / (total or 1.0)),
            total=total,
            squares=spread * spread * (count - 1) / count,
            stages=tuple(
                Stage(row.level, row.launched, row.survived, row.log_probability + math.log(count))
                for row in result.levels
            ),
            work=result.work,
            populations=(round(peaks.mean * count), round(squares), peaks.maximum) if peaks else (),
            groups=result.groups,
            hits=stored["hits"],
            timing=stored["timing"],
        )

    def followed_by(self, other: "Tally") -> "Tally":
        """The sum with another run, which numbered its replicates from 0 too."""
        assert self.groups is not None
        assert other.groups is not None
        hits = other.hits and renumbered(other.hits, self.replicates)
        total = self + attrs.evolve(other, hits=hits, groups=None)
        return attrs.evolve(total, groups=self.groups.followed_by(other.groups))

    def __add__(self, other: "Tally") -> "Tally":
        if not self.replicates:
            return other
        scale = max(self.log_scale, other.log_scale)
        total, squares = self._rescaled(scale)
        other_total, other_squares = other._rescaled(scale)
        replicates = self.replicates + other.replicates
        # The pairwise update of Chan, Golub and LeVeque: the squared deviations of two samples add,
        # with a term for the gap between their means.
        gap = total / self.replicates - other_total / other.replicates
        between = gap * gap * self.replicates * other.replicates / replicates
        return Tally(
            replicates=replicates,
            nonzero=self.nonzero + other.nonzero,
            log_scale=scale,
            total=total + other_total,
            squares=squares + other_squares + between,
            cubes=self.cubes * self._factor(scale) ** 3 + other.cubes * other._factor(scale) ** 3,
            stages=merged_stages(self.stages, other.stages),
            work=self.work + other.work,
            effort=self.effort + other.effort,
            width=self.width + other.width,
            batches=self.batches + other.batches,
            log_largest=_largest(self.log_largest + other.log_largest),
            populations=_merge_populations(self.populations, other.populations),
            groups=_sum(self.groups, other.groups),
            hits=_sum(self.hits, other.hits),
            timing=_sum(self.timing, other.timing),
            moments=_sum(self.moments, other.moments),
            log_late=_sum(self.log_late, other.log_late, np.logaddexp),
            audit=self.audit if other.audit is None else other.audit,
            rough=_sum(self.rough, other.rough),
        )

    def beside(self, rough: "Tally") -> "Tally":
        """With that as its `rough` tally, of which only the moments are kept."""
        spent = {"work": self.work + rough.work, "effort": self.effort + rough.effort}
        details: dict[str, Any] = dict.fromkeys(["groups", "hits", "timing", "log_late", "audit"])
        rough = attrs.evolve(rough, **details, stages=(), log_largest=(), populations=())
        return attrs.evolve(self, **spent, rough=rough)  # type: ignore[arg-type]

    @property
    def step_bias(self) -> StepBias | None:
        if self.rough is None or not self.nonzero:
            return None
        found = self.rough.nonzero
        # If the longer steps found nothing, they are credited with about one hit.
        gap = self.rough.log_mean - self.log_mean if found else -math.log1p(self.nonzero)
        return StepBias.of(gap, self.rel_error, self.rough.rel_error)

    @property
    def unseen(self) -> float | None:
        """By the audit, the share of the answer by which replicates exceed the largest so far."""
        if self.audit is None or not self.nonzero:
            return None
        largest = self.replicates / self.total
        return float(np.mean(1 - largest / np.maximum(self.audit, largest)))

    @property
    def audited_error(self) -> float:
        """The relative error, with its `caution` and the shortfall of the unseen share."""
        return math.hypot(self.caution * self.rel_error, shortfall(self.unseen))

    @property
    def whole_error(self) -> float:
        """The same, with the bias of the steps too."""
        return math.hypot(self.audited_error, self.step_bias.value if self.step_bias else 0.0)

    def summary(self, *, certain: bool) -> dict[str, Any]:
        """The fields of an `Estimate` that come from the replicates."""
        log_count = math.log(self.replicates)
        names = "replicates", "nonzero", "work", "largest_share", "tail_index", "groups", "hits"
        return {name: getattr(self, name) for name in names} | {
            "log_probability": self.log_mean,
            "rel_error": 0.0 if certain and self.nonzero else self.whole_error,
            "unseen": self.unseen,
            "step_bias": self.step_bias.value if self.step_bias else self.rough and 0.0,
            "levels": tuple(
                Level(s.level, s.launched, s.survived, s.log_total - log_count) for s in self.stages
            ),
            "peak_population": self._peak_population(),
            "timing": self.timing,
        }

    def _peak_population(self) -> PeakPopulation | None:
        if not self.populations:
            return None
        count, (total, squares, largest) = self.replicates, self.populations
        variance = (count * squares - total * total) / (count * max(count - 1, 1))
        return PeakPopulation(total / count, math.sqrt(max(variance, 0.0)), largest)

    def _rescaled(self, log_scale: float) -> tuple[float, float]:
        factor = self._factor(log_scale)
        return self.total * factor, self.squares * factor * factor

    def _factor(self, log_scale: float) -> float:
        return math.exp(self.log_scale - log_scale) if self.nonzero else 0.0

    @property
    def skew(self) -> float:
        """The skewness of the replicates' mean: the sum of cubed deviations over `squares**1.5`."""
        mean = self.total / max(self.replicates, 1)
        # For nearly equal replicates the cubes cancel, and only round-off would be left.
        if self.squares <= 1e-6 * mean * self.total:
            return 0.0
        return float(
            (self.cubes - 3 * mean * self.squares - mean * mean * self.total) / self.squares**1.5
        )

    @property
    def caution(self) -> float:
        """The factor on the error. While a few replicates skew the mean, larger ones may be due."""
        return 2.0 if self.skew > max(_MAX_SKEW, _SKEW_PER_ERROR * self.rel_error) else 1.0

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

    @property
    def tail_index(self) -> float | None:
        """The shape of a generalised Pareto law for the largest replicates.

        It is the moment estimator of Dekkers, Einmahl and de Haan (1989), which is negative for
        a bounded law.
        """
        # The tail is the lesser of a fifth of the sample and three times its root, as is usual in
        # Pareto-smoothed importance sampling.
        length = min(len(self.log_largest) - 1, self.nonzero // 5, int(3 * self.nonzero**0.5))
        if length < _SHORTEST_TAIL:
            return None
        excess = np.subtract(self.log_largest[:length], self.log_largest[length])
        if len(np.unique(excess.round(9))) < length / 2:
            return None  # a lattice, of which the estimator says nothing
        return float(excess.mean() + 1 - np.mean(excess * excess) / excess.var() / 2)


attrs.resolve_types(Tally)  # files are read by the types of the fields


def _largest(logs: Floats | tuple[float, ...]) -> tuple[float, ...]:
    return tuple(np.sort(logs)[: -_LARGEST_KEPT - 1 : -1].tolist())


def _moments(sizes: Integers) -> tuple[int, ...]:
    return int(sizes.sum()), int(sizes @ sizes), int(sizes.max())


def _sum(
    left: Summand | None,
    right: Summand | None,
    add: Callable[[Summand, Summand], Summand] = operator.add,
) -> Summand | None:
    """The sum of two values, either of which may be missing."""
    return right if left is None else left if right is None else add(left, right)


def _merge_populations(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[int, ...]:
    return left and right and (left[0] + right[0], left[1] + right[1], max(left[2], right[2]))
