"""A step beside an edge at which the noise fades away, as square-root noise does at 0.

States are flat. `local` is the drift and the noise at the start of the step.
"""

import math

import numpy as np

from fkrare.typing import Array, Numeric
from fkrare_paths.edges import Edge
from fkrare_paths.motion import variance_along

_BESIDE = 0.3
"""A step is beside the edge if its standard deviation is over this share of the gap. The edge is
then within about three deviations, so a normal step could pass it."""


def held_back(
    edge: Edge,
    start: Array,
    end: Array,
    local: tuple[Array, Array],
    whole: tuple[Array, Array],
    dt: Numeric,
) -> tuple[Array, Array]:
    """The end, kept off the edge unless the drift alone carries it there; and whether it is kept.

    Beside the edge, the gap is a lognormal with the mean and the noise of the `whole` step.
    """
    gap = edge.gap(start)
    plain = edge.gap(start) + edge.along(local[0]) * dt
    holds = (gap >= 0) & (plain > 0)
    # The second-order correction must not make the mean gap negative.
    expected = np.maximum(gap + edge.along(whole[0]), plain / 2)
    variance = variance_along(edge.normal, whole[1])
    beside = variance > (_BESIDE * expected) ** 2
    log_variance = np.log(1 + variance / (expected * expected))
    # The lognormal is made from the step's own normal draw across the edge.
    normal = (edge.gap(end) - gap - edge.along(whole[0])) / np.sqrt(variance)
    drawn = expected * np.exp(np.sqrt(log_variance) * normal - log_variance / 2)
    new = np.where(beside, np.where(drawn >= 0, drawn, 0.0), abs(edge.gap(end)))
    changed = holds & (new != edge.gap(end))
    if edge.closed:
        new = np.where(holds, new, 0.0)
        changed = changed | np.logical_not(holds)
    return edge.placed(end, new, changed), holds


def absorbs(
    edge: Edge,
    start: Array,
    local: tuple[Array, Array],
    dt: Numeric,
    usual: Numeric,
    tolerance: float,
) -> Array:
    """Whether the path is as good as on the edge. `usual` is the length of a typical step.

    Near the edge the scale function is gap ** power. By Feller's test the path can get there only
    if `power` is positive, and its chance of getting back out is then about the share of the gap
    that is left, to that power. It is absorbed once that is below the tolerance squared. Noise that
    fades as fast as the gap does, as in geometric Brownian motion, passes that test but never gets
    there `soon`.
    """
    gap = edge.gap(start)
    variance = variance_along(edge.normal, local[1])
    power = 1 - 2 * edge.along(local[0]) * gap / variance
    beside = variance * dt > (_BESIDE * (gap + edge.along(local[0]) * dt)) ** 2
    hopeless = power * np.log(gap / (edge.depth or 1.0)) < 2 * math.log(tolerance)
    soon = gap * gap < variance * usual
    absorbed: Array = (power > 1e-6) & (beside | (hopeless & soon))
    return absorbed
