"""Problems that fkrare makes from the user's, and the user never sees."""

import math
from typing import Any

import attrs
import numpy as np

from fkrare.problems.dynamics import manages_states
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.problems.regions import Region
from fkrare.typing import Array, Floats, Function, Numeric, State


@attrs.frozen(eq=False)
class Derived(Problem):
    """A problem that need have no `before` or horizon, and need not use all the parameters.

    Attributes
    ----------
    origin : array, optional
        If given, paths start at states that are handed to the kernel, and this is a typical one.
    patience : int, optional
        The steps after which a path is subject to Russian roulette, so that every path ends.
    unreset : tuple of regions, optional
        If given, these sets keep a path from being reset, and `reach` and `before` do not.
    pauses : bool, optional
        Whether levels are times, which no step may pass.
    taped : bool, optional
        Whether each path reads its draws from a tape.
    payoff : function, optional
        What the answer is the mean of, at the hits.
    least_payoff : float, optional
        A path that enters the target fails there, unless its payoff has at least this size.
    """

    origin: Floats | None = attrs.field(default=None, kw_only=True)
    patience: int | None = attrs.field(default=None, kw_only=True)
    unreset: tuple[Region | Function, ...] | None = attrs.field(default=None, kw_only=True)
    pauses: bool | None = attrs.field(default=None, kw_only=True)
    taped: bool | None = attrs.field(default=None, kw_only=True)
    payoff: Function | None = attrs.field(default=None, kw_only=True)
    least_payoff: float | None = attrs.field(default=None, kw_only=True)
    _source: Problem | None = attrs.field(default=None, init=False, repr=False)

    @property
    def reads_hits(self) -> bool:
        return self.payoff is not None

    def example_state(self) -> State:
        if self.origin is None or not self.has_numeric_state:
            return super().example_state()
        shape = np.shape(super().example_state())
        own = self.origin[: math.prod(shape)]  # the rest are ages
        return np.reshape(own, shape).copy() if shape else float(own[0])

    def _check_ending(self) -> None:
        pass

    def _check_parameters(self) -> None:
        pass


@attrs.frozen(eq=False)
class _Elsewhere:
    """Stands for the start of a problem with an `origin`, and keeps the types of the user's."""

    example: State

    def __call__(self, rng: np.random.Generator) -> State:
        return self.example


@attrs.frozen(eq=False)
class ByAge:
    """A score that is `old` in place of `young` if, at the last jump, a copy was past its limit.

    What does not know the ages calls it as a function, and gets the young one.
    """

    young: Function
    old: Function
    limits: Floats
    """One for each timer."""

    def __call__(self, state: State) -> Any:
        return self.young(state)

    def is_old(self, problem: Problem, ages: Array, since: Numeric = 0.0) -> Array:
        """For ages along the last axis, at so long `since` the last jump."""
        firsts = np.cumsum([0, *room_of(problem)[:-1]])
        is_old: Array = np.max(ages[..., firsts] - self.limits, axis=-1) > since
        return is_old


def derived(problem: Problem, **changes: Any) -> Derived:
    """A copy of a problem with some fields changed.

    It shares the problem's name, and the guard's record of the functions that must stay in Python.
    """
    fields = (field for field in attrs.fields(type(problem)) if field.init)
    given: dict[str, Any] = {field.name: getattr(problem, field.name) for field in fields}
    if given["horizon"] == math.inf:
        given["horizon"] = None
    if changes.get("origin") is not None:
        given["start"] = _Elsewhere(
            None if manages_states(problem.dynamics) else problem._raw_start
        )
    made = Derived(**given | changes)
    object.__setattr__(made, "name", problem.name)
    object.__setattr__(made, "_mismatches", mismatches_of(problem))
    object.__setattr__(made, "_source", source_of(problem))
    return made


def source_of(problem: Problem) -> Problem:
    """The user's own problem, from which this one may have been derived."""
    return problem._source or problem if isinstance(problem, Derived) else problem


def room_of(problem: Problem) -> tuple[int, ...]:
    """For each timer with ages, how many. All the legs of a question share the user's problem's."""
    return source_of(problem)._room


def age_columns(problem: Problem) -> int:
    """The ages, the time since the last jump, and with a timer of no length the jumps since time
    last moved.
    """
    term = problem.dynamics.timers
    return sum(room_of(problem)) + 1 + any(not x.after.mean for x in term.timers) if term else 0


def as_simulated(problem: Problem) -> Problem:
    """Backends and algorithms see an infinite horizon as none."""
    return derived(problem) if problem.horizon == math.inf else problem


def has_origins(problem: Problem) -> bool:
    return isinstance(problem, Derived) and problem.origin is not None


def patience_of(problem: Problem) -> int | None:
    return problem.patience if isinstance(problem, Derived) else None


def sets_ahead_of_resets(problem: Problem) -> tuple[Region | Function, ...] | None:
    return problem.unreset if isinstance(problem, Derived) else None


def is_taped(problem: Problem) -> bool:
    return isinstance(problem, Derived) and bool(problem.taped)


def pauses(problem: Problem) -> bool:
    return isinstance(problem, Derived) and bool(problem.pauses)


def draws_starts(problem: Problem) -> bool:
    """Whether the problem's own `start` function draws each particle's first state."""
    return callable(problem.start) and not has_origins(problem)


def starts_differ(problem: Problem) -> bool:
    """Whether particles may start at different states. A reset at time 0 may draw, too."""
    return draws_starts(problem) or any(0 in (each.at or ()) for each in problem.dynamics.resets)
