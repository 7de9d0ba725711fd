"""Reflected Brownian motions, from Leder, Liu and Wang."""

from typing import Literal

import attrs

import fkrare as fk


def srbm_2d(n: float = 5.0) -> fk.Problem:
    """Reflected Brownian motion in the quadrant, from 0.1 each: the sum reaches n before 0.15.

    The drift is (-2, 1), the covariance is the identity, and the reflection is that of two queues
    in series.

    Parameters
    ----------
    n : float, default 5.0
        The level that the sum of the coordinates must reach.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    process = fk.ReflectedBrownianMotion((-2, 1), 1.0, [[1, 0], [-1, 1]])
    return _overflow(process, n)


def srbm_3d(n: float = 5.0, subsolution: Literal["sharp", "paper"] = "sharp") -> fk.Problem:
    """The same in three dimensions, with correlated noise.

    A reflected Brownian motion in the orthant starts from 0.1 each, and the sum of its coordinates
    reaches n before 0.15.

    Parameters
    ----------
    n : float, default 5.0
        The level that the sum of the coordinates must reach.
    subsolution : {"sharp", "paper"}, default "sharp"
        With "sharp" the importance is the subsolution that fkrare finds by default. With "paper" it
        is that of Leder, Liu and Wang.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    process = fk.ReflectedBrownianMotion(
        drift=(-2, -1, -1),
        covariance=[[2, 1, 1], [1, 2, 1], [1, 1, 3]],
        reflection=[[3, -1, -1], [-1, 2, -1], [-1, -1, 2]],
    )
    if subsolution == "sharp":
        return _overflow(process, n)
    return attrs.evolve(
        _overflow(process, n), importance=process.costs.subsolution(n, per="length")
    )


def _overflow(process: fk.ReflectedBrownianMotion, n: float) -> fk.Problem:
    start = [0.1] * len(process.drift)
    return fk.Problem(process, start=start, reach=fk.Above(n, sum), before=fk.Below(0.15, sum))
