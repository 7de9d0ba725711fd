"""Discrete-time models."""

import numpy as np

import fkrare as fk
from fkrare_models.arrays import Vector


def gamblers_ruin(up: float = 0.25, top: int = 30) -> fk.Problem:
    """A walk from 1, up by 1 with probability `up` and else down, reaches `top` before 0.

    With r = (1 - up) / up, the answer is (r - 1) / (r^top - 1), or 1 / top for a fair walk.

    Parameters
    ----------
    up : float, default 0.25
        The chance of a step up.
    top : int, default 30
        The level to reach.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    if not 0 <= up <= 1:
        raise ValueError(f"up is a probability, so it cannot be {up}")
    walk = fk.Chain(lambda x, rng: x + 1 if rng.random() < up else x - 1)
    return fk.Problem(walk, start=1, reach=fk.Above(top), before=fk.Below(0))


def two_half_planes(n: int = 20) -> fk.Problem:
    """The mean S of n standard normal pairs has 0.6 S1 + 0.8 |S2| >= 1.

    The target has two most likely points, so the importance is the minimum of two affine
    subsolutions.

    Parameters
    ----------
    n : int, default 20
        The number of pairs.

    Returns
    -------
    fkrare.Problem
        The problem, with a subsolution as its importance.
    """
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
    """X += (N - X) / n, from 0, leaves (-1, 0.75) within n^3 / 10 steps.

    N is a standard normal. This is an Ornstein-Uhlenbeck process in discrete time, over a long
    horizon.

    Parameters
    ----------
    n : int, default 20
        The scale. A larger one makes the steps smaller and the event rarer.

    Returns
    -------
    fkrare.Problem
        The problem, with a subsolution as its importance.
    """
    subsolution = fk.Subsolution.quadratic(0.75**2, 1.0, n=n)
    return fk.Problem(
        fk.Chain(lambda x, rng: x + (rng.standard_normal() - x) * (1 / n)),
        start=0.0,
        reach=fk.Outside(-1.0, 0.75),
        horizon=n**3 // 10,
        importance=subsolution,
    )


def metropolis_well(n: int = 10) -> fk.Problem:
    """Metropolis for exp(-n (x1^2 + 2 x2^4)^2), from 0, leaves the unit disc in 2 n^2 steps.

    A step proposes to move one coordinate, chosen at random, uniformly by up to 1 / n.

    Parameters
    ----------
    n : int, default 10
        The inverse temperature. A larger one makes the event rarer.

    Returns
    -------
    fkrare.Problem
        The problem, with a subsolution as its importance.
    """

    def potential(x: Vector | tuple[float, float]) -> float:
        return (x[0] ** 2 + 2 * x[1] ** 4) ** 2

    def step(x: Vector, rng: np.random.Generator) -> Vector | tuple[float, float]:
        move = rng.uniform(-1 / n, 1 / n)
        proposal = (x[0] + move, x[1]) if rng.random() < 0.5 else (x[0], x[1] + move)
        # An exponential exceeds the rise with Metropolis's chance, min(1, exp(-rise)).
        return proposal if n * (potential(proposal) - potential(x)) < rng.exponential() else x

    return fk.Problem(
        fk.Chain(step),
        start=(0.0, 0.0),
        reach=fk.Above(1.0, lambda x: x[0] ** 2 + x[1] ** 2),
        horizon=2 * n**2,
        # On the unit circle the potential is least at x2^2 = 1/4, where it is (7/8)^2.
        importance=fk.Subsolution.from_quasipotential(potential, (7 / 8) ** 2, n=n),
    )


def ou_4d(n: int = 40) -> fk.Problem:
    """X += (N - A X) / n in four dimensions meets four conditions at once in n^2 / 10 steps.

    N is a vector of standard normals, and A is a fixed, positive definite matrix.

    Parameters
    ----------
    n : int, default 40
        The scale. A larger one makes the steps smaller and the event rarer.

    Returns
    -------
    fkrare.Problem
        The problem, with a subsolution as its importance.
    """
    pull = np.array([[6, 2, 0, 0], [2, 6, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]]) / 8
    corner = np.array([1 / 2, -1 / 8, 1 / 4, 1 / 8])
    subsolution = fk.Subsolution.quadratic(corner @ pull @ corner, pull, n=n)

    def margin(x: Vector) -> float:
        return min(x[0] - 1 / 2, x[1] + x[2] - 1 / 8, x[2] - 1 / 4, x[3] - 1 / 8)  # type: ignore[no-any-return]

    return fk.Problem(
        fk.Chain(lambda x, rng: x + (rng.standard_normal(4) - pull @ x) * (1 / n)),
        start=np.zeros(4),
        reach=fk.Above(0.0, margin),
        horizon=n**2 // 10,
        importance=subsolution,
    )
