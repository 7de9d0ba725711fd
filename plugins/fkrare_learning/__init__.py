"""The algorithm `learned`, which learns an importance function and twists the process by it.

Throughout, h is the probability of the event from a state and time, and the *value* of a state is
the network's estimate of log h. Differences of logs are in *nats*, and costs are in the nominal
nanoseconds of `Kernel.effort`.

Start reading at `algorithm`. It finds first paths to the target (`opening`), and then alternates
between sampling a tree of twisted paths and fitting the network to it (`training`, `rounds`). The
frozen network gives the estimate (`plan`, `window`).
"""

import fkrare as fk
from fkrare_learning.algorithm import Learned, searcher
from fkrare_learning.routes import hidden_routes

__all__ = ["Learned", "hidden_routes", "searcher"]


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("learned", Learned)
