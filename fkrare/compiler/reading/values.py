"""What a variable holds while a function is read: an ordinary object, or one of these.

A `Value` knows the Python types that it may have. Those of a result are found by doing the real
operation on examples, so they follow Python's and NumPy's own rules, whatever the version.
"""

import enum
import itertools
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.reading.conditions import Condition

NUMBERS = (bool, int, float, np.bool_, np.integer, np.floating)
INTEGERS = (bool, int, np.bool_, np.integer)
NARROW_TYPES = (np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32, np.uint64)
"""The integers that may wrap round at small sizes, or below 0."""
EXACT_TYPES = (bool, int, float, np.bool_, np.int64, np.longlong, np.float64, *NARROW_TYPES)
"""The types whose arithmetic can be reproduced in doubles, for integers below 2**53."""
_INERT = (*NUMBERS, str, types.NoneType, types.EllipsisType, type, np.dtype, range, slice)
"""The types that may be passed to the graph's functions as they are."""
UNBOUND = object()
"""What a variable holds before it is assigned."""


@attrs.frozen(eq=False)
class Value:
    """A number that is not known until the code runs, or an array that the function may change.

    `types` are the number's possible types, or the array's possible scalar types. An array with
    a `mask` holds only the elements that the mask picks, so its length is not known.
    """

    traced: Traced
    types: tuple[type, ...]
    is_array: bool = False
    mask: Traced | None = None

    def may_be(self, kinds: type | tuple[type, ...]) -> bool:
        return any(issubclass(kind, kinds) for kind in self.types)


@attrs.frozen(eq=False)
class Maybe:
    """A variable, or an item of a list, that exists only under a condition."""

    condition: Condition
    value: object


class Mixed(tuple[object, ...]):
    """A sequence that is a tuple on one branch and a list or an array on another."""


class Opaque:
    """Base of the objects that exist only while a function is read.

    A bare `Opaque` stands for a formatted string or an exception, whose content is never needed.
    `what` names the object in messages.
    """

    what = "a text or an exception"


def is_number(value: object) -> bool:
    """Whether it is one number, known or not. A `Value` that is an array with no axes counts."""
    return not value.traced.ndim if isinstance(value, Value) else isinstance(value, NUMBERS)


def is_array(value: object) -> bool:
    return value.is_array if isinstance(value, Value) else type(value) is np.ndarray


def types_of(*values: object) -> tuple[type, ...]:
    """The scalar types that any of the values may have, in a reproducible order."""
    found: set[type] = set()
    for each in values:
        if isinstance(each, Value):
            found.update(each.types)
        else:
            found.add(each.dtype.type if isinstance(each, np.ndarray) else type(each))
    return tuple(sorted(found, key=str))


def may_be_integer(value: object) -> bool:
    numeric = is_number(value) or is_array(value)
    return numeric and any(issubclass(kind, INTEGERS) for kind in types_of(value))


def mapped(value: object, leaf: Callable[[object], object]) -> Any:
    """A copy of a nest of lists, tuples, dicts and slices, with `leaf` applied to each leaf."""
    if type(value) is dict:
        return {key: mapped(item, leaf) for key, item in value.items()}
    if type(value) is slice:
        return slice(*mapped((value.start, value.stop, value.step), leaf))
    if isinstance(value, list | tuple):
        return rebuilt(value, [mapped(item, leaf) for item in value])
    return leaf(value)


def rebuilt(sequence: Sequence[object], items: Sequence[object]) -> object:
    """A sequence of the same type as `sequence`, with other items."""
    kind: Any = type(sequence)
    if hasattr(kind, "_fields"):  # A named tuple is made without running its own constructor.
        return tuple.__new__(kind, items)
    if kind not in (list, tuple, Mixed):
        raise Untraceable(f"it uses a {kind.__name__}")
    return kind(items)


