"""Each kind of model and of question, against answers that are known in closed form."""

import math

import attrs
import numpy as np
import pytest
from scipy import integrate, stats

import fkrare as fk
from answers import absorption, ruin, tandem

pytestmark = pytest.mark.solves
QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))
TANDEM = fk.JumpProcess(
    [(1, 0), (-1, 1), (0, -1)], lambda x: (1.0, 2.0 * (x[0] > 0), 3.0 * (x[1] > 0))
)
BUSY = fk.Problem(QUEUE, start=1, reach=fk.Above(60), before=fk.Below(0))
ARRIVALS = fk.JumpProcess([1], lambda x: [1.0])
FATES = fk.JumpProcess(
    [(1, 0), (-1, 0), (0, 1), (0, 2)],
    lambda x: (1.0 * (x[1] > 0), 2.0 * x[1] * (x[0] > 0), 0.001 * (x[1] == 0), 0.999 * (x[1] == 0)),
)
SEASON = 5 * (1 - math.exp(-4)) + 2.5 * (math.sin(4) - math.cos(4) + math.exp(-4))
DOWN = 1e-5 / (1 + 1e-5) * -math.expm1(-(1 + 1e-5) * 5)
TAIL = stats.norm.sf


def parts(count, failing):
    jumps = np.vstack([np.eye(count, dtype=int), -np.eye(count, dtype=int)])
    return fk.JumpProcess(jumps, lambda x: np.concatenate([failing * (1 - x), 1.0 * x]))


def at(horizon, process, level, start=0, score=None):
    return fk.Problem(
        process, start=start, reach=fk.Above(level, score), horizon=horizon, at_horizon=True
    )


def by(horizon, process, level, start=0, score=None):
    return fk.Problem(process, start=start, reach=fk.Above(level, score), horizon=horizon)


def coin(step):
    return fk.Problem(fk.Chain(step), start=1, reach=fk.Above(20), before=fk.Below(0))


def counting(rate):
    return fk.JumpProcess([1], lambda x, t: [rate(t)])


def halving(**when):
    return fk.JumpProcess(
        [1], lambda x: [3.0], resets=[fk.Reset(lambda x, rng: rng.binomial(x, 0.5), **when)]
    )


def pulse(t):
    return 1 + 300 * math.exp(-(((t - 1.2345) / 0.002) ** 2))


def moving_edge():
    """Arrivals get to 8 by the time 1, or to 9 by 2."""
    return stats.poisson.sf(7, 1) + stats.poisson.pmf(np.arange(8), 1) @ stats.poisson.sf(
        8 - np.arange(8), 1
    )


