"""python external_program.py [REL_ERROR]: another program, with restart files, under splitting.

A state is a folder that holds a restart file. A step runs the program in that folder with a new
seed, `copy` duplicates the folder, and `release` removes it. The program here is two lines of awk
that move a reservoir's level up or down. The event is that the level gets from 1 to 7 before it
gets to 0, and its probability is (7/3 - 1) / ((7/3)**7 - 1).
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import fkrare as fk

PROGRAM = """{ level = $1 + (seed / 2^31 < 0.3 ? 1 : -1) }
END { print level > "restart.txt" }"""
SCRATCH = Path("scratch").resolve()


def new_folder():
    SCRATCH.mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(dir=SCRATCH))


def start(rng):
    folder = new_folder()
    (folder / "restart.txt").write_text("1\n")
    return folder


def step(folder, rng):
    command = ["awk", "-v", f"seed={rng.integers(2**31)}", PROGRAM, "restart.txt"]
    subprocess.run(command, cwd=folder, check=True)


def copy(folder):
    return shutil.copytree(folder, new_folder(), dirs_exist_ok=True)


def level(folder):
    return float((folder / "restart.txt").read_text())


problem = fk.Problem(
    fk.Chain(step, copy=copy, release=shutil.rmtree),
    start=start,
    reach=fk.Above(7, level),
    before=fk.Below(0, level),
)

if __name__ == "__main__":
    print(fk.estimate(problem, rel_error=float(sys.argv[1]) if sys.argv[1:] else 0.15, rng=1))
    print(f"The answer is {(7 / 3 - 1) / ((7 / 3) ** 7 - 1):.3e}.")
    SCRATCH.rmdir()  # it is empty, as every state has been released
