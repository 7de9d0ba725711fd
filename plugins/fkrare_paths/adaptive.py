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

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Function, Numeric
from fkrare_paths.bridge import bridged
from fkrare_paths.control import Control
from fkrare_paths.crossings import Regions, smooth_lengths
from fkrare_paths.euler import Euler, clock, coarsest, growth, is_endless, shock
from fkrare_paths.faces import faces_in
from fkrare_paths.fading import absorbs, held_back
from fkrare_paths.motion import diffusion_of, drift_at, noise_at, shaped, variance_along
from fkrare_paths.profile import Profile
from fkrare_paths.scales import rounded

_TOLERANCE, _ROUGH_TOLERANCE = 0.01, 0.08
"""The default tolerance, and that of a pilot, for which speed matters more than bias."""
_LOOSEST = 0.03
"""The largest tolerance. Above it, the longer steps that measure the bias would be too rough."""
_LONGER, _SHORTER = 1.4, 3.0
"""The next trial is this much longer than a step that was taken, or shorter than one refused."""
_EARLY = 5.0
"""Times the tolerance, this bounds a step as a share of the path's age plus its time to
`before`."""
_OFF_BEAT = 3 / math.pi
"""An irrational factor near 1. Steps of a round length could all fall at one phase of a periodic
coefficient."""
_NOT = np.logical_not


