"""The allow-list of calls. Whatever has no rule here is left to Python."""

import enum
import functools
import operator
import random
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fkrare.compiler.graph import array_functions
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, graph_of
from fkrare.compiler.randomness import ForeignRandomness
from fkrare.compiler.reading import attributes, jitted, library
from fkrare.compiler.reading.attributes import BoundMethod
from fkrare.compiler.reading.built_ins import RULES
from fkrare.compiler.reading.drawing import Rng, VaryingDraws, call_rng
from fkrare.compiler.reading.frames import interpret
from fkrare.compiler.reading.indexing import get_item
from fkrare.compiler.reading.iteration import (
    Native,
    all_items,
)
from fkrare.compiler.reading.operators import call_known, special_method
from fkrare.compiler.reading.state import Reading, Retry
from fkrare.compiler.reading.values import (
    NUMBERS,
    Maybe,
    Opaque,
    Value,
    describe,
    is_known,
    leaves,
    mapped,
    may_be_integer,
    raw,
)
from fkrare.compiler.references import in_library, package_of

_RANDOM = ("random", "_random", "numpy.random", "secrets")
_PURE = ("math", "cmath", "numpy", "scipy")
"""The packages whose functions may be run during the reading, if all arguments are constant."""
_PURE_BUILTINS = (abs, divmod, float, frozenset, int, pow, round, set, slice, str, issubclass)
_TRACING_COST = 2e6
"""Rough nanoseconds for a `takes_traced` function that gives an object, and not numbers."""
Function = TypeVar("Function", bound=Callable[..., object])


def takes_traced(function: Function) -> Function:
    """Mark one of fkrare's own functions as working on traced arrays just as it does on plain."""
    RULES[function] = functools.partial(_call_on_traced, function)
    return function


def call(
    reading: Reading, function: Any, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Read a call to anything. Wrappers are taken off here, and the rest is passed on by kind."""
    if isinstance(function, Native):
        return function.function(*args, **kwargs)
    if isinstance(function, Value | Maybe) or (
        isinstance(function, Opaque) and not isinstance(function, BoundMethod)
    ):
        raise Untraceable(f"it calls {describe(function)}")
    holder = (
        function.holder
        if isinstance(function, BoundMethod)
        else getattr(function, "__self__", None)
    )
    # Only the `rng` that the function is given, and what it seeds, follow the run's seed.
    if _is_seeding(function) and not is_known([args, kwargs]):
        raise Untraceable("it seeds a generator of its own", "Draw from `rng` itself.")
    if _comes_from(function, _RANDOM) or isinstance(
        holder, np.random.Generator | np.random.RandomState | random.Random
    ):
        raise ForeignRandomness
    # A named tuple's own methods only move its items about.
    if package_of(function) == "collections" and function.__name__ in ("_replace", "_make"):
        return function(*(list(all_items(reading, each)) for each in args), **kwargs)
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
    if not isinstance(function, enum.EnumType) and (method := special_method(function, "__call__")):
        return call(reading, method, [function, *args], kwargs)
    return _call_function(reading, function, args, kwargs)


def _call_function(
    reading: Reading, function: Any, args: Sequence[Any], kwargs: Mapping[str, object]
) -> object:
    """Read a call to a function or a class, by the first of these cases that fits."""
    name = getattr(function, "__name__", type(function).__name__)
    rule = RULES.get(function) if isinstance(function, Hashable) else None
    fixed = is_known([args, kwargs])
    from_numpy = function in (vars(np).get(name), np.linalg.norm)
    if (
        from_numpy
        and name in array_functions.REARRANGING
        and not (fixed and type(args[0]) is np.ndarray)
    ):
        return library.rearranged(reading, function, *args, **kwargs)
    # A pure function of constants is run now. `np.empty` gives zeros, so that runs are
    # reproducible.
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
        if isinstance(args[0], VaryingDraws) and name == "sum":
            return args[0].total(reading)
        if isinstance(args[0], Value) and args[0].mask is not None:
            return library.of_selection(reading, name, args[0])
    # A short array is sorted in the graph, and a long one by numba.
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
    # An `itemgetter` shows its keys only through `__reduce__`.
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


def _comes_from(value: object, modules: tuple[str, ...]) -> bool:
    return f"{package_of(value)}.".startswith(tuple(f"{name}." for name in modules))


def _is_seeding(function: object) -> bool:
    """Whether it makes a generator, or gives one a seed."""
    name = getattr(function, "__name__", "")
    makes = isinstance(function, type) or name == "default_rng"
    return name == "seed" or (makes and _comes_from(function, _RANDOM))


def _is_pure(function: object) -> bool:
    return any(function is each for each in _PURE_BUILTINS) or any(
        _comes_from(x, _PURE) for x in (function, type(function))
    )


def _call_pure(
    reading: Reading,
    function: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object],
) -> object:
    """Run a library function now. It gets only plain data, so it can call no code of the user's."""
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
    if result is None or isinstance(result, dict):  # It was called for an effect, then.
        raise _no_rule(name)
    return result


def _call_method(
    reading: Reading,
    function: Any,
    holder: Any,
    args: Sequence[object],
    kwargs: Mapping[str, object],
) -> object:
    """Read a call to a method that is built in, or is a library's."""
    name = function.name if isinstance(function, BoundMethod) else function.__name__
    if isinstance(holder, Rng):
        return call_rng(reading, function, args, kwargs)
    if isinstance(holder, VaryingDraws) and name == "sum" and not (args or kwargs):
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
    # This is `object.__init__`, as reached by `super().__init__()`, which does nothing.
    if (
        holder.__class__ is not type
        and name == "__init__"
        and type(function).__name__ == "method-wrapper"
        and not (args or kwargs)
    ):
        return None
    # These usually keep a log, for which `require_own` has the more useful message.
    if name in ("append", "add", "extend", "update", "write", "put"):
        reading.heap.require_own(holder)
    raise _no_rule(f".{name} of {describe(holder)}")


def _call_numba(
    reading: Reading, function: Any, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Read the source of a function that numba compiles, or else call its machine code.

    On doubles, a function with no signature, `fastmath` or typed locals means what its source does.
    If the source then cannot be read, the reading starts again and calls the function.
    """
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


def _call_on_traced(
    function: Callable[..., object], reading: Reading, *args: object, **kwargs: object
) -> object:
    """The rule for a function that is marked by `takes_traced`."""
    given = mapped([args, kwargs], lambda leaf: raw(leaf) if isinstance(leaf, Value) else leaf)
    result = function(*given[0], **given[1])
    if graph_of(result) is None and not isinstance(result, (np.ndarray, list, *NUMBERS)):
        reading.cost += _TRACING_COST
        return result
    numbers = Traced.of(reading.graph, result).copy()
    if isinstance(result, list):
        return reading.heap.own([reading.value(each, (np.float64,)) for each in numbers])
    return reading.value(numbers, (np.bool_ if numbers.is_flag else np.float64,), numbers.ndim > 0)


def has_rule(function: object) -> bool:
    return function in RULES
