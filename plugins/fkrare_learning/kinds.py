"""The types that this package's modules pass to each other, and two small numbers."""

from typing import Any, Protocol

import numpy as np

import fkrare as fk
from fkrare.typing import Floats

ROUND_OFF, TINY = 1e-9, 1e-300
"""A relative change that is taken for none, and what is added to a divisor that may be 0."""


class BoundFunction(Protocol):
    """A user's function that runs in Python, as `Problem.bound` gives it."""

    def evaluate(self, state: Any, time: float, rng: np.random.Generator | None) -> Floats: ...


Readable = fk.Formula | BoundFunction
"""One of the problem's functions. A formula can be evaluated on many states at once."""