@attrs.frozen
class EulerAdaptive(Euler):
    """Second-order steps that shorten where they must. A run measures their bias, and refines.

    The scheme is of the second weak order, and calls the drift and the noise once in a step.
    Interval arithmetic finds what a step could meet before it is taken, and a Brownian bridge
    decides whether it crossed into a region. It is the default for a diffusion that the backend
    `exact` does not suit.

    Parameters
    ----------
    dt : float, optional
        The longest step, until a run refines it. By default it is the tolerance times a time scale
        of the whole problem.
    tolerance : float, default 0.01
        The length of a step as a share of the local time scale, until a run refines it. It is at
        most 0.03.
    max_steps : int, optional
        The number of steps between two levels after which a path counts as endless. The default is
        ten million, or 100,000 for a step that calls Python. See `fk.PathBackend`.
    """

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
    _profile: Profile = attrs.field(default=None, init=False, eq=False, repr=False)

    @property
    def memory(self) -> int:
        """The next trial length, the last step's length, and the drift and noise that it kept."""
        return 2 + sum(self._profile.remembered)

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        profile = Profile.of(problem)
        return self._with(profile, dt=self.dt or rounded(self.tolerance * profile.longest))

    def _with(self, profile: Profile, **options: float) -> "EulerAdaptive":
        made = copy.copy(self)
        for name, value in (options | {"_profile": profile}).items():
            object.__setattr__(made, name, value)
        return made

    def scaled(self, factor: float) -> fk.PathBackend:
        assert self.dt is not None
        return self._with(self._profile, dt=factor * self.dt, tolerance=factor * self.tolerance)

    def coarsened(self, problem: fk.Problem) -> tuple[fk.PathBackend, float]:
        assert self.dt is not None
        tolerance = max(_ROUGH_TOLERANCE, self.tolerance)
        factor = max(min(tolerance / self.tolerance, coarsest(problem) / self.dt), 1.0)
        return self._with(self._profile, dt=factor * self.dt, tolerance=tolerance), factor

    def discretisation(self, problem: fk.Problem) -> fk.Discretisation | None:
        assert self.dt is not None
        return fk.Discretisation(self.dt, 1.0)

    def step(self, here: fk.Position) -> fk.Move:
        """Try one length of step. If it is refused, the particle stays and tries a shorter one."""
        assert self.dt is not None
        problem = here.problem
        profile = self._profile
        motion = diffusion_of(here.problem)
        trial, last, *kept = here.memory
        drift = drift_at(here)
        noise = noise_at(here)
        old_drift, old_noise = (
            np.reshape(np.stack(numbers), np.shape(now)) if numbers else None
            for numbers, now in (
                (kept[: profile.remembered[0]], drift),
                (kept[profile.remembered[0] :], noise),
            )
        )
        timed = any(map(problem.depends_on_time, problem.process.functions().values()))
        longest = self.dt * (_OFF_BEAT if timed else 1.0) * growth(here)
        usual = min(self.dt, self.tolerance * profile.usual) * growth(here)
        regions = Regions(here, smooth_lengths(noise) * np.sqrt(usual))
        longest = np.minimum(longest, self._beside_before(here, regions, noise))
        trial = np.minimum(np.where(trial > 0, trial, usual), longest)

        def last_change(now: Array, old: Array | None) -> Array:
            """The change over the last step, divided by the root of that step's length."""
            return 0 * now if old is None else np.where(last > 0, (now - old) / np.sqrt(last), 0.0)

        control = Control(here, profile, self.tolerance, usual, trial, drift, noise)
        control.limit_by_regions(regions)
        if callable(motion.drift):
            control.limit_by_drift(last_change(drift, old_drift))
        if callable(motion.noise):
            control.limit_by_noise(last_change(noise, old_noise))
        shocks = problem.dynamics.shocks
        wait = here.until_jump(control.ceiling(here.evaluate(shocks.rate, ())) if shocks else None)
        moves = _NOT(control.refused)
        planned = control.allowed
        if problem.horizon is not None:  # a sliver of a last step could not carry the correction
            left = problem.horizon - here.time
            planned = np.where(planned * 1.0001 >= left, left, np.minimum(planned, left / 2))
        dt, time = clock(here, np.where(moves, planned, 0.0), wait)

        # A jump or a pause ends the step early, and takes its share of the correction with it.
        # The trapezoidal rule lacks last / 2 times the change in a coefficient over the last step.
        overdue = last / 2 * (1.0 * moves if is_endless(wait) else dt / planned)
        # `mean` and `spread` are the drift and the noise of the whole step.
        mean, new_drift = _averaged(here, time, motion.drift, drift_at, drift, np.positive)
        mean = mean * dt + (0.0 if old_drift is None else overdue * (drift - old_drift))
        squares, new_noise = _averaged(here, time, motion.noise, noise_at, noise, np.square)
        spread = noise * np.sqrt(dt)
        if callable(motion.noise):
            # It is the variance that is integrated, and the noise then gets its sign back.
            squares = squares * dt
            if old_noise is not None:
                squares = squares + overdue * (noise * noise - old_noise * old_noise)
            spread = np.copysign(np.sqrt(np.maximum(squares, 0.0)), noise + new_noise)

        start = np.ravel(here.state)
        end = aim = start + mean + shock(here, spread)
        # Beside an edge at which the noise vanishes, a normal step could leave the domain.
        sealed = []
        for edge in (each for each in profile.edges if each.vanishes):
            end, holds_back = held_back(edge, start, end, (drift, noise), (mean, spread), dt)
            if edge.absorbs:
                absorbed = absorbs(edge, start, (drift, noise), dt, usual, self.tolerance)
                end = edge.placed(end, 0.0, absorbed)
            sealed.append((edge, holds_back))
        move = bridged(
            here, regions, profile.edges, sealed, end, time, spread, locates=profile.locates
        )
        latest = [
            new for new, old in ((new_drift, old_drift), (new_noise, old_noise)) if old is not None
        ]
        numbers = (number for new in latest for number in np.ravel(new))
        memory = [
            np.where(moves, _LONGER * control.allowed, trial / _SHORTER),
            # After a jump the kept coefficients are of another state, so no correction is due.
            np.where(moves, np.where(dt < wait, dt, 0.0), last),
            *(np.where(moves, new, old) for new, old in zip(numbers, kept, strict=True)),
        ]
        return attrs.evolve(move, memory=memory, aim=fk.Move(shaped(here, aim), time))

    def _beside_before(self, here: fk.Position, regions: Regions, noise: Array) -> Numeric:
        """The longest step that the nearness of `before` allows.

        From a start beside `before` most paths fail early, and splitting can act only between
        steps. The noise takes about gap^2 / variance to get to a face.
        """
        times: list[Numeric] = [math.inf]
        for face in faces_in(regions.before if self._profile.locates else None):
            initial = regions.at_start(face)
            time = initial.gap * initial.gap / variance_along(initial.gradient, noise)
            times.append(np.where(time > 0, time, math.inf))
        return _EARLY * self.tolerance * (functools.reduce(np.minimum, times) + here.time)


def _averaged(
    here: fk.Position,
    time: Array,
    function: Function | Floats,
    read: Callable[[fk.Position], Array],
    now: Array,
    power: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """A coefficient's `power`, averaged until `time` by Simpson's rule, and its value then.

    The state is held fixed. `read` evaluates the coefficient, and `now` is its value here.
    """
    if not here.problem.depends_on_time(function):
        return power(now), now
    late = time
    # It may be infinite at the horizon. One step of a lower order leaves the scheme's as it is.
    if here.problem.horizon is not None:
        late = np.where(time < here.problem.horizon, time, time - (time - here.time) / 6)
    middle, then = (read(here.at(here.state, t)) for t in ((here.time + time) / 2, late))
    return (power(now) + 4 * power(middle) + power(then)) / 6, then
