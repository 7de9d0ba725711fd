"""Rare events of processes with timers, against closed forms."""

import math

import numpy as np
import pytest
from scipy import special, stats
from timer_families import FAMILIES, drawn

import fkrare as fk
from answers import assert_answers, assert_close, assert_estimates
from fkrare.kernels.forks import start_at

YEAR, FAIL = 8760.0, 0.02 / 8760
LIFE = stats.weibull_min(1.2, scale=YEAR / (-math.log(0.98)) ** (1 / 1.2))
VARIED = stats.lognorm(0.5, scale=24 * math.exp(-0.125))
DOWN = 24 / (24 + LIFE.mean())
RENEWALS = fk.JumpProcess(timers=[fk.Timer(1, after=stats.gamma(2.5))])
EIGHT = fk.Problem(RENEWALS, start=0, reach=fk.Above(8), horizon=10)


def disks(count, life, rebuild):
    failure = fk.Timer(1, after=life, running=lambda x: count - x)
    return fk.JumpProcess(timers=[failure, fk.Timer(-1, after=rebuild, running=lambda x: x)])


def served(arrivals, law, count=lambda x: x):
    return fk.JumpProcess([1], arrivals, timers=[fk.Timer(-1, after=law, running=count)])


CASES = {
    "mirror": (
        1 / FAIL + 1 / (2 * FAIL * -math.expm1(-FAIL * 24)),
        fk.FirstPassage(disks(2, stats.expon(scale=1 / FAIL), 24.0), start=0, reach=fk.Above(2)),
    ),
    # The disks are independent, so the number that are down is binomial for any laws.
    "disks down": (
        stats.binom.sf(4, 14, DOWN),
        fk.SteadyState(disks(14, LIFE, VARIED), start=0, inside=fk.Above(5)),
    ),
    "time to loss": (
        LIFE.mean() / (10 * special.comb(14, 4) * DOWN**4 * (1 - DOWN) ** 10),
        fk.FirstPassage(disks(14, LIFE, VARIED), start=0, reach=fk.Above(5)),
    ),
    # The integral of 14 C(13, 4) m q^4 (1 - q)^9, for a disk's renewal density m and chance q.
    "first year": (
        2.327e-15,
        fk.Problem(disks(14, LIFE, 24.0), start=0, reach=fk.Above(5), horizon=YEAR),
    ),
    "renewals": (
        stats.gamma.cdf(20, 75),
        fk.Problem(RENEWALS, start=0, reach=fk.Above(30), horizon=20),
    ),
    "lines": (
        stats.poisson.pmf(25, 4) / stats.poisson.cdf(25, 4),
        fk.SteadyState(
            served(lambda x: [4.0 * (x < 25)], stats.lognorm(1, scale=math.exp(-0.5))),
            start=0,
            inside=fk.Above(25),
        ),
    ),
    "paced": (
        0.5 * (-special.lambertw(-2 * math.exp(-2)).real / 2) ** 14,
        fk.SteadyState(
            fk.JumpProcess([-1], lambda x: [2.0 * (x > 0)], timers=[fk.Timer(1, after=1.0)]),
            start=0,
            inside=fk.Above(15),
        ),
    ),
    "watchdog": (
        2 * math.exp(20) - 2,
        fk.FirstPassage(
            fk.JumpProcess(
                [(1, 0), (-1, 0)],
                lambda x: (1.0 * (x[0] == 0), 1.0 * (x[0] == 1)),
                timers=[fk.Timer((0, 1), after=20.0, running=lambda x: x[0] == 0)],
            ),
            start=(0, 0),
            reach=fk.Above(1, lambda x: x[1]),
        ),
    ),
    # Three calls must all have come in the last thousandth of the time.
    "short stay": (
        stats.poisson.sf(2, 2e-3),
        fk.Problem(
            served(lambda x: [1.0], stats.uniform(1e-3, 2e-3)),
            start=0,
            reach=fk.Above(3),
            horizon=3,
            at_horizon=True,
        ),
    ),
    "changing rate": (
        stats.poisson.sf(17, 2.5),
        fk.Problem(
            served(lambda x, t: [t], 1.0), start=0, reach=fk.Above(18), horizon=3, at_horizon=True
        ),
    ),
    "moving target": (
        stats.gamma.cdf(5, 25),
        fk.Problem(RENEWALS, start=0, reach=lambda x, t: x >= 10 and t <= 5, horizon=8),
    ),
}


