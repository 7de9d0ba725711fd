"""Diffusions, with walls and with jumps."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.functions.numbers import finite_array, finite_number, numeric
from fkrare.functions.user_function import require_function
from fkrare.problems.dynamics import DiffusionTerm, Dynamics, ShockTerm
from fkrare.problems.names import names_of
from fkrare.problems.processes import Process, shape_mismatch
from fkrare.problems.stratonovich import ito_drift
from fkrare.typing import Floats, Function

Calculus = Literal["ito", "stratonovich"]


def _drift(value: Function | ArrayLike) -> Function | Floats:
    if callable(value):
        return value
    return finite_array(value, "drift", "a function, a number or an array", 2)


def _noise(value: Function | ArrayLike) -> Function | Floats:
    if callable(value):
        return value
    return finite_array(value, "noise", "a function, a number, a vector or a matrix", 2)


def _walls(value: object) -> tuple[Floats, Floats] | None:
    """The low and the high walls, with infinity where there is none, or None if all are so."""
    if value is None:
        return None
    form = "(low, high), each None, a number, or a list with one of those for each coordinate"
    if not isinstance(value, tuple | list | np.ndarray) or np.shape(value[:1]) == (0,):
        raise ProblemError(f"walls must be {form}, not {value!r}.")
    sides = []
    for given, absent in zip(value, (-math.inf, math.inf), strict=False):
        items = np.array(given, dtype=object)
        sides.append(numeric(np.where(np.equal(items, None), absent, items).tolist()))  # type: ignore[call-overload]
    low, high = sides if len(value) == 2 else (None, None)
    if low is None or high is None or (low.ndim and high.ndim and low.shape != high.shape):
        raise ProblemError(f"walls must be {form}, not {value!r}.")
    if not (low < high).all():
        raise ProblemError(f"Each low wall must be below its high wall, but walls is {value!r}.")
    return (low, high) if np.isfinite(low).any() or np.isfinite(high).any() else None


def _calculus(value: object) -> Calculus:
    name = value.lower().replace("ô", "o") if isinstance(value, str) else None
    if name not in ("ito", "stratonovich"):
        raise ProblemError(f"calculus must be 'ito' or 'stratonovich', not {value!r}.")
    return "ito" if name == "ito" else "stratonovich"


@attrs.frozen(eq=False)
class Diffusion(Process):
    """The diffusion `dX = drift(X) dt + noise(X) dW`.

    A coefficient that is a function takes the state, and may take `t` and the problem's parameters.

    Parameters
    ----------
    drift : function, number or vector
        The mean velocity of each coordinate.
    noise : function, number, vector or matrix
        What multiplies the Brownian increments. A number or a vector scales an independent Brownian
        motion in each coordinate. A matrix of shape (d, m) mixes m of them. A function returns any
        of the three. If the state is itself a matrix, the noise is a number or an array of the
        state's shape.
    walls : (low, high), optional
        Where each coordinate is reflected. Either is None for no wall, a number for all the
        coordinates, or a list with one of those for each. A wall pushes its own coordinate alone.
        By default there are no walls.
    calculus : {"ito", "stratonovich"}, default "ito"
        How the noise is read. The attribute `drift` is always that of Itô's form.
    names : list of str, optional
        A name for each coordinate, for tables and plots.

    Examples
    --------
    An Ornstein-Uhlenbeck process, whose mean decays as `exp(-t)`:

    >>> import fkrare as fk
    >>> process = fk.Diffusion(drift=lambda x: -x, noise=0.2)
    >>> paths = fk.simulate(process, start=1.0, times=[1.0], paths=2000, rng=1)
    >>> print(f"{paths.mean():.1f}")
    0.4
    """

    drift: Function | Floats = attrs.field(converter=_drift)
    noise: Function | Floats = attrs.field(converter=_noise)
    walls: tuple[Floats, Floats] | None = attrs.field(default=None, kw_only=True, converter=_walls)
    calculus: Calculus = attrs.field(default="ito", kw_only=True, converter=_calculus)
    names: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=names_of)

    def __attrs_post_init__(self) -> None:
        if self.calculus == "stratonovich":
            # Converted here, so that no backend, a plugin's included, can overlook it.
            object.__setattr__(self, "drift", ito_drift(self.drift, self.noise))

    def dynamics(self) -> Dynamics:
        return Dynamics(
            diffusion=DiffusionTerm(self.drift, self.noise, self.walls), names=self.names
        )

    def nearest_state(self, vector: Floats) -> Floats:
        return vector if self.walls is None else np.clip(vector, *map(np.ravel, self.walls))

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
                raise shape_mismatch(f"The {role}", value.shape, shape)
        for side in self.walls or ():
            if side.ndim and side.shape != (shape or (1,)):
                raise shape_mismatch("Each side of `walls`", side.shape, shape)

    def _coefficients(self) -> dict[str, Any]:
        return {"drift": self.drift, "noise": self.noise}


@attrs.frozen(eq=False, init=False, repr=False)
class BrownianMotion(Diffusion):
    """Brownian motion with constant drift and covariance.

    Parameters
    ----------
    drift : number or vector, default 0
        The mean change in a unit of time. A number holds for every coordinate.
    covariance : number, vector or matrix, default 1
        The covariance of the change in a unit of time. A number or a vector gives the variances of
        independent coordinates. A matrix must be symmetric and positive semidefinite.
    names : list of str, optional
        A name for each coordinate, for tables and plots.

    Examples
    --------
    The chance of climbing from 1 to 4 against the drift is `expm1(2) / expm1(8)`, or 0.00214.

    >>> import fkrare as fk
    >>> motion = fk.BrownianMotion(drift=-1.0)
    >>> climb = fk.Problem(motion, start=1.0, reach=fk.Above(4), before=fk.Below(0))
    >>> print(f"{fk.estimate(climb, rel_error=0.03, rng=1).probability:.3f}")
    0.002
    """

    covariance: Floats

    def __init__(
        self,
        drift: ArrayLike = 0.0,
        covariance: ArrayLike = 1.0,
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        velocity = finite_array(drift, "A BrownianMotion's drift", "a number or a vector", 1)
        matrix = finite_array(covariance, "covariance", "a number, a vector or a matrix", 2)
        self.__attrs_init__(velocity, _square_root(matrix), matrix, names=names)

    def __repr__(self) -> str:
        return f"BrownianMotion(drift={self.drift}, covariance={self.covariance})"

    def _coefficients(self) -> dict[str, Any]:
        return {"drift": self.drift, "covariance": self.covariance}


@attrs.frozen(eq=False, init=False)
class JumpDiffusion(Process):
    """A diffusion that also jumps, at the times of a Poisson process.

    Parameters
    ----------
    drift, noise : function or constant
        The coefficients between the jumps, as for a `Diffusion`. No compensator is subtracted.
    rate : function or number
        The rate of the jumps. A function takes the state, and may take `t`.
    jump : function
        `jump(x, rng)` gives the state after a jump from `x`.
    walls : (low, high), optional
        Where each coordinate is reflected, as for a `Diffusion`. A jump that would end beyond a
        wall ends on it. By default there are no walls.
    calculus : {"ito", "stratonovich"}, default "ito"
        How the noise is read, as for a `Diffusion`.
    names : list of str, optional
        A name for each coordinate, for tables and plots.

    Attributes
    ----------
    free : Diffusion
        The motion between the jumps.

    Examples
    --------
    An insurer's reserve earns 3 in a unit of time, and pays two claims of mean size 1.

    >>> import fkrare as fk
    >>> reserve = fk.JumpDiffusion(3.0, 0.5, rate=2.0, jump=lambda x, rng: x - rng.exponential())
    >>> paths = fk.simulate(reserve, start=10.0, times=[1.0], paths=1000, rng=1)
    >>> round(paths.mean())
    11
    """

    free: Diffusion
    rate: Function | Floats
    jump: Function

    def __init__(
        self,
        drift: Function | ArrayLike,
        noise: Function | ArrayLike,
        rate: Function | float,
        jump: Function,
        *,
        walls: tuple[object, object] | None = None,
        calculus: Calculus = "ito",
        names: Iterable[str] | None = None,
    ) -> None:
        if not callable(rate) and finite_number(rate, "rate") < 0:
            raise ProblemError(f"rate must not be negative, but is {rate}.")
        self.__attrs_init__(
            Diffusion(drift, noise, walls=walls, calculus=calculus, names=names),
            rate if callable(rate) else np.array(float(rate)),
            require_function(jump, "jump"),
        )

    def dynamics(self) -> Dynamics:
        return attrs.evolve(self.free.dynamics(), shocks=ShockTerm(self.rate, self.jump))

    def functions(self) -> dict[str, Function]:
        rate = {"rate": self.rate} if callable(self.rate) else {}
        return self.free.functions() | rate | {"jump": self.jump}

    def draws_in(self, role: str) -> bool:
        return role == "jump"

    def nearest_state(self, vector: Floats) -> Floats:
        return self.free.nearest_state(vector)

    def check_state(self, shape: tuple[int, ...]) -> None:
        self.free.check_state(shape)


def _square_root(covariance: Floats) -> Floats:
    """A noise coefficient with this covariance.

    For a matrix it is Cholesky's factor. A singular matrix has none, and takes its eigenvectors,
    scaled by the roots of the eigenvalues.
    """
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
