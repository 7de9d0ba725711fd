"""The law of a step's normal scores: a mixture of experts, fitted to the steps of cooled paths.

Each expert is a normal law. Its chance and its mean are linear in a few inputs, and part of the
mean is along the twist's slope. `experts` fits them.
"""

import math
from collections.abc import Mapping

import numpy as np

import fkrare as fk
from fkrare.typing import Array, Numeric
from fkrare_learning.kinds import TINY

INPUTS, EXPERTS = 7, 6
"""The inputs that `inputs_of` gives, and the experts, which are as many ways to take a step."""
_WIDENING = 16.0
"""What the defensive law adds to the total variance of the scores."""


def inputs_of(value: Numeric, features: Array, left: Numeric | None, slope: Array) -> Array:
    """Of where a step is heading: the value, the gap and its log, the time left, and the slope."""
    timed = [0.0, 0.0] if left is None else [np.log(np.maximum(left, 0.0) + 1), 1.0 * (left <= 0)]
    steepness = np.sqrt(np.sum(slope * slope))
    # This is how far the mode of the draws lies, if log h is a parabola that peaks at 0.
    newton = steepness / (1 + steepness * steepness / (1 - 2 * value))
    return np.stack([steepness, newton, value, features[0], features[1], *timed])


def mixture(
    inputs: Array, slope: Array, floor: Numeric, numbers: Mapping[str, Array], site: str
) -> fk.NormalMixture:
    """The experts that `Experts.numbers` gave for a site, and a wide law with the share `floor`."""
    size = len(slope)
    low, high = numbers[f"{site} bounds"]
    seen = np.append(np.clip(inputs, low, high), 1.0)
    logits, along = np.reshape(seen @ numbers[f"{site} gates"], (2, EXPERTS))
    shares = np.exp(logits - np.max(logits))
    free = numbers[f"{site} means"][..., :size]
    means = np.reshape(seen[-len(free) :] @ np.reshape(free, (len(free), -1)), (EXPERTS, size))
    means = means + np.outer(along / (inputs[0] + TINY), slope)
    wide = (1 + _WIDENING / size) ** -0.5
    return fk.NormalMixture(
        np.append(shares * ((1 - floor) / np.sum(shares)), floor),
        np.vstack([means, np.zeros(size)]),
        np.vstack([numbers[f"{site} precisions"][:, :size], np.full(size, wide)]),
        np.append(numbers[f"{site} peaks"][:, size - 1], size * math.log(wide)),
        inputs,
    )
