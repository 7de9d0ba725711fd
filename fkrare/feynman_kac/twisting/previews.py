"""What a step would give if the draws that are still to be made took chosen values."""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from fkrare.compiler.graph import derivatives, uses
from fkrare.compiler.graph.nodes import Graph, Node
from fkrare.compiler.graph.traced import Traced, assembled, real, where
from fkrare.feynman_kac.twisting.outcomes import typical_value
from fkrare.feynman_kac.twisting.tilts import FAMILIES
from fkrare.problems.numbers import Array, Numeric

ByDraw = Mapping[Node, Array]
"""A value for each draw, such as its tilt or the shift of its mean."""


@attrs.frozen
class Laws:
    """For each draw: whether it is made, and its parameters. Any draw may be a vector."""

    given: Mapping[Node, Sequence[Traced]]

    def each(self, function: Callable[..., Array]) -> dict[Node, Array]:
        """A function of a draw's node, family and parameters, for each draw."""
        return {n: function(n, FAMILIES[n.detail], *x[1:]) for n, x in self.given.items()}

    def total(self, function: Callable[..., Array]) -> Numeric:
        """Its sum over the draws that are made."""
        return sum(where(self.given[n][0], np.sum(x), 0.0) for n, x in self.each(function).items())

    def shifts(self, tilts: ByDraw) -> dict[Node, Array]:
        """How far these tilts move the means."""
        return self.each(lambda n, f, *p: f.mean(*f.tilted(tilts[n], *p)) - f.mean(*p))

    def variance(self, tilts: ByDraw) -> Numeric:
        """That of ``sum(tilt * draw)``, which is the tilts' squared length in deviations."""
        return self.total(lambda n, f, *p: tilts[n] * (tilts[n] * f.variance(*p)))

    def log_ratio(self, shifts: ByDraw, tilts: ByDraw) -> Numeric:
        """The log of the tilted density over the plain one, at the plain means plus `shifts`."""
        return self.total(lambda n, f, *p: f.log_ratio(f.mean(*p) + shifts[n], tilts[n], *p))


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
    """

    graph: Graph
    results: Sequence[Node]
    replaced: dict[Node, Node]
    pending: list[Node]

    @property
    def tilted(self) -> list[Node]:
        """The pending draws that are of exponential families."""
        return [node for node in self.pending if node.detail in FAMILIES]

    def of(
        self,
        nodes: Sequence[Node],
        given: Mapping[Node, Numeric] = {},
        shifts: Mapping[Node, Numeric] = {},
    ) -> list[Traced]:
        """What these nodes become if some draws have `given` values.

        The other pending draws are at their typical values, plus any `shifts`.
        """
        graph, pending = self.graph, set(self.pending)

        def typical(node: Node, operands: list[Node]) -> Node | None:
            if node not in pending:
                return None
            value = typical_value(node.detail, *(Traced.of(graph, each) for each in operands[2:]))
            value = value + shifts[node] if node in shifts else value
            return Traced.of(graph, np.broadcast_to(real(value), node.size or ())).node

        known = self.replaced | {node: Traced.of(graph, x).node for node, x in given.items()}
        return [Traced.of(graph, each) for each in uses.substituted(graph, nodes, known, typical)]

    def with_values(self, node: Node, values: Sequence[Numeric]) -> tuple[Array, Array]:
        """The step's ends for n values of one draw: states of the shape (n, size), and a time."""
        return self._ends([self.of(self.results, {node: value}) for value in values])

    def with_shifts(self, *shifts: ByDraw) -> tuple[Array, Array]:
        """The same, for n shifts of the pending draws from their typical values."""
        return self._ends([self.of(self.results, shifts=each) for each in shifts])

    def _ends(self, previews: Sequence[list[Traced]]) -> tuple[Array, Array]:
        size = sum(node.size or 1 for node in self.results[1:])
        states = [assembled(self.graph, [x.node for x in each[1:]], (size,)) for each in previews]
        return np.stack(states), previews[0][0]

    def laws(self) -> Laws:
        """The law of each of the `tilted` draws, if the others are typical."""
        return Laws({node: self.of(node.operands[1:]) for node in self.tilted})

    def by_draw(self, gradient: Array) -> dict[Node, Array]:
        """A function's derivative in each `tilted` draw, from its gradient in the step's end."""
        nodes = self.tilted
        edges = np.cumsum([0, *(node.size or 1 for node in nodes)])

        def parts(flat: Array) -> dict[Node, Array]:
            pairs = zip(nodes, edges, strict=False)
            return {n: flat[k] if n.size is None else flat[k : k + n.size] for n, k in pairs}

        def gain(shifts: Array) -> Array:
            change: Array = np.sum(gradient * self.with_shifts(parts(shifts))[0])
            return change

        return parts(derivatives.gradient(gain, Traced.of(self.graph, np.zeros(edges[-1]))))
