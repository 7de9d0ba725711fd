"""A leap of a diffusion's score is not a crossing."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import fkrare as fk
from answers import ROUGH, assert_answers, assert_estimates, leaves_well

PI = math.pi
BEYOND_ONE = 2 * stats.norm.sf(1)
"""That a Brownian motion gets to 1 by the time 1."""


def from_top(x):
    return abs(x % (2 * PI) - PI)


# Each set begins at 1 for a path from 0, and each score leaps somewhere on the way.
SETS = {
    "if": fk.Below(0.1, lambda x: abs((x if x > -0.3 else 5 - x) - 1.1)),
    "remainder": fk.Below(0.5, lambda x: abs(x % 100 - 1.5)),
    "sign": fk.Below(0.1, lambda x: abs(3 * np.sign(x - 0.2) - x - 1.9)),
    "falls back at the level": fk.Above(0.5, lambda x: x if x < 0.5 else x - 0.5),
    "pole": fk.Below(0.5, lambda x: abs(1 / (x - 0.2) - 0.75)),
}


@pytest.mark.parametrize("name", SETS)
def test_the_bridge_does_not_take_a_leap_for_a_crossing(name):
    problem = fk.Problem(fk.BrownianMotion(0, 1), start=0.0, reach=SETS[name], horizon=1)
    result = assert_estimates(BEYOND_ONE, problem, "monte-carlo", "euler-bridge:dt=0.002")
    assert np.quantile(result.hits.states, [0.01, 0.99]) == pytest.approx(1)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.studies("falls back at the level", "pole")
def test_nor_does_the_default(name):
    problem = fk.Problem(fk.BrownianMotion(0, 1), start=0.0, reach=SETS[name], horizon=1)
    assert_estimates(BEYOND_ONE, problem, "monte-carlo")


def test_a_leap_is_no_way_into_before_either():
    problem = fk.Problem(
        fk.BrownianMotion(0, 1), start=0.0, reach=fk.Below(-2), before=SETS["remainder"]
    )
    assert_estimates(1 / 3, problem, "monte-carlo")


def test_a_leap_into_the_set_counts():
    reach = fk.Above(50, lambda x: x if x < 1 else 100)
    problem = fk.Problem(fk.BrownianMotion(0, 1), start=0.0, reach=reach, horizon=1)
    hits = assert_estimates(BEYOND_ONE, problem, "monte-carlo").hits
    assert hits.states == pytest.approx(1, abs=0.01)


def test_an_uncompiled_score_that_leaps_up_to_the_level_only():
    def score(x):
        try:
            return x if x < 0.2 else x - 50
        finally:
            pass

    problem = fk.Problem(fk.BrownianMotion(0, 1), start=0.0, reach=fk.Above(0.2, score), horizon=1)
    kernel, rng = fk.kernel(problem, "euler-bridge:dt=0.02"), np.random.default_rng(1)
    assert kernel.execution == "uncompiled"
    assert kernel.advance(kernel.start(50, rng), np.inf, rng).failed.all()


@pytest.mark.parametrize("noise", [1.8, 0.6], ids=["common", "rare"])
@pytest.mark.studies("rare")
def test_an_angle_that_is_wrapped(noise):
    rotor = fk.Diffusion(lambda x: -np.sin(x), noise)
    problem = fk.Problem(
        rotor, start=0.0, reach=lambda x: PI - 0.2 <= x % (2 * PI) <= PI + 0.2, horizon=5
    )
    assert_estimates(leaves_well(np.sin, noise, PI - 0.2, 5), problem, precision=ROUGH)


@pytest.mark.parametrize("noise", [1.8, 0.45], ids=["common", "rare"])
@pytest.mark.studies("rare")
def test_the_mean_time_of_a_wrapped_angle(noise):
    grid = np.linspace(0, PI - 0.2, 200_001)
    height = -2 * np.cos(grid) / noise**2
    below = integrate.cumulative_trapezoid(np.exp(-height), grid, initial=0)
    question = fk.FirstPassage(
        fk.Diffusion(lambda x: -np.sin(x), noise), start=0.0, reach=lambda x: from_top(x) <= 0.2
    )
    assert_answers(2 / noise**2 * integrate.trapezoid(np.exp(height) * below, grid), question)


@pytest.mark.study
def test_the_share_of_time_in_a_band_of_a_score_that_leaps():
    question = fk.SteadyState(
        fk.Diffusion(lambda x: -x, 2**0.5), start=0.0, inside=SETS["remainder"]
    )
    assert_answers(stats.norm.sf(1) - stats.norm.sf(2), question)


def test_the_level_of_a_score_that_leaps():
    reach = fk.Below(0.5, lambda x: abs(x % 100 - 3))
    problem = fk.Problem(fk.BrownianMotion(0, 1), start=0.0, reach=reach, horizon=1)
    answer = fk.estimate(fk.Quantile(problem, BEYOND_ONE), rel_error=0.01, rng=1, workers=1)
    assert abs(answer.value - 2) <= 4 * answer.std_error <= 0.05


@pytest.mark.parametrize(
    ("score", "continuous"),
    [
        (lambda x: abs(x) / 2 + max(x, 0) ** 0.5, True),
        (lambda x: x % 1, False),
        (lambda x: 1 / x, False),
        (lambda x: x if x > 1 else 0, False),
    ],
)
def test_a_formula_knows_whether_it_can_leap(score, continuous):
    assert fk.Formula.of(score, ()).is_continuous is continuous
