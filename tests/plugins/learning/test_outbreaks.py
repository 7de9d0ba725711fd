"""Outbreaks that die out, and may become large at any time within a wide part of the horizon."""

import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_estimates

TOP, HORIZON, STEPS = 25, 10, 400


def outbreak(infectivity):
    """By Runge and Kutta's method on the master equation, which keeps small numbers accurate."""
    free, cells = np.arange(120.0)[:, np.newaxis], np.arange(TOP + 1.0)

    def change(chances, t):
        infections, bursts, deaths = (chances * x for x in (infectivity(t) * free, cells, 3 * free))
        for each in (infections, bursts, deaths):
            each[:, TOP] = 0
        found = -(infections + bursts + deaths)
        found[:-1, 1:] += infections[1:, :-1]
        found[4:, :-1] += bursts[:-4, 1:]
        found[:-1] += deaths[1:]
        return found

    chances, dt = np.zeros((120, TOP + 1)), 1 / STEPS
    chances[4, 0] = 1
    for t in np.arange(HORIZON * STEPS) / STEPS:
        a = change(chances, t)
        b = change(chances + dt / 2 * a, t + dt / 2)
        c = change(chances + dt / 2 * b, t + dt / 2)
        chances += dt / 6 * (a + 2 * b + 2 * c + change(chances + dt * c, t + dt))
    return chances[:, TOP].sum()


@pytest.mark.study
@pytest.mark.parametrize("resets", [None, [fk.Reset((0, 0), when=fk.Above(999, lambda x: x[0]))]])
def test_a_virus_whose_cells_burst(resets):
    jumps = [(-1, 1), (4, -1), (-1, 0)]
    process = fk.JumpProcess(jumps, lambda x: (0.35 * x[0], x[1], 3 * x[0]), resets=resets)
    problem = fk.Problem(
        process, start=(4, 0), reach=fk.Above(TOP, lambda x: x[1]), horizon=HORIZON
    )
    assert_estimates(outbreak(lambda t: 0.35), problem)


@pytest.mark.study
def test_a_branching_process_in_generations():
    counts, chances = np.arange(120), np.zeros(120)
    for _ in range(22):
        chances = stats.poisson.pmf(counts, 0.8 * counts[:, np.newaxis]) @ chances
        chances += stats.poisson.sf(119, 0.8 * counts)
    process = fk.Chain(lambda x, rng: rng.poisson(0.8 * x))
    assert_estimates(chances[3], fk.Problem(process, start=3, reach=fk.Above(120), horizon=22))
