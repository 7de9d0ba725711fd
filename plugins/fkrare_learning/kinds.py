"""The types that this package's modules pass to each other, and two small numbers."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

import fkrare as fk

ROUND_OFF, TINY = 1e-9, 1e-300
"""A relative change that is taken for none, and what is added to a divisor that may be 0."""
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Array = NDArray[Any]
"""Of any type, as states may be. While a step is recorded it may be traced, and acts the same."""
Numeric = Array | float
"""An `Array` or one number, as a time may be."""


class BoundFunction(Protocol):
    """A user's function that runs in Python, as `Problem.bound` gives it."""

    def evaluate(self, state: Any, time: float, rng: np.random.Generator | None) -> Floats: ...


Readable = fk.Formula | BoundFunction
"""One of the problem's functions. A formula can be evaluated on many states at once."""
