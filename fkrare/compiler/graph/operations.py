"""The table of operations: a row says all that any pass needs to know of one.

An operation has the name of its function in NumPy or `scipy.special`. The rules are written with
NumPy's functions, so each works alike on plain arrays and on traced ones.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph import intervals as on
from fkrare.compiler.graph.intervals import Rule, decreasing, even, increasing, within
from fkrare.typing import Array, Integers, Numeric

Number = TypeVar("Number")
Code = Callable[..., Any]
"""A function on `code.vectors.Vector`s, which belong to a higher layer and cannot be named here."""
_LN2, _LN10, _ROOT_PI = math.log(2), math.log(10), math.sqrt(math.pi)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@attrs.frozen
class Operation:
    """One function of numbers, applied element by element.

    Attributes
    ----------
    bounds : function
        Its rule of interval arithmetic.
    partials : function or None
        From its value and its operands, its derivative in each. None if it changes only in steps.
    code : function or None
        The same on `code.vectors.Vector`s. With None, the library's own function is called.
    rounds : bool
        Whether `code` may differ from the library in the last bits.
    flags : str
        "gives" if the value is a flag, and "takes" if the operands are too.
    """

    bounds: Rule
    partials: Callable[..., Sequence[Numeric]] | None
    code: Code | None = None
    rounds: bool = False
    flags: str = ""


def _method(name: str, *details: str) -> Code:
    return lambda x, *others: getattr(x, name)(*details, *others)


def _llvm(name: str) -> Code:
    return _method("intrinsic", name)


def _smooth(
    bounds: Rule,
    derivative: Callable[[Array, Array], Numeric],
    code: Code | None = None,
    rounds: bool = False,
) -> Operation:
    """A function y of one number x, whose derivative is ``derivative(y, x)``."""
    return Operation(bounds, lambda y, x: (derivative(y, x),), code, rounds)


def _comparison(bounds: Rule, code: Code) -> Operation:
    return Operation(bounds, None, code, flags="gives")


def _logic(bounds: Rule, code: Code) -> Operation:
    return Operation(bounds, None, code, flags="takes")


def _choice_partials(first: Array) -> tuple[Array, Array]:
    """The partials of a choice between two operands."""
    return np.where(first, 1.0, 0.0), np.where(first, 0.0, 1.0)


def _power_partials(y: Array, x: Array, p: Array) -> tuple[Array, Array]:
    """Of y = x**p, with the limits at p = 0 and y = 0, where the formulas may give NaN."""
    return np.where(p == 0, 0.0, p * np.power(x, p - 1)), np.where(y == 0, 0.0, y * np.log(x))


def _trigamma(x: Array) -> Array:
    """By reflection, recurrence and the asymptotic series (Abramowitz and Stegun, 6.4)."""
    # The reflection formula takes x <= 0 to 1 - x, and 12 steps of the recurrence go on from there
    # to beyond 12, where the first term left out of the series is about 2e-15.
    right = np.where(x > 0, x, 1 - x)
    far = 1 / (right + 12)
    # The coefficients are the Bernoulli numbers B10, B8, B6, B4 and B2.
    series = np.polyval([5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6], far * far)
    value = sum(1 / np.square(right + k) for k in range(12)) + far * (
        1 + far * (0.5 + far * series)
    )
    trigamma: Array = np.where(x > 0, value, np.square(math.pi / np.sin(math.pi * x)) - value)
    return trigamma


def _psi(x: Array) -> Array:
    return function_of("psi")(x)


# In the derivatives, y is the operation's value, and x, or a and b, are its operands.
OPERATIONS: dict[str, Operation] = {
    "add": Operation(increasing, lambda y, a, b: (1.0, 1.0), operator.add),
    "subtract": Operation(on.falling_in_second, lambda y, a, b: (1.0, -1.0), operator.sub),
    "multiply": Operation(on.product, lambda y, a, b: (b, a), operator.mul),
    "divide": Operation(on.quotient, lambda y, a, b: (np.divide(1, b), -y / b), operator.truediv),
    "negative": _smooth(decreasing, lambda y, x: -1.0, code=operator.neg),
    "absolute": _smooth(even, lambda y, x: np.copysign(1.0, x), code=_llvm("fabs")),
    "sqrt": _smooth(within(0), lambda y, x: 0.5 / y, code=_llvm("sqrt")),
    "power": Operation(on.power, _power_partials, rounds=True),
    "fmod": Operation(on.remainder, lambda y, a, b: (1.0, np.rint((y - a) / b)), _method("fmod")),
    "copysign": Operation(
        on.signed,
        lambda y, a, b: (np.copysign(1.0, a) * np.copysign(1.0, b), 0.0),
        _llvm("copysign"),
    ),
    # `a != a` picks out NaN, which NumPy's maximum and minimum pass on.
    "maximum": Operation(
        increasing,
        lambda y, a, b: _choice_partials(a >= b),
        lambda a, b: ((a >= b) | (a != a)).where(a, b),
    ),
    "minimum": Operation(
        increasing,
        lambda y, a, b: _choice_partials(a <= b),
        lambda a, b: ((a <= b) | (a != a)).where(a, b),
    ),
    "where": Operation(on.choice, lambda y, c, a, b: (0.0, *_choice_partials(c)), _method("where")),
    # Piecewise constant functions
    **{name: Operation(increasing, None, _llvm(name)) for name in ("floor", "ceil", "trunc")},
    "rint": Operation(increasing, None, _llvm("rint")),
    "less": _comparison(on.falling_in_first, operator.lt),
    "less_equal": _comparison(on.falling_in_first, operator.le),
    "greater": _comparison(on.falling_in_second, operator.gt),
    "greater_equal": _comparison(on.falling_in_second, operator.ge),
    "equal": _comparison(on.equal, operator.eq),
    "not_equal": _comparison(on.unequal, operator.ne),
    "logical_and": _logic(increasing, operator.and_),
    "logical_or": _logic(increasing, operator.or_),
    "logical_xor": _logic(on.either, operator.xor),
    "logical_not": _logic(decreasing, operator.invert),
    "bitwise_and": Operation(on.bits, None, _method("on_integers", "and")),
    "bitwise_or": Operation(on.bits, None, _method("on_integers", "or")),
    "bitwise_xor": Operation(on.bits, None, _method("on_integers", "xor")),
    # Elementary functions
    "exp": _smooth(increasing, lambda y, x: y, code=_method("exp"), rounds=True),
    "log": _smooth(within(0), lambda y, x: 1 / x, code=_method("log"), rounds=True),
    "exp2": _smooth(increasing, lambda y, x: _LN2 * y),
    "expm1": _smooth(increasing, lambda y, x: y + 1),
    "log2": _smooth(within(0), lambda y, x: 1 / (_LN2 * x)),
    "log10": _smooth(within(0), lambda y, x: 1 / (_LN10 * x)),
    "log1p": _smooth(within(-1), lambda y, x: 1 / (1 + x)),
    "logaddexp": Operation(increasing, lambda y, a, b: (np.exp(a - y), np.exp(b - y))),
    "cbrt": _smooth(increasing, lambda y, x: 1 / (3 * y * y)),
    "hypot": Operation(even, lambda y, a, b: (a / y, b / y)),
    "sin": _smooth(on.wave(math.pi / 2), lambda y, x: np.cos(x)),
    "cos": _smooth(on.wave(0.0), lambda y, x: -np.sin(x)),
    "tan": _smooth(on.tangent, lambda y, x: 1 + y * y),
    "arcsin": _smooth(within(-1, 1), lambda y, x: 1 / np.sqrt(1 - x * x)),
    "arccos": _smooth(within(-1, 1, decreasing), lambda y, x: -1 / np.sqrt(1 - x * x)),
    "arctan": _smooth(increasing, lambda y, x: 1 / (1 + x * x)),
    "arctan2": Operation(on.angle, lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "sinh": _smooth(increasing, lambda y, x: np.cosh(x)),
    "cosh": _smooth(even, lambda y, x: np.sinh(x)),
    "tanh": _smooth(increasing, lambda y, x: 1 - y * y),
    "arcsinh": _smooth(increasing, lambda y, x: 1 / np.sqrt(x * x + 1)),
    "arccosh": _smooth(within(1), lambda y, x: 1 / np.sqrt(x * x - 1)),
    "arctanh": _smooth(within(-1, 1), lambda y, x: 1 / (1 - x * x)),
    # Special functions
    "erf": _smooth(increasing, lambda y, x: 2 / _ROOT_PI * np.exp(-x * x)),
    "erfc": _smooth(decreasing, lambda y, x: -2 / _ROOT_PI * np.exp(-x * x)),
    "erfinv": _smooth(within(-1, 1), lambda y, x: _ROOT_PI / 2 * np.exp(y * y)),
    "ndtr": _smooth(increasing, lambda y, x: np.exp(-x * x / 2) / _ROOT_TWO_PI),
    "log_ndtr": _smooth(increasing, lambda y, x: np.exp(-x * x / 2 - y) / _ROOT_TWO_PI),
    "ndtri": _smooth(within(0, 1), lambda y, x: _ROOT_TWO_PI * np.exp(y * y / 2)),
    "expit": _smooth(
        increasing, lambda y, x: y * (1 - y), code=lambda x: 1 / (1 + (-x).exp()), rounds=True
    ),
    "logit": _smooth(within(0, 1), lambda y, x: 1 / (x * (1 - x))),
    "gamma": _smooth(on.gamma, lambda y, x: y * _psi(x)),
    "gammaln": _smooth(on.gamma, lambda y, x: _psi(x)),
    "psi": _smooth(on.digamma, lambda y, x: _trigamma(x)),
}


@functools.cache
def function_of(name: str) -> Callable[..., Array]:
    """The library's function of that name."""
    library = np
    if not hasattr(library, name):
        from scipy import special  # slow to import

        library = special
    function: Callable[..., Array] = getattr(library, name)
    return function


