"""One block of a diffusion with unit noise, by the exact algorithm of Beskos and Roberts.

The drift is a = A'. The end is drawn from the Gaussian tilted by exp(A). The bridge to it is kept
if no point of a Poisson process falls under the graph of the rate (a^2 + a') / 2. Between those
points, the kept path is plain Brownian bridges again.

Under a twist nothing is rejected. The end is drawn from a shifted Gaussian, and the same Poisson
points give an unbiased, positive estimate of the likelihood ratio (Fearnhead, Papaspiliopoulos and
Roberts 2008).
"""

import math

import numpy as np

from fkrare.compiled import call_at, generator_at, helper, routine, scratch, table_at
from fkrare.typing import Floats
from fkrare_exact.layers.operations import SIZE, unbounded
from fkrare_exact.methods import blocks
from fkrare_exact.methods.piecewise import COEFFICIENTS, LEFT, MIDDLE, STRETCH, TERMS
from fkrare_exact.pointers import Pointer
from fkrare_exact.regions import crossing, fates
from fkrare_exact.regions.guards import HIGH, HIGH_FATE, LOW_FATE, leave_line

_TO_UNIT, _FROM_UNIT, _DRIFT, _POTENTIAL, _RATE, _LINE, _BOUNDS, _DECIDER = range(8)
_OWN_DRIFT, _OWN_NOISE = range(8, 10)
"""The items of a routine's data. The last two are the fits of the user's own functions."""
_LEAST_RATE, _MOST_RATE, _LEAST_DERIVATIVE, _MOST_DERIVATIVE, _FIXED, _WATCHING = range(6)
"""The columns of the item `_BOUNDS`. The derivative is a'."""
_MAX_POINTS = 128
"""Room for the Poisson points of a block, of which `_longest` expects two at most."""
_diffusive_block, _twisted_speed = helper(blocks.diffusive_block), helper(blocks.twisted_speed)


@helper
def _series(data: Pointer, item: int, point: float) -> float:
    """Evaluate a `Piecewise.table`: a binary search for the piece, then Clenshaw's recurrence."""
    table = table_at(data, item)
    row = 0
    end = len(table)
    while end - row > 1:
        middle = (row + end) // 2
        row, end = (middle, end) if table[middle, LEFT] <= point else (row, middle)
    local = (point - table[row, MIDDLE]) * table[row, STRETCH]
    nearer = further = 0.0
    for column in range(COEFFICIENTS + int(table[row, TERMS]) - 1, COEFFICIENTS, -1):
        nearer, further = 2 * local * nearer + (table[row, column] - further), nearer
    return float(local * nearer + (table[row, COEFFICIENTS] - further))


@helper
def _potential(data: Pointer, point: float) -> float:
    """A, which goes on in a straight line beyond the fitted interval."""
    inside = min(max(point, 0.0), table_at(data, _LINE)[0, HIGH])
    beyond = (point - inside) * _series(data, _DRIFT, inside) if point != inside else 0.0
    return _series(data, _POTENTIAL, inside) + beyond


@helper
def _rate(data: Pointer, point: float) -> float:
    inside = min(max(point, 0.0), table_at(data, _LINE)[0, HIGH])
    if point == inside:
        return _series(data, _RATE, point)
    return _series(data, _DRIFT, inside) ** 2 / 2


@helper
def _on_bridge(
    start: float, end: float, wait: float, duration: float, rng: np.random.Generator
) -> float:
    """Draw the value of a Brownian bridge at the time `wait`."""
    share = wait / duration
    return start + (
        (end - start) * share + math.sqrt(wait * (1 - share)) * float(rng.standard_normal())
    )


