"""The allow-list of calls. Whatever has no rule here is left to Python."""

import builtins
import copy
import functools
import itertools
import math
import operator
import random
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fkrare.compiler.graph import array_functions, reductions
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, graph_of
from fkrare.compiler.randomness import ForeignRandomness
from fkrare.compiler.reading import attributes, jitted, library, plain
from fkrare.compiler.reading.attributes import Method
from fkrare.compiler.reading.drawing import Rng, Several, call_rng
from fkrare.compiler.reading.frames import interpret
from fkrare.compiler.reading.indexing import get_item
from fkrare.compiler.reading.iteration import Items, Native, Span, Suspended, all_items, make_range
from fkrare.compiler.reading.library import Rule
from fkrare.compiler.reading.operators import UFUNCS, call_known, operate, special_method, truth
from fkrare.compiler.reading.state import Reading, Retry
from fkrare.compiler.reading.values import (
    NUMBERS,
    Maybe,
    Mixed,
    Opaque,
    Value,
    describe,
    is_array,
    is_known,
    is_number,
    known,
    leaves,
    mapped,
    may_be_integer,
    on_examples,
    raw,
)
from fkrare.compiler.references import in_library, package_of

_RANDOM = ("random", "_random", "numpy.random", "secrets")
_PURE = ("math", "cmath", "numpy", "scipy")
"""Given constants that they cannot change, their functions of numbers give constants."""
_PURE_BUILTINS = (abs, divmod, float, frozenset, int, pow, round, set, slice, str, issubclass)
_TRACING_COST = 2e6
Function = TypeVar("Function", bound=Callable[..., Any])


def takes_traced(function: Function) -> Function:
    """Mark one of fkrare's own functions as working on traced arrays just as it does on plain."""
    _RULES[function] = functools.partial(_call_on_traced, function)
    return function


