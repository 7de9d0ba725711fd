"""Items of arrays, lists and dicts, at places that may vary."""

import math
import operator
from typing import Any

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
from fkrare.problems.integers import EXACT_INTEGERS

_MAX_JOINED = 256
"""Items of a list among which an index chooses one by one, and places written at once."""


def as_integer(reading: Reading, value: Any) -> Any:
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


def _place(reading: Reading, index: Any, length: int) -> Any:
    number = as_integer(reading, index)
    place = where(number < 0, number + length, number)
    reading.require((place >= 0) & (place < length))
    return place


def _is_mask(key: Any) -> bool:
    return isinstance(key, Value) and key.may_be((bool, np.bool_)) and not is_known(key)


def _mask_of(reading: Reading, key: Any, shape: tuple[int, ...]) -> Traced | None:
    """For a key that picks a varying number of elements: a mask, or a slice of a vector."""
    if _is_mask(key) and key.is_array and raw(key).shape == shape:
        return Traced.of(reading.graph, flag(key.traced)).copy()  # type: ignore[no-any-return]
    if not isinstance(key, slice) or key.step is not None or len(shape) != 1:
        return None
    places, ends = np.arange(shape[0]), []
    for end, default in ((key.start, 0), (key.stop, shape[0])):
        number = default if end is None else as_integer(reading, end)
        ends.append(where(number < 0, number + shape[0], number))
    return Traced.of(reading.graph, (places >= ends[0]) & (places < ends[1]))


def _flat_places(reading: Reading, key: Any, shape: tuple[int, ...]) -> tuple[Any, bool]:
    """Where in the flattened array a key points, and whether NumPy would give a view there."""
    parts, fixed = list(key if isinstance(key, tuple) else (key,)), []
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
        place, stride = _place(reading, part, shape[axis]), math.prod(shape[axis + 1 :])
        term = place * stride if stride > 1 else place
        offset = offset + term if isinstance(offset, Traced) else term
        fixed.append(np.zeros(np.shape(place), int) if np.ndim(place) else 0)
    base = np.arange(math.prod(shape)).reshape(shape)[tuple(fixed)]
    if np.ndim(offset):
        arrays = [part for part in fixed if not isinstance(part, slice)]
        leading = not any(isinstance(part, slice) for part in fixed[: len(arrays)])
        if not leading or np.broadcast_shapes(*map(np.shape, arrays)) != offset.shape:
            raise Untraceable("it indexes in a form that cannot be traced")
        offset = np.reshape(offset, offset.shape + (1,) * (base.ndim - offset.ndim))
    view = bool(base.ndim) and not any(
        np.ndim(part) for part in fixed if not isinstance(part, slice)
    )
    return offset + base if base.ndim or base else offset, view


def get_item(reading: Reading, holder: Any, key: Any) -> Any:
    if method := special_method(holder, "__getitem__"):
        return reading.call(method, holder, key)
    if is_array(holder):
        return _from_array(reading, holder, key)
    if (
        isinstance(holder, list | tuple | range)
        and not isinstance(key, slice)
        and not is_known(key)
    ):
        return _picked(reading, _whole_list(holder), _place(reading, _single(key), len(holder)))
    if type(holder) is dict and not is_known(key):
        return reading.call(plain.entry, holder, key)
    if isinstance(holder, list | tuple):
        item = _whole_list(holder)[known(key)]
        return reading.heap.own(item) if isinstance(key, slice) else item
    if not in_library(type(holder)) or not is_known(key):
        raise Untraceable(f"it indexes {describe(holder)}", "Use an array, a list or a dict.")
    item = holder[known(key)]
    if item is UNBOUND or isinstance(item, Maybe):
        raise Untraceable("it reads a key that only some branches set")
    return item


def _single(key: Any) -> Any:
    if not is_number(key):
        raise Untraceable(f"it indexes a list with {describe(key)}")
    return key


def _whole_list(items: Any) -> Any:
    if isinstance(items, list) and any(isinstance(item, Maybe) for item in items):
        raw(items)
    return items


def _from_array(reading: Reading, array: Any, key: Any) -> Any:
    if is_known(key):
        if not isinstance(array, Value):
            return call_known(reading, operator.getitem, array, key)
        slots = raw(array).slots[known(key)]
        return reading.value(
            Traced(reading.graph, slots), array.types, isinstance(slots, np.ndarray)
        )
    table, kinds = Traced.of(reading.graph, raw(array)), types_of(array)
    if (mask := _mask_of(reading, key, table.shape)) is not None:
        picked, view = Value(table.copy(), kinds, True, mask), isinstance(key, slice)
    else:
        places, view = _flat_places(reading, key, table.shape)
        entries = Traced.of(reading.graph, take(np.ravel(table), places)).copy()
        picked = Value(entries, kinds, entries.ndim > 0)
    reading.cost += 200
    if view:  # it is really a copy, so it must not be written to, as if it came from outside
        return reading.heap.alias(picked, array, None)
    return reading.value(picked.traced, kinds, picked.is_array, mask)


def _picked(reading: Reading, items: Any, place: Any) -> Any:
    if all(is_number(item) for item in items):
        table = Traced.of(reading.graph, raw(list(items)))
        return reading.value(take(table, place), types_of(*items))
    first = items[0]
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


def set_item(reading: Reading, holder: Any, key: Any, value: Any) -> None:
    heap = reading.heap
    if is_array(holder):
        heap.require_own(holder)
        _into_array(reading, holder, key, value)
    elif type(holder) is dict:
        heap.write(holder, known(key), value)
    elif type(holder) is not list or isinstance(key, slice):
        raise Untraceable(f"it assigns to a part of {describe(holder)}")
    elif is_known(key):
        heap.write(_whole_list(holder), range(len(holder))[known(key)], value)
    else:
        place = _place(reading, _single(key), len(holder))
        for number, item in enumerate(_whole_list(holder)):
            heap.write(holder, number, heap.merge(heap.conditions.of(place == number), value, item))


def _into_array(reading: Reading, array: Value, key: Any, value: Any) -> None:
    target, given_mask = raw(array), value.mask if isinstance(value, Value) else None
    new = cast(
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
    changed, everywhere = target, np.arange(target.size).reshape(target.shape)
    items = np.broadcast_to(Traced.of(reading.graph, new), np.shape(places))
    for place, item in zip(np.ravel(places), np.ravel(items), strict=True):
        changed = where(everywhere == place, item, changed)
    reading.heap.write_array(array, ..., changed)


def cast(reading: Reading, value: Any, kinds: tuple[type, ...]) -> Any:
    """The traced or plain numbers that an array of one of these types would hold for the value."""
    number = Traced.of(reading.graph, raw(value))
    if kinds == (np.float64,):
        return real(number)
    if kinds == (np.bool_,):
        return flag(number)
    if len(kinds) > 1:  # only values that all the types hold alike
        reading.require(
            (number == 0) | (number == 1) if np.bool_ in kinds else np.trunc(number) == number
        )
        return real(number)
    if not issubclass(kinds[0], np.signedinteger) or np.dtype(kinds[0]).itemsize != 8:
        raise Untraceable(f"it computes in {kinds[0].__name__}", "Use float64 or int64.")
    reading.require(abs(number) < EXACT_INTEGERS)
    return np.trunc(number) + 0.0
