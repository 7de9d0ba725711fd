"""How time and memory grow with ten times the replicates, the particles or the horizon.

Memory is the peak that Python and NumPy allocate, from a second run, as tracing it costs time.
"""

import tracemalloc
import warnings

import attrs

import fkrare as fk

QUEUE, ESCAPE = fk.model("tandem-queue:n=12"), fk.model("ou-escape")


def horizon(steps):
    return attrs.evolve(ESCAPE, horizon=steps)


CASES = {
    "replicates, restart": lambda k: (QUEUE, "restart", 1_000_000 * k),
    "replicates, fixed-effort": lambda k: (QUEUE, "fixed-effort:particles=200", 1500 * k),
    "particles, fixed-effort": lambda k: (QUEUE, f"fixed-effort:particles={70_000 * k}", 2),
    "particles, adaptive": lambda k: (QUEUE, f"adaptive:particles={70_000 * k},report=[]", 1),
    "horizon, restart": lambda k: (horizon(2000 * k), "restart", 1400),
}


def measure(problem, algorithm, replicates):
    def run():
        return fk.estimate(problem, algorithm, replicates=replicates, rng=1, workers=1)

    seconds = run().seconds
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def main():
    warnings.simplefilter("ignore", fk.FkrareWarning)  # of few replicates
    print(f"| ten times the | time | memory | megabytes then |\n{'|---' * 4}|")
    for name, case in CASES.items():
        (seconds, peak), (more_seconds, more_peak) = measure(*case(1)), measure(*case(10))
        print(
            f"| {name} | {more_seconds / seconds:.1f} | {more_peak / peak:.1f} "
            f"| {more_peak / 1e6:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
