"""Jump processes whose rates and sets take the time, and their resets."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import fkrare as fk
from answers import assert_estimates, assert_mean

ARRIVALS = {
    "cycle": (lambda t: 5 + 4 * np.sin(t), 40),
    "late": (lambda t: 20.0 if t > 9.5 else 0.0, 35),
    "pulse": (lambda t: 1000.0 * (8.01 <= t < 8.03), 30),
    "bell": (lambda t: 400 * np.exp(-(((t - 8) / 0.03) ** 2)), 32),
    "two pulses": (lambda t: 1 + 500.0 * (6 <= t < 6.05) + 300.0 * (9 <= t < 9.01), 35),
    "table": (lambda t: np.interp(t, [0, 7, 8, 10], [0, 0, 9, 1]), 25),
}
BREAKS = 6, 6.05, 7, 7.8, 8, 8.01, 8.03, 8.2, 9, 9.01, 9.5


def served(name):
    """An infinite server that is empty at first, and the mean of its Poisson count at time 10."""
    arrivals = ARRIVALS[name][0]
    mean = integrate.quad(lambda t: arrivals(t) * math.exp(t / 2 - 5), 0, 10, points=BREAKS)[0]
    return fk.JumpProcess([1, -1], lambda x, t: (arrivals(t), 0.5 * x)), mean


def at_ten(process, level):
    return fk.Problem(process, start=0, reach=fk.Above(level), horizon=10, at_horizon=True)


@pytest.mark.parametrize("name", ARRIVALS)
def test_plain_paths_have_the_right_law(name):
    process, mean = served(name)
    counts = fk.simulate(process, start=0, times=[10], paths=40_000, rng=1)
    assert_mean(counts, mean, 0.003)
    assert_mean((counts - mean) ** 2, mean)


@pytest.mark.study
@pytest.mark.parametrize("name", ARRIVALS)
def test_a_rare_count_needs_no_options(name):
    (process, mean), level = served(name), ARRIVALS[name][1]
    result = assert_estimates(stats.poisson.sf(level - 1, mean), at_ten(process, level))
    assert result.work < 3e7


@pytest.mark.study
@pytest.mark.parametrize("name", ["cycle", "pulse"])
def test_a_twist_has_the_exact_likelihood_ratio(name, rng):
    process, mean = served(name)
    kernel = fk.kernel(at_ten(process, 12)).twisted(lambda x, t: 0.03 * t * (x - 30))
    ends = kernel.advance(kernel.start(100_000, rng), math.inf, rng)
    assert_mean(np.exp(ends.log_weights) * ends.reached, stats.poisson.sf(11, mean))


@pytest.mark.study
def test_splitting_works_too():
    process, mean = served("cycle")
    assert_estimates(stats.poisson.sf(17, mean), at_ten(process, 18), "fixed-effort")


def test_a_pulse_far_shorter_than_any_wait_is_seen_with_no_horizon():
    process = fk.JumpProcess([1, -1], lambda x, t: (1e6 * (500 <= t < 500 + 1e-6), 1e-3))
    problem = fk.Problem(process, start=0, reach=fk.Above(1), before=fk.Below(-1))
    assert_estimates(math.exp(-0.5) * (1 - math.exp(-1)), problem, "monte-carlo")


ARRIVING = fk.JumpProcess([1], lambda x: (1.0,))


@pytest.mark.study
def test_a_target_that_moves():
    ahead = fk.Above(0, lambda x, t: x - 6 * t)
    problem = fk.Problem(ARRIVING, start=0, reach=ahead, horizon=5, at_horizon=True)
    assert_estimates(stats.poisson.sf(29, 5), problem)


def test_a_set_that_moves_catches_a_path_between_its_jumps():
    """The set is there for an instant, when the path must have made at most one jump."""
    problem = fk.Problem(ARRIVING, start=0, reach=lambda x, t: x < 2 and 3 < t < 3.001, horizon=9)
    result = assert_estimates(stats.poisson.cdf(1, 3), problem, "monte-carlo")
    assert np.allclose(result.hits.times, 3)


def test_a_rate_with_no_bounds_is_refused():
    def rates(x, t):
        try:
            return (1 / (1 + t),)
        except ZeroDivisionError:
            return (0.0,)

    with pytest.raises(fk.ProblemError, match="needs bounds on it between its jumps"):
        fk.kernel(at_ten(fk.JumpProcess([1], rates), 3))


def resetting(*resets, rates=(0.0, 0.0)):
    return fk.JumpProcess([1, -1], lambda x: (rates[0], rates[1] * x), resets=resets)


def test_the_state_at_the_time_of_a_reset_is_the_one_after_it():
    process = resetting(fk.Reset(lambda x, t: 2 * x + t, at=[0, 1, 2]))
    assert fk.simulate(process, start=1, times=[0, 0.9, 1, 5]).tolist() == [[2, 2, 5, 12]]


@pytest.mark.study
def test_a_rare_event_after_a_reset():
    process = resetting(fk.Reset(0, at=9), rates=(10, 0.5))
    assert_estimates(stats.poisson.sf(34, 20 * (1 - math.exp(-0.5))), at_ten(process, 35))


@pytest.mark.study
def test_a_reset_may_draw():
    halving = fk.Reset(lambda x, rng: rng.binomial(x, 0.5), at=5)
    assert_estimates(stats.poisson.sf(24, 7.5), at_ten(resetting(halving, rates=(1, 0)), 25))


def test_a_condition_resets_each_time_that_it_turns_true():
    process = resetting(fk.Reset(0, when=fk.Above(4)), rates=(2, 0))
    total = np.arange(100)
    counts = fk.simulate(process, start=0, times=[2], paths=10_000, rng=1)
    assert_mean(counts, stats.poisson.pmf(total, 4) @ (total % 4))
    assert fk.simulate(process, start=4, times=[9], paths=9, rng=1).min() > 4


def test_a_target_is_reached_before_a_reset_takes_the_path_out_of_it():
    process = resetting(fk.Reset(0, when=fk.Above(4)), rates=(1, 0))
    problem = fk.Problem(process, start=0, reach=fk.Above(4), horizon=2)
    assert_estimates(stats.poisson.sf(3, 2), problem, "monte-carlo")


@pytest.mark.parametrize(
    ("resets", "message"),
    [
        ((fk.Reset(2, at=1), fk.Reset(3, at=1)), "same coordinate at the same instant"),
        (
            (fk.Reset(1, at=1), fk.Reset(2, when=lambda x: x == 1), fk.Reset(1, when=fk.Above(2))),
            "set each other off",
        ),
    ],
)
def test_resets_with_no_clear_order_are_an_error(resets, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.simulate(resetting(*resets), start=0, times=[2])


@pytest.mark.parametrize("given", [{}, {"at": 1, "when": fk.Above(1)}, {"at": -1}, {"when": 3}])
def test_a_reset_needs_times_or_a_condition(given):
    with pytest.raises(fk.ProblemError):
        fk.Reset(0, **given)


def test_a_question_of_the_long_run_refuses_a_timetable():
    for process in (served("cycle")[0], resetting(fk.Reset(0, at=1))):
        with pytest.raises(fk.ProblemError, match="must not change with time"):
            fk.SteadyState(process, start=0, inside=fk.Above(9))


def test_messages_use_the_names_of_coordinates():
    process = fk.JumpProcess([(1, 0)], lambda x: (1.5 - x[0],), names=["cats", "dogs"])
    with pytest.raises(fk.ProblemError, match=r"negative.*\(cats=2, dogs=0\)"):
        fk.simulate(process, start=(0, 0), times=[99], rng=1)
