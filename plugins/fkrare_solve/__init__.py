"""The algorithm `solve`, which computes the answer on the states that matter.

`space` lists them, the likeliest first, and `growth` takes more until the answer is bracketed.
`events`, `horizons`, `long_run` and `quantile` make each kind of question into one of two sums:
`totals` until the paths end, or `flows` over a given time. No sum ever subtracts, so an answer of
any size keeps its digits.
"""

import fkrare as fk
from fkrare_solve.algorithm import Solve

__all__ = ["Solve"]


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("solve", Solve)
