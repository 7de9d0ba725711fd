"""The Euler-Maruyama scheme."""

import math
from typing import ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Numeric
from fkrare_paths.edges import edges_of, mirrored
from fkrare_paths.motion import drift_at, noise_at, shaped
from fkrare_paths.scales import default_step
from fkrare_paths.walls import reflected, walls_of

# Summing steps leaves round-off, which must not become one more, tiny, step before the horizon.
_SLACK = 1 + 1e-4
_COARSER = 10
"""A pilot's step, over the default one. That is still at most a twentieth of any time scale."""
_FEWEST_STEPS = 100
"""A pilot takes at least this many to a horizon. With fewer, one step could decide too much."""


@attrs.frozen
class Euler(fk.PathBackend):
    """Euler-Maruyama steps for diffusions, reflected too. Regions are tested at the steps.

    Crossings between the steps are missed, so the bias is of order sqrt(dt), or of order dt if only
    the state at the horizon matters. The bias is not part of the confidence interval, but
    `fk.compare` measures it.

    Parameters
    ----------
    dt : float, optional
        The time step. By default it is about a thousandth of the shortest time scale at the start.
    max_steps : int, optional
        The number of steps between two levels after which a path counts as endless. The default is
        ten million, or 100,000 for a step that calls Python. See `fk.PathBackend`.
    """

    dt: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "the time step; by default a thousandth of the shortest time scale"},
    )
    discretised: ClassVar[bool] = True
    steerable: ClassVar[bool] = True
    reflects: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        if problem.dynamics.diffusion:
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

    def _arrive(self, here: fk.Position, end: Array, time: Array, noise: Array) -> fk.Move:
        """The move, given the flat `end` before any reflection, and the whole step's `noise`."""
        end = mirrored(here, edges_of(here.problem), reflected(here, end, None).end)
        return fk.Move(shaped(here, end), time)


def coarsest(problem: fk.Problem) -> float:
    """The longest step for a pilot."""
    return (problem.horizon or math.inf) / _FEWEST_STEPS


def growth(here: fk.Position) -> Numeric:
    """The factor on the step from a problem's `scales`. Time goes as the square of distance."""
    scales = here.problem.scales
    factor: Numeric = 1.0
    for scale in scales[1:]:
        factor = np.where(here.peak >= scale, (scale / scales[0]) ** 2, factor)
    return factor


def is_endless(wait: Numeric) -> bool:
    """Whether it is known, as the step is traced, that nothing will cut it short."""
    return isinstance(wait, float) and wait == math.inf


def clock(here: fk.Position, dt: Numeric, wait: Numeric) -> tuple[Numeric, Array]:
    """The length of a step that stops at the horizon and after `wait`, and the time at its end."""
    horizon = here.problem.horizon
    slack: Numeric = _SLACK
    if not is_endless(wait):
        dt, slack = np.minimum(dt, wait), np.where(wait < _SLACK * dt, 1.0, _SLACK)
    if horizon is None:
        return dt, here.time + dt
    last = here.time + slack * dt >= horizon
    return np.where(last, horizon - here.time, dt), np.where(last, horizon, here.time + dt)


def shock(here: fk.Position, noise: Array) -> Array:
    """The random part of a step, (size,), from the noise of the whole step."""
    normals = here.rng.standard_normal(np.shape(noise)[-1])
    return noise @ normals if np.ndim(noise) == 2 else noise * normals
