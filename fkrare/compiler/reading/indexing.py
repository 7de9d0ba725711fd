"""Items of arrays, lists and dicts, at places that may vary."""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeGuard, TypeVar

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.operators import call_known, same_mask, special_method
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import (
    INTEGERS,
    UNBOUND,
    Maybe,
    Value,
    describe,
    is_array,
    is_known,
    is_number,
    known,
    may_be_integer,
    raw,
    rebuilt,
    types_of,
)
from fkrare.compiler.references import in_library
from fkrare.functions.integers import EXACT_INTEGERS
from fkrare.typing import Array

Listed = TypeVar("Listed", bound=Sequence[object])
_MAX_JOINED = 256
"""The most objects that a varying index may choose among, or places that it may write to.

Each costs a comparison and a choice in the graph, so this bounds the size of the code.
"""


def as_integer(reading: Reading, value: object) -> Array:
    """The traced or plain number, where Python wants an integer."""
    if isinstance(value, list):
        value = reading.call(np.array, value)
    lenient = reading.whole_floats and np.float64 in types_of(value)
    if not (may_be_integer(value) or lenient):
        raise Untraceable("it uses a float as an index or a count", "Convert it with int().")
    number = real(raw(value))
    if not all(issubclass(kind, INTEGERS) for kind in types_of(value)):
        reading.require(np.trunc(number) == number)
    return number


def _place(reading: Reading, index: object, length: int) -> Array:
    """An index counted from the start, with a check that it is in range."""
    number = as_integer(reading, index)
    place = where(number < 0, number + length, number)
    reading.require((place >= 0) & (place < length))
    return place


def _is_mask(key: object) -> TypeGuard[Value]:
    return isinstance(key, Value) and key.may_be((bool, np.bool_)) and not is_known(key)


def _mask_of(reading: Reading, key: object, shape: tuple[int, ...]) -> Traced | None:
    """The mask for a key that picks a varying number of elements, or None for any other key.

    Such a key is an array of flags, or a slice of a vector whose ends vary.
    """
    if _is_mask(key) and key.is_array and raw(key).shape == shape:
        return Traced.of(reading.graph, flag(key.traced)).copy()
    if not isinstance(key, slice) or key.step is not None or len(shape) != 1:
        return None
    places = np.arange(shape[0])
    ends = []
    for end, default in ((key.start, 0), (key.stop, shape[0])):
        number = default if end is None else as_integer(reading, end)
        ends.append(where(number < 0, number + shape[0], number))
    return Traced.of(reading.graph, (places >= ends[0]) & (places < ends[1]))


def _flat_places(reading: Reading, key: object, shape: tuple[int, ...]) -> tuple[Array, bool]:
    """Where in the flattened array a key points, and whether NumPy would give a view there.

    NumPy itself indexes an array of places, with 0 for each part of the key that varies. Each such
    part then adds its index times its stride.
    """
    parts = list(key if isinstance(key, tuple) else (key,))
    fixed = []
    offset: Any = 0.0
    for axis, part in enumerate(parts):
        if (
            part is None
            or part is ...
            or _is_mask(part)
            or (isinstance(part, slice) and not is_known(part))
        ):
            raise Untraceable("it indexes in a form that cannot be traced")
        if is_known(part):
            fixed.append(known(part))
            continue
        place = _place(reading, part, shape[axis])
        stride = math.prod(shape[axis + 1 :])
        term = place * stride if stride > 1 else place
        offset = offset + term if isinstance(offset, Traced) else term
        fixed.append(np.zeros(np.shape(place), int) if np.ndim(place) else 0)
    base = np.arange(math.prod(shape)).reshape(shape)[tuple(fixed)]
    if np.ndim(offset):
        # Arrays of indices must come before any slice, so that their axes lead in the result.
        arrays = [part for part in fixed if not isinstance(part, slice)]
        leading = not any(isinstance(part, slice) for part in fixed[: len(arrays)])
        if not leading or np.broadcast_shapes(*map(np.shape, arrays)) != offset.shape:
            raise Untraceable("it indexes in a form that cannot be traced")
        offset = np.reshape(offset, offset.shape + (1,) * (base.ndim - offset.ndim))
    view = bool(base.ndim) and not any(
        np.ndim(part) for part in fixed if not isinstance(part, slice)
    )
    return offset + base if base.ndim or base else offset, view


def get_item(reading: Reading, holder: Any, key: object) -> object:
    """``holder[key]``."""
    if method := special_method(holder, "__getitem__"):
        return reading.call(method, holder, key)
    if is_array(holder):
        return _from_array(reading, holder, key)
    if (
        isinstance(holder, list | tuple | range)
        and not isinstance(key, slice)
        and not is_known(key)
    ):
        return _picked(
            reading, _of_fixed_length(holder), _place(reading, _as_list_index(key), len(holder))
        )
    if type(holder) is dict and not is_known(key):
        return reading.call(plain.entry, holder, key)
    if isinstance(holder, list | tuple):
        item = _of_fixed_length(holder)[known(key)]
        return reading.heap.own(item) if isinstance(key, slice) else item
    if not in_library(type(holder)) or not is_known(key):
        raise Untraceable(f"it indexes {describe(holder)}", "Use an array, a list or a dict.")
    item = holder[known(key)]
    if item is UNBOUND or isinstance(item, Maybe):
        raise Untraceable("it reads a key that only some branches set")
    return item


