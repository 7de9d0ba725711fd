"""The state as a function is handed it, and members of an enum that are not yet known."""

import enum
import functools
import inspect
import types
from typing import Any

import numpy as np

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, flag
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import Value, is_known, is_number, known, raw
from fkrare.functions.forms import TRUTH_VALUES, WHEN_WHOLE
from fkrare.functions.user_function import UserFunction


def given_state(reading: Reading, function: UserFunction, numbers: Traced) -> object:
    """What `UserFunction.run` makes of these coordinates."""
    if (form := function.form) is None:
        if numbers.ndim:
            return reading.value(numbers, (np.float64,), True)
        return _as_kind(reading, numbers, int if function.integer_state else float)
    if form.container is np.ndarray:
        return _as_kind(reading, numbers, form.kinds[0])
    pairs = zip(np.ravel(numbers), form.kinds, strict=True)
    state = form.holding(
        [_as_kind(reading, Traced.of(reading.graph, x), kind) for x, kind in pairs]
    )
    return reading.heap.own(state) if form.container is list else state


def _as_kind(reading: Reading, numbers: Traced, kind: type) -> object:
    """The numbers in that type, with a check that it can hold them."""
    if kind in WHEN_WHOLE:
        return reading.value(numbers, (WHEN_WHOLE[kind], kind))
    if kind in TRUTH_VALUES:
        reading.require((numbers == 0) | (numbers == 1))
        numbers = Traced.of(reading.graph, flag(numbers)).copy()
    elif issubclass(kind, enum.Flag):
        raise Untraceable(f"it uses the flags {kind.__name__}", "Use an IntEnum or truth values.")
    elif issubclass(kind, enum.Enum):
        reading.require(np.any(np.array(list(kind), float) == numbers))
    elif issubclass(kind, np.integer):
        reading.require(np.trunc(numbers) == numbers)
        reading.require_range(numbers, (kind,))
    return reading.value(numbers, (kind,), numbers.ndim > 0)


def enum_of(value: object) -> Any:
    """The enum of which this is a member that varies, or None."""
    alone = isinstance(value, Value) and len(value.types) == 1 and value.types[0]
    return alone if alone and issubclass(alone, enum.Enum) else None


def member_for(reading: Reading, kind: Any, value: object) -> object:
    """``kind(value)``, for an enum."""
    if is_known(value):
        return kind(known(value))
    if not (issubclass(kind, int | float) and is_number(value)):
        raise Untraceable(f"it looks up a member of {kind.__name__}", "Make that an IntEnum.")
    return _as_kind(reading, Traced.of(reading.graph, 1.0 * raw(value)), kind)


def member_attribute(reading: Reading, member: Value, name: str) -> object:
    """An attribute of a member that varies. A method or a property of the user's is read."""
    kind = enum_of(member)
    defined = inspect.getattr_static(kind, name, None)
    if isinstance(defined, types.FunctionType):
        return functools.partial(defined, member)
    if isinstance(defined, property):
        return reading.call(defined.fget, member)
    return reading.call(plain.entry, {each: getattr(each, name) for each in kind}, member)
