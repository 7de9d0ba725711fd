"""The functions of `math` and NumPy that can be read, each with its Python meaning."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph import array_functions, reductions
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, apply, real, where
from fkrare.compiler.reading.indexing import cast_to, get_item
from fkrare.compiler.reading.operators import elementwise, store_result
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import (
    Value,
    describe,
    is_array,
    is_known,
    is_number,
    known,
    on_examples,
    raw,
    types_of,
)
from fkrare.functions.integers import EXACT_INTEGERS
from fkrare.typing import Array

Rule = Callable[..., object]
"""Reads a call to one function. It takes the reading, and then the function's own arguments."""
_NUMPY_COST = 3000
"""Rough nanoseconds for Python to call one of NumPy's functions on a small array."""


def number(value: object) -> Array:
    """One number as a double, traced or plain."""
    if not is_number(value):
        raise Untraceable(f"it uses {describe(value)} as one number", "Index it first.")
    return real(raw(value))


def _from_math(rule: Callable[..., Array], kind: type = float, *, may_raise: bool = True) -> Rule:
    """The rule for a function of `math`, whose result has the type `kind`.

    Where `math` raises an error, the same function of doubles gives NaN or infinity. So one that
    `may_raise` gets a check that its result is finite.
    """

    def read(reading: Reading, *args: object) -> object:
        result = rule(*(Traced.of(reading.graph, number(each)) for each in args))
        if may_raise:
            reading.require(np.isfinite(result))
        return reading.value(result, (kind,))

    return read


def _in_c(name: str) -> Callable[..., Array]:
    """An operation as the C library computes it, which is what `math` calls."""
    return functools.partial(apply, name, library="c")


def _log(x: Array, base: Array | None = None) -> Array:
    # A base of 0 is an error in Python, but its logarithm of -inf would give a finite quotient.
    return _in_c("log")(x) if base is None else _log(x) / where(base > 0, _log(base), math.nan)


def _isclose(
    reading: Reading, a: object, b: object, *, rel_tol: object = 1e-9, abs_tol: object = 0.0
) -> object:
    """`math.isclose`, with its defaults. An infinity is close only to itself."""
    x, y, relative, absolute = map(number, (a, b, rel_tol, abs_tol))
    near = abs(x - y) <= np.maximum(relative * np.maximum(abs(x), abs(y)), absolute)
    return reading.value((near & np.isfinite(x - y)) | (x == y), (bool,))


def _factorial(reading: Reading, n: object) -> object:
    reading.require(number(n) >= 0)
    return get_item(reading, tuple(map(math.factorial, range(19))), n)  # 19! is beyond 2**53.


def rounded(reading: Reading, value: object, digits: int | None = None) -> object:
    """`round`."""
    if digits is None:
        return MATH["rint"](reading, value)
    if not 0 <= known(digits) <= 22:  # 10**22 is the last power of ten that a double holds exactly.
        raise Untraceable(f"it rounds to {digits} digits")
    # Python decides a near tie by the exact decimal digits, so such a tie fails a check.
    if float in types_of(value):
        scaled = number(value) * 10.0**digits
        reading.require((abs(scaled - np.rint(scaled)) != 0.5) & (abs(scaled) < EXACT_INTEGERS / 2))
    return reading.typed(np.round(number(value), digits), on_examples(round, [value, digits]))


