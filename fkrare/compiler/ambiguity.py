"""Refusing a function that means one thing for the start as it was typed, and another for an array.

For a list `x + [new]` is a longer list, and for an array it is a sum. A function is given an array,
so if it runs on both and the two disagree, nothing says which was meant.
"""

from collections.abc import Callable

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Graph, Untraceable
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.reading.tracing import Trace, trace
from fkrare.errors import ProblemError
from fkrare.functions.descriptions import format_state
from fkrare.functions.user_function import UserFunction
from fkrare.typing import Array, Numeric, State

_TOLERANCE = 1e-7
"""Of the size of the state. Sums over a list and over an array are rounded differently."""


def refusal(function: UserFunction) -> str:
    """The error's text. Its first sentence is the cause."""
    assert function.as_typed is not None
    kind = function.as_typed.container or function.as_typed.kinds[0]
    if function.as_typed.container is None:
        return (
            f"{function.subject} gives one state for a Python number and another for the "
            f"{kind.__name__} that `start` is. It is given a Python number, for which ~ and + act "
            "differently on comparisons. Use `not` and `or`, or make `start` a Python number."
        )
    return (
        f"{function.subject} gives one value for an array and another for the {kind.__name__} that "
        f"`start` is. A plain {kind.__name__} stands for an array, on which +, * and == act item "
        "by item. If you mean that, give start=np.array(...). If not, begin the function with "
        f"x = {'x.tolist()' if kind is list else 'tuple(x.tolist())'}."
    )


def check_call(
    function: UserFunction, state: State, time: float, new_rng: Callable[[], np.random.Generator]
) -> None:
    """Raise if it is ambiguous here. Each generator from `new_rng` makes the same draws."""
    if function.as_typed is None:
        return
    try:
        typed = _on_typed(function).evaluate(state, time, new_rng())
        given = function.evaluate(state, time, new_rng())
        if typed.shape != given.shape or _are_close(typed, given, state):
            return
        again = function.evaluate(state, time, new_rng())
    except ProblemError:
        return
    if np.array_equal(given, again):  # or else it has a memory, which has an error of its own
        cause, _, advice = refusal(function).partition(". ")
        values = f"{format_state(given)} and {format_state(typed)} from {format_state(state)}"
        raise ProblemError(f"{cause}: {values}. {advice}")


def check_shape(function: UserFunction, start: State, shape: tuple[int, ...]) -> None:
    """Of a function that gave another shape: raise if it gives this one for the start as typed."""
    if function.as_typed is not None:
        typed = attrs.evolve(function, form=function.as_typed, integer_state=False)
        try:
            value = typed.evaluate(start, 0.0, np.random.default_rng(0))
        except ProblemError:
            return
        if value.shape == shape:
            raise ProblemError(refusal(function))


def agreement(
    graph: Graph, step: UserFunction, state: Traced, time: Traced, given: Trace, first_draw: int
) -> Numeric:
    """A flag that is false in a lane where the step is ambiguous, as far as tracing can tell.

    Most steps give the very same nodes for both, or cannot run as typed, and so add no code.
    """
    last_draw = graph.draws
    graph.draws = first_draw
    try:
        typed = trace(graph, _on_typed(step), state, time, given.reading.when)
    except Untraceable:
        return True
    finally:
        graph.draws = last_draw
    first, second = (Traced.of(graph, each.value) for each in (typed, given))
    own, known = (
        {node for site in each.reading.sites for node in site.draw.value.pieces}
        for each in (typed, given)
    )
    # Draws that the two do not share would be independent, and could not be compared.
    if first.shape != second.shape or first.pieces == second.pieces or not own <= known:
        return True
    runs = np.all(Traced.of(graph, [given.reading.when, *typed.reading.checks]))
    agrees: Array = np.logical_not(runs) | _are_close(first, second, state)
    return agrees


def _on_typed(function: UserFunction) -> UserFunction:
    form = function.as_typed
    assert form is not None
    if function.role != "step":
        form = attrs.evolve(form, container=_List if form.container is list else _Tuple)
    return attrs.evolve(function, form=form, integer_state=False)


class _Sequence:
    """It fails at ``x == 0`` and ``2 * x``, by which a score or a rate can only mean an array's."""

    __mul__ = __rmul__ = __eq__ = __ne__ = None  # type: ignore[assignment]

    def __getitem__(self, index: int | slice) -> object:
        found = super().__getitem__(index)  # type: ignore[misc]
        return type(self)(found) if isinstance(index, slice) else found  # type: ignore[call-arg]


_List, _Tuple = (type(kind.__name__, (_Sequence, kind), {}) for kind in (list, tuple))


def _are_close(first: Array, second: Array, state: Numeric) -> Array:
    size = np.max(np.abs(1.0 * second)) + np.max(np.abs(state))
    close: Array = np.logical_not(np.max(np.abs(1.0 * first - second)) > _TOLERANCE * size)
    return close
