"""Diffusions whose bounds exact simulation must find for itself."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import fkrare as fk
from answers import ROUGH, assert_estimates, scale_ratio
from fkrare_exact.methods import extremes

PULLED = fk.Diffusion(lambda x: -x, 1.0)
ARRIVAL = 2 * stats.norm.sf(3 / math.sqrt((math.e**2 - 1) / 2))
"""That `PULLED` gets from -3 to 0 in a unit of time."""


def first(x):
    return x[0]


def is_exact(answer, process, algorithm="auto", precision=ROUGH, **event):
    assert_estimates(answer, fk.Problem(process, **event), algorithm, "exact", precision)


def test_one_barrier_and_a_horizon():
    is_exact(ARRIVAL, PULLED, start=-3, reach=fk.Above(0), horizon=1)


@pytest.mark.study
def test_a_barrier_that_moves():
    moving = fk.Above(0, lambda x, t: x - 3 * np.exp(-t))
    answer = 2 * stats.norm.sf(1 / math.sqrt((math.e**2 - 1) / 2))
    is_exact(answer, PULLED, "monte-carlo", start=2, reach=moving, horizon=1)


@pytest.mark.study
@pytest.mark.parametrize(("level", "power"), [(4, 1), (9, 3)])
def test_no_barrier(level, power):
    """The second is beyond where a cutoff about the start would stand."""
    answer = stats.norm.sf(level / math.sqrt((1 - math.exp(-4)) / 2))
    reach = fk.Above(level**power, lambda x: x**power)
    is_exact(answer, PULLED, "learned", start=0, reach=reach, horizon=2, at_horizon=True)


@pytest.mark.study
def test_a_drift_that_carries_paths_off_for_ever():
    def drift(x):
        return -1 - np.tanh(x) / 2

    answer = scale_ratio(drift, np.ones_like, -60, 0, 1)
    is_exact(answer, fk.Diffusion(drift, 1), start=0, reach=fk.Above(1), horizon=math.inf)


@pytest.mark.study
def test_paths_that_are_carried_off_into_the_target_count():
    process = fk.Diffusion(lambda x: 20.0, 1)
    event = {"reach": fk.Above(2), "before": fk.Below(0), "horizon": 1, "at_horizon": True}
    is_exact(-math.expm1(-40 * 0.01), process, start=0.01, **event)


def test_no_drift_after_the_transform():
    process = fk.Diffusion(lambda x: 0.02 * x, lambda x: 0.2 * x)
    is_exact(0.5, process, start=1, reach=fk.Above(2), before=fk.Below(0.5))


@pytest.mark.study
def test_noise_over_twenty_orders_of_magnitude():
    event = {"start": 1, "reach": fk.Above(2), "horizon": 1, "at_horizon": True}
    is_exact(stats.norm.sf(math.log(2) / 2 + 1), fk.Diffusion(0, lambda x: 2 * x), **event)


def test_a_random_start_that_may_be_in_before():
    def weighted(x):
        low, high = special.erfi([0.2, 2])
        return (special.erfi(x) - low) / (high - low) * stats.norm.pdf(x, 0, 0.7)

    answer = integrate.quad(weighted, 0.2, 2)[0] + stats.norm.sf(2, 0, 0.7)
    event = {"reach": fk.Above(2), "before": fk.Below(0.2)}
    is_exact(answer, PULLED, start=lambda rng: rng.normal(0, 0.7), **event)


@pytest.mark.study
def test_a_random_start_and_no_barrier():
    answer = stats.norm.sf(5 / math.sqrt((1 + math.exp(-2)) / 2))
    event = {"reach": fk.Above(5), "horizon": 1, "at_horizon": True}
    is_exact(answer, PULLED, start=lambda rng: rng.normal(), **event)


def test_a_jump_beyond_the_fitted_interval_stops_the_run():
    process = fk.JumpDiffusion(
        lambda x: -x, 1.0, 1.0, lambda x, rng, t: x - (1000.0 if t > 0.5 else 0.1)
    )
    problem = fk.Problem(process, start=0, reach=fk.Above(1), horizon=1)
    with pytest.raises(fk.ProblemError, match="lands outside the interval"):
        fk.estimate(problem, "monte-carlo", "exact", rng=1)


@pytest.mark.study
def test_a_plain_diffusion_with_a_gradient_drift():
    event = {"start": (0.5, 0), "reach": fk.Above(3, first), "before": fk.Below(0, first)}
    is_exact(special.erfi(0.5) / special.erfi(3), PULLED, "learned", **event)


@pytest.mark.study
def test_a_gradient_that_bends_both_ways_under_uneven_noise():
    def drift(x):
        return x - x**3 + np.sin(9 * x) / 4

    process = fk.Diffusion(lambda x: [drift(x[0]), -2 * x[1]], [0.8, 2])
    answer = scale_ratio(drift, lambda x: 0.8 + 0 * x, -1, -0.3, 0.6)
    event = {"start": (-0.3, 0), "reach": fk.Above(0.6, first), "before": fk.Below(-1, first)}
    is_exact(answer, process, "monte-carlo", **event)


@pytest.mark.parametrize(
    ("process", "start", "reason"),
    [
        (fk.Diffusion(lambda x: -np.sign(x), 1), 0.3, "the drift jumps"),
        (fk.Diffusion(lambda x: -2.0 if x > 0 else 1.0, 1), -1, "the drift jumps"),
        (fk.Diffusion(lambda x: -np.sign(x), 1), (0.3, 0), "not smooth"),
        (fk.Diffusion(lambda x: [x[1], -x[0]], 1), (0, 0), "not a gradient"),
        (fk.Diffusion(lambda x: -x, [1, 0]), (0, 0), "noise in every direction"),
        (fk.Diffusion(lambda x: 1 - x, lambda x: 2 * np.sqrt(x)), 1, "add a barrier on that side"),
        (fk.JumpDiffusion(0, 1, lambda x: x @ x, lambda x, rng: x), (0, 0), "no useful bound"),
    ],
)
def test_what_it_cannot_do_exactly_is_refused(process, start, reason):
    problem = fk.Problem(process, start=start, reach=fk.Above(2, np.sum), horizon=1)
    assert reason in fk.backend("exact").refusal(problem)


@pytest.mark.parametrize(
    ("process", "start", "exact"),
    [(PULLED, 0, True), (PULLED, (0, 0), False), (fk.Diffusion(lambda x: -(x**7), 1), 0, False)],
)
def test_auto_takes_it_only_where_it_is_quick(process, start, exact):
    problem = fk.Problem(process, start=start, reach=fk.Above(2, np.sum), horizon=1)
    assert fk.backend("exact").refusal(problem) is None
    assert fk.kernel(problem).backend.discretised != exact


@pytest.mark.study
@given(st.lists(st.floats(-3, 3), min_size=4, max_size=4))
def test_the_least_value_is_bounded_closely(numbers):
    a, b, c, d = numbers

    def function(x):
        return (x[0] ** 2 - a) ** 2 + (x[1] - b * x[0]) ** 2 + c * np.sin(x[1]) + d

    grid = np.meshgrid(*[np.linspace(-9, 9, 361)] * 2)
    half, least = np.array([100.0, 100, 0]), function(grid).min()
    bound = extremes.least(fk.Formula.of(function, (2,)), -half, half, 0 * half, np.ones(3), 1.0)
    assert least - 1 - abs(least) / 2 <= bound <= least
