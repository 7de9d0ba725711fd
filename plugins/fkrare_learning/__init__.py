"""The algorithm `learned`, which learns an importance function and twists the process by it."""

import fkrare as fk
from fkrare_learning.algorithm import Learned
from fkrare_learning.routes import hidden_routes

__all__ = ["hidden_routes"]


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("learned", Learned)
