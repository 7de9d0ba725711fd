"""The layer operations as Python calls them, and their use on a whole skeleton.

Only compiled code can call those in `operations`, so each has a wrapper here.
"""

import math

import numpy as np

from fkrare.compiled import cached
from fkrare.typing import Floats
from fkrare_exact.layers import operations, staying
from fkrare_exact.layers.inversion import Bounds
from fkrare_exact.layers.operations import SIZE

GAP = 0.6
"""How long to leave an extreme's interval, in standard deviations of the bridge's increment.

Shorter ones bound the path better, but make the layer improbable, and so bisecting slower.
"""


@cached
def stay(low: float, high: float, start: float, end: float, duration: float) -> float:
    return staying.staying(low, high, start, end, duration)


@cached
def probability(layer: Bounds, duration: float) -> float:
    return operations.probability(layer, duration)


@cached
def refine(layer: Bounds, duration: float, cut: float, rng: np.random.Generator) -> Bounds:
    return operations.refine(layer, duration, cut, rng)


@cached
def narrow(layer: Bounds, duration: float, rng: np.random.Generator) -> Bounds:
    return operations.narrow(layer, duration, GAP * math.sqrt(duration), rng)


@cached
def bisect(
    layer: Bounds, before: float, after: float, rng: np.random.Generator
) -> tuple[Bounds, Bounds]:
    return operations.bisect(layer, before, after, rng)


@cached
def narrow_all(layers: Floats, noisy: int, durations: Floats, rng: np.random.Generator) -> None:
    """Narrow the first `noisy` variables of layers of shape (n, d, 6) in place."""
    for segment in range(len(layers)):
        table = layers[segment]
        duration = durations[segment]
        for row in range(noisy):
            layer = operations.load(table, row)
            layer = operations.narrow(layer, duration, GAP * math.sqrt(duration), rng)
            operations.store(table, row, layer)


@cached
def bisect_all(
    layers: Floats, noisy: int, befores: Floats, afters: Floats, rng: np.random.Generator
) -> Floats:
    """The two parts of each segment, in the shape (n, 2, d, 6)."""
    count = len(layers)
    size = layers.shape[1]
    parts = np.empty((count, 2 * size, SIZE))
    for segment in range(count):
        box = parts[segment]
        for row in range(size):
            operations.store(box, size + row, operations.load(layers[segment], row))
        operations.split(box, 0, size, (size, noisy), befores[segment], afters[segment], rng)
    return parts.reshape(count, 2, size, SIZE)
