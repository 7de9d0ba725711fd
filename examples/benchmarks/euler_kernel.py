"""Steps per second of the Euler kernel on one core, beside a scalar numba loop.

Both run the same paths of a double well to their ends. The two alternate, and each round gives a
ratio, so that a busy machine slows both alike.
"""

import statistics
import time

import numba
import numpy as np

import fkrare as fk

DT, NOISE, START = 0.001, 0.15, -0.9
PATHS, ROUNDS = 20_000, 21


def drift(x):
    return x - x**3


compiled_drift = numba.njit(drift)


@numba.njit
def scalar_loop(paths, rng):
    steps, scale = 0, NOISE * np.sqrt(DT)
    for _ in range(paths):
        x = START
        while -1.0 < x < 1.0:
            x += compiled_drift(x) * DT + scale * rng.standard_normal()
            steps += 1
    return steps


def lane_loop(paths, rng, kernel):
    before = kernel.work
    kernel.advance(kernel.start(paths, rng), np.inf, rng)
    return kernel.work - before


def steps_per_second(loop, *arguments):
    began = time.perf_counter()
    return loop(PATHS, *arguments) / (time.perf_counter() - began)


def main():
    process = fk.Diffusion(drift=drift, noise=NOISE)
    problem = fk.Problem(process, start=START, reach=fk.Above(1.0), before=fk.Below(-1.0))
    kernel, rng = fk.kernel(problem, f"euler:dt={DT}"), np.random.default_rng(1)
    scalar_loop(1, rng)
    rounds = [
        (steps_per_second(scalar_loop, rng), steps_per_second(lane_loop, rng, kernel))
        for _ in range(ROUNDS)
    ]
    for name, rates in zip(
        ("scalar numba", "fkrare euler"), zip(*rounds, strict=True), strict=True
    ):
        rate = statistics.median(rates)
        print(f"{name}  {rate / 1e6:6.0f} million steps/s  {1e9 / rate:5.2f} ns a step")
    ratios = sorted(lanes / scalar for scalar, lanes in rounds)
    print(
        f"ratio         {statistics.median(ratios):.2f} (from {ratios[0]:.2f} to {ratios[-1]:.2f})"
    )


if __name__ == "__main__":
    main()
