"""Simulation in continuous time without discretisation, and the Brownian layers under it."""

from typing import TYPE_CHECKING

import fkrare as fk
from fkrare_exact.backend import Exact
from fkrare_exact.gradient_diffusion import GradientDiffusion

if TYPE_CHECKING:
    from fkrare_exact.layer import Layer, staying_probability
    from fkrare_exact.skeleton import Skeleton

__all__ = ["GradientDiffusion", "Layer", "Skeleton", "staying_probability"]


def __getattr__(name: str) -> object:
    """These import numba, which finding the plugin must not."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from fkrare_exact import layer, skeleton

    return getattr(skeleton if name == "Skeleton" else layer, name)


@fk.hookimpl
def register_backends(register: fk.Register) -> None:
    register("exact", Exact)
