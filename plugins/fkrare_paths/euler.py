"""The Euler-Maruyama scheme."""

from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.scales import default_step, free_motion

# Summing steps leaves round-off, which must not become one more, tiny, step before the horizon.
_SLACK = 1 + 1e-4
_COARSER = 10
"""Times the default step. That is still a twentieth of any time scale of the process."""


@attrs.frozen
class Euler(fk.PathBackend):
    """Euler-Maruyama steps for diffusions, reflected too. Regions are tested at the steps."""

    dt: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "the time step; by default a thousandth of the shortest time scale"},
    )
    discretised: ClassVar[bool] = True
    steerable: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        if isinstance(problem.process, fk.Diffusion | fk.ReflectedBrownianMotion):
            return None
        return "it simulates diffusions and reflected Brownian motion only"

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        return self if self.dt is not None else attrs.evolve(self, dt=default_step(problem))

    def discretisation(self, problem: fk.Problem) -> fk.Discretisation | None:
        # Crossings that are missed between the steps cost half an order.
        reflected = isinstance(problem.process, fk.ReflectedBrownianMotion)
        watched = reflected or problem.before is not None or not problem.at_horizon
        assert self.dt is not None
        return fk.Discretisation(self.dt, 0.5 if watched else 1.0)

    def coarsened(self, problem: fk.Problem) -> tuple[fk.PathBackend, float]:
        usual = attrs.evolve(self, dt=None).resolve(problem)
        assert isinstance(usual, Euler)
        assert self.dt is not None
        assert usual.dt is not None
        dt = max(self.dt, _COARSER * usual.dt)
        return attrs.evolve(self, dt=dt), dt / self.dt

    def steps_to_horizon(self, problem: fk.Problem) -> float | None:
        known = problem.horizon and self.dt and not problem.scales
        return problem.horizon / self.dt if known else None  # type: ignore[operator]

    def step(self, here: fk.Position) -> fk.Move:
        process = free_motion(here.problem)
        dt, time = self._clock(here)
        noise = _noise(process, here) * np.sqrt(dt)
        if np.ndim(noise) == 2 and np.ndim(here.state) < 2:
            shock = noise @ here.rng.standard_normal(noise.shape[1])
        else:
            shock = noise * here.rng.standard_normal(np.shape(here.state) or 1)
        drift = here.evaluate(process.drift, np.shape(here.state))
        state = here.state + drift * dt + (shock if np.shape(here.state) else shock[0])
        lowest, aim = None, fk.Move(state, time)
        if isinstance(here.problem.process, fk.ReflectedBrownianMotion):
            here.require(here.state >= 0, "A path starts outside the orthant")
            free = self._lowest(here, state, noise)
            lowest = _reflected(here, free, here.problem.process.reflection)
            state = state - free + lowest
        return self._arrive(here, fk.Move(state, time, aim=aim), noise, lowest)

    def _lowest(self, here: fk.Position, end: Any, noise: Any) -> Any:
        """The point of a free step that the faces push back into the orthant."""
        return end

    def _arrive(self, here: fk.Position, move: fk.Move, noise: Any, lowest: Any) -> fk.Move:
        """A subclass's chance to look between the ends. `noise` is that of the whole step.

        For a reflected process, `lowest` is the point that `_lowest` gave, after its push.
        """
        return move

    def _clock(self, here: fk.Position) -> tuple[Any, Any]:
        """The length of the step, and the time at its end."""
        assert self.dt is not None
        horizon, scales = here.problem.horizon, here.problem.scales
        dt: Any = self.dt
        for scale in scales[1:]:
            dt = np.where(here.peak >= scale, self.dt * (scale / scales[0]) ** 2, dt)
        if horizon is None:
            return dt, here.time + dt
        last = here.time + _SLACK * dt >= horizon
        return np.where(last, horizon - here.time, dt), np.where(last, horizon, here.time + dt)


def _reflected(here: fk.Position, point: Any, reflection: Any) -> Any:
    from fkrare_paths.skorokhod import reflect  # numba is slow to import

    outside, size = np.any(point < 0), len(reflection)
    routine = reflect(reflection / np.diag(reflection), cost=1.5 * size)
    failed, *pushed = here.call(routine, np.ravel(point), 1 + size, when=outside)
    here.require((failed == 0) | np.logical_not(outside), "The reflection is too near singular")
    return np.where(outside, pushed if np.shape(point) else pushed[0], point)


def _noise(process: fk.Diffusion, here: fk.Position) -> Any:
    noise = here.evaluate(process.noise)
    if np.ndim(here.state) == 2:  # each entry of a matrix has a noise of its own
        return here.evaluate(process.noise, np.shape(here.state)) if np.ndim(noise) else noise
    if np.ndim(noise) > 2 or (np.ndim(noise) and len(noise) != np.size(here.state)):
        raise fk.ProblemError(
            f"The noise function returned the shape {np.shape(noise)}, but must return a number, "
            f"a vector of length {np.size(here.state)}, or a matrix with that many rows."
        )
    return noise
