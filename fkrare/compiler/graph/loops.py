"""Loops in the graph, which go round until no lane is still running.

A *carry* node is a value at the start of a round. The *loop* node ties each carry to its value
for the next round, and a *result* node is a carry's value once the loop has ended.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.nodes import Graph, Node, Scope
from fkrare.compiler.graph.traced import Traced, assembled, flag, real, where


class Loop:
    """Opens a loop for the lanes in which `start` holds. Nodes that use its carries are in it."""

    def __init__(self, graph: Graph, start: ArrayLike) -> None:
        self._graph = graph
        self._outer = graph.scope
        self.scope = graph.scope = Scope(graph.scope.depth + 1)
        self._updates: dict[Node, Node] = {}
        self._node: Node | None = None
        self.running = self.carry(flag(start))

    def carry(self, initial: ArrayLike) -> Traced:
        """A value that begins as `initial`, and stays so unless it is given an `update`."""
        initial = Traced.of(self._graph, initial)
        carries = []
        for piece in initial.pieces:
            # The number in the detail keeps apart two carries that begin with the same value.
            form: dict[str, Any] = {"size": piece.size, "flag": piece.flag, "scope": self.scope}
            carries.append(self._graph.node("carry", piece, detail=len(self._updates), **form))
            self._updates[carries[-1]] = carries[-1]
        return assembled(self._graph, carries, initial.shape)

    def update(self, carried: Traced, value: ArrayLike) -> None:
        """Give a carry its value for the next round, in all lanes."""
        value = Traced.of(self._graph, flag(value) if carried.is_flag else real(value))
        self._updates |= zip(carried.pieces, value.pieces, strict=True)

    def last(self, value: ArrayLike) -> Traced:
        """A carry that ends as `value` was in each lane's last round."""
        value = Traced.of(self._graph, value)
        kept = self.carry(np.zeros(value.shape, bool if value.is_flag else float))
        self.update(kept, where(self.running, value, kept))
        return kept

    def close(self, again: ArrayLike, effects: Sequence[Node] = ()) -> None:
        """End the body. A running lane has another round if `again` holds in it.

        `effects` are nodes to compute in each round, though nothing uses them.
        """
        self.update(self.running, self.running & flag(again))
        operands = *self._updates, *self._updates.values(), *effects
        detail = self.scope, len(self._updates)
        self._node = self._graph.node("loop", *operands, detail=detail, scope=self._outer)
        self.abandon()

    def abandon(self) -> None:
        """Go back to the enclosing scope."""
        self._graph.scope = self._outer

    @property
    def node(self) -> Node:
        assert self._node is not None
        return self._node

    def result(self, carried: Traced) -> Traced:
        """The value of a carry after the last round."""
        pieces = [
            self._graph.node(
                "result", self.node, carry, size=carry.size, flag=carry.flag, scope=self._outer
            )
            for carry in carried.pieces
        ]
        return assembled(self._graph, pieces, carried.shape)


def repeat(
    when: Traced, body: Callable[..., tuple[ArrayLike, ...]], *initial: ArrayLike
) -> list[Traced]:
    """Run ``again, *values = body(running, *values)`` in each lane until `again` is false."""
    loop = Loop(when.graph, when)
    carries = [loop.carry(value) for value in initial]
    again, *values = body(loop.running, *carries)
    for carried, value in zip(carries, values, strict=True):
        # Lanes that have finished keep their values while the others go on.
        loop.update(carried, where(loop.running, value, carried))
    loop.close(again)
    return [loop.result(carried) for carried in carries]
