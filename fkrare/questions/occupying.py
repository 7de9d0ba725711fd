"""A backend's steps, with a count of the time that they spend in a set."""

from collections.abc import Callable

import attrs
import numpy as np

from fkrare.problems.problem import Problem
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.position import Move, Position
from fkrare.typing import Numeric, State

STAY, ENTRIES = -3, -2
"""Places in its memory."""


@attrs.frozen
class Occupying(PathBackend):
    """A state holds until the next step, as it does in a chain, a jump process or a scheme.

    The last of its memory is whether the state before was outside the set, so a path that starts
    inside has not entered.
    """

    backend: PathBackend
    holds: Callable[[State], Numeric]

    @property
    def memory(self) -> int:
        return self.backend.memory + 3

    def refusal(self, problem: Problem) -> str | None:
        return self.backend.refusal(problem)

    def step(self, here: Position) -> Move:
        *own, stay, entries, was_outside = here.memory
        # The step may change an object in place, so it is made to wait for this.
        inside = 1.0 * here.evaluate(self.holds, ())
        state = here.state if here.problem.has_numeric_state else here.state + 0.0 * inside
        move = self.backend.step(attrs.evolve(here, state=state, memory=tuple(own)))
        stay = stay + np.where(inside > 0, move.time - here.time, 0.0)
        kept = own if move.memory is None else move.memory
        return attrs.evolve(move, memory=[*kept, stay, entries + was_outside * inside, 1 - inside])