_SAME_NAMES = (
    "exp",
    "exp2",
    "expm1",
    "log2",
    "log10",
    "log1p",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
)
MATH: dict[str, Rule] = {
    **{name: _from_math(_in_c(name)) for name in (*_SAME_NAMES, "gamma")},
    **{name: _from_math(_in_c(name), may_raise=False) for name in ("tanh", "erf", "erfc", "cbrt")},
    **{
        f"a{name}": _from_math(_in_c(f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{name: _from_math(getattr(np, name), int) for name in ("floor", "ceil", "trunc", "rint")},
    **{name: _from_math(getattr(np, name)) for name in ("sqrt", "fmod")},
    **{
        name: _from_math(getattr(np, name), may_raise=False)
        for name in ("fabs", "degrees", "radians")
    },
    **{
        name: _from_math(getattr(np, name), bool, may_raise=False)
        for name in ("isnan", "isinf", "isfinite")
    },
    "log": _from_math(_log),
    "lgamma": _from_math(_in_c("gammaln")),
    "pow": _from_math(functools.partial(array_functions.power, library="c")),
    "hypot": _from_math(lambda *sides: functools.reduce(_in_c("hypot"), sides[1:], abs(sides[0]))),
    "atan2": lambda reading, *args: reading.call(float, reading.call(np.arctan2, *args)),
    "copysign": lambda reading, *args: reading.call(float, reading.call(np.copysign, *args)),
    "isclose": _isclose,
    "factorial": _factorial,
}
"""The rules for the functions of `math`, by name. "rint" serves `round`."""
to_float = _from_math(lambda x: x, may_raise=False)


def call_ufunc(reading: Reading, ufunc: np.ufunc, /, *args: object, out: object = None) -> object:
    """Call a ufunc, whose `out` may be given by name or after its inputs."""
    result = elementwise(reading, ufunc, ufunc, args[: ufunc.nin])
    target = args[ufunc.nin] if args[ufunc.nin :] else out
    return result if target is None else store_result(reading, target, result)


def call_numpy(
    reading: Reading,
    function: Callable[..., object],
    rule: Callable[..., Any],
    args: Sequence[object],
    kwargs: Mapping[str, object],
) -> object:
    """Call a function of NumPy's. `rule` gives the value, and the real function its type."""
    examples = on_examples(function, args, kwargs)
    given = raw(list(args))
    if function.__name__ in (*array_functions.JOINING, "select") and isinstance(
        given[0], list | tuple
    ):
        given[0] = [Traced.of(reading.graph, each) for each in given[0]]
    elif not isinstance(given[0], str):
        given[0] = Traced.of(reading.graph, given[0])
    result = rule(*given, **raw(dict(kwargs)))
    integers = not isinstance(examples[0], list | tuple) and np.int64 in types_of(*examples)
    if integers and rule not in _WITHOUT_SIZE_CHECK:
        reading.require(abs(real(result)) < EXACT_INTEGERS)
    reading.cost += _NUMPY_COST
    return reading.typed(result, examples)


# These only select or add integers, so their results are not checked against 2**53.
_WITHOUT_SIZE_CHECK = [
    array_functions.FUNCTIONS[name]
    for name in ("where", "sum", "max", "min", "clip", "concatenate")
]


def rearranged(
    reading: Reading,
    function: Callable[..., ArrayLike],
    array: object,
    /,
    *args: object,
    **kwargs: object,
) -> object:
    """A function that only moves elements, such as `np.reshape`.

    The real function moves the slots, so it gives a view just where it would on numbers.
    """
    if not is_array(array):
        array = reading.call(np.array, array)
    slots = function(Traced.of(reading.graph, raw(array)).slots, *known(args), **known(kwargs))
    reading.cost += _NUMPY_COST
    return reading.value(
        Traced(reading.graph, slots), types_of(array), isinstance(slots, np.ndarray)
    )


def converted(
    reading: Reading,
    function: Callable[..., object],
    value: object,
    /,
    *args: object,
    **kwargs: object,
) -> object:
    """A function that makes an array or a scalar of some type, such as `np.asarray`."""
    args = known(args)
    kwargs = known(kwargs)
    same = []

    def convert(example: object) -> object:
        result = function(example, *args, **kwargs)
        same.append(result is example)
        return result

    examples = on_examples(convert, [value])
    # Where NumPy gives back the same array, so must the rule, for later writes to be shared.
    if is_array(value) and any(same):
        if not all(same):
            raise Untraceable(
                "it converts an array whose type varies", "Use np.array, which copies."
            )
        return value
    kinds = types_of(*examples)
    numbers = cast_to(reading, value, kinds) if len(kinds) == 1 else raw(value)
    return reading.typed(
        np.reshape(Traced.of(reading.graph, numbers), np.shape(examples[0])), examples
    )


def _filled(function: Callable[..., object], fill: object = None) -> Rule:
    """The rule for a function that fills a new array, with `fill` or with its own argument."""

    def read(reading: Reading, *args: object, **kwargs: object) -> object:
        value = fill if fill is not None else args[1] if args[1:] else kwargs["fill_value"]
        first = known(args[0]) if function is np.full else args[0]
        examples = on_examples(function, [first, *args[1:]], kwargs)
        kinds = types_of(*examples)
        numbers = Traced.of(
            reading.graph, cast_to(reading, value, kinds) if len(kinds) == 1 else raw(value)
        )
        return reading.typed(np.broadcast_to(numbers, examples[0].shape), examples)

    return read


def _taken(reading: Reading, array: object, index: object) -> object:
    return get_item(reading, reading.call(np.ravel, array), index)


def _from_iterable(reading: Reading, items: object, dtype: object) -> object:
    return reading.call(np.array, reading.call(list, items), dtype)


def _measure(function: Callable[..., object]) -> Rule:
    """The rule for a function of the shape alone, which the array of slots can answer."""
    return lambda reading, value, *args: function(
        Traced.of(reading.graph, raw(value)).slots, *known(args)
    )


def _searching(function: Callable[..., object]) -> Rule:
    """The rule for a search in a sorted array, with a check that it is sorted."""

    def read(reading: Reading, edges: object, /, *args: object, **kwargs: object) -> object:
        grid = np.ravel(Traced.of(reading.graph, raw(edges)))
        reading.require(grid[1:] >= grid[:-1])  # Otherwise the answer depends on the method.
        return call_numpy(
            reading, function, array_functions.FUNCTIONS["searchsorted"], [edges, *args], kwargs
        )

    return read


_CONVERTERS = (
    np.array,
    np.asarray,
    np.asanyarray,
    np.ascontiguousarray,
    np.float64,
    np.int64,
    np.bool_,
)
NUMPY: dict[object, Rule] = {
    **{f: (lambda reading, *a, _f=f, **k: converted(reading, _f, *a, **k)) for f in _CONVERTERS},
    **{f: _measure(f) for f in (np.shape, np.ndim, np.size)},
    np.full: _filled(np.full),
    np.full_like: _filled(np.full_like),
    np.ones_like: _filled(np.ones_like, 1),
    np.zeros_like: _filled(np.zeros_like, 0),
    np.empty_like: _filled(np.empty_like, 0),
    np.isscalar: lambda reading, value: is_number(value) and not is_array(value),
    np.take: _taken,
    np.fromiter: _from_iterable,
    np.searchsorted: _searching(np.searchsorted),
}
"""The rules for those of NumPy's functions that need more than `call_numpy`."""
_IDENTITIES = {
    "sum": 0,
    "count_nonzero": 0,
    "prod": 1,
    "any": False,
    "all": True,
    "max": -math.inf,
    "min": math.inf,
}
"""The identity element of each reduction."""


def of_selection(reading: Reading, name: str, selection: Value) -> object:
    """A reduction of the elements that a mask picks. The others are replaced by its identity."""
    whole = attrs.evolve(selection, mask=None)
    mask: Any = selection.mask
    if name not in (*_IDENTITIES, "mean"):
        raw(selection)  # It raises the error for a length that varies.
    if name in ("max", "min"):
        reading.require(np.any(mask))  # NumPy raises an error for an empty array.
    padded = Traced.of(reading.graph, where(mask, whole.traced, _IDENTITIES.get(name, 0)))
    if name in ("sum", "mean"):
        result = reductions.reduce(reductions.in_order, padded)
        result = result / np.sum(mask) if name == "mean" else result
    else:
        result = getattr(np, name)(padded)
    return reading.typed(result, on_examples(getattr(np, name), [whole]))


def call_array_method(
    reading: Reading, array: Any, name: str, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Call a method of an array or of a number.

    It gives `NotImplemented` if there is no rule but all is constant, so that the real method can
    be run.
    """

    def method(holder: object, *given: object, **named: object) -> Any:
        return getattr(holder, name)(*given, **named)

    if name in ("reshape", "transpose", "flatten", "copy") and is_array(array):
        return rearranged(reading, method, array, *args, **kwargs)
    if name == "astype":
        return converted(reading, method, array, *args, **kwargs)
    if name == "fill":
        reading.heap.write_array(array, ..., cast_to(reading, args[0], types_of(array)))
    elif name == "sort":
        store_result(reading, array, reading.call(np.sort, array, *args, **kwargs))
    elif name in ("item", "tolist") and not args:
        numbers = Traced.of(reading.graph, raw(array))
        return reading.typed(
            np.ravel(numbers)[0] if name == "item" else numbers, on_examples(method, [array])
        )
    elif name == "is_integer":
        return reading.value(np.isfinite(x := number(array)) & (np.trunc(x) == x), (bool,))
    elif name == "clip":
        ends = dict(zip(("min", "max"), args, strict=False)) | dict(kwargs)
        return reading.call(np.clip, array, ends.get("min"), ends.get("max"))
    elif name in array_functions.FUNCTIONS or name == "take":
        return reading.call(getattr(np, name), array, *args, **kwargs)
    elif is_known([array, args, kwargs]):
        return NotImplemented
    else:
        raise Untraceable(f"it calls .{name} of {describe(array)}")
    return None
