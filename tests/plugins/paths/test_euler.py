import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_estimates, assert_mean
from stepping import ends

MIX = np.array([[1.0, 0.5, 0.0], [1.0, 1.0, -2.0]])


def end_states(process, start, horizon, dt, count=200_000):
    problem = fk.Problem(process, start=start, reach=lambda x: False, horizon=horizon)
    kernel = fk.kernel(problem, f"euler:dt={dt}")
    assert kernel.execution == "lanes"
    return ends(kernel, count).states


@pytest.mark.parametrize(
    ("process", "covariance"),
    [
        (fk.Diffusion((1, -2), 2.0), 4 * np.eye(2)),
        (fk.Diffusion((1, -2), (1, 3)), np.diag([1, 9])),
        (fk.Diffusion((1, -2), MIX), MIX @ MIX.T),
        (fk.Diffusion(lambda x: [1, -2], lambda x: x[0]), 4 * np.eye(2)),
        (fk.Diffusion((1, -2), lambda x: x), np.diag([4, 9])),
        (fk.Diffusion((1, -2), lambda x: [[x[0], 0], [1, x[1]]]), [[4, 2], [2, 10]]),
        (fk.BrownianMotion((1, -2), [[2, -1], [-1, 3]]), [[2, -1], [-1, 3]]),
        (fk.BrownianMotion((1, -2), (4, 9)), np.diag([4, 9])),
    ],
)
def test_a_step_has_its_mean_and_covariance_for_every_form_of_noise(process, covariance):
    states = end_states(process, (2, 3), 0.25, 0.25)
    for direction in np.array([[1, 0], [0, 1], [1, 1]]):
        centred = (states - (2.25, 2.5)) @ direction
        assert_mean(states @ direction, direction @ (2.25, 2.5))
        assert_mean(centred**2, 0.25 * direction @ covariance @ direction)


def test_state_dependent_noise_is_read_at_the_start_of_a_step():
    states = end_states(fk.Diffusion(lambda x: x, lambda x: 0.5 * x), 1.0, 1.0, 0.25)
    assert_mean(states, 1.25**4)
    assert_mean(states**2, (1.25**2 + 0.25 * 0.25) ** 4)


@given(st.integers(1, 3000), st.sampled_from([0.1, 0.05, 0.003]), st.sampled_from([0, 0.4]))
def test_the_last_step_ends_on_the_horizon_and_round_off_adds_none(steps, dt, part):
    horizon = (steps + part) * dt
    problem = fk.Problem(fk.Diffusion(1.0, 0.0), start=0, reach=fk.Below(-1), horizon=horizon)
    kernel = fk.kernel(problem, fk.backend("euler", dt=dt))
    end = ends(kernel)
    assert (end.times[0], kernel.work) == (horizon, steps + (part > 0))
    assert end.states[0] == pytest.approx(horizon)


def test_the_error_is_of_first_order_in_the_step():
    process = fk.Diffusion(lambda x, t: t - x, 0.0)
    errors = [end_states(process, 0.0, 1.0, dt, 1)[0] - np.exp(-1) for dt in (0.01, 0.005)]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.01)


def test_a_linear_system_ends_in_its_gaussian_tail():
    matrix, covariance = np.array([[1.0, 0.5], [-0.5, 2.0]]), np.zeros((2, 2))
    for _ in range(10):
        step = np.eye(2) - 0.1 * matrix
        covariance = step @ covariance @ step.T + 0.1 * MIX @ MIX.T
    process = fk.Diffusion(lambda x: -matrix @ x, MIX)
    problem = fk.Problem(
        process, start=(0, 0), reach=fk.Above(3.5, sum), horizon=1, at_horizon=True
    )
    assert_estimates(stats.norm.sf(3.5 / covariance.sum() ** 0.5), problem, backend="euler:dt=0.1")


@pytest.mark.parametrize("speed", [1e-4, 1, 1e6])
@pytest.mark.parametrize("length", [1e-9, 1, 1e5])
def test_the_default_step_follows_the_problems_units(speed, length):
    process = fk.Diffusion(lambda x: -speed * x, length * speed**0.5)
    problem = fk.Problem(process, start=length, reach=fk.Above(4 * length), before=fk.Below(0))
    assert fk.kernel(problem, "euler").backend.dt == pytest.approx(1e-3 / speed)


def test_a_matrix_for_a_state():
    """Each entry is an autoregression, and their sum is normal."""
    noise = np.arange(1.0, 7.0).reshape(2, 3)
    spread = math.sqrt(np.sum(noise**2) * 0.1 * sum(0.81**k for k in range(10)))
    event = {"reach": fk.Above(2.5 * spread, np.sum), "horizon": 1, "at_horizon": True}
    problem = fk.Problem(fk.Diffusion(lambda x: -x, noise), start=np.zeros((2, 3)), **event)
    result = assert_estimates(stats.norm.sf(2.5), problem, "monte-carlo", "euler:dt=0.1")
    assert (result.execution, result.hits.states.shape[1:]) == ("lanes", (2, 3))
    assert fk.kernel(problem, "euler").backend.dt == 0.001
