"""On a line, a rare leap is a second route, which splitting would miss with no sign of it."""

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import absorption, assert_estimates, assert_mean, ruin
from fkrare_splitting.leaps import has_one_route_but_for_leaps, leaps
from fkrare_splitting.pilot import choose_levels
from walks import between, move, walk

TOP, LEAP, CHANCE = 20, 15, 1e-8
MOVES = {1: 0.25 * (1 - CHANCE), -1: 0.75 * (1 - CHANCE), LEAP: CHANCE}
CHAIN = fk.Chain(lambda x, rng: x + (LEAP if rng.random() < CHANCE else move(rng, 0.25)))
JUMPS = fk.JumpProcess(list(MOVES), lambda x: list(MOVES.values()))
HIGH_START = attrs.evolve(walk(0.25, TOP), start=lambda rng: 17 if rng.random() < 1e-7 else 1)
CLAIMS = fk.Problem(
    fk.Chain(lambda x, rng: x + rng.exponential() - 1.8),
    start=0.0,
    reach=fk.Above(TOP),
    before=fk.Below(-3),
)


def found_to_leap(problem, rng):
    kernel = fk.kernel(problem)
    return leaps(kernel, choose_levels(kernel, 0.2, rng), rng)


@pytest.mark.parametrize("problem", [between(CHAIN, 1, TOP), HIGH_START, CLAIMS])
def test_a_leap_is_found_however_rare_it_is(problem, rng):
    assert found_to_leap(problem, rng)


def test_a_walk_of_single_steps_is_still_split(rng):
    downward = fk.Problem(
        walk(0.75, TOP).process, start=-1, reach=fk.Below(-TOP), before=fk.Above(0)
    )
    assert not found_to_leap(downward, rng)
    assert not found_to_leap(walk(0.25, TOP), rng)
    assert assert_estimates(ruin(0.25, TOP), walk(0.25, TOP)).algorithm.startswith("restart")


def test_only_the_jumps_toward_the_target_must_be_of_one_size():
    assert not has_one_route_but_for_leaps(between(JUMPS, 1, TOP))
    assert has_one_route_but_for_leaps(fk.Problem(JUMPS, start=0, reach=fk.Below(-9), horizon=1))


@pytest.mark.studies("jumps")
@pytest.mark.parametrize("process", [CHAIN, JUMPS], ids=["chain", "jumps"])
def test_the_default_counts_a_leap_that_no_pilot_would_see(process):
    def moves(x):
        return [(x + size, chance) for size, chance in MOVES.items()]

    answer = absorption(1, moves, lambda x: x >= TOP, lambda x: x <= 0)
    assert answer > 2 * ruin(0.25, TOP)
    assert_estimates(answer, between(process, 1, TOP))


@pytest.mark.study
def test_the_default_counts_a_rare_start_near_the_target():
    assert_estimates((1 - 1e-7) * ruin(0.25, TOP) + 1e-7 * ruin(0.25, TOP, 17), HIGH_START)


@pytest.mark.study
def test_the_default_learns_a_walk_that_rises_by_a_few_long_steps():
    """The reference solves the equation for one step on cells of width 0.01."""
    edges = np.linspace(-3, TOP, 2301)

    def beyond(states):
        return stats.expon.sf(edges - states[:, None] + 1.8)

    tails, first = beyond((edges[1:] + edges[:-1]) / 2), beyond(np.zeros(1))[0]
    chances = np.linalg.solve(np.eye(len(tails)) + np.diff(tails), tails[:, -1])
    result = assert_estimates(first[-1] - np.diff(first) @ chances, CLAIMS)
    assert result.algorithm == "learned"


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The ancestry has collapsed")
def test_the_default_finds_a_leap_from_far_behind_the_start():
    def step(x, rng):
        return 16 if x <= -12 else x + move(rng, 0.5 - 0.25 * np.sign(x))

    states = np.arange(-12, 17)
    up, chances = 0.5 - 0.25 * np.sign(states), np.zeros(len(states))
    for _ in range(300):
        rest = up[1:] * np.append(chances[2:], 1) + (1 - up[1:]) * chances[:-1]
        chances = np.append(chances[-1], rest)
    problem = fk.Problem(fk.Chain(step), start=0, reach=fk.Above(17), horizon=300)
    # Only some runs would overlook the leap without a survey, so one run could not tell.
    runs = [fk.estimate(problem, rel_error=0.03, rng=seed, workers=1) for seed in range(20)]
    assert_mean([each.probability for each in runs], chances[12])


def test_the_pilots_cost_is_not_believed_once_restart_has_failed_its_trial(monkeypatch):
    monkeypatch.setattr("fkrare_splitting.auto._trial", lambda *_: None)
    assert fk.estimate(walk(0.25, 9), rel_error=0.1, rng=1, workers=1).algorithm == "learned"
