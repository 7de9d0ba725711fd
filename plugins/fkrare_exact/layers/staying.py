"""Whether, where and when a standard Brownian bridge leaves an interval.

Every series is summed until its terms are below the round-off of the uniform that it is compared
with, so a decision is as exact as that uniform.
"""

import math

import numpy as np

from fkrare.compiled import helper

NEGLIGIBLE = -42.0
"""The log of a probability, 6e-19, that is lost in the round-off of 1."""
_NARROW = 1.5
"""The squared width over the duration, below which the series of sines is the quicker."""


@helper
def small_exp(exponent: float) -> float:
    return math.exp(exponent) if exponent > NEGLIGIBLE else 0.0


@helper
def staying(low: float, high: float, start: float, end: float, duration: float) -> float:
    """The probability of staying inside (low, high), by the method of images.

    Either barrier may be infinite.
    """
    if low >= min(start, end) or high <= max(start, end):
        return 0.0
    rate = -2 / duration
    width = high - low
    # These are the logs of the chances to cross each barrier, were it the only one.
    below, above = rate * (start - low) * (end - low), rate * (high - start) * (high - end)
    if min(below, above) <= NEGLIGIBLE:
        return 1.0 - small_exp(max(below, above))
    if width * width < _NARROW * duration:
        return _by_sines(start - low, end - low, width, duration)
    # Images after an odd number of reflections are subtracted, and the even ones added.
    total, shift = 1.0, 0.0
    while True:
        odd = small_exp(rate * (shift + start - low) * (shift + end - low))
        odd += small_exp(rate * (shift + high - start) * (shift + high - end))
        if odd == 0.0:
            return max(total, 0.0)
        shift += width
        total += small_exp(rate * shift * (shift + start - end)) - odd
        total += small_exp(rate * shift * (shift + end - start))


@helper
def _by_sines(start: float, end: float, width: float, duration: float) -> float:
    """`staying` for the interval (0, width), by the eigenfunctions of the heat equation.

    In a narrow interval the images nearly cancel, and these terms do not. The sum is the density of
    the killed motion, and is divided by that of the free one.
    """
    total = 0.0
    wave = math.pi / width
    # Below `_NARROW`, term n decays faster than exp(-3 n^2), so five are enough.
    for order in range(1, 6):
        decay = ((end - start) ** 2 / duration - (order * wave) ** 2 * duration) / 2
        total += math.sin(order * wave * start) * math.sin(order * wave * end) * math.exp(decay)
    return max(total * math.sqrt(8 * math.pi * duration) / width, 0.0)


@helper
def _leaving_first(near: float, far: float, onward: float, net: float, duration: float) -> float:
    """The probability of leaving first by a barrier `near` the start and `onward` from the end.

    The other barrier is `far` from the start, and the bridge moves by `net`.
    """
    # By the reflection principle, each term is for a path that is unfolded to this length.
    total = 0.0
    length = near + onward
    sign = 1.0
    while length < math.inf:
        term = small_exp(-(length - net) * (length + net) / (2 * duration))
        if term == 0.0:
            break
        total += sign * term
        length += 2 * (far if sign > 0 else near)
        sign = -sign
    return total


@helper
def first_exit(
    low: float, high: float, start: float, end: float, duration: float, uniform: float
) -> int:
    """1 if a bridge from inside leaves by `high` first, -1 if by `low`, and 0 if it stays.

    It stays if `uniform` is above the sum of the two one-sided crossing probabilities.
    """
    up = high - start
    down = start - low
    net = abs(end - start)
    if min(up, down) <= 0:  # by round-off alone
        return 1 if up <= 0 else -1
    upward = _leaving_first(up, down, abs(high - end), net, duration)
    if uniform < upward:
        return 1
    outside = end <= low or end >= high
    if outside or uniform < upward + _leaving_first(down, up, abs(end - low), net, duration):
        return -1 if low > -math.inf else 1
    return 0


@helper
def exit_time(
    near: float, width: float, onward: float, duration: float, rng: np.random.Generator
) -> float:
    """Draw the time at which a bridge leaves, given that it leaves first by a certain barrier.

    That barrier is `near` from the start, `onward` from the end, and `width` from the other one.
    With it alone, the time before the exit over the time after is inverse Gaussian. The other
    barrier is allowed for by rejection.
    """
    if near <= 0:
        return 0.0
    mean = near / max(onward, 1e-100)
    while True:
        # The inverse Gaussian is drawn by the method of Michael, Schucany and Haas.
        spread = mean * rng.standard_normal() ** 2 * duration / (2 * near * near)
        ratio = 1 + spread + math.sqrt(spread) * math.sqrt(spread + 2)
        odds = mean / ratio if rng.random() * (1 + ratio) < ratio else mean * ratio
        time = duration / (1 + 1 / odds)
        # This series is the density of the exit time with both barriers, over that with one.
        chance = 1.0
        shift = width
        while -2 * shift * (shift - near) / time > 2 * NEGLIGIBLE:
            chance += (1 + 2 * shift / near) * math.exp(-2 * shift * (shift + near) / time)
            chance += (1 - 2 * shift / near) * math.exp(-2 * shift * (shift - near) / time)
            shift += width
        if rng.random() < chance:
            return float(time)
