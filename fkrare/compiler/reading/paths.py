"""A place in a function, with the variables that hold there and the condition for being there."""

import dis
from collections.abc import Sequence
from typing import Any

import attrs

from fkrare.compiler.reading.conditions import Condition
from fkrare.compiler.reading.heap import Heap
from fkrare.compiler.reading.values import UNBOUND

_BESIDE_ITERATOR = dis.stack_effect(dis.opmap["GET_ITER"])
"""From Python 3.15 on, an index lies on the stack above each iterator."""


class Raised(Exception):
    """The function raises an exception on the path that is being read."""


@attrs.define(eq=False)
class Path:
    """One branch of a call. `at` is the number of its next instruction."""

    at: int
    condition: Condition
    stack: list[Any]
    variables: dict[str, Any]
    draws: int
    """The graph's count of draws, as this branch left it."""
    looping: bool = False
    """Whether it has just jumped back."""

    def copy(self, condition: Condition) -> "Path":
        return attrs.evolve(
            self, condition=condition, stack=[*self.stack], variables={**self.variables}
        )

    @property
    def iterator(self) -> Any:
        """That of the loop which begins here."""
        return self.stack[-1 - _BESIDE_ITERATOR]

    def pop(self, count: int) -> list[Any]:
        """Remove items from the top of the stack, and give them in the order of their pushing."""
        first = len(self.stack) - count
        items = self.stack[first:]
        self.stack[first:] = []
        return items


def joined(heap: Heap, paths: Sequence[Path], live: frozenset[str]) -> Path:
    """Merge paths at one instruction into one, whose variables are choices between theirs.

    Only the `live` variables are kept, so branches may disagree on those that are never read again.
    """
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
