"""The contract of a function that a kernel can be twisted by."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.formulas import Formula
from fkrare.compiler.reading.calls import takes_traced
from fkrare.errors import ProblemError
from fkrare.problems.functions import Function, UserFunction
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem


@attrs.frozen
class Twist(ABC):
    """About the log of the probability of the event, from each state and time.

    Subclass it as a frozen attrs class. Twists that are equal share their machine code, and
    none of these three fields counts toward that.

    Attributes
    ----------
    numbers : mapping of arrays
        What `log_values` may read. They can change, in the same shapes, with no new compilation.
    floor : float
        The share of each choice that is spread evenly over all the moves that are possible.
    hold : int
        For how many steps of a discretised process its slope is kept. They are short, and cost
        far less than the slope does. Above 1, a process with over 32 kinds of jump takes the
        values after them from the slope.
    """

    numbers: Mapping[str, Floats] = attrs.field(factory=dict, eq=False, kw_only=True, repr=False)
    floor: float = attrs.field(
        default=1e-4,
        eq=False,
        kw_only=True,
        validator=[attrs.validators.gt(0), attrs.validators.lt(1)],
    )
    hold: int = attrs.field(default=1, eq=False, kw_only=True, validator=attrs.validators.ge(1))

    @property
    def functions(self) -> Sequence[Formula | UserFunction]:
        """Those whose values `log_values` needs: formulas, or what `Problem.bound` gives.

        A step is twisted only if all are formulas, which can be tried at states that no path has.
        """
        return ()

    @abstractmethod
    def log_values(self, states: Any, time: Any, values: Any, numbers: Mapping[str, Any]) -> Any:
        """At n states, in the shape (n,). Any argument may be traced, as in `PathBackend.step`.

        Parameters
        ----------
        states : array of shape (n, size)
        time : number, or array of shape (n,)
        values : array of shape (n, m)
            Those of `functions`, side by side.
        numbers : mapping of arrays
            To be read in place of the attribute.
        """

    def values(self, states: Any, time: Any = 0.0) -> Any:
        """Of `functions`, in the shape (n, m), at n states as `Particles.states` has them."""
        times, columns = np.broadcast_to(time, len(states)), []
        for function in self.functions:
            if isinstance(function, Formula):
                columns.append(formula_values(function, flattened(states), time))
            else:
                found = [function.evaluate(x, t, None) for x, t in zip(states, times, strict=True)]
                columns.append(np.reshape(found, (len(states), -1)))
        return np.concatenate([np.zeros((len(states), 0)), *columns], axis=1)

    @takes_traced
    def __call__(self, state: Any, t: Any = 0.0) -> Any:
        """At one state and time."""
        states = _alone(state)
        with np.errstate(all="ignore"):
            return self.log_values(flattened(states), t, self.values(states, t), self.numbers)[0]


def _alone(state: Any) -> Any:
    if hasattr(state, "graph"):
        return np.expand_dims(state, 0)
    try:
        return np.array([state], dtype=float)
    except (TypeError, ValueError):
        return np.fromiter([state], dtype=object)


def flattened(states: Any) -> Any:
    """In the shape (n, size). Objects have no coordinates."""
    if isinstance(states, np.ndarray) and states.dtype == object:
        return np.zeros((len(states), 1))
    return np.reshape(states, (len(states), -1))


def formula_values(formula: Formula, states: Any, time: Any) -> Any:
    """In the shape (n, m), at states of the shape (n, size)."""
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
    """A plain function."""

    function: Function
    problem: Problem

    @functools.cached_property
    def functions(self) -> Sequence[Formula | UserFunction]:
        return (as_formula(self.problem, self.function),)

    def log_values(self, states: Any, time: Any, values: Any, numbers: Mapping[str, Any]) -> Any:
        if values.shape[1] != 1:
            raise ProblemError("The function to twist by must return one number.")
        return values[:, 0]