@helper
def _skeleton(
    data: Pointer,
    start: float,
    drift: float,
    block: float,
    points: Floats,
    rng: np.random.Generator,
) -> int:
    """Write the times and values of an accepted path, and count them. 0 means a broken bound."""
    bounds = table_at(data, _BOUNDS)
    least, most = bounds[0, _LEAST_RATE], bounds[0, _MOST_RATE]
    # Since A'' <= bend, A lies below a parabola. The Gaussian tilted by that is a Gaussian again,
    # and is the proposal for the end.
    bend = max(bounds[0, _MOST_DERIVATIVE], 0.0)
    variance = block / (1 - bend * block)
    base = _potential(data, start)
    while True:
        move = drift * variance + math.sqrt(variance) * rng.standard_normal()
        slack = base + move * (drift + bend * move / 2) - _potential(data, start + move)
        if slack < -1e-9 * (1 + abs(base)):
            return 0
        # The end is kept with the chance exp(-slack).
        if rng.standard_exponential() < slack:
            continue
        count = 0
        time = 0.0
        value = start
        while count < _MAX_POINTS:
            wait = rng.standard_exponential() / (most - least)
            if time + wait >= block:
                points[count, 0], points[count, 1] = block, start + move
                return count + 1
            value = _on_bridge(value, start + move, wait, block - time, rng)
            time = time + wait
            rate = _rate(data, value)
            if not least <= rate <= most:
                return 0
            # A point under the graph rejects the bridge, and its end with it.
            if least + rng.random() * (most - least) < rate:
                break
            points[count, 0], points[count, 1] = time, value
            count += 1


