"""Excursions, and paths that need never end."""

import math

import attrs
import numpy as np
import pytest

import fkrare as fk
from answers import ROUGH, absorption, assert_estimates, assert_mean, ruin

QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))
SURPLUS = fk.Chain(lambda x, rng: x + 1.5 * rng.exponential() - rng.exponential())
SPLITTING = ["restart", "splitting", "fixed-effort", "adaptive", "alive"]


def busy_period(top):
    return fk.Problem(QUEUE, start=0, reach=fk.Above(top), before=fk.Below(0), excursion=True)


def ruin_ever(capital):
    return fk.Problem(SURPLUS, start=capital, reach=fk.Below(0), horizon=math.inf)


def test_from_empty_until_empty_again():
    assert_estimates(ruin(1 / 3, 30), busy_period(30), "learned")


@pytest.mark.parametrize("algorithm", SPLITTING)
def test_an_excursion_with_each_splitting_algorithm(algorithm):
    assert_estimates(ruin(1 / 3, 6), busy_period(6), algorithm, precision=ROUGH)


def test_an_excursion_moves_about_inside_before_until_it_leaves():
    problem = attrs.evolve(busy_period(9), before=fk.Below(3))
    assert_estimates(ruin(1 / 3, 6), problem, "learned")


def test_the_step_that_leaves_may_be_the_rare_one():
    def moves(x):
        return [(x + 1, 1.0), (x - 1, 3.0 * (x > 0)), (x + 7, 1e-4)]

    process = fk.JumpProcess([1, -1, 7], lambda x: (1.0, 3.0 * (x > 0), 1e-4))
    then = [absorption(x, moves, lambda x: x >= 12, lambda x: x == 0) for x in (1, 7)]
    problem = attrs.evolve(busy_period(12), process=process)
    assert_estimates((then[0] + 1e-4 * then[1]) / (1 + 1e-4), problem, "learned")


def test_an_excursion_that_cannot_leave_fails(rng):
    kernel = fk.kernel(attrs.evolve(busy_period(5), process=fk.JumpProcess([1], lambda x: [x])))
    assert kernel.advance(kernel.start(3, rng), math.inf, rng).failed.all()


def test_a_diffusion_cannot_leave_unless_its_noise_is_along_the_edge(rng):
    event = {"start": (0.0, 1.0), "before": fk.Below(0, lambda x: x[0]), "excursion": True}
    event["reach"] = fk.Above(2, lambda x: x[0])
    with pytest.raises(fk.ProblemError, match="start a little outside"):
        fk.kernel(fk.Problem(fk.BrownianMotion(), **event))
    kernel = fk.kernel(fk.Problem(fk.Diffusion(lambda x: (x[1], -x[0]), (0.0, 0.01)), **event))
    assert kernel.advance(kernel.start(9, rng), math.inf, rng).times == pytest.approx(math.pi, 0.05)


def test_ruin_at_any_time():
    assert_estimates(math.exp(-40 / 3) / 1.5, ruin_ever(40.0), "learned")


@pytest.mark.parametrize("algorithm", SPLITTING)
def test_ruin_at_any_time_with_each_splitting_algorithm(algorithm):
    assert_estimates(math.exp(-8 / 3) / 1.5, ruin_ever(8.0), algorithm, precision=ROUGH)


@pytest.mark.study
def test_brownian_motion_ever_gets_there():
    problem = fk.Problem(fk.BrownianMotion(-1.0), start=0, reach=fk.Above(2), horizon=math.inf)
    assert not assert_estimates(math.exp(-4), problem).discretised


def test_a_population_that_explodes_in_time_ever_dies_out():
    births = fk.JumpProcess([1, -1], lambda x: (2.0 * x, 1.0 * x))
    assert_estimates(
        2.0**-6, fk.Problem(births, start=6, reach=lambda x: x == 0, horizon=math.inf), "learned"
    )


def test_roulette_cuts_off_nothing_however_soon_it_begins(rng):
    """Over half of this probability comes after the fourth step."""
    kernel = fk.kernel(ruin_ever(5.0), "direct:max_steps=4")
    ends = kernel.advance(kernel.start(3_000_000, rng), math.inf, rng)
    weights = np.exp(ends.log_weights) * ends.reached
    assert_mean(weights, math.exp(-5 / 3) / 1.5)
    assert weights[ends.times > 4].sum() > weights.sum() / 2


def test_an_estimate_that_leans_on_roulette_warns():
    with pytest.warns(fk.FkrareWarning, match="most like them were dropped"):
        fk.estimate(ruin_ever(5.0), "monte-carlo", "direct:max_steps=10", rng=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"at_horizon": True}, "needs a finite"),
        ({"horizon": -math.inf}, "horizon"),
        ({"excursion": True}, "needs `before`"),
        ({"excursion": 1}, "True or False"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(fk.ProblemError, match=message):
        attrs.evolve(ruin_ever(5.0), **changes)
