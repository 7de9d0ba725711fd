"""Reflected Brownian motions, from Leder, Liu and Wang."""

from typing import Literal

import attrs

import fkrare as fk


def srbm_2d(n: float = 5.0) -> fk.Problem:
    """Reflected Brownian motion in the quadrant, from 0.1 each: the sum reaches n before 0.15."""
    process = fk.ReflectedBrownianMotion((-2, 1), 1.0, [[1, 0], [-1, 1]])
    return _overflow(process, n)


def srbm_3d(n: float = 5.0, subsolution: Literal["sharp", "paper"] = "sharp") -> fk.Problem:
    """The same in three dimensions, with correlated noise."""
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
