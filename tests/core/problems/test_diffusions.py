"""Walls, Stratonovich's reading and jumps."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import fkrare as fk
from answers import ROUGH, assert_answers, assert_close, assert_estimates, assert_mean
from fkrare_tilting import time_average

BACKENDS = ["euler-adaptive", "exact"]
HALF_LINE = fk.Diffusion(lambda x: -x, 1.0, walls=(0, None))
DRAINING = fk.Diffusion(-1.0, 1.0, walls=(0, None))
CLAIMS = fk.JumpDiffusion(-2.0, 1.0, rate=1.0, jump=lambda x, rng: x + rng.exponential())
DEVIATION = math.sqrt((1 - math.exp(-4)) / 2)


def at_horizon(process, start, reach, horizon=1, **more):
    return fk.Problem(process, start=start, reach=reach, horizon=horizon, at_horizon=True, **more)


def ends(problem, backend, count, seed=0):
    kernel, rng = fk.kernel(problem, backend), np.random.default_rng(seed)
    return kernel.advance(kernel.start(count, rng), np.inf, rng)


def over_the_top(top):
    """Of `CLAIMS` from 1, before 0. For three roots, exp(root * X) is a martingale."""
    roots = np.append(np.roots([-0.5, 2.5, -1]), 0)
    conditions = [np.ones(3), np.exp(top * roots), np.exp(top * roots) / (1 - roots)]
    return np.linalg.solve(conditions, [0, 1, 1]) @ np.exp(roots)


@pytest.mark.study
@pytest.mark.parametrize("backend", BACKENDS)
def test_stratonovich_keeps_the_chain_rule(backend):
    process = fk.Diffusion(0, lambda x: 0.5 * x, calculus="stratonovich")
    answer = stats.norm.sf(math.log(10) / 0.5)
    assert_estimates(answer, at_horizon(process, 1, fk.Above(10)), "learned", backend)


def test_stratonovich_with_a_matrix_a_parameter_and_time():
    process = fk.Diffusion(
        [0, 0], lambda x, t, c: [[t * x[0], c * x[0]], [0, 1]], calculus="stratonovich"
    )
    problem = at_horizon(process, (1, 0), fk.Above(2, lambda x: x[0]), parameters={"c": 0.5})
    assert_estimates(stats.norm.sf(math.log(2) / math.sqrt(1 / 3 + 1 / 4)), problem)


@pytest.mark.study
def test_a_wall_folds_the_law():
    problem = at_horizon(HALF_LINE, 0, fk.Above(3), 2)
    assert_estimates(2 * stats.norm.sf(3 / DEVIATION), problem, "learned")


@pytest.mark.parametrize("backend", ["euler:dt=0.3", "euler-bridge:dt=0.3", "euler-adaptive"])
@settings(max_examples=10)
@given(width=st.floats(0.1, 3), push=st.integers(-9, 9), seed=st.integers(0, 99))
def test_walls_hold_their_own_coordinates(backend, width, push, seed):
    process = fk.Diffusion(push, 1.0, walls=([0, None], [width, None]))
    problem = at_horizon(process, (0, -50), fk.Above(9, sum))
    walled, free = ends(problem, backend, 10, seed).states.T
    assert ((walled >= 0) & (walled <= width) & (free < -30)).all()


@pytest.mark.study
def test_the_questions_heed_a_wall():
    assert_answers(math.exp(-2), fk.SteadyState(DRAINING, start=0, inside=fk.Above(1)))
    assert_answers(math.expm1(2) / 2 - 1, fk.FirstPassage(DRAINING, start=0, reach=fk.Above(1)))
    largest = fk.Quantile(at_horizon(HALF_LINE, 0, fk.Above(1), 2), 1e-3)
    result = fk.estimate(largest, rng=1)
    assert abs(result.value - stats.norm.isf(5e-4) * DEVIATION) < 4 * result.std_error < 0.06


def test_a_time_average_keeps_the_walls():
    problem = time_average(HALF_LINE, 1, start=0, reach=fk.Above(1))
    mean = integrate.quad(lambda t: math.sqrt(-math.expm1(-2 * t) / math.pi), 0, 1)[0]
    assert_mean(ends(problem, "auto", 10_000).states[:, 1], mean)


def test_what_cannot_heed_walls_refuses_them():
    problem = fk.Problem(HALF_LINE, start=0, reach=fk.Above(2), horizon=1)
    with pytest.raises(fk.OptionError, match="no walls"):
        fk.kernel(problem, "exact")
    with pytest.raises(fk.ProblemError, match="with walls"):
        fk.hamiltonian(problem)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Diffusion(0, 1, walls=0), r"walls must be \(low, high\)"),
        (lambda: fk.Diffusion(0, 1, walls=(1, 0)), "low wall must be below"),
        (lambda: fk.Diffusion(0, 1, calculus="hanggi"), "'ito' or 'stratonovich'"),
        (lambda: at_horizon(HALF_LINE, -1, fk.Above(1)), "cannot be at -1"),
        (lambda: at_horizon(fk.Diffusion(0, 1, walls=([0, 0], 9)), 1, fk.Above(1)), "walls"),
        (lambda: fk.JumpDiffusion(0, 1, -1.0, lambda x, rng: x), "rate must not be negative"),
        (lambda: fk.JumpDiffusion(0, 1, 1.0, 2.0), "jump"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(fk.ProblemError, match=message):
        make()


@pytest.mark.study
@pytest.mark.parametrize("backend", BACKENDS)
def test_jumps_over_a_barrier(backend):
    problem = fk.Problem(CLAIMS, start=1, reach=fk.Above(40), before=fk.Below(0))
    assert_estimates(over_the_top(40), problem, "learned", backend, ROUGH)


def test_a_jump_ends_a_long_step_of_a_fixed_scheme():
    problem = fk.Problem(CLAIMS, start=1, reach=fk.Above(6), before=fk.Below(0))
    assert_estimates(over_the_top(6), problem, "monte-carlo", "euler-bridge:dt=0.5")


@pytest.mark.study
def test_jumps_that_go_far_beyond_the_twists_gradient():
    """h rises as fast as the jumps' tail falls. The answer is by finite volumes, extrapolated."""
    process = fk.JumpDiffusion(
        lambda x: -1 - x,
        lambda x: 0.5 + 0.1 * x,
        rate=lambda x: 0.5 + 0.2 * x,
        jump=lambda x, rng: x + rng.exponential(0.15),
        walls=(0, None),
    )
    problem = fk.Problem(process, start=0.2, reach=fk.Above(3), horizon=2)
    result = fk.estimate(problem, "learned", rel_error=0.025, rng=1)
    assert_close(result.value, result.std_error, 6.467e-8, 0.025)
    assert result.work * result.rel_error**2 < 5000  # it is over 20,000 with a tilt alone


