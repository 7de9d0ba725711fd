"""Means of payoffs."""

import math

import pytest
from scipy import stats

import fkrare as fk
from answers import assert_answers, assert_close

Q = stats.norm.sf
DRAW = fk.Problem.static(lambda rng: rng.normal(), reach=fk.Above(3))


def test_the_deficit_at_ruin_is_negative():
    surplus = fk.Chain(lambda x, rng: x + 1.5 * rng.exponential() - rng.exponential())
    ruin = fk.Problem(surplus, start=40.0, reach=fk.Below(0), horizon=math.inf)
    chance = math.exp(-40 / 3) / 1.5
    result = assert_answers(-chance, fk.Expectation(ruin, lambda x: x))
    found = result.quantities["probability"]
    assert_close(found.value, found.std_error, chance)
    with pytest.raises(fk.OptionError, match="not positive"):
        _ = result.log_value


def test_a_payoff_is_discounted_by_the_time_of_the_hit():
    # The Laplace transform of Brownian motion's passage time. The horizon leaves out under e^-50.
    problem = fk.Problem(fk.BrownianMotion(), start=0, reach=fk.Above(1), horizon=25)
    assert_answers(math.exp(-2), fk.Expectation(problem, lambda x, t: math.exp(-2 * t)))


@pytest.mark.parametrize(
    ("payoff", "answer"),
    [
        (lambda x: 2.0, 2 * Q(3)),
        (lambda x: 1 + 1e9 * (x > 6), Q(3) + 1e9 * Q(6)),
        (lambda x: x + 1e9 * (x > 6), stats.norm.pdf(3) + 1e9 * Q(6)),
        (lambda x: math.exp(x) - 1e32 * (x > 12), math.exp(0.5) * Q(2) - 1e32 * Q(12)),
        (lambda x: max(x - 6, 0.0), stats.norm.pdf(6) - 6 * Q(6)),
        (lambda x: math.exp(5 * x), math.exp(12.5) * Q(-2)),
    ],
    ids=["constant", "jackpot", "leap", "far leap", "far strike", "steep"],
)
def test_the_paths_that_pay_are_found(payoff, answer):
    assert_answers(answer, fk.Expectation(DRAW, payoff))


def test_a_heavy_tail_with_a_finite_mean():
    heavy = fk.Problem.static(lambda rng: 1 + rng.pareto(1.5), reach=fk.Above(400))
    assert_answers(3 / 20, fk.Expectation(heavy, lambda x: x))


def test_an_infinite_mean_is_refused():
    heavy = fk.Problem.static(lambda rng: rng.pareto(0.9), reach=fk.Above(300))
    with pytest.raises(fk.SimulationError, match="seems infinite"):
        fk.estimate(fk.Expectation(heavy, lambda x: x), rng=1)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [(lambda x, rng: x, "must not take `rng`"), (lambda x: [x, x], "one finite number")],
)
def test_a_bad_payoff_is_refused(payoff, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.estimate(fk.Expectation(DRAW, payoff), rng=1)
