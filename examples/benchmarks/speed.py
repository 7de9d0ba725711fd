"""fkrare's speed, as ratios to programs written for one problem alone, in one run.

python examples/benchmarks/speed.py [PART ...]

The parts are steps, tables, arrays, guard, errors[:MODEL], revs, workers, starts and stops.

Rivals take turns and the median round is shown, so that a busy machine slows all alike. A peer
that is not at hand (a C compiler, the extra `particles`, pyREVS) is left out.
"""

import importlib.util
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from unittest import mock

import attrs
import numpy as np
import peers
import revs_peer

import fkrare as fk
from fkrare.compiler.code.assembly import machine_code
from fkrare.compiler.guard import Guard
from fkrare.registry.catalogue import catalogue

RUN = [sys.executable, "-m", "fkrare"]


def ratios(programs, rounds):
    """Each program's median cost, and its median ratio to the first."""
    costs = [[program(seed) for program in programs.values()] for seed in range(rounds)]
    for index, name in enumerate(programs):
        ratio = statistics.median(row[index] / row[0] for row in costs)
        yield name, statistics.median(row[index] for row in costs), ratio


def per_step(count_steps):
    def cost(seed):
        began = time.perf_counter()
        steps = count_steps(np.random.default_rng(seed))
        return (time.perf_counter() - began) / steps * 1e9

    count_steps(np.random.default_rng(0))
    return cost


def whole_paths(kernel, paths):
    def count_steps(rng):
        own = kernel.fork()
        own.advance(own.start(paths, rng), np.inf, rng)
        return own.work

    return count_steps


def steps():
    print("| model | backend | ns a step | scalar numba | scalar C |\n" + "|---" * 5 + "|")
    for name, backend, problem, paths, loops in peers.step_cases():
        lanes = whole_paths(fk.kernel(problem, backend), paths)
        programs = {key: per_step(loop) for key, loop in ({"fkrare": lanes} | loops).items()}
        found = {key: (cost, ratio) for key, cost, ratio in ratios(programs, 15)}
        cells = [f"{found[key][1]:.1f} times" if key in found else "" for key in ("numba", "C")]
        print(
            f"| {name} | {backend} | {found['fkrare'][0]:.1f} | {' | '.join(cells)} |", flush=True
        )


def tables():
    """A queue with three servers, whose rates are written in two ways."""
    served = 0.5 * np.minimum(np.arange(60), 3)
    ways = {"arithmetic": lambda x: (1.0, 0.5 * min(x, 3)), "table": lambda x: (1.0, served[x])}
    event = {"start": 25, "reach": fk.Above(50), "before": fk.Below(0)}
    problems = {k: fk.Problem(fk.JumpProcess([1, -1], v), **event) for k, v in ways.items()}
    programs = {k: per_step(whole_paths(fk.kernel(v), 20_000)) for k, v in problems.items()}
    for name, cost, ratio in ratios(programs, 21):
        print(f"rates from {name}: {cost:.1f} ns a step, {ratio:.2f} times")


def arrays():
    """A stochastic heat equation on a ring, for 1,000 paths of 20 steps."""

    def heat(u, rng):
        bend = np.roll(u, 1, -1) - 2 * u + np.roll(u, -1, -1)
        return u + 0.2 * bend + 0.1 * rng.standard_normal(u.shape)

    print("| points | seconds to compile | ns a point and step | megabytes | NumPy |")
    print("|---" * 5 + "|")
    fk.kernel(fk.model("ou-escape"))  # so that no row pays for loading the loop over the lanes
    for points in (500, 1500, 5000):
        start, began = np.zeros(points), time.perf_counter()
        kernel = fk.kernel(
            fk.Problem(fk.Chain(heat), start=start, reach=fk.Above(9, np.mean), horizon=20)
        )
        seconds, lanes = time.perf_counter() - began, whole_paths(kernel, 1000)

        def by_numpy(rng, points=points):
            u = np.zeros((1000, points))
            for _ in range(20):
                u = heat(u, rng)
                assert (u.mean(axis=1) < 9).all()
            return 20_000

        (_, cost, _), (*_, ratio) = ratios(
            {"fkrare": per_step(lanes), "NumPy": per_step(by_numpy)}, 5
        )
        tracemalloc.start()
        lanes(np.random.default_rng(0))
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        cells = f"{seconds:.2f} | {cost / points:.1f} | {megabytes:.0f} | {ratio:.1f} times"
        print(f"| {points} | {cells} |")


def guard():
    """The share of a run to 2% error, on one core, that goes on replaying steps."""
    review, spent, shares = Guard.review, [], {}
    warnings.simplefilter("ignore", fk.FkrareWarning)

    def timed(*arguments):
        began = time.perf_counter()
        review(*arguments)
        spent.append(time.perf_counter() - began)

    for entry in catalogue().entries("model"):
        fk.estimate(fk.model(entry.name), "auto:solve=false", rel_error=0.2, rng=0)
        spent.clear()
        with mock.patch.object(Guard, "review", timed):
            result = fk.estimate(
                fk.model(entry.name),
                "auto:solve=false",
                rel_error=0.02,
                max_time=2,
                rng=1,
                workers=1,
            )
        shares[entry.name] = sum(spent) / result.seconds, result.seconds
    for name, (share, seconds) in shares.items():
        print(f"{name}: {share:.1%} of {seconds:.2f} s")


