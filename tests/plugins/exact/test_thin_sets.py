"""Sets that have no inside, which a path enters only by crossing them."""

import math

import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_estimates

FREE = fk.BrownianMotion()


def gap(x):
    return abs(x[0] - x[1])


@pytest.mark.parametrize(
    "score", [lambda x: max(x, 0) ** (1 / 3), lambda x: abs(x) ** 0.5, lambda x: np.cbrt(abs(x))]
)
def test_a_fractional_power_at_level_0(score):
    problem = fk.Problem(FREE, start=1, reach=fk.Below(0, score), horizon=1)
    assert_estimates(2 * stats.norm.sf(1), problem, "monte-carlo", "exact", 0.005)


@pytest.mark.parametrize("algorithm", ["exact-mls:levels=[3]", "monte-carlo"])
def test_a_collision(algorithm):
    problem = fk.Problem(FREE, start=(1, 0), reach=fk.Above(9, gap), before=fk.Below(0, gap))
    assert_estimates(1 / 9, problem, algorithm, "exact")


@pytest.mark.study
def test_a_collision_among_three():
    """That none meet is a Pfaffian of the chances for the pairs (de Bruijn)."""
    near, far = (math.erf(distance / 2) for distance in (1, 2))
    meeting = fk.Below(0, lambda x: min(gap(x), gap(x[1:])))
    problem = fk.Problem(FREE, start=(0, 1, 2), reach=meeting, horizon=1)
    assert_estimates(1 - 2 * near + far, problem, "monte-carlo", "exact", 0.005)


@pytest.mark.study
def test_a_curve():
    circle = fk.Below(0, lambda x: abs(np.linalg.norm(x) - 1))
    problem = fk.Problem(FREE, start=(2, 0), reach=circle, before=fk.Above(4, np.linalg.norm))
    assert_estimates(0.5, problem, "monte-carlo", "exact")


def test_a_level_that_the_score_may_jump_over_is_refused():
    reach = fk.Below(0, lambda x: abs(x[0] / x[1] - 1))
    problem = fk.Problem(FREE, start=(2, 1), reach=reach, horizon=1)
    assert "may jump over it" in fk.backend("exact").refusal(problem)
