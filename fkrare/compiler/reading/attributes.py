"""Attributes of objects, and new objects of a user's classes."""

import collections
import enum
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, cast

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.heap import Holder
from fkrare.compiler.reading.operators import special_method
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.typed_states import enum_of, member_attribute, member_for
from fkrare.compiler.reading.values import (
    UNBOUND,
    Maybe,
    Mixed,
    Opaque,
    Value,
    describe,
    known,
    raw,
)
from fkrare.compiler.references import in_library
from fkrare.typing import Array


@attrs.frozen(eq=False)
class BoundMethod(Opaque):
    """A method of something that exists only while a function is read."""

    holder: object
    name: str
    what = "a method"


def get_attribute(reading: Reading, holder: object, name: str, *default: object) -> object:
    """`getattr`."""
    if isinstance(holder, Value):
        if (kind := enum_of(holder)) and hasattr(next(iter(kind)), name):
            return member_attribute(reading, holder, name)
        if has_attribute(reading, holder, name):
            return _of_value(reading, holder, name)
    elif isinstance(holder, Mixed) or type(holder) is Opaque:
        raise Untraceable(f"it takes .{name} of {describe(holder)}", "Make it an array.")
    elif isinstance(holder, Opaque):
        return BoundMethod(holder, name)
    elif has_attribute(reading, holder, name):
        return _of_object(reading, holder, name)
    if default:
        return default[0]
    raise AttributeError(f"{describe(holder)} has no attribute {name}")


def has_attribute(reading: Reading, holder: object, name: str) -> bool:
    """`hasattr`. For a `Value`, all its possible types must give the same answer."""
    if not isinstance(holder, Value):
        if isinstance(holder, Opaque | Mixed):
            raise Untraceable(f"it looks for an attribute of {describe(holder)}")
        # `hasattr` would run a property, which must only be read.
        return isinstance(getattr(type(holder), name, None), property) or hasattr(holder, name)
    answers = {hasattr(np.ndarray if holder.is_array else kind, name) for kind in holder.types}
    if len(answers) > 1:
        raise Untraceable(
            f"it takes .{name} of a number whose type varies", "Convert it with float()."
        )
    return answers.pop()


def _of_value(reading: Reading, value: Value, name: str) -> object:
    if name == "size" and value.mask is not None:
        return reading.call(len, value)
    if name in ("shape", "ndim", "size"):
        return getattr(raw(value), name)
    if name == "dtype" and len(value.types) == 1:
        return np.dtype(value.types[0])
    if name in ("T", "flat"):
        return reading.call(np.transpose if name == "T" else _flat, value)
    if name == "real" and not value.may_be(bool):
        return value
    if not callable(getattr(np.ndarray if value.is_array else value.types[0], name)):
        raise Untraceable(f"it takes .{name} of {describe(value)}")
    return BoundMethod(value, name)


def _flat(array: Array) -> object:
    """What stands for `array.flat`. It is read, not run."""
    return tuple(array.ravel())


def _of_object(reading: Reading, holder: Any, name: str) -> object:
    """An attribute of an ordinary object. The user's properties and hooks are read, not run."""
    inherited = type(holder) is super
    kind = holder.__self_class__ if inherited else type(holder)
    member = getattr(super(holder.__thisclass__, kind) if inherited else kind, name, None)
    if isinstance(member, property) and not in_library(kind):
        return reading.call(member.fget, holder.__self__ if inherited else holder)
    if method := special_method(holder, "__getattribute__"):
        return reading.call(method, holder, name)
    hook = special_method(holder, "__getattr__")
    if hook and inspect.getattr_static(holder, name, UNBOUND) is UNBOUND:
        return reading.call(hook, holder, name)
    if special_method(member, "__get__") and not isinstance(member, functools.cached_property):
        raise Untraceable(f"it takes .{name} through a descriptor", "Make it a plain attribute.")
    value = getattr(holder, name)
    if value is UNBOUND or isinstance(value, Maybe):
        raise Untraceable(f"it reads .{name}, which only some branches set")
    return value


def set_attribute(reading: Reading, holder: object, name: str, value: object) -> None:
    """`setattr`, as a write to the `__dict__` of an object that the function made."""
    if hasattr(getattr(type(holder), name, None), "__set__") or special_method(
        holder, "__setattr__"
    ):
        reading.heap.require_own(None)  # It always raises: a setter could have any effect.
    members = getattr(holder, "__dict__", None)  # `write` refuses None, which it does not own.
    reading.heap.write(cast(Holder, members), name, value)


def new_object(
    reading: Reading, kind: Any, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """``kind(*args, **kwargs)``, for an exception, an enum, a named tuple or an ordinary class."""
    if issubclass(kind, BaseException):
        return Opaque()
    if issubclass(kind, enum.Enum):
        return member_for(reading, kind, *args, **kwargs)
    if issubclass(kind, tuple) and kind.__new__.__module__.startswith("namedtuple_"):
        return kind(*args, **kwargs)
    # A metaclass or a `__new__` could do anything, and without a `__dict__` writes cannot be
    # followed.
    if (
        type(kind).__call__ is not type.__call__
        or kind.__new__ is not object.__new__
        or not kind.__dictoffset__
    ):
        raise Untraceable(f"it makes a {kind.__name__}", "Make it once, outside the function.")
    made = reading.heap.own(object.__new__(kind))
    reading.heap.own(vars(made))
    if method := special_method(made, "__init__"):
        reading.call(method, made, *args, **kwargs)
    elif args or kwargs:
        raise TypeError(f"{kind.__name__} takes no arguments")
    return made


def call_container_method(
    reading: Reading, holder: Any, name: str, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Call a method of a list, a tuple or a dict."""
    heap = reading.heap
    written: dict[str, object] = {
        "extend": plain.extend,
        "count": plain.count_equal,
        "index": plain.place_of,
    }
    if name == "append":
        heap.append(holder, *args)
        return None
    if name in written:
        return reading.call(written[name], holder, *args)
    if name == "get":
        return reading.call(plain.look_up, holder, *args)
    if name in ("keys", "values", "items"):
        return getattr(holder, name)()
    if name == "copy":
        return heap.own(holder.copy())
    if name in ("pop", "insert", "reverse", "update", "sort") and not isinstance(
        holder, collections.defaultdict
    ):
        heap.resize(holder)
        if name == "sort":
            return holder.__setitem__(slice(None), reading.call(sorted, holder, **kwargs))
        if isinstance(holder, list) and any(isinstance(item, Maybe) for item in holder):
            raw(holder)  # It raises the error for a length that varies.
        return getattr(holder, name)(
            *(args if name == "update" else [*known(args[:1]), *args[1:]]), **kwargs
        )
    raise Untraceable(f"it calls .{name} of a {type(holder).__name__}")
