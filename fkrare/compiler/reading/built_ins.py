"""The rules for Python's built-in functions, and the table of all rules by function."""

import builtins
import copy
import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeGuard

import numpy as np

from fkrare.compiler.graph import reductions
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.reading import attributes, library, plain
from fkrare.compiler.reading.attributes import BoundMethod
from fkrare.compiler.reading.drawing import VaryingDraws
from fkrare.compiler.reading.frames import interpret
from fkrare.compiler.reading.iteration import (
    Items,
    Suspended,
    VaryingRange,
    all_items,
    make_range,
)
from fkrare.compiler.reading.library import Rule
from fkrare.compiler.reading.operators import UFUNCS, operate, special_method, truth
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import (
    Maybe,
    Mixed,
    Opaque,
    Value,
    describe,
    is_array,
    is_number,
    known,
    on_examples,
    raw,
)


def as_rule(function: Callable[..., object]) -> Rule:
    """The rule that reads a function of `plain` in place of a built-in one."""
    return lambda reading, /, *args, **kwargs: interpret(reading, function, args, kwargs)  # type: ignore[arg-type]


def _each(reading: Reading, items: object, visit: object) -> None:
    """`plain.each`, which runs a generator with `visit` as its consumer."""
    if isinstance(items, Suspended):
        items.start(visit)
    else:
        as_rule(plain.each)(reading, items, visit)


def _is_long(items: object, reading: Reading) -> TypeGuard[Value]:
    """Whether it is a vector that is too long to unroll."""
    if not isinstance(items, Value) or items.mask is not None:
        return False
    return items.traced.ndim == 1 and items.traced.size > reading.graph.unroll


def _sum(reading: Reading, items: object, /, *args: object, **kwargs: object) -> object:
    if isinstance(items, VaryingDraws) and not (args or kwargs):
        return items.total(reading)
    if _is_long(items, reading) and not (args or kwargs):
        # The built-in `sum` adds from left to right, whereas `np.sum` adds in pairs.
        return reading.typed(reductions.in_order(items.traced), on_examples(np.sum, [items]))
    return as_rule(plain.add_up)(reading, items, *args, **kwargs)


def _extreme(written: Callable[..., object], of_array: Callable[..., object]) -> Rule:
    """The rule for `max` or `min`: `written` in plain Python, or `of_array` for a long vector."""

    def rule(reading: Reading, *args: object, **kwargs: object) -> object:
        if len(args) > 1 or kwargs or not _is_long(args[0], reading):
            return as_rule(written)(reading, *args, **kwargs)
        result = reading.call(of_array, *args)
        reading.require(raw(result) == raw(result))  # Python and NumPy differ if there is a NaN.
        return result

    return rule


def _length(reading: Reading, items: Any) -> object:
    if not isinstance(items, enum.EnumType) and (method := special_method(items, "__len__")):
        return reading.call(method, items)
    if isinstance(items, Value) and items.mask is not None:
        return reading.value(np.sum(items.mask), (int,))
    if isinstance(items, list) and any(isinstance(item, Maybe) for item in items):
        return reading.call(plain.count, items)
    return len(raw(items) if isinstance(items, Value) else items)


def _is_instance(reading: Reading, value: object, kinds: type | tuple[type, ...]) -> bool:
    # `plain.extend` asks this of iterators, whose types are otherwise not known.
    if kinds is list and isinstance(value, Suspended | Items | VaryingRange):
        return False
    answers = (
        set(on_examples(isinstance, [value, kinds]))
        if isinstance(value, Value)
        else {isinstance(value, kinds)}
    )
    if len(answers) > 1 or isinstance(value, Opaque | Mixed):
        raise Untraceable(
            f"it asks for the type of {describe(value)}, which varies", "Convert it with float()."
        )
    return answers.pop()


def _copy(reading: Reading, value: object) -> object:
    if is_number(value) and not is_array(value):
        return value
    return reading.call(attributes.get_attribute(reading, value, "copy"))


def _zip(reading: Reading, *sequences: object, strict: bool = False) -> Items:
    return Items(zip(*(all_items(reading, each) for each in sequences), strict=strict))


def _on_lists(function: Callable[..., Iterator[object]]) -> Rule:
    """The rule for a function that only rearranges the items of some sequences."""

    def rule(reading: Reading, *args: object, **kwargs: object) -> Items:
        given = (x if isinstance(x, int) else list(all_items(reading, x)) for x in args)
        return Items(function(*given, **known(kwargs)))

    return rule


def _operator(name: str) -> Rule:
    return lambda reading, *operands: operate(reading, name, *operands)


RULES: dict[object, Rule] = {
    **{getattr(math, name): rule for name, rule in library.MATH.items() if hasattr(math, name)},
    **{getattr(operator, f"__{name}__"): _operator(name) for name in UFUNCS},
    **library.NUMPY,
    **{
        f: _on_lists(f) for f in (itertools.product, itertools.combinations, itertools.permutations)
    },
    **{f: _on_lists(f) for f in (itertools.pairwise, itertools.chain, reversed)},
    math.prod: as_rule(plain.multiply_out),
    math.comb: as_rule(plain.choose),
    math.dist: as_rule(plain.distance),
    functools.reduce: as_rule(plain.fold),
    functools.partial: lambda reading, *args, **kwargs: functools.partial(
        args[0], *args[1:], **kwargs
    ),
    operator.itemgetter: lambda reading, key: operator.itemgetter(known(key)),
    copy.copy: _copy,
    plain.each: _each,
    abs: _operator("abs"),
    pow: _operator("pow"),
    divmod: as_rule(plain.divide),
    round: library.rounded,
    float: library.to_float,
    int: library.MATH["trunc"],
    bool: lambda reading, value=False: reading.value(truth(reading, value), (bool,)),
    len: _length,
    sum: _sum,
    max: _extreme(plain.greatest, np.max),
    min: _extreme(plain.least, np.min),
    any: as_rule(plain.some),
    all: as_rule(plain.every),
    sorted: as_rule(plain.in_order),
    map: as_rule(plain.mapping),
    list: as_rule(plain.listed),
    tuple: lambda reading, items=(): tuple(all_items(reading, items)),
    dict: lambda reading, other={}, /, **more: reading.heap.own({**other, **more}),
    range: make_range,
    zip: _zip,
    enumerate: lambda reading, items, start=0: Items(
        enumerate(all_items(reading, items), known(start))
    ),
    isinstance: _is_instance,
    getattr: attributes.get_attribute,
    hasattr: attributes.has_attribute,
    callable: lambda reading, value: isinstance(value, BoundMethod) or callable(value),
    builtins.super: lambda reading, owner, instance: super(owner, instance),
}
"""The rule for each function that has one of its own. `calls.takes_traced` adds more."""
