"""The arrays, lists and other objects that a function makes, and may therefore change.

All branches share them, so a write under a condition stores a choice between the new value and
the old. An object from outside is never written to: that would be an effect, which the lanes lack.
"""

import types
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Graph, Untraceable
from fkrare.compiler.graph.traced import Traced, where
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

_OUTSIDE = -1


@attrs.define(eq=False)
class _Owned:
    holder: Any
    born: Condition
    serial: int
    origins: frozenset[int]
    """The objects that this one may really be, if it came of joining two branches."""
    types: tuple[type, ...]


@attrs.define(eq=False)
class Journal:
    """The first value of each place that a loop's body writes to, of those older than the loop."""

    serial: int
    places: dict[tuple[int, Any], tuple[Any, Any, Any]] = attrs.Factory(dict)


class Heap:
    """A *place* is a holder and a key. An array's holder is all its slots, and its key is None."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.conditions = graph, Conditions(graph)
        self.active: Condition = True
        """Under which the present instruction runs."""
        self.written: list[int] = []
        """For each change to an item, how many objects are older than its holder."""
        self.journals: list[Journal] = []
        self._owned: dict[int, _Owned] = {}
        self._joined: list[_Owned] = []

    def own(self, item: Any) -> Any:
        holder, serial = holder_of(item), self.size
        kinds = item.types if isinstance(item, Value) else ()
        self._owned.setdefault(
            id(holder), _Owned(holder, self.active, serial, frozenset([serial]), kinds)
        )
        return item

    def owns(self, item: Any, since: int = 0) -> bool:
        owned = self._owned.get(id(holder_of(item)))
        return owned is not None and owned.serial >= since

    @property
    def size(self) -> int:
        return len(self._owned)

    def read(self, holder: Any, key: Any) -> Any:
        if isinstance(holder, np.ndarray):
            return Value(Traced(self.graph, holder.copy()), self._owned[id(holder)].types, True)
        if isinstance(holder, types.CellType):
            try:
                return holder.cell_contents
            except ValueError:
                return UNBOUND
        return holder.get(key, UNBOUND) if isinstance(holder, dict) else holder[key]

    def put(self, holder: Any, key: Any, value: Any) -> None:
        """On every branch."""
        self._remember(holder, key)
        if isinstance(holder, np.ndarray):
            holder[...] = value.traced.slots
        elif isinstance(holder, types.CellType):
            holder.cell_contents = value
        else:
            holder[key] = value

    def write(self, holder: Any, key: Any, value: Any) -> None:
        chosen = self._before_write(holder)
        if isinstance(holder, dict) and key not in holder:
            self._refuse_growth(holder, chosen is not True)
        self.put(holder, key, self.merge(chosen, value, self.read(holder, key)))

    def write_array(self, array: Value, key: Any, value: Any) -> None:
        chosen = self._before_write(holder_of(array))
        target = array.traced
        self._remember(holder_of(array), None)
        if chosen is not True:
            changed = target.copy()
            changed[key] = value
            value = where(self.conditions.flag(chosen), changed[key], target[key])
        target[key] = value

    def append(self, items: list[Any], value: Any) -> None:
        chosen, conditions = self._before_write(items), self.conditions
        self._refuse_growth(items, self._owned[id(items)] in self._joined)
        present, last = self.active, items[-1] if items else None
        # What the two sides of an `if` append is one item.
        if isinstance(last, Maybe) and conditions.both(last.condition, present) is False:
            present = conditions.either(last.condition, present)
            value = self.merge(conditions.given(self.active, present), value, items.pop().value)
            chosen = conditions.given(present, self._owned[id(items)].born)
        items.append(value if chosen is True else Maybe(present, value))

    def resize(self, items: Any) -> None:
        """Allow a change of length, if it is the same on every branch."""
        varies = self._before_write(items) is not True or self._owned[id(items)] in self._joined
        self._refuse_growth(items, varies)

    def _refuse_growth(self, holder: Any, varies: bool) -> None:
        if varies or (self.journals and self._owned[id(holder)].serial < self.journals[-1].serial):
            raise Untraceable(
                f"it builds a {type(holder).__name__} whose length varies",
                "Keep a running total instead, as sum(... for ...) does without brackets.",
            )

    def require_own(self, item: Any) -> None:
        owned = self._owned.get(id(holder_of(item)))
        if owned is None or _OUTSIDE in owned.origins:
            raise Untraceable(
                "it changes an object that outlives the call, or that another name may share",
                "Keep what matters in the state, and take logs and counters out for a long run.",
            )

    def _before_write(self, holder: Any) -> Condition:
        """The condition that picks the new value."""
        self.require_own(holder)
        self._forget_aliases(holder)
        return self.conditions.given(self.active, self._owned[id(holder)].born)

    def _forget_aliases(self, holder: Any) -> None:
        """What may be the same object as this one is no longer known. To use it ends the trace."""
        owned = self._owned[id(holder)]
        unknown = Value(Traced.of(self.graph, self.graph.node("unknown")), (float,))
        for other in self._joined if owned in self._joined else ():
            if other is not owned and other.origins & owned.origins:
                for key in (
                    [None] if isinstance(other.holder, np.ndarray) else range(len(other.holder))
                ):
                    self.put(other.holder, key, unknown)

    def _remember(self, holder: Any, key: Any) -> None:
        if not isinstance(holder, types.CellType):
            self.written.append(self._owned[id(holder)].serial)
        for journal in self.journals:
            if (
                self._owned[id(holder)].serial < journal.serial
                and (id(holder), key) not in journal.places
            ):
                journal.places[id(holder), key] = holder, key, self.read(holder, key)

    def merge(self, condition: Condition, first: Any, second: Any) -> Any:
        """``first if condition else second``, as one value."""
        if first is second or isinstance(condition, bool):
            return second if condition is False else first
        if any(side is UNBOUND or isinstance(side, Maybe) for side in (first, second)):
            return self._merge_partial(condition, first, second)
        if is_number(first) and is_number(second):
            if type(first) is type(second) is not Value and repr(first) == repr(second):
                return first
            return Value(self._chosen(condition, first, second), types_of(first, second))
        if is_array(first) and is_array(second) and np.shape(raw(first)) == np.shape(raw(second)):
            merged: Any = Value(
                self._chosen(condition, first, second), types_of(first, second), True
            )
        elif _length(first) is not None and _length(first) == _length(second):
            pairs = zip(self.items(first), self.items(second), strict=True)
            items = [self.merge(condition, *pair) for pair in pairs]
            merged = rebuilt(first, items) if type(first) is type(second) else Mixed(items)
            if any(isinstance(item, Maybe) for item in items):
                raw(items)
        elif isinstance(first, str) and first == second:
            return first
        else:
            raise Untraceable(
                f"its branches give {describe(first)} and {describe(second)}, which do not match",
                "Let every branch give numbers, in the same shape.",
            )
        if isinstance(merged, Mixed):  # a tuple, so it could not follow a later write to either
            for side in filter(self.owns, (first, second)):
                self._owned[id(holder_of(side))].origins |= {_OUTSIDE}
        return merged if isinstance(merged, tuple) else self.alias(merged, first, second)

    def _merge_partial(self, condition: Condition, *sides: Any) -> Any:
        bound = [
            side.condition if isinstance(side, Maybe) else side is not UNBOUND for side in sides
        ]
        values = [
            side.value if isinstance(side, Maybe) else side for side in sides if side is not UNBOUND
        ]
        value = self.merge(condition, values[0], values[-1])
        present = self.conditions.choose(condition, *bound)
        return value if present is True else Maybe(present, value)

    def _chosen(self, condition: Condition, first: Any, second: Any) -> Traced:
        chosen = where(self.conditions.flag(condition), raw(first), raw(second))
        return Traced.of(self.graph, chosen)

    def items(self, sequence: Any) -> list[Any]:
        if not isinstance(sequence, Value):
            return list(sequence)
        rows = (Traced(self.graph, slots.copy()) for slots in sequence.traced.slots)
        return [Value(row, sequence.types, row.ndim > 0) for row in rows]

    def alias(self, merged: Any, *sources: Any) -> Any:
        """Own a new object that may really be any of the sources."""
        owned = self._owned[id(holder_of(self.own(merged)))]
        self._joined.append(owned)
        for source in sources:
            other = self._owned.get(id(holder_of(source)))
            owned.origins |= other.origins if other else {_OUTSIDE}
            if other and other not in self._joined:
                self._joined.append(other)
        return merged


def holder_of(item: Any) -> Any:
    if not isinstance(item, Value):
        return item
    slots = item.traced.slots
    while isinstance(slots.base, np.ndarray):
        slots = slots.base
    return slots


def _length(value: Any) -> int | None:
    if is_array(value):
        return len(raw(value)) if np.ndim(raw(value)) else None
    return len(value) if isinstance(value, list | tuple) else None
