"""Adaptive multilevel splitting, as Bréhier, Gazeau, Goudenège, Lelièvre and Rousset give it."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Flags, Floats, Indices
from fkrare_splitting.levelled import needs_importance, route_warnings
from fkrare_splitting.pilot import check_room, share_of_particles, share_of_pilot

_PILOT_PARTICLES, _FEWEST_IN_PILOT, _MIN_PARTICLES = 200, 50, 100
"""The usual size of the pilot, its least size, and the least default size of a replicate."""
_REPORTED_LEVELS = 20
"""The most of the pilot's levels that are reported, which keeps their table short."""
_LEAST_LOG_WEIGHT = -3000.0
"""A probability near 1e-1300. A system that gets this low is taken to be chasing an unreachable
set."""
_LARGEST = np.finfo(float).max


@attrs.frozen
class Adaptive(fk.Algorithm):
    """Restarts the paths that got least far from those that got further. It needs no levels.

    This is adaptive multilevel splitting. Each round kills the paths with the lowest maxima of the
    importance, and restarts each from the point where a random survivor first rose above them. The
    estimate is the product of the shares that survived, and is unbiased even with ties.

    Parameters
    ----------
    particles : int, optional
        The number of paths in one replicate. By default it is 100, or more for a rarer event, and
        fewer for a rough run.
    killed : int, optional
        The least number of paths to kill in a round. All that tie with them die too. By default it
        is half of the particles.
    report : sequence of float, optional
        The levels whose probabilities the result reports. They do not steer the algorithm. By
        default they are up to 20 of those that a pilot passed.
    """

    particles: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(1)),
        metadata={"help": "in one replicate; by default 100, or more for a rarer event"},
    )
    killed: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "at a time, and more where there are ties; by default half"},
    )
    report: tuple[float, ...] | None = attrs.field(
        default=None,
        converter=attrs.converters.optional(fk.ordered_levels),
        metadata={"help": "levels whose probabilities to report; by default from a pilot"},
    )

    def __attrs_post_init__(self) -> None:
        if self.killed and self.particles and self.killed >= self.particles:
            raise ValueError("killed must be less than particles")

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        return needs_importance(problem)

    def prepare(self, kernel: fk.Kernel) -> None:
        from fkrare_splitting.records import record_highs  # numba is slow to import

        rng = np.random.default_rng(0)
        record_highs(kernel, kernel.start(0, rng), rng)

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        particles, report = self.particles, self.report
        if particles is None or report is None:
            size = max(math.ceil(_PILOT_PARTICLES * share_of_pilot(kernel)), _FEWEST_IN_PILOT)
            pilot = _Systems(kernel, 1, size, size // 2, (), rng)
            passed = [level for level in pilot.run() if math.isfinite(level)]
            every = math.ceil(len(passed) / _REPORTED_LEVELS) or 1
            if report is None:
                report = tuple(sorted({float(f"{x:.4g}") for x in passed[every - 1 :: every]}))
            # A replicate's relative variance is in proportion to -log(p) / particles.
            enough = max(_MIN_PARTICLES, -12 * pilot.last_log_weight) * share_of_particles(kernel)
            particles = particles or max(math.ceil(enough), 2 * (self.killed or 0))
        check_room(kernel, particles)
        return Adaptive(particles, self.killed or particles // 2, report)

    def doubts(self, kernel: fk.Pilot, rng: np.random.Generator) -> tuple[str, ...]:
        return route_warnings(kernel, rng)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        assert self.particles
        assert self.killed
        assert self.report is not None
        systems = _Systems(kernel, replicates, self.particles, self.killed, self.report, rng)
        systems.run()
        return systems.batch()


class _Systems:
    """Independent particle systems side by side, one for each replicate.

    Of a path, only the record highs above the current level are kept, in order of time. Entering
    the target is a record of infinity. `_records`, `_paths` and `_heights` have an entry for each
    record: its particle, its path's index, and its importance. `_maxima` is (replicates, size).
    `_counts`, (2, levels), has the launches and the arrivals for each level that is reported.
    """

    def __init__(
        self,
        kernel: fk.Kernel,
        replicates: int,
        size: int,
        killed: int,
        report: tuple[float, ...],
        rng: np.random.Generator,
    ) -> None:
        self._kernel = kernel
        self._size = size
        self._killed = killed
        self._rng = rng
        self._levels = np.array([*report, math.inf])
        self._totals = np.full(len(self._levels), -math.inf)
        self._passed = np.zeros(replicates, int)
        self._counts = np.zeros((2, len(self._levels)), np.int64)
        self.log_weights = np.zeros(replicates)
        self.last_log_weight = 0.0
        self._maxima = np.full((replicates, size), -math.inf)
        starts = kernel.start(replicates * size, rng)
        self._records = starts[:0]
        self._paths = np.zeros(0, np.intp)
        self._heights = np.zeros(0)
        self._extend(starts, np.arange(len(starts)))
        self._counts[0, 0] = len(starts)

    def run(self) -> list[float]:
        """Go on until every system has ended. The result is the levels of the first."""
        history: list[float] = []
        going = np.ones(len(self._maxima), bool)
        while True:
            levels = np.partition(self._maxima, self._killed - 1, axis=1)[:, self._killed - 1]
            # All that tie with the level die. To spare any would bias the estimate.
            dying = (self._maxima <= levels[:, np.newaxis]) & (levels < math.inf)[:, np.newaxis]
            self._report(levels, going)
            extinct = going & dying.all(axis=1)
            going &= (levels < math.inf) & ~extinct
            self.log_weights[extinct] = -math.inf
            if not going.any():
                return history
            history.append(float(levels[0]))
            self._restart(dying & going[:, np.newaxis], np.where(going, levels, _LARGEST))

    def batch(self) -> fk.Batch:
        final = self._heights == math.inf
        replicate = self._paths[final] // self._size
        particles = self._records[final]
        log_weights = self.log_weights[replicate] - math.log(self._size) + particles.log_weights
        hits = fk.Population(particles, replicate, log_weights)
        rows = zip(
            self._levels.tolist(), *self._counts.tolist(), self._totals.tolist(), strict=True
        )
        stages = tuple(fk.Stage(*row) for row in rows)
        return fk.Batch(hits.log_totals(len(self._maxima)), stages, hits)

    def _restart(self, dying: Flags, levels: Floats) -> None:
        """Each dying path becomes a copy of a survivor's first point strictly above the level."""
        kept = self._heights > levels[self._paths // self._size]
        self._records = self._records[kept]
        self._paths, self._heights = self._paths[kept], self._heights[kept]
        first_record = np.empty(dying.size, np.intp)
        # The last assignment to an index stands, so going backward leaves each path's first.
        first_record[self._paths[::-1]] = np.arange(len(self._paths))[::-1]
        survivors = self._size - dying.sum(axis=1)
        reborn = np.flatnonzero(dying)
        system = reborn // self._size
        # Each picks uniformly among its own system's survivors, which lie next to each other.
        choice = (np.cumsum(survivors) - survivors)[system] + self._rng.integers(survivors[system])
        self.log_weights += np.log(survivors / self._size)
        self.last_log_weight = float(self.log_weights[system].min())
        if self.last_log_weight < _LEAST_LOG_WEIGHT:
            raise fk.SimulationError(
                f"The target seems unreachable: paths got to the importance {levels.min():g}, with "
                "a probability near 1e-1300, and had not found it. Check `reach`."
            )
        np.add.at(self._counts[0], self._passed[system], 1)
        self._extend(self._records[first_record[np.flatnonzero(~dying)[choice]]], reborn)

    def _extend(self, starts: fk.Particles, paths: Indices) -> None:
        """Run these paths from `starts` to their ends, and keep their record highs."""
        from fkrare_splitting.records import record_highs

        records, owners = record_highs(self._kernel, starts, self._rng)
        heights = np.where(records.reached, math.inf, records.importance)
        self._maxima.reshape(-1)[paths[owners]] = heights  # the last, and so the highest, stands
        self._records = fk.Particles.concatenate([self._records, records])
        self._paths = np.concatenate([self._paths, paths[owners]])
        self._heights = np.concatenate([self._heights, heights])

    def _report(self, levels: Floats, going: Flags) -> None:
        """Tally the reported levels that systems have just passed. `levels` is (replicates,).

        At that moment a system has the estimate that a run with that level as its target would
        give.
        """
        now = np.where(going, np.searchsorted(self._levels, levels, side="right"), self._passed)
        for index in range(self._passed[going].min(initial=now.max()), now.max()):
            passing = (self._passed <= index) & (index < now)
            above = (self._maxima[passing] >= self._levels[index]).sum(axis=1)
            shares = self.log_weights[passing] + np.log(above / self._size)
            self._totals[index] = np.logaddexp.reduce(shares, initial=self._totals[index])
            self._counts[1, index] += above.sum()
            self._counts[0, index + 1 : index + 2] += above.sum()
        self._passed = now
