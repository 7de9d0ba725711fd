"""Steps of the second weak order, whose lengths follow the path.

An Euler step holds the drift and the noise at their values at its start. Each step here also makes
up half of what they changed by over the step before, which completes the trapezoidal rule one step
late and needs no more calls of them. It is the Adams-Bashforth rule applied to the mean and the
variance, much as in Anderson and Mattingly, "A weak trapezoidal method for a class of stochastic
differential equations". Their change with time alone is integrated at once, by Simpson's rule.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.bridge import bridged
from fkrare_paths.control import Control
from fkrare_paths.crossings import Regions, smooth_lengths
from fkrare_paths.euler import Euler, clock, coarsest, growth, is_endless, shock
from fkrare_paths.faces import faces_in
from fkrare_paths.fading import absorbs, held_back
from fkrare_paths.motion import drift_at, free_motion, noise_at, shaped, variance_along
from fkrare_paths.scales import rounded
from fkrare_paths.survey import Survey

_TOLERANCE, _ROUGH_TOLERANCE = 0.01, 0.08
_LOOSEST = 0.03
"""Beyond this, the steps that measure the bias would be too long to say anything of it."""
_LONGER, _SHORTER = 1.4, 3.0
"""The next trial is this much longer than a step that was taken, or shorter than one refused."""
_EARLY = 5.0
"""Times the tolerance: the share of a path's age, or of the way to `before`, in one step."""
_OFF_BEAT = 3 / math.pi
"""Steps of a round length could all fall at one phase of a periodic coefficient."""
_NOT = np.logical_not


