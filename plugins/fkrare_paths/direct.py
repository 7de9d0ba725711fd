"""Chains and jump processes, simulated as they are."""

from typing import ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.lattice import denominators, on_lattice


@attrs.frozen
class Direct(fk.PathBackend):
    """Chains step by step, and jump processes jump by jump, exact in time."""

    steerable: ClassVar[bool] = True
    resets: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        if isinstance(problem.process, fk.Chain | fk.JumpProcess):
            return None
        return "it simulates chains and jump processes only"

    def steps_to_horizon(self, problem: fk.Problem) -> float | None:
        return problem.horizon if problem.process.discrete_time else None

    def step(self, here: fk.Position) -> fk.Move:
        process = here.problem.process
        if isinstance(process, fk.JumpProcess):
            move, counts = here.next_jump(), denominators(here.problem)
            return move if counts is None else on_lattice(here, move, counts)
        assert isinstance(process, fk.Chain)
        return fk.Move(here.evaluate(process.step, np.shape(here.state)), here.time + 1)
