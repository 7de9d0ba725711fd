"""The table that the coverage scripts print."""

import warnings

import numpy as np

import fkrare as fk


def print_coverage(known, seeds=400, first=0, *names, rel_error=None):
    """`known` has a question and its answer for each name."""
    warnings.simplefilter("ignore", fk.FkrareWarning)
    print("| question | covered | mean z | deviation of z | warned |\n" + "|---" * 5 + "|")
    for name in names or known:
        question, answer = known[name]
        numbers = range(int(first), int(first) + int(seeds))
        results = [
            fk.estimate(question, "auto:solve=false", rel_error=rel_error, rng=seed, workers=1)
            for seed in numbers
        ]
        intervals = [each.confidence_interval() for each in results]
        covered = np.mean([each.low <= answer <= each.high for each in intervals])
        z = np.array([(each.value - answer) / each.std_error for each in results])
        warned = sum(bool(each.warnings) for each in results)
        print(
            f"| {name} | {covered:.1%} | {z.mean():+.2f} | {z.std():.2f} | {warned} |", flush=True
        )
