"""Random problems with exact answers, run with no options.

    python examples/random_problems.py [FIRST [COUNT]]

Each family draws a model, and sets its level so that the answer is about a drawn rarity. Tune on
some numbers, and judge on others.
"""

import math
import statistics
import sys
import time

import numpy as np
from scipy import special, stats

import fkrare as fk


def backlog(rng, rarity):
    """Jobs come in batches to several servers. The backlog gets to a level before it clears."""
    batch, servers = int(rng.integers(1, 6)), int(rng.integers(1, 4))
    service = batch * rng.uniform(1.5, 4) / servers

    def chance(top):
        # The chances of getting above each level, by a recursion that subtracts nothing.
        moves = np.zeros((top + 1, top + 1))
        for x in range(1, top):
            moves[x, min(x + batch, top)], moves[x, x - 1] = 1.0, service * min(x, servers)
        for x in range(top - 1, 1, -1):
            moves[x, x] = 0
            moves[:x] += np.outer(moves[:x, x], moves[x] / moves[x].sum())
            moves[:, x] = 0
        return moves[1, top] / (moves[1, top] + moves[1, 0])

    top = next(x for x in range(8, 400, 4) if chance(x) < rarity)
    queue = fk.JumpProcess([batch, -1], lambda x: (1.0, service * min(x, servers)))
    return fk.Problem(queue, start=1, reach=fk.Above(top), before=fk.Below(0)), chance(top)


def tolerance(rng, rarity):
    """A feedback loop with noisy inputs ends outside a band, whose two sides are not alike."""
    size, steps = int(rng.integers(2, 7)), int(rng.integers(5, 40))
    matrix = rng.normal(size=(size, size))
    matrix *= rng.uniform(0.6, 0.95) / max(abs(np.linalg.eigvals(matrix)))
    spread = np.linalg.norm([np.linalg.matrix_power(matrix, k)[0] for k in range(steps)])
    low, high = stats.norm.isf(rarity * rng.dirichlet([1, 1])) * spread
    loop = fk.Chain(lambda x, rng: matrix @ x + rng.standard_normal(size))
    band = fk.Outside(-low, high, lambda x: x[0])
    return fk.Problem(
        loop, start=np.zeros(size), reach=band, horizon=steps, at_horizon=True
    ), rarity


def wear(rng, rarity):
    """Wear grows by gamma steps, at a pace that each part draws once from two."""
    steps, shape = int(rng.integers(3, 30)), rng.uniform(0.3, 3)
    odd, faster = 10 ** -rng.uniform(2, 7), rng.uniform(1.2, 2.5)
    top = stats.gamma.isf(rarity, steps * shape)
    tails = stats.gamma.sf(top / np.array([1, faster]), steps * shape)
    problem = fk.Problem(
        fk.Chain(lambda x, rng: (x[0] + x[1] * rng.gamma(shape), x[1])),
        start=lambda rng: (0.0, faster if rng.random() < odd else 1.0),
        reach=fk.Above(top, lambda x: x[0]),
        horizon=steps,
    )
    return problem, tails @ [1 - odd, odd]


def price(rng, rarity):
    """A geometric Brownian motion gets to a barrier by a date."""
    drift, noise, end = rng.uniform(-0.1, 0.1), rng.uniform(0.1, 0.6), rng.uniform(0.5, 3)
    trend, spread = (drift - noise**2 / 2) * end, noise * math.sqrt(end)
    top = trend + spread * stats.norm.isf(rarity)
    mirrored = 2 * trend * top / spread**2 + special.log_ndtr((-top - trend) / spread)
    process = fk.Diffusion(lambda x: drift * x, lambda x: noise * x)
    problem = fk.Problem(process, start=1.0, reach=fk.Above(math.exp(top)), horizon=end)
    return problem, rarity + math.exp(mirrored)


FAMILIES = {each.__name__: each for each in (backlog, tolerance, wear, price)}


def draw(name, number):
    """A family's problem with that number, and its answer."""
    rng = np.random.default_rng([list(FAMILIES).index(name), number])
    return FAMILIES[name](rng, 10 ** -rng.uniform(6, 20))


def main(first=0, count=10):
    rows = []
    for number in range(int(first), int(first) + int(count)):
        for name in FAMILIES:
            (problem, answer), began = draw(name, number), time.process_time()
            result = fk.estimate(
                problem, "auto:solve=false", rel_error=0.02, max_time=30, workers=1, rng=number
            )
            z, seconds = (result.value - answer) / result.std_error, time.process_time() - began
            rows.append((z, seconds, bool(result.warnings)))
            print(f"{name:10}{number:4} {answer:9.2e} z {z:+5.1f} {seconds:5.1f} s", flush=True)
    errors, times, warned = np.abs(np.transpose(rows))
    print(
        f"{np.sum(errors < 1.96)} of {len(rows)} are covered, {np.sum(errors > 4)} are wrong and "
        f"{warned.sum():.0f} warn. The geometric mean is {statistics.geometric_mean(times):.1f} s."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
