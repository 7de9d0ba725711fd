"""Brownian motion that is pushed back into the positive orthant."""

import warnings
from collections.abc import Callable, Iterable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import FkrareWarning, ProblemError
from fkrare.functions.numbers import describe_shape, finite_array
from fkrare.problems.diffusions import BrownianMotion
from fkrare.problems.dynamics import DiffusionTerm, Dynamics
from fkrare.problems.names import names_of
from fkrare.problems.orthant import OrthantCosts, subsets
from fkrare.problems.processes import Process
from fkrare.problems.subsolutions import Subsolution
from fkrare.typing import Floats, Function

_MAX_ENUMERATED = 14
"""The most dimensions in which all the 2**d principal minors are computed."""


@attrs.frozen(eq=False, init=False)
class ReflectedBrownianMotion(Process):
    """Brownian motion that is held in the orthant `Z >= 0` by pushes at its faces.

    The process is `Z = X + reflection @ Y`. Here `X` is a `BrownianMotion`, and `Y[i]` grows only
    while `Z[i]` is 0. It is the heavy-traffic limit of many queueing networks.

    Parameters
    ----------
    drift : vector
        The mean change of `X` in a unit of time.
    covariance : number, vector or matrix
        The covariance of that change. It must be positive definite. A number or a vector is its
        diagonal.
    reflection : matrix
        Column i is the direction of the push when coordinate i is at 0. Every principal minor must
        be positive, for then each step has one solution.
    allow_transient : bool, default False
        Whether to accept a process that is not positive recurrent, as a problem with a horizon may.
    names : list of str, optional
        A name for each coordinate, for tables and plots.

    Raises
    ------
    ProblemError
        If the covariance or the reflection is not as above, or if the pushes cannot balance the
        drift and `allow_transient` is false.

    Examples
    --------
    >>> import fkrare as fk
    >>> process = fk.ReflectedBrownianMotion([-1, -1], covariance=1, reflection=[[1, 0], [0, 1]])
    >>> paths = fk.simulate(process, start=[0, 0], times=[0.5, 1], paths=100, rng=1)
    >>> bool(paths.min() >= 0)
    True

    The chance of getting to the state `(n, 0)` decays as `exp(-2 n)`:

    >>> print(f"{process.costs.from_origin([1, 0]):.1f}")
    2.0
    """

    drift: Floats
    covariance: Floats
    reflection: Floats
    _recurrent: bool = attrs.field(repr=False)
    names: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=names_of)

    def __init__(
        self,
        drift: ArrayLike,
        covariance: ArrayLike,
        reflection: ArrayLike,
        *,
        allow_transient: bool = False,
        names: Iterable[str] | None = None,
    ) -> None:
        velocity = np.atleast_1d(finite_array(drift, "drift", "a number or a vector", 1))
        spread, pushes = (
            _square(value, name, len(velocity))
            for value, name in ((covariance, "covariance"), (reflection, "reflection"))
        )
        # This is made only for its checks of the covariance.
        BrownianMotion(velocity, spread)
        least, *_, most = np.repeat(np.linalg.eigvalsh(spread), 2)
        if least <= 1e-14 * most:
            raise ProblemError(
                f"covariance must be positive definite, but has the eigenvalue {least:.3g}."
            )
        _check_solvable(pushes)
        # The pushes must be able to balance the drift. In the known cases that is also enough.
        recurrent = bool((np.linalg.solve(pushes, velocity) < 0).all())
        if not (recurrent or allow_transient):
            raise ProblemError(
                "The process is not positive recurrent: inv(reflection) @ drift must be negative, "
                f"but is {np.linalg.solve(pushes, velocity)}. Change the drift, or pass "
                "allow_transient=True."
            )
        if not (allow_transient or len(velocity) <= 2 or _is_m_matrix(pushes)):
            warnings.warn(
                "It is unknown whether this process is positive recurrent: above two dimensions "
                "that is known only for a reflection with no positive entry off its diagonal. "
                "Paths may be endless. Pass allow_transient=True to accept that.",
                FkrareWarning,
                stacklevel=2,
            )
        self.__attrs_init__(velocity, spread, pushes, recurrent, names=names)

    @property
    def free(self) -> BrownianMotion:
        """The Brownian motion that the process follows away from the faces."""
        diagonal = np.diag(self.covariance)
        independent = np.array_equal(self.covariance, np.diag(diagonal))
        return BrownianMotion(self.drift, diagonal if independent else self.covariance)

    @property
    def costs(self) -> OrthantCosts:
        """The large-deviation costs of its paths, and the subsolutions that are made from them."""
        if not self._recurrent:
            raise ProblemError("The costs are those of a positive recurrent process only.")
        return OrthantCosts(self.drift, self.covariance, self.reflection)

    def dynamics(self) -> Dynamics:
        free = self.free
        return Dynamics(
            diffusion=DiffusionTerm(free.drift, free.noise, reflection=self.reflection),
            names=self.names,
        )

    def functions(self) -> dict[str, Function]:
        return {}

    def check_state(self, shape: tuple[int, ...]) -> None:
        if np.prod(shape) != len(self.drift) or len(shape) > 1:
            raise ProblemError(
                f"`start` is {describe_shape(shape)}, but the drift has length {len(self.drift)}."
            )

    def nearest_state(self, vector: Floats) -> Floats:
        return np.maximum(vector, 0.0)

    def overflow_subsolution(
        self, score: Callable[[Floats], float], level: float
    ) -> Subsolution | None:
        units = np.eye(len(self.drift))
        # The costs are for a linear score. Its weights are read off the unit vectors, and its
        # linearity is tested at a few fixed points.
        probes = abs(level) * np.random.default_rng(0).random((8, len(units))) ** 3
        weights = np.array([score(unit) for unit in units])
        if level <= 0 or not np.allclose([score(x) for x in probes], probes @ weights, 1e-9, 0):
            return None
        try:
            return self.costs.subsolution(level, weights)
        except ProblemError:  # there is none, and a pilot will do
            return None


