"""How often the 95% interval covers the answer of a hard problem, with no options.

Each seed learns afresh.

python examples/hard_coverage.py [SEEDS] [NAME ...]
"""

import math
import runpy
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import fkrare as fk

CASES = runpy.run_path(Path(__file__).with_name("hard_problems.py"))["CASES"]
NAMES = "two-channels tandem-both credit tandem-second cascade epidemic"


def run(name, seed):
    """Whether it covers, how many standard errors it is off, and whether it warns."""
    warnings.simplefilter("ignore", fk.FkrareWarning)
    result = fk.estimate(CASES[name].problem, rng=seed, workers=1, progress=False)
    answer, interval = math.exp(CASES[name].log_answer), result.confidence_interval()
    off = (result.value - answer) / result.std_error
    return interval.low <= answer <= interval.high, off, bool(result.warnings)


def main(seeds=200, *names):
    print("| problem | covered | warned | the others' mean z | deviation | largest |")
    print("|---" * 6 + "|")
    with ProcessPoolExecutor() as pool:
        for name in names or NAMES.split():
            covers, z, warned = np.transpose(list(pool.map(partial(run, name), range(int(seeds)))))
            z = z[warned == 0]
            print(
                f"| {name} | {covers.mean():.1%} | {warned.sum():.0f} | {z.mean():+.2f} "
                f"| {z.std():.2f} | {abs(z).max():.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
