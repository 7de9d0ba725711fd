"""Checked conversion of the numbers in a problem."""

import numpy as np

from fkrare.errors import ProblemError
from fkrare.typing import Floats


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
