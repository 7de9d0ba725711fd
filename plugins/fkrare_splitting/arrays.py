"""The types of the arrays that the algorithms work on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Array = NDArray[Any]
"""Numbers or truth values. In a `LaneRule` it is a traced value, which acts as one."""
Numeric = Array | float
