"""Queueing networks."""

from typing import Any

import fkrare as fk


def tandem_queue(
    n: int = 30, arrival: float = 1.0, service: tuple[float, ...] = (4.5, 4.5)
) -> fk.Problem:
    """Two queues in series, from (1, 0), hold `n` customers in all before both are empty."""
    if len(service) != 2 or min(arrival, *service) < 0:
        raise ValueError("arrival is one rate and service is two, and none may be negative")

    def rates(x: Any) -> tuple[float, ...]:
        return arrival, service[0] * (x[0] > 0), service[1] * (x[1] > 0)

    network = fk.JumpProcess(jumps=[(1, 0), (-1, 1), (0, -1)], rates=rates)
    return fk.Problem(network, start=(1, 0), reach=fk.Above(n, sum), before=fk.Below(0, sum))
