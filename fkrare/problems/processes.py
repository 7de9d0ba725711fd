"""Markov processes, described without a word on how to simulate them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.problems.functions import Function
from fkrare.problems.numbers import Floats, describe_shape, finite_array
from fkrare.problems.subsolutions import Subsolution


class Process(ABC):
    """Base of the processes. A plugin may add its own, with a backend that simulates it."""

    discrete_time: ClassVar[bool] = False
    """Whether time counts steps."""

    @abstractmethod
    def functions(self) -> dict[str, Function]:
        """The user's functions in this process, by role."""

    def draws_in(self, role: str) -> bool:
        """Whether the function of that role may take `rng`."""
        return self.discrete_time

    def nearest_state(self, vector: Floats) -> Floats:
        """The nearest point that the process can be at, if it is confined."""
        return vector

    def overflow_subsolution(
        self, score: Callable[[Any], float], level: float
    ) -> Subsolution | None:
        """One for the target ``score(x) >= level``, if the process knows one by itself."""
        return None

    @abstractmethod
    def check_state(self, shape: tuple[int, ...]) -> None:
        """Raise `ProblemError` if the process cannot have states of this shape."""


def require_function(value: Function, what: str) -> Function:
    if not callable(value):
        raise ProblemError(f"{what} must be a function of the state, not {value!r}.")
    return value


def shape_mismatch(what: str, found: tuple[int, ...], state: tuple[int, ...]) -> ProblemError:
    return ProblemError(
        f"{what} is {describe_shape(found)}, which does not fit `start`, {describe_shape(state)}. "
        "Give both the same length."
    )


def _step(value: Function) -> Function:
    return require_function(value, "A Chain's step")


@attrs.frozen(eq=False)
class Chain(Process):
    """A discrete-time chain: ``step(x, rng)`` gives the next state, with a NumPy Generator."""

    step: Function = attrs.field(converter=_step)
    discrete_time: ClassVar[bool] = True

    def functions(self) -> dict[str, Function]:
        return {"step": self.step}

    def check_state(self, shape: tuple[int, ...]) -> None:
        """Any shape will do: only the step knows its own."""


def _jumps(value: ArrayLike) -> Floats:
    jumps = finite_array(
        value, "jumps", "a list of numbers, or of vectors of one length, or of matrices", 3
    )
    return np.atleast_1d(jumps)


def _rates(value: Function) -> Function:
    return require_function(value, "rates")


@attrs.frozen(eq=False)
class JumpProcess(Process):
    """A continuous-time chain that adds ``jumps[k]`` to its state at the rate ``rates(x)[k]``.

    `phase` names a coordinate with few values that modulates the others. Only the Hamiltonian
    needs to know it.
    """

    jumps: Floats = attrs.field(converter=_jumps)
    rates: Function = attrs.field(converter=_rates)
    phase: int | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.phase is not None and self.phase not in range(self.jumps[0].size):
            raise ProblemError(f"phase must be the index of a coordinate, not {self.phase!r}.")

    def functions(self) -> dict[str, Function]:
        return {"rates": self.rates}

    def check_state(self, shape: tuple[int, ...]) -> None:
        if self.jumps[0].size != np.prod(shape):
            raise shape_mismatch("Each jump", self.jumps.shape[1:], shape)
