"""What a careful user would write by hand: scalar loops in numba and C, and `particles` on NumPy.

Each model is a step ``(x, y, rng) -> (x, y)`` and a height. A path ends in failure at a height of
-inf, and in success at +inf. Every peer of a continuous model takes Euler steps.
"""

import ctypes
import importlib.util
import math
import shutil
import subprocess
import tempfile
from pathlib import Path

import numba
import numpy as np

import fkrare as fk

INF = math.inf
inline = numba.njit(inline="always")
PULL = np.array([[6, 2, 0, 0], [2, 6, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]]) / 8


def well(x, y, noise, other):
    return x + (x - x * x * x) * 0.001 + 0.15 * math.sqrt(0.001) * noise, y


def plane(x, y, noise, other):
    return x - x * 0.001 + math.sqrt(0.001) * noise, y + (x - y) * 0.001 + math.sqrt(0.001) * other


def escape(x, y, noise, other):
    return x + (noise - x) / 20, y + 1


def queue(x, y, uniform, other):
    first, second = 4.5 * (x > 0), 4.5 * (y > 0)
    mark = uniform * (1 + first + second)
    arrives, leaves = mark < 1, mark >= 1 + first
    passes = 1 - arrives * 1 - leaves * 1
    return x + arrives - passes, y + passes - leaves


def reflected(x, y, noise, other):
    x, y = x - 0.002 + math.sqrt(0.001) * noise, y + 0.001 + math.sqrt(0.001) * other
    return np.maximum(x, 0.0), np.maximum(y + np.minimum(x, 0.0), 0.0)


def line(x, y, noise, other):
    """The second coordinate is the highest power of 3 so far, which scales the step."""
    x = x + y * math.sqrt(0.001) * noise
    return x, y * (1 + 2 * (x >= 3 * y))


def quadrant(x, y, noise, other):
    scale = 0.05 * np.maximum(np.minimum(x, y), 2.0)
    return x + scale * noise, y + scale * other


def outcome(value, lost, won):
    return np.where(won, INF, np.where(lost, -INF, value))


@numba.extending.overload(outcome, inline="always")
def _outcome(value, lost, won):
    return lambda value, lost, won: INF if won else -INF if lost else value


def compiled(step, draws):
    """The step as a function of a Generator. `draws` is "u", "n" or "nn"."""
    step, uniform, two = inline(step), draws == "u", draws == "nn"

    @inline
    def advance(x, y, rng):
        first = rng.random() if uniform else rng.standard_normal()
        return step(x, y, first, rng.standard_normal() if two else 0.0)

    return advance


def plain_loop(step, draws, start, going, paths):
    advance, going = compiled(step, draws), inline(going)

    @numba.njit
    def loop(rng):
        steps = 0
        for _ in range(paths):
            x, y = start
            while going(x, y):
                x, y = advance(x, y, rng)
                steps += 1
        return steps

    return loop


@numba.njit
def four_dimensions(rng):
    x, pulled = np.empty(4), np.empty(4)
    for _ in range(2000):
        x[:] = 0
        for _ in range(1000):
            for i in range(4):
                pulled[i] = (
                    PULL[i, 0] * x[0] + PULL[i, 1] * x[1] + PULL[i, 2] * x[2] + PULL[i, 3] * x[3]
                )
            for i in range(4):
                x[i] += math.sqrt(0.001) * rng.standard_normal() - pulled[i] * 0.001
            if x[0] >= 99:
                break
    return 2000 * 1000


C_SOURCE = """
#include "numpy/random/bitgen.h"
double random_standard_normal(bitgen_t *);
long well(bitgen_t *rng) {
    long steps = 0;
    for (int path = 0; path < 10000; path++)
        for (double x = -0.9; -1 < x && x < 1; steps++)
            x += (x - x * x * x) * 0.001 + 0.004743416490252569 * random_standard_normal(rng);
    return steps;
}
long queue(bitgen_t *rng) {
    long steps = 0;
    for (int path = 0; path < 30000; path++)
        for (int x = 15, y = 10; x + y > 0 && x + y < 50; steps++) {
            double first = 4.5 * (x > 0), second = 4.5 * (y > 0);
            double mark = rng->next_double(rng->state) * (1 + first + second);
            if (mark < 1) x++; else if (mark < 1 + first) x--, y++; else y--;
        }
    return steps;
}
"""


def c_loop(name):
    """With NumPy's own ziggurat, which it ships as a static library."""
    if not shutil.which("cc"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "loops.c"), Path(folder, "loops.so")
        source.write_text(C_SOURCE)
        flags = ["-O3", "-march=native", "-shared", "-fPIC", f"-I{np.get_include()}"]
        random = Path(np.__file__).parent / "random/lib/libnpyrandom.a"
        subprocess.run(["cc", *flags, source, random, "-lm", "-o", library], check=True)
        loop = getattr(ctypes.CDLL(str(library)), name)
    loop.restype = ctypes.c_long
    return {"C": lambda rng: loop(rng.bit_generator.ctypes.bit_generator)}