@pytest.mark.study
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_crash_by_many_small_jumps(backend):
    process = fk.JumpDiffusion(0.0, 0.2, 2.0, lambda x, rng: x + rng.normal(-0.1, 0.15))
    counts = np.arange(80)
    tails = stats.norm.cdf(-4, -0.1 * counts, np.sqrt(0.04 + 0.0225 * counts))
    problem = at_horizon(process, 0, fk.Below(-4))
    assert_estimates(stats.poisson.pmf(counts, 2) @ tails, problem, "learned", backend, ROUGH)


@pytest.mark.study
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_rate_that_depends_on_the_state(backend):
    """Killing at the rate c, in the Feynman-Kac formula, with u'' / 2 = c u between barriers."""
    process = fk.JumpDiffusion(0, 1, lambda x: 3 / (x * x), lambda x, rng: -1.0)
    problem = fk.Problem(process, start=1.5, reach=fk.Above(2), before=fk.Below(1))
    answer = (1.5**3 - 1.5**-2) / (2**3 - 2**-2)
    assert_estimates(answer, problem, "monte-carlo", backend, precision=0.004)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_jump_comes_at_its_own_time(backend):
    process = fk.JumpDiffusion([0, 0], 1, lambda x, t: 2 * t, lambda x, rng: x + 100)
    problem = fk.Problem(process, start=(0, 0), reach=fk.Above(50, lambda x: x[0]), horizon=5)
    times = ends(problem, backend, 20_000).times
    assert_mean(times, math.sqrt(math.pi) / 2)
    assert len(np.unique(times)) == len(times)


@pytest.mark.study
def test_the_steady_state_of_shot_noise():
    """Its law is a unit exponential plus a normal."""
    process = fk.JumpDiffusion(lambda x: -x, 0.5, 1.0, lambda x, rng: x + rng.exponential())
    question = fk.SteadyState(process, start=0, inside=fk.Above(2))
    assert_answers(math.exp(1 / 16 - 2), question)