def _square(value: ArrayLike, name: str, size: int) -> Floats:
    array = finite_array(value, name, "a number, a vector or a matrix", 2)
    if array.shape not in ((), (size,), (size, size)):
        raise ProblemError(
            f"{name} is {describe_shape(array.shape)}, but the drift has length {size}."
        )
    return array if array.ndim == 2 else np.diag(np.broadcast_to(array, size))


def _is_m_matrix(matrix: Floats) -> bool:
    """Whether it has no positive entry off its diagonal, and eigenvalues of positive real part."""
    off_diagonal = matrix - np.diag(np.diag(matrix))
    return bool(
        (off_diagonal <= 0).all() and np.linalg.eigvals(matrix).real.min() > 1e-12 * matrix.max()
    )


def _check_solvable(reflection: Floats) -> None:
    """Refuse unless it is a P-matrix: then, and only then, every step has exactly one solution."""
    diagonal = np.diag(reflection)
    if (diagonal > 0).all():
        scaled = reflection / diagonal
        # Generalised diagonal dominance and positive definiteness each imply a P-matrix, and are
        # quick to test.
        dominant = _is_m_matrix(2 * np.eye(len(scaled)) - np.abs(scaled))
        if dominant or np.linalg.eigvalsh(scaled + scaled.T)[0] > 1e-9:
            return
        if len(diagonal) > _MAX_ENUMERATED:
            raise ProblemError(
                f"Above {_MAX_ENUMERATED} dimensions the reflection must be diagonally dominant or "
                "positive definite, as nothing else can be checked in reasonable time."
            )
    for faces in subsets(range(len(diagonal))):
        minor = np.linalg.det(reflection[np.ix_(faces, faces)])
        if minor <= 1e-12 * abs(diagonal[faces].prod()):
            raise ProblemError(
                f"The reflection's principal minor on the coordinates {faces} is not positive, so "
                "a step into that corner has no solution, or several. Column i is the push at face "
                "i: check that the matrix is not transposed, and that its diagonal is positive."
            )
