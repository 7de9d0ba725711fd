"""Plain paths of processes with timers."""

import math
import random

import numpy as np
import pytest
import simpy
from benchmarks.timers import in_simpy, queue
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_close, assert_mean
from fkrare.problems.lifetimes import lifetime_of
from fkrare.stepping.timers.hazards import integrated

GAPPED = stats.rv_histogram(([3, 5, 0, 2], np.arange(5.0)), density=False)
LAWS = {
    "wearing": stats.weibull_min(1.2, scale=2e5),
    "infinite at 0": stats.gamma(0.3),
    "narrow": stats.lognorm(0.02),
    "with ends": stats.beta(0.5, 2.5, 1, 2),
    "heavy": stats.lomax(0.8),
    "gapped": GAPPED(),
}
TABLES = {name: lifetime_of(law) for name, law in LAWS.items()}


def integral(table, ages, gap=math.inf, limit=math.inf):
    """The wait, and the hazard that is met in it."""
    routine = integrated(*table.tables, cost=1)
    return routine([gap, limit, 0.5, len(ages), *ages], 3, np.random.default_rng(0))[:2]


def path(timers, times, start=0, **more):
    return fk.simulate(fk.JumpProcess(timers=timers, **more), start=start, times=times)[0].tolist()


@given(
    st.sampled_from(list(LAWS)),
    st.lists(st.floats(0, 0.999), min_size=1, max_size=4),
    st.floats(-3, 0.5),
)
def test_copies_meet_the_gap_that_they_waited_for(name, chances, power):
    law, ages = LAWS[name], np.sort(LAWS[name].ppf(chances) * np.sign(chances))[::-1]
    wait = integral(TABLES[name], ages, gap=10**power)[0]
    assert np.sum(law.logsf(ages) - law.logsf(ages + wait)) == pytest.approx(10**power, rel=1e-4)


@pytest.mark.parametrize(
    ("law", "age", "total"),
    [
        (stats.gamma(2.5), 1e-60, 1e-150 / math.gamma(3.5)),
        (stats.lognorm(1), math.exp(-20), stats.norm.sf(20)),
        (stats.lognorm(1), math.exp(30), -stats.norm.logsf(30)),
        (stats.fisk(3), 1e20, math.log(1e60)),  # SciPy's own tail has ended long before
    ],
)
def test_both_tails_keep_their_digits(law, age, total):
    assert integral(lifetime_of(law), [0.0], limit=age)[1] == pytest.approx(total, rel=1e-5, abs=0)


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="SciPy has no newer classes")
def test_the_newer_classes_of_scipy_are_laws_too():
    table = lifetime_of(2 * stats.make_distribution(stats.weibull_min)(c=2.0))
    assert integral(table, [1.0], limit=2.0)[1] == pytest.approx(2.0)


@pytest.mark.parametrize("stride", [1, 20], ids=["stopped often", "stopped once"])
@pytest.mark.parametrize("law", [stats.weibull_min(0.6), GAPPED], ids=["weibull", "histogram"])
def test_infinitely_many_servers_hold_a_poisson_number(law, stride):
    calls = fk.JumpProcess([1], lambda x: [3.0], timers=[fk.Timer(-1, after=law, running=int)])
    times = np.linspace(0, 3, 21)[::stride]
    counts = fk.simulate(calls, start=0, times=times, paths=40_000, rng=1)[:, -1]
    mean = 3 * np.mean(law.sf(np.linspace(0, 3, 30_001))) * 3
    assert_mean(counts, mean)
    assert_mean(counts >= 4, stats.poisson.sf(3, mean))


def assert_alike(ours, theirs):
    error = math.hypot(*(np.std(x) / math.sqrt(len(x)) for x in (ours, theirs)))
    assert_close(np.mean(ours), error, np.mean(theirs))


def test_a_queue_agrees_with_simpy():
    draws = random.Random(1)
    ours = fk.simulate(queue(3), start=0, times=[5], paths=100_000, rng=1)
    assert_alike(ours, [in_simpy(3, 5, draws) for _ in range(4000)])


def finished_in_simpy(until, draws):
    """Jobs come, and now and then the newest is withdrawn. The result is how many finish."""
    world, running, done = simpy.Environment(), [], []

    def job():
        try:
            yield world.timeout(draws.uniform(1, 2))
        except simpy.Interrupt:
            return
        done.append(running.remove(world.active_process))

    def door():
        while True:
            yield world.timeout(draws.expovariate(5))
            if draws.random() < 0.6:
                running.append(world.process(job()))
            elif running:
                running.pop().interrupt()

    world.process(door())
    world.run(until)
    return len(done)


