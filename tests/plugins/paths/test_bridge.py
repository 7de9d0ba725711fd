import numpy as np
import pytest

import fkrare as fk
from answers import assert_estimates, reference


def test_it_is_exact_for_brownian_motion_and_a_half_space():
    score = lambda x: x[0] - x[1]  # noqa: E731
    process = fk.BrownianMotion(covariance=[[1, 0.3], [0.3, 2]])
    problem = fk.Problem(process, start=(1, 0), reach=fk.Above(5, score), before=fk.Below(0, score))
    assert_estimates(0.2, problem, "monte-carlo", "euler-bridge:dt=0.1", precision=0.003)


@pytest.mark.study
def test_it_removes_most_of_the_bias_on_both_sides_of_a_region():
    answer = reference("double-well:noise=0.25", "exact")
    assert_estimates(answer, fk.model("double-well:noise=0.25"), "restart", "euler-bridge:dt=0.004")


def test_a_predicate_is_refused():
    problem = fk.Problem(fk.BrownianMotion(), start=0, reach=lambda x: x > 1, horizon=1)
    with pytest.raises(fk.OptionError, match="predicate"):
        fk.estimate(problem, "monte-carlo", "euler-bridge")


@pytest.mark.parametrize(("start", "dt"), [(1.0, 0.01), (2.9, 0.01), (3.0, 0.09), (30.0, 7.29)])
def test_the_step_grows_with_the_square_of_the_highest_scale(start, dt, rng):
    event = {"reach": fk.Above(start + 1e-9), "before": fk.Below(start - 1e-9)}
    problem = fk.Problem(fk.BrownianMotion(), start=start, scales=[1, 3, 9, 27], **event)
    kernel = fk.kernel(problem, "euler:dt=0.01")
    assert kernel.advance(kernel.start(1, rng), np.inf, rng).times == pytest.approx([dt])
