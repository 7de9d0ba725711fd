"""Chains and jump processes, simulated as they are."""

from typing import ClassVar, cast

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.lattice import denominators, on_lattice


@attrs.frozen
class Direct(fk.PathBackend):
    """Chains step by step, and jump processes jump by jump, exact in time.

    A jump process takes Gillespie's direct method, or thinning if its rates change with time. There
    is no bias.

    Parameters
    ----------
    max_steps : int, optional
        The number of steps between two levels after which a path counts as endless. The default is
        ten million, or 100,000 for a step that calls Python. See `fk.PathBackend`.
    """

    steerable: ClassVar[bool] = True
    resets: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        dynamics = problem.dynamics
        if dynamics.all_jumps or dynamics.step is not None or dynamics.transition is not None:
            return None
        return "it simulates chains, declared transitions and jump processes only"

    def steps_to_horizon(self, problem: fk.Problem) -> float | None:
        return problem.horizon if problem.process.discrete_time else None

    def step(self, here: fk.Position) -> fk.Move:
        dynamics = here.problem.dynamics
        if dynamics.transition is not None:
            return cast(fk.Move, dynamics.transition(here))
        if dynamics.all_jumps:
            move = here.next_jump()
            counts = denominators(here.problem)
            return move if counts is None else on_lattice(here, move, counts)
        return fk.Move(here.evaluate(dynamics.step, np.shape(here.state)), here.time + 1)


@attrs.frozen
class Sparse(Direct):
    """Large jump processes: a step has many jumps, and each updates only the rates it affects.

    This is the direct method with Gibson and Bruck's dependency graph, so there is no bias. A step
    ends at the first jump that changes what a region or the importance reads. Where that would not
    be quicker, it takes one jump at a time. The jumps must be whole numbers.

    Parameters
    ----------
    max_steps : int, optional
        The number of steps between two levels after which a path counts as endless. The default is
        ten million, or 100,000 for a step that calls Python. See `fk.PathBackend`.
    """

    def refusal(self, problem: fk.Problem) -> str | None:
        if problem.dynamics.jumps is None:
            return "it simulates jump processes without timers only"
        return None if denominators(problem) is None else "its jumps must be whole numbers"

    def coarsened(self, problem: fk.Problem) -> tuple[fk.PathBackend, float]:
        """A twisted step is one jump, and the learning's plain steps should match it."""
        return Direct(max_steps=self.max_steps), 1.0

    def step(self, here: fk.Position) -> fk.Move:
        return here.next_jump(leaping=True)