def errors(only=""):
    print("| model | fkrare, seconds to 1% | scalar numba | particles |\n" + "|---" * 4 + "|")
    for model, backend, rivals in peers.error_cases(only):

        def ours(seed, model=model, backend=backend):
            problem = fk.model(model)
            return fk.estimate(problem, "restart", backend, rel_error=0.01, rng=seed).efficiency

        rounds = 1 if backend == "exact" else 3  # the peers take Euler steps, and are slow
        programs = {"fkrare": ours} | {key: to_error(rival) for key, rival in rivals.items()}
        found = {key: (cost, ratio) for key, cost, ratio in ratios(programs, rounds)}
        cells = [
            f"{found[key][1]:.1f} times" if key in found else "" for key in ("numba", "particles")
        ]
        print(
            f"| {model} {backend} | {found['fkrare'][0] * 1e4:.2f} | {' | '.join(cells)} |",
            flush=True,
        )


def to_error(program):
    def cost(seed):
        began = time.perf_counter()
        estimates = program(np.random.default_rng(seed))
        relative_variance = estimates.var(ddof=1) / estimates.mean() ** 2 / len(estimates)
        return (time.perf_counter() - began) * relative_variance

    return cost


def revs():
    if not importlib.util.find_spec("pyrevs"):
        return print("pyREVS is not installed")
    try:
        theirs = revs_peer.least_seconds_to(0.01)
    except RuntimeError as error:
        return print(f"pyREVS does not run on Python {sys.version.split()[0]}: {error.__cause__}")
    ours = fk.estimate(fk.model("ou-escape:n=20"), rel_error=0.01, rng=1).efficiency * 1e4
    return print(f"to 1% error it takes at least {theirs / ours:,.0f} times as long as fkrare")


def workers():
    def run(count):
        problem = fk.model("ou-escape:n=30")
        return lambda seed: (
            fk.estimate(problem, "restart", replicates=20_000, rng=seed, workers=count).seconds
        )

    *_, (_, _, ratio) = ratios({"two": run(2), "one": run(1)}, 5)
    print(f"two workers: {ratio:.2f} times one")


def starts():
    def seconds(command, **environment):
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
        return time.perf_counter() - began

    for name, command in {
        "import numpy": [sys.executable, "-c", "import numpy"],
        "import fkrare": [sys.executable, "-c", "import fkrare"],
        "fkrare --help": [*RUN, "--help"],
    }.items():
        print(f"{name}: {statistics.median(seconds(command) for _ in range(7)):.2f} s")
    for model in ("tandem-queue", "double-well", "brownian-2d"):
        with tempfile.TemporaryDirectory() as cache:
            command = [*RUN, "run", model, "--seed", "1"]
            cold, warm = (seconds(command, NUMBA_CACHE_DIR=cache) for _ in range(2))
        print(f"fkrare run {model}: {cold:.1f} s with nothing compiled, then {warm:.1f} s")
    well = fk.Diffusion(lambda x, depth: depth * (x - x**3), 0.5)
    problem = fk.Problem(
        well, start=-0.9, reach=fk.Above(1), before=fk.Below(-1), parameters={"depth": 1}
    )
    compiled = []
    for depth in np.linspace(0.3, 0.9, 20):
        point = attrs.evolve(problem, parameters={"depth": depth})
        fk.estimate(point, "fixed-effort", "euler:dt=0.01", rel_error=0.2, rng=1)
        compiled.append(machine_code.cache_info().misses)
    print(f"compilations after the first of 20 points of a sweep: {compiled[-1] - compiled[0]}")


def stops():
    """The longest delay, over several runs that would go on for hours."""
    cases = [
        ["tandem-queue:n=50", "--algorithm", "restart"],
        ["double-well"],
        ["brownian-2d", "--algorithm", "exact-mls"],
        ["srbm-3d", "--algorithm", "adaptive:particles=200000"],
        ["ou-4d", "--algorithm", "fixed-effort:particles=500000"],
        ["ou-area", "--backend", "euler:dt=0.0001"],
    ]
    for number in (signal.SIGINT, signal.SIGTERM):
        print(f"{number.name}: {max(delay_after(number, case) for case in cases):.2f} s to exit")
    overruns = []
    for model, algorithm in (
        ("tandem-queue:n=50", "restart"),
        ("double-well", "auto"),
        ("srbm-3d", "adaptive"),
        ("ou-4d", "fixed-effort:particles=100000"),
    ):
        overruns.append(fk.estimate(fk.model(model), algorithm, max_time=3, rng=1).seconds - 3)
    print(f"max_time=3: {max(overruns):.2f} s over")


def delay_after(number, arguments):
    with tempfile.TemporaryDirectory() as folder:
        saved = os.path.join(folder, "run.json")
        command = [*RUN, "run", *arguments, "--rel-error", "1e-5", "--checkpoint", saved]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while not os.path.exists(saved) and run.poll() is None:
                time.sleep(0.05)
            time.sleep(2)
            run.send_signal(number)
            began = time.perf_counter()
            if run.wait() != 130:
                raise RuntimeError(f"{arguments} exited with {run.returncode}")
            return time.perf_counter() - began


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (steps, tables, arrays, guard, errors, revs, workers, starts, stops)
    }
    for argument in sys.argv[1:] or parts:
        name, *only = argument.split(":", 1)
        parts[name](*only)
        print()
