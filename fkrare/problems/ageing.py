"""A problem's timers, sorted into those that are rates after all and those that need ages."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.functions.user_function import UserFunction
from fkrare.problems.dynamics import Dynamics, JumpTerm, TimerTerm
from fkrare.problems.lifetimes import Memoryless
from fkrare.problems.timers import Timer, counted, with_law
from fkrare.typing import Floats, Function, State


def settled(dynamics: Dynamics, parameters: Mapping[str, Any]) -> Dynamics:
    """The dynamics at these parameters. Exponential timers are among its ordinary jumps."""
    if (term := dynamics.timers) is None:
        return dynamics
    timers = [with_law(each, parameters) for each in term.timers]
    ageing = tuple(each for each in timers if not isinstance(each.after, Memoryless))
    rated = _with_rates(term.rated, [each for each in timers if each not in ageing], parameters)
    if not ageing:
        return attrs.evolve(dynamics, jumps=rated, timers=None)
    averaged = _with_rates(rated, ageing, parameters)
    return attrs.evolve(dynamics, timers=TimerTerm(ageing, rated, averaged))


def _with_rates(
    term: JumpTerm | None, timers: Sequence[Timer], parameters: Mapping[str, Any]
) -> JumpTerm | None:
    """With a further jump for each timer, at the rate of its copies over its mean."""
    if not timers:
        return term

    def bound(function: Function | None) -> UserFunction | None:
        return function and UserFunction.inspect(function, "rates", parameters)

    given = bound(term.rates if term else None)
    counts = tuple(bound(each.running) for each in timers)
    means = np.array([each.after.mean or 1.0 for each in timers])
    rates = _Rates(given, len(term.jumps) if term else 0, counts, means)
    jumps = np.array([*(term.jumps if term else ()), *(each.jump.ravel() for each in timers)])
    function: Callable[..., Floats] = rates if given and given.takes_time else rates.timeless
    return JumpTerm(jumps, function, term.phase if term else None)


@attrs.frozen(eq=False)
class _Rates:
    given: UserFunction | None
    size: int
    counts: tuple[UserFunction | None, ...]
    means: Floats

    def __call__(self, state: State, t: float) -> Floats:
        counts = [counted(_called(each, state, t)) if each else 1.0 for each in self.counts]
        rates: Floats = np.array(counts) / self.means
        if self.given is None:
            return rates
        own = 1.0 * np.ravel(np.array(_called(self.given, state, t)))
        if len(own) != self.size:
            raise ProblemError("The rates function must give one rate for each of the `jumps`.")
        return np.concatenate([own, rates])

    def timeless(self, state: State) -> Floats:
        """Without `t`, since a function that takes it is known to change with time."""
        return self(state, 0.0)


def _called(bound: UserFunction, state: State, time: float) -> Any:
    if bound.takes_time:
        return bound.function(state, t=time, **bound.parameters)
    return bound.function(state, **bound.parameters)
