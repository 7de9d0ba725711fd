"""The tables of two papers, with their settings, beside the published and the reference values.

Dean and Dupuis, "Splitting for rare event simulation", tables 1 to 10, and Buijsrogge, Dupuis and
Snarski, "Splitting algorithms for rare event simulation over long time intervals", tables 1 and
3 to 6. (Its table 2 is in importance_sampling_fails.py.) A published row is an estimate and the
mean peak population, which for RESTART the paper counts at one time and fkrare depth first.

python examples/splitting_tables.py [MULTIPLE OF THE PAPERS' REPLICATES]
"""

import json
import sys
from pathlib import Path

import fkrare as fk

REFERENCES = json.loads(Path(__file__).with_name("reference_values.json").read_text())
SHARED = "tandem-queue:n={}"
SLOW_SECOND = "tandem-queue:n={},buffer=separate,service=[3,2]"
SLOW_FIRST = "tandem-queue:n={},buffer=separate,service=[2,3]"
MODULATED = "modulated-queue:n={},buffer=separate"
# Name, model, algorithm, replicates, and then n, estimate and population for each column.
TABLES = [
    ("DD 1", SHARED, "splitting", 20_000, "30 2.67e-18 23, 40 1.06e-24 31, 50 3.71e-31 37"),
    ("DD 2", SHARED, "splitting:scale=0.93", 20_000, "30 2.72e-18 8, 40 1.08e-24 8, 50 3.67e-31 8"),
    ("DD 3", SLOW_SECOND, "splitting", 20_000, "10 9.74e-8 25, 20 1.58e-15 53, 30 2.66e-23 81"),
    ("DD 4", SLOW_FIRST, "splitting", 20_000, "10 9.50e-8 26, 20 1.56e-15 54, 30 2.68e-23 86"),
    (
        "DD 5",
        SLOW_SECOND,
        "splitting:scale=0.95",
        20_000,
        "10 9.51e-8 13, 20 1.59e-15 18, 30 2.78e-23 19",
    ),
    (
        "DD 6",
        SLOW_FIRST,
        "splitting:scale=0.95",
        20_000,
        "10 10.3e-8 15, 20 1.52e-15 18, 30 2.32e-23 19",
    ),
    (
        "DD 7",
        "modulated-queue:n={}",
        "splitting",
        20_000,
        "30 6.66e-13 4, 40 2.89e-17 5, 50 1.27e-21 5",
    ),
    ("DD 8", MODULATED, "splitting", 20_000, "10 8.24e-10 31, 20 1.04e-19 59, 30 1.36e-29 89"),
    (
        "DD 9",
        MODULATED,
        "splitting:scale=0.95",
        20_000,
        "10 8.28e-10 22, 20 1.06e-19 31, 30 1.43e-29 36",
    ),
    (
        "DD 10",
        "two-half-planes:n={}",
        "splitting",
        100_000,
        "20 7.65e-6 2, 30 4.22e-8 2, 40 2.60e-10 2",
    ),
    (
        "BDS 1",
        "ou-escape:n={}",
        "restart:ratio=4",
        2000,
        "10 2.47e-2 27, 20 5.15e-4 113, 30 5.46e-6 247, 40 3.99e-8 414",
    ),
    (
        "BDS 3",
        "metropolis-well:n={}",
        "restart:ratio=4",
        2000,
        "10 7.91e-4 29, 20 3.35e-7 117, 30 1.42e-10 319, 40 4.54e-16 380",
    ),
    (
        "BDS 4",
        "infinite-server:n={}",
        "restart:ratio=4",
        4000,
        "20 4.84e-3 10, 30 1.80e-4 16, 40 3.15e-6 26",
    ),
    (
        "BDS 5",
        "ou-4d:n={}",
        "restart:ratio=5",
        1000,
        "40 2.38e-5 49, 80 6.37e-8 251, 120 8.89e-11 737",
    ),
    (
        "BDS 6",
        "ou-4d:n={}",
        "restart:ratio=5,scale=0.95",
        1000,
        "40 5.49e-5 38, 80 4.71e-8 136, 120 8.10e-11 270",
    ),
]


def main():
    multiple = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    references = {row["model"]: f"{row['probability']:.2e}" for row in REFERENCES}
    print(
        "| table | model | reference | published | estimate | rates of p, second moment | "
        f"steps a root | peak population (published) | deviation | maximum |\n{'|---' * 10}|"
    )
    for name, pattern, algorithm, replicates, columns in TABLES:
        for n, estimate, population in map(str.split, columns.split(",")):
            model, count = pattern.format(n), round(multiple * replicates)
            result = fk.estimate(fk.model(model), algorithm, replicates=count, rng=1)
            peak = result.peak_population
            print(
                f"| {name} | {model} | {references.get(model, '')} | {estimate} "
                f"| {result.headline} "
                f"| {result.decay_rate:.3f}, {result.second_moment_rate or 0:.3f} "
                f"| {result.work / count:.0f} | {peak.mean:.0f} ({population}) "
                f"| {peak.deviation:.0f} | {peak.maximum} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
