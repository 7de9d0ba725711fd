"""How often the 95% intervals of each kind of question cover, with no options.

Those about a process are asked of a jump process and of a chain with a continuous state.

python examples/question_coverage.py [SEEDS] [FIRST SEED] [NAME ...]
"""

import math
import sys

import numpy as np
from coverage_table import print_coverage
from scipy import stats

import fkrare as fk

QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))
WALK = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0))
SIZES = np.array([1, math.sqrt(2), math.sqrt(5)])
CLAIMS = fk.JumpProcess(SIZES, lambda x: (4.0, 4.0, 4.0))
MEMORY, DEVIATION = 0.9, 1 / math.sqrt(1 - 0.9**2)
AUTOREGRESSION = fk.Chain(lambda x, rng: MEMORY * x + rng.normal())
SURPLUS = fk.Chain(lambda x, rng: x + 1.5 * rng.exponential() - rng.exponential())
LINDLEY = fk.Chain(lambda x, rng: max(x - 1.5 * rng.exponential() + rng.exponential(), 0.0))


def autoregression_passage(level):
    """From 0, by Gauss-Legendre quadrature of the equation for the mean."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    half = (level + 8 * DEVIATION) / 2
    states, weights = level + half * (nodes - 1), half * weights
    moves = stats.norm.pdf(states - MEMORY * states[:, np.newaxis]) * weights
    return 1 + stats.norm.pdf(states) * weights @ np.linalg.solve(np.eye(300) - moves, np.ones(300))


def claims_quantile(probability):
    counts = np.indices((30, 30, 30)).reshape(3, -1)
    order = np.argsort(-(totals := SIZES @ counts))
    tails = np.cumsum(stats.poisson.pmf(counts, 4).prod(axis=0)[order])
    return totals[order][tails <= probability][-1]


def lindley_excursion(level):
    """From 0, to the level before 0 again. Both overshoots are exponential."""
    rise, fall, root = 1 / (1 - 1 / 3), 1 / (1 + 1.5 / 3), 1 / 3
    # exp(root * x) is a martingale. The first step that leaves 0 ends at a unit exponential.
    inside = (1 - math.exp((root - 1) * level)) / (1 - root) - fall * (1 - math.exp(-level))
    return math.exp(-level) + inside / (rise * math.exp(root * level) - fall)


def cases():
    ruin = fk.Problem(SURPLUS, start=20.0, reach=fk.Below(0), horizon=math.inf)
    busy = {"start": 0, "before": fk.Below(0), "excursion": True}
    loss = fk.Problem(SURPLUS, start=0.0, reach=fk.Below(-1), before=fk.Above(10))
    total = fk.Problem(CLAIMS, start=0.0, reach=fk.Above(1), horizon=1)
    # The same martingale gives the chance of a loss before a gain of 10.
    gain, aim = math.exp(-10 / 3) / 1.5, 1e-4
    high = fk.Above(3.5 * DEVIATION)
    return {
        "steady-jump": (fk.SteadyState(QUEUE, start=0, inside=fk.Above(15)), 2.0**-15),
        "steady-chain": (
            fk.SteadyState(AUTOREGRESSION, start=0.0, inside=high),
            stats.norm.sf(3.5),
        ),
        "passage-jump": (fk.FirstPassage(QUEUE, start=0, reach=fk.Above(15)), 2.0**16 - 17),
        "passage-chain": (
            fk.FirstPassage(AUTOREGRESSION, start=0.0, reach=high),
            autoregression_passage(high.level),
        ),
        "quantile-jump": (fk.Quantile(total, 1e-3), claims_quantile(1e-3)),
        "quantile-chain": (fk.Quantile(loss, aim), -3 * math.log(((1 - gain) / aim + gain) / 1.5)),
        "excursion-jump": (fk.Problem(QUEUE, reach=fk.Above(15), **busy), 1 / (2**15 - 1)),
        "excursion-chain": (
            fk.Problem(LINDLEY, reach=fk.Above(20), **busy | {"start": 0.0}),
            lindley_excursion(20),
        ),
        "ever-jump": (fk.Problem(WALK, start=0, reach=fk.Above(12), horizon=math.inf), 2.0**-12),
        "ever-chain": (ruin, math.exp(-20 / 3) / 1.5),
    } | further_cases()


def further_cases():
    """Sums of exponentials, and the wait in a queue, which passes w with exp(-w / 3) / 1.5."""
    losses, sums = [stats.expon()] * 3, stats.gamma(3)
    large = fk.Problem.static(losses, reach=fk.Above(22, np.sum))
    edge = sums.isf(0.02)
    scaled = fk.Problem.static(
        lambda rng, mean: mean * rng.exponential(), reach=fk.Above(5), parameters={"mean": 1.0}
    )
    wait = fk.SteadyState(LINDLEY, start=0.0, inside=fk.Above(5))
    return {
        "static": (large, sums.sf(22)),
        "expectation": (
            fk.Expectation(large, lambda x: 22.5 - np.sum(x)),
            22.5 * sums.sf(22) - 3 * stats.gamma.sf(22, 4),
        ),
        "tail": (fk.Tail(large, [5, 16]), sums.sf(16)),
        "shortfall": (fk.Shortfall(large, 0.02), 3 * stats.gamma.sf(edge, 4) / 0.02),
        "sensitivity": (fk.Sensitivity(scaled, "mean"), 5.0),
        "quantile-steady": (fk.Quantile(wait, 0.02), -3 * math.log(0.02 * 1.5)),
    }


if __name__ == "__main__":
    print_coverage(cases(), *sys.argv[1:])
