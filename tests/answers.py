"""Answers that do not come from fkrare, and the one way in which estimates are held to them."""

import json
import math
from pathlib import Path

import numpy as np
from scipy import integrate, linalg

import fkrare as fk

REFERENCES = json.loads((Path(__file__).parents[1] / "examples/reference_values.json").read_text())
PRECISION, ROUGH = 0.01, 0.0119
"""Four such standard errors are less than a bias of 5%. The second is for slow tests."""


def reference(model, backend="direct"):
    rows = (row for row in REFERENCES if row["model"] == model)
    return next(row["probability"] for row in rows if row.get("backend", "direct") == backend)


def assert_close(estimate, error, answer, precision=PRECISION):
    assert 0 < error <= precision * 1.05 * abs(answer)
    assert abs(estimate - answer) <= 4 * error


def assert_mean(samples, answer, precision=PRECISION):
    assert_close(np.mean(samples), np.std(samples) / math.sqrt(len(samples)), answer, precision)


def assert_estimates(
    answer, problem, algorithm="auto:solve=false", backend="auto", precision=PRECISION
):
    result = fk.estimate(problem, algorithm, backend, rel_error=precision, rng=1, workers=1)
    assert_close(result.probability, result.std_error, answer, precision)
    return result


def assert_answers(answer, question, algorithm="auto:solve=false", backend="auto", precision=ROUGH):
    result = fk.estimate(question, algorithm, backend, rel_error=precision, rng=1, workers=1)
    assert_close(result.value, result.std_error, answer, precision)
    return result


def birth_and_death(rates, size):
    """The stationary law on the states below `size`, and the rates up."""
    up, down = (each + np.zeros(size) for each in rates(np.arange(size, dtype=float)))
    logs = np.append(0, np.cumsum(np.log(up[:-1] / down[1:])))
    masses = np.exp(logs - logs.max())
    return masses / masses.sum(), up


def scale_ratio(drift, noise, low, start, high):
    """That a diffusion on a line gets to `high` before `low`."""
    grid = np.linspace(low, high, 200_001)
    exponent = integrate.cumulative_trapezoid(-2 * drift(grid) / noise(grid) ** 2, grid, initial=0)
    scale = integrate.cumulative_trapezoid(np.exp(exponent), grid, initial=0)
    return np.interp(start, grid, scale) / scale[-1]


def ruin(up, top, start=1):
    """A walk of steps +1 and -1 reaches `top` before 0."""
    odds = (1 - up) / up
    return (odds**start - 1) / (odds**top - 1)


def absorption(start, moves, reached, failed):
    """By a linear solve. `moves(state)` lists the next states with their rates or chances."""
    index, queue, entries, hits = {start: 0}, [start], [], []
    for state in queue:
        options = [(after, rate) for after, rate in moves(state) if rate]
        total = sum(rate for _, rate in options)
        hits.append(sum(rate for after, rate in options if reached(after)) / total)
        for after, rate in options:
            if not reached(after) and not failed(after):
                if after not in index:
                    index[after] = len(queue)
                    queue.append(after)
                entries.append((index[state], index[after], rate / total))
    matrix = np.eye(len(queue))
    for row, column, chance in entries:
        matrix[row, column] -= chance
    return np.linalg.solve(matrix, hits)[0]


def tandem(n, service=(4.5, 4.5), score=sum):
    def moves(x):
        a, b = x
        services = [((a - 1, b + 1), service[0] * (a > 0)), ((a, b - 1), service[1] * (b > 0))]
        return [((a + 1, b), 1.0), *services]

    return absorption((1, 0), moves, lambda x: score(x) >= n, lambda x: x == (0, 0))


def leaves_well(slope, noise, edge, time, points=800):
    """That dX = -slope(X) dt + noise dW leaves (-edge, edge) by that time, from 0, on a grid."""
    x, width = np.linspace(-edge, edge, points + 1, retstep=True)
    up, down = (
        noise**2 / 2 / width**2 * np.exp(-side * width * slope(x + side * width / 2) / noise**2)
        for side in (1, -1)
    )
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    generator[[0, -1]] = 0
    return linalg.expm(generator * time)[points // 2, [0, -1]].sum()
