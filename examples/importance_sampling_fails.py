"""A subsolution serves RESTART well over a long horizon, and importance sampling badly.

This is table 2 of Buijsrogge, Dupuis and Snarski. The true probability is 5.24e-4.
"""

import warnings

import fkrare as fk

warnings.simplefilter("ignore", fk.FkrareWarning)  # each result prints its own
problem = fk.model("ou-escape", n=20)
PUBLISHED = {2000: 8.29e-5, 400_000: 1.93e-4, 1_000_000: 2.19e-4}

for replicates, published in PUBLISHED.items():
    result = fk.estimate(problem, "importance-sampling", replicates=replicates, rng=1)
    print(f"importance sampling, {replicates:,} paths: {result.headline} (published {published})")
    for warning in result.warnings:
        print(f"  warning: {warning}")
result = fk.estimate(problem, "restart:ratio=4", replicates=2000, rng=1)
print(f"RESTART, 2,000 roots: {result.headline} (published 5.15e-4), warnings: {result.warnings}")
