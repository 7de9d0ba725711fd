"""The type aliases of fkrare's annotations, for plugins too."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "Array",
    "FilePath",
    "Flags",
    "Floats",
    "Function",
    "Indices",
    "Integers",
    "Numeric",
    "Seed",
    "Shape",
    "State",
    "Truth",
]

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]
Shape = tuple[int, ...]

Array = NDArray[Any]
"""Of any type of number. While a step is recorded it may be a traced value, which acts as one."""
Numeric = Array | float
"""An `Array`, or a plain number, which is what a constant is while a step is recorded."""
Truth = Array | bool
"""A condition, which is a plain truth value if it is known while a step is recorded."""

State: TypeAlias = Any
"""A state of the user's process: a number, an array, or any object of theirs."""
Function = Callable[..., Any]
"""One of the user's. It takes the state first, and its other arguments by name."""
Seed = int | np.random.Generator | np.random.SeedSequence | None
FilePath = str | os.PathLike[str]
