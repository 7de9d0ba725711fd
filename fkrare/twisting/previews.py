"""What a step would give if the draws that are still to be made took chosen values."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from fkrare.compiler.graph import derivatives, uses
from fkrare.compiler.graph.draws import LAWS
from fkrare.compiler.graph.nodes import Graph, Node
from fkrare.compiler.graph.quantiles import Scored
from fkrare.compiler.graph.traced import Traced, assembled, real
from fkrare.twisting.outcomes import MOMENTS
from fkrare.typing import Array, Numeric


@attrs.frozen
class Previews:
    """A step, part of the way through its draws.

    Attributes
    ----------
    results : nodes
        The time at the step's end, and then the pieces of the state.
    replaced : dict
        The new node for each draw that has been made.
    pending : nodes
        The draws that are still to be made, in order.
    scores : dict
        The normal scores of those that have them already. Their parameters may still change.
    """

    graph: Graph
    results: Sequence[Node]
    replaced: dict[Node, Node]
    pending: list[Node]
    scores: dict[Node, Array] = attrs.Factory(dict)

    def value(self, node: Node, parameters: Sequence[Traced], shift: Numeric = 0.0) -> Array:
        """That of a draw at its score, or else at its mean plus so many deviations."""
        if node in self.scores:
            source = Scored(self.graph, (node.size,) if node.size else (), score=self.scores[node])
            return LAWS[node.detail].sample(source, *(each.plain() for each in parameters))
        mean, deviation = MOMENTS[node.detail](*parameters)
        return np.broadcast_to(real(mean + deviation * shift), node.size or ())

    def of(
        self,
        nodes: Sequence[Node],
        given: Mapping[Node, Numeric] = {},
        shifts: Mapping[Node, Numeric] = {},
    ) -> list[Traced]:
        """What these nodes become if some draws have `given` values, and the rest a `value`."""
        graph = self.graph
        pending = set(self.pending)

        def typical(node: Node, operands: list[Node]) -> Node | None:
            if node not in pending:
                return None
            parameters = [Traced.of(graph, each) for each in operands[2:]]
            return Traced.of(graph, self.value(node, parameters, shifts.get(node, 0.0))).node

        known = self.replaced | {node: Traced.of(graph, x).node for node, x in given.items()}
        return [Traced.of(graph, each) for each in uses.substituted(graph, nodes, known, typical)]

    def ends(self, previews: Sequence[list[Traced]]) -> tuple[Array, Array]:
        """Of n previews of the `results`: the states in the shape (n, size), and a time."""
        size = sum(node.size or 1 for node in self.results[1:])
        states = [assembled(self.graph, [x.node for x in each[1:]], (size,)) for each in previews]
        return np.stack(states), previews[0][0]

    def slope(self, gradient: Array, draws: Sequence[Node]) -> Array:
        """A function's derivatives in the scores of some draws, from its gradient in the end."""

        def gain(shifts: Array) -> Array:
            states, _ = self.ends([self.of(self.results, shifts=parts_of(shifts, draws))])
            change: Array = np.sum(gradient * states)
            return change

        zeros = np.zeros(sum(node.size or 1 for node in draws))
        return derivatives.gradient(gain, Traced.of(self.graph, zeros))


def parts_of(flat: Array, draws: Sequence[Node]) -> dict[Node, Array]:
    """Share out numbers among some draws, in order."""
    edges = np.cumsum([0, *(node.size or 1 for node in draws)])
    pairs = zip(draws, edges, strict=False)
    return {n: flat[k] if n.size is None else flat[k : k + n.size] for n, k in pairs}
