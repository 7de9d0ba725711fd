"""How each of NumPy's functions of numbers is recorded, with NumPy's meaning."""

import functools
import math
from typing import Any

from fkrare.compiler import elementary
from fkrare.compiler.graph import Kind, Untraceable
from fkrare.compiler.values import Traced, flag, kind_of, real, record, select

_MAX_UNROLLED_POWER = 64

_ARITHMETIC = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "fmod": "frem",
    "negative": "fneg",
    "absolute": "llvm.fabs",
    "fabs": "llvm.fabs",
    "sqrt": "llvm.sqrt",
    "floor": "llvm.floor",
    "ceil": "llvm.ceil",
    "trunc": "llvm.trunc",
    "rint": "llvm.rint",
    "copysign": "llvm.copysign",
}
_COMPARISONS = {
    "less": "olt",
    "less_equal": "ole",
    "greater": "ogt",
    "greater_equal": "oge",
    "equal": "oeq",
    "not_equal": "une",
}
_C_LIBRARY = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "hypot", "cbrt", "erf", "erfc"),
    *("exp2", "expm1", "log2", "log10", "log1p"),
    *("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
)
NUMPY_NAMES = {
    **{operation: name for name, operation in reversed(_ARITHMETIC.items())},
    **{f"fcmp {operation}": name for name, operation in _COMPARISONS.items()},
    **{name.replace("arc", "a"): name for name in (*_C_LIBRARY, "exp", "log")},
    **{operation: f"logical_{operation}" for operation in ("and", "or", "xor")},
    "pow": "power",
}
"""From what a node records back to the function that it stands for."""


def _numeric(operation: str, kind: Kind, *operands: Any) -> Traced:
    return record(operation, kind, *map(real, operands))


def _library(name: str, *operands: Any) -> Traced:
    return record("library", Kind.REAL, *map(real, operands), detail=name)


def _logical(operation: str, left: Any, right: Any) -> Traced:
    return record(operation, Kind.FLAG, flag(left), flag(right))


def _bitwise(operation: str, left: Any, right: Any = True) -> Traced:
    if not kind_of(left) is kind_of(right) is Kind.FLAG:
        raise Untraceable("it works on the bits of integers")
    return _logical(operation, left, right)


def _elementary(name: str, x: Traced) -> Any:
    # A polynomial may differ from the C library in the last bit. That is nothing to a drift, but
    # it would move a whole lattice point across a boundary such as log(x) >= log(8).
    return _library(name, x) if x.graph.matches_libm else getattr(elementary, name)(real(x))


def _power(base: Any, exponent: Any) -> Any:
    base, exponent = real(base), real(exponent)
    if isinstance(exponent, Traced) or abs(exponent) > _MAX_UNROLLED_POWER:
        return _library("pow", base, exponent)
    if exponent == 0.5:
        return _numeric("llvm.sqrt", Kind.REAL, base)
    if not exponent.is_integer():
        return _library("pow", base, exponent)
    if exponent < 0:
        return 1.0 / _power(base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    root = _power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _remainder(a: Any, b: Any) -> Any:
    rest = _numeric("frem", Kind.REAL, a, b)
    return select((rest != 0.0) & ((rest < 0.0) != (real(b) < 0.0)), rest + b, rest)


def _floor_divide(a: Any, b: Any) -> Traced:
    return _numeric("llvm.rint", Kind.REAL, (a - _remainder(a, b)) / b)


def _maximum(a: Any, b: Any) -> Any:
    return select((real(a) >= real(b)) | (a != a), a, b)


def _minimum(a: Any, b: Any) -> Any:
    return select((real(a) <= real(b)) | (a != a), a, b)


def install() -> None:
    """Teach `Traced` every rule."""
    partial, rules = functools.partial, Traced.rules
    rules |= {name: partial(_numeric, op, Kind.REAL) for name, op in _ARITHMETIC.items()}
    rules |= {name: partial(_numeric, f"fcmp {op}", Kind.FLAG) for name, op in _COMPARISONS.items()}
    rules |= {name: partial(_library, name.replace("arc", "a")) for name in _C_LIBRARY}
    rules |= {name: partial(_elementary, name) for name in ("exp", "log")}
    for operation in ("and", "or", "xor"):
        rules[f"logical_{operation}"] = partial(_logical, operation)
        rules[f"bitwise_{operation}"] = partial(_bitwise, operation)
    rules |= {
        "logical_not": lambda x: _logical("xor", x, True),
        "invert": partial(_bitwise, "xor"),
        "positive": real,
        "conjugate": real,
        "square": lambda x: x * x,
        "reciprocal": lambda x: 1.0 / x,
        "power": _power,
        "remainder": _remainder,
        "floor_divide": _floor_divide,
        "maximum": _maximum,
        "minimum": _minimum,
        "clip": lambda x, low, high: _minimum(_maximum(x, low), high),
        "sign": lambda x: select(x > 0.0, 1.0, select(x < 0.0, -1.0, x)),
        "isnan": lambda x: x != x,
        "isinf": lambda x: abs(x) == math.inf,
        "isfinite": lambda x: abs(x) < math.inf,
    }
