import numpy as np
import pytest
from scipy import linalg, stats

import fkrare as fk
from answers import assert_estimates, assert_mean
from stepping import ends

QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))


def queue_law(time, absorbing, size=30):
    generator = np.diag(np.ones(size - 1), 1) + np.diag(np.full(size - 1, 2.0), -1)
    generator[absorbing] = 0
    return linalg.expm(time * (generator - np.diag(generator.sum(axis=1))))[1]


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({}, queue_law(2.5, [6])[6]),
        ({"before": fk.Below(0)}, queue_law(2.5, [0, 6])[6]),
        ({"at_horizon": True}, queue_law(2.5, [])[6:].sum()),
    ],
)
def test_a_jump_process_is_exact_in_time(options, answer):
    problem = fk.Problem(QUEUE, start=1, reach=fk.Above(6), horizon=2.5, **options)
    assert not assert_estimates(answer, problem).discretised


def test_a_single_jump_counts_as_a_poisson_process():
    clicks = fk.JumpProcess([1], lambda x: 3.0)
    problem = fk.Problem(clicks, start=0, reach=fk.Above(12), horizon=2.0)
    assert_estimates(stats.poisson(6).sf(11), problem)


def test_hitting_times_have_their_mean():
    problem = fk.Problem(QUEUE, start=1, reach=fk.Above(99), before=fk.Below(0))
    assert_mean(ends(fk.kernel(problem), 50_000).times, 1 / (2 - 1))


@pytest.mark.parametrize("horizon", [None, 1e6])
def test_a_state_without_rates_is_never_left(horizon):
    dying = fk.JumpProcess([5, 1, -1], lambda x: (0, x, 3 * x))
    problem = fk.Problem(dying, start=1, reach=fk.Above(3), before=fk.Below(-1), horizon=horizon)
    assert_estimates(2 / 26, problem)
