"""The weight window has no bias, and its audit draws replicates in proportion to their size."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_mean
from fkrare.results.estimate import shortfall
from fkrare.running.state.tally import Tally
from fkrare_learning import audit
from fkrare_learning.tracks import Tracks
from fkrare_learning.window import Window
from solved import SOLVED, Solved
from walks import move

UP, TOP, STEPS, SLOPE, FLOOR = 0.35, 4, 10, 1.1, 1e-4


@functools.cache
def chance(x, t):
    if x == TOP or t == STEPS:
        return 1.0 * (x == TOP)
    return UP * chance(x + 1, t + 1) + (1 - UP) * chance(x - 1, t + 1)


def ragged(x):
    """A poor twist, so that the window both splits and plays roulette."""
    return SLOPE * (x - TOP) + 0.9 * (x % 2) + 1


WALK = Solved(
    fk.Problem(
        fk.Chain(lambda x, rng: x + move(rng, UP)), start=0, reach=fk.Above(TOP), horizon=STEPS
    ),
    chance(0, 0),
    ragged,
)


def mean_square(x, t, weight, centre):
    """Of what one particle of the walk adds to its replicate, by the documented rules."""
    if x == TOP or not chance(x, t):
        return weight**2 * (x == TOP)
    ratio = weight * math.exp(ragged(x) - centre)
    copies = ratio if ratio < 1 / 3 else round(ratio) if ratio > 2 else 1
    weight, moves = weight / copies, {x + 1: UP, x - 1: 1 - UP}
    tilts = {y: p * math.exp(0 if y == TOP else ragged(y)) for y, p in moves.items()}
    if t + 1 == STEPS:
        tilts[x - 1] = 0
    own = 0
    for y, p in moves.items():
        q = (1 - FLOOR) * tilts[y] / sum(tilts.values()) + FLOOR / 2
        own += q * mean_square(y, t + 1, weight * p / q, centre)
    return copies * own + copies * max(copies - 1, 0) * (weight * chance(x, t)) ** 2


def replicates(case, window, count, rng, paths=1):
    roots, owners = case.twisted.start(count * paths, rng), np.arange(count).repeat(paths)
    return np.exp(window.run(case.twisted, roots, owners, count, rng).log_estimates) / paths


def audited(case, window, count, rng):
    """The tapes that hit, among blank ones, have exactly the law given the event."""
    taped = fk.TapedKernel(case.kernel)
    found = taped.play(taped.blank(round(count / case.answer), rng))
    tracks = Tracks.of(case.twisted, found.tapes[found.ends.reached], window.stride)
    return np.exp(audit.log_sizes(case.twisted, window, tracks, rng))


@pytest.mark.parametrize(
    ("offset", "stride", "copies", "paths"),
    [(0, 1, 1000, 1), (0, 3, 1000, 1), (1.5, 1, 1000, 1), (-3, 1, 4, 1), (-6, 2, 150, 3)],
)
def test_a_window_has_no_bias_wherever_it_is_and_whatever_its_cap(
    offset, stride, copies, paths, rng
):
    window = Window(math.log(WALK.answer) + offset, stride, copies)
    count = 3000 if offset < -5 else 300_000 if offset > 0 else 100_000
    assert_mean(replicates(WALK, window, count, rng, paths), WALK.answer)


@pytest.mark.parametrize("name", ["a random start", "roulette", "timed rates", "claims"])
@pytest.mark.studies("roulette")
def test_a_window_has_no_bias_on_other_processes(name, rng):
    case = SOLVED[name]
    window = Window(math.log(case.answer), 2, 1000)
    assert_mean(replicates(case, window, case.paths // 3, rng), case.answer)


@pytest.mark.parametrize("offset", [-1.5, 0, 1])
def test_the_mean_of_the_sizes_is_the_mean_square_over_the_answer(offset, rng):
    window = Window(math.log(WALK.answer) + offset, 1, 10**6)
    square = mean_square(0, 0, 1.0, window.centre)
    assert_mean(audited(WALK, window, 15_000, rng), square / WALK.answer)
    assert_mean(replicates(WALK, window, 400_000, rng) ** 2, square, 0.02)


@pytest.mark.parametrize("name", ["the walk", "a random start", "two branches", "claims"])
def test_the_tail_of_the_sizes_is_the_share_of_the_answer_in_large_replicates(name, rng):
    case = SOLVED.get(name, WALK)
    window = Window(math.log(case.answer), 1, 10**6)
    sizes, plain = audited(case, window, 20_000, rng), replicates(case, window, 200_000, rng)
    assert not np.isnan(sizes).any()
    # The cuts are a little off the quantiles, which may be values that many replicates have.
    for cut in 1.0001 * np.quantile(sizes, [0.2, 0.5, 0.8]):
        tail, share = sizes > cut, plain * (plain > cut) / case.answer
        error = math.sqrt(tail.var() / len(tail) + share.var() / len(share))
        assert 0 < error < 0.01
        assert abs(tail.mean() - share.mean()) <= 4 * error


@given(st.integers(0, 2**32), st.floats(-3, 3), st.integers(1, 4))
def test_a_tape_has_a_size_just_if_it_hits(seed, offset, stride):
    rng, taped = np.random.default_rng(seed), fk.TapedKernel(WALK.kernel)
    found = taped.play(taped.blank(40, rng))
    window, tracks = Window(offset - 3, stride, 50), Tracks.of(WALK.twisted, found.tapes, stride)
    sizes = audit.log_sizes(WALK.twisted, window, tracks, rng)
    assert np.array_equal(np.isfinite(sizes), found.ends.reached)
    assert np.array_equal(np.isnan(sizes), ~found.ends.reached)


def tally_of(values, sizes, rng):
    return Tally.of(fk.Batch(np.log(values), audit=sizes), WALK.kernel, 0, 0, rng)


def test_a_route_that_no_replicate_took_is_unseen_and_is_added_to_the_error(rng):
    """A replicate is about 0.7, but one in a billion is 3e8."""
    sizes = np.repeat([0.7, 3e8], [70, 30])
    tally = tally_of(rng.uniform(0.6, 0.8, 10_000), sizes, rng)
    assert tally.unseen == pytest.approx(0.3)
    assert tally.log_mean + shortfall(tally.unseen) == pytest.approx(0, abs=4 * tally.rel_error)
    assert tally.audited_error == pytest.approx(-math.log(0.7), rel=1e-3)


def test_the_unseen_share_is_the_mean_excess_of_a_replicate_over_the_largest(rng):
    """The replicates are log-normal, so that is Black and Scholes's formula."""
    spread, places = 2.0, (np.arange(100_000) + 0.5) / 100_000
    sizes = np.exp(spread**2 / 2 + spread * stats.norm.ppf(places))
    values = rng.lognormal(0, spread, 1000)
    largest = values.max() / values.mean()
    edge = math.log(largest) / spread - spread / 2
    excess = stats.norm.sf(edge) - largest * stats.norm.sf(edge + spread)
    assert tally_of(values, sizes, rng).unseen == pytest.approx(excess, rel=1e-3)
