"""The time of one run on the two examples of Hodgson, Johansen and Pollock, on one core.

A run is one fixed-effort particle system with the paper's levels and particle counts, and Euler
takes the paper's finest step. The methods take turns. Compilation is not counted.
"""

import statistics
import time

import numpy as np

import fkrare as fk

RUNS = 200
EXAMPLES = [
    ("brownian-1d", [3.0**i for i in range(1, 18)], 1000, "euler:dt=0.001"),
    ("brownian-2d", [2 ** (i / 2 + 1) for i in range(1, 18)], 100, "euler:dt=0.01"),
]


def main():
    rng = np.random.default_rng(1)
    for model, levels, particles, euler in EXAMPLES:
        methods = [("fixed-effort", euler), ("fixed-effort", "exact"), ("exact-mls", "exact")]
        runs = []
        for name, backend in methods:
            kernel = fk.kernel(fk.model(model), backend)
            algorithm = fk.algorithm(name, levels=levels, particles=particles).resolve(kernel, rng)
            algorithm.run(kernel, 1, rng)
            runs.append((algorithm, kernel, []))
        for _ in range(RUNS):
            for algorithm, kernel, seconds in runs:
                began = time.perf_counter()
                algorithm.run(kernel, 1, rng)
                seconds.append(time.perf_counter() - began)
        print(f"{model}, {particles} particles")
        for (name, backend), (_, _, seconds) in zip(methods, runs, strict=True):
            median = statistics.median(seconds)
            print(
                f"  {name:13} {backend:15} {1000 * median:7.1f} ms  "
                f"{statistics.median(runs[0][2]) / median:5.2f} times Euler's speed  "
                f"slowest {max(seconds) / median:4.1f} times the median"
            )


if __name__ == "__main__":
    main()
