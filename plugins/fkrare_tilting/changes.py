"""A change of measure as a kernel runs it, and the backend that keeps its likelihood ratios."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, Numeric

Outcome = TypeVar("Outcome")
_Normals = dict[int, Numeric]
"""The normal draws of a step, by their numbers."""


class Change(ABC, Generic[Outcome]):
    """A measure Q on paths, for one problem. Its methods are traced, as a backend's step is.

    `Outcome` is what it must know of a step to give the likelihood ratio.
    """

    @abstractmethod
    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, Outcome]:
        """A step under Q, and what `log_ratio` needs to know of it."""

    @abstractmethod
    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: Outcome) -> Numeric:
        """The log of dQ/dP, for a step that any change of the same kind drew."""

    def joint_cumulant(self, tilt: float, power: float) -> float | None:
        """The growth rate of ``E_Q exp(tilt * total + power * log dQ/dP)``, if it is known."""
        return None


@attrs.frozen
class Weighing(fk.PathBackend):
    """A backend that steps by one of several changes, and weights the particle by its dP/dQ.

    For a mixture, the particle's memory has more columns after the backend's own: for each other
    change, the log of its density over that of the one which is `drawn`.
    """

    backend: fk.PathBackend
    changes: tuple[Change[Any], ...]
    drawn: int

    @property
    def memory(self) -> int:
        return self.backend.memory + len(self.changes) - 1

    def refusal(self, problem: fk.Problem) -> str | None:
        return self.backend.refusal(problem)

    def step(self, here: fk.Position) -> fk.Move:
        kept, earlier = here.memory[: self.backend.memory], here.memory[self.backend.memory :]
        here = attrs.evolve(here, memory=kept)
        move, outcome = self.changes[self.drawn].draw(here, self.backend)
        ratios = [change.log_ratio(here, self.backend, outcome) for change in self.changes]
        own = ratios.pop(self.drawn)
        here.require(np.isfinite(own), "A likelihood ratio is NaN or infinite")
        totals = [total + (ratio - own) for total, ratio in zip(earlier, ratios, strict=True)]
        memory = [*(kept if move.memory is None else move.memory), *totals]
        return attrs.evolve(move, memory=memory, log_weight=-own)


class NormalShift(Change[_Normals]):
    """Moves the means of the normal draws in the backend's own step.

    The ratio is then exactly that of the two chains which are simulated, for any time step.
    """

    @abstractmethod
    def shifts(
        self, here: fk.Position, backend: fk.PathBackend, draws: list[int]
    ) -> Sequence[Numeric]:
        """For each of these draws, by its number. They may depend on anything but the draws."""

    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, _Normals]:
        numbers: dict[int, float] = {}
        # The step is run once only to find out which normal draws it makes.
        here.steered(backend.step, lambda number, _: numbers.setdefault(number, 0.0))
        if not numbers:
            raise fk.OptionError(
                "This change of measure shifts normal draws, and the step makes none that fkrare "
                "can trace. Write the change yourself, as a Proposal."
            )
        shifts = dict(zip(numbers, self.shifts(here, backend, list(numbers)), strict=True))
        normals: _Normals = {}

        def shifted(number: int, draw: Array) -> Numeric:
            # A draw that is made only after unusual earlier ones is left as it is.
            return normals.setdefault(number, draw + shifts[number]) if number in shifts else draw

        return here.steered(backend.step, shifted), normals

    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: _Normals) -> Numeric:
        pairs = zip(self.shifts(here, backend, list(outcome)), outcome.values(), strict=True)
        # This is the log of the density of N(shift, 1) over that of N(0, 1).
        return sum(shift * (normal - 0.5 * shift) for shift, normal in pairs)


@attrs.frozen(eq=False)
class DriftChange(NormalShift):
    """`extra(here)` is what to add to the drift of a diffusion."""

    extra: Callable[[fk.Position], Array | list[Numeric]]

    def shifts(
        self, here: fk.Position, backend: fk.PathBackend, draws: list[int]
    ) -> Sequence[Numeric]:
        motion = here.problem.dynamics.diffusion
        assert motion is not None
        extra = np.ravel(cast(ArrayLike, self.extra(here)))
        noise = here.evaluate(motion.noise)
        # A step with no noise shows how long the step is.
        still = here.steered(backend.step, lambda *_: 0.0)
        root = np.sqrt((still.aim or still).time - here.time)
        # The shifts solve noise @ shifts = extra, times the square root of the time step.
        if np.ndim(noise) < 2:
            missed = np.where(noise == 0, extra, 0.0)
            shifts = np.where(noise == 0, 0.0, extra / np.where(noise == 0, 1.0, noise))
        elif callable(motion.noise) and noise.shape[1] == 1:
            shifts = np.ravel(extra @ noise / np.sum(noise * noise))
            missed = extra - noise @ shifts
        elif callable(motion.noise):
            raise fk.OptionError("The drift cannot be changed under a noise matrix that varies.")
        else:
            shifts = np.linalg.pinv(noise) @ extra
            missed = extra - noise @ shifts
        here.require(
            np.sum(abs(missed)) <= 1e-9 * np.sum(abs(extra)),
            "The new drift differs in a direction that has no noise. Leave that part as it was.",
        )
        return [root * shift for shift in shifts]


def _importance(here: fk.Position) -> Numeric:
    functions, combine = here.problem.importance_parts()
    importance: Numeric = combine([here.evaluate(function, ()) for function in functions])
    return importance


class SubsolutionShift(NormalShift):
    """Shifts each draw by the derivative of the importance with respect to it."""

    def shifts(
        self, here: fk.Position, backend: fk.PathBackend, draws: list[int]
    ) -> Sequence[Numeric]:
        def after(normals: Array) -> Numeric:
            given = dict(zip(draws, normals, strict=True))
            move = here.steered(backend.step, lambda number, _: given.get(number, 0.0))
            move = move.aim or move
            return _importance(here.at(move.state, move.time))

        return list(here.gradient(after, np.zeros(len(draws))))


class SubsolutionRates(Change[Numeric]):
    """Multiplies each rate by the exponential of the importance that its jump gains.

    With no horizon the times do not matter, so the total rate is left as it was.
    """

    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, Numeric]:
        term = here.problem.dynamics.jumps
        level = _importance(here)
        assert term is not None
        rates = here.evaluate(term.rates, (len(term.jumps),))
        ends = (here.state + move for move in term.jumps.reshape(-1, *np.shape(here.state)))
        gains = [_importance(here.at(end)) - level for end in ends]
        tilted = [np.where(r == 0, 0.0, r * np.exp(g)) for r, g in zip(rates, gains, strict=True)]
        total, tilted_total = sum(rates), sum(tilted)
        if here.problem.horizon is None:
            factor = np.where(total > 0, total / tilted_total, 1.0)
            move = backend.step(here.replacing(term.rates, [factor * rate for rate in tilted]))
            ratio = np.log(factor)
        else:
            move = backend.step(here.replacing(term.rates, tilted))
            ratio = (total - tilted_total) * (move.time - here.time)
        # The jump that was made had its rate multiplied by the exponential of its gain.
        return move, ratio + _importance(here.at(move.state)) - level

    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: Numeric) -> Numeric:
        return outcome


@attrs.frozen(eq=False)
class OwnStep(Change[Numeric]):
    """A user's step, which gives the next state and then the log of dP/dQ."""

    step: Callable[..., ArrayLike]

    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, Numeric]:
        *state, log_weight = here.evaluate(self.step, (np.size(here.state) + 1,))
        return fk.Move(state if np.shape(here.state) else state[0], here.time + 1), -log_weight

    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: Numeric) -> Numeric:
        return outcome
