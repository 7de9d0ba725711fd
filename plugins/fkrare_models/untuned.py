"""Models whose natural score is a poor importance function, and that come with no other."""

import math

import numpy as np

import fkrare as fk
from fkrare_models.arrays import Vector


def queues_in_series(
    n: int = 30, service: tuple[float, ...] = (3.0, 2.5, 4.0, 2.2, 3.0, 2.6)
) -> fk.Problem:
    """Queues in series with unit arrivals hold `n` in all, before all are empty again.

    One customer starts in the first queue. The total does not say where the customers wait.

    Parameters
    ----------
    n : int, default 30
        The number of customers that counts as an overflow.
    service : sequence of float, default (3.0, 2.5, 4.0, 2.2, 3.0, 2.6)
        The rate of service at each queue, in order.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    size = len(service)
    if not size or min(service) <= 0:
        raise ValueError(f"service must be a list of positive rates, not {service}")
    speeds = np.array(service)

    def rates(x: Vector) -> Vector:
        return np.append(1.0, speeds * (x > 0))

    # Jump k takes a customer from queue k - 1, if there is one, to queue k, if there is one.
    jumps = np.eye(size + 1, size, dtype=int) - np.eye(size + 1, size, -1, dtype=int)
    network = fk.JumpProcess(jumps, rates)
    return fk.Problem(network, start=jumps[0], reach=fk.Above(n, sum), before=fk.Below(0, sum))


def repairable_system(
    parts: tuple[int, ...] = (5, 6, 3), failure: tuple[float, ...] = (1e-3, 2e-3, 1e-4)
) -> fk.Problem:
    """All parts of some kind are down before a repairer, who takes the kinds in order, is done.

    One part of the first kind is down at the start. Repairs are made one at a time, at the rate 1.

    Parameters
    ----------
    parts : sequence of int, default (5, 6, 3)
        The number of parts of each kind, which is at least 2.
    failure : sequence of float, default (0.001, 0.002, 0.0001)
        The rate at which one working part of each kind fails.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    if len(parts) != len(failure) or min(parts, default=0) < 2 or min(failure) <= 0:
        raise ValueError("give each kind at least 2 parts, and a positive rate of failure")
    counts = np.array(parts)
    hazards = np.array(failure)
    unit = np.eye(len(parts), dtype=int)

    def rates(down: Vector) -> Vector:
        # This picks the first kind that has a part down.
        first_in_line = (down > 0) & (np.cumsum(down) == down)
        return np.append(hazards * (counts - down), 1.0 * first_in_line)

    return fk.Problem(
        fk.JumpProcess([*unit, *-unit], rates),
        start=unit[0],
        reach=fk.Above(1, lambda down: np.max(down / counts)),
        before=fk.Below(0, sum),
    )


def futile_cycle(level: int = 25, time: float = 100.0) -> fk.Problem:
    """In Kuwahara and Mura's enzymatic cycle, the product falls from 50 to `level` in that time.

    Two enzymes turn two substrates into each other, by six reactions with mass-action rates.

    Parameters
    ----------
    level : int, default 25
        The count of the product to fall to.
    time : float, default 100.0
        The horizon.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    # A row has a substrate, its enzyme, and their complex, which yields the other substrate.
    jumps = np.zeros((6, 2, 3), dtype=int)
    for row in (0, 1):
        bind, release, convert = jumps[3 * row : 3 * row + 3]
        bind[row], release[row], convert[row] = (-1, -1, 1), (1, 1, -1), (0, 1, -1)
        convert[1 - row, 0] = 1

    def rates(x: Vector) -> list[float]:
        return [rate for k in (0, 3) for rate in (x[k] * x[k + 1], x[k + 2], x[k + 2] / 10)]

    network = fk.JumpProcess(jumps.reshape(6, 6), rates)
    product = fk.Below(level, lambda x: x[3])
    return fk.Problem(network, start=(50, 1, 0) * 2, reach=product, horizon=time)


def epidemic(level: int = 60, time: float = 30.0) -> fk.Problem:
    """One case among 100 susceptible people, whose immunity wanes, leads to `level` at once.

    This is an SIRS model. The state is the numbers of susceptible, infected and immune people.

    Parameters
    ----------
    level : int, default 60
        The number who must be infected at one time.
    time : float, default 30.0
        The horizon.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """

    def rates(x: Vector) -> tuple[float, ...]:
        susceptible, infected, immune = x
        return 0.0675 * susceptible * infected, 4.0 * infected, 0.035 * immune

    process = fk.JumpProcess([(-1, 1, 0), (0, -1, 1), (1, 0, -1)], rates)
    return fk.Problem(
        process, start=(100, 1, 0), reach=fk.Above(level, lambda x: x[1]), horizon=time
    )


def two_channels(beta: float = 6.0) -> fk.Problem:
    """A walk goes from one well to another, by the direct channel or round by a third well.

    The walk is on a grid of spacing 1/8 in a potential with three wells. The two routes test
    whether an importance function hides one.

    Parameters
    ----------
    beta : float, default 6.0
        The inverse temperature. A larger one makes the event rarer.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    steps = [(1, 0), (-1, 0), (0, 1), (0, -1)]

    def potential(i: float, j: float) -> float:
        x, y = i / 8, j / 8
        bumps = (3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)
        heights = (height * np.exp(-((x - a) ** 2) - (y - b) ** 2) for height, a, b in bumps)
        return sum(heights) + (x**4 + (y - 1 / 3) ** 4) / 5

    def rates(x: Vector) -> list[float]:
        here = potential(*x)
        # These rates are in detailed balance with exp(-beta potential).
        return [np.exp(beta / 2 * (here - potential(x[0] + i, x[1] + j))) for i, j in steps]

    def well(centre: int) -> fk.Region:
        return fk.Below(0.5, lambda x: np.sqrt((x[0] - centre) ** 2 + x[1] ** 2))

    return fk.Problem(fk.JumpProcess(steps, rates), start=(-7, 0), reach=well(8), before=well(-8))


def credit_portfolio(defaults: int = 63, obligors: int = 250, freedom: float = 12.0) -> fk.Problem:
    """That many obligors default, under a t copula. Most of the rarity is in the common shock.

    Each step decides one obligor. The state is the count of defaults, a common normal factor, and
    the common shock. The last two are drawn at the start.

    Parameters
    ----------
    defaults : int, default 63
        The number of defaults to reach.
    obligors : int, default 250
        The number of obligors.
    freedom : float, default 12.0
        The degrees of freedom of the copula. Fewer make joint defaults likelier.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    if obligors < 1 or freedom <= 0:
        raise ValueError("obligors and freedom must be positive")
    loading = 0.25
    threshold = math.sqrt(obligors) / 2
    own_spread = 3 * math.sqrt(1 - loading**2)

    def start(rng: np.random.Generator) -> tuple[float, ...]:
        return 0.0, rng.normal(), math.sqrt(rng.chisquare(freedom) / freedom)

    def one_more(x: Vector, rng: np.random.Generator) -> tuple[float, ...]:
        count, factor, shock = x
        fails = loading * factor + rng.normal(0, own_spread) > threshold * shock
        return count + fails, factor, shock

    losses = fk.Above(defaults, lambda x: x[0])
    return fk.Problem(fk.Chain(one_more), start=start, reach=losses, horizon=obligors)
