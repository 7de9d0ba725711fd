"""The contract of a function that a kernel can be twisted by."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np

from fkrare.compiler.formulas import Formula
from fkrare.compiler.graph.traced import where
from fkrare.compiler.reading.calls import takes_traced
from fkrare.errors import ProblemError
from fkrare.functions.user_function import UserFunction
from fkrare.problems.problem import Problem
from fkrare.twisting.mixtures import NormalMixture
from fkrare.typing import Array, Floats, Function, Numeric, State

_LONGEST_SHIFT, _WIDENING = 8.0, 16.0
"""By default, the longest shift of the scores, and what widening adds to their total variance."""


@attrs.frozen
class Twist(ABC):
    """An approximation of log h, where h is the probability of the event from a state and time.

    `Kernel.twisted` favours each move in proportion to h at its end, and weights the path by the
    likelihood ratio. A poor approximation therefore adds variance, but no bias.

    Subclass it as a frozen attrs class, and define `log_values`. Twists that are equal share their
    machine code, and none of the fields below counts toward equality.

    Parameters
    ----------
    numbers : mapping of str to arrays, optional
        The arrays that `log_values` may read, of which there are none by default. Other values in
        the same shapes need no new compilation.
    floor : float, default 1e-4
        The share of each random choice that is spread evenly over all the possible moves, so that
        none loses its chance. It is strictly between 0 and 1.
    hold : int, default 1
        The number of steps of a discretised process for which the gradient of the twist is
        reused, since a step costs far less than a gradient. By default it is computed at every
        step. Above 1, a process with over 32 kinds of jump also extrapolates the values after its
        jumps from the gradient.
    negligible : float, optional
        A log-weight. If the model fails on a path that weighs less, the path is dropped and the run
        goes on, since a twist can lead where the model need not make sense. By default none is.
    names : tuple of str, optional
        Those of the coordinates, for a figure. A result sets them on its `importance`.
    """

    numbers: Mapping[str, Floats] = attrs.field(factory=dict, eq=False, kw_only=True, repr=False)
    floor: float = attrs.field(
        default=1e-4,
        eq=False,
        kw_only=True,
        validator=[attrs.validators.gt(0), attrs.validators.lt(1)],
    )
    hold: int = attrs.field(default=1, eq=False, kw_only=True, validator=attrs.validators.ge(1))
    negligible: float = attrs.field(default=-math.inf, eq=False, kw_only=True)
    names: tuple[str, ...] | None = attrs.field(default=None, eq=False, kw_only=True)

    inputs: ClassVar[int] = 0
    """How many `inputs` its mixture has. If any, particles keep a record of their last draws."""

    @property
    def functions(self) -> Sequence[Formula | UserFunction]:
        """The functions of the state whose values `log_values` needs.

        Each is a `Formula`, or what `Problem.bound` gives. A step is twisted only if all are
        formulas, since only those can be evaluated at states that no path has visited.
        """
        return ()

    @property
    def summaries(self) -> int:
        """How many `age_summaries` of the problem's timers it reads, after those values."""
        return 0

    @abstractmethod
    def log_values(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        """The approximation of log h at n states.

        Any argument may be traced, as in `PathBackend.step`, so use NumPy's functions and do not
        branch on the values.

        Parameters
        ----------
        states : array of shape (n, size)
            The states, each flattened to a row.
        time : float, or array of shape (n,)
            The time of all the states, or of each.
        values : array of shape (n, m)
            The values of `functions` at the states, side by side, and then any `summaries`.
        numbers : mapping of str to arrays
            Read this in place of the attribute `numbers`, whose values would be compiled in.

        Returns
        -------
        array of shape (n,)
            The value at each state.
        """

    @staticmethod
    def taken(table: Array, places: Array) -> Array:
        """Look up some entries, as `np.take` would if it allowed traced places in a plain table.

        Parameters
        ----------
        table : array of one dimension
            It may be traced.
        places : array of int
            They may be traced too.

        Returns
        -------
        array
            The entries, in the shape of `places`.
        """
        if isinstance(places, np.ndarray | np.generic):
            return np.take(table, places.astype(np.intp), mode="clip")
        if isinstance(table, np.ndarray):
            table = np.append(table, np.ravel(places)[0])  # only this is searched for traced values
        return np.take(table, places)

    def mixture(
        self,
        states: Array,
        time: Numeric,
        values: Array,
        numbers: Mapping[str, Array],
        slope: Array,
        floor: Numeric,
        *,
        starting: bool,
    ) -> NormalMixture:
        """The law for the normal scores of a chain's step, a diffusion's jump or a random start.

        By default they are shifted along the slope, which is exact if log h is linear in them, but
        not far past where h would be 1. The share `floor` of the draws are widened instead. Any
        argument may be traced.

        Parameters
        ----------
        states, time, values, numbers
            As for `log_values`, of the one state that the draws lead to if each is at its mean.
        slope : array of shape (d,)
            The derivatives of the twist in the d scores there.
        floor : float
            Read this in place of the attribute `floor`.
        starting : bool
            Whether the draws are those of a start.

        Returns
        -------
        Mixture
            The law.
        """
        size = len(slope)
        steepness = np.sqrt(np.sum(slope * slope))
        room = -self.log_values(states, time, values, numbers)[0] / steepness
        longest = where(room > 1, np.minimum(room, _LONGEST_SHIFT), 1.0)
        shift = slope * np.minimum(longest / steepness, 1.0)
        precisions = np.outer([1, (1 + _WIDENING / size) ** -0.5], np.ones(size))
        shares, means = np.stack([1 - floor, floor]), np.stack([shift, 0 * shift])
        return NormalMixture(shares, means, precisions, np.log(precisions).sum(axis=1))

    def values(self, states: Array, time: Numeric = 0.0) -> Array:
        """The values of `functions` at n states, as `log_values` takes them.

        Parameters
        ----------
        states : array
            The states along its first axis, as in `Particles.states`.
        time : float, or array of shape (n,), default 0
            The time of all the states, or of each.

        Returns
        -------
        array of shape (n, m)
            A row for each state, with a column for each number that the functions give. Any
            `summaries` that follow are those of timers that are all new.
        """
        times = np.broadcast_to(time, len(states))
        columns = []
        for function in self.functions:
            if isinstance(function, Formula):
                columns.append(formula_values(function, flattened(states), time))
            else:
                found = [function.evaluate(x, t, None) for x, t in zip(states, times, strict=True)]
                columns.append(np.reshape(found, (len(states), -1)))
        return np.concatenate([*columns, np.zeros((len(states), self.summaries))], axis=1)

    @takes_traced
    def __call__(self, state: State, t: Numeric = 0.0) -> Numeric:
        """The approximation of log h at one state and time."""
        states = _alone(state)
        with np.errstate(all="ignore"):
            value: Numeric = self.log_values(
                flattened(states), t, self.values(states, t), self.numbers
            )[0]
            return value


def _alone(state: State) -> Array:
    """An array that holds this one state, which may be traced, numeric or an object."""
    if hasattr(state, "graph"):
        return np.expand_dims(state, 0)
    try:
        return np.array([state], dtype=float)
    except (TypeError, ValueError):
        return np.fromiter([state], dtype=object)


def flattened(states: Array) -> Array:
    """The states in the shape (n, size). An object has no coordinates, and gets one 0."""
    if isinstance(states, np.ndarray) and states.dtype == object:
        return np.zeros((len(states), 1))
    return np.reshape(states, (len(states), -1))


def formula_values(formula: Formula, states: Array, time: Numeric) -> Array:
    """A formula's values in the shape (n, m), at states of the shape (n, size)."""
    with np.errstate(all="ignore"):
        found = formula.evaluate(np.transpose(states), time)
    columns = found if formula.shape else [found]
    return np.stack([np.broadcast_to(1.0 * each, len(states)) for each in columns], axis=1)


def as_formula(problem: Problem, function: Function) -> Formula | UserFunction:
    """One of the problem's functions, as a formula if it is one."""
    bound = problem.bound(function)
    if not problem.has_numeric_state:
        return bound
    try:
        return Formula.of(bound, problem.state_shape)
    except ProblemError:
        return bound


@attrs.frozen
class Given(Twist):
    """The twist for a user's plain function of the state."""

    function: Function
    problem: Problem

    @functools.cached_property
    def functions(self) -> Sequence[Formula | UserFunction]:
        return (as_formula(self.problem, self.function),)

    def log_values(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        if values.shape[1] != 1:
            raise ProblemError("The function to twist by must return one number.")
        return values[:, 0]
