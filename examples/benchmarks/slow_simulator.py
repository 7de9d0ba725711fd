"""A walk whose step sleeps for 20 ms gets to 25% on 8 workers, in one go and with two kills.

The steps are counted in a file, so the count includes those that a kill has wasted.

python examples/benchmarks/slow_simulator.py [SEED]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import fkrare as fk

STEP_TIME, UP, TOP = 0.02, 0.3, 15
ANSWER = (7 / 3 - 1) / ((7 / 3) ** TOP - 1)


def step(walker, rng):
    time.sleep(STEP_TIME)
    walker["at"] += 1 if rng.random() < UP else -1
    counter = os.open("steps", os.O_WRONLY | os.O_APPEND)
    os.write(counter, b".")
    os.close(counter)


def at(walker):
    return walker["at"]


def work(seed):
    warnings.simplefilter("ignore", fk.FkrareWarning)
    walk = fk.Problem(
        fk.Chain(step), start={"at": 1}, reach=fk.Above(TOP, at), before=fk.Below(0, at)
    )
    fk.estimate(walk, rel_error=0.25, rng=seed, workers=8, checkpoint="run.json").save("end.json")


def measure(seed, kills=()):
    """The result, the steps and the seconds of a run that is killed at those counts of steps."""
    with tempfile.TemporaryDirectory() as folder:
        counter, began = Path(folder, "steps"), time.perf_counter()
        counter.touch()
        command = [sys.executable, Path(__file__).resolve(), str(seed), "work"]
        for count in kills:
            with subprocess.Popen(command, cwd=folder) as run:
                while counter.stat().st_size < count and run.poll() is None:
                    time.sleep(0.05)
                run.kill()
        subprocess.run(command, cwd=folder, check=True)
        seconds = time.perf_counter() - began
        return fk.load(Path(folder, "end.json")), counter.stat().st_size, seconds


def main(seed):
    whole, steps, seconds = measure(seed)
    print(f"{whole.value:.2e} ± {whole.rel_error:.0%}, where the answer is {ANSWER:.2e}")
    print(f"{steps:,} steps, {whole.pilot_work:,} of them in the pilot, in {seconds:.0f} s")
    print(f"That is {steps * STEP_TIME / seconds:.1f} times as fast as the steps in turn.")
    kills = whole.pilot_work // 2, (whole.pilot_work + steps) // 2
    resumed, more, _ = measure(seed, kills)
    same = "the same" if resumed == whole else "ANOTHER"
    print(f"Killed twice, it gives {same} result, and repeats {more / steps - 1:.1%} of its steps.")


if __name__ == "__main__":
    (work if sys.argv[2:] else main)(int(sys.argv[1]) if sys.argv[1:] else 1)
