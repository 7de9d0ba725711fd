"""The values of a draw that a preview tries: all of a few outcomes, or one that is typical."""

import math

import numpy as np

from fkrare.compiler.graph.nodes import Node
from fkrare.compiler.graph.traced import Traced, apply
from fkrare.feynman_kac.twisting.tilts import FAMILIES
from fkrare.problems.numbers import Array, Numeric

MOST_OUTCOMES = 32
"""The most that are tried for one draw, since each costs a preview of the step."""


def finite_chances(node: Node, parameters: list[Traced]) -> Array | None:
    """The probabilities of the outcomes 0, 1, and so on, if they are few and fixed in number."""
    if node.size is None and node.detail == "categorical":
        return parameters[0] if len(parameters[0]) <= MOST_OUTCOMES else None
    if node.size is None and node.detail == "integers":
        count = parameters[0].plain()
        if not isinstance(count, Traced) and 1 <= count <= MOST_OUTCOMES:
            return np.full(int(count), 1 / count)
    if node.size is None and node.detail == "binomial":
        count, chance = parameters[0].plain(), parameters[1]
        if not isinstance(count, Traced) and 1 <= count < MOST_OUTCOMES:
            n = int(count)
            ups, downs = (np.cumprod(np.stack([1 + 0 * p, *[p] * n])) for p in (chance, 1 - chance))
            chances: Array = (
                np.array([float(math.comb(n, k)) for k in range(n + 1)]) * ups * downs[::-1]
            )
            return chances
    return None


def small_mean(node: Node, parameters: list[Traced]) -> float | None:
    """A Poisson count's mean, if it is fixed and so small that the event may be one large count.

    At a quarter of `MOST_OUTCOMES` or less, nearly all of the law is on the outcomes that are
    tried.
    """
    mean = parameters[0].plain() if node.size is None and node.detail == "poisson" else None
    return mean if isinstance(mean, float) and 1e-8 < mean <= MOST_OUTCOMES / 4 else None


def log_poisson(count: Array, mean: float) -> Array:
    return count * math.log(mean) - mean - apply("gammaln", count + 1)


def typical_value(law: str, *parameters: Traced) -> Numeric | np.intp:
    """The value that stands for a draw in a preview: its mean, its mode or its middle."""
    if law in FAMILIES:
        return FAMILIES[law].mean(*parameters)
    if law == "uniform":
        middle: Array = (parameters[0] + parameters[1]) / 2
        return middle
    typical: Array | np.intp = (
        np.argmax(parameters[0]) if law == "categorical" else np.floor(parameters[0] / 2)
    )
    return typical
