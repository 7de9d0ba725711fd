"""How often the 95% interval of a discretised diffusion covers its continuous answer.

There are no options, so the backend is euler-adaptive and the error is 5%.

python examples/diffusion_coverage.py [SEEDS] [FIRST SEED] [NAME ...]
"""

import math
import sys

import numpy as np
from coverage_table import print_coverage
from scipy import special, stats

import fkrare as fk


def first(x):
    return x[0]


def cases():
    root = fk.Diffusion(lambda x: 0.04 - x, lambda x: 0.25 * np.sqrt(x))
    unit = 0.25**2 * (1 - math.exp(-1)) / 4
    seasonal = fk.Diffusion(lambda x, t: 2 * np.cos(5 * t) - x, 1.0)
    mean = (math.cos(10) + 5 * math.sin(10) - math.exp(-2)) / 13
    deviation = math.sqrt((1 - math.exp(-4)) / 2)
    spiral = fk.Diffusion(lambda x: [3 * x[1] - x[0], -3 * x[0] - x[1]], 1.0)
    prices = fk.Diffusion(0, lambda x: [[0.4 * x[0], 0], [0.18 * x[1], 0.24 * x[1]]])
    # The log of the prices' ratio is a Brownian motion with this drift and variance.
    drift, variance, rise = (0.09 - 0.16) / 2, 0.22**2 + 0.24**2, math.log(3)
    tails = stats.norm.sf((rise + np.array([-drift, drift])) / math.sqrt(variance))
    walled = fk.Diffusion(lambda x: -x, 1.0, walls=(0, None))
    # The squared distance from the origin has the scale function Ei.
    scale = special.expi(np.square([0.5, 1.0, 3.0]))
    norm = np.linalg.norm
    return {
        "square-root": (
            fk.Problem(root, start=0.04, reach=fk.Above(0.2), horizon=1, at_horizon=True),
            stats.ncx2.sf(0.2 / unit, 4 * 0.04 / 0.25**2, 0.04 * math.exp(-1) / unit),
        ),
        "seasonal": (
            fk.Problem(seasonal, start=0, reach=fk.Above(2), horizon=2, at_horizon=True),
            stats.norm.sf((2 - mean) / deviation),
        ),
        "spiral": (
            fk.Problem(spiral, start=(1, 0), reach=fk.Above(3, norm), before=fk.Below(0.5, norm)),
            (scale[1] - scale[0]) / (scale[2] - scale[0]),
        ),
        "two-prices": (
            fk.Problem(prices, start=(1, 1), reach=fk.Above(3, lambda x: x[0] / x[1]), horizon=1),
            tails @ [1, math.exp(2 * drift * rise / variance)],
        ),
        "wall": (
            fk.Problem(walled, start=0, reach=fk.Above(2.5), horizon=2, at_horizon=True),
            2 * stats.norm.sf(2.5 / deviation),
        ),
    }


if __name__ == "__main__":
    print_coverage(cases(), *sys.argv[1:])
