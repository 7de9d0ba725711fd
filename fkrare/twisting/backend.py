"""A backend's steps, and a random start, under a twist."""

import functools

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.traced import Traced, where
from fkrare.problems.problem import Problem
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.position import Move, Position, recorder_of
from fkrare.stepping.timers.firing import next_firing
from fkrare.twisting.draws import Redrawing
from fkrare.twisting.jumps import twisted_jump
from fkrare.twisting.lookahead import Lookahead, can_foresee, is_linearised
from fkrare.twisting.timers import TimerTwist
from fkrare.twisting.twist import Twist
from fkrare.typing import Array, Numeric, Truth

_STEEP = 0.6
"""A squared tilt, in standard deviations. Above it, one step changes the twist's gradient too much
for the gradient to be reused."""


@attrs.frozen
class Twisted(PathBackend):
    """A backend that takes another's steps under a twist.

    A particle's memory has, in order: the other backend's memory; the scores of the last draws
    and the slopes in them, `scored` of each, with their mixture's inputs; the twist's gradient; the
    age of that gradient in steps; and the twist's value. `held` is the length of the gradient. If
    it is computed afresh at each step, `held` is 0, and neither it nor its age is stored.
    """

    backend: PathBackend
    twist: Twist
    held: int
    scored: int
    form: tuple[object, ...]
    """What else the code depends on, such as the shapes of the twist's numbers."""

    @classmethod
    def of(cls, backend: PathBackend, twist: Twist, problem: Problem, draws: int) -> "Twisted":
        """`draws` is the most numbers that a start or a step draws."""
        held = problem.state_size * (backend.discretised and can_foresee(twist, problem))
        shapes = tuple((name, np.shape(twist.numbers[name])) for name in sorted(twist.numbers))
        return cls(
            backend,
            twist,
            held,
            draws * bool(twist.inputs),
            (is_linearised(twist, problem), shapes),
            max_steps=backend.max_steps,
        )

    @property
    def memory(self) -> int:
        return self.backend.memory + self._recorded + self.held + bool(self.held) + 1

    def refusal(self, problem: Problem) -> str | None:
        return self.backend.refusal(problem)

    def step(self, here: Position) -> Move:
        lookahead = self._lookahead(here)
        own = self.backend.memory
        inner = attrs.evolve(here, memory=here.memory[:own])
        since = len(lookahead.graph.nodes)
        kept: list[Numeric] = list(here.memory[own:])
        # A twist that cannot be previewed leaves the step as it is. Its value is still recorded.
        if not can_foresee(self.twist, here.problem):
            move = self.backend.step(inner)
        elif here.problem.dynamics.jumps and self.backend.steerable:
            move = twisted_jump(self.backend, inner, lookahead)
        elif here.problem.dynamics.timers:
            firing = functools.partial(next_firing, twist=TimerTwist(lookahead))
            move = self.backend.step(attrs.evolve(inner, jump=firing))
        else:

            def twist(state: ArrayLike, time: Numeric) -> Array:
                value: Array = lookahead.smooth(np.reshape(state, (1, -1)), time)[0]
                return value

            move = self.backend.step(attrs.evolve(inner, twist=twist))
            draws = self._draws(here, move, since)
            if self.held:
                squared_slope = draws.push(np.stack(kept[-2 - self.held : -2]))
                # An age of 0 tells `occasional` to compute the gradient again.
                due = (kept[-2] + 1 >= lookahead.hold) | (squared_slope > _STEEP)
                kept[-2] = where(due, 0.0, kept[-2] + 1)
            elif may_leap(here.problem):
                draws.propose(starting=False)
                kept[: self._recorded] = self._record(draws)
            else:
                draws.push(None)
            move = _weighted(move, draws)
        return attrs.evolve(
            move, memory=[*(inner.memory if move.memory is None else move.memory), *kept]
        )

    def start(self, here: Position, move: Move) -> Move:
        """The move that draws a random start, twisted."""
        if not can_foresee(self.twist, here.problem):
            return move
        draws = self._draws(here, move, 0)
        memory = list[Numeric](here.memory)
        draws.propose(starting=True)
        memory[self.backend.memory : self.backend.memory + self._recorded] = self._record(draws)
        return attrs.evolve(_weighted(move, draws), memory=memory)

    def jump(
        self, here: Position, move: Move, *, rehearsing: bool = False
    ) -> tuple[Numeric, Numeric, dict[int, Numeric]]:
        """Twist the draws of a diffusion's jump: their log-weight, a gain's log, and their record.

        The gain multiplies the rate of jumps. Ideally it is the mean of h after the jump over h
        before it. This one jump, with its weight, is an unbiased estimate of that, and has little
        variance if the draws are well twisted. The record is by places in the memory. If it is
        `rehearsing`, these are of another jump, which no path makes.
        """
        draws = self._draws(here, move, 0, rehearsing=rehearsing)
        draws.propose(starting=False)
        states = [np.ravel(here.state), draws.end if rehearsing else np.ravel(move.state)]
        now, after = self._lookahead(here).bounded(np.stack(states), here.time)
        record = dict(enumerate(self._record(draws), self.backend.memory))
        return draws.log_weight, after - now + draws.log_weight, record

    @property
    def _recorded(self) -> int:
        return self.scored and 2 * self.scored + self.twist.inputs

    def _record(self, draws: Redrawing) -> list[Numeric]:
        """The scores, the slopes and the inputs, each with zeros for any that there are not."""
        parts = draws.scores, draws.slope, draws.inputs
        sizes = self.scored, self.scored, self.twist.inputs
        padded = (
            [*part, *[0.0] * (size - len(part))] for part, size in zip(parts, sizes, strict=True)
        )
        return [number for part in padded for number in part] if self.scored else []

    def occasional(
        self, here: Position, move: Move, there: Position, stop: Truth
    ) -> tuple[dict[int, Numeric], Truth]:
        """The part of the memory that is too costly to compute at every step.

        It gives the new values by their places from the end of the memory, which are written when a
        lane stops, and a flag for the other lanes that need them now. A stop also renews the
        gradient, so that lanes which stop together need their next gradient together.
        """
        lookahead = self._lookahead(here)
        if not self.held:
            return {-1: lookahead.at(there)}, False
        age: Numeric = (move.memory or here.memory)[-2]
        gradient, value = lookahead.gradient(there.state, there.time)
        due = age == 0
        places = range(-2 - self.held, -2)
        renewed = stop | due
        kept: dict[int, Numeric] = {
            k: where(renewed, new, here.memory[k]) for k, new in zip(places, gradient, strict=True)
        }
        return kept | {-2: where(renewed, 0.0, age), -1: value}, due

    def _draws(
        self, here: Position, move: Move, since: int, *, rehearsing: bool = False
    ) -> Redrawing:
        aim = move.aim or move
        recorder = recorder_of(here)
        # A state of the wrong size is the user's error, which a later check reports.
        fits = Traced.of(recorder.graph, aim.state).size == np.size(here.state)
        state, time = (aim.state, aim.time) if fits else (here.state, here.time)
        return Redrawing(self._lookahead(here), recorder, state, time, since, rehearsing=rehearsing)

    def _lookahead(self, here: Position) -> Lookahead:
        return Lookahead(self.twist, here, recorder_of(here).graph)


def may_leap(problem: Problem) -> bool:
    """Whether a step may go anywhere, so that its draws need a mixture and not only a push."""
    return problem.process.discrete_time or problem.dynamics.transition is not None


def _weighted(move: Move, draws: Redrawing) -> Move:
    own = 0.0 if move.log_weight is None else move.log_weight
    return attrs.evolve(move, log_weight=own + draws.log_weight)
