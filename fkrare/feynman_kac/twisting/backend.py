"""A backend's steps, and a random start, under a twist."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.traced import Traced, where
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.endings import Truth
from fkrare.feynman_kac.position import Move, Position, recorder_of
from fkrare.feynman_kac.twisting.draws import Redrawing
from fkrare.feynman_kac.twisting.foresight import Foresight, can_foresee, is_linearised
from fkrare.feynman_kac.twisting.jumps import twisted_jump
from fkrare.feynman_kac.twisting.twist import Twist
from fkrare.problems.numbers import Array, Numeric
from fkrare.problems.problem import Problem
from fkrare.problems.processes import JumpProcess

_STEEP = 0.6
"""A squared tilt, in standard deviations. Above it, one step changes the twist's gradient too much
for the gradient to be reused."""


@attrs.frozen
class Twisted(PathBackend):
    """A backend that takes another's steps under a twist.

    A particle's memory has, in order: the other backend's memory, the twist's gradient, the age of
    that gradient in steps, and the twist's value. `held` is the length of the gradient. If it is
    computed afresh at each step, `held` is 0, and neither it nor its age is stored.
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
        squared_tilt: Numeric = 0.0
        # A twist that cannot be previewed leaves the step as it is. Its value is still recorded.
        if not can_foresee(self.twist, here.problem):
            move = self.backend.step(inner)
        elif isinstance(here.problem.process, JumpProcess) and self.backend.steerable:
            move = twisted_jump(self.backend, inner, sight)
        else:

            def twist(state: ArrayLike, time: Numeric) -> Array:
                value: Array = sight.smooth(np.reshape(state, (1, -1)), time)[0]
                return value

            move = self.backend.step(attrs.evolve(inner, twist=twist))
            move, squared_tilt = self._redrawn(inner, move, held, since)
        memory = [*(inner.memory if move.memory is None else move.memory), *here.memory[own:]]
        # An age of 0 tells `occasional` to compute the gradient again.
        if self.held:
            due = (memory[-2] + 1 >= sight.hold) | (squared_tilt > _STEEP)
            memory[-2] = where(due, 0.0, memory[-2] + 1)
        return attrs.evolve(move, memory=memory)

    def start(self, here: Position, move: Move) -> Move:
        """The move that draws a random start, twisted."""
        possible = can_foresee(self.twist, here.problem)
        return self._redrawn(here, move, None, 0, starting=True)[0] if possible else move

    def jump(self, here: Position, move: Move) -> tuple[Numeric, Numeric]:
        """Twist the draws of a diffusion's jump, and give their log-weight and the log of a gain.

        The gain multiplies the rate of jumps. Ideally it is the mean of h after the jump over h
        before it. This one jump, with its weight, is an unbiased estimate of that, and has little
        variance if the draws are well twisted.
        """
        sight = self._sight(here)
        log_weight = self._redrawn(here, move, None, 0, jumping=True)[0].log_weight
        assert log_weight is not None
        now, after = sight.bounded(
            np.stack([np.ravel(here.state), np.ravel(move.state)]), here.time
        )
        return log_weight, after - now + log_weight

    def occasional(
        self, here: Position, move: Move, there: Position, stop: Truth
    ) -> tuple[dict[int, Numeric], Truth]:
        """The part of the memory that is too costly to compute at every step.

        It gives the new values by their places from the end of the memory, which are written when a
        lane stops, and a flag for the other lanes that need them now. A stop also renews the
        gradient, so that lanes which stop together need their next gradient together.
        """
        sight = self._sight(here)
        if not self.held:
            return {-1: sight.at(there)}, False
        age: Numeric = (move.memory or here.memory)[-2]
        (gradient, value), due = sight.gradient(there.state, there.time), age == 0
        places, renewed = range(-2 - self.held, -2), stop | due
        kept: dict[int, Numeric] = {
            k: where(renewed, new, here.memory[k]) for k, new in zip(places, gradient, strict=True)
        }
        return kept | {-2: where(renewed, 0.0, age), -1: value}, due

    def _redrawn(
        self,
        here: Position,
        move: Move,
        held: Array | None,
        since: int,
        *,
        starting: bool = False,
        jumping: bool = False,
    ) -> tuple[Move, Numeric]:
        """The same move with twisted draws in place of its own, and `Redrawing.squared_tilt`."""
        recorder, aim = recorder_of(here), move.aim or move
        # A state of the wrong size is the user's error, which a later check reports.
        if Traced.of(recorder.graph, aim.state).size != np.size(here.state):
            return move, 0.0
        sight = self._sight(here)
        with np.errstate(all="ignore"):  # constants are folded, on branches not taken too
            found = Redrawing(
                *(sight, aim.state, aim.time, recorder.effects, held),
                starting=starting,
                jumping=jumping,
                since=since,
                earlier=recorder.replaced,
            )
        recorder.replaced |= found.replaced
        own = 0.0 if move.log_weight is None else move.log_weight
        return attrs.evolve(move, log_weight=own + found.log_weight), found.squared_tilt

    def _sight(self, here: Position) -> Foresight:
        return Foresight(self.twist, here, recorder_of(here).graph)
