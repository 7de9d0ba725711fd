"""Chains whose event comes in steps of several deviations, or against a strong drift."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import fkrare as fk
from answers import ROUGH, assert_answers, assert_estimates


@pytest.mark.study
def test_a_chain_that_forgets_gets_there_in_one_leap():
    problem = fk.Problem(
        fk.Chain(lambda x, rng: rng.normal()), start=0.0, reach=fk.Above(6), horizon=50
    )
    assert_estimates(50 * stats.norm.sf(6), problem, "learned", precision=ROUGH)


@pytest.mark.study
def test_a_drift_that_covers_most_of_the_gap():
    chain = fk.Chain(lambda x, rng: x + 10 + rng.normal())
    problem = fk.Problem(chain, start=0.0, reach=fk.Above(108), horizon=9, at_horizon=True)
    assert_estimates(stats.norm.sf(6), problem, "learned")


@pytest.mark.study
def test_a_start_where_the_probability_is_flat_gets_no_false_wall_beside_it():
    """Most likely paths first dip toward `before`. The step's bias is under 1%."""
    process, edges = fk.Diffusion(lambda x: -x, 1.0), special.erfi([0.1, 0.56, 4])
    problem = fk.Problem(process, start=0.56, reach=fk.Above(4), before=fk.Below(0.1))
    answer = (edges[1] - edges[0]) / (edges[2] - edges[0])
    result = assert_estimates(answer, problem, "learned", "euler-bridge:dt=0.001", ROUGH)
    assert -4 < result.importance(0.25) - result.importance(0.56) < 0  # truly -1.2


@pytest.mark.study
def test_a_very_rare_total_of_three_streams_of_claims():
    sizes, counts = np.sqrt([1, 2, 5]), np.arange(150)
    process = fk.JumpProcess(sizes, lambda x: (4.0, 4.0, 4.0))
    problem = fk.Problem(process, start=0.0, reach=fk.Above(260), horizon=1)
    logs = stats.poisson.logpmf(counts, 4)
    lacking = np.ceil((260 - np.add.outer(sizes[0] * counts, sizes[1] * counts)) / sizes[2])
    answer = special.logsumexp(np.add.outer(logs, logs) + stats.poisson.logsf(lacking - 1, 4))
    assert_estimates(np.exp(answer), problem)


@pytest.mark.studies("binomial", "gamma", "exponential", "counts", "sum")
@pytest.mark.parametrize(
    ("step", "law", "level"),
    [
        (lambda x, rng: rng.poisson(20), stats.poisson(20), 55),
        (lambda x, rng: rng.binomial(150, 0.25), stats.binom(150, 0.25), 75),
        (lambda x, rng: rng.gamma(5.0), stats.gamma(5), 35),
        (lambda x, rng: rng.exponential(), stats.expon(), 30),
        (lambda x, rng: np.sum(rng.poisson(np.full(5, 0.02) + x)), stats.poisson(0.1), 8),
        (lambda x, rng: rng.normal() + rng.exponential(0.2), stats.exponnorm(0.2), 7),
        (lambda x, rng: rng.standard_t(4), stats.t(4), 13.0),
    ],
    ids=["poisson", "binomial", "gamma", "exponential", "counts", "sum", "student"],
)
def test_one_draw_of_any_law(step, law, level):
    problem = fk.Problem(fk.Chain(step), start=0.0, reach=fk.Above(level), horizon=1)
    assert_estimates(law.sf(level - 1e-9), problem, "learned")


@pytest.mark.study
def test_the_sum_of_two_pareto_loads():
    def density(a):
        return 2 * (1 + a) ** -3 * (10_001 - a) ** -2

    either = sum(integrate.quad(density, *ends, epsabs=0)[0] for ends in [(0, 30), (30, 5000)])
    loads = fk.Chain(lambda x, rng: rng.pareto(2.0, 2))
    problem = fk.Problem(loads, start=(0.0, 0.0), reach=fk.Above(1e4, np.sum), horizon=1)
    assert_estimates(5001.0**-4 + 2 * either, problem)


EXPOSURE = np.linspace(1, 3, 10) @ np.linalg.cholesky(0.3 + 0.7 * np.eye(10))
LOSS = fk.Chain(lambda x, rng: EXPOSURE @ rng.standard_normal(10) / np.sqrt(rng.chisquare(4) / 4))
AT_RISK = np.linalg.norm(EXPOSURE) * stats.t.isf(1e-4, 4)


@pytest.mark.study
def test_a_portfolio_of_student_factors():
    assert_estimates(1e-4, fk.Problem(LOSS, start=0.0, reach=fk.Above(AT_RISK), horizon=1))


@pytest.mark.study
def test_its_value_at_risk():
    problem = fk.Problem(LOSS, start=0.0, reach=fk.Above(50), horizon=1)
    assert_answers(AT_RISK, fk.Quantile(problem, 1e-4))


@pytest.mark.study
def test_a_chain_of_counts_that_forgets_gets_there_in_one_leap():
    chain = fk.Chain(lambda x, rng: rng.poisson(20))
    problem = fk.Problem(chain, start=20, reach=fk.Above(55), horizon=10)
    assert_estimates(10 * stats.poisson.sf(54, 20), problem)


@pytest.mark.study
def test_doses_by_a_periodic_trigger():
    """Doses of 20 come at the times 6, 12 and 18, so what is left is a sum of three binomials."""
    a, b, c = (stats.binom.pmf(range(21), 20, np.exp(-0.1 * age)) for age in (5, 11, 17))
    dose = fk.Reset(lambda x: x + 20, when=lambda x, t: t > 1 and t % 6 < 0.01)
    dosed = fk.JumpProcess([-1], lambda x: (0.1 * x,), resets=[dose])
    problem = fk.Problem(dosed, start=0, reach=fk.Above(45), horizon=23, at_horizon=True)
    assert_estimates(np.convolve(np.convolve(a, b), c)[45:].sum(), problem, precision=ROUGH)
