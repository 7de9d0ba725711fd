"""A plugin's options, read from its signature, and values checked against their annotations."""

import collections.abc
import inspect
import math
import numbers
import types
import typing
from collections.abc import Callable, Sized
from typing import Any

import attrs
import numpy as np

from fkrare.errors import OptionError

_LONGEST_LIST = 100_000
"""More levels than this could not be run in practice, and merely to check them takes seconds."""
_UNIONS = (typing.Union, types.UnionType)
_SEQUENCES = (tuple, list, collections.abc.Sequence, collections.abc.Iterable)
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "a word",
    types.NoneType: "none",
}


@attrs.frozen
class Option:
    name: str
    annotation: object
    default: object
    help: str

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty


def options_of(factory: Callable[..., object]) -> dict[str, Option]:
    """The options that a factory takes. An attrs field gives its help in `metadata["help"]`."""
    fields = attrs.fields_dict(factory) if isinstance(factory, type) and attrs.has(factory) else {}
    try:
        hints = typing.get_type_hints(factory)
    except (NameError, TypeError):
        hints = {}
    return {
        name: Option(
            name,
            hints.get(name, Any),
            argument.default,
            fields[name].metadata.get("help", "") if name in fields else "",
        )
        for name, argument in inspect.signature(factory).parameters.items()
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    }


def check_length(items: Sized) -> None:
    if len(items) > _LONGEST_LIST:
        raise OptionError(f"A list in an option may have {_LONGEST_LIST:,} items at most.")


def conform(value: Any, annotation: Any) -> object:
    """`value` as the annotated type, or `TypeError`. Types that text cannot spell pass as is."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if origin in _UNIONS:
        for choice in arguments:
            try:
                return conform(value, choice)
            except TypeError:
                continue
    elif origin is typing.Literal:
        if value in arguments:
            return value
    elif origin in _SEQUENCES:
        if isinstance(value, list | tuple | range):
            check_length(value)
            return tuple(conform(item, arguments[0] if arguments else Any) for item in value)
    elif annotation in (int, float):
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if is_number and math.isfinite(value) and (annotation is float or value == int(value)):
            return annotation(value)
    elif annotation is Any or not isinstance(annotation, type) or isinstance(value, annotation):
        return value
    raise TypeError


def describe_type(annotation: Any) -> str:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in _UNIONS:
        return " or ".join(describe_type(a) for a in arguments if a is not types.NoneType)
    if origin is typing.Literal:
        return " or ".join(map(str, arguments))
    if origin in _SEQUENCES:
        return f"a list, each item {describe_type(arguments[0])}" if arguments else "a list"
    return _WORDS.get(annotation, f"a {getattr(annotation, '__name__', annotation)}")
