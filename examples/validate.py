"""Estimate the reference problems with each algorithm, and compare with the known answers.

python examples/validate.py [--rel-error 0.02] [--max-time S] [--algorithm NAME ...] [PATTERN]
"""

import argparse
import json
import math
import re
import sys
from pathlib import Path

import fkrare as fk

REFERENCES = json.loads(Path(__file__).with_name("reference_values.json").read_text())
FINE_STEPS = {"srbm-2d": "euler-bridge:dt=0.001", "ou-area": "euler:dt=0.01"}
"""For the values that belong to the continuous process, which only these approach."""


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pattern", nargs="?", default="", help="of the model and backend")
    parser.add_argument("--rel-error", type=float, default=0.02)
    parser.add_argument("--max-time", type=float, help="for each run")
    parser.add_argument("--algorithm", action="append")
    options = parser.parse_args()
    worst = 0.0
    print("| model | backend | algorithm | reference | estimate | error | z | seconds |")
    print("|---" * 8 + "|")
    for number, row in enumerate(REFERENCES):
        backend = row.get("backend", "direct")
        backend = FINE_STEPS[row["model"][:7]] if backend == "continuous" else backend
        if not re.search(options.pattern, f"{row['model']} {backend}"):
            continue
        for offset, algorithm in enumerate(options.algorithm or ["auto"]):
            problem, seed = fk.model(row["model"]), 10 * number + offset
            limits = {"rel_error": options.rel_error, "max_time": options.max_time}
            result = fk.estimate(problem, algorithm, backend, rng=seed, **limits)
            spread = math.hypot(result.std_error, row.get("std_error", 0.0))
            z = (result.probability - row["probability"]) / spread
            worst = max(worst, abs(z))
            print(
                f"| {row['model']} | {backend} | {algorithm} | {row['probability']:.4g} "
                f"| {result.probability:.4g} | {result.rel_error:.2%} | {z:+.1f} "
                f"| {result.seconds:.1f} |",
                flush=True,
            )
    return int(worst > 4)


if __name__ == "__main__":
    sys.exit(main())
