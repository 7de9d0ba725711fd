"""Seconds to 1% error on hard problems: `auto`, beside splitting on the natural score.

The others run for a few seconds, and their times are projected from the error that they have by
then. That flatters them, as a short run on a poor score shows too small an error. "wrong" is an
estimate that is over 4 standard errors from the answer, and a dash is a run that found no hit.
The last column is fixed effort in `particles`, if that is installed.

python examples/benchmarks/learned.py [SECONDS A RIVAL] [NAME ...]
"""

import importlib.util
import math
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import fkrare as fk
from fkrare_splitting import levelled
from fkrare_splitting.pilot import choose_levels

HARD = runpy.run_path(Path(__file__).parents[1] / "hard_problems.py")
NAMES = "tandem-total tandem-both six-queues repair futile-cycle two-channels cascade credit"


def cell(seconds, off):
    if not math.isfinite(seconds):
        return "-"
    return "wrong" if abs(off) > 4 else f"{seconds:,.{int(seconds < 100)}f}"


def with_fkrare(case, algorithm, limit):
    if algorithm != "auto:solve=false":  # a rival's pilot is left out of its time
        kernel, rng = fk.kernel(case.problem), np.random.default_rng(1)
        algorithm = fk.algorithm(algorithm).resolve(kernel, rng)
    return HARD["seconds_to_one_percent"](case, algorithm, limit, 1)


def with_particles(case, limit):
    """Its SMC sampler on one core, with fkrare's compiled kernel and its pilot's levels."""
    from fkrare_particles import run_smc

    kernel = fk.kernel(case.problem)
    model = fk.FeynmanKac(kernel, choose_levels(kernel, 0.2, np.random.default_rng(1)).levels)
    began, ratios = time.perf_counter(), []
    while time.perf_counter() - began < limit or len(ratios) < 5:
        found = run_smc(model, 5000, rng=len(ratios))
        ratios.append(math.exp(found.logLt - case.log_answer))
    error = np.std(ratios, ddof=1) / math.sqrt(len(ratios))
    seconds = (time.perf_counter() - began) * (error / np.mean(ratios) / 0.01) ** 2
    return seconds, (np.mean(ratios) - 1) / error


def attempt(program, *arguments):
    try:
        with np.errstate(all="ignore"):
            return cell(*program(*arguments))
    except fk.FkrareError:
        return "-"


def main(limit=3.0, *names):
    warnings.simplefilter("ignore", fk.FkrareWarning)
    levelled.route_warnings = lambda *_: ()  # a rival should not pay for learning
    fk.estimate(fk.model("repairable-system"), "learned", rng=0)  # a first run compiles
    print("| problem | `auto` | `restart` | `fixed-effort` | `particles` |\n" + "|---" * 5 + "|")
    for name in names or NAMES.split():
        case, limits = (
            HARD["CASES"][name],
            {"auto:solve=false": 30.0, "restart": float(limit), "fixed-effort": float(limit)},
        )
        cells = [attempt(with_fkrare, case, *each) for each in limits.items()]
        installed = importlib.util.find_spec("particles")
        cells.append(attempt(with_particles, case, float(limit)) if installed else "")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
