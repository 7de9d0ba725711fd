"""Levels, and the chance of getting from each to the next, from a trial run."""

import contextlib
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare_splitting.evenness import Evenness
from fkrare_splitting.resamplers import Systematic

DEFAULT_SURVIVAL = 0.2
"""The share of paths that should get from one level to the next. If all stages cost alike, work
times variance goes as (1 - p) / (p log(p)^2), which is least near this p."""
_PARTICLES = 1000
"""The usual size of a pilot. It measures a survival of 0.2 to about 6%."""
_MAX_PARTICLES = 2**22
_MIN_SURVIVORS = 50
"""A stage doubles its particles until this many succeed, for an error of at most about 14%."""
_UNCOMPILED_SHARE = 1 / 3
"""Steps in Python are slow, so such a model's pilot is this share of the usual size."""
_FULL_ERROR, _LEAST_SHARE = 0.05, 0.04
"""If a larger error than the first is asked for, the pilot shrinks as the run does, down to the
second as a share. For a smaller one it stays the same, so that a run can be tightened with the
levels that it has."""
_FEWEST_SURVIVORS = 4
_ROUGH_ERROR, _LEAST_PARTICLES = 0.1, 0.4
"""The same for the particles of a replicate. With fewer, it is too skewed for a sound interval."""
_INCONCLUSIVE, _SURE = (1.3, 1.8, 2.5), 3.0
"""Thresholds on `Evenness.excess`. After one, two or three small pilots, a value below the first is
accepted as even, and one above the second is uneven. In between, another pilot adds to the
evidence, since a false alarm would make a rough run ten times as long."""
_SHORT_CLIMB = 6
"""A small pilot grows with each level after this many, since the errors in the ratios add up."""
_MAX_LEVELS = 2000
_MAX_BYTES = 2**30
_STAGE_COST, _OPTIONAL_STAGE_COST = 2e9, 5e7
"""Nominal nanoseconds after which a stage stops asking for more particles. The second is for a
pilot whose run has another way to the answer."""


@attrs.frozen
class LevelDesign:
    """Levels, with the `survival` on the way to each, and last to the target.

    It is `uneven` if states at one level were seen to differ in their chances. `particle_cost` is
    the pilot's nominal nanoseconds, over the particles that it meant to have at a level.
    """

    levels: tuple[float, ...]
    survival: tuple[float, ...]
    uneven: bool = False
    particle_cost: float = 0.0


def share_of_pilot(kernel: fk.Pilot) -> float:
    """How large a pilot or a trial should be, beside one of the usual size."""
    return min(max((_FULL_ERROR / kernel.rel_error) ** 2, _LEAST_SHARE), _full_share(kernel))


def _full_share(kernel: fk.Kernel) -> float:
    return _UNCOMPILED_SHARE if kernel.execution == "uncompiled" else 1.0


def share_of_particles(kernel: fk.Pilot) -> float:
    """The share of the usual particles, so that a rough run still has some twenty replicates."""
    return min(max(_ROUGH_ERROR / kernel.rel_error, _LEAST_PARTICLES), 1.0)


def capacity(particles: fk.Particles) -> int:
    """How many such particles a batch may hold."""
    return _MAX_BYTES // int(particles.table.itemsize * particles.table.shape[1])


def check_room(kernel: fk.Kernel, particles: int) -> None:
    if particles > (room := capacity(kernel.start(1, np.random.default_rng(0)))):
        raise fk.OptionError(
            f"{particles:,} particles are too many: at most {room:,} fit in a batch."
        )


