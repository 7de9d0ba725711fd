"""Paths as functions of tapes: their law, the moves among them, and their weights under a twist."""

import functools
import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fkrare as fk
from answers import assert_mean
from solved import SOLVED, contributions, ends_of

SEEDS = st.integers(0, 2**32)
QUICK = (
    *("a count of a count", "thresholds", "a threshold with no spread", "two branches"),
    *("a choice in a branch", "after a loop", "no horizon", "a random start", "a reset at a time"),
    *("euler", "claims", "jumps at a timed rate"),
)


def played(case, count, rng, heat=1.0):
    taped = fk.TapedKernel(case.kernel)
    return taped.play(taped.blank(count, rng), heat, 10**4)


def assert_same_paths(first, second):
    assert np.array_equal(first.reached, second.reached)
    assert first.states == pytest.approx(second.states, abs=1e-9)
    assert first.times == pytest.approx(second.times, abs=1e-9)


def assert_zero_mean(samples, precision):
    error = np.std(samples) / math.sqrt(len(samples))
    assert 0 < error <= precision
    assert abs(np.mean(samples)) <= 4 * error


@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.studies("roulette", "many counts", "many gammas", "killed at a step's end")
def test_blank_tapes_give_a_process_its_own_law(name, rng):
    case = SOLVED[name]
    assert_mean(contributions(played(case, case.paths * 2 // 3, rng).ends), case.answer)


def test_blank_tapes_hold_independent_standard_normals(rng):
    kernel = fk.TapedKernel(fk.kernel(one_step(lambda x, rng: rng.normal(size=4).sum())))
    numbers = kernel.play(kernel.blank(250_000, rng)).tapes.numbers
    assert stats.kstest(numbers, "norm").pvalue > 1e-4
    assert_mean(abs(numbers) > 2.5, 2 * stats.norm.sf(2.5))
    for lag in (1, 2, 4):
        assert_zero_mean(numbers[lag:] * numbers[:-lag], 0.0011)


def one_step(draw):
    return fk.Problem(fk.Chain(draw), start=1.0, reach=lambda x: False, horizon=1)


LAWS = {
    "normal": (lambda x, rng: rng.normal(1, 2), stats.norm(1, 2)),
    "exponential": (lambda x, rng: rng.exponential(3), stats.expon(0, 3)),
    "gamma 0.3": (lambda x, rng: rng.gamma(0.3), stats.gamma(0.3)),
    "gamma 400": (lambda x, rng: rng.gamma(400, 2), stats.gamma(400, 0, 2)),
    "a varying gamma": (lambda x, rng: rng.gamma(2.5 * x), stats.gamma(2.5)),
    **{
        f"poisson {m}": (lambda x, rng, m=m: rng.poisson(m * x), stats.poisson(m))
        for m in (1e-6, 0.7, 45, 3e4)
    },
    # SciPy's Poisson tails are off by 0.5% at this mean, and its binomial ones are not.
    "poisson 4e6": (lambda x, rng: rng.poisson(4e6 * x), stats.binom(4 * 10**14, 1e-8)),
    **{
        f"binomial {n} {p}": (lambda x, rng, n=n, p=p: rng.binomial(n * x, p), stats.binom(n, p))
        for n, p in [(1, 0.3), (40, 0.9), (2000, 0.5), (10**9, 1e-9), (10**8, 0.7)]
    },
}


@pytest.mark.parametrize("name", LAWS)
def test_a_draw_is_the_quantile_at_the_heat_times_its_number(name, rng):
    """The scores go to about 10, where a tail has 1e-23."""
    (draw, law), heat = LAWS[name], 3
    kernel = fk.TapedKernel(fk.kernel(one_step(draw)))
    found = kernel.play(kernel.blank(2000, rng), heat)
    scores, values = heat * found.tapes.numbers, found.ends.states
    step, upper, tails = 1 * hasattr(law, "pmf"), scores > 0, special.ndtr(-abs(scores))
    without = np.where(upper, law.sf(values), law.cdf(values - step))
    with_it = np.where(upper, law.sf(values - step), law.cdf(values))
    assert np.all((without <= tails * (1 + 1e-5)) & (with_it >= tails * (1 - 1e-5)))


def test_hot_gaps_between_jumps_keep_their_mean_and_spread_out(rng):
    arrivals = fk.JumpProcess([1], lambda x: [2.0])
    kernel = fk.TapedKernel(
        fk.kernel(fk.Problem(arrivals, start=0, reach=fk.Above(1), horizon=1e3))
    )
    gaps = 2 * kernel.play(kernel.blank(100_000, rng), 2).ends.times
    assert_mean(gaps, 1)
    assert_mean(gaps * (special.psi(1.25) - special.psi(1)) > 1, 1 - (1 - math.exp(-1)) ** 0.25)


@pytest.mark.parametrize("name", ["in a loop", "timed rates", "a reset at a level", "claims"])
@given(SEEDS, st.floats(1, 3))
def test_a_path_depends_on_its_own_tape_alone(name, seed, heat):
    rng, taped = np.random.default_rng(seed), fk.TapedKernel(SOLVED[name].kernel)
    first, which = played(SOLVED[name], 20, rng, heat), rng.integers(20, size=9)
    joined = fk.Tapes.concatenate([first.tapes[which[:4]], first.tapes[which[4:]].changed(rng)])
    second = taped.play(joined, heat, 10**4)
    assert np.array_equal(second.ends.table, first.ends.table[which])
    assert np.array_equal(second.closeness, first.closeness[which])
    assert np.array_equal(second.tapes.numbers, first.tapes[which].numbers)


@given(SEEDS, st.integers(1, 9))
def test_the_states_on_the_way_are_a_stride_apart_and_end_as_the_path_does(seed, stride):
    case = SOLVED["no horizon"]
    found = played(case, 20, np.random.default_rng(seed))
    (every, owners), (some, _) = (
        fk.TapedKernel(case.kernel).paths(found.tapes, stride=k) for k in (1, stride)
    )
    steps, last = np.arange(len(owners)) - np.searchsorted(owners, owners), ~every.running
    assert_same_paths(every[last], found.ends)
    assert_same_paths(every[last | (steps % stride == 0)], some)
    assert np.all(abs(np.diff(every.states))[steps[1:] > 0] == 1)


@pytest.mark.parametrize(("size", "share"), [(0.6, 1.0), (1.0, 0.3), (0.8, 0.5)])
def test_a_change_keeps_the_numbers_normal_and_has_the_correlation_it_should(size, share, rng):
    before = played(SOLVED["many normals"], 10_000, rng).tapes
    old, new = before.numbers, before.changed(rng, size, share).numbers
    assert stats.kstest(new, "norm").pvalue > 1e-4
    assert_mean(old * new, 1 - share + share * math.sqrt(1 - size**2))
    changed = (old != new).reshape(len(before), -1)
    for columns in [0], [-1], [3, 4]:
        flags, chance = changed[:, columns].all(axis=1), share ** len(columns)
        assert abs(flags.mean() - chance) <= 4 * math.sqrt(chance * (1 - chance) / len(flags))


PLANE = fk.kernel(
    fk.Problem(
        fk.Chain(lambda x, rng: x + rng.normal(size=2)),
        start=(1, -2),
        reach=fk.Above(4, sum),
        horizon=6,
    )
)


@given(st.integers(0, 2**32), st.floats(1, 3))
def test_the_extremes_are_those_of_the_states_on_the_way(seed, heat):
    taped = fk.TapedKernel(PLANE)
    tapes = taped.blank(5, np.random.default_rng(seed))
    particles, owners = taped.paths(tapes, heat)
    for number, extremes in enumerate(taped.play(tapes, heat).extremes):
        states = particles.states[owners == number][:-1]
        assert np.array_equal(extremes, [states.min(axis=0), states.max(axis=0)])


@given(SEEDS, st.integers(-8, 8))
def test_a_shift_keeps_the_numbers_that_it_does_not_drop(seed, count):
    rng = np.random.default_rng(seed)
    tapes = fk.TapedKernel(PLANE).play(fk.TapedKernel(PLANE).blank(3, rng)).tapes
    shifted = tapes.shifted(count * (tapes.lengths > 0), rng)
    for k in range(3):
        old, new = tapes[[k]].numbers, shifted[[k]].numbers
        assert np.array_equal(old[max(-count, 0) :], new[max(count, 0) :])


def test_each_change_renews_what_was_not_read(rng):
    taped = fk.TapedKernel(SOLVED["normal"].kernel)
    begun = taped.play(taped.blank(10_000, rng), steps=1).tapes
    first, second = (taped.play(begun.changed(rng)).tapes.numbers for _ in range(2))
    assert np.array_equal(first[::2], begun.numbers)
    assert_zero_mean(first[1::2] * second[1::2], 0.011)


@pytest.mark.parametrize(("size", "share"), [(0.5, 1.0), (1.0, 0.3)])
@pytest.mark.parametrize("name", ["no horizon", "in a loop"])
def test_a_change_is_as_likely_as_its_reverse_though_the_lengths_differ(name, size, share, rng):
    """The two paths are then exchangeable, so each antisymmetric function has the mean 0."""
    case = SOLVED[name]
    old = played(case, 150_000, rng)
    new = fk.TapedKernel(case.kernel).play(old.tapes.changed(rng, size, share))
    assert_mean(new.ends.reached, case.answer)
    before, after = (each.tapes.lengths.sum(axis=1) for each in (old, new))
    assert_zero_mean(np.sign(after - before), 0.003)
    assert_zero_mean(
        old.ends.reached * np.tanh(after / 9) - new.ends.reached * np.tanh(before / 9), 0.002
    )


@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.studies(*(SOLVED.keys() - QUICK))
def test_a_twist_leaves_a_tapes_path_alone_and_gives_it_the_twisted_weight(name, rng):
    """Among hits, the weights on tapes have the law of the twisted ones, biased by their size."""
    case = SOLVED[name]
    plain = played(case, case.paths, rng)
    taped, free = (
        fk.TapedKernel(case.twisted).play(plain.tapes).ends,
        ends_of(case.twisted, case.paths),
    )
    assert np.allclose(taped.states, plain.ends.states, rtol=0, atol=1e-9)
    assert np.allclose(taped.times, plain.ends.times, rtol=0, atol=1e-9)
    weighted = contributions(plain.ends), contributions(free)
    first, second = (
        x * np.tanh(contributions(ends)) for x, ends in zip(weighted, (taped, free), strict=True)
    )
    assert_zero_mean(first - second, 0.015 * second.mean())


@attrs.frozen
class Line(fk.Twist):
    def log_values(self, states, time, values, numbers):
        return 0.3 * states[:, 0] - 99


@functools.cache
def tilted(step):
    problem = fk.Problem(fk.Chain(step), start=0.0, reach=fk.Above(99), horizon=9)
    return fk.TapedKernel(fk.kernel(problem).twisted(Line(floor=1e-15)))


@pytest.mark.parametrize(
    ("step", "log_mean"),
    [
        (lambda x, rng: x + rng.normal(0, 2), 0.18),
        (
            lambda x, rng: x + (1 if rng.random() < 0.2 else -1),
            math.log(0.2 * math.e**0.3 + 0.8 / math.e**0.3),
        ),
        (lambda x, rng: x + rng.binomial(3, 0.5), 3 * math.log((1 + math.e**0.3) / 2)),
    ],
)
@given(SEEDS)
def test_each_state_on_a_tape_has_the_weight_of_the_exponential_tilt(step, log_mean, seed):
    """The last step, which fails, is not twisted."""
    kernel = tilted(step)
    states, _ = kernel.paths(kernel.blank(5, np.random.default_rng(seed)))
    states = states[states.running]
    expected = log_mean * states.times - 0.3 * states.states
    assert states.log_weights == pytest.approx(expected, abs=1e-9)
    assert states.memory[:, -1] == pytest.approx(0.3 * states.states - 99)


def test_a_model_that_fails_is_reported_unless_it_is_heated(rng):
    kernel = fk.TapedKernel(fk.kernel(one_step(lambda x, rng: np.sqrt(3 + rng.normal()))))
    tapes = kernel.blank(20_000, rng)
    assert not kernel.play(tapes, 2).ends.running.any()
    with pytest.raises(fk.ProblemError, match="NaN"):
        kernel.play(tapes)


def test_a_bad_heat_and_the_tapes_of_another_problem_are_refused(rng):
    kernel, other = (fk.TapedKernel(SOLVED[name].kernel) for name in ("normal", "no horizon"))
    for heat in (0.5, math.inf, math.nan):
        with pytest.raises(fk.OptionError, match="from 1 up"):
            kernel.play(kernel.blank(3, rng), heat)
    with pytest.raises(fk.OptionError, match="another problem"):
        kernel.play(other.blank(3, rng))
