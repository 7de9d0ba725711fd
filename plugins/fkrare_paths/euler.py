"""The Euler-Maruyama scheme."""

from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.scales import default_step

# Summing steps leaves round-off, which must not become one more, tiny, step before the horizon.
_SLACK = 1 + 1e-4


@attrs.frozen
class Euler(fk.PathBackend):
    """Euler-Maruyama steps for diffusions, with the regions tested at the steps only."""

    dt: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "the time step; by default a thousandth of the shortest time scale"},
    )
    discretised: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        return None if isinstance(problem.process, fk.Diffusion) else "it simulates diffusions only"

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        return self if self.dt is not None else attrs.evolve(self, dt=default_step(problem))

    def step(self, here: fk.Position) -> fk.Move:
        process, horizon = here.problem.process, here.problem.horizon
        assert isinstance(process, fk.Diffusion)
        assert self.dt is not None
        dt: Any = self.dt
        time = here.time + dt
        if horizon is not None:
            last = here.time + _SLACK * dt >= horizon
            dt, time = np.where(last, horizon - here.time, dt), np.where(last, horizon, time)
        drift = here.evaluate(process.drift, np.shape(here.state))
        return fk.Move(here.state + drift * dt + _shock(process, here, dt), time)


def _shock(process: fk.Diffusion, here: fk.Position, dt: Any) -> Any:
    """The noise times a Brownian increment, in the shape of the state."""
    shape, noise = np.shape(here.state), here.evaluate(process.noise)
    if np.ndim(noise) > 2 or (np.ndim(noise) and len(noise) != np.size(here.state)):
        raise fk.ProblemError(
            f"The noise function returned the shape {np.shape(noise)}, but must return a number, "
            f"a vector of length {np.size(here.state)}, or a matrix with that many rows."
        )
    noise = noise * np.sqrt(dt)
    if np.ndim(noise) == 2:
        shock = noise @ here.rng.standard_normal(noise.shape[1])
    else:
        shock = noise * here.rng.standard_normal(np.size(here.state))
    return shock if shape else shock[0]
