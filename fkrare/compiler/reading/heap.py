"""The arrays, lists and other objects that a function makes, and may therefore change.

All branches share them, so a write under a condition stores a choice between the new value and
the old. An object from outside is never written to: that would be an effect, which the lanes lack.
"""

import types
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.nodes import Graph, Untraceable
from fkrare.compiler.graph.traced import Index, Traced, where
from fkrare.compiler.reading.conditions import Condition, Conditions
from fkrare.compiler.reading.values import (
    UNBOUND,
    Maybe,
    Mixed,
    Value,
    describe,
    is_array,
    is_number,
    raw,
    rebuilt,
    types_of,
)
from fkrare.typing import Array

_OUTSIDE = -1
"""The origin of any object that the function did not make."""
Item = TypeVar("Item")
Holder = Array | types.CellType | list[object] | dict[Hashable, object]
"""What can be written to: the slots of an array, a closure's cell, a list or a dict."""


@attrs.define(eq=False)
class _Owned:
    """An object that the function made, under the condition `born`.

    `serial` counts the objects that were made before it, and `types` are an array's scalar types.
    """

    holder: Holder
    born: Condition
    serial: int
    origins: frozenset[int]
    """The objects that this one may really be, if it came of joining two branches."""
    types: tuple[type, ...]


@attrs.define(eq=False)
class UndoLog:
    """An undo log for the body of a loop.

    It covers the objects that are older than the loop, whose serial numbers are below `serial`. For
    each place that is written to, `places` has the holder, the key and the value from before.
    """

    serial: int
    places: dict[tuple[int, Hashable], tuple[Holder, Hashable, object]] = attrs.Factory(dict)


