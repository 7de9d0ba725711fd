"""Searches that do not trust the twist."""

import math

import numpy as np
from scipy import stats

import fkrare as fk
from answers import assert_mean
from fkrare_learning.ensemble import Ensemble
from fkrare_learning.opening import Opening
from fkrare_learning.scores import Scores
from fkrare_learning.survey import Survey, neglected_starts

ENSEMBLE = Ensemble(size=600, stride=lambda _: 2, exploring=0.4, budget=1e9, scale=1.0)


def test_starts_that_a_twist_walls_off_are_found_with_their_share(rng):
    chain = fk.Chain(lambda x, rng: (x[0] + (x[1] > 3), x[1]))
    reach = fk.Above(3, lambda x: x[0])
    kernel = fk.kernel(
        fk.Problem(chain, start=lambda rng: (0, rng.normal()), reach=reach, horizon=5)
    )
    walled, flat = kernel.twisted(lambda x: -13.0), kernel.twisted(lambda x: 0.0)
    answer = stats.norm.sf(3)
    with np.errstate(all="ignore"):
        # At this probability, the weights of nearly all those starts are in range.
        trees = [neglected_starts(walled, flat, ENSEMBLE, -9.0, rng) for _ in range(40)]
    assert_mean([math.exp(each.log_probability) for each in trees], answer)


def test_the_first_paths_come_from_the_tail_of_a_start_that_holds_the_rarity(rng):
    claims = fk.Chain(lambda x, rng: (x[0], x[1] + rng.poisson(math.exp(x[0] - 3))))
    reach = fk.Above(40, lambda x: x[1])
    problem = fk.Problem(claims, start=lambda rng: (rng.normal(), 0.0), reach=reach, horizon=10)
    with np.errstate(all="ignore"):
        opening = Opening.of(fk.kernel(problem), Scores.of(problem, None), rng)
        trees = [opening.paths_from_rare_starts(rng) for _ in range(200)]
    factors, spacing = np.linspace(-10, 10, 2001, retstep=True)
    answer = spacing * stats.poisson.sf(39, 10 * np.exp(factors - 3)) @ stats.norm.pdf(factors)
    # A start that kept the weight which it was run with would be off by a large factor.
    assert_mean([math.exp(each.log_probability) for each in trees], answer, precision=0.02)


def test_there_is_no_survey_if_the_twist_cannot_be_far_too_low(rng):
    kernel = fk.kernel(fk.model("gamblers-ruin", top=5))
    assert Survey.of(kernel, lambda x: -1.0, ENSEMBLE, 2, -4.0, rng) is None
    assert Survey.of(kernel, lambda x: -3.0, ENSEMBLE, 2, -4.0, rng).tree.hits
