import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk

WALK = fk.Chain(lambda x, rng: x + rng.normal())


def problem(process=WALK, **changes):
    return fk.Problem(
        process, **{"start": 0, "reach": fk.Above(1), "before": fk.Below(-1)} | changes
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problem(lambda x: x), "not a process"),
        (lambda: problem(start=np.nan), "NaN or infinite"),
        (lambda: problem(start="zero"), "is an object, so `reach` needs a score"),
        (lambda: problem(start=None), "number or a vector"),
        (lambda: problem(start=(0, 0)), "needs a score"),
        (lambda: problem(reach=1.0), "must be a region"),
        (lambda: problem(before=fk.Below(1)), "overlap"),
        (lambda: problem(before=fk.Outside(-1, 5)), "overlap"),
        (lambda: problem(before=None), "never end"),
        (lambda: problem(horizon=-1), "negative"),
        (lambda: problem(horizon=2.5), "whole number"),
        (lambda: problem(horizon=np.nan), "NaN"),
        (lambda: problem(at_horizon=True), "needs a `horizon`"),
        (lambda: problem(importance=3), "must be a function"),
        (lambda: problem(importance=lambda x, mu: x, parameters={"muu": 1}), "mean 'muu'"),
        (lambda: problem(importance=lambda x, mu=1: x, parameters={"muu": 1}), "parameter 'muu'"),
        (lambda: problem(parameters={"t": 1}), "cannot name a parameter"),
        (lambda: problem(fk.Chain(lambda x, rnd: x)), "mean 'rng'"),
        (lambda: problem(fk.Chain(lambda: 0)), "first argument"),
        (lambda: problem(fk.Diffusion(lambda x, rng: x, 1)), "asks for 'rng'"),
        (lambda: problem(fk.Diffusion(0, [1, 1])), "noise is a vector of length 2"),
        (lambda: problem(fk.JumpProcess([(1, 0)], lambda x: 1)), "Each jump"),
        (lambda: fk.JumpProcess([(1, 0), (1,)], lambda x: 1), "one length"),
        (lambda: fk.JumpProcess([1], [2.0]), "must be a function"),
        (lambda: fk.BrownianMotion(covariance=-1), "negative"),
        (lambda: fk.BrownianMotion(covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: fk.BrownianMotion(covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: fk.Above(np.nan), "finite"),
        (lambda: fk.Above(1, score=0), "must be a function"),
        (lambda: fk.Outside(1, 0), "low < high"),
    ],
)
def test_an_ill_defined_problem_is_refused_with_its_cause(make, message):
    with pytest.raises(fk.ProblemError, match=message):
        make()


@given(st.lists(st.integers(-3, 3), min_size=6, max_size=6), st.integers(1, 2))
def test_brownian_noise_squares_to_the_covariance_even_if_singular(entries, rank):
    factor = np.reshape(entries, (3, 2))[:, :rank]
    noise = fk.BrownianMotion(covariance=factor @ factor.T).noise
    np.testing.assert_allclose(noise @ noise.T, factor @ factor.T, atol=1e-12)


levels = st.integers(-3, 3)
regions = st.one_of(
    st.builds(fk.Above, levels),
    st.builds(fk.Below, levels),
    st.builds(lambda low, width: fk.Outside(low, low + width), levels, st.integers(1, 3)),
)


@given(regions, regions)
def test_regions_overlap_exactly_when_they_share_a_score(one, other):
    scores = np.arange(-9, 9)
    assert one.overlaps(other) == (one.contains(scores) & other.contains(scores)).any()


@given(regions)
def test_importance_is_higher_inside_a_region_than_outside(region):
    scores = np.arange(-9, 9, 0.5)
    inside = region.contains(scores)
    assert region.importance(scores[inside]).min() > region.importance(scores[~inside]).max()
