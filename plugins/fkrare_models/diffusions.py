"""Diffusions."""

import fkrare as fk


def double_well(noise: float = 0.15) -> fk.Problem:
    """dX = (X - X^3) dt + noise dW, from -0.9, reaches 1 before -1."""
    process = fk.Diffusion(drift=lambda x: x - x**3, noise=noise)
    return fk.Problem(process, start=-0.9, reach=fk.Above(1.0), before=fk.Below(-1.0))


def ou_hitting(top: float = 4.0) -> fk.Problem:
    """dX = -X dt + dW, from 1, reaches `top` before 0."""
    process = fk.Diffusion(drift=lambda x: -x, noise=1.0)
    return fk.Problem(process, start=1.0, reach=fk.Above(top), before=fk.Below(0.0))


def drifted_brownian(beta: float = 8.0) -> fk.Problem:
    """dX = -dt + sqrt(2 / beta) dW, from 1, reaches 1.9 before 0.1."""
    if beta <= 0:
        raise ValueError(f"beta must be positive, not {beta}")
    process = fk.BrownianMotion(drift=-1.0, covariance=2 / beta)
    return fk.Problem(process, start=1.0, reach=fk.Above(1.9), before=fk.Below(0.1))
