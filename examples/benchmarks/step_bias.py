"""What it costs that the default's interval is about the continuous process.

Each problem of `diffusion_coverage.py` is run by default, and on euler-bridge at its own step.

python examples/benchmarks/step_bias.py [REL_ERROR] [SEEDS]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import fkrare as fk

sys.path.insert(0, str(Path(__file__).parents[1]))
from diffusion_coverage import cases


def measure(problem, answer, backend, rel_error, seeds):
    """The median of the seconds, and the mean of the relative errors."""
    fk.estimate(problem, backend=backend, rng=0)  # compiles
    seconds, errors = [], []
    for seed in range(1, seeds + 1):
        began = time.perf_counter()
        result = fk.estimate(problem, backend=backend, rel_error=rel_error, rng=seed)
        seconds.append(time.perf_counter() - began)
        errors.append(result.probability / answer - 1)
    return np.median(seconds), np.mean(errors)


def main(rel_error=0.01, seeds=5):
    warnings.simplefilter("ignore", fk.FkrareWarning)
    print("| problem | seconds | off by | `euler-bridge`, seconds | off by |\n" + "|---" * 5 + "|")
    for name, case in cases().items():
        runs = (measure(*case, x, float(rel_error), int(seeds)) for x in ("auto", "euler-bridge"))
        print(
            f"| {name} |", *(f"{seconds:.1f} | {off:+.1%} |" for seconds, off in runs), flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
