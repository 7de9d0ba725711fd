"""Sixteen problems with only their natural score, and answers that were found without fkrare.

The answers are from linear solves, uniformisation, quadrature or closed forms. That of
mueller-brown is from finite differences, and is good to 3%.

python examples/hard_problems.py [SEED] [NAME ...]
"""

import math
import statistics
import sys
import time
import warnings
from typing import NamedTuple

import attrs
import numpy as np
from scipy import stats

import fkrare as fk


class Case(NamedTuple):
    problem: fk.Problem
    log_answer: float
    error: float = 0.0
    """The answer's own, as a fraction of it."""


def known(problem, answer, error=0.0):
    return Case(fk.model(problem) if isinstance(problem, str) else problem, math.log(answer), error)


def two_queues(service, n, score):
    problem = fk.model("queues-in-series", service=service)
    return attrs.evolve(problem, reach=fk.Above(n, score))


def stations_without_waiting(stations=12, arrivals=5.0, end=15.0, count=25):
    """They start empty, so the number at the last is Poisson."""
    jumps = fk.model("queues-in-series", service=[1] * stations).process.jumps
    process = fk.JumpProcess(jumps, lambda x: np.append(arrivals, x))
    reach = fk.Above(count, lambda x: x[-1])
    problem = fk.Problem(process, start=[0] * stations, reach=reach, horizon=end, at_horizon=True)
    return known(problem, stats.poisson.sf(count - 1, arrivals * stats.gamma.cdf(end, stations)))


def duplicated_parts():
    """Both of a pair fail. All the rarity is in a single jump."""
    hazards, repairs = 1e-8 * np.array([5, 0.3, 4, 0.1, 3, 2]), np.array([30.0, 15, *[30] * 4])
    process = fk.JumpProcess(
        [*np.eye(6), *-np.eye(6)], lambda down: np.append(hazards * (2 - down), repairs * down)
    )
    event = {"reach": fk.Above(2, max), "before": fk.Below(0, sum)}
    return known(fk.Problem(process, start=[1, 0, 0, 0, 0, 0], **event), 1.666667e-9)


def far_tail(step, spreads, steps):
    """The first coordinate of a linear chain ends six deviations out."""
    size = len(spreads)
    matrix = np.array([step(unit, np.zeros(size)) for unit in np.eye(size)])
    rows = (np.linalg.matrix_power(matrix, lag)[:, 0] for lag in range(steps))
    deviation = math.sqrt(sum(np.sum(np.square(row * spreads)) for row in rows))
    chain = fk.Chain(lambda x, rng: step(x, spreads * rng.standard_normal(size)))
    reach = fk.Above(6 * deviation, lambda x: x[0])
    problem = fk.Problem(chain, start=np.zeros(size), reach=reach, horizon=steps, at_horizon=True)
    return known(problem, stats.norm.sf(6))


def downstream(x, noise):
    return 0.8 * x + 0.2 * np.append(x[1:], 0.0) + noise


def round_a_ring(x, noise):
    return 0.49 * x + (np.roll(x, 1) + np.roll(x, -1)) / 4 + noise


def mueller_brown():
    """From the deepest well of Müller and Brown's potential to the next, through a third."""
    heights, centres = (-200, -100, -170, 15), ((1, 0), (0, 0.5), (-0.5, 1.5), (-1, 1))
    forms = (-1, 0, -10), (-1, 0, -10), (-6.5, 11, -6.5), (0.7, 0.6, 0.7)

    def force(x):
        total = np.zeros(2)
        for height, centre, (xx, xy, yy) in zip(heights, centres, forms, strict=True):
            u, v = x[0] - centre[0], x[1] - centre[1]
            term = height * np.exp(xx * u * u + xy * u * v + yy * v * v)
            total = total - term * np.array([2 * xx * u + xy * v, xy * u + 2 * yy * v])
        return total

    def near(a, b):
        return fk.Below(0.1, lambda x: np.sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2))

    event = {"reach": near(0.623, 0.028), "before": near(-0.558, 1.442)}
    problem = fk.Problem(fk.Diffusion(force, math.sqrt(14)), start=(-0.7, 1.3), **event)
    return known(problem, 5.52e-7, error=0.03)


CASES = {
    "tandem-total": known(two_queues([4.5, 4.5], 30, sum), 2.634256e-18),
    "tandem-both": known(two_queues([2, 3], 20, min), 1.59503e-15),
    "tandem-second": known(two_queues([2, 3], 25, lambda x: x[1]), 4.720942e-12),
    "six-queues": known("queues-in-series", 8.917515e-8),
    "pipeline": stations_without_waiting(),
    "repair": known("repairable-system", 4.367873e-11),
    "duplex": duplicated_parts(),
    "futile-cycle": known("futile-cycle", 1.73815e-7),
    "epidemic": known("epidemic", 1.52451e-10),
    "two-channels": known("two-channels", 2.648696e-7),
    "deep-ruin": Case(fk.model("gamblers-ruin", top=900), math.log(2) - 900 * math.log(3)),
    "deadline": known(
        fk.Problem(fk.BrownianMotion(), start=0, reach=fk.Above(10), horizon=1),
        2 * stats.norm.sf(10),
    ),
    "cascade": far_tail(downstream, np.append(np.full(9, 0.1), 1.0), 60),
    "heat-ring": far_tail(round_a_ring, np.ones(64), 50),
    "mueller-brown": mueller_brown(),
    "credit": known("credit-portfolio", 1.07012e-5),
}


def seconds_to_one_percent(case, algorithm, limit, seed):
    """By the clock, or at the same pace if it is not there by the limit; and how far off it is."""
    began = time.perf_counter()
    result = fk.estimate(case.problem, algorithm, rel_error=0.01, max_time=limit, rng=seed)
    seconds = (time.perf_counter() - began) * max(result.rel_error / 0.01, 1) ** 2
    ratio = math.exp(result.log_probability - case.log_answer)
    return seconds, (ratio - 1) / math.hypot(ratio * result.rel_error, case.error, 1e-5)


def main(seed=1, *names):
    warnings.simplefilter("ignore", fk.FkrareWarning)
    fk.estimate(fk.model("repairable-system"), "learned", rng=0)  # a first run compiles
    times = []
    for name in names or CASES:
        seconds, off = seconds_to_one_percent(CASES[name], "auto:solve=false", 30.0, int(seed))
        times.append(seconds)
        print(f"{name:14} {seconds:6.1f} s, {off:+.1f} standard errors off", flush=True)
    print(f"geometric mean {statistics.geometric_mean(times):.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
