"""The types that this package's modules pass to each other, and sums of logs."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fkrare.typing import Floats

HIT, FAIL, LOST = range(3)
"""How a path can end. One that is lost has left the listed states, or met an error in the model."""
ROUND_OFF = float(np.finfo(float).eps)
UNDERFLOW = math.log(1e-250)
"""A sum that is below this may have lost terms to underflow, and is done again in logs."""


def log(values: ArrayLike) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values), float)


def log_sum(logs: ArrayLike) -> float:
    return float(np.logaddexp.reduce(np.ravel(logs), initial=-math.inf))
