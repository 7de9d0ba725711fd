"""The algorithm `learned`, which learns an importance function and twists the process by it.

Throughout, h is the probability of the event from a state and time, and the *value* of a state is
the network's estimate of log h. Differences of logs are in *nats*, and costs are in the nominal
nanoseconds of `Kernel.effort`.

Start reading at `algorithm`. The evidence is cooled paths, which the fit did not choose. `rounds`
alternates a `training` on those of one search with an `audit` on those of another. The frozen
`network` then gives the estimate (`estimator`, `window`). `routes` audits splitting in the same
way. `cross_entropy` is for paths of one step, which need no network.
"""

import fkrare as fk
from fkrare_learning.algorithm import Learned
from fkrare_learning.cross_entropy import CrossEntropy
from fkrare_learning.routes import audit_levels, hidden_routes

__all__ = ["CrossEntropy", "Learned", "audit_levels", "hidden_routes"]


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("learned", Learned)
    register("cross-entropy", CrossEntropy)
