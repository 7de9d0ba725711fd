"""What a `for` loop can go over."""

import enum
import types
from collections.abc import Callable, Iterator
from typing import Any, cast

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.reading.indexing import as_integer, get_item
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import (
    Maybe,
    Opaque,
    Value,
    describe,
    is_array,
    is_known,
    known,
    raw,
)

_LONG_RANGE = 32
"""In a function that is too long to unroll, any longer range becomes a loop of the graph."""
_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))


@attrs.define(eq=False)
class Items(Opaque):
    """An iterator. All branches share it, so one loop alone may use it."""

    items: Iterator[object]
    user: object = None
    what = "an iterator"

    def claim(self, user: object) -> Iterator[object]:
        """The iterator, for the loop that `user` identifies."""
        if self.user not in (None, user):
            raise Untraceable("it goes through an iterator twice", "Make it a list.")
        self.user = user
        return self.items


@attrs.define(eq=False)
class Suspended(Opaque):
    """A generator that has not started. ``run(visit)`` runs it as `plain.each` would."""

    run: Callable[[object], object] | None
    what = "a generator"

    def start(self, visit: object) -> None:
        run = self.run
        self.run = None
        if run is None:
            raise Untraceable("it goes through a generator twice", "Make it a list.")
        run(visit)


@attrs.frozen(eq=False)
class VaryingRange(Opaque):
    """A `range` whose ends vary. While a loop goes over it, `position` holds the next number."""

    start: object
    stop: object
    step: int
    position: types.CellType | None = None
    what = "a range whose length varies"


def make_range(reading: Reading, *args: object) -> object:
    """`range`. Its ends may vary, but its step must be known."""
    if is_known(args):
        return range(*known(args))
    # The defaults are a start of 0 and a step of 1.
    start, stop, step = (0, *args, 1)[len(args) > 1 :][:3]
    start, stop = (reading.value(as_integer(reading, end), (int,)) for end in (start, stop))
    # A real range checks that the step is an integer other than 0.
    return VaryingRange(start, stop, range(0, 1, known(step)).step)


def iterator(reading: Reading, value: object) -> Items | VaryingRange:
    """``iter(value)``."""
    if isinstance(value, range) and reading.choices.rolls_ranges and len(value) > _LONG_RANGE:
        value = VaryingRange(value.start, value.stop, value.step)
    if isinstance(value, VaryingRange) and value.position is None:
        return attrs.evolve(value, position=reading.heap.own(types.CellType(value.start)))
    return value if isinstance(value, Items | VaryingRange) else Items(_items(reading, value))


def _items(reading: Reading, value: Any) -> Iterator[object]:
    """The items, read one at a time, since the loop may change those that are still to come."""
    if isinstance(value, Value) and value.mask is not None:
        whole = attrs.evolve(value, traced=cast(Traced, value.traced.ravel()), mask=None)
        conditions = reading.heap.conditions
        picks = enumerate(np.ravel(value.mask))
        return (Maybe(conditions.of(pick), get_item(reading, whole, k)) for k, pick in picks)
    if is_array(value):
        return (get_item(reading, value, k) for k in range(len(raw(value))))
    if isinstance(value, Suspended):
        return _run_eagerly(reading, value)
    if type(value) in (list, dict, set, frozenset, range, str, *_VIEWS) or isinstance(
        value, tuple | enum.EnumType
    ):
        items: Iterator[object] = iter(value)
        return items
    raise Untraceable(f"it goes through {describe(value)}")


def _run_eagerly(reading: Reading, generator: Suspended) -> Iterator[object]:
    """Run a generator to its end, and then give its items.

    Python would alternate between the generator and the loop. The result is the same only if
    neither changes an older object, which the other might read.
    """
    heap = reading.heap
    older = heap.size
    first = len(heap.written)
    items = heap.own(list[object]())
    generator.start(Native(lambda item: heap.append(items, item)))
    for item in items:
        if min(heap.written[first:], default=older) < older:
            raise Untraceable(
                "it changes an array or a list while a generator runs", "Make the generator a list."
            )
        first = len(heap.written)
        yield item


@attrs.frozen
class Native(Opaque):
    """A function of the interpreter's own, which is called directly and not read."""

    function: Callable[..., object]
    what = "a method"


def all_items(reading: Reading, value: object) -> Iterator[object]:
    """The items, for a caller that needs their number to be the same on every branch."""
    found = Items(iter(value)) if isinstance(value, range) else iterator(reading, value)
    if isinstance(found, VaryingRange):
        raise Untraceable(f"it needs the length of {describe(found)}", "Use a plain `for` loop.")
    for item in found.claim(object()):
        # For a `Maybe`, `raw` raises the error for a length that varies.
        yield raw(item) if isinstance(item, Maybe) else item
