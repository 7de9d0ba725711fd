"""NumPy's functions on traced arrays, in terms of the table of operations."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fkrare.compiler.graph import reductions
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.operations import OPERATIONS, function_of, is_small_whole, whole_power
from fkrare.compiler.graph.reductions import Axes, folding, matmul, reduce, take, total, traced
from fkrare.compiler.graph.traced import Slots, Traced, apply, flag, graph_of, real, where
from fkrare.typing import Array, Numeric

MAX_SORTED = 32
"""Sorting n numbers takes about n**2 / 2 comparisons, and each is written out in the code."""
Rule = Callable[..., Array]
"""Records one of NumPy's functions, and takes the same arguments."""

REARRANGING = (
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims", "copy"),
    *("roll", "flip", "fliplr", "flipud", "rot90", "tile", "repeat", "broadcast_to", "delete"),
    *("atleast_1d", "atleast_2d", "diag", "diagonal", "triu", "tril"),
)
"""These only move the elements of their first argument, or fill in zeros, which are slot 0."""
JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack")
ON_OBJECTS = ("cross", "kron", "einsum", "tensordot", "convolve", "gradient", "trapezoid")
"""NumPy does these by plain arithmetic on an array of objects."""
_METHODS: dict[str, Rule] = {
    "flatten": lambda x: np.ravel(x).copy(),
    "conj": np.positive,
}


def _rearranging(function: Callable[..., Slots]) -> Rule:
    def rule(x: Traced, *args: object, **kwargs: object) -> Array:
        if graph_of(args, list(kwargs.values())) is not None:
            raise Untraceable(f"it gives np.{function.__name__} an argument that varies")
        return Traced(x.graph, function(x.slots, *args, **kwargs))

    return rule


def _joining(function: Callable[..., Slots]) -> Rule:
    def rule(parts: Sequence[ArrayLike], axis: int | None = 0) -> Array:
        parts = traced(*parts)
        slots = [part.slots for part in parts]
        return Traced(parts[0].graph, function(slots, axis) if axis != 0 else function(slots))

    return rule


def _append(x: Array, values: Array, axis: int | None = None) -> Array:
    return np.concatenate(traced(x, values), axis)


def _insert(x: Array, place: int | Sequence[int], values: Array, axis: int | None = None) -> Array:
    x, values = traced(x, values)
    return Traced(x.graph, np.insert(x.slots, place, values.slots, axis))


def _pad(
    x: Traced, pad_width: ArrayLike, mode: str = "constant", constant_values: ArrayLike = 0.0
) -> Array:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise Untraceable(f"it pads an array in the mode {mode}")
    fill = {"constant_values": Traced.of(x.graph, constant_values).slots} if mode[0] == "c" else {}
    return Traced(x.graph, np.pad(x.slots, pad_width, mode, **fill))  # type: ignore[call-overload]


def power(base: ArrayLike, exponent: ArrayLike, library: str | None = None) -> Array:
    known = exponent.plain() if isinstance(exponent, Traced) else exponent
    known = None if isinstance(known, Traced) or np.ndim(known) else float(known)  # type: ignore[arg-type]
    # NumPy's `**` has the same short cuts for the exponents 0.5, -1, 1 and 2.
    if known == 0.5:
        return np.sqrt(base)
    graph = graph_of(base)
    if graph and (known in (-1, 1, 2) or (graph.is_scalar and is_small_whole(known))):
        return whole_power(real(Traced(graph, Traced.of(graph, base).slots.copy())), known)  # type: ignore[arg-type]
    return apply("power", base, exponent, library=library)


def _remainder(a: Array, b: Array) -> Array:
    """Python's `%`, which has the sign of the divisor, from C's, which has that of the dividend."""
    rest = apply("fmod", a, b)
    return where(rest == 0, np.copysign(0.0, b), where((rest < 0) != (real(b) < 0), rest + b, rest))


def _floor_divide(a: Array, b: Array) -> Array:
    """Python's `//`. It agrees with `%`, which floor(a / b) need not, as for 1 // 0.1."""
    whole = np.rint((a - _remainder(a, b)) / b)
    return where(real(b) == 0, np.divide(a, b), where(whole == 0, 0.0 * np.divide(a, b), whole))


def _clip(x: Array, a_min: Numeric | None = None, a_max: Numeric | None = None) -> Array:
    x = x if a_min is None else np.maximum(x, a_min)
    return x if a_max is None else np.minimum(x, a_max)


