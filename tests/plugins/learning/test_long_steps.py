"""Chains whose event comes in steps of several deviations, or against a strong drift."""

import numpy as np
import pytest
from scipy import special, stats

import fkrare as fk
from answers import ROUGH, assert_estimates, assert_mean, reference
from fkrare.running.job import stream
from fkrare_learning.opening import Opening
from fkrare_learning.scores import Scores


@pytest.mark.study
def test_a_chain_that_forgets_gets_there_in_one_leap():
    problem = fk.Problem(
        fk.Chain(lambda x, rng: rng.normal()), start=0.0, reach=fk.Above(6), horizon=50
    )
    assert_estimates(50 * stats.norm.sf(6), problem, "learned", precision=ROUGH)


def test_the_weights_of_a_leap_are_those_of_its_mixture(rng):
    reach = fk.Above(3, lambda x: x[0] + x[1])
    chain = fk.Chain(lambda x, rng: (x[0] + rng.normal(), x[1] + rng.normal(0, 2)))
    kernel = fk.kernel(fk.Problem(chain, start=(0.0, 0.0), reach=reach, horizon=9))
    twisted = kernel.twisted(lambda x: 0.2 * (x[0] - x[1]) - 2.5)
    moved = twisted.step(twisted.start(400_000, rng), 1, rng)
    weights = np.exp(moved.log_weights)
    assert_mean(weights, 1.0)
    assert_mean(weights * moved.reached, stats.norm.sf(3 / 5**0.5))
    assert moved.reached.mean() > 0.25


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


@pytest.mark.parametrize("seed", [7, 8, 9, 11])
def test_a_guess_that_overshoots_does_not_displace_one_with_few_hits(seed):
    """With these seeds, the subsolution at its full strength finds only a very unlikely route."""
    problem, rng = fk.model("ou-4d"), stream(seed, 0)
    opening = Opening.of(fk.kernel(problem), Scores.of(problem, None), rng)
    assert abs(opening.first_paths(rng)[0].log_probability - np.log(reference("ou-4d:n=40"))) < 4


@pytest.mark.parametrize("seed", range(3))
def test_the_first_paths_to_a_very_rare_total_are_not_pushed_much_too_hard(seed):
    """Three Poisson streams of claims. Too hard a push finds only routes far less likely."""
    sizes, counts = np.sqrt([1, 2, 5]), np.arange(150)
    process = fk.JumpProcess(sizes, lambda x: (4.0, 4.0, 4.0))
    problem = fk.Problem(process, start=0.0, reach=fk.Above(260), horizon=1)
    logs = stats.poisson.logpmf(counts, 4)
    lacking = np.ceil((260 - np.add.outer(sizes[0] * counts, sizes[1] * counts)) / sizes[2])
    answer = special.logsumexp(np.add.outer(logs, logs) + stats.poisson.logsf(lacking - 1, 4))
    rng = stream(seed, 0)
    opening = Opening.of(fk.kernel(problem), Scores.of(problem, None), rng)
    assert abs(opening.first_paths(rng)[0].log_probability - answer) < -answer / 5


@pytest.mark.parametrize("seed", range(3))
def test_the_first_paths_to_a_very_rare_ruin_are_not_pushed_much_too_gently(seed):
    """A push that barely undoes the drift has many hits, all by routes far too slow to matter."""
    problem, rng = fk.model("gamblers-ruin", top=800), stream(seed, 0)
    opening = Opening.of(fk.kernel(problem), Scores.of(problem, None), rng)
    assert abs(opening.first_paths(rng)[0].log_probability - (np.log(2) - 800 * np.log(3))) < 20


@pytest.mark.parametrize(
    ("step", "law", "level"),
    [
        (lambda x, rng: rng.poisson(20), stats.poisson(20), 55),
        (lambda x, rng: rng.binomial(150, 0.25), stats.binom(150, 0.25), 75),
        (lambda x, rng: rng.gamma(5.0), stats.gamma(5), 35),
        (lambda x, rng: rng.exponential(), stats.expon(), 30),
        (lambda x, rng: np.sum(rng.poisson(np.full(5, 0.02) + x)), stats.poisson(0.1), 8),
        (lambda x, rng: rng.normal() + rng.exponential(0.2), stats.exponnorm(0.2), 7),
    ],
)
def test_a_draw_of_any_law_leaps_in_where_the_twist_is_flat(step, law, level, rng):
    answer = law.sf(level - 1e-9)
    kernel = fk.kernel(fk.Problem(fk.Chain(step), start=0.0, reach=fk.Above(level), horizon=9))
    flat = float(np.log(answer))
    twisted = kernel.twisted(lambda x: 0 * x + flat)
    moved = twisted.step(twisted.start(1_000_000, rng), 1, rng)
    weights = np.exp(moved.log_weights)
    assert_mean(weights, 1.0)
    assert_mean(weights * moved.reached, answer)


@pytest.mark.parametrize("slope", [-3.0, 3.0])
def test_a_false_gradient_at_the_mean_of_a_count_shuts_out_none_of_its_values(slope, rng):
    """The twist has a ripple that is 0 at whole numbers. The count's mean, 1.5, is between two."""
    chain = fk.Chain(lambda x, rng: rng.poisson(0.5 * x))
    kernel = fk.kernel(fk.Problem(chain, start=3, reach=fk.Above(100), horizon=9))
    twisted = kernel.twisted(lambda x: 0.7 * (x - 100) - slope * np.sin(2 * np.pi * x) / 2 / np.pi)
    moved = twisted.step(twisted.start(400_000, rng), 1, rng)
    assert_mean(np.exp(moved.log_weights + 0.7 * moved.states), np.exp(1.5 * np.expm1(0.7)))


def test_a_twist_that_is_too_high_between_0_and_1_does_not_drive_a_count_to_0(rng):
    chain = fk.Chain(lambda x, rng: rng.poisson(0.7 * x))
    kernel = fk.kernel(fk.Problem(chain, start=1, reach=fk.Above(100), before=fk.Below(0)))
    twisted = kernel.twisted(lambda x: 0.7 * (x - 100) + 20 * np.maximum(1 - x, 0))
    moved = twisted.step(twisted.start(400_000, rng), 1, rng)
    assert_mean(np.exp(moved.log_weights) * moved.running, stats.poisson.sf(0, 0.7))


def test_the_other_tilts_add_no_variance_where_the_twist_is_linear(rng):
    chain = fk.Chain(lambda x, rng: rng.poisson(0.5 * x))
    kernel = fk.kernel(fk.Problem(chain, start=30, reach=fk.Above(1e6), horizon=9))
    twisted = kernel.twisted(lambda x: 0.3 * x - 1e4)
    moved = twisted.step(twisted.start(10_000, rng), 1, rng)
    assert moved.log_weights + 0.3 * moved.states == pytest.approx(15 * np.expm1(0.3), abs=0.01)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The learned importance underrates")
def test_a_chain_of_counts_that_forgets_gets_there_in_one_leap():
    chain = fk.Chain(lambda x, rng: rng.poisson(20))
    problem = fk.Problem(chain, start=20, reach=fk.Above(55), horizon=10)
    assert_estimates(10 * stats.poisson.sf(54, 20), problem)
