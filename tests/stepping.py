"""Users' functions run through the public kernel, one step at a time."""

import numpy as np

import fkrare as fk


def chain_kernel(step, start, steps=1, **options):
    problem = fk.Problem(
        fk.Chain(step), start=start, reach=lambda x: False, horizon=steps, **options
    )
    return fk.kernel(problem)


def ends(kernel, count=1, seed=0):
    rng = np.random.default_rng(seed)
    return kernel.advance(kernel.start(count, rng), np.inf, rng)


def after_one_step(step, start, count=1, **options):
    return ends(chain_kernel(step, start, **options), count).states
