"""The Euler-Maruyama scheme."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.edges import edges_of, mirrored
from fkrare_paths.motion import DIFFUSING, drift_at, noise_at, shaped
from fkrare_paths.scales import default_step
from fkrare_paths.walls import reflected, walls_of

# Summing steps leaves round-off, which must not become one more, tiny, step before the horizon.
_SLACK = 1 + 1e-4
_COARSER = 10
"""Times the default step. That is still a twentieth of any time scale of the process."""
_FEWEST_STEPS = 100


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
    reflects: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        if isinstance(problem.process, DIFFUSING):
            return None
        return "it simulates diffusions and reflected Brownian motion only"

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        return self if self.dt is not None else attrs.evolve(self, dt=default_step(problem))

    def discretisation(self, problem: fk.Problem) -> fk.Discretisation | None:
        # Crossings that are missed between the steps cost half an order.
        walled = np.isfinite(walls_of(problem)).any()
        watched = walled or problem.before is not None or not problem.at_horizon
        assert self.dt is not None
        return fk.Discretisation(self.dt, 0.5 if watched else 1.0)

    def coarsened(self, problem: fk.Problem) -> tuple[fk.PathBackend, float]:
        usual = attrs.evolve(self, dt=None).resolve(problem)
        assert isinstance(usual, Euler)
        assert self.dt is not None
        assert usual.dt is not None
        dt = max(self.dt, min(_COARSER * usual.dt, coarsest(problem)))
        return attrs.evolve(self, dt=dt), dt / self.dt

    def steps_to_horizon(self, problem: fk.Problem) -> float | None:
        known = problem.horizon and self.dt and not problem.scales
        return problem.horizon / self.dt if known else None  # type: ignore[operator]

    def step(self, here: fk.Position) -> fk.Move:
        assert self.dt is not None
        dt, time = clock(here, self.dt * growth(here), here.until_jump())
        noise = noise_at(here) * np.sqrt(dt)
        end = np.ravel(here.state) + drift_at(here) * dt + shock(here, noise)
        move = self._arrive(here, end, time, noise)
        return attrs.evolve(move, aim=fk.Move(shaped(here, end), time))

    def _arrive(self, here: fk.Position, end: Any, time: Any, noise: Any) -> fk.Move:
        """From the end of the free step, which is flat. `noise` is that of the whole step."""
        end = mirrored(here, edges_of(here.problem), reflected(here, end, None).end)
        return fk.Move(shaped(here, end), time)


def coarsest(problem: fk.Problem) -> float:
    """The longest step for a pilot. With fewer to a horizon, the last ones are each a leap."""
    return (problem.horizon or math.inf) / _FEWEST_STEPS


def growth(here: fk.Position) -> Any:
    """What a problem's `scales` multiply the step by."""
    scales, factor = here.problem.scales, 1.0
    for scale in scales[1:]:
        factor = np.where(here.peak >= scale, (scale / scales[0]) ** 2, factor)  # type: ignore[assignment]
    return factor


def is_endless(wait: Any) -> bool:
    """Whether it is known, as the step is traced, that nothing will cut it short."""
    return isinstance(wait, float) and wait == math.inf


def clock(here: fk.Position, dt: Any, wait: Any) -> tuple[Any, Any]:
    """The length of a step that stops at the horizon and after `wait`, and the time at its end."""
    horizon, slack = here.problem.horizon, _SLACK
    if not is_endless(wait):
        dt, slack = np.minimum(dt, wait), np.where(wait < _SLACK * dt, 1.0, _SLACK)  # type: ignore[assignment]
    if horizon is None:
        return dt, here.time + dt
    last = here.time + slack * dt >= horizon
    return np.where(last, horizon - here.time, dt), np.where(last, horizon, here.time + dt)


def shock(here: fk.Position, noise: Any) -> Any:
    normals = here.rng.standard_normal(np.shape(noise)[-1])
    return noise @ normals if np.ndim(noise) == 2 else noise * normals