@pytest.mark.studies(
    "mirror", "disks down", "time to loss", "renewals", "lines", "paced", "changing rate"
)
@pytest.mark.parametrize("name", CASES)
def test_it_is_right_with_no_options(name):
    assert_answers(*CASES[name])


@pytest.mark.parametrize("algorithm", ["monte-carlo", "fixed-effort", "restart"])
def test_the_algorithms_that_need_no_search_run_timers(algorithm):
    result = assert_estimates(stats.gamma.cdf(10, 20), EIGHT, algorithm)
    assert (result.execution, result.hits.states.shape[1:]) == ("lanes", ())


def test_cooling_finds_a_very_short_life():
    # One of two gamma durations of the same scale is the shorter with a chance from the beta law.
    mirror = disks(2, stats.gamma(12), stats.gamma(2))
    race = fk.Problem(mirror, start=1, reach=fk.Above(2), before=fk.Below(0))
    assert_estimates(stats.beta.cdf(0.5, 12, 2), race, "cooling")


def test_a_cycle_does_not_end_while_a_very_long_job_holds_a_server():
    rare = stats.lognorm(2)
    question = fk.SteadyState(served(lambda x: [0.4], rare), start=0, inside=fk.Above(6))
    found = question.survey(fk.kernel(question.problem), np.random.default_rng(1))
    kernel = fk.kernel(question._landscape(found).homeward)
    origins = np.repeat(found["seeds 0"][:1], 2, axis=0)
    origins[1, 1] = rare.isf(1e-6)
    assert start_at(kernel, origins, np.random.default_rng(1)).reached.tolist() == [True, False]


@pytest.mark.solves
def test_exponential_timers_are_solved_with_their_parameters():
    group = disks(3, stats.expon(scale=100), lambda rebuild: stats.gamma(1, scale=rebuild))
    down = fk.SteadyState(group, start=0, inside=fk.Above(3), parameters={"rebuild": 2.0})
    result = fk.estimate(down, rng=1)
    assert (result.value, result.algorithm) == (pytest.approx(51**-3, rel=1e-6), "solve")
    with pytest.raises(fk.OptionError, match="only if they are all exponential"):
        fk.estimate(EIGHT, "solve")


def test_the_elasticity_to_a_duration():
    mirror = disks(2, stats.expon(), lambda rebuild: rebuild)
    event = {"reach": fk.Above(2), "before": fk.Below(0), "parameters": {"rebuild": 0.5}}
    question = fk.Sensitivity(fk.Problem(mirror, start=1, **event), "rebuild")
    result = fk.estimate(question, rel_error=0.007, rng=1)  # relative to 1, which is larger
    assert_close(result.value, result.std_error, 0.5 / math.expm1(0.5))


def test_a_count_in_python_gives_the_same_answer():
    calls = []

    def running(x):
        calls.append(None)
        return 1

    slow = fk.JumpProcess(timers=[fk.Timer(1, after=stats.gamma(2.5), running=running)])
    with pytest.warns(fk.FkrareWarning, match="runs uncompiled"):
        counts = fk.simulate(slow, start=0, times=[4], paths=4000, rng=1) >= 1
    assert_close(counts.mean(), counts.std() / 4000**0.5, stats.gamma.cdf(4, 2.5))


def test_a_learned_run_resumes_and_is_saved_with_its_importance(tmp_path):
    options = {"rng": 1, "checkpoint": tmp_path / "run.json", "workers": 1}
    fk.estimate(EIGHT, "learned", rel_error=0.05, **options)
    again = fk.Problem(
        fk.JumpProcess(timers=[fk.Timer(1, after=stats.gamma(2.5))]),
        start=0,
        reach=fk.Above(8),
        horizon=10,
    )
    result = fk.estimate(again, "learned", rel_error=0.01, **options)
    assert_close(result.value, result.std_error, stats.gamma.cdf(10, 20))
    result.save(tmp_path / "result.json")
    assert fk.load(tmp_path / "result.json").importance(3, 2.0) == result.importance(3, 2.0)
    other = fk.JumpProcess(timers=[fk.Timer(1, after=stats.gamma(2.6))])
    with pytest.raises(fk.StorageError):
        fk.estimate(fk.Problem(other, start=0, reach=fk.Above(8), horizon=10), "learned", **options)


@pytest.mark.study
@pytest.mark.solves
@pytest.mark.parametrize("name", FAMILIES)
def test_erlang_timers_agree_with_their_phases(name):
    question, answer, _ = drawn(FAMILIES[name], 0)
    assert_answers(answer, question)