_COMPOSITE_UFUNCS: dict[str, Rule] = {
    "positive": lambda x: np.copy(real(x)),
    "conjugate": lambda x: np.copy(real(x)),
    "fabs": np.absolute,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "power": power,
    "float_power": power,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "fmax": lambda a, b: where((a >= b) | (b != b), a, b),
    "fmin": lambda a, b: where((a <= b) | (b != b), a, b),
    "clip": _clip,
    "sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, abs(x))),
    "heaviside": lambda x, half: where(x > 0, 1.0, where(x < 0, 0.0, where(x == 0, half, x))),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "invert": lambda x: np.logical_not(x) if x.is_flag else -1.0 - x,
    "left_shift": lambda x, places: x * np.exp2(places),
    "right_shift": lambda x, places: np.floor(x / np.exp2(places)),
    "matmul": matmul,
}
_FOLDS = {
    "multiply": folding("multiply", 1.0),
    "maximum": folding("maximum"),
    "minimum": folding("minimum"),
    "logaddexp": folding("logaddexp"),
    "logical_or": reductions.any_true,
    "logical_and": reductions.all_true,
}


def knows_ufunc(ufunc: np.ufunc) -> bool:
    name = ufunc.__name__
    known = name in OPERATIONS or name in _COMPOSITE_UFUNCS
    # Another library's ufunc may have the same name. `np.clip` is a wrapper round its ufunc.
    return known and (name == "clip" or function_of(name) is ufunc)


def _ufunc(ufunc: np.ufunc, method: str, *inputs: Array, **options: Any) -> Array:
    """Record a call of a ufunc, or of its method `reduce`, `accumulate` or `outer`."""
    name = ufunc.__name__
    if not knows_ufunc(ufunc):
        raise Untraceable(f"it calls {name}")
    if method == "reduce" and (name == "add" or name in _FOLDS):
        along = total if name == "add" else functools.partial(reduce, _FOLDS[name])
        return along(inputs[0], options.pop("axis", 0), **options)
    if method == "accumulate" and (name == "add" or name in _FOLDS):
        return reductions.accumulate(name, inputs[0], **{"axis": 0} | options)
    if method == "outer":
        first, second = traced(*inputs)
        table: Array = ufunc(np.reshape(first, first.shape + (1,) * second.ndim), second, **options)
        return table
    if method != "__call__" or options:
        raise Untraceable(f"it calls {name} in a form that cannot be traced")
    if name.startswith("bitwise_") and all(each.is_flag for each in traced(*inputs)):
        name = name.replace("bitwise", "logical")
    if name in _COMPOSITE_UFUNCS:
        return _COMPOSITE_UFUNCS[name](*traced(*inputs))
    return apply(name, *inputs)


def _reducing(name: str) -> Rule:
    return lambda x, axis=None, *, keepdims=False: reduce(_FOLDS[name], x, axis, keepdims)


