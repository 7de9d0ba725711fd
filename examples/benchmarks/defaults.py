"""Every model with no options: its seconds to 5% error, and `auto` beside each algorithm.

The other columns are efficiencies (relative variance times seconds) over that of `auto`, so above
1 is worse than it. Each is from a run of a few seconds with the pilot left out. A dash is a
refusal, or a run too short to measure.

python examples/benchmarks/defaults.py [SECONDS A RUN] [MODEL ...]
"""

import math
import sys
import warnings

import numpy as np

import fkrare as fk
from fkrare.registry.catalogue import catalogue

RIVALS = ["restart", "splitting", "fixed-effort", "adaptive", "importance-sampling"]


def efficiency(problem, algorithm, seconds):
    try:
        kernel = fk.kernel(problem)
        chosen = fk.algorithm(algorithm)
        if chosen.refusal(problem, kernel.backend):
            return math.inf
        resolved = chosen.resolve(kernel, np.random.default_rng(1))
        result = fk.estimate(problem, resolved, max_time=seconds, rng=2)
    except fk.FkrareError:
        return math.inf
    distrusted = any("restart" in warning for warning in result.warnings)
    return math.inf if result.nonzero < 10 or distrusted else result.efficiency


def main():
    warnings.simplefilter("ignore", fk.FkrareWarning)
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 2.0
    print(f"| model | auto picks | seconds to 5% | {' | '.join(RIVALS)} |\n{'|---' * 8}|")
    for model in sys.argv[2:] or [entry.name for entry in catalogue().entries("model")]:
        problem = fk.model(model)
        result = fk.estimate(problem, "auto:solve=false", rng=1)
        picked = result.algorithm.partition(":")[0]
        own = efficiency(problem, result.algorithm, seconds)
        ratios = [efficiency(problem, rival, seconds) / own for rival in RIVALS]
        cells = " | ".join(
            f"{ratio:.2g}" if ratio < 100 else "-" if math.isinf(ratio) else f"{ratio:.0f}"
            for ratio in ratios
        )
        print(
            f"| {model} | {picked} | {result.seconds:.1f} | {cells} |", *result.warnings, flush=True
        )


if __name__ == "__main__":
    main()
