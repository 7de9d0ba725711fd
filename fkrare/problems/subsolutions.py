"""Subsolutions: importance functions that say how much to split, so that no pilot is needed."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.functions.numbers import finite_array, finite_number
from fkrare.typing import Floats, Function, Numeric, State


@attrs.frozen(eq=False, init=False, repr=False)
class Subsolution:
    """A function W such that the event has probability at most about `exp(-n * W(x))` from x.

    As a problem's `importance` it stands for `-n * W`, and tells splitting how much to split, so
    that no pilot is needed. W is to be at most 0 on the target, and to fall no faster than the
    process allows: `fk.check` tests both. One that is wrong costs time, never accuracy.

    Parameters
    ----------
    function : function
        W itself. It takes the problem's own state, and `t` and parameters as any function does.
    n : float, default 1
        The large-deviation parameter. Decay rates are reported per unit of it.

    Examples
    --------
    In an M/M/1 queue at half load, each further customer halves the probability.

    >>> import math
    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> bound = fk.Subsolution(lambda x: math.log(2) * (1 - x / 15), n=15)
    >>> overflow = fk.Problem(
    ...     queue, start=1, reach=fk.Above(15), before=fk.Below(0), importance=bound
    ... )
    >>> result = fk.estimate(overflow, rel_error=0.03, rng=1)
    >>> print(f"{result.probability:.0e}, at the rate {result.decay_rate:.1f}")
    3e-05, at the rate 0.7
    """

    pieces: tuple[tuple[Function, float, float], ...]
    """W is the least of `offset + factor * function`, over these functions and numbers."""
    n: float

    def __init__(self, function: Function, *, n: float = 1.0) -> None:
        if not callable(function):
            raise ProblemError(f"A subsolution is a function of the state, not {function!r}.")
        self.__attrs_init__(((function, 1.0, 0.0),), _positive(n, "n"))

    @classmethod
    def affine(
        cls, value: float, slope: ArrayLike, *, time_slope: float = 0.0, n: float = 1.0
    ) -> "Subsolution":
        """Make the subsolution `W = value + slope @ x + time_slope * t`.

        Parameters
        ----------
        value : float
            W at the origin, at time 0.
        slope : number or vector
            The gradient of W, with an entry for each coordinate of the state.
        time_slope : float, default 0
            The derivative of W in time. By default W does not depend on time.
        n : float, default 1
            The large-deviation parameter.

        Returns
        -------
        Subsolution
            The affine function.
        """
        slopes = finite_array(slope, "slope", "a number or a vector", 1)
        value, time_slope = finite_number(value, "value"), finite_number(time_slope, "time_slope")

        def affine(x: State) -> Numeric:
            return value + np.sum(slopes * _fitting(x, slopes))  # type: ignore[no-any-return]

        function = (lambda x, t: affine(x) + time_slope * t) if time_slope else affine
        function.__doc__ = f"{value:.6g} + {slopes.round(6)} @ x + {time_slope:.6g} t"
        return cls(function, n=n)

    @classmethod
    def quadratic(
        cls, value: float, matrix: ArrayLike, *, centre: ArrayLike = 0.0, n: float = 1.0
    ) -> "Subsolution":
        """Make the subsolution `W = value - (x - centre) @ matrix @ (x - centre)`.

        Parameters
        ----------
        value : float
            W at the centre.
        matrix : number or square matrix
            The quadratic form, with a row for each coordinate of the state.
        centre : number or vector, default 0
            The point that the form is centred on, usually the rest point of the drift.
        n : float, default 1
            The large-deviation parameter.

        Returns
        -------
        Subsolution
            The quadratic function.
        """
        form = np.atleast_2d(finite_array(matrix, "matrix", "a number or a square matrix", 2))
        middle = finite_array(centre, "centre", "a number or a vector", 1)
        if form.shape != form.T.shape or middle.size not in (1, len(form)):
            raise ProblemError("matrix must be square, and as wide as `centre` is long.")
        # Only the nonzero entries of the upper triangle are summed.
        entries = [(i, j, w) for (i, j), w in np.ndenumerate(np.triu(form + form.T)) if w]

        def quadratic(x: State) -> Numeric:
            gap = np.ravel(_fitting(x, form[0]) - middle)
            return sum((w / 2 if i == j else w) * gap[i] * gap[j] for i, j, w in entries)

        quadratic.__doc__ = f"the form {form.round(6).tolist()} about {middle.round(6)}"
        return cls.from_quasipotential(quadratic, value, n=n)

    @classmethod
    def from_quasipotential(
        cls, quasipotential: Function, barrier: float, *, n: float = 1.0
    ) -> "Subsolution":
        """Make the subsolution `W = barrier - quasipotential(x)`.

        Parameters
        ----------
        quasipotential : function
            The cost of getting from the rest point to a state, per unit of `n`.
        barrier : float
            The least value of the quasipotential on the target.
        n : float, default 1
            The large-deviation parameter.

        Returns
        -------
        Subsolution
            A function that is at most 0 on the target.
        """
        # This is made only for its check of the function.
        cls(quasipotential)
        return cls._of([(quasipotential, -1.0, finite_number(barrier, "barrier"))], n)

    @classmethod
    def minimum(cls, first: "Subsolution", *others: "Subsolution") -> "Subsolution":
        """Take the least of several subsolutions, as for a target that is a union.

        Parameters
        ----------
        first : Subsolution
            The one whose `n` the result has.
        *others : Subsolution
            The rest. Each is rescaled to that `n`, so that its `n * W` is unchanged.

        Returns
        -------
        Subsolution
            Their pointwise minimum.
        """
        parts = first, *others
        if not all(isinstance(part, Subsolution) for part in parts):
            raise ProblemError("Subsolution.minimum takes subsolutions, as separate arguments.")
        return cls._of([x for p in parts for x in p.scaled(p.n / first.n).pieces], first.n)

    def scaled(self, factor: float) -> "Subsolution":
        """Multiply W by a factor.

        Parameters
        ----------
        factor : float
            A positive number. Just below 1, it makes the population far smaller at little cost.

        Returns
        -------
        Subsolution
            The function `factor * W`, with the same `n`.
        """
        factor = _positive(factor, "factor")
        return self._of([(f, factor * a, factor * b) for f, a, b in self.pieces], self.n)

    def __repr__(self) -> str:
        parts = []
        for function, factor, offset in self.pieces:
            name = function.__doc__ or getattr(function, "__name__", "function")
            parts.append(
                name if (factor, offset) == (1, 0) else f"{offset:.6g} {factor:+.6g} ({name})"
            )
        return f"<Subsolution with n = {self.n:g}: {', or if less, '.join(parts)}>"

    def importance(self, values: Sequence[Numeric]) -> Numeric:
        """Compute the importance `-n * W` from the values of the functions in `pieces`.

        Parameters
        ----------
        values : sequence of numbers or of arrays
            The value of each piece's function, in order.

        Returns
        -------
        number or array
            The importance.
        """
        pairs = zip(values, self.pieces, strict=True)
        parts = (
            value * (-self.n * factor) - self.n * offset for value, (_, factor, offset) in pairs
        )
        return functools.reduce(np.maximum, parts)

    @classmethod
    def _of(cls, pieces: list[tuple[Function, float, float]], n: float) -> "Subsolution":
        made = object.__new__(cls)
        made.__attrs_init__(tuple(pieces), _positive(n, "n"))
        return made


def _positive(value: float, name: str) -> float:
    if finite_number(value, name) <= 0:
        raise ProblemError(f"{name} must be positive, not {value}.")
    return float(value)


def _fitting(state: State, coefficients: Floats) -> State:
    """The state itself, after a check that it is as long as the coefficients."""
    if np.size(state) != coefficients.size:
        raise ValueError(f"the subsolution is for states of length {coefficients.size}")
    return state
