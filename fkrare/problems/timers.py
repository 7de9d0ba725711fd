"""Jumps that come after a duration of any law, which make a generalised semi-Markov process."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError, suggest
from fkrare.functions.numbers import finite_array
from fkrare.functions.user_function import require_function
from fkrare.problems.lifetimes import Lifetime, lifetime_of
from fkrare.typing import Floats, Function

MOST_COPIES = 1000
"""Of one timer that is not exponential. Each is a number that every step works on."""
BAD_COUNT = "A timer's `running` gave a count that is negative or not whole"


def _jump(value: ArrayLike) -> Floats:
    return finite_array(value, "A timer's jump", "a number, a vector or a matrix", 2)


def _after(value: Any) -> Lifetime | Callable[..., Any]:
    is_function = callable(value) and not hasattr(value, "support")
    return value if is_function else lifetime_of(value)


def _running(value: Function | None) -> Function | None:
    return None if value is None else require_function(value, "A timer's `running`")


@attrs.frozen(eq=False)
class Timer:
    """A jump of a `JumpProcess` that comes when a duration has passed, whatever the law of that.

    After each jump, copies are started afresh, or the newest are cancelled, until as many run as
    `running` says. The others keep their ages. At the start all copies are new. Timers that end at
    one instant fire in the order of the process's list.

    Parameters
    ----------
    jump : number, vector or matrix
        What is added to the state when a copy ends.
    after : number, or continuous law of `scipy.stats`
        The duration, which must not be negative. It may also be a function that takes some of the
        problem's `parameters` by name, and gives either.
    running : function, optional
        `running(x)` gives the number of copies that run in a state. By default one always does.
    most : int, optional
        The most copies that can run at once, up to 1000. By default it is found from the states
        that the process can get to, and a run that needs more stops with an error that says so.

    Examples
    --------
    One of two disks is rebuilt in a fixed time. The other fails meanwhile, at the rate 0.01, with
    the probability `1 - exp(-0.01)`.

    >>> import fkrare as fk
    >>> from scipy import stats
    >>> failure = fk.Timer(1, after=stats.expon(scale=100), running=lambda x: 2 - x)
    >>> rebuild = fk.Timer(-1, after=1.0, running=lambda x: x)
    >>> mirror = fk.JumpProcess(timers=[failure, rebuild])
    >>> loss = fk.Problem(mirror, start=1, reach=fk.Above(2), before=fk.Below(0))
    >>> round(fk.estimate(loss, rel_error=0.01, rng=1).value, 3)
    0.01
    """

    jump: Floats = attrs.field(converter=_jump)
    after: Any = attrs.field(kw_only=True, converter=_after)
    running: Function | None = attrs.field(default=None, kw_only=True, converter=_running)
    most: int | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.most is not None and self.most not in range(1, MOST_COPIES + 1):
            raise ProblemError(
                f"A timer's `most` is a whole number from 1 to {MOST_COPIES}, not {self.most!r}."
            )


def parameters_of(timer: Timer, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Those that its duration takes."""
    if isinstance(timer.after, Lifetime):
        return {}
    arguments = inspect.signature(timer.after).parameters.values()
    for each in arguments:
        if each.name not in parameters and each.default is each.empty:
            raise ProblemError(
                f"A timer's `after` asks for {each.name!r}, but it can take only the problem's "
                f"`parameters`, and not the state. {suggest(each.name, parameters)}"
            )
    return {each.name: parameters[each.name] for each in arguments if each.name in parameters}


def with_law(timer: Timer, parameters: Mapping[str, Any]) -> Timer:
    """One whose `after` is a `Lifetime`."""
    if isinstance(timer.after, Lifetime):
        return timer
    return attrs.evolve(timer, after=lifetime_of(timer.after(**parameters_of(timer, parameters))))


def counted(value: Any) -> Any:
    """What a timer's `running` gave, as a float."""
    count = 1.0 * np.sum(value)
    if np.size(value) != 1 or not (count >= 0 and count == np.floor(count)):
        raise ProblemError(f"{BAD_COUNT}.")
    return count
