"""What a tail, a quantile and a scan cost, over the cost of one probability.

python examples/benchmarks/carrying.py [SEEDS]
"""

import sys
import time

import numpy as np
from scipy import stats

import fkrare as fk

MEMORY, STEPS, ERROR = 0.9, 40, 0.02
DEVIATION = np.sqrt((1 - MEMORY ** (2 * STEPS)) / (1 - MEMORY**2))
LEVELS = DEVIATION * np.linspace(3, 7, 20)
PROBLEM = fk.Problem(
    fk.Chain(lambda x, rng, noise: MEMORY * x + noise * rng.normal()),
    start=0.0,
    reach=fk.Above(LEVELS[-1]),
    horizon=STEPS,
    at_horizon=True,
    parameters={"noise": 1.0},
)
RUNS = {
    "one probability": lambda **how: fk.estimate(PROBLEM, **how),
    "a tail of 20 levels": lambda **how: fk.estimate(fk.Tail(PROBLEM, LEVELS), **how),
    "a quantile": lambda **how: fk.estimate(fk.Quantile(PROBLEM, stats.norm.sf(7)), **how),
    "a scan of 10 points": lambda **how: fk.scan(
        PROBLEM, {"noise": np.linspace(0.95, 1.05, 10)}, **how
    ),
}


def seconds(run, seed):
    began = time.process_time()
    run(rel_error=ERROR, workers=1, rng=seed)
    return time.process_time() - began


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 3)
    fk.estimate(PROBLEM, rng=0)  # so that no run has to compile
    medians = {name: np.median([seconds(run, k) for k in seeds]) for name, run in RUNS.items()}
    for name, median in medians.items():
        print(f"{name}: {median:.1f} s, or {median / medians['one probability']:.1f} times")
