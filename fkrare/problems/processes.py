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
    """Whether time counts steps. Only such a process's functions may take `rng`."""

    @abstractmethod
    def functions(self) -> dict[str, Function]:
        """The user's functions in this process, by role."""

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


def _function(value: Function, what: str) -> Function:
    if not callable(value):
        raise ProblemError(f"{what} must be a function of the state, not {value!r}.")
    return value


def _mismatch(what: str, found: tuple[int, ...], state: tuple[int, ...]) -> ProblemError:
    return ProblemError(
        f"{what} is {describe_shape(found)}, which does not fit `start`, {describe_shape(state)}. "
        "Give both the same length."
    )


def _step(value: Function) -> Function:
    return _function(value, "A Chain's step")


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
    return _function(value, "rates")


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
            raise _mismatch("Each jump", self.jumps.shape[1:], shape)


def _drift(value: Function | ArrayLike) -> Function | Floats:
    if callable(value):
        return value
    return finite_array(value, "drift", "a function, a number or an array", 2)


def _noise(value: Function | ArrayLike) -> Function | Floats:
    if callable(value):
        return value
    return finite_array(value, "noise", "a function, a number, a vector or a matrix", 2)


@attrs.frozen(eq=False)
class Diffusion(Process):
    """The Itô diffusion ``dX = drift(X) dt + noise(X) dW``.

    Parameters
    ----------
    drift : function, number or vector
    noise : function, number, vector or matrix
        A number or a vector scales an independent Brownian motion in each coordinate. A matrix
        of shape (d, m) mixes m of them. A function returns any of the three. If the state is
        itself a matrix, the noise is a number or an array of the state's shape.
    """

    drift: Function | Floats = attrs.field(converter=_drift)
    noise: Function | Floats = attrs.field(converter=_noise)

    def functions(self) -> dict[str, Function]:
        return {role: value for role, value in self._coefficients().items() if callable(value)}

    def check_state(self, shape: tuple[int, ...]) -> None:
        if len(shape) > 1 and np.ndim(self._coefficients().get("covariance", 0)):
            raise ProblemError(
                "With a matrix for its state, a BrownianMotion's covariance is a number."
            )
        for role, value in self._coefficients().items():
            if callable(value) or not value.ndim:
                continue
            by_coordinate = len(shape) > 1 or role == "drift"
            if value.shape != (shape or (1,)) if by_coordinate else len(value) != np.prod(shape):
                raise _mismatch(f"The {role}", value.shape, shape)

    def _coefficients(self) -> dict[str, Any]:
        return {"drift": self.drift, "noise": self.noise}


@attrs.frozen(eq=False, init=False, repr=False)
class BrownianMotion(Diffusion):
    """Brownian motion with constant drift. A number or vector is a diagonal covariance."""

    covariance: Floats

    def __init__(self, drift: ArrayLike = 0.0, covariance: ArrayLike = 1.0) -> None:
        velocity = finite_array(drift, "A BrownianMotion's drift", "a number or a vector", 1)
        matrix = finite_array(covariance, "covariance", "a number, a vector or a matrix", 2)
        self.__attrs_init__(velocity, _square_root(matrix), matrix)

    def __repr__(self) -> str:
        return f"BrownianMotion(drift={self.drift}, covariance={self.covariance})"

    def _coefficients(self) -> dict[str, Any]:
        return {"drift": self.drift, "covariance": self.covariance}


def _square_root(covariance: Floats) -> Floats:
    if covariance.ndim < 2:
        if (covariance < 0).any():
            raise ProblemError(f"covariance must not be negative, but is {covariance}.")
        return np.sqrt(covariance)
    round_off = 1e-12 * np.abs(covariance).max()
    rows, columns = covariance.shape
    if rows != columns or np.abs(covariance - covariance.T).max() > round_off:
        raise ProblemError(
            "covariance must be a symmetric matrix. For a matrix that multiplies the noise, use "
            "fk.Diffusion(drift, noise)."
        )
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=float)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
    if values[0] < -round_off:
        raise ProblemError(
            f"covariance must be positive semidefinite, but has the eigenvalue {values[0]:.3g}."
        )
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
