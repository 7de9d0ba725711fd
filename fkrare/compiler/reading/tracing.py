"""A user's function as nodes of a graph."""

import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import TOP, Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.operations import OPERATIONS
from fkrare.compiler.graph.traced import Traced, folded
from fkrare.compiler.reading import calls, instructions  # noqa: F401  # It registers handlers.
from fkrare.compiler.reading.drawing import Rng
from fkrare.compiler.reading.frames import interpret
from fkrare.compiler.reading.heap import Heap
from fkrare.compiler.reading.paths import Raised
from fkrare.compiler.reading.state import Choices, Reading, Retry
from fkrare.compiler.reading.typed_states import given_state
from fkrare.compiler.reading.values import Value, leaves, may_be_integer, raw
from fkrare.compiler.references import in_library, undecorated
from fkrare.functions.data_files import runs_model
from fkrare.functions.integers import EXACT_INTEGERS
from fkrare.functions.user_function import UserFunction
from fkrare.typing import Array, Numeric


@attrs.frozen(eq=False)
class Trace:
    """A function's value, and the reading that holds its checks, its draws and its cost."""

    value: Array
    reading: Reading


def as_written(function: UserFunction) -> UserFunction:
    """A step that numba compiles is read from its source, so that its draws follow NumPy's laws."""
    draws = function.takes_rng or function.rng_first
    return attrs.evolve(function, function=undecorated(function.function)) if draws else function


@runs_model
def trace(
    graph: Graph, function: UserFunction, state: Numeric, time: Numeric, when: Numeric = True
) -> Trace:
    """The function's value as one expression without branches, or raise `Untraceable`.

    `when` flags the lanes in which the value is wanted.
    """
    if function.mismatch:
        raise Untraceable(function.mismatch)
    choices = Choices()
    first_draw = graph.draws
    scope = graph.scope
    # Each `Retry` adds to the choices, so this loop ends.
    while True:
        whole = function.integer_state and np.ndim(state) > 0
        reading = Reading(graph, Heap(graph), when, whole, choices, calls.call)
        try:
            with np.errstate(all="ignore"):
                return Trace(_read(reading, as_written(function), state, time), reading)
        except Retry:
            graph.draws = first_draw
            graph.scope = scope
        except Exception as error:
            graph.draws = first_draw
            graph.scope = scope
            reason = error if isinstance(error, Untraceable) else _as_reason(error)
            reason.place = "{}, line {}".format(*reading.place) if reading.place[0] else ""
            raise reason from (None if reason is error else error)


def _as_reason(error: Exception) -> Untraceable:
    if isinstance(error, Raised):
        return Untraceable("it raises an error on every branch")
    return Untraceable(
        f"it does something that has no rule ({type(error).__name__}: {error})",
        "Spell that line more plainly.",
    )


def _read(reading: Reading, function: UserFunction, state: Numeric, time: Numeric) -> Array:
    """One attempt at `trace`."""
    graph = reading.graph
    given = given_state(reading, function, Traced.of(graph, state).copy())
    instant = function.instants(time) if function.instants else time
    clock = reading.value(instant, (int,) if function.integer_time else (float,))

    def finish(value: object) -> Value:
        if value is None and function.may_return_nothing:
            value = given
        if value is None:
            raise Raised
        for leaf in leaves(value):
            # The lanes store states as doubles, which hold integers exactly only below 2**53.
            if function.gives_state and may_be_integer(leaf):
                reading.require(abs(Traced.of(graph, raw(leaf))) < EXACT_INTEGERS)
        result = Traced.of(graph, raw(value)).copy()
        return reading.heap.own(Value(result, (float,), result.ndim > 0))

    # The function gets stand-ins for its time and its generator.
    args, kwargs = function.arguments(given, clock, Rng())  # type: ignore[arg-type]
    result = _call_and_finish(reading, function.function, args, kwargs, finish).traced
    checks = [Traced.of(graph, check).node for check in reading.checks]
    nodes = needed_for([*result.sources, *checks])
    if any(node.operation == "unknown" for node in nodes):
        raise Untraceable(
            "it changes an array or a list that two names share on some branches only",
            "Copy it before the change.",
        )
    if any(node.scope is not TOP for node in (*result.sources, *checks)):
        raise Untraceable("it uses something from inside a loop after the loop")
    inputs = {node for each in (state, time) for node in Traced.of(graph, each).sources}
    _mark_exact(graph, result, inputs, deciding=function.decides)
    return folded(result)


def _call_and_finish(
    reading: Reading,
    function: object,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    finish: Callable[[object], Value],
) -> Any:
    """Each `return` is finished by itself, so one may give a tuple and one a list."""
    if isinstance(function, types.MethodType) and not in_library(function):
        args = (function.__self__, *args)
        function = function.__func__
    if isinstance(function, types.FunctionType) and not (
        in_library(function) or calls.has_rule(function)
    ):
        return interpret(reading, function, args, kwargs, finish)
    return finish(reading.call(function, *args, **kwargs))


def _mark_exact(graph: Graph, result: Traced, given: set[Node], *, deciding: bool) -> None:
    """Mark the nodes that must be computed by the same library routine as Python would use.

    A fast logarithm may be off in its last bit, and then ``floor(log(100) / log(10))`` is 1. So
    whatever leads to a comparison, a rounding or the next state is marked, unless a continuous draw
    makes a tie as good as impossible. The search stops at the `given` nodes, since the comparisons
    that made them are not the function's own.
    """
    decisive: list[Node] = [node for node in result.sources if deciding and not node.continuous]
    for node in needed_for(result.sources, lambda node: () if node in given else node.operands):
        row = OPERATIONS.get(node.operation)
        # These operations are discontinuous, so a last bit can change their result by a whole step.
        steps = node.operation == "fmod" or (
            row is not None and row.partials is None and row.flags != "takes"
        )
        if steps and not any(each.continuous for each in node.operands):
            decisive.append(node)
    graph.exact.update(needed_for(decisive, _operands_that_may_tie))


def _operands_that_may_tie(node: Node) -> list[Node]:
    """The operands whose last bits matter, which is none once a continuous draw is involved."""
    return (
        []
        if node.continuous or (any(each.continuous for each in node.operands) and node.flag)
        else list(node.operands)
    )
