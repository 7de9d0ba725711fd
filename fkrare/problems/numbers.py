"""Checked conversion of the numbers in a problem."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fkrare.errors import ProblemError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Array = NDArray[Any]
"""Of any type of number. While a step is recorded it may be a `Traced`, which acts as one."""
Numeric = Array | float
"""An `Array`, or a plain number or truth value, which is what a constant is while recording."""
State: TypeAlias = Any
"""A state of the user's process: a number, an array, or any object of theirs."""


def numeric(value: object) -> Floats | None:
    """A float copy of a number or a rectangular nest of numbers, or None if it is neither."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None


def finite_array(value: object, what: str, form: str, max_ndim: int) -> Floats:
    """`value` as a read-only array; `what` and `form` word the error if it is not one."""
    array = numeric(value)
    if array is None or array.ndim > max_ndim or array.size == 0:
        raise ProblemError(f"{what} must be {form}, not {value!r}.")
    if not np.isfinite(array).all():
        raise ProblemError(f"{what} must be finite, but {value!r} is NaN or infinite.")
    array.flags.writeable = False
    return array


def finite_number(value: object, what: str) -> float:
    return float(finite_array(value, what, "a number", 0))


def describe_shape(shape: tuple[int, ...]) -> str:
    if not shape:
        return "a number"
    return f"a vector of length {shape[0]}" if len(shape) == 1 else f"an array of shape {shape}"
