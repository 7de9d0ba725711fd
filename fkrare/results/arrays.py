"""Arrays as fields of results, which compare by value."""

import collections
import math
from typing import Any

import attrs
import numpy as np


def _equal(left: Any, right: Any) -> bool:
    if left.dtype == object:
        return [plain(item) for item in left] == [plain(item) for item in right]
    return np.array_equal(left, right)


def plain(state: Any) -> Any:
    """A state that is not made of numbers, as JSON can hold it: as data, or else as its text."""
    if isinstance(state, np.ndarray | np.generic):
        state = state.tolist()
    if isinstance(state, dict):
        return {str(key): plain(value) for key, value in state.items()}
    if isinstance(state, list | tuple | collections.deque):
        return [plain(item) for item in state]
    if isinstance(state, str | int | None) or (isinstance(state, float) and math.isfinite(state)):
        return state
    fields = getattr(state, "__dict__", {}).items()
    simple = {name: v for name, v in fields if isinstance(v, str | int | float | list | np.ndarray)}
    return plain(simple) if simple else repr(state)


BY_VALUE = attrs.cmp_using(eq=_equal)
