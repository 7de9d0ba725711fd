"""Searches that do not trust the twist."""

import math

import numpy as np
from scipy import stats

import fkrare as fk
from answers import assert_mean
from fkrare_learning.ensemble import Ensemble
from fkrare_learning.survey import neglected_starts


def test_starts_that_a_twist_walls_off_are_found_with_their_share(rng):
    chain = fk.Chain(lambda x, rng: (x[0] + (x[1] > 3), x[1]))
    reach = fk.Above(3, lambda x: x[0])
    kernel = fk.kernel(
        fk.Problem(chain, start=lambda rng: (0, rng.normal()), reach=reach, horizon=5)
    )
    walled, flat = kernel.twisted(lambda x: -13.0), kernel.twisted(lambda x: 0.0)
    ensemble = Ensemble(size=600, stride=lambda _: 2, exploring=0.4, budget=1e9, scale=1.0)
    answer = stats.norm.sf(3)
    with np.errstate(all="ignore"):
        # At this probability, the weights of nearly all those starts are in range.
        trees = [neglected_starts(walled, flat, ensemble, -9.0, rng) for _ in range(40)]
    assert_mean([math.exp(each.log_probability) for each in trees], answer)
