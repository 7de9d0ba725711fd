"""Monte Carlo, the splitting algorithms, and resamplers."""

import fkrare as fk
from fkrare_splitting import resamplers
from fkrare_splitting.adaptive import Adaptive
from fkrare_splitting.alive import Alive
from fkrare_splitting.exact_mls import ExactMls
from fkrare_splitting.fixed_effort import FixedEffort
from fkrare_splitting.monte_carlo import MonteCarlo
from fkrare_splitting.restart import Restart
from fkrare_splitting.selection import best_splitting
from fkrare_splitting.splitting import Splitting

__all__ = ["best_splitting"]


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("adaptive", Adaptive)
    register("alive", Alive)
    register("exact-mls", ExactMls)
    register("fixed-effort", FixedEffort)
    register("monte-carlo", MonteCarlo)
    register("restart", Restart)
    register("splitting", Splitting)


@fk.hookimpl
def register_resamplers(register: fk.Register) -> None:
    register("multinomial", resamplers.Multinomial)
    register("residual", resamplers.Residual)
    register("stratified", resamplers.Stratified)
    register("systematic", resamplers.Systematic)
