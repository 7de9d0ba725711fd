"""How often the check on an importance function is wrong, in either direction.

In the first two problems the natural score hides a route, so the check should warn. In the other
two it should not: one has the ideal importance, from a linear solve, and one has a fair one.

python examples/hidden_routes.py [SEEDS] [NUMBER OF A PROBLEM ...]
"""

import sys
import warnings

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fkrare as fk

LEVEL, LONGEST = 20, 120


def ideal_importance():
    """The log of the chance that both queues get to the level, as a table."""
    a, b = (each.ravel() for each in np.indices((LONGEST, LONGEST)))
    hit, inner = np.minimum(a, b) >= LEVEL, (np.minimum(a, b) < LEVEL) & (a + b > 0)
    room = b < LONGEST - 1
    rates = {LONGEST: 1.0 * (a < LONGEST - 1), 1 - LONGEST: 2.0 * (a > 0) * room, -1: 3.0 * (b > 0)}
    matrix = sparse.eye(len(a))
    for offset, rate in rates.items():
        matrix -= sparse.diags(inner * rate / sum(rates.values())) @ sparse.eye(len(a), k=offset)
    table = np.log(np.maximum(spsolve(matrix.tocsc(), 1.0 * hit), 1e-30)).reshape(LONGEST, LONGEST)
    return lambda x: table[min(int(x[0]), LONGEST - 1), min(int(x[1]), LONGEST - 1)]


def problems():
    both = attrs.evolve(fk.model("queues-in-series", service=[2, 3]), reach=fk.Above(LEVEL, min))
    return [
        ("two-channels, on the distance to the target", fk.model("two-channels")),
        ("both queues long, on the shorter", both),
        ("the same, on the ideal importance", attrs.evolve(both, importance=ideal_importance())),
        ("two queues, on their sum", fk.model("queues-in-series", n=20, service=[4.5, 4.5])),
    ]


def main(seeds=20, *numbers):
    warnings.simplefilter("ignore", fk.FkrareWarning)
    cases = problems()
    for name, problem in [cases[int(k)] for k in numbers] or cases:
        runs = (
            fk.estimate(problem, "fixed-effort", replicates=1, rng=k) for k in range(int(seeds))
        )
        warned = sum(any("hides a route" in each for each in run.warnings) for run in runs)
        print(f"{name}: {warned} of {seeds} warn", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