class Heap:
    """The objects that a function has made, and all writes to them.

    A *place* is a holder and a key. An array's holder is all its slots, and its key is None, as is
    that of a cell.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.conditions = Conditions(graph)
        self.active: Condition = True
        """The condition under which the present instruction runs."""
        self.written: list[int] = []
        """For each change to an item, how many objects are older than its holder."""
        self.journals: list[UndoLog] = []
        self._owned: dict[int, _Owned] = {}
        self._joined: list[_Owned] = []

    def own(self, item: Item) -> Item:
        """Record that the function made this object, and so may change it."""
        holder = holder_of(item)
        serial = self.size
        kinds = item.types if isinstance(item, Value) else ()
        self._owned.setdefault(
            id(holder), _Owned(holder, self.active, serial, frozenset([serial]), kinds)
        )
        return item

    def owns(self, item: object, since: int = 0) -> bool:
        """Whether the function made this object, with a serial number of at least `since`."""
        owned = self._owned.get(id(holder_of(item)))
        return owned is not None and owned.serial >= since

    @property
    def size(self) -> int:
        return len(self._owned)

    def read(self, holder: Holder, key: Any) -> object:
        if isinstance(holder, np.ndarray):
            return Value(Traced(self.graph, holder.copy()), self._owned[id(holder)].types, True)
        if isinstance(holder, types.CellType):
            try:
                return holder.cell_contents
            except ValueError:
                return UNBOUND
        return holder.get(key, UNBOUND) if isinstance(holder, dict) else holder[key]

    def put(self, holder: Holder, key: Any, value: Any) -> None:
        """Store a value on every branch, whichever is active."""
        self._remember(holder, key)
        if isinstance(holder, np.ndarray):
            holder[...] = value.traced.slots
        elif isinstance(holder, types.CellType):
            holder.cell_contents = value
        else:
            holder[key] = value

    def write(self, holder: Holder, key: Hashable, value: object) -> None:
        """Store a value on the active branch, and keep the old one on the others."""
        chosen = self._before_write(holder)
        if isinstance(holder, dict) and key not in holder:
            self._refuse_growth(holder, chosen is not True)
        self.put(holder, key, self.merge(chosen, value, self.read(holder, key)))

    def write_array(self, array: Value, key: Index, value: ArrayLike) -> None:
        """``array[key] = value`` on the active branch."""
        chosen = self._before_write(holder_of(array))
        target = array.traced
        self._remember(holder_of(array), None)
        if chosen is not True:
            # Assignment to a copy lets NumPy broadcast the value to the shape of the key.
            changed = target.copy()
            changed[key] = value
            value = where(self.conditions.flag(chosen), changed[key], target[key])
        target[key] = value

    def append(self, items: list[Any], value: object) -> None:
        """Append on the active branch. Unless that is the only one, the item is a `Maybe`."""
        chosen = self._before_write(items)
        conditions = self.conditions
        self._refuse_growth(items, self._owned[id(items)] in self._joined)
        present = self.active
        last = items[-1] if items else None
        # What the two sides of an `if` append is one item.
        if isinstance(last, Maybe) and conditions.both(last.condition, present) is False:
            present = conditions.either(last.condition, present)
            value = self.merge(conditions.given(self.active, present), value, items.pop().value)
            chosen = conditions.given(present, self._owned[id(items)].born)
        items.append(value if chosen is True else Maybe(present, value))

    def resize(self, items: object) -> None:
        """Allow a change of length, if it is the same on every branch."""
        varies = self._before_write(items) is not True or self._owned[id(items)] in self._joined
        self._refuse_growth(items, varies)

    def _refuse_growth(self, holder: object, varies: bool) -> None:
        if varies or (self.journals and self._owned[id(holder)].serial < self.journals[-1].serial):
            raise Untraceable(
                f"it builds a {type(holder).__name__} whose length varies",
                "Keep a running total instead, as sum(... for ...) does without brackets.",
            )

    def require_own(self, item: object) -> None:
        """Raise `Untraceable` unless the object is certain to be one that the function made."""
        owned = self._owned.get(id(holder_of(item)))
        if owned is None or _OUTSIDE in owned.origins:
            raise Untraceable(
                "it changes an object that outlives the call, or that another name may share",
                "Keep what matters in the state, and take logs and counters out for a long run.",
            )

    def _before_write(self, holder: object) -> Condition:
        """Check that a write is allowed, and give the condition that picks the new value."""
        self.require_own(holder)
        self._forget_aliases(holder)
        # The object exists only where it was made, so a write on that same branch needs no choice.
        return self.conditions.given(self.active, self._owned[id(holder)].born)

    def _forget_aliases(self, holder: object) -> None:
        """Mark as unknown the contents of every object that may be the same as this one.

        The function is refused only if its result or its checks then depend on an unknown node.
        """
        owned = self._owned[id(holder)]
        unknown = Value(Traced.of(self.graph, self.graph.node("unknown")), (float,))
        for other in self._joined if owned in self._joined else ():
            if other is not owned and other.origins & owned.origins:
                shared = cast("Array | list[object]", other.holder)  # Only these are ever merged.
                for key in [None] if isinstance(shared, np.ndarray) else range(len(shared)):
                    self.put(other.holder, key, unknown)

    def _remember(self, holder: Holder, key: Hashable) -> None:
        """Log a write that is about to happen."""
        if not isinstance(holder, types.CellType):
            self.written.append(self._owned[id(holder)].serial)
        for journal in self.journals:
            if (
                self._owned[id(holder)].serial < journal.serial
                and (id(holder), key) not in journal.places
            ):
                journal.places[id(holder), key] = holder, key, self.read(holder, key)

    def merge(self, condition: Condition, first: Any, second: Any) -> object:
        """``first if condition else second``, as one value."""
        if first is second or isinstance(condition, bool):
            return second if condition is False else first
        if any(side is UNBOUND or isinstance(side, Maybe) for side in (first, second)):
            return self._merge_partial(condition, first, second)
        if is_number(first) and is_number(second):
            # Unlike ==, `repr` tells 0.0 from -0.0, and finds two NaNs alike.
            if type(first) is type(second) is not Value and repr(first) == repr(second):
                return first
            return Value(self._chosen(condition, first, second), types_of(first, second))
        if is_array(first) and is_array(second) and np.shape(raw(first)) == np.shape(raw(second)):
            merged: object = Value(
                self._chosen(condition, first, second), types_of(first, second), True
            )
        elif _length(first) is not None and _length(first) == _length(second):
            pairs = zip(self.items(first), self.items(second), strict=True)
            items = [self.merge(condition, *pair) for pair in pairs]
            merged = rebuilt(first, items) if type(first) is type(second) else Mixed(items)
            if any(isinstance(item, Maybe) for item in items):
                raw(items)  # It raises the error for a length that varies.
        elif isinstance(first, str) and first == second:
            return first
        else:
            raise Untraceable(
                f"its branches give {describe(first)} and {describe(second)}, which do not match",
                "Let every branch give numbers, in the same shape.",
            )
        # A `Mixed` is a tuple and would miss a later write to either side, so none is allowed.
        if isinstance(merged, Mixed):
            for side in filter(self.owns, (first, second)):
                self._owned[id(holder_of(side))].origins |= {_OUTSIDE}
        return merged if isinstance(merged, tuple) else self.alias(merged, first, second)

    def _merge_partial(self, condition: Condition, *sides: object) -> object:
        """`merge` for two values of which at least one is missing on some branches."""
        bound = [
            side.condition if isinstance(side, Maybe) else side is not UNBOUND for side in sides
        ]
        values = [
            side.value if isinstance(side, Maybe) else side for side in sides if side is not UNBOUND
        ]
        value = self.merge(condition, values[0], values[-1])
        present = self.conditions.choose(condition, *bound)
        return value if present is True else Maybe(present, value)

    def _chosen(self, condition: Condition, first: object, second: object) -> Traced:
        chosen = where(self.conditions.flag(condition), raw(first), raw(second))
        return Traced.of(self.graph, chosen)

    def items(self, sequence: Value | Iterable[object]) -> list[object]:
        """The items of a list or a tuple, or copies of the rows of an array."""
        if not isinstance(sequence, Value):
            return list(sequence)
        rows = (Traced(self.graph, slots.copy()) for slots in sequence.traced.slots)
        return [Value(row, sequence.types, row.ndim > 0) for row in rows]

    def alias(self, merged: Item, *sources: object) -> Item:
        """Own a new object that may really be any of the sources."""
        owned = self._owned[id(holder_of(self.own(merged)))]
        self._joined.append(owned)
        for source in sources:
            other = self._owned.get(id(holder_of(source)))
            owned.origins |= other.origins if other else {_OUTSIDE}
            if other and other not in self._joined:
                self._joined.append(other)
        return merged


def holder_of(item: object) -> Any:
    """The object whose identity counts. All views of an array share its base array of slots."""
    if not isinstance(item, Value):
        return item
    slots = item.traced.slots
    while isinstance(slots.base, np.ndarray):
        slots = slots.base
    return slots


def _length(value: object) -> int | None:
    if is_array(value):
        return len(raw(value)) if np.ndim(raw(value)) else None
    return len(value) if isinstance(value, list | tuple) else None
