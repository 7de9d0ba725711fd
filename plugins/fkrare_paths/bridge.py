"""Euler steps with a correction for the crossings between them."""

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array
from fkrare_paths.crossings import Regions, smooth_lengths
from fkrare_paths.edges import Edge, edges_of, mirrored
from fkrare_paths.euler import Euler
from fkrare_paths.motion import shaped
from fkrare_paths.scales import default_step, is_long_run
from fkrare_paths.walls import reflected, walls_of


@attrs.frozen
class EulerBridge(Euler):
    """Euler steps, between which a Brownian bridge may cross into a region.

    Seeing those crossings makes the bias of order dt, where that of `euler` is of order sqrt(dt).
    The bias is not part of the confidence interval. `reach` and `before` must be regions, such as
    `fk.Above`.

    Parameters
    ----------
    dt : float, optional
        The time step. By default it is about 0.005 times the shortest time scale at the start.
    max_steps : int, optional
        The number of steps between two levels after which a path counts as endless. The default is
        ten million, or 100,000 for a step that calls Python. See `fk.PathBackend`.
    """

    _locates: bool = attrs.field(default=True, init=False, repr=False)

    def refusal(self, problem: fk.Problem) -> str | None:
        if reason := super().refusal(problem):
            return reason
        if len(problem.state_shape) > 1:
            return "the state must be a number or a vector"
        watched = None if problem.at_horizon else problem.reach, problem.before
        if all(isinstance(region, fk.Region | None) for region in watched):
            return None
        return (
            "it needs the distance to each set, which a predicate lacks (use fk.Above or fk.Below)"
        )

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        made = attrs.evolve(self, dt=self.dt or default_step(problem, sees_crossings=True))
        object.__setattr__(made, "_locates", not is_long_run(problem))
        return made

    def discretisation(self, problem: fk.Problem) -> fk.Discretisation | None:
        assert self.dt is not None
        return fk.Discretisation(self.dt, 1.0)

    def _arrive(self, here: fk.Position, end: Array, time: Array, noise: Array) -> fk.Move:
        regions = Regions(here, smooth_lengths(noise))
        edges = edges_of(here.problem)
        return bridged(here, regions, edges, [], end, time, noise, locates=self._locates)


def bridged(
    here: fk.Position,
    regions: Regions,
    edges: tuple[Edge, ...],
    sealed: list[tuple[Edge, Array]],
    end: Array,
    time: Array,
    noise: Array,
    *,
    locates: bool,
) -> fk.Move:
    """The move to `end`, after reflection and the bridge's test for crossings.

    `end` is flat, and `noise` is that of the whole step. With `locates`, a path that hits stops
    where and when it enters `reach`. For `sealed`, see `Regions.entered`.
    """
    step = reflected(here, end, noise)
    reached, failed, share = regions.entered(step, time, noise, sealed)
    end = step.end
    if locates and regions.reach is not None:
        entered = here.time + share * (time - here.time)
        entry = regions.entry(end, entered, noise, share)
        if np.isfinite(walls := walls_of(here.problem)).any():
            entry = np.clip(entry, *walls)
        end, time = np.where(reached, entry, end), np.where(reached, entered, time)
    return fk.Move(shaped(here, mirrored(here, edges, end)), time, reached, failed)
