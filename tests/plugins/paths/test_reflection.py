import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import REFERENCES, assert_close, assert_estimates, reference
from fkrare_paths.skorokhod import reflect


@given(st.integers(1, 6), st.integers(0, 2**32), st.floats(0.1, 3), st.booleans())
def test_complementarity_for_any_accepted_matrix(size, seed, skew, triangular):
    rng = np.random.default_rng(seed)
    noise = skew * rng.standard_normal((size, size))
    matrix = np.tril(noise, -1) if triangular else noise - noise.T + 0.3 * rng.random((size, size))
    np.fill_diagonal(matrix, 1.0)
    try:
        fk.ReflectedBrownianMotion(np.zeros(size), 1.0, matrix, allow_transient=True)
    except fk.ProblemError:
        assume(False)
    for free in rng.standard_normal((20, size)) * (rng.random((20, size)) < 0.9):
        failed, *state = reflect(matrix, cost=1.0)(free, 1 + size, rng)
        pushes = np.linalg.solve(matrix, state - free)
        slack = 1e-11 * np.linalg.cond(matrix) * (1 + np.abs(pushes).max())
        assert not failed
        assert min(state) >= 0
        assert pushes.min() >= -slack
        assert np.abs(np.minimum(pushes, state)).max() <= slack


@pytest.mark.parametrize("start", [0.3, (0.3,)])
def test_on_a_line_one_bridge_step_is_exact(start):
    process = fk.ReflectedBrownianMotion(-0.5, 2.0, 3.0)
    problem = fk.Problem(process, start=start, reach=fk.Above(1), horizon=1, at_horizon=True)
    spread = math.sqrt(2)
    answer = stats.norm.sf(1.2 / spread) + math.exp(-0.5) * stats.norm.cdf(-0.8 / spread)
    assert_estimates(answer, problem, "monte-carlo", "euler-bridge:dt=1", precision=0.003)


@pytest.mark.studies("srbm-2d:n=5-fixed-effort", "srbm-2d:n=5-restart", "srbm-2d:n=5-splitting")
@pytest.mark.parametrize("algorithm", ["splitting", "restart", "fixed-effort"])
@pytest.mark.parametrize("model", ["srbm-2d:n=5", "srbm-3d:n=5"])
def test_reference_values(model, algorithm):
    backend = "euler:dt=0.001"
    (row,) = (row for row in REFERENCES if (row["model"], row.get("backend")) == (model, backend))
    result = fk.estimate(fk.model(model), algorithm, backend, rel_error=0.025, rng=1, workers=1)
    error = math.hypot(result.std_error, row["std_error"])
    assert_close(result.probability, error, row["probability"], precision=0.03)
    assert result.pilot_work == 0


@pytest.mark.study
def test_the_bridge_finds_the_continuous_value_that_plain_euler_misses_by_45_percent():
    answer = reference("srbm-2d:n=5", "continuous")
    assert_estimates(answer, fk.model("srbm-2d"), "restart", "euler-bridge:dt=0.001", 0.02)


@pytest.mark.parametrize("size", [1, 2])
def test_a_push_at_an_empty_queue_ends_the_path(size):
    def first(x):
        return x[0]

    process = fk.ReflectedBrownianMotion([-1.0] * size, 1.0, 1.0)
    problem = fk.Problem(
        process, start=[0.1] * size, reach=fk.Above(1, first), before=fk.Below(0, first)
    )
    assert_estimates(
        math.expm1(0.2) / math.expm1(2), problem, "monte-carlo", "euler-bridge:dt=0.02"
    )
