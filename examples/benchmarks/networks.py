"""Steps a second on reaction networks of three sizes, beside rebop and libRoadRunner, on one core.

Species lie on a ring. Each turns into the next, and is turned back by a catalyst that is drawn at
random. Figures are in millions, and rebop has the better of its two modes.
fkrare and libRoadRunner read the same SBML. All three simulate one law, so the number of
steps in a unit of time is counted once. Compilation is left out, and is shown beside.

pip install antimony rebop libroadrunner
python examples/benchmarks/networks.py [REACTIONS ...]
"""

import sys
import time

import antimony
import numpy as np
import rebop
import roadrunner

import fkrare as fk
import fkrare_sbml

START, PATHS, SECONDS, ROUNDS = 100, 512, 1.0, 3


def ring(count):
    """Each reaction as its rate constant, its reactants and its products."""
    names, rng, reactions = [f"X{k}" for k in range(count // 2)], np.random.default_rng(1), []
    for k, name in enumerate(names):
        following = names[(k + 1) % len(names)]
        catalyst = names[(k + rng.integers(2, len(names))) % len(names)]
        reactions += [(1.0, [name], [following]), (0.01, [following, catalyst], [name, catalyst])]
    return names, reactions


def as_sbml(names, reactions):
    lines = [f"{' + '.join(a)} => {' + '.join(b)}; {k} * {' * '.join(a)}" for k, a, b in reactions]
    antimony.loadAntimonyString("\n".join(lines + [f"{name} = {START}" for name in names]))
    return antimony.getSBMLString()


def runners(count):
    """By name, a function that simulates so much time in all. Also the steps in a unit of it."""
    names, reactions = ring(count)
    text, began = as_sbml(names, reactions), time.perf_counter()
    network = fkrare_sbml.loads(text)
    network.simulate([1e-9])
    compiling, rng = time.perf_counter() - began, np.random.default_rng(1)
    counting = fk.kernel(network.problem(reach="X0 < 0", horizon=1e9), "direct")
    pace = 1000 / counting.step(counting.start(PATHS, rng), 1000, rng).times.mean()

    def ours(duration, backend):
        given = {"start": network.start, "paths": PATHS, "rng": rng, "backend": backend}
        fk.simulate(network.process, times=[duration / PATHS], **given)

    fast, runner = rebop.Gillespie(), roadrunner.RoadRunner(text)
    for reaction in reactions:
        fast.add_reaction(*reaction)
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False

    def road(duration):
        runner.reset()
        runner.simulate(0, duration, 2)

    start = dict.fromkeys(names, START)
    found = {each: lambda t, x=each: ours(t, x) for each in ("auto", "direct", "sparse")}
    found["libRoadRunner"] = road
    for sparse in (False, True):
        found[f"rebop {sparse}"] = lambda t, x=sparse: fast.run(start, t, 1, rng=1, sparse=x)
    return found, pace, compiling


def seconds_of(run, duration):
    """Less those of a run of no length, in which a simulator sets itself up."""
    clock = [time.perf_counter()]
    for each in (duration, 1e-12):
        run(each)
        clock.append(time.perf_counter())
    return -np.diff(clock, 2)[0]


def main(*counts):
    columns = "reactions", "fkrare", "`direct`", "`sparse`", "rebop", "libRoadRunner", "lead"
    print("|", " | ".join(columns), "| seconds to read and compile |\n" + "|---" * 8 + "|")
    for count in map(int, counts or (10, 100, 1000)):
        found, pace, compiling = runners(count)
        durations = dict.fromkeys(found, 4 * PATHS / pace)
        for name, run in found.items():
            run(1e-12)
            while seconds_of(run, durations[name]) < SECONDS:
                durations[name] *= 2
        # In turns, so that a busy minute slows them all.
        taken = [[seconds_of(found[x], durations[x]) for x in found] for _ in range(ROUNDS)]
        *ours, road, dense, sparse = (
            pace * np.array([*durations.values()]) / np.median(taken, axis=0)
        )
        rates = " | ".join(f"{each / 1e6:.3g}" for each in (*ours, max(dense, sparse), road))
        print(
            f"| {count:,} | {rates} | {ours[0] / max(road, dense, sparse):.1f} | {compiling:.1f} |"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
