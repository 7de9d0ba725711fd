"""The names of the types that this package's annotations use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Array = NDArray[Any]
"""Of any type of number. While a step is recorded it may be a traced value, which acts as one."""
Numeric = Array | float
"""An `Array`, or a plain number, which is what a constant is while a step is recorded."""
