"""The types of the values that a step computes with."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Array = NDArray[Any]
"""Numbers or truth values. While a step is recorded it is a traced value, which acts as one."""
Numeric = Array | float
"""An `Array`, or a plain number, which is what a constant is while recording."""
Truth = Array | bool
"""A condition, which is a plain truth value if it is known while recording."""
Function = Callable[..., Any]
"""One of the user's, which takes its arguments by name."""
