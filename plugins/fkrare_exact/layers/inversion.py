"""An interior point of a layered bridge, by inverting its distribution function.

By the method of images its density is a signed sum of Gaussians of one variance, so that
function has a closed form, and the cost does not depend on how improbable the layer is.
`before` and `after` are the times on either side of the point.
"""

import math

from fkrare.compiled import helper
from fkrare_exact.layers.staying import NEGLIGIBLE, small_exp, staying

Bounds = tuple[float, float, float, float, float, float]
"""A layer, as `operations` describes it."""
_REACH = math.sqrt(-2 * NEGLIGIBLE)
"""Standard deviations beyond which a Gaussian is negligible."""


@helper
def _image(point: float, low: float, high: float, order: int) -> float:
    """`point` after abs(order) reflections, the last in `high` if the order is positive."""
    for remaining in range(abs(order), 0, -1):
        point = 2 * (high if (remaining % 2 == 1) == (order > 0) else low) - point
        if not math.isfinite(point):
            break
    return point


@helper
def _mass_within(
    low: float, high: float, start: float, end: float, before: float, after: float, point: float
) -> tuple[float, float]:
    """The probability of staying in (low, high) and passing below `point`, and its derivative."""
    duration = before + after
    if point <= low or staying(low, high, start, end, duration) < math.exp(NEGLIGIBLE):
        return 0.0, 0.0
    scale = math.sqrt(2 * before * after / duration)
    # Each reflection moves an image by about a width, so those of higher order are negligible.
    orders = 2 + int(_REACH * math.sqrt(duration) / (high - low))
    mass = density = 0.0
    for first in range(-orders, orders + 1):
        source = _image(start, low, high, first)
        for second in range(-orders, orders + 1):
            # Images on one side are close together, but their Gaussian lies far outside.
            sink = _image(end, low, high, second)
            exponent = ((end - start) ** 2 - (sink - source) ** 2) / (2 * duration)
            if not exponent > NEGLIGIBLE:
                continue
            # The pair gives the Gaussian of a free bridge between them, signed by the reflections.
            mean = source + (sink - source) * before / duration
            lower, upper = (low - mean) / scale, (min(point, high) - mean) / scale
            if exponent - max(lower, -upper, 0.0) ** 2 < NEGLIGIBLE:
                continue
            weight = math.exp(exponent) * (1 - 2 * ((first + second) % 2))
            mass += weight * (math.erfc(-upper) - math.erfc(-lower)) / 2
            if point < high:
                density += weight * small_exp(-upper * upper) / (scale * math.sqrt(math.pi))
    return mass, density


@helper
def _mass(layer: Bounds, before: float, after: float, point: float) -> tuple[float, float]:
    """The probability of being in the layer and passing below `point`, and its derivative."""
    mass = density = 0.0
    # This is inclusion and exclusion over the outer and inner bound of each extreme.
    for corner in range(4):
        low, high = layer[2 + corner % 2], layer[5 - corner // 2]
        part, derivative = _mass_within(low, high, layer[0], layer[1], before, after, point)
        sign = 1.0 if corner in (0, 3) else -1.0
        mass, density = mass + sign * part, density + sign * derivative
    return mass, density


@helper
def invert_interior(layer: Bounds, before: float, after: float, uniform: float) -> float:
    """The quantile `uniform`, by Newton's method inside a bracket that shrinks at every step."""
    deviation = math.sqrt(before * after / (before + after))
    low = max(layer[2], layer[3] - _REACH * deviation)
    high = min(layer[5], layer[4] + _REACH * deviation)
    wanted = uniform * _mass(layer, before, after, high)[0]
    point = layer[0] + (layer[1] - layer[0]) * before / (before + after)
    # Bisection alone would reach the tolerance in about half as many steps.
    for _ in range(100):
        mass, density = _mass(layer, before, after, point)
        # The terms of the mass are of order 1, so a smaller difference is round-off.
        if abs(mass - wanted) < 4e-16:
            break
        low, high = (point, high) if mass < wanted else (low, point)
        guess = point + (wanted - mass) / density
        if abs(guess - point) < 1e-13 * deviation or high - low < 1e-13 * deviation:
            break
        point = guess if low < guess < high else (low + high) / 2
    return float(point)
