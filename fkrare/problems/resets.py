"""Sudden changes of a jump process."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.functions.numbers import finite_array
from fkrare.problems.regions import Region
from fkrare.typing import Floats, Function


def _new_state(value: Function | ArrayLike) -> Function | Floats:
    form = "a state, or a function that gives one"
    return value if callable(value) else finite_array(value, "A reset's `to`", form, 2)


def _times(value: ArrayLike | None) -> tuple[float, ...] | None:
    if value is None:
        return None
    times = np.ravel(finite_array(value, "A reset's `at`", "a time or a list of times", 1))
    if (times < 0).any() or len(np.unique(times)) < len(times):
        raise ProblemError(f"A reset's times must be distinct and not negative, unlike {value!r}.")
    return tuple(np.sort(times).tolist())


@attrs.frozen(eq=False)
class Reset:
    """A sudden change of a `JumpProcess`, at given times or when a condition becomes true.

    Give exactly one of `at` and `when`, and pass the reset to the process among its `resets`.

    Parameters
    ----------
    to : state, or function of the state
        The new state. The function may take `t`, `rng` and parameters.
    at : number or list of numbers, optional
        The times of the reset. The state at such a time is the one after the reset.
    when : Region or predicate, optional
        The reset is made each time that this turns from false to true, so not at the start.
    """

    to: Function | Floats = attrs.field(converter=_new_state)
    at: tuple[float, ...] | None = attrs.field(default=None, kw_only=True, converter=_times)
    when: Region | Function | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise ProblemError("Give a reset either its times, `at`, or its condition, `when`.")
        if not (isinstance(self.when, Region | None) or callable(self.when)):
            raise ProblemError(f"`when` must be a region or a predicate, not {self.when!r}.")
