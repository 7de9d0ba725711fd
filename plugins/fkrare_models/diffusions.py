"""Diffusions."""

import math

import fkrare as fk


def double_well(noise: float = 0.15) -> fk.Problem:
    """dX = (X - X^3) dt + noise dW, from -0.9, reaches 1 before -1.

    The wells are at -1 and 1, so the path must cross the barrier at 0.

    Parameters
    ----------
    noise : float, default 0.15
        The factor on dW. A smaller one makes the event rarer.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    process = fk.Diffusion(drift=lambda x: x - x**3, noise=noise)
    return fk.Problem(process, start=-0.9, reach=fk.Above(1.0), before=fk.Below(-1.0))


def ou_hitting(top: float = 4.0) -> fk.Problem:
    """dX = -X dt + dW, from 1, reaches `top` before 0.

    The answer is the ratio of the integrals of exp(x^2) from 0 to 1 and from 0 to `top`.

    Parameters
    ----------
    top : float, default 4.0
        The level to reach.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    process = fk.Diffusion(drift=lambda x: -x, noise=1.0)
    return fk.Problem(process, start=1.0, reach=fk.Above(top), before=fk.Below(0.0))


def drifted_brownian(beta: float = 8.0) -> fk.Problem:
    """dX = -dt + sqrt(2 / beta) dW, from 1, reaches 1.9 before 0.1.

    The answer is 1 / (1 + exp(0.9 beta)).

    Parameters
    ----------
    beta : float, default 8.0
        The inverse temperature, which must be positive. A larger one makes the event rarer.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    if beta <= 0:
        raise ValueError(f"beta must be positive, not {beta}")
    process = fk.BrownianMotion(drift=-1.0, covariance=2 / beta)
    return fk.Problem(process, start=1.0, reach=fk.Above(1.9), before=fk.Below(0.1))


def ou_exit() -> fk.Problem:
    """dX = -X dt + dW / sqrt(20), from 0, leaves (-1, 0.75) by time 40.

    The horizon is long beside the time in which the process relaxes, which suits RESTART.

    Returns
    -------
    fkrare.Problem
        The problem, with a subsolution as its importance.
    """
    process = fk.Diffusion(drift=lambda x: -x, noise=1 / math.sqrt(20))
    # The quasipotential is x^2, and its least value in the target is at 0.75.
    subsolution = fk.Subsolution.quadratic(0.75**2, 1.0, n=20)
    return fk.Problem(
        process, start=0.0, reach=fk.Outside(-1.0, 0.75), horizon=40.0, importance=subsolution
    )


def brownian_1d(top: float = 3.0**18) -> fk.Problem:
    """Brownian motion from 1 reaches `top` before 0. A time step grows by 9 at each power of 3.

    The answer is 1 / top.

    Parameters
    ----------
    top : float, default 3.0**18
        The level to reach.

    Returns
    -------
    fkrare.Problem
        The problem, with the powers of 3 as its `scales`.
    """
    scales = _geometric(1.0, 3.0, top)
    return fk.Problem(
        fk.BrownianMotion(), start=1.0, reach=fk.Above(top), before=fk.Below(0.0), scales=scales
    )


def brownian_2d(top: float = 1024.0) -> fk.Problem:
    """For planar Brownian motion from (1/2, 1/2), min(x, y) reaches `top` before 0.

    A time step doubles each time that min(x, y) grows by the factor sqrt(2).

    Parameters
    ----------
    top : float, default 1024.0
        The level that both coordinates must be at.

    Returns
    -------
    fkrare.Problem
        The problem, with `scales` from 2 up.
    """
    return fk.Problem(
        fk.BrownianMotion(),
        start=(0.5, 0.5),
        reach=fk.Above(top, min),
        before=fk.Below(0.0, min),
        scales=_geometric(2.0, math.sqrt(2), top),
    )


def _geometric(first: float, ratio: float, top: float) -> list[float]:
    """The terms of a geometric sequence that are below `top` by more than round-off."""
    count = math.ceil(math.log(max(top / first, 1.0), ratio) - 1e-9)
    return [first * ratio**power for power in range(count)]
