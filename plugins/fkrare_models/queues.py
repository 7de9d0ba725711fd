"""Queueing networks."""

import functools
import math
from typing import Literal

import attrs

import fkrare as fk
from fkrare_models.arrays import Vector

Buffer = Literal["shared", "separate"]


def tandem_queue(
    n: int = 30,
    arrival: float = 1.0,
    service: tuple[float, ...] = (4.5, 4.5),
    buffer: Buffer = "shared",
) -> fk.Problem:
    """Two queues in series, from (1, 0), hold `n` in all, or each, before both are empty.

    Customers arrive at the first queue, and go on to the second. All times are exponential.

    Parameters
    ----------
    n : int, default 30
        The number of customers that counts as an overflow.
    arrival : float, default 1.0
        The rate of arrivals.
    service : sequence of float, default (4.5, 4.5)
        The rates of service at the two queues.
    buffer : {"shared", "separate"}, default "shared"
        With "shared" the two queues together must hold `n`, and with "separate" each must.

    Returns
    -------
    fkrare.Problem
        The problem. If the queues are stable, its importance is an affine subsolution.
    """
    if len(service) != 2 or min(arrival, *service) < 0:
        raise ValueError("arrival is one rate and service is two, and none may be negative")

    def rates(x: Vector) -> tuple[float, ...]:
        return arrival, service[0] * (x[0] > 0), service[1] * (x[1] > 0)

    problem = _overflow(fk.JumpProcess([(1, 0), (-1, 1), (0, -1)], rates), (1, 0), n, buffer)
    if not 0 < arrival < min(service):
        return problem
    # A customer costs log(service / arrival). In a shared buffer the slower server sets it.
    costs = [math.log((min(service) if buffer == "shared" else rate) / arrival) for rate in service]
    return _with_costs(problem, costs, n, buffer)


def modulated_queue(n: int = 30, buffer: Buffer = "shared") -> fk.Problem:
    """The tandem queue with service rates (3.5, 2.5) in phase 1 and (4.5, 4.5) in phase 2.

    Arrivals have the rate 1. The phase is the third coordinate, and goes from 1 to 2 at the rate
    0.2 and back at the rate 0.5.

    Parameters
    ----------
    n : int, default 30
        The number of customers that counts as an overflow.
    buffer : {"shared", "separate"}, default "shared"
        With "shared" the two queues together must hold `n`, and with "separate" each must.

    Returns
    -------
    fkrare.Problem
        The problem, with a subsolution as its importance.
    """
    return _with_costs(_modulated(n, buffer), _modulated_costs(buffer), n, buffer)


def infinite_server(n: int = 20) -> fk.Problem:
    """Arrivals at rate n, each served at rate 1, take n busy servers to 2n by time n / 2.

    This is the M/M/infinity queue, started at its mean.

    Parameters
    ----------
    n : int, default 20
        The rate of arrivals. A larger one makes the event rarer.

    Returns
    -------
    fkrare.Problem
        The problem, with a subsolution as its importance.
    """

    # This is the rate function of the stationary Poisson law. At a load of 2 it is log(4) - 1.
    def quasipotential(busy: float) -> float:
        load = max(busy / n, 1.0)
        return load * math.log(load) - load + 1

    return fk.Problem(
        fk.JumpProcess([1, -1], lambda busy: (n, busy)),
        start=n,
        reach=fk.Above(2 * n),
        horizon=n / 2,
        importance=fk.Subsolution.from_quasipotential(quasipotential, math.log(4) - 1, n=n),
    )


def _total(x: Vector) -> float:
    return x[0] + x[1]  # type: ignore[no-any-return]


def _overflow(
    network: fk.JumpProcess, start: tuple[int, ...], n: int, buffer: Buffer
) -> fk.Problem:
    full = fk.Above(n, _total if buffer == "shared" else lambda x: min(x[0], x[1]))
    return fk.Problem(network, start=start, reach=full, before=fk.Below(0, _total))


def _with_costs(problem: fk.Problem, costs: list[float], n: int, buffer: Buffer) -> fk.Problem:
    """With the affine subsolution in which a customer in each queue has that cost."""
    value = min(costs[:2]) if buffer == "shared" else sum(costs)
    subsolution = fk.Subsolution.affine(value, [-cost / n for cost in costs], n=n)
    return attrs.evolve(problem, importance=subsolution)


def _modulated(n: int, buffer: Buffer) -> fk.Problem:
    def rates(x: Vector) -> tuple[float, ...]:
        first, second, up, down = (3.5, 2.5, 0.2, 0.0) if x[2] == 1 else (4.5, 4.5, 0.0, 0.5)
        return 1.0, first * (x[0] > 0), second * (x[1] > 0), up, down

    jumps = [(1, 0, 0), (-1, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)]
    return _overflow(fk.JumpProcess(jumps, rates, phase=2), (1, 0, 1), n, buffer)


@functools.cache
def _modulated_costs(buffer: Buffer) -> list[float]:
    """The cost of a customer in each queue, and 0 for the phase.

    They do not depend on n, so a small network is enough to derive them.
    """
    small = _modulated(4, buffer)
    derived = attrs.evolve(small, importance=fk.derive_subsolution(small))
    empty, *others = (derived.importance_at(x) for x in ((0, 0, 1), (1, 0, 1), (0, 1, 1)))
    return [round(importance - empty, 7) for importance in others] + [0.0]
