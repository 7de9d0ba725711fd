"""Tracing a user's function down every one of its branches."""

import copy
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.generator import TracedGenerator
from fkrare.compiler.graph import Graph, Kind, Node, Path, Untraceable
from fkrare.compiler.stand_ins import TracingRebinder
from fkrare.compiler.values import Traced, boxed, kind_of, real, select, unwrapped, wrap
from fkrare.problems.functions import UserFunction

# Beyond these, the time to trace and compile outweighs what the lanes would save.
_MAX_PATHS = 512
_MAX_NODES = 6000

Objects = np.ndarray[Any, Any]


def trace(graph: Graph, function: UserFunction, state: Any, time: Any) -> Any:
    """The function's value as one branch-free expression, or raise `Untraceable`."""
    first_draw = graph.draws
    graph.refusal, graph.node_limit = None, len(graph.nodes) + _MAX_NODES
    try:
        rebinder = TracingRebinder()
        parameters = {name: rebinder.translate(v) for name, v in function.parameters.items()}
        traceable = attrs.evolve(
            function, function=rebinder.translate(function.function), parameters=parameters
        )

        def run() -> Objects:
            graph.draws = first_draw
            own_state = copy.copy(state) if isinstance(state, np.ndarray) else state
            with np.errstate(all="ignore"):
                return _numbers(traceable.call(own_state, time, TracedGenerator(graph)))

        value = _Explorer(graph, run).explore()
        if _signature(value) != _signature(_Explorer(graph, run).explore()):
            graph.refuse("it gives different answers for the same arguments")
    except Exception as error:
        raise Untraceable(graph.refusal or str(error)) from error
    finally:
        graph.path, graph.node_limit = None, float("inf")
    return wrap(value)


def _numbers(value: Any) -> Objects:
    array = boxed(value).copy()
    for index, item in np.ndenumerate(array):
        item = wrap(boxed(item))
        array[index] = item if kind_of(item) is Kind.FLAG else real(item)
    return array


def _signature(value: Objects) -> list[Any]:
    return [unwrapped(item) if isinstance(item, Traced) else repr(item) for item in value.flat]


class _Explorer:
    """Runs a function once per path, and joins the paths' values by selection.

    The k-th draw is the same node on every path. That is sound, as a particle takes only one.
    """

    def __init__(self, graph: Graph, run: Callable[[], Objects]) -> None:
        self._graph, self._run = graph, run
        self._paths = 0
        self._last_draw = graph.draws

    def explore(self) -> Objects:
        value = self._follow({})
        self._graph.draws = self._last_draw
        return value

    def _follow(self, forced: dict[Node, bool]) -> Objects:
        graph = self._graph
        self._paths += 1
        if self._paths > _MAX_PATHS:
            graph.refuse("it has too many branches")
        path = graph.path = Path(forced)
        value = self._run()
        if graph.refusal:
            graph.refuse(graph.refusal)
        self._last_draw = max(self._last_draw, graph.draws)
        while path.met:
            condition = path.met.pop()
            other = self._follow(forced | dict.fromkeys(path.met, True) | {condition: False})
            if other.shape != value.shape:
                graph.refuse("its branches return different lengths")
            value = boxed(
                np.frompyfunc(select, 3, 1)(boxed(Traced(graph, condition)), value, other)
            )
        return value
