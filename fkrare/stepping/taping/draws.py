"""A recorded step whose draws are read from its particle's tape."""

import collections
import functools
import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.draws import LAWS
from fkrare.compiler.graph.nodes import Graph, Node, Scope, needed_for
from fkrare.compiler.graph.quantiles import SCORES, Scored, interpolated
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.compiler.graph.uses import on_operands, substituted
from fkrare.typing import Array, Floats, Numeric

_SETTING = -1
"""The number of the array that `settings_at` gives, which comes after any twist's."""
_CALL, _NUMBER = 4.0, 4.0
"""Nominal nanoseconds for a call of the reader, and for each number that it gives."""


@functools.lru_cache(maxsize=256)
def settings_at(heat: float, goal: float) -> Floats:
    """The heat, a table of the logs of a clock's gaps over the numbers on its tape, and the goal.

    A gap has the mean 1 and the law (1 - exp(-x))^b of Gupta and Kundu (1999), for b = 1 / heat^2.
    As with gamma gaps of that shape, the cost of any number of jumps is about b times its own.
    """
    from scipy import special  # slow to import

    logs = special.log_ndtr(SCORES) * heat**2
    with np.errstate(divide="ignore"):
        gaps = np.where(logs < -1, -np.log1p(-np.exp(logs)), -np.log(-np.expm1(logs)))
        table = np.maximum(np.log(gaps), logs)  # the second is exact where the first underflows
    table -= math.log(special.psi(1 + heat**-2) - special.psi(1))
    return np.concatenate([[heat], table, [goal]])


class Tape:
    """One program's view of a tape. Draws that are made together share one of the free `streams`.

    `last` is the highest that it has taken.
    """

    def __init__(self, graph: Graph, addresses: Array, streams: Iterator[int]) -> None:
        self._graph = graph
        self._addresses = addresses
        self._streams = streams
        self.heat = Traced.of(graph, graph.setting(_SETTING, 0))
        self.goal = Traced.of(graph, graph.setting(_SETTING, 1 + len(SCORES)))
        self.last = 0

    def read(self, stream: Numeric, count: int, when: Numeric, scope: Scope | None = None) -> Array:
        """The next numbers of a stream, which are arbitrary where `when` is false."""
        from fkrare.stepping.taping.reading import reader  # numba is slow to import

        graph = self._graph
        given = (when, *self._addresses, 1.0 * stream, float(count))
        detail = attrs.evolve(reader(cost=_CALL + _NUMBER * count), draws=False), len(graph.nodes)
        nodes = (Traced.of(graph, each).node for each in given)
        form = {"detail": detail, "size": count, "scope": scope, "continuous": True}
        return Traced.of(graph, graph.node("call", *nodes, **form))  # type: ignore[arg-type]

    def gap(self, number: Array) -> Array:
        """The wait of a clock that runs at the rate 1."""
        table = self._graph.setting(_SETTING, 1 + np.arange(len(SCORES)))
        return np.exp(interpolated(Traced.of(self._graph, table), number))

    def taped(self, results: Sequence[Node], scores: Mapping[Node, Node]) -> list[Node]:
        """The results, with every draw read from the tape.

        `scores` has, for some draws, a normal variate that is to give way to the draw's score.
        """
        graph = self._graph
        sites = collections.defaultdict(list)
        for node in needed_for([*results, *scores]):
            if node.operation == "draw":
                sites[node.operands[1], node.scope].append(node)
        # The streams go in the step's own order, which a twist does not change.
        streams = dict(zip(sites, self._streams, strict=False))
        self.last = max(streams.values(), default=self.last)
        numbers: dict[Node, Array] = {}

        def remake(node: Node, operands: list[Node]) -> Node | None:
            if node.operation != "draw":
                return None
            if node not in numbers:
                site = node.operands[1], node.scope
                numbers.update(self._site(sites[site], streams[site], operands[1]))
            graph.scope, outer = node.scope, graph.scope
            value = self._value(node, numbers[node], [Traced.of(graph, x) for x in operands[1:]])
            graph.scope = outer
            return on_operands(graph, node, [Traced.of(graph, real(value)).node, *operands[1:]])

        draws = dict(zip(scores, substituted(graph, scores, {}, remake), strict=True))
        replaced = dict(draws)
        for node, variate in scores.items():
            made = Traced.of(graph, draws[node].operands[1])
            score = where(made, self.heat * numbers[node], Traced.of(graph, variate))
            replaced[variate] = Traced.of(graph, score).node
        return substituted(graph, results, replaced, remake)

    def _site(self, draws: list[Node], stream: int, when: Node) -> dict[Node, Array]:
        """Read the numbers of some draws that are made together."""
        edges = np.cumsum([0, *(each.size or 1 for each in draws)]).tolist()
        numbers = self.read(stream, edges[-1], Traced.of(self._graph, when), draws[0].scope)
        return {
            node: numbers[k] if node.size is None else numbers[k : k + node.size]
            for node, k in zip(draws, edges, strict=False)
        }

    def _value(self, node: Node, number: Array, operands: list[Traced]) -> Array:
        when, *given = operands
        score, parameters = heated(node.detail, self.heat, number, given)
        source = Scored(self._graph, () if node.size is None else (node.size,), when, score=score)
        plain = (Traced.of(self._graph, each).plain() for each in parameters)
        return LAWS[node.detail].sample(source, *plain)


def heated(
    law: str, heat: Numeric, number: Array, parameters: Sequence[Array]
) -> tuple[Array, Sequence[Array]]:
    """The normal score of the draw that has read a number, and its parameters at this heat.

    The ends of a list of options are no rarer than its middle, so heat evens their odds instead.
    """
    if law == "categorical":
        return number, [np.exp(np.log(parameters[0]) / heat**2)]
    return number if law == "integers" else heat * number, parameters