def _mean(x: Array, axis: Axes = None, *, keepdims: bool = False) -> Array:
    sums = total(x, axis, keepdims)
    return sums / (np.size(x) // np.size(sums))


def _variance(x: Array, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Array:
    sums = total(np.square(x - _mean(x, axis, keepdims=True)), axis, keepdims)
    return sums / (np.size(x) // np.size(sums) - ddof)


def _average(x: Array, axis: None = None, weights: Array | None = None) -> Array:
    if weights is None:
        return _mean(x, axis)
    x, weights = traced(x, weights)
    if x.shape != weights.shape:
        raise Untraceable("it averages with weights of another shape")
    return total(x * weights, axis) / total(weights, axis)


def _norm(x: Array, ord: float | None = None, axis: Axes = None, keepdims: bool = False) -> Array:
    if ord is not None and (np.ndim(cast(ArrayLike, axis)) or (axis is None and np.ndim(x) != 1)):
        raise Untraceable("it takes the norm of a matrix")
    if ord in (None, 2):
        return np.sqrt(total(x * x, axis, keepdims))
    if ord == math.inf:
        largest: Array = np.max(abs(x), axis, keepdims=keepdims)
        return largest
    if not 0 < ord < math.inf:
        raise Untraceable(f"it takes the norm of order {ord}")
    return total(abs(x) ** ord, axis, keepdims) ** (1 / ord)


def _place_of(extreme: Rule) -> Rule:
    """The rule for argmax or argmin: the first place that holds the extreme, or a NaN."""

    def rule(x: Array, axis: int | None = None) -> Array:
        x = np.ravel(x) if axis is None else np.moveaxis(x, axis, -1)
        best = (x == extreme(x, -1, keepdims=True)) | (x != x)
        place: Array = np.min(np.where(best, np.arange(x.shape[-1]), math.inf), -1)
        return place

    return rule


def _sort(x: Array, axis: int = -1) -> Array:
    """By a network of odd-even transpositions. As in NumPy, NaN comes last."""
    rows = list(np.moveaxis(x, axis, 0))
    if len(rows) > MAX_SORTED:
        raise Untraceable(f"it sorts more than {MAX_SORTED} numbers")
    for turn in range(len(rows)):
        for k in range(turn % 2, len(rows) - 1, 2):
            # `fmin` skips a NaN and `maximum` keeps it, so a NaN moves to the right.
            rows[k : k + 2] = np.fmin(*rows[k : k + 2]), np.maximum(*rows[k : k + 2])
    return np.moveaxis(traced(x, rows)[1], 0, axis)


def _diff(
    x: Array,
    n: int = 1,
    axis: int = -1,
    prepend: ArrayLike | None = None,
    append: ArrayLike | None = None,
) -> Array:
    parts = traced(*(part for part in (prepend, x, append) if part is not None))
    x = parts[prepend is not None]
    # A single number to prepend or append is stretched to one slice along the axis.
    edge = (*np.moveaxis(x, axis, -1).shape[:-1], 1)
    aligned = [np.moveaxis(p, axis, -1) if p.ndim else np.broadcast_to(p, edge) for p in parts]
    rows = cast(Traced, np.concatenate(aligned, axis=-1))
    for _ in range(n):
        rows = rows[..., 1:] != rows[..., :-1] if rows.is_flag else rows[..., 1:] - rows[..., :-1]
    return np.moveaxis(rows, -1, axis)


def _dot(a: Array, b: Array) -> Array:
    return matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(*traced(a, b))


def _polyval(p: Array, x: Array) -> Array:
    """By Horner's rule, with the highest coefficient first."""
    p, x = traced(p, x)
    return functools.reduce(lambda value, c: value * x + c, p, np.zeros(x.shape)[()])


def _increasing(edges: ArrayLike) -> ArrayLike:
    known = edges.plain() if isinstance(edges, Traced) else edges
    if graph_of(known) is not None or not np.all(np.diff(known) > 0):
        raise Untraceable("it searches a grid that is not fixed and increasing")
    return known


def _searchsorted(a: ArrayLike, v: ArrayLike, side: str = "left") -> Array:
    a, v = traced(a, v)
    count = reductions.count_below(a, v, strictly=side == "left")
    # NumPy puts NaN after everything. The test is skipped for a value with a continuous law.
    return count if v.node.continuous else where(v != v, float(len(a)), count)


def _interp(
    x: Array,
    xp: ArrayLike,
    fp: ArrayLike,
    left: Numeric | None = None,
    right: Numeric | None = None,
) -> Array:
    """Linear interpolation on a fixed grid, whose values may be traced."""
    x, grid, values = traced(x, _increasing(xp), fp)
    cell = reductions.count_below(grid[1:-1], x, strictly=False)
    slope = take((values[1:] - values[:-1]) / (grid[1:] - grid[:-1]), cell)
    inside = where(x == grid[-1], values[-1], slope * (x - take(grid, cell)) + take(values, cell))
    inside = where(x > grid[-1], values[-1] if right is None else right, inside)
    return where(x < grid[0], values[0] if left is None else left, inside)


def _select(
    condlist: Iterable[ArrayLike], choicelist: Iterable[ArrayLike], default: ArrayLike = 0.0
) -> ArrayLike:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = apply("where", condition, choice, default)
    return default


def _nan_to_num(
    x: Array, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Array:
    largest = float(np.finfo(float).max)
    x = where(x == math.inf, largest if posinf is None else posinf, x)
    return where(x != x, nan, where(x == -math.inf, -largest if neginf is None else neginf, x))


def _isclose(a: Array, b: Array, rtol: float = 1e-5, atol: float = 1e-8) -> Array:
    a, b = traced(a, b)
    close: Array = ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)
    return close


def _round(x: Array, decimals: int = 0) -> Array:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return np.rint(x / scale) * scale
    return np.rint(x * scale) / scale if decimals else np.rint(x)


def _filled_like(x: Traced, fill_value: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    return Traced(x.graph, np.full(x.shape, Traced.of(x.graph, fill_value).slots))


def _on_objects(function: Callable[..., object], *args: object, **kwargs: object) -> object:
    """For a function with no rule: run NumPy's own on arrays of single traced numbers."""

    def unrolled(value: object) -> object:
        if isinstance(value, list | tuple):
            return type(value)(map(unrolled, value))
        return np.asarray(value) if isinstance(value, Traced) else value

    graph = graph_of(args, list(kwargs.values()))
    result = function(
        *map(unrolled, args), **{name: unrolled(value) for name, value in kwargs.items()}
    )
    return Traced.of(graph, result) if graph and isinstance(result, np.ndarray) else result


def _attribute(x: Traced, name: str) -> object:
    """An attribute or a bound method of `np.ndarray`, for a traced array."""
    if name == "T":
        return np.transpose(x)
    if name in ("reshape", "transpose"):
        return lambda *axes: Traced(x.graph, getattr(x.slots, name)(*axes))
    if name == "astype":
        # All traced numbers are doubles, so a cast to integers only truncates.
        casts: dict[str, Callable[..., ArrayLike]] = {"b": flag, "i": np.trunc}
        return lambda kind: casts.get(np.dtype(kind).kind, np.positive)(x)
    rule = _METHODS.get(name) or Traced.rules.get(name)
    return functools.partial(rule, x) if rule else getattr(np.asarray(x), name)


FUNCTIONS: dict[str, Callable[..., ArrayLike]] = {
    **{name: _rearranging(getattr(np, name)) for name in REARRANGING},
    **{name: _joining(getattr(np, name)) for name in JOINING},
    "append": _append,
    "insert": _insert,
    "pad": _pad,
    "where": lambda condition, x, y: apply("where", condition, x, y),
    "select": _select,
    "clip": _clip,
    "round": _round,
    "around": _round,
    "nan_to_num": _nan_to_num,
    "isclose": _isclose,
    "allclose": lambda a, b, rtol=1e-5, atol=1e-8: np.all(_isclose(a, b, rtol, atol)),
    "array_equal": lambda a, b: np.shape(a) == np.shape(b) and np.all(np.equal(*traced(a, b))),
    "sum": lambda x, axis=None, *, keepdims=False: total(x, axis, keepdims),
    "count_nonzero": lambda x, axis=None: total(x != 0, axis),
    "prod": _reducing("multiply"),
    **dict.fromkeys(("max", "amax"), _reducing("maximum")),
    **dict.fromkeys(("min", "amin"), _reducing("minimum")),
    "any": _reducing("logical_or"),
    "all": _reducing("logical_and"),
    "ptp": lambda x, axis=None: np.max(x, axis) - np.min(x, axis),
    "mean": _mean,
    "average": _average,
    "var": _variance,
    "std": lambda x, axis=None, **options: np.sqrt(_variance(x, axis, **options)),
    "norm": _norm,
    "argmax": _place_of(np.max),
    "argmin": _place_of(np.min),
    "cumsum": functools.partial(reductions.accumulate, "add"),
    "cumprod": functools.partial(reductions.accumulate, "multiply"),
    "sort": _sort,
    "diff": _diff,
    "dot": _dot,
    "inner": lambda a, b: _dot(a, np.transpose(traced(a, b)[1])),
    "vdot": lambda a, b: matmul(*map(np.ravel, traced(a, b))),
    "outer": lambda a, b: np.multiply.outer(*map(np.ravel, traced(a, b))),
    "trace": lambda x: total(np.diagonal(x), -1),
    "polyval": _polyval,
    "searchsorted": _searchsorted,
    "digitize": lambda x, bins, right=False: _searchsorted(
        _increasing(bins), x, "left" if right else "right"
    ),
    "interp": _interp,
}
"""The rules whose values are the same as NumPy's, so that they may serve a user's function."""


def install() -> None:
    """Teach `Traced` every rule."""
    Traced.rules |= FUNCTIONS | {
        # The first three are the hooks that `Traced` calls. The rest are NumPy's functions.
        "ufunc": _ufunc,
        "objects": _on_objects,
        "attribute": _attribute,
        "shape": lambda x: x.shape,
        "ndim": lambda x: x.ndim,
        "size": lambda x, axis=None: np.size(x.slots, axis),
        "take": lambda table, index, mode="clip": take(np.ravel(table), index),
        "full_like": _filled_like,
        "zeros_like": functools.partial(_filled_like, fill_value=0.0),
        "ones_like": functools.partial(_filled_like, fill_value=1.0),
    }