def leaves(value: object) -> Iterator[object]:
    """The leaves of a nest of lists, tuples, dicts and slices."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    elif isinstance(value, slice):
        yield from (value.start, value.stop, value.step)
    else:
        yield value


def is_known(value: object) -> bool:
    """Whether all of it is fixed already, so that the real operation can be done on it now."""
    return not any(
        isinstance(leaf, Maybe | Opaque) or (isinstance(leaf, Value) and not _is_constant(leaf))
        for leaf in leaves(value)
    )


def _is_constant(value: Value) -> bool:
    constant = all(node.is_constant for node in value.traced.sources)
    return constant and value.mask is None and len(value.types) == 1


def known(value: object) -> Any:
    """The same nest with the real object in place of each constant `Value`.

    Every array is read-only, so that a real function cannot change it unnoticed.
    """

    def leaf(item: object) -> object:
        if isinstance(item, Value):
            if not _is_constant(item):
                raise Untraceable("it needs a value that varies as a size, an axis or a key")
            if not item.is_array:
                return item.types[0](item.traced.plain())
            item = np.array(item.traced.plain(), dtype=item.types[0])
        if isinstance(item, np.ndarray):
            item = item.view()
            item.flags.writeable = False
        return item

    return mapped(value, leaf)


def raw(value: object) -> Any:
    """The same nest with the `Traced` in place of each `Value`, for the graph's functions.

    It raises `Untraceable` for anything that is not numeric or whose length varies. Some callers
    use it only for that error.
    """

    def leaf(item: object) -> object:
        if isinstance(item, Value) and item.mask is None:
            return item.traced
        if type(item) is np.ndarray and item.dtype.kind in "biuf":
            return item
        if not isinstance(item, _INERT):
            raise Untraceable(f"it computes with {describe(item)}", _ADVICE.get(type(item), ""))
        return item

    return mapped(value, leaf)


_ADVICE: dict[type, str] = {
    Value: "Use np.where in place of the mask, or take a sum of it.",
    Maybe: "Give the list the same length on every branch.",
}


def describe(value: object) -> str:
    """A noun phrase for the value, for use in messages."""
    if isinstance(value, Maybe) or (isinstance(value, Value) and value.mask is not None):
        return "a sequence whose length varies"
    if isinstance(value, Value):
        return "an array" if value.is_array else "a number"
    if isinstance(value, Mixed):
        return "a sequence whose type varies"
    return (
        value.what if isinstance(value, Opaque) else f"a value of the type {type(value).__name__}"
    )


def on_examples(
    function: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object] = types.MappingProxyType({}),
    swap: Mapping[type, type] = types.MappingProxyType({}),
) -> list[Any]:
    """The real function's results when each `Value` is replaced by ones of its possible types.

    They give the types and the shape of the traced result. Types that the function rejects are
    skipped, and its error is raised only if it rejects them all. `swap` replaces some types by
    others in the examples.
    """
    given = [list(args), dict(kwargs)]
    ambiguous = [leaf for leaf in leaves(given) if isinstance(leaf, Value) and len(leaf.types) > 1]
    # The first argument with several types varies independently, and the others vary together.
    # That covers every combination for two arguments, without exponential growth for more.
    counts = [
        max((len(v.types) for v in part), default=1) for part in (ambiguous[:1], ambiguous[1:])
    ]
    results, errors = [], []
    for first, other in itertools.product(*map(range, counts)):

        def example(item: object, first: int = first, other: int = other) -> object:
            if not isinstance(item, Value):
                return known(item)
            kind: Any = item.types[
                (first if ambiguous and item is ambiguous[0] else other) % len(item.types)
            ]
            kind = swap.get(kind, kind)
            if not item.is_array:
                return max(kind, key=abs) if issubclass(kind, enum.Enum) else kind(1)
            return np.ones_like(item.traced.slots, dtype=kind)

        positional, named = mapped(given, example)
        try:
            results.append(function(*positional, **named))
        except (TypeError, ValueError) as error:
            errors.append(error)
    if not results:
        raise errors[0]
    return results