def _as_list_index(key: object) -> object:
    if not is_number(key):
        raise Untraceable(f"it indexes a list with {describe(key)}")
    return key


def _of_fixed_length(items: Listed) -> Listed:
    """The same items, or raise `Untraceable` if some exist only on some branches."""
    if isinstance(items, list) and any(isinstance(item, Maybe) for item in items):
        raw(items)
    return items


def _from_array(reading: Reading, array: object, key: object) -> object:
    if is_known(key):
        if not isinstance(array, Value):
            return call_known(reading, operator.getitem, array, key)
        slots = raw(array).slots[known(key)]
        return reading.value(
            Traced(reading.graph, slots), array.types, isinstance(slots, np.ndarray)
        )
    table = Traced.of(reading.graph, raw(array))
    kinds = types_of(array)
    if (mask := _mask_of(reading, key, table.shape)) is not None:
        picked = Value(table.copy(), kinds, True, mask)
        view = isinstance(key, slice)
    else:
        places, view = _flat_places(reading, key, table.shape)
        entries = Traced.of(reading.graph, take(np.ravel(table), places)).copy()
        picked = Value(entries, kinds, entries.ndim > 0)
    reading.cost += 200  # Rough nanoseconds for NumPy to index an array.
    # NumPy would give a view, but this is a copy. It counts as from outside, which forbids writes.
    if view:
        return reading.heap.alias(picked, array, None)
    return reading.value(picked.traced, kinds, picked.is_array, mask)


def _picked(reading: Reading, items: Sequence[Any], place: Array) -> object:
    """The item of a list or a tuple at a place that varies."""
    if all(is_number(item) for item in items):
        table = Traced.of(reading.graph, raw(list(items)))
        return reading.value(take(table, place), types_of(*items))
    first = items[0]
    # Rows that cannot change are picked column by column, so that each column is one table.
    frozen = isinstance(first, tuple) or (
        isinstance(first, list) and not any(map(reading.heap.owns, items))
    )
    if frozen and all(type(item) is type(first) and len(item) == len(first) for item in items):
        return rebuilt(first, [_picked(reading, each, place) for each in zip(*items, strict=True)])
    if len(items) > _MAX_JOINED:
        raise Untraceable("it picks from a long list of objects", "Make the list one array.")
    for number, item in enumerate(items[1:], start=1):
        first = reading.heap.merge(reading.heap.conditions.of(place == number), item, first)
    return first


def set_item(reading: Reading, holder: Any, key: object, value: object) -> None:
    """``holder[key] = value``."""
    heap = reading.heap
    if is_array(holder):
        heap.require_own(holder)
        _into_array(reading, holder, key, value)
    elif type(holder) is dict:
        heap.write(holder, known(key), value)
    elif type(holder) is not list or isinstance(key, slice):
        raise Untraceable(f"it assigns to a part of {describe(holder)}")
    elif is_known(key):
        heap.write(_of_fixed_length(holder), range(len(holder))[known(key)], value)
    else:
        place = _place(reading, _as_list_index(key), len(holder))
        # The index varies, so every item becomes a choice between the new value and its old one.
        for number, item in enumerate(_of_fixed_length(holder)):
            heap.write(holder, number, heap.merge(heap.conditions.of(place == number), value, item))


def _into_array(reading: Reading, array: Value, key: object, value: Any) -> None:
    target = raw(array)
    given_mask = value.mask if isinstance(value, Value) else None
    new = cast_to(
        reading, attrs.evolve(value, mask=None) if given_mask is not None else value, array.types
    )
    if is_known(key) and given_mask is None:
        reading.heap.write_array(array, known(key), new)
        return
    mask = _mask_of(reading, key, target.shape)
    if mask is not None and (same_mask(given_mask, mask) or not np.ndim(new)):
        reading.heap.write_array(array, ..., where(mask, new, target))
        return
    if mask is not None or given_mask is not None:
        raise Untraceable("it assigns a varying number of values", "Use np.where.")
    places, _ = _flat_places(reading, key, target.shape)
    if np.size(places) > _MAX_JOINED:
        raise Untraceable("it assigns to many places that vary")
    changed = target
    everywhere = np.arange(target.size).reshape(target.shape)
    items = np.broadcast_to(Traced.of(reading.graph, new), np.shape(places))
    # The writes are made in order, so the last one wins where an index is repeated.
    for place, item in zip(np.ravel(places), np.ravel(items), strict=True):
        changed = where(everywhere == place, item, changed)
    reading.heap.write_array(array, ..., changed)


def cast_to(reading: Reading, value: object, kinds: tuple[type, ...]) -> Array | bool:
    """The traced or plain numbers that an array of one of these types would hold for the value."""
    number = Traced.of(reading.graph, raw(value))
    if kinds == (np.float64,):
        return real(number)
    if kinds == (np.bool_,):
        return flag(number)
    reading.require_range(number, kinds)
    if len(kinds) > 1:  # The check allows only values that all the types hold alike.
        reading.require(
            (number == 0) | (number == 1) if np.bool_ in kinds else np.trunc(number) == number
        )
        return real(number)
    if not issubclass(kinds[0], np.integer):
        raise Untraceable(f"it computes in {kinds[0].__name__}", "Use float64 or int64.")
    reading.require(abs(number) < EXACT_INTEGERS)
    return np.trunc(number) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