def test_cancelled_timers_agree_with_simpy():
    work = fk.Timer((-1, 1), after=stats.uniform(1, 1), running=lambda x: x[0])
    jobs = fk.JumpProcess([(1, 0), (-1, 0)], lambda x: (3.0, 2.0 * (x[0] > 0)), timers=[work])
    draws = random.Random(1)
    ours = fk.simulate(jobs, start=(0, 0), times=[5], paths=100_000, rng=1)[:, 0, 1]
    assert_alike(ours, [finished_in_simpy(5, draws) for _ in range(6000)])


def test_fixed_durations_do_not_drift_and_fire_at_the_times_asked_for():
    timers = [fk.Timer((1, 0), after=0.1), fk.Timer((0, 1), after=0.3)]
    assert path(timers, [0.29, 0.3, 300], (0, 0)) == [[2, 0], [3, 1], [3000, 1000]]


@pytest.mark.parametrize("first", [1, 2])
def test_the_first_timer_of_the_list_wins_a_tie(first):
    timers = [fk.Timer(k, after=1.0, running=lambda x: x == 0) for k in (first, 3 - first)]
    assert path(timers, [5]) == [first]


def test_a_reset_cancels_copies_and_others_keep_their_ages():
    work = fk.Timer((-1, 1), after=2.0, running=lambda x: x[0])
    resets = [fk.Reset((2, 0), at=0.5), fk.Reset((1, 0), at=1)]
    assert path([work], [1.9, 2, 3], (1, 0), resets=resets) == [[1, 0], [0, 1], [0, 1]]


def test_a_timer_of_no_length_fires_at_once():
    timers = [fk.Timer(3, after=1.0), fk.Timer(-1, after=0, running=lambda x: x % 2)]
    assert path(timers, [1, 2]) == [2, 4]


def test_rates_may_change_with_time_beside_a_timer():
    work = fk.Timer(-1, after=1.0, running=lambda x: x)
    calls = fk.JumpProcess([1], lambda x, t: [t], timers=[work])
    assert_mean(fk.simulate(calls, start=0, times=[3], paths=20_000, rng=1), 2.5)


def test_copies_of_a_particle_have_different_futures(rng):
    timers = [fk.Timer((1, 0), after=1.0), fk.Timer((0, 1), after=stats.uniform(2, 1))]
    event = {"reach": fk.Above(1, lambda x: x[1]), "horizon": 9}
    kernel = fk.kernel(fk.Problem(fk.JumpProcess(timers=timers), start=(0, 0), **event))
    one = kernel.step(kernel.start(1, rng), 1, rng)
    assert one.ages[0, :2].tolist() == [0, 1]
    assert_mean(kernel.advance(one[np.zeros(5000, int)], math.inf, rng).times - 2, 0.5)


def forever(jump=1, **timer):
    return path([fk.Timer(jump, **timer)], [2000])


REFUSED = {
    "can be negative": lambda: forever(after=stats.norm()),
    "finite and not negative": lambda: forever(after=-1),
    "continuous law": lambda: forever(after=stats.poisson(2)),
    "with its parameters": lambda: forever(after=stats.gamma),
    "out of its range": lambda: forever(after=stats.gamma(-1)),
    "several laws": lambda: forever(after=stats.gamma([1, 2])),
    "and not the state": lambda: forever(after=lambda x: 1.0),
    "must not take `t`": lambda: forever(after=1, running=lambda x, t: 1),
    "negative or not whole .state 2": lambda: forever(after=1, running=lambda x: 1 - 2 * (x > 1)),
    "or not whole .state 0": lambda: forever(after=1, running=lambda x: 0.5),
    "or not whole. This": lambda: forever(after=stats.expon(), running=lambda x: 1.5),
    "at one instant": lambda: forever(after=0),
    "over 3 .*larger `most`": lambda: forever(after=1, running=lambda x: x + 1, most=3),
    "over 1,000, which is the limit": lambda: forever(after=1, running=lambda x: 1001),
    "from 1 to 1000": lambda: forever(after=1, most=0),
    "all have one length": lambda: path([fk.Timer(1, after=1), fk.Timer((1, 1), after=1)], [1]),
    "list of fk.Timer": lambda: fk.JumpProcess(timers=[1]),
    "with their `rates`": lambda: fk.JumpProcess([1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_timers_are_refused(message):
    with pytest.raises(fk.ProblemError, match=message):
        REFUSED[message]()
