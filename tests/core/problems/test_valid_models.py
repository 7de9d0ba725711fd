"""Models that are unusual only in their spelling, or at a single instant."""

import math
import random

import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import ROUGH, assert_estimates
from stepping import chain_kernel, ends


@pytest.mark.parametrize("drift", [lambda x: 0 * x, lambda x: x * -0.0, lambda x: x - x])
def test_no_drift_as_a_function(drift):
    motion = fk.Diffusion(drift, np.array([1.0, 2.0]))
    problem = fk.Problem(motion, start=(0.0, 0.0), reach=fk.Above(2, sum), horizon=1)
    assert_estimates(2 * stats.norm.sf(2 / 5**0.5), problem, "monte-carlo")


def counted(rate, top, horizon):
    process = fk.JumpProcess([1], lambda x, t: (rate(x, t),))
    return fk.Problem(process, start=0, reach=fk.Above(top), horizon=horizon)


def test_a_table_of_rates_that_ends_at_the_horizon():
    problem = counted(lambda x, t: [0.01, 0.02, 3.0, 2.0][int(t // 5)], 70, 20)
    assert_estimates(stats.poisson.sf(69, 5 * 5.03), problem)


def test_such_a_table_in_a_branch_that_the_start_does_not_take():
    problem = counted(lambda x, t: [1.0, 1.0][int(t * 10 / 3)] if x else 1.0, 2, 0.6)
    assert_estimates(stats.poisson.sf(1, 0.6), problem, "monte-carlo")


def test_a_table_of_drifts_that_ends_at_the_horizon():
    motion = fk.Diffusion(lambda x, t: [1.0, -3.0][int(t)], 1.0)
    problem = fk.Problem(motion, start=0.0, reach=fk.Above(-1), horizon=2, at_horizon=True)
    assert_estimates(stats.norm.sf(1 / 2**0.5), problem, "monte-carlo")


def test_a_table_of_noises_that_is_searched():
    edges, noises = np.array([0, 1, 2.5, 3]), [1.0, 0.5, 1.5]
    motion = fk.Diffusion(0.0, lambda x, t: noises[np.searchsorted(edges, t, side="right") - 1])
    problem = fk.Problem(motion, start=0.0, reach=fk.Above(1), horizon=3, at_horizon=True)
    assert_estimates(stats.norm.sf(1 / 2.5**0.5), problem, "monte-carlo")


def test_a_drift_that_is_infinite_at_the_horizon():
    """The maximum of a Brownian bridge."""
    bridge = fk.Diffusion(lambda x, t: -x / (1 - t), 1.0)
    problem = fk.Problem(bridge, start=0, reach=fk.Above(0.8), horizon=1)
    assert_estimates(math.exp(-2 * 0.8**2), problem, "monte-carlo")


@pytest.mark.parametrize("backend", ["auto", "euler:dt=0.0002"])
def test_a_drift_and_a_noise_that_are_infinite_at_time_0(backend):
    motion = fk.Diffusion(lambda x, t: 0.3 * t**-0.4, lambda x, t: t**-0.1)
    problem = fk.Problem(motion, start=0.0, reach=fk.Above(1), horizon=1, at_horizon=True)
    assert_estimates(stats.norm.sf(0.5 * 0.8**0.5), problem, "monte-carlo", backend)


@pytest.mark.parametrize("shape", [0.3, pytest.param(0.5, marks=pytest.mark.study)])
def test_a_hazard_that_is_infinite_at_time_0(shape):
    """Eight parts with Weibull lives."""
    problem = counted(lambda x, t: (8 - x) * 0.01 * shape * t ** (shape - 1), 5, 1)
    assert_estimates(stats.binom.sf(4, 8, -math.expm1(-0.01)), problem)


@pytest.mark.parametrize(
    "rate", [lambda x, t: 0.2 * t**-0.8, lambda x, t: 0.5 / np.sqrt(1 - t)], ids=["first", "last"]
)
def test_the_whole_integral_of_such_a_hazard_counts(rate):
    assert_estimates(stats.poisson.sf(1, 1), counted(rate, 2, 1), "monte-carlo")
    jumping = fk.JumpDiffusion(0.0, 0.01, rate=rate, jump=lambda x, rng: x + 1)
    problem = fk.Problem(jumping, start=0.0, reach=fk.Above(1.5), horizon=1)
    assert_estimates(stats.poisson.sf(1, 1), problem, "monte-carlo", precision=ROUGH)


def test_lives_that_surely_end_by_the_horizon():
    paths = fk.simulate(
        fk.JumpProcess([-1], lambda x, t: (x / (1 - t),)), start=5, times=[1], paths=1000, rng=1
    )
    assert not paths.any()


@pytest.mark.parametrize(
    ("rate", "cause"),
    [(lambda x, t: 0.01 / t, "ZeroDivisionError"), (lambda x, t: 0.01 / (1 - t), "grows so fast")],
)
def test_a_rate_whose_integral_is_infinite_is_not_cut_short(rate, cause):
    with pytest.raises(fk.ProblemError, match=cause):
        fk.estimate(counted(rate, 1, 1), "monte-carlo", rng=1)


def by_numpy_globals(rng):
    np.random.seed(rng.integers(2**32))  # noqa: NPY002
    return np.random.normal()  # noqa: NPY002


def by_python_globals(rng):
    random.seed(int(rng.integers(2**32)))
    return random.gauss(0, 1)


SEEDED = {
    "default_rng": lambda rng: np.random.default_rng(rng.integers(2**32)).normal(),
    "bits": lambda rng: np.random.Generator(np.random.SFC64(rng.integers(2**32))).normal(),
    "python": lambda rng: random.Random(rng.random()).gauss(0, 1),
    "spawn": lambda rng: rng.spawn(1)[0].normal(),
    "numpy's global": by_numpy_globals,
    "python's global": by_python_globals,
}


@pytest.mark.parametrize("name", SEEDED)
def test_a_generator_that_is_seeded_from_rng(name):
    kernel = chain_kernel(lambda x, rng: x + SEEDED[name](rng), 0.0, 4)
    states = ends(kernel, 600).states
    assert stats.kstest(states / 2, "norm").pvalue > 1e-3
    assert np.array_equal(ends(kernel, 600).states, states)


def test_a_step_of_objects_may_seed_a_global_generator():
    chain = fk.Chain(lambda x, rng: {"at": x["at"] + by_numpy_globals(rng)})
    with pytest.warns(fk.FkrareWarning, match="uncompiled"):
        paths = fk.simulate(chain, start={"at": 0.0}, times=[1], paths=400, rng=1)
    assert stats.kstest([each["at"] for each in paths[:, 0]], "norm").pvalue > 1e-3


def constantly_seeded(x, rng):
    np.random.seed(1)  # noqa: NPY002
    return x + np.random.random() + rng.random()  # noqa: NPY002


@pytest.mark.parametrize(
    "step", [lambda x, rng: x + np.random.default_rng().normal(), constantly_seeded]
)
def test_a_generator_that_rng_does_not_seed_is_refused(step):
    with pytest.raises(fk.ProblemError, match="a seed cannot control"):
        chain_kernel(step, 0.0)


@pytest.mark.parametrize(
    "power", [lambda x: (1.0 * x[0]) ** 10, lambda x: x[0] ** 10, lambda x: (x / 1)[0] ** 10]
)
def test_a_hill_function_of_a_count_stays_in_the_lanes(power):
    process = fk.JumpProcess([(1, 0)], lambda x: (20 + 1e-30 / (1 + power(x)),))
    problem = fk.Problem(process, start=(0, 0), reach=fk.Above(60, sum), horizon=1)
    assert assert_estimates(stats.poisson.sf(59, 20), problem).execution == "lanes"


def test_large_integers_that_cancel_still_leave_them():
    kernel = chain_kernel(lambda x: (x**10 + 3) - (x**10 + 1), 60)
    with pytest.warns(fk.FkrareWarning, match="left the range"):
        assert ends(kernel).states[0] == 2
