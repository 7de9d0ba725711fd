"""The type of a state with several coordinates."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
"""A jump process with whole jumps is given integers, which the models use in the same way."""
