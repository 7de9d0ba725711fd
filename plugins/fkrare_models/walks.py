"""Discrete-time models."""

from typing import Any

import numpy as np

import fkrare as fk


def gamblers_ruin(up: float = 0.25, top: int = 30) -> fk.Problem:
    """A walk from 1, up by 1 with probability `up` and else down, reaches `top` before 0."""
    if not 0 <= up <= 1:
        raise ValueError(f"up is a probability, so it cannot be {up}")
    walk = fk.Chain(lambda x, rng: x + 1 if rng.random() < up else x - 1)
    return fk.Problem(walk, start=1, reach=fk.Above(top), before=fk.Below(0))


def two_half_planes(n: int = 20) -> fk.Problem:
    """The mean S of n standard normal pairs has 0.6 S1 + 0.8 |S2| >= 1."""
    halves = [
        fk.Subsolution.affine(0.5, (-0.6, slope), time_slope=0.5 / n, n=n) for slope in (-0.8, 0.8)
    ]
    return fk.Problem(
        fk.Chain(lambda x, rng: x + rng.standard_normal(2) / n),
        start=(0.0, 0.0),
        reach=fk.Above(1.0, lambda x: 0.6 * x[0] + 0.8 * abs(x[1])),
        horizon=n,
        at_horizon=True,
        importance=fk.Subsolution.minimum(*halves),
    )


def ou_escape(n: int = 20) -> fk.Problem:
    """X += (N - X) / n, from 0, leaves (-1, 0.75) within n^3 / 10 steps."""
    subsolution = fk.Subsolution.quadratic(0.75**2, 1.0, n=n)
    return fk.Problem(
        fk.Chain(lambda x, rng: x + (rng.standard_normal() - x) * (1 / n)),
        start=0.0,
        reach=fk.Outside(-1.0, 0.75),
        horizon=n**3 // 10,
        importance=subsolution,
    )


def metropolis_well(n: int = 10) -> fk.Problem:
    """Metropolis for exp(-n (x1^2 + 2 x2^4)^2), from 0, leaves the unit disc in 2 n^2 steps."""

    def potential(x: Any) -> Any:
        return (x[0] ** 2 + 2 * x[1] ** 4) ** 2

    def step(x: Any, rng: np.random.Generator) -> Any:
        move = rng.uniform(-1 / n, 1 / n)
        proposal = (x[0] + move, x[1]) if rng.random() < 0.5 else (x[0], x[1] + move)
        return proposal if n * (potential(proposal) - potential(x)) < rng.exponential() else x

    return fk.Problem(
        fk.Chain(step),
        start=(0.0, 0.0),
        reach=fk.Above(1.0, lambda x: x[0] ** 2 + x[1] ** 2),
        horizon=2 * n**2,
        importance=fk.Subsolution.from_quasipotential(potential, (7 / 8) ** 2, n=n),
    )


def ou_4d(n: int = 40) -> fk.Problem:
    """X += (N - A X) / n in four dimensions meets four conditions at once in n^2 / 10 steps."""
    pull = np.array([[6, 2, 0, 0], [2, 6, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]]) / 8
    corner = np.array([1 / 2, -1 / 8, 1 / 4, 1 / 8])
    subsolution = fk.Subsolution.quadratic(corner @ pull @ corner, pull, n=n)

    def margin(x: Any) -> Any:
        return min(x[0] - 1 / 2, x[1] + x[2] - 1 / 8, x[2] - 1 / 4, x[3] - 1 / 8)

    return fk.Problem(
        fk.Chain(lambda x, rng: x + (rng.standard_normal(4) - pull @ x) * (1 / n)),
        start=np.zeros(4),
        reach=fk.Above(0.0, margin),
        horizon=n**2 // 10,
        importance=subsolution,
    )