@helper
def _weighted_skeleton(
    data: Pointer,
    start: float,
    speed: float,
    block: float,
    points: Floats,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """As `_skeleton`, for a block that drifts at that speed, and with its log-weight."""
    bounds = table_at(data, _BOUNDS)
    own = _rate(data, start)
    least, most = bounds[0, _LEAST_RATE], bounds[0, _MOST_RATE]
    # Each point's factor is near 1, since the rate there is near to that at the start.
    roof = most + (most - least) / 4
    move = speed * block + math.sqrt(block) * rng.standard_normal()
    log_weight = _potential(data, start + move) - _potential(data, start) - own * block
    # This is the ratio of the plain Gaussian to the shifted one.
    log_weight += speed * (speed * block / 2 - move)
    time = 0.0
    value = start
    for count in range(_MAX_POINTS):
        wait = rng.standard_exponential() / (roof - own)
        if time + wait >= block:
            points[count, 0], points[count, 1] = block, start + move
            return count + 1, log_weight
        value = _on_bridge(value, start + move, wait, block - time, rng)
        time = time + wait
        rate = _rate(data, value)
        if not least <= rate <= most:
            break
        log_weight += math.log((roof - rate) / (roof - own))
        points[count, 0], points[count, 1] = time, value
    return 0, 0.0


@helper
def _cross(
    data: Pointer, start: float, end: float, duration: float, peak: float, generator: Pointer
) -> tuple[int, float, float, float]:
    """The fate of a bridge, the highest level reached, and the time and place of stopping."""
    if not table_at(data, _BOUNDS)[0, _WATCHING]:
        rng = generator_at(generator)
        stop = leave_line(table_at(data, _LINE), start, end, duration, rng.random(), rng)
        return stop[0], peak, stop[1], stop[2]
    bridge, verdict = scratch(1, 2 + SIZE), scratch(1, crossing.VALUES + 1)
    bridge[0, 0], bridge[0, 1] = duration, peak
    for column, bound in enumerate(unbounded(start, end)):
        bridge[0, 2 + column] = bound
    call_at(data, _DECIDER, bridge, verdict, generator)
    fate = int(verdict[0, crossing.FATE])
    peak = verdict[0, crossing.PEAK]
    return fate, peak, verdict[0, crossing.ELAPSED], verdict[0, crossing.VALUES]


@helper
def _free_block(line: Floats, value: float, time: float) -> float:
    """`blocks.diffusive_block` for the two barriers, kept above zero so that the clock moves."""
    to_before = to_reach = math.inf
    for distance, fate in ((value, line[0, LOW_FATE]), (line[0, HIGH] - value, line[0, HIGH_FATE])):
        if fate == fates.FAILED:
            to_before = min(to_before, distance)
        else:
            to_reach = min(to_reach, distance)
    return float(max(_diffusive_block(to_before, to_reach, time), 1e-30 * line[0, HIGH] ** 2))


@helper
def _longest(bounds: Floats, drift: float) -> float:
    """A block that is seldom rejected, and has few Poisson points."""
    steepest = max(-bounds[0, _LEAST_DERIVATIVE], bounds[0, _MOST_DERIVATIVE])
    busiest = bounds[0, _MOST_RATE] - bounds[0, _LEAST_RATE]
    # The Poisson points then number 10 * DRIFT_SHARE on average, at most.
    return float(blocks.DRIFT_SHARE / max(drift * drift + steepest, busiest / 10))


@routine
def draw_bridges(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    """From the longest block and the variable, to the outputs of `blocks.bridges_from`."""
    value = inputs[1]
    points = scratch(_MAX_POINTS, 2)
    drift = _series(data, _DRIFT, min(max(value, 0.0), table_at(data, _LINE)[0, HIGH]))
    block = min(inputs[0], _longest(table_at(data, _BOUNDS), drift))
    count = _skeleton(data, value, drift, block, points, generator_at(generator))
    time = 0.0
    outputs[0], outputs[1], outputs[2] = fates.NEITHER if count else fates.TOO_STEEP, count, block
    for point in range(count):
        row = 3 + point * (1 + SIZE)
        outputs[row] = points[point, 0] - time
        for column, bound in enumerate(unbounded(value, points[point, 1])):
            outputs[row + 1 + column] = bound
        time, value = points[point, 0], points[point, 1]


@routine
def draw_block(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    """Draw a block, and decide where in it the path stops.

    The inputs are a state, its time, the longest block, the peak and the twist's gradient. The
    outputs are the fate, the peak, the duration, the new state, the fitted drift and noise there,
    and the log-weight. A block of fixed length is drawn in as many parts as keep the rejection rate
    low.
    """
    line = table_at(data, _LINE)
    bounds = table_at(data, _BOUNDS)
    points = scratch(_MAX_POINTS, 2)
    value = min(max(_series(data, _TO_UNIT, inputs[0]), 0.0), line[0, HIGH])
    left = inputs[2]
    peak = inputs[3]
    fate = fates.NEITHER
    elapsed = 0.0
    if not bounds[0, _FIXED]:
        left = min(left, _free_block(line, value, inputs[1]))
    gradient = inputs[4] * _series(data, _OWN_NOISE, inputs[0]) if inputs[4] else 0.0
    outputs[6] = 0.0
    while fate == fates.NEITHER and left > 0:
        drift = _series(data, _DRIFT, value)
        block = min(left, _longest(bounds, drift))
        if gradient:
            speed = _twisted_speed(drift, gradient, block)
            count, log_weight = _weighted_skeleton(
                data, value, speed, block, points, generator_at(generator)
            )
            outputs[6] += log_weight
        else:
            count = _skeleton(data, value, drift, block, points, generator_at(generator))
        fate = fates.NEITHER if count else fates.TOO_STEEP
        time = 0.0
        for point in range(count):
            end = points[point, 1]
            duration = points[point, 0] - time
            fate, peak, duration, value = _cross(data, value, end, duration, peak, generator)
            time = points[point, 0] if fate == fates.NEITHER else time + duration
            if fate != fates.NEITHER:
                break
        elapsed = elapsed + time
        left = left - block if bounds[0, _FIXED] else 0.0
    if fate == fates.NEITHER and not 0 < value < line[0, HIGH]:  # a cutoff is none of the sets
        fate = int(line[0, LOW_FATE if value <= 0 else HIGH_FATE])
    whole = bounds[0, _FIXED] and fate == fates.NEITHER
    outputs[0], outputs[1], outputs[2] = fate, peak, inputs[2] if whole else elapsed
    outputs[3] = _series(data, _FROM_UNIT, min(max(value, 0.0), line[0, HIGH]))
    outputs[4] = _series(data, _OWN_DRIFT, outputs[3])
    outputs[5] = _series(data, _OWN_NOISE, outputs[3])
