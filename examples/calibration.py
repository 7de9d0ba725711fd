"""How often the 95% interval covers the answer, at the default stopping rule.

Every algorithm runs on every backend that it accepts, pilot included, over many seeds.

python examples/calibration.py [SEEDS] [PATTERN]
"""

import functools
import json
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats

import fkrare as fk

REFERENCES = json.loads(Path(__file__).with_name("reference_values.json").read_text())


def reference(model, backend=None):
    (row,) = (r for r in REFERENCES if (r["model"], r.get("backend")) == (model, backend))
    return model, row["probability"]


def ruin(top):
    return f"gamblers-ruin:top={top}", 2 / (3**top - 1)


def euler_area(time, dt):
    weights = 1 - (1 - dt) ** np.arange(round(time / dt))
    return f"ou-area:time={time}", stats.norm.sf(time / np.sqrt(dt * weights @ weights))


def drifted(beta):
    """On a line, the bridge correction is exact for Brownian motion."""
    return f"drifted-brownian:beta={beta}", 1 / (1 + np.exp(0.9 * beta))


SINKING = reference("drifted-brownian:beta=8", "euler:dt=0.1")
PLANE = reference("brownian-2d:top=2", "exact")
CASES = {
    "direct": {
        "monte-carlo": reference("ou-escape:n=10"),
        "splitting": reference("two-half-planes:n=20"),
        "fixed-effort": ruin(12),
        "restart": reference("infinite-server:n=20"),
        "adaptive": ruin(8),
        "alive": reference("exponential-mean:n=50,level=1.5"),
        "importance-sampling": reference("gaussian-mean:n=50,low=-1.05"),
        "auto:solve=false": ruin(15),
    },
    "euler:dt=0.1": {
        "monte-carlo": euler_area(4, 0.1),
        **dict.fromkeys(
            ["splitting", "fixed-effort", "restart", "adaptive", "alive", "auto:solve=false"],
            SINKING,
        ),
        "importance-sampling": euler_area(10, 0.1),
    },
    "euler-bridge:dt=0.1": {
        "monte-carlo": drifted(4),
        **dict.fromkeys(
            ["splitting", "fixed-effort", "restart", "adaptive", "alive", "auto:solve=false"],
            drifted(8),
        ),
        "importance-sampling": euler_area(10, 0.1),
    },
    "exact": {
        "monte-carlo": PLANE,
        **dict.fromkeys(["splitting", "restart", "adaptive"], ("brownian-1d:top=729", 1 / 729)),
        **dict.fromkeys(["fixed-effort", "alive", "auto:solve=false"], drifted(8)),
        "exact-mls": ("brownian-1d:top=27", 1 / 27),
    },
}


def count(model, answer, algorithm, backend, seeds):
    """The runs that cover the answer, and those that miss it but warn."""
    warnings.simplefilter("ignore", fk.FkrareWarning)
    # The problem is the same for every seed, so what depends on it alone is worked out once.
    sampling = type(fk.algorithm("importance-sampling"))
    sampling.analysis = functools.cache(sampling.analysis)
    problem, covered, warned = fk.model(model), 0, 0
    for seed in range(seeds):
        result = fk.estimate(problem, algorithm, backend, rng=seed, workers=1, progress=False)
        interval = result.confidence_interval()
        covers = interval.low <= answer <= interval.high
        covered, warned = covered + covers, warned + (not covers and bool(result.warnings))
    return covered, warned


def main():
    seeds, pattern = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, "".join(sys.argv[2:3])
    cells = [
        (*case, algorithm, backend)
        for backend, cases in CASES.items()
        for algorithm, case in cases.items()
        if re.search(pattern, f"{algorithm} {backend}")
    ]
    print(f"| backend | algorithm | model | coverage | misses that warn |\n{'|---' * 5}|")
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:
        futures = [pool.submit(count, *cell, seeds) for cell in cells]
        for (model, _, algorithm, backend), future in zip(cells, futures, strict=True):
            covered, warned = future.result()
            print(
                f"| {backend} | {algorithm} | {model} | {covered / seeds:.1%} | {warned} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
