"""Levels, and the chance of getting from each to the next, from a trial run."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare_splitting.resamplers import Systematic

DEFAULT_SURVIVAL = 0.2
"""Near the optimum when a failure costs as much at one level as at another."""
_PARTICLES = 1000
_MAX_PARTICLES = 2**22
_MIN_SURVIVORS = 50
_UNCOMPILED_THRIFT = 3
_MAX_LEVELS = 2000
_MAX_BYTES = 2**30
_STAGE_EFFORT = 2e9
"""Nominal nanoseconds after which a stage stops asking for more particles."""


@attrs.frozen
class Plan:
    """`survival` has an entry for each level, and a last one for the target."""

    levels: tuple[float, ...]
    survival: tuple[float, ...]


def capacity(particles: fk.Particles) -> int:
    """How many such particles a batch may hold."""
    return _MAX_BYTES // int(particles.table.itemsize * particles.table.shape[1])


def check_room(kernel: fk.Kernel, particles: int) -> None:
    if particles > (room := capacity(kernel.start(1, np.random.default_rng(0)))):
        raise fk.OptionError(
            f"{particles:,} particles are too many: at most {room:,} fit in a batch."
        )


def choose_levels(
    kernel: fk.Kernel,
    survival: float,
    rng: np.random.Generator,
    *,
    most_levels: int = _MAX_LEVELS,
    stage_effort: float | None = None,
) -> Plan:
    """Place each level where about `survival` of the paths from the one before get to."""
    size = max(_PARTICLES, math.ceil(2 * _MIN_SURVIVORS / survival))
    pilot = _Pilot(kernel, rng, size, stage_effort or _STAGE_EFFORT)
    while _levels_needed(kernel.problem, pilot.levels) < most_levels:
        peaks = _peaks(pilot.trial(math.inf, _rise))
        level = _nearest_level(peaks, survival)
        if level is None and peaks[0] == -math.inf:  # every path fails at the start
            return Plan((), (0.0,))
        if level is None:
            raise _stalled(len(peaks), peaks[0])
        if level == math.inf:
            return Plan(tuple(pilot.levels), (*pilot.survival, float(np.mean(peaks == level))))
        if not pilot.climb(level):
            raise _stalled(len(peaks), peaks.min())
    raise fk.SimulationError(
        f"The pilot did not get to the target: it gave up after {len(pilot.levels)} levels, at "
        f"importance {level:g} and a probability near 1e{sum(map(math.log10, pilot.survival)):.0f}."
        " Check `reach`, and that the importance grows toward it, or use the algorithm learned."
    )


def _levels_needed(problem: fk.Problem, levels: Sequence[float]) -> float:
    """At least. If they have come no further apart of late, the rest will not either."""
    count, reach = len(levels), problem.reach
    if count < 8 or problem.importance or problem.subsolution or not isinstance(reach, fk.Region):
        return count
    early, late = levels[count // 2 - 1] - levels[0], levels[-1] - levels[-(count // 2)]
    top = min(reach.importance(edge) for edge in reach.gap if math.isfinite(edge))
    return (
        count if late > 1.2 * early else max(count, (top - levels[0]) / late * (count // 2 - 1) / 2)
    )


def measure_levels(kernel: fk.Kernel, levels: Sequence[float], rng: np.random.Generator) -> Plan:
    """Measure survival at the user's levels. Beyond a level that nobody passes it is zero."""
    pilot = _Pilot(kernel, rng, _PARTICLES, _STAGE_EFFORT)
    for level in [*levels, math.inf]:
        if not pilot.climb(level):
            break
    unseen = [0.0] * (len(levels) + 1 - len(pilot.survival))
    return Plan(tuple(levels), (*pilot.survival, *unseen))


class _Pilot:
    """One fixed-effort particle system, which takes more particles where few get through."""

    def __init__(
        self, kernel: fk.Kernel, rng: np.random.Generator, size: int, effort: float
    ) -> None:
        self.levels: list[float] = []
        self.survival: list[float] = []
        thrift = _UNCOMPILED_THRIFT if kernel.execution == "uncompiled" else 1
        self._kernel, self._rng, self._effort = kernel, rng, effort
        self._size, self._enough = size // thrift, _MIN_SURVIVORS // thrift
        self._entrants: fk.Particles | None = None

    def trial(self, level: float, successes: Callable[[fk.Particles], int]) -> fk.Particles:
        """Run paths from the last level, until there are enough successes or the budget is gone."""
        budget = self._kernel.effort + self._effort
        moved = self._launch(self._size, level)
        room = min(_MAX_PARTICLES, capacity(moved))
        while successes(moved) < self._enough and self._kernel.effort < budget:
            if 2 * len(moved) > room:
                break
            moved = fk.Particles.concatenate([moved, self._launch(len(moved), level)])
        return moved

    def climb(self, level: float) -> bool:
        """Move up to `level`, if any path gets there."""
        moved = self.trial(level, lambda particles: int(np.sum(~particles.failed)))
        if moved.failed.all():
            return False
        self._entrants = moved[~moved.failed]
        self.levels.append(level)
        self.survival.append(len(self._entrants) / len(moved))
        return True

    def _launch(self, count: int, level: float) -> fk.Particles:
        if self._entrants is None:
            particles = self._kernel.start(count, self._rng)
        else:
            weights = np.ones(len(self._entrants))
            particles = self._entrants[Systematic().resample(weights, count, self._rng)]
        return self._kernel.advance(particles, level, self._rng)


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
