"""What a preview needs to know of a draw: all of a few outcomes, or else its mean and spread."""

import math
from collections.abc import Callable

import numpy as np

from fkrare.compiler.graph.nodes import Node
from fkrare.compiler.graph.traced import Traced
from fkrare.typing import Array, Numeric

MOST_OUTCOMES = 32
"""The most that are tried for one draw, since each costs a preview of the step."""

MOMENTS: dict[str, Callable[..., tuple[Numeric, Numeric]]] = {
    "uniform": lambda low, high: ((low + high) / 2, (high - low) / math.sqrt(12)),
    "normal": lambda mean, scale: (mean, scale),
    "exponential": lambda mean: (mean, mean),
    "gamma": lambda shape, scale: (shape * scale, np.sqrt(shape) * scale),
    "poisson": lambda mean: (mean, np.sqrt(mean)),
    "binomial": lambda n, p: (n * p, np.sqrt(n * p * (1 - p))),
    # An option is no quantity, so the middle or the likeliest one stands for them all.
    "integers": lambda count: (np.floor(count / 2), 0.0),
    "categorical": lambda chances: (1.0 * np.argmax(chances), 0.0),
}
"""From a law's parameters, its mean and its standard deviation."""


def finite_chances(node: Node, parameters: list[Traced]) -> Array | None:
    """The probabilities of the outcomes 0, 1, and so on, if they are few and fixed in number."""
    if node.size is None and node.detail == "categorical":
        return parameters[0] if len(parameters[0]) <= MOST_OUTCOMES else None
    if node.size is None and node.detail == "integers":
        count = parameters[0].plain()
        if not isinstance(count, Traced) and 1 <= count <= MOST_OUTCOMES:
            return np.full(int(count), 1 / count)
    if node.size is None and node.detail == "binomial":
        count = parameters[0].plain()
        chance = parameters[1]
        if not isinstance(count, Traced) and 1 <= count < MOST_OUTCOMES:
            n = int(count)
            ups, downs = (np.cumprod(np.stack([1 + 0 * p, *[p] * n])) for p in (chance, 1 - chance))
            chances: Array = (
                np.array([float(math.comb(n, k)) for k in range(n + 1)]) * ups * downs[::-1]
            )
            return chances
    return None
