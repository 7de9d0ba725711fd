import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk
from answers import assert_mean

ARRIVALS = fk.JumpProcess([1], lambda x, rate: [rate])


def arrivals(times, **more):
    return fk.simulate(ARRIVALS, start=0, times=times, parameters={"rate": 2}, **more)


@pytest.mark.study
@given(st.lists(st.floats(0, 9), min_size=1, max_size=6).map(sorted), st.integers(0, 99))
def test_a_row_is_one_path_and_a_seed_gives_one_result(times, seed):
    counts = arrivals(times, paths=5, rng=seed)
    assert counts.shape == (5, len(times))
    assert np.array_equal(counts, arrivals(times, paths=5, rng=seed))
    assert (np.diff(counts, prepend=0) >= 0).all()
    assert not np.diff(counts)[:, np.diff(times) == 0].any()


@pytest.mark.parametrize("backend", ["auto", "exact", "euler-adaptive", "euler:dt=0.003"])
def test_a_diffusion_has_the_right_covariance_between_two_times(backend):
    process = fk.Diffusion(lambda x: -x, 1.0)
    paths = fk.simulate(process, start=0, times=[0.5, 0.7], paths=40_000, rng=1, backend=backend)
    assert_mean(paths[:, 0] * paths[:, 1], math.exp(-0.2) * (1 - math.exp(-1)) / 2)


def test_a_chain_is_seen_at_its_steps():
    process = fk.Chain(lambda x, rng, t: x + np.array([1, t]))
    assert fk.simulate(process, start=(0, 0), times=[0, 4]).tolist() == [[[0, 0], [4, 6]]]
    with pytest.raises(fk.OptionError, match="whole numbers"):
        fk.simulate(process, start=(0, 0), times=[0.5])


@pytest.mark.filterwarnings("ignore:.*(uncompiled|object)")
def test_objects_are_copied_as_they_were():
    def step(state, rng):
        state["seen"].append(1)
        return state

    paths = fk.simulate(fk.Chain(step), start={"seen": []}, times=[0, 1, 3], paths=2)
    assert [[len(each["seen"]) for each in row] for row in paths] == [[0, 1, 3]] * 2


@pytest.mark.parametrize(
    ("times", "paths", "message"),
    [
        ([], 1, "list"),
        ([2, 1], 1, "in order"),
        ([math.inf], 1, "finite"),
        ([1], 0, "whole"),
        ([1], 10**9, "2 GB"),
    ],
)
def test_bad_arguments_are_refused(times, paths, message):
    with pytest.raises(fk.OptionError, match=message):
        arrivals(times, paths=paths)