def call(reading: Reading, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    if isinstance(function, Native):
        return function.function(*args, **kwargs)
    if isinstance(function, Value | Maybe) or (
        isinstance(function, Opaque) and not isinstance(function, Method)
    ):
        raise Untraceable(f"it calls {describe(function)}")
    holder = (
        function.holder if isinstance(function, Method) else getattr(function, "__self__", None)
    )
    if _comes_from(function, _RANDOM) or isinstance(
        holder, np.random.Generator | np.random.RandomState | random.Random
    ):
        raise ForeignRandomness
    if isinstance(function, types.MethodType) and not in_library(function.__func__):
        return call(reading, function.__func__, [holder, *args], kwargs)
    if type(function) is functools.partial:
        return call(
            reading, function.func, [*function.args, *args], {**function.keywords, **kwargs}
        )
    if not (holder is None or isinstance(holder, types.ModuleType) or function is super):
        return _call_method(reading, function, holder, args, kwargs)
    if _comes_from(type(function), ("numba",)):
        return _call_numba(reading, function, args, kwargs)
    if method := special_method(function, "__call__"):
        return call(reading, method, [function, *args], kwargs)
    return _call_function(reading, function, args, kwargs)


def _call_function(
    reading: Reading, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    name = getattr(function, "__name__", type(function).__name__)
    rule = _RULES.get(function) if isinstance(function, Hashable) else None
    fixed, from_numpy = (
        is_known([args, kwargs]),
        function in (vars(np).get(name), np.linalg.norm),
    )
    if (
        from_numpy
        and name in array_functions.REARRANGING
        and not (fixed and type(args[0]) is np.ndarray)
    ):
        return library.rearranged(reading, function, *args, **kwargs)
    if (
        fixed
        and _is_pure(function)
        and not (rule and function in library.NUMPY and isinstance(args[0], Value))
    ):
        return _call_pure(reading, np.zeros if function is np.empty else function, args, kwargs)
    if rule:
        return rule(reading, *args, **kwargs)
    if isinstance(function, np.ufunc) and array_functions.knows_ufunc(function):
        return library.call_ufunc(reading, function, *args, **kwargs)
    if from_numpy and len(args) == 1 and not kwargs:
        if isinstance(args[0], Several) and name == "sum":
            return args[0].total(reading)
        if isinstance(args[0], Value) and args[0].mask is not None:
            return library.of_selection(reading, name, args[0])
    if (
        function in jitted.ALLOWED
        and not kwargs
        and not (name == "sort" and np.size(raw(args[0])) <= array_functions.MAX_SORTED)
    ):
        return jitted.call_jitted(reading, function, args)
    if from_numpy and name in array_functions.FUNCTIONS:
        return library.call_numpy(reading, function, array_functions.FUNCTIONS[name], args, kwargs)
    if from_numpy and name in array_functions.ON_OBJECTS:
        return library.call_numpy(
            reading, function, functools.partial(Traced.rules["objects"], function), args, kwargs
        )
    if isinstance(function, types.FunctionType) and not in_library(function):
        return interpret(reading, function, args, kwargs)
    if isinstance(function, functools._lru_cache_wrapper):
        return (
            call_known(reading, function, *args, **kwargs)
            if fixed
            else call(reading, function.__wrapped__, args, kwargs)
        )
    if isinstance(function, operator.itemgetter) and len(keys := function.__reduce__()[1]) == 1:
        return get_item(reading, args[0], keys[0])
    if isinstance(function, type) and (
        issubclass(function, BaseException) or not in_library(function)
    ):
        return attributes.new_object(reading, function, args, kwargs)
    raise _no_rule(name)


def _no_rule(name: str) -> Untraceable:
    return Untraceable(
        f"it calls {name}",
        "Write that with `math` or NumPy, look it up in a table, or move it to a helper that "
        "numba.njit compiles.",
    )


def _comes_from(value: Any, modules: tuple[str, ...]) -> bool:
    return f"{package_of(value)}.".startswith(tuple(f"{name}." for name in modules))


def _is_pure(function: Any) -> bool:
    return any(function is each for each in _PURE_BUILTINS) or any(
        _comes_from(x, _PURE) for x in (function, type(function))
    )


def _call_pure(
    reading: Reading, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    name = getattr(function, "__name__", type(function).__name__)
    for leaf in leaves([args, kwargs]):
        simple = isinstance(
            leaf, (Value, np.ndarray, np.dtype, type, str, range, set, frozenset, *NUMBERS)
        )
        if not (simple or leaf is None or leaf is ...):
            raise Untraceable(
                f"it passes {describe(leaf)} to {name}", "Compute that once, outside the function."
            )
    result = call_known(reading, function, *args, **kwargs)
    if result is None or isinstance(result, dict):  # so it was called for an effect
        raise _no_rule(name)
    return result


def _call_method(
    reading: Reading, function: Any, holder: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    name = function.name if isinstance(function, Method) else function.__name__
    if isinstance(holder, Rng):
        return call_rng(reading, function, args, kwargs)
    if isinstance(holder, Several) and name == "sum" and not (args or kwargs):
        return holder.total(reading)
    if type(holder) in (list, dict) or isinstance(holder, tuple):
        return attributes.call_container_method(reading, holder, name, args, kwargs)
    if isinstance(holder, Value) or type(holder) is np.ndarray:
        result = library.call_array_method(reading, holder, name, args, kwargs)
        if result is not NotImplemented:
            return result
        return _call_pure(reading, getattr(np.ndarray, name), [holder, *args], kwargs)
    if is_known([args, kwargs]) and (
        _is_pure(type(holder)) or _is_pure(holder) or type(holder) in (bool, range)
    ):
        return _call_pure(reading, function, args, kwargs)
    if isinstance(holder, np.ufunc) and name in ("reduce", "accumulate", "outer"):
        return library.call_numpy(reading, function, function, args, kwargs)
    if (
        holder.__class__ is not type
        and name == "__init__"
        and type(function).__name__ == "method-wrapper"
        and not (args or kwargs)
    ):
        return None
    if name in ("append", "add", "extend", "update", "write", "put"):
        reading.heap.require_own(holder)
    raise _no_rule(f".{name} of {describe(holder)}")


def _call_numba(
    reading: Reading, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """On doubles, a function that has no signature means what its source does, and can be read."""
    options = getattr(function, "targetoptions", {})
    free = getattr(function, "_can_compile", False) and not (
        options.get("fastmath") or function.locals
    )
    on_doubles = not any(
        may_be_integer(leaf) and not is_known(leaf) for leaf in leaves([args, kwargs])
    )
    draws = any(isinstance(leaf, Rng) for leaf in leaves([args, kwargs]))
    if free and on_doubles and not draws and function not in reading.choices.called:
        try:
            return interpret(reading, function.py_func, args, kwargs)
        except (Untraceable, TypeError) as reason:
            reading.choices.called.add(function)
            raise Retry from reason
    if kwargs or any(isinstance(each, Rng) for each in args):
        raise Untraceable(
            f"it passes keywords or its rng to {function.__name__}, which numba compiles",
            "Take the decorator off: plain Python is compiled anyway.",
        )
    return jitted.call_jitted(reading, function, args)


def _call_on_traced(function: Any, reading: Reading, *args: Any, **kwargs: Any) -> Any:
    given = mapped([args, kwargs], lambda leaf: raw(leaf) if isinstance(leaf, Value) else leaf)
    result = function(*given[0], **given[1])
    if graph_of(result) is None and not isinstance(result, (np.ndarray, list, *NUMBERS)):
        reading.cost += _TRACING_COST
        return result
    numbers = Traced.of(reading.graph, result).copy()
    if isinstance(result, list):
        return reading.heap.own([reading.value(each, (np.float64,)) for each in numbers])
    return reading.value(numbers, (np.bool_ if numbers.is_flag else np.float64,), numbers.ndim > 0)


# Built-in functions


def _read(function: Callable[..., Any]) -> Rule:
    return lambda reading, /, *args, **kwargs: interpret(reading, function, args, kwargs)  # type: ignore[arg-type]


def _each(reading: Reading, items: Any, visit: Any) -> None:
    if isinstance(items, Suspended):
        items.start(visit)
    else:
        _read(plain.each)(reading, items, visit)


def _is_long(reading: Reading, items: Any) -> bool:
    """Whether it is a vector that deserves a loop."""
    plain_array = isinstance(items, Value) and items.mask is None
    return plain_array and items.traced.ndim == 1 and items.traced.size > reading.graph.unroll


def _sum(reading: Reading, items: Any, /, *args: Any, **kwargs: Any) -> Any:
    if isinstance(items, Several) and not (args or kwargs):
        return items.total(reading)
    if _is_long(reading, items) and not (args or kwargs):
        return reading.typed(reductions.in_order(items.traced), on_examples(np.sum, [items]))
    return _read(plain.add_up)(reading, items, *args, **kwargs)


def _extreme(written: Callable[..., Any], of_array: Callable[..., Any]) -> Rule:
    def rule(reading: Reading, *args: Any, **kwargs: Any) -> Any:
        if len(args) > 1 or kwargs or not _is_long(reading, args[0]):
            return _read(written)(reading, *args, **kwargs)
        result = reading.call(of_array, *args)
        reading.require(raw(result) == raw(result))  # the two differ over NaN
        return result

    return rule


def _length(reading: Reading, items: Any) -> Any:
    if method := special_method(items, "__len__"):
        return reading.call(method, items)
    if isinstance(items, Value) and items.mask is not None:
        return reading.value(np.sum(items.mask), (int,))
    if isinstance(items, list) and any(isinstance(item, Maybe) for item in items):
        return reading.call(plain.count, items)
    return len(raw(items) if isinstance(items, Value) else items)


def _is_instance(reading: Reading, value: Any, kinds: Any) -> bool:
    if kinds is list and isinstance(value, Suspended | Items | Span):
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


def _copy(reading: Reading, value: Any) -> Any:
    if is_number(value) and not is_array(value):
        return value
    return reading.call(attributes.get_attribute(reading, value, "copy"))


def _zip(reading: Reading, *sequences: Any, strict: bool = False) -> Items:
    return Items(zip(*(all_items(reading, each) for each in sequences), strict=strict))


def _on_lists(function: Callable[..., Any]) -> Rule:
    """For what only rearranges the items of some sequences."""

    def rule(reading: Reading, *args: Any, **kwargs: Any) -> Items:
        given = (x if isinstance(x, int) else list(all_items(reading, x)) for x in args)
        return Items(function(*given, **known(kwargs)))

    return rule


def _operator(name: str) -> Rule:
    return lambda reading, *operands: operate(reading, name, *operands)


_RULES: dict[Any, Rule] = {
    **{getattr(math, name): rule for name, rule in library.MATH.items() if hasattr(math, name)},
    **{getattr(operator, f"__{name}__"): _operator(name) for name in UFUNCS},
    **library.NUMPY,
    **{
        f: _on_lists(f) for f in (itertools.product, itertools.combinations, itertools.permutations)
    },
    **{f: _on_lists(f) for f in (itertools.pairwise, itertools.chain, reversed)},
    math.prod: _read(plain.multiply_out),
    math.comb: _read(plain.choose),
    math.dist: _read(plain.distance),
    functools.reduce: _read(plain.fold),
    functools.partial: lambda reading, *args, **kwargs: functools.partial(
        args[0], *args[1:], **kwargs
    ),
    operator.itemgetter: lambda reading, key: operator.itemgetter(known(key)),
    copy.copy: _copy,
    plain.each: _each,
    abs: _operator("abs"),
    pow: _operator("pow"),
    divmod: _read(plain.divide),
    round: library.rounded,
    float: library.to_float,
    int: library.MATH["trunc"],
    bool: lambda reading, value=False: reading.value(truth(reading, value), (bool,)),
    len: _length,
    sum: _sum,
    max: _extreme(plain.greatest, np.max),
    min: _extreme(plain.least, np.min),
    any: _read(plain.some),
    all: _read(plain.every),
    sorted: _read(plain.in_order),
    map: _read(plain.mapping),
    list: _read(plain.listed),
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
    callable: lambda reading, value: isinstance(value, Method) or callable(value),
    builtins.super: lambda reading, owner, instance: super(owner, instance),
}


def has_rule(function: Any) -> bool:
    return function in _RULES
