"""How often the 95% interval covers the answer when only a rough one is asked for.

Such runs have a small pilot and few replicates, so they try the stopping rule hardest.

python examples/rough_coverage.py REL_ERROR [SEEDS] [FIRST SEED] [NAME ...]
"""

import math
import sys

from coverage_table import print_coverage

import fkrare as fk


def step(walker, rng):
    walker["at"] += 1 if rng.random() < 0.3 else -1


def at(walker):
    return walker["at"]


def cases():
    """The state of the first is a dict, so it runs in Python as a simulator does."""
    walk = fk.Problem(
        fk.Chain(step), start={"at": 1}, reach=fk.Above(10, at), before=fk.Below(0, at)
    )
    return {
        "simulator": (walk, (7 / 3 - 1) / ((7 / 3) ** 10 - 1)),
        "gamblers-ruin": (fk.model("gamblers-ruin", top=15), 2 / (3**15 - 1)),
        "tandem-queue": (fk.model("tandem-queue", n=30), 2.634256e-18),
        "ou-escape": (fk.model("ou-escape", n=20), 5.241166e-4),
        "drifted-brownian": (fk.model("drifted-brownian", beta=8), 1 / (1 + math.exp(7.2))),
    }


if __name__ == "__main__":
    print_coverage(cases(), *sys.argv[2:], rel_error=float(sys.argv[1]))