def c_name(name: str) -> str:
    """The name of the operation's function in the C library, which `math` calls."""
    return {"power": "pow", "gamma": "tgamma", "gammaln": "lgamma"}.get(
        name, name.replace("arc", "a")
    )


def compute(name: str, *operands: ArrayLike, library: str | None = None) -> Array:
    """An operation on plain numbers or arrays. `library` is "c" to round as `math` does."""
    if library and not any(map(np.ndim, operands)):
        with contextlib.suppress(ArithmeticError, ValueError):
            function = getattr(math, c_name(name).replace("tgamma", "gamma"))
            return cast(Array, np.float64(function(*operands)))
    if name.startswith("bitwise_"):
        return 1.0 * function_of(name)(*(np.asarray(each).astype(np.int64) for each in operands))
    return function_of(name)(*operands)


def whole_power(base: Number, exponent: float) -> Number:
    """A power with a whole exponent other than 0, by repeated squaring."""
    if exponent < 0:
        return cast(Number, 1.0 / cast(Any, whole_power(base, -exponent)))
    if exponent == 1:
        return base
    root: Any = whole_power(base, exponent // 2)
    return cast(Number, root * root * base if exponent % 2 else root * root)


def is_small_whole(exponent: object) -> bool:
    """Whether a power is quicker by `whole_power`, which then takes at most 10 products."""
    return isinstance(exponent, float) and exponent.is_integer() and 0 < abs(exponent) <= 64


@attrs.frozen
class ArrayOperation:
    """A function of whole flat arrays. Each rule takes the node's detail first.

    Attributes
    ----------
    function : function
        ``function(detail, *operands)`` is its value.
    transpose : function
        ``transpose(detail, k, adjoint, *operands)`` is the adjoint of operand k.
    bounds : function
        Its rule of interval arithmetic.
    linear_in : tuple of tuples
        The function is linear in each of these groups of operands. An empty group is all of them.
    """

    function: Callable[..., Array]
    transpose: Callable[..., Array]
    bounds: Rule = increasing
    linear_in: tuple[tuple[int, ...], ...] = ((),)


def _gather(places: Integers | int, *sources: Array) -> Array:
    gathered: Array = np.concatenate([np.ravel(source) for source in sources])[places]
    return gathered


def _scatter(places: Integers | int, k: int, adjoint: Array, *sources: Array) -> Array:
    """The transpose of `_gather`: each element of source k sums the adjoints of its readers.

    A traced array has no scatter-add. So the readers of each element go in a row of a table,
    which is padded with the place of a zero, and the rows are gathered and summed.
    """
    places = np.ravel(places) - sum(map(np.size, sources[:k]))
    size = np.size(sources[k])
    (readers,) = np.nonzero((places >= 0) & (places < size))
    readers = readers[np.argsort(places[readers], kind="stable")]
    rows = places[readers]
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.full((size, columns.max() + 1), len(places))
    table[rows, columns] = readers
    return np.reshape(np.sum(np.append(adjoint, 0.0)[table], axis=1), np.shape(sources[k]))


def _row_sums(length: int, x: Array) -> Array:
    return np.cumsum(np.reshape(x, (-1, length)), axis=1)


def _matmul(inner: int, a: Array, b: Array) -> Array:
    """The flat product of flat matrices of the shapes (m, inner) and (inner, n)."""
    return np.ravel(np.reshape(a, (-1, inner)) @ np.reshape(b, (inner, -1)))


def _matmul_transpose(inner: int, k: int, adjoint: Array, a: Array, b: Array) -> Array:
    a, b = np.reshape(a, (-1, inner)), np.reshape(b, (inner, -1))
    adjoint = np.reshape(adjoint, (len(a), -1))
    return np.ravel(a.T @ adjoint if k else adjoint @ b.T)


def _row_products(shape: tuple[int, int], a: Array, b: Array) -> Array:
    """With a of the shape (m, k) and b of (m, k, n), row i of the result is a[i] @ b[i]."""
    return np.ravel(np.sum(np.reshape(a, (*shape, 1)) * np.reshape(b, (*shape, -1)), axis=1))


def _row_products_transpose(
    shape: tuple[int, int], k: int, adjoint: Array, a: Array, b: Array
) -> Array:
    adjoint = np.reshape(adjoint, (shape[0], 1, -1))
    if k:
        return np.ravel(np.reshape(a, (*shape, 1)) * adjoint)
    return np.ravel(np.sum(np.reshape(b, (*shape, -1)) * adjoint, axis=2))


def _take_transpose(_: None, k: int, adjoint: Array, table: Array, index: Array) -> Array:
    # `hit[i, j]` is whether look-up j reads entry i. The value is piecewise constant in the index.
    hit = np.arange(np.size(table))[:, np.newaxis] == np.clip(
        np.trunc(np.ravel(index)), 0, np.size(table) - 1
    )
    return 0.0 * index if k else np.sum(np.where(hit, np.ravel(adjoint), 0.0), axis=1)


def _take(_: None, table: Array, index: Array) -> Array:
    # np.take looks for traced values in its table alone.
    if rules := getattr(index, "rules", None):
        entries: Array = rules["take"](table, index)
        return entries
    return np.take(table, np.nan_to_num(index).astype(int), mode="clip")


ARRAY_OPERATIONS: dict[str, ArrayOperation] = {
    # Elements of the operands, laid end to end, at fixed places.
    "gather": ArrayOperation(_gather, _scatter),
    # The sums, and the running sums, of consecutive rows of a given length, from the left.
    "sum": ArrayOperation(
        lambda length, x: _row_sums(length, x)[:, -1],
        lambda length, k, adjoint, x: np.repeat(adjoint, length),
    ),
    "cumsum": ArrayOperation(
        lambda length, x: np.ravel(_row_sums(length, x)),
        lambda length, k, adjoint, x: np.ravel(_row_sums(length, adjoint[::-1]))[::-1],
    ),
    "matmul": ArrayOperation(_matmul, _matmul_transpose, on.matrix_product, ((0,), (1,))),
    # Each row of a matrix of a given shape, times a matrix of its own.
    "row_products": ArrayOperation(
        _row_products, _row_products_transpose, on.matrix_product, ((0,), (1,))
    ),
    # Elements of a table at traced places, which are clipped to it.
    "take": ArrayOperation(_take, _take_transpose, on.lookup, ((0,),)),
}