def choose_levels(
    kernel: fk.Pilot,
    survival: float,
    rng: np.random.Generator,
    *,
    most_levels: int = _MAX_LEVELS,
    budget: float = math.inf,
) -> LevelDesign:
    """Place each level where about `survival` of the paths from the one before get to.

    With a `budget` of effort it is optional, and gives up at that or at `max_time`.
    """
    size = max(_PARTICLES, math.ceil(2 * _MIN_SURVIVORS / survival))
    if size > _MAX_PARTICLES:
        raise fk.OptionError(
            f"To place levels that one path in {1 / survival:,.0f} passes, a pilot would need "
            f"{size:,} particles. Use a ratio under {_MAX_PARTICLES // (2 * _MIN_SURVIVORS):,}; "
            "those from 4 to 10 work best."
        )

    evenness = Evenness()
    share = share_of_pilot(kernel)
    full = _full_share(kernel)
    stage_cost = _STAGE_COST if budget == math.inf else _OPTIONAL_STAGE_COST
    ceiling = kernel.effort + budget

    def attempt(share: float) -> LevelDesign:
        pilot = _Pilot(kernel, rng, size, stage_cost, share, evenness)
        began = kernel.effort
        plan = _placed(pilot, kernel, survival, most_levels, ceiling)
        return attrs.evolve(plan, particle_cost=(kernel.effort - began) / (share * _PARTICLES))

    # A small pilot will do only if the importance is all that matters in a state.
    with contextlib.suppress(fk.SimulationError):
        for inconclusive in _INCONCLUSIVE[: int(full / share / 2)]:
            plan = attempt(share)
            if evenness.excess < inconclusive:
                return plan
            if evenness.excess > _SURE:
                break
    return attrs.evolve(attempt(full), uneven=evenness.excess > _SURE)


def _placed(
    pilot: "_Pilot", kernel: fk.Pilot, survival: float, most_levels: int, ceiling: float
) -> LevelDesign:
    while _levels_needed(kernel.problem, pilot.levels) < most_levels:
        if ceiling < math.inf and (kernel.effort > ceiling or kernel.time_left < 0):
            raise fk.SimulationError("A pilot of splitting would take too long.")
        peaks = pilot.peaks()
        level = _nearest_level(peaks, survival)
        if level is None and peaks[0] == -math.inf:  # every path fails at the start
            return LevelDesign((), (0.0,))
        if level is None:
            raise _stalled(len(peaks), peaks[0])
        if level == math.inf:
            last = float(np.mean(peaks == level))
            return LevelDesign(tuple(pilot.levels), (*pilot.survival, last))
        if not pilot.climb(level):
            raise _stalled(len(peaks), peaks.min())
    raise fk.SimulationError(
        f"The pilot did not get to the target: it gave up after {len(pilot.levels)} levels, at "
        f"importance {level:g} and a probability near 1e{sum(map(math.log10, pilot.survival)):.0f}."
        " Check `reach`, and that the importance grows toward it, or use the algorithm learned."
    )


