"""A backend's steps, and a random start, under a twist."""

from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.traced import Traced, where
from fkrare.feynman_kac.backend import Move, PathBackend, Position, recorder_of
from fkrare.feynman_kac.twisting.draws import Redrawing
from fkrare.feynman_kac.twisting.foresight import Foresight, can_foresee, is_linearised
from fkrare.feynman_kac.twisting.jumps import twisted_jump
from fkrare.feynman_kac.twisting.twist import Twist
from fkrare.problems.problem import Problem
from fkrare.problems.processes import JumpProcess

_STEEP = 0.6
"""A squared tilt, in deviations. One step then changes the slope too much for it to be held."""


@attrs.frozen
class Twisted(PathBackend):
    """Its memory has the other backend's, the twist's slope and its age, and the twist's value.

    `held` is the length of that slope. It is 0 if the slope is found afresh at each step.
    """

    backend: PathBackend
    twist: Twist
    held: int
    form: tuple[object, ...]
    """What else the code depends on, such as the shapes of the twist's numbers."""

    @classmethod
    def of(cls, backend: PathBackend, twist: Twist, problem: Problem) -> "Twisted":
        held = problem.state_size * (backend.discretised and can_foresee(twist, problem))
        shapes = tuple((name, np.shape(twist.numbers[name])) for name in sorted(twist.numbers))
        return cls(
            backend,
            twist,
            held,
            (is_linearised(twist, problem), shapes),
            max_steps=backend.max_steps,
        )

    @property
    def memory(self) -> int:
        return self.backend.memory + self.held + bool(self.held) + 1

    def refusal(self, problem: Problem) -> str | None:
        return self.backend.refusal(problem)

    def step(self, here: Position) -> Move:
        sight, own = self._sight(here), self.backend.memory
        held = np.stack(here.memory[own:-2]) if self.held else None
        inner, since = attrs.evolve(here, memory=here.memory[:own]), len(sight.graph.nodes)
        spread = 0.0
        if not can_foresee(self.twist, here.problem):
            move = self.backend.step(inner)
        elif isinstance(here.problem.process, JumpProcess) and self.backend.steerable:
            move = twisted_jump(self.backend, inner, sight)
        else:

            def twist(state: Any, time: Any) -> Any:
                return sight.smooth(np.reshape(state, (1, -1)), time)[0]

            move = self.backend.step(attrs.evolve(inner, twist=twist))
            move, spread = self._redrawn(inner, move, held, since)
        memory = [*(inner.memory if move.memory is None else move.memory), *here.memory[own:]]
        if self.held:
            due = (memory[-2] + 1 >= sight.hold) | (spread > _STEEP)
            memory[-2] = where(due, 0.0, memory[-2] + 1)
        return attrs.evolve(move, memory=memory)

    def start(self, here: Position, move: Move) -> Move:
        """The move that draws a random start, twisted."""
        possible = can_foresee(self.twist, here.problem)
        return self._redrawn(here, move, None, 0, starting=True)[0] if possible else move

    def jump(self, here: Position, move: Move) -> tuple[Any, Any]:
        """Twist the draws of a jump. It gives their log-weight, and the log of the rate's factor.

        The factor should be the mean of h after the jump over h before it. This one jump, with its
        weight, is an unbiased estimate of that, and a steady one if the draws are well twisted.
        """
        sight, log_weight = self._sight(here), self._redrawn(here, move, None, 0)[0].log_weight
        now, after = sight.bounded(
            np.stack([np.ravel(here.state), np.ravel(move.state)]), here.time
        )
        return log_weight, after - now + log_weight

    def occasional(self, here: Position, move: Move, there: Position, stop: Any) -> tuple[Any, Any]:
        """The last of its memory, to be written where a lane stops, and where else that is due.

        A stop renews the slope too, so that lanes which stop together are also due together.
        """
        sight = self._sight(here)
        if not self.held:
            return {-1: sight.at(there)}, False
        age = (move.memory or here.memory)[-2]
        (slope, value), due = sight.slope(there.state, there.time), age == 0
        places, renewed = range(-2 - self.held, -2), stop | due
        kept = {
            k: where(renewed, new, here.memory[k]) for k, new in zip(places, slope, strict=True)
        }
        return kept | {-2: where(renewed, 0.0, age), -1: value}, due

    def _redrawn(
        self, here: Position, move: Move, held: Any, since: int, *, starting: bool = False
    ) -> tuple[Move, Any]:
        """The same move, once its draws have given way to twisted ones; and `Redrawing.spread`."""
        recorder, aim = recorder_of(here), move.aim or move
        if Traced.of(recorder.graph, aim.state).size != np.size(
            here.state
        ):  # the user's error, which is reported later
            return move, 0.0
        sight = self._sight(here)
        with np.errstate(all="ignore"):  # constants are folded, on branches not taken too
            found = Redrawing(
                *(sight, aim.state, aim.time, recorder.effects, held),
                starting=starting,
                since=since,
                earlier=recorder.replaced,
            )
        recorder.replaced |= found.replaced
        own = 0.0 if move.log_weight is None else move.log_weight
        return attrs.evolve(move, log_weight=own + found.log_weight), found.spread

    def _sight(self, here: Position) -> Foresight:
        return Foresight(self.twist, here, recorder_of(here).graph)
