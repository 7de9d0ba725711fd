"""A place in a function, with the variables that hold there and the condition for being there."""

from collections.abc import Sequence
from typing import Any

import attrs

from fkrare.compiler.reading.conditions import Condition
from fkrare.compiler.reading.heap import Heap
from fkrare.compiler.reading.values import UNBOUND


class Raised(Exception):
    """The function raises an exception on the path that is being read."""


@attrs.define(eq=False)
class Path:
    at: int
    condition: Condition
    stack: list[Any]
    variables: dict[str, Any]
    draws: int
    """The number of its last draw."""
    looping: bool = False
    """Whether it has just jumped back."""

    def copy(self, condition: Condition) -> "Path":
        return attrs.evolve(
            self, condition=condition, stack=[*self.stack], variables={**self.variables}
        )

    def pop(self, count: int) -> list[Any]:
        """From the top of the stack, in the order in which they were pushed."""
        first = len(self.stack) - count
        items, self.stack[first:] = self.stack[first:], []
        return items


def joined(heap: Heap, paths: Sequence[Path], live: frozenset[str]) -> Path:
    """Paths at one instruction as one, each variable a choice between theirs."""
    *others, path = paths
    for other in reversed(others):
        heap.active = heap.conditions.either(other.condition, path.condition)
        chosen = heap.conditions.given(other.condition, heap.active)
        stack = [heap.merge(chosen, *pair) for pair in zip(other.stack, path.stack, strict=True)]
        variables = {
            name: heap.merge(chosen, *(each.variables.get(name, UNBOUND) for each in (other, path)))
            for name in sorted(live)
        }
        path = Path(
            path.at, heap.active, stack, variables, max(other.draws, path.draws), path.looping
        )
    return path
