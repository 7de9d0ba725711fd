"""Discrete-time models."""

import fkrare as fk


def gamblers_ruin(up: float = 0.25, top: int = 30) -> fk.Problem:
    """A walk from 1, up by 1 with probability `up` and else down, reaches `top` before 0."""
    if not 0 <= up <= 1:
        raise ValueError(f"up is a probability, so it cannot be {up}")
    walk = fk.Chain(lambda x, rng: x + 1 if rng.random() < up else x - 1)
    return fk.Problem(walk, start=1, reach=fk.Above(top), before=fk.Below(0))
