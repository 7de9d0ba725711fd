"""Problems with no process."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_close, assert_estimates
from fkrare.problems.laws import inputs_of

Q = stats.norm.sf
LINKED = np.array([[1, 0.6], [0.6, 1]])
LAWS = {
    "student": stats.t(3, 5, 2),
    "gumbel": stats.gumbel_r(100, 10),
    "lognormal": stats.lognorm(0.4, scale=30),
    "beta": stats.beta(2, 5, 1, 3),
    "weibull": stats.weibull_max(3),
    "triangle": stats.triang(0.3),
}
TABLES = {name: inputs_of(law).blocks[0][0] for name, law in LAWS.items()}


@given(st.sampled_from(list(LAWS)), st.floats(-6, 6))
def test_a_draw_has_the_chance_of_its_normal_score(name, score):
    (value,) = TABLES[name](np.array([score]))
    tail = LAWS[name].sf(value) if score > 0 else LAWS[name].cdf(value)
    assert tail == pytest.approx(Q(abs(score)), rel=1e-3, abs=0)


@pytest.mark.parametrize("score", [7.5, 12.0, 30.0])
def test_a_tail_that_scipy_cannot_invert_comes_from_the_density(score):
    (value,) = inputs_of(stats.fisk(3)).blocks[0][0](np.array([score]))
    assert 1 / (1 + value**3) == pytest.approx(Q(score), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("inputs", "reach", "answer"),
    [
        (stats.multivariate_normal([1, 0], LINKED), 13, Q(12 / math.sqrt(3.2))),
        (stats.multivariate_t(shape=LINKED, df=4), 100, stats.t.sf(100 / math.sqrt(3.2), 4)),
        ([stats.poisson(2), stats.poisson(3)], 22, stats.poisson.sf(21, 5)),
        (stats.gamma([1, 2.5]), 25, stats.gamma.sf(25, 3.5)),
    ],
    ids=["normal", "student", "counts", "array"],
)
def test_laws_run_in_the_lanes(inputs, reach, answer):
    result = assert_estimates(answer, fk.Problem.static(inputs, reach=fk.Above(reach, np.sum)))
    assert result.execution == "lanes"


def test_every_way_to_fail_has_its_share_of_the_hits():
    def margin(x):
        return min(5 - x[0], 5.2 + x[0], 5.4 - x[1])

    problem = fk.Problem.static(lambda rng: rng.standard_normal(3), reach=fk.Below(0, margin))
    chances = Q([5, 5.2, 5.4])
    result = fk.estimate(problem, "cross-entropy", rel_error=0.003, hits=100_000, rng=1)
    assert_close(result.value, result.std_error, chances.sum())
    hits = result.hits
    second = hits.states[:, 0] <= -5.2
    share, error = chances[1] / chances.sum(), math.sqrt(hits.weights @ hits.weights) / 2
    assert_close(hits.weights @ second, error, share, precision=0.0119)


@pytest.mark.study
def test_a_limit_state_in_python_is_called_seldom():
    calls = []

    def margin(x):
        calls.append(None)
        return 5 - x.sum() / math.sqrt(10)

    problem = fk.Problem.static([stats.norm()] * 10, reach=fk.Below(0, margin))
    with pytest.warns(fk.FkrareWarning, match="runs uncompiled"):
        result = fk.estimate(problem, rel_error=0.01, workers=1, rng=1)
    assert_close(result.value, result.std_error, Q(5))
    assert len(calls) < 150_000  # the best shift of the mean takes 57,000


def test_cross_entropy_weighs_only_the_draws_that_a_path_made():
    walk = fk.Chain(lambda x, rng: x + rng.exponential())
    problem = fk.Problem(walk, start=0.0, reach=fk.Above(20), horizon=4)
    assert_estimates(stats.gamma.sf(20, 4), problem, "cross-entropy")


@pytest.mark.parametrize(
    ("inputs", "message"),
    [([], "empty"), ([1.0], "frozen laws"), (stats.gamma(-1), "out of its range")],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.Problem.static(inputs, reach=fk.Above(1))
