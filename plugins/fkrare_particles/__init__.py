"""The bridge to the `particles` library, which is the extra of that name."""

import fkrare as fk
from fkrare_particles.library import feynman_kac, run_smc
from fkrare_particles.resamplers import Killing, Ssp

__all__ = ["feynman_kac", "run_smc"]


@fk.hookimpl
def register_resamplers(register: fk.Register) -> None:
    register("killing", Killing)
    register("ssp", Ssp)