@attrs.frozen
class EulerAdaptive(Euler):
    """Second-order steps that shorten where they must. A run measures their bias, and refines."""

    dt: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "the longest step, until a run refines it"},
    )
    tolerance: float = attrs.field(
        default=_TOLERANCE,
        validator=[attrs.validators.gt(0), attrs.validators.le(_LOOSEST)],
        metadata={"help": "a step over the local time scale, until a run refines it"},
    )
    _survey: Survey = attrs.field(default=None, init=False, eq=False, repr=False)

    @property
    def memory(self) -> int:
        """The next trial, the last step's length, and the drift and the noise at its end."""
        return 2 + sum(self._survey.remembered)

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        survey = Survey.of(problem)
        return self._with(survey, dt=self.dt or rounded(self.tolerance * survey.longest))

    def _with(self, survey: Survey, **options: float) -> "EulerAdaptive":
        made = copy.copy(self)
        for name, value in (options | {"_survey": survey}).items():
            object.__setattr__(made, name, value)
        return made

    def scaled(self, factor: float) -> fk.PathBackend:
        assert self.dt is not None
        return self._with(self._survey, dt=factor * self.dt, tolerance=factor * self.tolerance)

    def coarsened(self, problem: fk.Problem) -> tuple[fk.PathBackend, float]:
        assert self.dt is not None
        factor = max(min(_ROUGH_TOLERANCE / self.tolerance, coarsest(problem) / self.dt), 1.0)
        return self.scaled(factor), factor

    def discretisation(self, problem: fk.Problem) -> fk.Discretisation | None:
        assert self.dt is not None
        return fk.Discretisation(self.dt, 1.0)

    def step(self, here: fk.Position) -> fk.Move:
        assert self.dt is not None
        problem, survey, process = here.problem, self._survey, free_motion(here.problem)
        trial, last, *kept = here.memory
        drift, noise = drift_at(here), noise_at(here)
        old_drift, old_noise = (
            np.reshape(np.stack(numbers), np.shape(now)) if numbers else None
            for numbers, now in (
                (kept[: survey.remembered[0]], drift),
                (kept[survey.remembered[0] :], noise),
            )
        )
        timed = any(map(problem.depends_on_time, problem.process.functions().values()))
        longest = self.dt * (_OFF_BEAT if timed else 1.0) * growth(here)
        usual = min(self.dt, self.tolerance * survey.usual) * growth(here)
        regions = Regions(here, smooth_lengths(noise) * np.sqrt(usual))
        longest = np.minimum(longest, self._beside_before(here, regions, noise))
        trial = np.minimum(np.where(trial > 0, trial, usual), longest)

        def seen(now: Any, old: Any) -> Any:
            return 0 * now if old is None else np.where(last > 0, (now - old) / np.sqrt(last), 0.0)

        control = Control(here, survey, self.tolerance, usual, trial, drift, noise)
        control.heed_regions(regions)
        if callable(process.drift):
            control.heed_drift(seen(drift, old_drift))
        if callable(process.noise):
            control.heed_noise(seen(noise, old_noise))
        jumps = isinstance(problem.process, fk.JumpDiffusion)
        rate = here.evaluate(problem.process.rate, ()) if jumps else 0.0  # type: ignore[attr-defined]
        wait = here.until_jump(control.ceiling(rate) if jumps else None)
        moves, planned = _NOT(control.refused), control.allowed
        if problem.horizon is not None:  # a sliver of a last step could not carry the correction
            left = problem.horizon - here.time
            planned = np.where(planned * 1.0001 >= left, left, np.minimum(planned, left / 2))
        dt, time = clock(here, np.where(moves, planned, 0.0), wait)

        # A jump or a pause ends the step early, and takes its share of the correction with it.
        owed = last / 2 * (1.0 * moves if is_endless(wait) else dt / planned)
        mean, new_drift = _averaged(here, time, process.drift, drift_at, drift, np.positive)
        mean = mean * dt + (0.0 if old_drift is None else owed * (drift - old_drift))
        squares, new_noise = _averaged(here, time, process.noise, noise_at, noise, np.square)
        spread = noise * np.sqrt(dt)
        if callable(process.noise):
            squares = squares * dt
            if old_noise is not None:
                squares = squares + owed * (noise * noise - old_noise * old_noise)
            spread = np.copysign(np.sqrt(np.maximum(squares, 0.0)), noise + new_noise)

        start = np.ravel(here.state)
        end = aim = start + mean + shock(here, spread)
        sealed = []
        for edge in (each for each in survey.edges if each.vanishes):
            end, holds_back = held_back(edge, start, end, (drift, noise), (mean, spread), dt)
            if edge.absorbs:
                absorbed = absorbs(edge, start, (drift, noise), dt, usual, self.tolerance)
                end = edge.placed(end, 0.0, absorbed)
            sealed.append((edge, holds_back))
        move = bridged(
            here, regions, survey.edges, sealed, end, time, spread, locates=survey.locates
        )
        news = [
            new for new, old in ((new_drift, old_drift), (new_noise, old_noise)) if old is not None
        ]
        numbers = (number for new in news for number in np.ravel(new))
        memory = [
            np.where(moves, _LONGER * control.allowed, trial / _SHORTER),
            np.where(moves, np.where(dt < wait, dt, 0.0), last),
            *(np.where(moves, new, old) for new, old in zip(numbers, kept, strict=True)),
        ]
        return attrs.evolve(move, memory=memory, aim=fk.Move(shaped(here, aim), time))

    def _beside_before(self, here: fk.Position, regions: Regions, noise: Any) -> Any:
        """From a start beside `before` most paths fail early, and only short steps can be split."""
        times: list[Any] = [math.inf]
        for face in faces_in(regions.before if self._survey.locates else None):
            seen = regions.sighting(face)
            time = seen.gap * seen.gap / variance_along(seen.slope, noise)
            times.append(np.where(time > 0, time, math.inf))
        return _EARLY * self.tolerance * (functools.reduce(np.minimum, times) + here.time)


def _averaged(
    here: fk.Position,
    time: Any,
    function: Any,
    read: Callable[[fk.Position], Any],
    now: Any,
    power: Callable[[Any], Any],
) -> tuple[Any, Any]:
    """At this state: the mean of a coefficient's power until that time, and its own value then."""
    if not here.problem.depends_on_time(function):
        return power(now), now
    middle, then = (read(here.at(here.state, t)) for t in ((here.time + time) / 2, time))
    return (power(now) + 4 * power(middle) + power(then)) / 6, then