def step_cases():
    """A name, a backend, a user's problem, the paths to run, and the loops that run the same."""
    double_well = fk.Problem(
        fk.Diffusion(lambda x: x - x**3, 0.15), start=-0.9, reach=fk.Above(1), before=fk.Below(-1)
    )
    loop = plain_loop(well, "n", (-0.9, 0.0), lambda x, y: -1 < x < 1, 10_000)
    yield "double well", "euler:dt=0.001", double_well, 10_000, {"numba": loop} | c_loop("well")
    yield (
        "double well",
        "euler-bridge:dt=0.001",
        double_well,
        10_000,
        {"numba": loop} | c_loop("well"),
    )
    yield "double well", "exact", double_well, 10_000, {}  # a block is some hundred steps
    two = fk.Diffusion(lambda x: (-x[0], x[0] - x[1]), 1.0)
    problem = fk.Problem(two, start=(0.5, 0.5), reach=fk.Above(4, sum), before=fk.Below(0, sum))
    loop = plain_loop(plane, "nn", (0.5, 0.5), lambda x, y: 0 < x + y < 4, 4000)
    yield "2-D linear", "euler:dt=0.001", problem, 4000, {"numba": loop}
    four = fk.Diffusion(lambda x: -PULL @ x, 1.0)
    problem = fk.Problem(four, start=np.zeros(4), reach=fk.Above(99, lambda x: x[0]), horizon=1)
    yield "4-D linear", "euler:dt=0.001", problem, 2000, {"numba": four_dimensions}
    network = fk.model("tandem-queue").process
    problem = fk.Problem(network, start=(15, 10), reach=fk.Above(50, sum), before=fk.Below(0, sum))
    loop = plain_loop(queue, "u", (15.0, 10.0), lambda x, y: 0 < x + y < 50, 30_000)
    yield "tandem queue", "direct", problem, 30_000, {"numba": loop} | c_loop("queue")


def restart_loop(step, draws, start, height, top, roots, ratio=4):
    """Depth first, with levels log(ratio) apart in the height, which is 0 at the start."""
    advance, height, gap = compiled(step, draws), inline(height), math.log(ratio)
    highest = int(top / gap)

    @numba.njit
    def loop(rng):
        estimates, stack = np.zeros(roots), np.empty((100_000, 4))
        for root in range(roots):
            stack[0], depth = (start[0], start[1], 0.0, 0.0), 1
            while depth:
                depth -= 1
                x, y = stack[depth, 0], stack[depth, 1]
                rung, killing = int(stack[depth, 2]), int(stack[depth, 3])
                while True:
                    x, y = advance(x, y, rng)
                    value = height(x, y)
                    if value == INF:
                        estimates[root] += float(ratio) ** -rung
                    if abs(value) == INF:
                        break
                    new = min(int(max(value, 0.0) / gap), highest)
                    if new < killing:
                        break
                    for level in range(rung + 1, new + 1):
                        for _ in range((ratio - 1) * ratio ** (level - rung - 1)):
                            stack[depth, 0], stack[depth, 1] = x, y
                            stack[depth, 2], stack[depth, 3] = new, level
                            depth += 1
                    rung = new
        return estimates

    loop.compile((numba.typeof(np.random.default_rng(0)),))
    return loop


def with_particles(step, draws, start, height, top, size):
    """Fixed effort, with a vectorised kernel. A particle's third column is its first ancestor.

    The ancestors' shares of the estimate give its variance from one run (Chan and Lai 2013).
    """
    if not importlib.util.find_spec("particles"):
        return {}
    import particles

    levels = [*np.arange(1.6, top, 1.6), INF]

    class Model(particles.FeynmanKac):
        def M0(self, count):
            return self.M(0, np.column_stack([np.tile(start, (count, 1)), np.arange(count)]))

        def M(self, stage, previous):
            x, y, ancestors = previous.T.copy()
            moving = np.arange(len(x))
            while True:
                heights = height(x[moving], y[moving])
                if not len(moving := moving[(heights > -INF) & (heights < levels[stage])]):
                    return np.column_stack([x, y, ancestors])
                draw = self.rng.random if draws == "u" else self.rng.standard_normal
                other = draw(len(moving)) if draws == "nn" else 0
                x[moving], y[moving] = step(x[moving], y[moving], draw(len(moving)), other)

        def logG(self, stage, previous, now):
            return np.where(height(*now.T[:2]) > -INF, 0.0, -INF)

    def run(rng):
        model = Model(len(levels))
        model.rng = rng
        system = particles.SMC(model, N=size, ESSrmin=1)
        system.run()
        return np.exp(system.logLt) * size * np.bincount(system.X[:, 2].astype(int), system.W, size)

    particles.resampling.systematic(np.ones(2) / 2)  # compiles it
    return {"particles": run}


def error_cases(only):
    """A model, fkrare's backend for it, and programs that return independent estimates."""
    slope, tiny = math.log(4.5), 1e-300
    cases = [
        ("tandem-queue:n=30", "direct", queue, "u", (1.0, 0.0), 29 * slope, 100_000,
         lambda x, y: outcome(slope * (x + y - 1), x + y <= 0, x + y >= 30)),
        ("ou-escape:n=20", "direct", escape, "n", (0.0, 0.0), 11.25, 16_000,
         lambda x, y: outcome(20 * x * x, y >= 800, (x <= -1) | (x >= 0.75))),
        ("srbm-2d:n=5", "euler:dt=0.001", reflected, "nn", (0.1, 0.1), 4.6, 60_000,
         lambda x, y: outcome(3 * x + y - 0.4, x + y <= 0.15, x + y >= 5)),
        ("brownian-1d", "exact", line, "n", (1.0, 1.0), 18 * math.log(3), 20_000,
         lambda x, y: outcome(np.log(np.maximum(x, tiny)), x <= 0, x >= 3.0**18)),
        ("brownian-2d", "exact", quadrant, "nn", (0.5, 0.5), 2 * math.log(2048), 80_000,
         lambda x, y: outcome(2 * np.log(np.maximum(2 * np.minimum(x, y), tiny)),
                              np.minimum(x, y) <= 0, np.minimum(x, y) >= 1024)),
    ]  # fmt: skip
    for model, backend, step, draws, start, top, roots, height in cases:
        if not model.startswith(only):
            continue
        rivals = {"numba": restart_loop(step, draws, start, height, top, roots)}
        yield model, backend, rivals | with_particles(step, draws, start, height, top, 20_000)
