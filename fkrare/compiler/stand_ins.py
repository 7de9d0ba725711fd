"""Versions of `math`, the built-ins and NumPy's constructors that accept traced values."""

import functools
import math
import types
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from fkrare.compiler.graph import Untraceable
from fkrare.compiler.randomness import ForeignRandomness
from fkrare.compiler.rebinding import Rebinder, package_of
from fkrare.compiler.values import Traced, TracedArray, apply, boxed, flag, is_traced, real, select

_MATH = {
    **{name: name for name in ("exp", "sqrt", "fabs", "floor", "ceil", "trunc", "copysign")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc")},
    **{name: name for name in ("expm1", "log1p", "log2", "log10", "exp2", "cbrt", "fmod")},
    **{name: name for name in ("isnan", "isinf", "isfinite")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
}
_RANDOM_MODULES = ("random", "numpy.random", "secrets")
# What these return would be frozen into the trace, or is not the same for a traced value.
_UNTRACEABLE_MODULES = (*_RANDOM_MODULES, "time", "os", "posix")
_UNTRACEABLE_BUILTINS = (isinstance, type, hasattr, id, next, print)


def _when_traced(original: Any, traced: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        chosen = traced if any(isinstance(arg, Traced) for arg in args) else original
        return chosen(*args, **kwargs)

    if isinstance(original, type):
        stand_in.dtype = np.dtype(original)  # type: ignore[attr-defined]  # for `dtype=float`
    return stand_in


def _extremum(original: Any, beats: np.ufunc) -> Callable[..., Any]:
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        if kwargs or not any(isinstance(item, Traced) for item in items):
            return original(items, **kwargs)
        return functools.reduce(lambda best, item: select(beats(item, best), item, best), items)

    return stand_in


def _writable(original: Any) -> Callable[..., Any]:
    """A constructor whose float arrays can be assigned traced values."""

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        array = original(*args, **kwargs)
        return array.astype(object).view(TracedArray) if array.dtype == float else array

    return stand_in


def _converter(original: Any) -> Callable[..., Any]:
    def stand_in(value: Any, dtype: Any = None, **kwargs: Any) -> Any:
        if not is_traced(value) or np.dtype(dtype) != float:
            return original(value, dtype, **kwargs)
        array = original(boxed(value), **kwargs).view(TracedArray)
        return array if dtype is None else array * 1.0

    return stand_in


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_STAND_INS: dict[Any, Any] = {
    **{
        getattr(math, name): _when_traced(getattr(math, name), functools.partial(apply, rule))
        for name, rule in _MATH.items()
    },
    math.log: _when_traced(math.log, _log),
    math.hypot: _when_traced(math.hypot, lambda *sides: functools.reduce(np.hypot, sides, 0.0)),
    float: _when_traced(float, real),
    np.float64: _when_traced(np.float64, real),
    int: _when_traced(int, np.trunc),
    bool: _when_traced(bool, flag),
    min: _extremum(min, np.less),
    max: _extremum(max, np.greater),
    np.empty: _writable(np.zeros),
    **{make: _writable(make) for make in (np.zeros, np.ones, np.full)},
    **{make: _converter(make) for make in (np.array, np.asarray)},
}
_BY_IDENTITY = {id(original): stand_in for original, stand_in in _STAND_INS.items()}


class TracingRebinder(Rebinder):
    """Copies a function so that it can run on traced values."""

    def opens(self, module: types.ModuleType) -> bool:
        return module in (np, math) or (super().opens(module) and not _is_untraceable(module))

    def translate(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        if isinstance(value, types.MethodType):
            return types.MethodType(self.translate(value.__func__), value.__self__)
        if isinstance(value, functools.partial):
            return functools.partial(self.translate(value.func), *value.args, **value.keywords)
        return super().translate(value, names)

    def leaf(self, value: Any) -> Any:
        return _Refusal(value) if _is_untraceable(value) else _BY_IDENTITY.get(id(value), value)


def _comes_from(value: Any, modules: tuple[str, ...]) -> bool:
    return f"{package_of(value)}.".startswith(tuple(f"{name}." for name in modules))


def _is_untraceable(value: Any) -> bool:
    is_builtin = any(value is builtin for builtin in _UNTRACEABLE_BUILTINS)
    return is_builtin or _comes_from(value, _UNTRACEABLE_MODULES)


class _Refusal:
    """Ends the trace if it is used. A name alone is no use: `rng.random` names `np.random` too."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __getattr__(self, name: str) -> NoReturn:
        self()

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        if _comes_from(self._value, _RANDOM_MODULES):
            raise ForeignRandomness
        raise Untraceable(f"it uses {getattr(self._value, '__name__', self._value)}")