def _levels_needed(problem: fk.Problem, levels: Sequence[float]) -> float:
    """A low guess at the number of levels to the target, so that a hopeless pilot stops early.

    If the later levels are hardly further apart than the earlier, it is half of what their spacing
    would take. That needs an importance whose value at the target is known.
    """
    count = len(levels)
    reach = problem.reach
    if count < 8 or problem.importance or problem.subsolution or not isinstance(reach, fk.Region):
        return count
    early, late = levels[count // 2 - 1] - levels[0], levels[-1] - levels[-(count // 2)]
    top = min(float(reach.importance(edge)) for edge in reach.gap if math.isfinite(edge))
    return (
        count if late > 1.2 * early else max(count, (top - levels[0]) / late * (count // 2 - 1) / 2)
    )


def measure_levels(
    kernel: fk.Pilot, levels: Sequence[float], rng: np.random.Generator
) -> LevelDesign:
    """Measure survival at the user's levels. Beyond a level that nobody passes it is zero."""
    pilot = _Pilot(kernel, rng, _PARTICLES, _STAGE_COST, _full_share(kernel), Evenness())
    for level in [*levels, math.inf]:
        if not pilot.climb(level):
            break
    unseen = [0.0] * (len(levels) + 1 - len(pilot.survival))
    return LevelDesign(tuple(levels), (*pilot.survival, *unseen))


class _Pilot:
    """One fixed-effort particle system, which takes more particles where few get through.

    It has that `share` of the usual `size`, and of the `cost` for a stage.
    """

    def __init__(
        self,
        kernel: fk.Pilot,
        rng: np.random.Generator,
        size: int,
        cost: float,
        share: float,
        evenness: Evenness,
    ) -> None:
        self.levels: list[float] = []
        self.survival: list[float] = []
        self._kernel = kernel
        self._rng = rng
        self._size = size
        self._cost = cost
        self._share = share
        self._evenness = evenness
        self._seen = np.zeros(0), np.zeros(0, np.intp)
        self._entrants: fk.Particles | None = None

    def peaks(self) -> NDArray[np.float64]:
        """The highest importance of paths that run from the last level to their ends."""
        ends, parents = self._trial(math.inf, _rise)
        self._seen = _peaks(ends), parents
        return self._seen[0]

    def climb(self, level: float) -> bool:
        """Move up to `level`, if any path gets there. The paths of `peaks` count for it too."""
        moved, parents = self._trial(level, lambda particles: int(np.sum(~particles.failed)))
        if moved.failed.all():
            return False
        peaks = np.append(self._seen[0], np.where(moved.failed, moved.peaks, math.inf))
        passed = np.count_nonzero(self._seen[0] >= level) + np.count_nonzero(~moved.failed)
        self._compare(np.append(self._seen[1], parents), peaks, level)
        self._entrants = moved[~moved.failed]
        self.levels.append(level)
        self.survival.append(int(passed) / len(peaks))
        chance = sum(map(math.log10, self.survival))
        self._kernel.report(f"pilot: at the level {level:g}, near 1e{chance:.1f}")
        return True

    def _trial(
        self, level: float, successes: Callable[[fk.Particles], int]
    ) -> tuple[fk.Particles, NDArray[np.intp]]:
        """Paths from the last level, and their parents, until enough succeed or the budget ends."""
        full = _full_share(self._kernel)
        share = min(self._share * max(len(self.levels) / _SHORT_CLIMB, 1), full)
        enough = max(int(share * _MIN_SURVIVORS), _FEWEST_SURVIVORS)
        budget = self._kernel.effort + self._cost * share / full
        moved, parents = self._launch(math.ceil(share * self._size), level)
        room = min(_MAX_PARTICLES, capacity(moved))
        while successes(moved) < enough and self._kernel.effort < budget and 2 * len(moved) <= room:
            more, theirs = self._launch(len(moved), level)
            moved = fk.Particles.concatenate([moved, more])
            parents = np.append(parents, theirs)
        return moved, parents

    def _launch(self, count: int, level: float) -> tuple[fk.Particles, NDArray[np.intp]]:
        if self._entrants is None:
            particles = self._kernel.start(count, self._rng)
            parents = np.arange(count)
        else:
            parents = Systematic().resample(np.ones(len(self._entrants)), count, self._rng)
            particles = self._entrants[parents]
        return self._kernel.advance(particles, level, self._rng), parents

    def _compare(self, parents: NDArray[np.intp], peaks: NDArray[np.float64], level: float) -> None:
        """Add a stage to the test of evenness.

        Paths stop at the level, so a higher start has less room to rise. Only the lower half of the
        starts are compared, with their rises cut off at the room that all of them have.
        """
        if self._entrants is not None:
            floors = self._entrants.peaks[parents]
            low = floors <= (middle := np.median(floors))
            self._evenness.add(parents[low], np.minimum(peaks[low] - floors[low], level - middle))


def _peaks(ends: fk.Particles) -> NDArray[np.float64]:
    return np.where(ends.reached, math.inf, ends.peaks)


def _rise(ends: fk.Particles) -> int:
    """How many paths got further than the least of them, or to the target."""
    peaks = _peaks(ends)
    return int(np.count_nonzero((peaks > peaks.min()) | ends.reached))


def _nearest_level(peaks: NDArray[np.float64], survival: float) -> float | None:
    """The peak that a fraction nearest to `survival` got to, or None if all are stuck.

    Only attained values are candidates and the lowest is none, so ties cannot stall the pilot.
    """
    values, counts = np.unique(peaks, return_counts=True)
    fractions = np.cumsum(counts[::-1])[::-1] / len(peaks)
    if values[-1] == math.inf and fractions[-1] >= survival:
        return math.inf
    if len(values) == 1:
        return None
    best = 1 + int(np.argmin(np.abs(np.log(fractions[1:] / survival))))
    return _rounded(values[best - 1], values[best])


def _rounded(below: float, value: float) -> float:
    """A number with few digits that separates the same peaks as `value` does."""
    if math.isfinite(below) and math.isfinite(value):
        for digits in range(1, 17):
            candidate = float(f"{value:.{digits}g}")
            if (below + value) / 2 < candidate <= value:
                return candidate
    return float(value)


def _stalled(paths: int, importance: float) -> fk.SimulationError:
    return fk.SimulationError(
        f"The pilot did not get to the target: of {paths:,} paths, none entered it or got beyond "
        f"the importance {importance:g}. Check that the process can get to `reach` before it ends. "
        "If it can, the importance does not grow all the way there: use the algorithm learned."
    )
