"""What a poor importance function does, and whether the user is told.

Two channels lead from one well to the other. The importance, the first coordinate, is no guide to
the upper one, which begins at right angles to it. Each seed's result either covers the value from
a linear solve, or carries a warning, or misleads. Runs are cut off after a time, and the warning
that they were cut off does not count. A larger BETA hides the upper channel better.

python examples/two_channels.py [SEEDS] [BETA] [SECONDS] [ALGORITHM ...]
"""

import itertools
import math
import sys
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fkrare as fk

STEP = 0.125
START = (-7, 0)
MOVES = [(1, 0), (-1, 0), (0, 1), (0, -1)]


def potential(i, j):
    x, y = STEP * i, STEP * j
    wells = np.exp(-((x - 1) ** 2) - y**2) + np.exp(-((x + 1) ** 2) - y**2)
    bump = np.exp(-(x**2) - (y - 1 / 3) ** 2) - np.exp(-(x**2) - (y - 5 / 3) ** 2)
    return 3 * bump - 5 * wells + 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4


def rates(x, beta):
    """A walk on a grid, whose limit is the diffusion down the potential."""
    here = potential(x[0], x[1])
    return [np.exp(beta / 2 * (here - potential(x[0] + i, x[1] + j))) for i, j in MOVES]


def in_well(x, side):
    return (x[0] - 8 * side) ** 2 + x[1] ** 2 < 1


def solve(beta):
    states = list(itertools.product(range(-28, 29), range(-24, 33)))
    index = {state: number for number, state in enumerate(states)}
    matrix = sparse.lil_matrix(sparse.eye(len(states)))
    for state in states:
        if not (in_well(state, 1) or in_well(state, -1)):
            ends = [(state[0] + i, state[1] + j) for i, j in MOVES]
            allowed = {
                end: rate
                for end, rate in zip(ends, rates(state, beta), strict=True)
                if end in index
            }
            for end, rate in allowed.items():
                matrix[index[state], index[end]] -= rate / sum(allowed.values())
    return spsolve(matrix.tocsr(), np.array([1.0 * in_well(x, 1) for x in states]))[index[START]]


def problem(beta):
    return fk.Problem(
        fk.JumpProcess(MOVES, rates),
        start=START,
        reach=lambda x: in_well(x, 1),
        before=lambda x: in_well(x, -1),
        importance=lambda x: x[0],
        parameters={"beta": beta},
    )


def main(seeds=200, beta=6, seconds=3, *algorithms):
    warnings.simplefilter("ignore", fk.FkrareWarning)
    seeds, channels, answer = int(seeds), problem(float(beta)), solve(float(beta))
    print(f"linear solve: {answer:.4g}")
    for algorithm in algorithms or ["auto"]:
        covered = warned = either = total = 0
        for seed in range(seeds):
            result = fk.estimate(
                channels, algorithm, rel_error=0.05, max_time=float(seconds), rng=seed
            )
            warns = any(not warning.startswith("The run stopped") for warning in result.warnings)
            interval = result.confidence_interval()
            covers = interval.log_low <= math.log(answer) <= interval.log_high
            covered, warned = covered + covers, warned + warns
            either, total = either + (covers or warns), total + result.probability
        print(
            f"{algorithm}: of {seeds} seeds, {covered} cover, {warned} warn, {either} do either; "
            f"their mean is {total / seeds / answer:.3f} of the answer"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
