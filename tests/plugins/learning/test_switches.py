"""Two genes that repress each other, so that a rate falls by orders of magnitude on the way."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse, stats

import fkrare as fk
from answers import assert_estimates, assert_mean
from fkrare_learning.trials import TrialResult
from fkrare_learning.window import Window

JUMPS = [(1, 0), (0, 1), (-1, 0), (0, -1)]
MOST = 60


def both_on(hill, count, start, horizon):
    def rates(state):
        x, y = state
        return 20 / (1 + y**hill), 16 / (1 + x**hill), x, y

    process = fk.JumpProcess(JUMPS, rates)
    problem = fk.Problem(process, start=(start, 0), reach=fk.Above(count, min), horizon=horizon)
    states = list(itertools.product(range(MOST), repeat=2))
    moves = [
        (rate, k, k + MOST * dx + dy)
        for k, (x, y) in enumerate(states)
        for (dx, dy), rate in zip(JUMPS, rates((x, y)), strict=True)
        if rate and min(x, y) < count and max(x + dx, y + dy) < MOST
    ]
    values, rows, columns = zip(*moves, strict=True)
    flows = sparse.csr_array((values, (rows, columns)), shape=(len(states),) * 2)
    totals = flows.sum(axis=1)
    fastest = totals.max()
    chances = np.array([float(min(each) >= count) for each in states])
    answer = 0.0
    for steps in range(math.ceil(3 * fastest * horizon)):  # by uniformisation
        answer += stats.poisson.pmf(steps, fastest * horizon) * chances[MOST * start]
        chances = (flows @ chances + (fastest - totals) * chances) / fastest
    return problem, answer


def test_clocks_that_are_wound_afresh_keep_the_law_of_the_process(rng):
    problem, answer = both_on(hill=5, count=2, start=0, horizon=1)
    taped = fk.TapedKernel(fk.kernel(problem))
    assert_mean(taped.play(taped.blank(400_000, rng)).ends.reached, answer)


def test_heat_makes_a_jump_common_whose_rate_has_fallen(rng):
    """The first jump must come after the second, by when its clock has run for long."""
    process = fk.JumpProcess([(1, 0), (0, 1)], lambda x: (1e-9 if x[1] else 1.0, 1.0))
    ending = {"reach": fk.Above(1, min), "before": lambda x: x[1] > 1 or x[0] > x[1]}
    taped = fk.TapedKernel(fk.kernel(fk.Problem(process, start=(0, 0), **ending)))
    assert taped.play(taped.blank(2000, rng), heat=4).ends.reached.mean() > 0.05


@pytest.mark.studies("deep")
@pytest.mark.parametrize("shape", [(5, 4, 9, 2), (9, 5, 11, 4)], ids=["mild", "deep"])
def test_the_route_on_which_one_gene_first_dies_down_is_found(shape):
    problem, answer = both_on(*shape)
    assert_estimates(answer, problem, "learned")


def test_a_cheap_network_is_dear_once_two_others_have_found_more_of_the_answer():
    def trial(log_answer):
        logs = np.full(1000, log_answer)
        return TrialResult(None, Window(log_answer, 1), 1.0, logs, True, logs[:50])

    cheap, lower = trial(-30.0), trial(-28.0).log_bound(-3)
    assert cheap.against([lower]).cost(0.02) == cheap.against([-31, -31]).cost(0.02) < 100
    assert cheap.against([lower, lower]).cost(0.02) > 1e6
