"""The tables of Leder, Liu and Wang, section 6, with their step.

The three-dimensional example is run with the paper's subsolution and with the sharper one. The
two-dimensional one has more roots than in the paper, as few of them get away from the start.

python examples/reflected_tables.py [MULTIPLE OF THE REPLICATES]
"""

import json
import sys
from pathlib import Path

import fkrare as fk

BACKEND = "euler:dt=0.001"
REFERENCES = json.loads(Path(__file__).with_name("reference_values.json").read_text())
SPLITTING_3D = {5: 8.56e-3, 10: 4.125e-4, 15: 2.15e-5}
RESTART_2D = {5: 8.853e-4, 10: 5.133e-6, 15: 3.796e-8, 20: 2.611e-10, 30: 1.132e-14, 40: 3.146e-19}
TABLES = [
    ("srbm-2d", {}, "splitting", 100_000, {5: 6.3e-4, 10: 5.55e-6, 15: 3.8e-8}),
    ("srbm-3d", {"subsolution": "paper"}, "splitting:ratio=2", 200_000, SPLITTING_3D),
    ("srbm-3d", {}, "splitting", 200_000, SPLITTING_3D),
    ("srbm-2d", {}, "restart", 300_000, RESTART_2D),
]


def main():
    multiple = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    known = {
        r["model"]: f"{r['probability']:.3e}" for r in REFERENCES if r.get("backend") == BACKEND
    }
    print(
        "| model | algorithm | reference | published | estimate | seconds | efficiency "
        f"| peak population | deviation | maximum |\n{'|---' * 10}|"
    )
    for model, options, algorithm, replicates, published in TABLES:
        for n, value in published.items():
            problem, count = fk.model(model, n=n, **options), round(multiple * replicates)
            result = fk.estimate(problem, algorithm, BACKEND, replicates=count, rng=1)
            peak = result.peak_population
            print(
                f"| {result.problem} | {algorithm} | {known.get(f'{model}:n={n}', '')} "
                f"| {value:.3e} "
                f"| {result.headline} | {result.seconds:.1f} | {result.efficiency:.1e} "
                f"| {peak.mean:.1f} | {peak.deviation:.1f} | {peak.maximum} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
