"""Seconds to 1% error on ou-escape:n=20, beside two programs written for that problem alone.

Each time is the run's seconds times its squared relative error over 0.01 squared, without
compilation. The programs take turns, and the median round is shown. The first peer needs the
`particles` extra, and is left out without it.
"""

import importlib.util
import math
import statistics
import time

import numba
import numpy as np

import fkrare as fk

N, HORIZON, LOW, HIGH = 20, 800, -1.0, 0.75
RATIO, ROUNDS = 4, 5


@numba.njit
def scalar_restart(roots, rng):
    gap = math.log(RATIO)
    top = int(N * HIGH**2 / gap)
    estimates = np.zeros(roots)
    places, notes = np.empty(10_000), np.empty((10_000, 3), np.int64)
    for root in range(roots):
        places[0], notes[0], depth = 0.0, 0, 1
        while depth:
            depth -= 1
            x, step = places[depth], notes[depth, 0]
            rung, killing = notes[depth, 1], notes[depth, 2]
            while step < HORIZON:
                x += (rng.standard_normal() - x) / N
                step += 1
                if not LOW < x < HIGH:
                    estimates[root] += float(RATIO) ** -rung
                    break
                new = min(int(N * x * x / gap), top)
                if new < killing:
                    break
                for level in range(rung + 1, new + 1):
                    for _ in range((RATIO - 1) * RATIO ** (level - rung - 1)):
                        places[depth] = x
                        notes[depth, 0], notes[depth, 1], notes[depth, 2] = step, new, level
                        depth += 1
                rung = new
    return estimates


def with_particles(runs, rng):
    import particles

    levels = [*np.sqrt(np.arange(5, 11, 1.5) / N), math.inf]

    class Escape(particles.FeynmanKac):
        def M0(self, size):
            return self.M(0, np.zeros((size, 2)))

        def M(self, stage, previous):
            x, steps = previous.T.copy()
            moving = np.arange(len(x))
            while len(moving := moving[self.going(stage, x[moving], steps[moving])]):
                x[moving] += (rng.standard_normal(len(moving)) - x[moving]) / N
                steps[moving] += 1
            return np.column_stack([x, steps])

        def going(self, stage, x, steps):
            return (np.abs(x) < levels[stage]) & (x > LOW) & (x < HIGH) & (steps < HORIZON)

        def logG(self, stage, previous, now):
            x = now[:, 0]
            return np.where((np.abs(x) >= levels[stage]) | (x <= LOW) | (x >= HIGH), 0.0, -np.inf)

    systems = [particles.SMC(Escape(len(levels)), N=5000, ESSrmin=1) for _ in range(runs)]
    for system in systems:
        system.run()
    return np.exp([system.logLt for system in systems])


def timed(program, size):
    def run(seed):
        began = time.perf_counter()
        estimates = program(size, np.random.default_rng(seed))
        seconds = time.perf_counter() - began
        return estimates.mean(), seconds * estimates.var(ddof=1) / estimates.mean() ** 2 / size

    return run


def with_fkrare(workers):
    def run(seed):
        problem = fk.model("ou-escape", n=N)
        result = fk.estimate(problem, "restart", rel_error=0.01, rng=seed, workers=workers)
        return result.probability, result.efficiency

    return run


def main():
    scalar_restart(1, np.random.default_rng(0))
    programs = {"fkrare restart": with_fkrare(None), "fkrare, one worker": with_fkrare(1)}
    programs["scalar numba RESTART"] = timed(scalar_restart, 16_000)
    if importlib.util.find_spec("particles"):
        with_particles(1, np.random.default_rng(0))
        programs["particles, fixed effort"] = timed(with_particles, 20)
    rounds = [[run(seed) for run in programs.values()] for seed in range(ROUNDS)]
    for index, name in enumerate(programs):
        estimate = statistics.mean(row[index][0] for row in rounds)
        seconds = statistics.median(row[index][1] for row in rounds) / 0.01**2
        ratio = statistics.median(row[index][1] / row[0][1] for row in rounds)
        print(f"{name:24}  {estimate:.3e}  {seconds:6.2f} s  {ratio:5.1f} times")


if __name__ == "__main__":
    main()
