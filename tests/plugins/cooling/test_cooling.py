"""Cooling must be unbiased on any rungs, nested or not, and with any number of paths."""

import math
import warnings

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_estimates, assert_mean
from fkrare_cooling import Cooling, Descent, descend
from fkrare_cooling.ensemble import bins_of
from fkrare_cooling.rungs import Rung
from solved import SOLVED, Solved


def normal_walk(reach, steps):
    chain = fk.Chain(lambda x, rng: x + rng.normal())
    return fk.Problem(chain, start=0.0, reach=reach, horizon=steps, at_horizon=True)


BAND = Solved(
    normal_walk(lambda x: 1.5 < x < 3, 2), -np.diff(stats.norm.sf([1.5, 3], 0, 2**0.5))[0], None
)
"""At the heat 1.5 its numbers add up to between 1 and 2, so half of the cold paths are outside."""
CASES = SOLVED | {"a band": BAND}
WARM = Rung(1.5, math.inf, 1000), Rung(1.0, math.inf)


def replicates(case, rungs, particles, count, rng):
    cooling = Cooling(particles).following(Descent(rungs, length=20.0), 0.1)
    return cooling.run(case.kernel, count, rng)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("a band", 200_000),
        ("two branches", 50_000),
        ("no horizon", 250_000),
        pytest.param("a random start", 70_000, marks=pytest.mark.study),
        ("in a loop", 20_000),
        pytest.param("roulette", 600_000, marks=pytest.mark.study),
        pytest.param("timed rates", 100_000, marks=pytest.mark.study),
        pytest.param("a reset at a time", 100_000, marks=pytest.mark.study),
        pytest.param("claims", 100_000, marks=pytest.mark.study),
    ],
)
def test_two_paths_are_enough_for_no_bias(name, count, rng):
    batch = replicates(CASES[name], WARM, 2, count, rng)
    assert_mean(np.exp(batch.log_estimates), CASES[name].answer)


def test_levels_and_several_heats_leave_no_bias_in_the_hits_either(rng):
    rungs = Rung(1.6, -0.5, 1000), Rung(1.6, math.inf, 1000), Rung(1.25, math.inf, 1000), WARM[1]
    count = 100_000
    batch = replicates(BAND, rungs, 3, count, rng)
    assert_mean(np.exp(batch.log_estimates), BAND.answer)
    hits = batch.hits
    far = np.bincount(hits.replicate, np.exp(hits.log_weights) * (hits.particles.states > 2), count)
    assert_mean(far, -np.diff(stats.norm.sf([2, 3], 0, 2**0.5))[0], 0.015)


def test_long_excursions_and_hot_paths_that_are_given_up_leave_no_bias(rng):
    """The hot rung holds only the hits of up to 6 steps, and small moves are slow to get back."""
    rungs = Rung(1.2, math.inf, 6), attrs.evolve(WARM[1], sizes=np.full(2, 0.3))
    case = SOLVED["no horizon"]
    assert_mean(np.exp(replicates(case, rungs, 2, 400_000, rng).log_estimates), case.answer, 0.02)


@given(st.integers(0, 2**32), st.integers(2, 5), st.integers(1, 6))
def test_a_replicate_is_the_weight_of_its_hits_even_if_all_die_out(seed, particles, count):
    batch = replicates(SOLVED["no horizon"], WARM, particles, count, np.random.default_rng(seed))
    assert batch.hits.particles.reached.all()
    totals = np.bincount(batch.hits.replicate, np.exp(batch.hits.log_weights), count)
    assert np.exp(batch.log_estimates) == pytest.approx(totals)


def test_the_search_and_the_estimate_count_both_of_two_routes():
    problem = normal_walk(lambda x: x > 9 or x < -9.2, 4)
    assert_estimates(stats.norm.sf([4.5, 4.6]).sum(), problem, Cooling(), precision=0.03)


def test_paths_that_end_alike_are_binned_by_where_they_went(rng):
    """They draw as much, and end at one time and place. One in twenty has made a detour."""

    def step(x, t, rng):
        return 100.0 * (rng.random() < 0.05) * (t == 0)

    taped = fk.TapedKernel(
        fk.kernel(attrs.evolve(normal_walk(fk.Below(1), 2), process=fk.Chain(step)))
    )
    paths = Rung().play(taped, taped.blank(200, rng))
    bins, far = bins_of(paths, np.arange(200), 200), paths.extremes[:, 1, 0] > 0
    assert far.any()
    assert not np.isin(bins[far], bins[~far]).any()


def test_a_route_of_two_leaps_is_kept_beside_one_of_one(rng):
    """It has about 4% of the answer, and ends where and when the other does."""

    def step(x, rng):
        return 0.7 * x + rng.normal() * (5.0 if rng.random() < 6e-5 else 1.0)

    problem = fk.Problem(fk.Chain(step), start=0.0, reach=fk.Outside(-33, 33), horizon=290)
    kernel, kept = fk.kernel(problem), 0
    for _ in range(8):
        states, owners = fk.TapedKernel(kernel).paths(descend(kernel, rng).samples[-1])
        before_last = states.states[np.flatnonzero(np.diff(owners, append=-1)) - 1]
        kept += (abs(before_last) > 10).any()
    assert kept >= 5


def test_the_paths_of_a_long_wait_set_off_at_all_times(rng):
    chain = fk.Chain(lambda x, rng: 0.4 * x + rng.normal())
    kernel = fk.kernel(fk.Problem(chain, start=0.0, reach=fk.Above(10), horizon=300))
    descent = descend(kernel, rng)
    times = fk.TapedKernel(kernel).play(descent.samples[-1]).ends.times
    weights = np.exp(descent.log_weights - descent.log_probability)
    assert np.histogram(times, 3, (0, 300), weights=weights)[0] == pytest.approx(1 / 3, abs=0.23)


WINDOW = normal_walk(lambda x: x > 9 or -9.3 < x < -9, 4)


def test_a_window_that_hot_paths_overshoot_is_found_beside_an_open_side():
    assert_estimates(2 * stats.norm.sf(4.5) - stats.norm.sf(4.65), WINDOW)


def test_cooling_alone_warns_of_it(rng):
    kernel = fk.kernel(WINDOW)
    (warning,) = Cooling().resolve(kernel, rng).doubts(kernel, rng)
    assert "the least change spoils" in warning


def test_a_target_that_cannot_be_entered_is_reported(rng):
    problem = attrs.evolve(
        normal_walk(fk.Above(3), 2), process=fk.Chain(lambda x, rng: rng.random())
    )
    with pytest.raises(fk.SimulationError, match="No path to `reach`"):
        Cooling().resolve(fk.kernel(problem), rng)


@pytest.mark.studies("True")
@pytest.mark.parametrize("objects", [False, True])
def test_its_trajectories_are_whole_paths_to_the_event(objects):
    def step(x, rng):
        return x + (1 if rng.random() < 0.3 else -1)

    chain = fk.Chain(step, copy=int if objects else None)
    ends = {"reach": fk.Above(6, float), "before": fk.Below(0, float)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The step function runs uncompiled")
        result = fk.estimate(
            fk.Problem(chain, start=1, **ends), "cooling", rel_error=0.3, rng=1, trajectories=3
        )
    assert len(result.trajectories) == 3
    for path in result.trajectories:
        assert path.states[[0, -1]].tolist() == [1, 6]
        assert set(abs(np.diff(path.states))) == {1}
        assert path.times.tolist() == list(range(len(path.times)))
