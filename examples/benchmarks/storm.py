"""The algorithm `solve` beside the model checker Storm, on models of 1e3 to 1e7 states.

Each run has a process of its own, and one core. Its time is from the model's text to the answer,
after a small run has loaded the code. Storm has its default settings. It is under the GPL, so it
is no dependency of fkrare.

pip install stormpy
python examples/benchmarks/storm.py [SECONDS [MODEL ...]]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fkrare as fk

SERVICE, KINDS, FAILURE, MISSION = 1.05, 5, 0.02, 100.0


def tandem(states):
    """Two heavily loaded queues hold n jobs in all before they are empty."""
    n = round((2 * states) ** 0.5)
    queues = fk.JumpProcess(
        [(1, 0), (-1, 1), (0, -1)], lambda x: (1.0, SERVICE * (x[0] > 0), SERVICE * (x[1] > 0))
    )
    problem = fk.Problem(queues, start=(1, 0), reach=fk.Above(n, sum), before=fk.Below(0, sum))
    text = f"""x : [0..{n}] init 1; y : [0..{n}] init 0;
        <> x + y < {n} -> 1 : (x' = x + 1);
        <> x > 0 -> {SERVICE} : (x' = x - 1) & (y' = y + 1);
        <> y > 0 -> {SERVICE} : (y' = y - 1);"""
    return problem, text, f"P=? [ x + y > 0 U x + y >= {n} ]"


def repairable(states):
    """All n parts of one of five kinds are down within a mission. A state has ten jumps."""
    n, moves = round(states ** (1 / KINDS)), np.eye(KINDS)
    failure = FAILURE * (1 + np.arange(KINDS) / KINDS)
    system = fk.JumpProcess([*moves, *-moves], lambda x: np.append(failure * (n - x), x > 0))
    problem = fk.Problem(system, start=np.zeros(KINDS), reach=fk.Above(n, max), horizon=MISSION)
    text = "".join(f"x{k} : [0..{n}] init 0;" for k in range(KINDS)) + "".join(
        f"""<> x{k} < {n} -> {rate} * ({n} - x{k}) : (x{k}' = x{k} + 1);
        <> x{k} > 0 -> 1 : (x{k}' = x{k} - 1);"""
        for k, rate in enumerate(failure)
    )
    return problem, text, f"P=? [ F<={MISSION} {' | '.join(f'x{k} = {n}' for k in range(KINDS))} ]"


def ours(problem, text, question):
    result = fk.estimate(problem, "solve:memory=16", rel_error=1e-6, workers=1, progress=False)
    return result.value, result.solved.states


def storm(problem, text, question):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.sm")).write_text(f"ctmc module m {text} endmodule")
        program = stormpy.parse_prism_program(str(path))
    formulas = stormpy.parse_properties(question, program)
    model = stormpy.build_model(program, formulas)
    found = stormpy.model_checking(model, formulas[0], only_initial_states=True)
    return found.get_value(model.initial_states[0]), model.nr_states


def measured(tool, model, states):
    """The answer, the states, the seconds, and the bytes that the run added at its peak."""
    tool(*model(300))
    given, before = model(states), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.perf_counter()
    found = tool(*given)
    seconds = time.perf_counter() - began
    return *found, seconds, 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


def row(tool, model, states, limit):
    """None if it takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            value, count, took, size = pool.apply_async(measured, (tool, model, states)).get(limit)
        except multiprocessing.TimeoutError:
            return None
    return f"{value:.7e} {count:10,} states {took:7.2f} s {size / count:6.0f} bytes a state"


def main(limit=120, *names):
    for model in [globals()[name] for name in names] or (tandem, repairable):
        for tool in ours, storm:
            for power in range(3, 8):
                found = row(tool, model, 10**power, float(limit))
                print(model.__name__, tool.__name__, f"1e{power}", found or f"over {limit} s")
                if not found:
                    break


if __name__ == "__main__":
    main(*sys.argv[1:])