CASES = {
    "a busy period": (BUSY, ruin(1 / 3, 60)),
    "an excursion": (attrs.evolve(BUSY, start=0, excursion=True), ruin(1 / 3, 60)),
    "queues with no bound": (
        fk.Problem(TANDEM, start=(1, 0), reach=fk.Above(20, min), before=fk.Below(0, sum)),
        1.5950303e-15,
    ),
    "their total": (fk.model("queues-in-series", n=25, service=[4.5, 4.5]), tandem(25)),
    "their long run": (
        fk.SteadyState(TANDEM, start=(0, 0), inside=fk.Above(100, sum)),
        2 * 2.0**-100 - 3.0**-100,
    ),
    "a mean time": (fk.FirstPassage(QUEUE, start=0, reach=fk.Above(200)), 2.0**201 - 202),
    "a mean time with no bound": (
        fk.FirstPassage(
            fk.JumpProcess([1, -1], lambda x: (1.0, 1.0 * x)), start=1, reach=fk.Below(0)
        ),
        math.e - 1,
    ),
    "a year of disks": (
        by(8760, fk.JumpProcess([1, -1], lambda x: ((14 - x) * 0.02 / 8760, x / 24)), 5),
        1.7928103e-15,
    ),
    "1e15 holding times": (
        by(1e9, fk.JumpProcess([1, -1], lambda x: (1e-6, 1e6 * (x > 0))), 2),
        1e-9,
    ),
    "many states at a late horizon": (at(1e15, TANDEM, 40, (0, 0), sum), 2 * 2.0**-40 - 3.0**-40),
    "two closed classes": (
        fk.SteadyState(FATES, start=(0, 0), inside=fk.Above(20, lambda x: x[0])),
        0.001 * 2.0**-20 + 0.999 * 4.0**-20,
    ),
    "a period": (
        fk.SteadyState(fk.Chain(lambda x, rng: (x + 1) % 7), start=0, inside=fk.Above(5)),
        2 / 7,
    ),
    "1e12 states": (at(5, parts(40, 1e-5), 2, (0,) * 40, np.sum), stats.binom.sf(1, 40, DOWN)),
    "a cube in the long run": (
        fk.SteadyState(parts(13, 0.1), start=(0,) * 13, inside=fk.Above(12, np.sum)),
        stats.binom.sf(11, 13, 1 / 11),
    ),
    "tenths": (by(1, fk.JumpProcess([0.1], lambda x: [1.0]), 1.0, 0.0), stats.poisson.sf(9, 1)),
    "large counts": (
        by(1, fk.JumpProcess([30_000], lambda x: [1.0]), 300_000),
        stats.poisson.sf(9, 1),
    ),
    "ruin at any time": (by(math.inf, fk.JumpProcess([1, -1], lambda x: (1.0, 3.0)), 30), 3.0**-30),
    "a coin": (coin(lambda x, rng: x + (1 if rng.random() < 0.25 else -1)), ruin(0.25, 20)),
    "a normal draw": (
        coin(lambda x, rng: x + (1 if rng.normal(1, 2) > 13 else -1)),
        ruin(TAIL(6), 20),
    ),
    "both its tails": (
        coin(lambda x, rng: x + (1 if abs(rng.normal()) > 2 else -1)),
        ruin(2 * TAIL(2), 20),
    ),
    "a lognormal draw": (
        coin(lambda x, rng: x + (1 if rng.lognormal() > 3 else -1)),
        ruin(TAIL(math.log(3)), 20),
    ),
    "a Weibull draw": (
        coin(lambda x, rng: x + (1 if rng.weibull(2) > 1.5 else -1)),
        ruin(math.exp(-2.25), 20),
    ),
    "a threshold from a later draw": (
        coin(lambda x, rng: x + (1 if rng.random() < (0.1, 0.2, 0.6)[rng.integers(3)] else -1)),
        ruin(0.3, 20),
    ),
    "a draw on one branch": (
        coin(lambda x, rng: x + (1 if rng.random() < 0.5 and rng.random() < 0.5 else -1)),
        ruin(0.25, 20),
    ),
    "a rounded uniform": (
        coin(lambda x, rng: x + (-1, -1, -1, 1)[int(4 * rng.random())]),
        ruin(0.25, 20),
    ),
    "a rounded normal": (at(1, fk.Chain(lambda x, rng: round(rng.normal())), 9), TAIL(8.5)),
    "geometric draws": (
        at(5, fk.Chain(lambda x, rng: x + rng.geometric(0.5)), 70),
        stats.nbinom.sf(64, 5, 0.5),
    ),
    "a large mean": (
        at(1, fk.Chain(lambda x, rng: rng.poisson(400)), 600),
        stats.poisson.sf(599, 400),
    ),
    "a multinomial": (
        at(
            1,
            fk.Chain(lambda x, rng: rng.multinomial(30, [0.2, 0.3, 0.5])),
            28,
            (0, 0, 0),
            lambda x: x[1],
        ),
        stats.binom.sf(27, 30, 0.3),
    ),
    "counts from a random start": (
        at(
            12,
            fk.Chain(lambda x, rng: rng.binomial(x, 0.5) + rng.poisson(2.0)),
            40,
            lambda rng: rng.poisson(4.0),
        ),
        stats.poisson.sf(39, 4),
    ),
    "a table that ends at the horizon": (
        at(
            3,
            fk.Chain(lambda x, rng: (x[0] + rng.poisson([1.0, 2.0, 0.5][x[1]]), x[1] + 1)),
            25,
            (0, 0),
            lambda x: x[0],
        ),
        stats.poisson.sf(24, 3.5),
    ),
    "a chain that changes": (
        by(6, fk.Chain(lambda x, rng, t: x + rng.poisson(t / 5)), 25),
        stats.poisson.sf(24, 3),
    ),
    "seasons": (
        at(4, fk.JumpProcess([1, -1], lambda x, t: (5 + 5 * math.sin(t), 1.0 * x)), 40),
        stats.poisson.sf(39, SEASON),
    ),
    "a rush hour": (
        by(3, counting(lambda t: 1.1 if 1 / 3 < t < 1.7 else 1.0), 25),
        stats.poisson.sf(24, 3 + 0.1 * (1.7 - 1 / 3)),
    ),
    "a narrow pulse": (
        by(3, counting(pulse), 25),
        stats.poisson.sf(24, integrate.quad(pulse, 0, 3, points=[1.22, 1.25], epsrel=1e-12)[0]),
    ),
    "a table of rates": (
        by(2, counting(lambda t: np.interp(t, [0, 0.77, 2], [0, 2, 1])), 25),
        stats.poisson.sf(24, 0.77 + 1.23 * 1.5),
    ),
    "divisions at given times": (
        at(3, halving(at=[1, 2]), 35),
        stats.poisson.sf(34, 3 + 1.5 + 0.75),
    ),
    "a division at the horizon": (at(2, halving(at=[1, 2]), 25), stats.poisson.sf(24, 1.5 + 0.75)),
    "divisions by a clock": (
        at(2.5, halving(when=lambda x, t: t > 0.5 and t % 1 < 0.01), 30),
        stats.poisson.sf(29, 1.5 + 1.5 + 0.75),
    ),
    "a reset by the state": (
        fk.SteadyState(
            attrs.evolve(ARRIVALS, resets=[fk.Reset(0, when=fk.Above(10))]),
            start=0,
            inside=fk.Above(7),
        ),
        0.3,
    ),
    "an edge that moves": (by(2, ARRIVALS, 7, score=lambda x, t: x - t), moving_edge()),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_solved_with_no_options(name):
    question, answer = CASES[name]
    result = fk.estimate(question, rng=1)
    interval = result.confidence_interval()
    assert result.algorithm == "solve"
    assert result.rel_error < 1e-6
    assert interval.low * (1 - 1e-7) <= answer <= interval.high * (1 + 1e-7)


@pytest.mark.parametrize(
    ("question", "log_answer"),
    [
        (attrs.evolve(BUSY, reach=fk.Above(3000)), -3000 * math.log(2)),
        (fk.SteadyState(QUEUE, start=0, inside=fk.Above(2000)), -2000 * math.log(2)),
        (fk.FirstPassage(QUEUE, start=0, reach=fk.Above(2000)), 2001 * math.log(2)),
        (by(1, ARRIVALS, 400), np.logaddexp.reduce(stats.poisson.logpmf(np.arange(400, 420), 1))),
        (
            by(1e12, fk.JumpProcess([1, -1], lambda x: (1e-20, 1.0 * (x > 0))), 30),
            math.log(1e12 - 29) - 600 * math.log(10),
        ),
    ],
)
def test_an_answer_beyond_the_range_of_floats(question, log_answer):
    result = fk.estimate(question, "solve", rng=1)
    assert getattr(result, "log_value", result.log_probability) == pytest.approx(
        log_answer, abs=1e-6
    )


def test_the_deeper_of_two_wells_is_found_behind_a_barrier_beyond_floats():
    wells = fk.JumpProcess([1, -1], lambda x: (1.0, 10.0 * (x > 0) if x <= 400 or x > 900 else 0.1))
    question = fk.SteadyState(wells, start=0, inside=fk.Below(10))
    masses = np.cumsum([0, *[-1] * 400, *[1] * 500, *[-1] * 100]) * math.log(10)
    answer = np.logaddexp.reduce(masses[:11]) - np.logaddexp.reduce(masses)
    assert fk.estimate(question, "solve").log_value == pytest.approx(answer, abs=1e-6)


def test_iteration_and_elimination_agree_with_a_dense_solve(monkeypatch):
    def moves(x):
        return [((*x[:k], 1 - x[k], *x[k + 1 :]), 1.0 if x[k] else 0.2) for k in range(9)]

    problem = fk.Problem(
        parts(9, 0.2), start=(1,) + (0,) * 8, reach=fk.Above(8, np.sum), before=fk.Below(0, np.sum)
    )
    answer = absorption(problem.start, moves, lambda x: sum(x) >= 8, lambda x: not any(x))
    assert fk.estimate(problem, "solve").value == pytest.approx(answer, rel=1e-6)
    monkeypatch.setattr("fkrare_solve.totals._FEW", 0)
    monkeypatch.setattr("fkrare_solve.totals.Elimination.of", lambda *_: None)
    interval = fk.estimate(problem, "solve").confidence_interval()
    assert interval.low * (1 - 1e-12) <= answer <= interval.high * (1 + 1e-12)


WALK = fk.Chain(lambda x, rng: x + (1 if rng.random() < 0.5 else -1))


@pytest.mark.parametrize(
    ("problem", "probability", "level"),
    [
        (BUSY, 1e-9, 30),
        (BUSY, 1e-100, 333),
        (BUSY, 0.5, 2),
        (at(40, WALK, 1), 1e-6, 30),  # and not 29, which is as rare but is never attained
        (at(40, WALK, 1), 0.5, 2),
        (at(4, WALK, 1), 1e-3, 5),
        (attrs.evolve(at(40, WALK, 1), reach=fk.Below(0)), 1e-6, -30),
        (
            by(3, fk.JumpProcess([0.25], lambda x: [1.0]), 1, 0.0),
            1e-12,
            (stats.poisson.isf(1e-12, 3) + 1) / 4,
        ),
    ],
)
def test_a_quantile_is_the_first_level_that_is_attained_and_rare_enough(
    problem, probability, level
):
    result = fk.estimate(fk.Quantile(problem, probability), "solve", rng=1)
    interval = result.confidence_interval()
    assert interval.low == result.value == interval.high == level
    assert result.probability <= probability
    assert (np.diff(result.curve.log_probabilities[:-1]) < 1e-9).all()


def test_a_quantile_at_a_tie_has_both_levels_in_its_interval():
    interval = fk.estimate(fk.Quantile(BUSY, 1 / 1023), "solve").confidence_interval()
    assert (interval.low, interval.high) == (10, 11)


def test_the_other_quantities_of_a_long_run():
    full = fk.estimate(fk.SteadyState(QUEUE, start=0, inside=fk.Above(40)))
    assert full.quantities["entry_rate"].value == pytest.approx(2.0**-40, rel=1e-6)
    assert full.quantities["mean_stay"].value == pytest.approx(1, rel=1e-6)
    assert not full.solved.is_proved
    assert "settled" in str(full)
    assert "rate" in fk.estimate(fk.FirstPassage(QUEUE, start=0, reach=fk.Above(40))).quantities
    assert (
        "rate" not in fk.estimate(fk.FirstPassage(QUEUE, start=39, reach=fk.Above(40))).quantities
    )
    assert (
        "rate" not in fk.estimate(fk.FirstPassage(ARRIVALS, start=0, reach=fk.Above(3))).quantities
    )


@pytest.mark.parametrize(
    "process",
    [
        fk.JumpProcess([1, -1], lambda x: (2.0 * x * (x < 1100), 1.0 * x)),
        fk.JumpProcess([1, -1], lambda x: (2.0 * x, x + x * x / 5000)),
        fk.JumpProcess([1, -1], lambda x: (2.0, 1.0), resets=[fk.Reset(0, when=fk.Above(5000))]),
        fk.Chain(lambda x, rng: 0 if x >= 20000 or (x < 35 and rng.random() < 1e-9) else x + 1),
    ],
    ids=["a cap", "crowding", "a reset", "wear"],
)
def test_paths_that_turn_back_far_out_have_not_drifted_away(process):
    result = fk.estimate(fk.Problem(process, start=30, reach=fk.Below(0), horizon=math.inf))
    assert result.solved.is_proved
    assert result.value == pytest.approx(1, rel=1e-6)


def test_a_mode_far_beyond_the_states_that_seem_to_matter():
    def rates(x):
        return 1.0 * (x < 60_000), (2.0 if x < 20_000 else 0.5) * (x > 0)

    question = fk.SteadyState(fk.JumpProcess([1, -1], rates), start=0, inside=fk.Above(10))
    assert fk.estimate(question, "solve").value == pytest.approx(1, rel=1e-6)


def test_the_bracket_allows_for_the_instants_around_resets():
    process = fk.JumpProcess([1], lambda x: [1.0], resets=[fk.Reset(0, at=[1, 2])])
    interval = fk.estimate(by(3, process, 12)).confidence_interval()
    answer = -math.expm1(3 * math.log1p(-stats.poisson.sf(11, 1)))
    assert interval.low <= answer <= interval.high < answer * (1 + 1e-8)


def test_the_errors_of_the_timing_cover_its_early_times():
    timing = fk.estimate(by(3, ARRIVALS, 20)).timing
    answers, is_seen = stats.poisson.sf(19, timing.times), timing.probabilities > 0
    misses = abs(answers[is_seen] / timing.probabilities[is_seen] - 1)
    assert (misses <= timing.rel_errors[is_seen]).all()
    assert timing.rel_errors[-1] < 1e-6
