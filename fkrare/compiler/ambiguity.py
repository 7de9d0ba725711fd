"""Refusing a step that means one thing for the start as it was typed, and another for an array.

For a list `x + [new]` is a longer list, and for an array it is a sum. A step is given an array, so
if it runs on both and the two disagree, nothing says which was meant.
"""

from collections.abc import Callable

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Graph, Untraceable
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.reading.tracing import Trace, trace
from fkrare.errors import ProblemError
from fkrare.problems.descriptions import format_state
from fkrare.problems.functions import UserFunction
from fkrare.problems.numbers import Array, Numeric, State

_TOLERANCE = 1e-7
"""Of the size of the state. Sums over a list and over an array are rounded differently."""


def refusal(step: UserFunction) -> str:
    """The error's text. Its first sentence is the cause."""
    assert step.as_typed is not None
    kind = step.as_typed.container or step.as_typed.kinds[0]
    if step.as_typed.container is None:
        return (
            f"{step.subject} gives one state for a Python number and another for the "
            f"{kind.__name__} that `start` is. It is given a Python number, for which ~ and + act "
            "differently on comparisons. Use `not` and `or`, or make `start` a Python number."
        )
    return (
        f"{step.subject} gives one state for an array and another for the {kind.__name__} that "
        f"`start` is. A plain {kind.__name__} stands for an array, on which +, * and == act item "
        f"by item. If you mean that, give start=np.array(...). If not, begin the step with "
        "x = x.tolist()."
    )


def check_call(
    step: UserFunction, state: State, time: float, new_rng: Callable[[], np.random.Generator]
) -> None:
    """Raise if the step is ambiguous here. Each generator from `new_rng` makes the same draws."""
    if step.as_typed is None:
        return
    try:
        typed = _on_typed(step).evaluate(state, time, new_rng())
        given = step.evaluate(state, time, new_rng())
        if typed.shape != given.shape or _are_close(typed, given, state):
            return
        again = step.evaluate(state, time, new_rng())
    except ProblemError:
        return
    if np.array_equal(given, again):  # or else it has a memory, which has an error of its own
        cause, _, advice = refusal(step).partition(". ")
        values = f"{format_state(given)} and {format_state(typed)} from {format_state(state)}"
        raise ProblemError(f"{cause}: {values}. {advice}")


def agreement(
    graph: Graph, step: UserFunction, state: Traced, time: Traced, given: Trace, first_draw: int
) -> Numeric:
    """A flag that is false in a lane where the step is ambiguous, as far as tracing can tell.

    Most steps give the very same nodes for both, or cannot run as typed, and so add no code.
    """
    if step.as_typed is None:
        return True
    last_draw, graph.draws = graph.draws, first_draw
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


def _on_typed(step: UserFunction) -> UserFunction:
    return attrs.evolve(step, form=step.as_typed, integer_state=False)


def _are_close(first: Array, second: Array, state: Numeric) -> Array:
    size = np.max(np.abs(1.0 * second)) + np.max(np.abs(state))
    close: Array = np.logical_not(np.max(np.abs(1.0 * first - second)) > _TOLERANCE * size)
    return close
