"""Sets of every shape, under Brownian motion, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import ROUGH, assert_estimates, reference
from fkrare_exact import Skeleton

CORRELATED = [[1.0, 0.6], [0.6, 2.0]]


def check(answer, problem, block=None, precision=0.01):
    return assert_estimates(
        answer, problem, "monte-carlo", fk.backend("exact", block=block), precision
    )


def brownian(start, drift=0.0, covariance=1.0, **event):
    return fk.Problem(fk.BrownianMotion(drift, covariance), start=start, **event)


def by_time(distance, speed, variance, horizon):
    spread = math.sqrt(variance * horizon)
    reflected = math.exp(2 * speed * distance / variance) * stats.norm.sf(
        distance + speed * horizon, 0, spread
    )
    return stats.norm.sf(distance - speed * horizon, 0, spread) + reflected


@pytest.mark.studies("max-0.3", "max-50.0", "max-None", "min-50.0")
@pytest.mark.parametrize("block", [None, 0.3, 50.0])
@pytest.mark.parametrize(
    ("answer", "problem"),
    [
        (reference("brownian-2d:top=2", "exact"), fk.model("brownian-2d:top=2")),
        (0.25, brownian(1, reach=fk.Above(4), before=fk.Below(0))),
        (0.25, brownian(lambda rng: 2 * rng.random(), reach=lambda x: x > 4, before=fk.Below(0))),
        (by_time(2, -0.5, 1.5, 3), brownian(0, -0.5, 1.5, reach=fk.Above(2), horizon=3)),
        (
            by_time(3, 0.1, 1 + 4 * 0.6 + 4 * 2, 1),
            brownian(
                (0, 0),
                (0.5, -0.2),
                CORRELATED,
                reach=fk.Above(3, lambda x: x[0] + 2 * x[1]),
                horizon=1,
            ),
        ),
        (
            1 - (1 - by_time(2, 0, 1, 1)) ** 3,
            brownian((0, 0, 0), reach=fk.Above(2, np.max), horizon=1),
        ),
        (
            0.5 / 3,
            brownian(
                (1.5, 0.0),
                covariance=CORRELATED,
                reach=fk.Above(4, lambda x: abs(x[0] - x[1])),
                before=fk.Below(1, lambda x: abs(x[0] - x[1])),
            ),
        ),
    ],
    ids=["min", "line", "predicate", "horizon", "linear", "max", "abs"],
)
def test_half_spaces_whatever_the_block(answer, problem, block):
    check(answer, problem, block)


@pytest.mark.study
@pytest.mark.parametrize("block", [None, 4.0])
def test_a_shell_in_three_dimensions(block):
    norm = np.linalg.norm
    problem = brownian((2.0, 0, 0), reach=fk.Below(1, norm), before=fk.Above(4, norm))
    check((1 / 2 - 1 / 4) / (1 - 1 / 4), problem, block, precision=ROUGH)


@pytest.mark.study
def test_a_wedge_whose_sides_are_not_at_right_angles():
    """With correlation 1/2 the quadrant is a wedge of 120 degrees, and the angle is harmonic."""
    angle = math.atan2(1.0 * math.sqrt(0.75), 3.0 - 0.5)
    problem = brownian(
        (3.0, 1.0),
        covariance=[[1, 0.5], [0.5, 1]],
        reach=lambda x: x[0] <= 0 and x[1] > 0,
        before=lambda x: x[1] <= 0,
    )
    check(angle / (2 * math.pi / 3), problem, precision=ROUGH)


@pytest.mark.study
def test_a_barrier_that_moves():
    problem = brownian(0, reach=fk.Above(1, lambda x, t: x - 0.5 * t), horizon=2)
    check(by_time(1, -0.5, 1, 2), problem, precision=ROUGH)


def test_a_coordinate_without_noise():
    clocked = brownian(
        (0, 0),
        (0, 1),
        (1, 0),
        reach=fk.Above(1, lambda x: x[0]),
        before=lambda x: x[1] > 2 and x[0] < 1,
    )
    check(by_time(1, 0, 1, 2), clocked)


def test_the_state_at_the_horizon_with_a_barrier_on_the_way():
    problem = brownian(1, reach=fk.Above(2), before=fk.Below(0), horizon=4, at_horizon=True)
    check(stats.norm.sf(0.5) - stats.norm.sf(1.5), problem)


@pytest.mark.study
def test_coordinates_that_no_set_watches_keep_their_law(rng):
    problem = brownian(
        (0, 0), (1, 2), CORRELATED, reach=fk.Above(99, lambda x: x[0] - x[1]), horizon=2
    )
    kernel = fk.kernel(problem, "exact")
    ends = kernel.advance(kernel.start(100_000, rng), np.inf, rng).states
    assert ends.mean(axis=0) == pytest.approx([2, 4], abs=4 * 2 / 100_000**0.5)
    assert np.cov(ends.T) == pytest.approx(2 * np.array(CORRELATED), abs=4 * 4 * (2 / 1e5) ** 0.5)


@pytest.mark.parametrize("start", [1.0, (1.0, 0.0)])
def test_the_hitting_time_is_exact_even_in_one_long_block(start):
    """Given that it exits (0, 3) at the top, from 1, the mean time is (9 - 1) / 3."""
    first = None if start == 1 else lambda x: x[0]
    before = fk.Below(0, first) if start == 1 else lambda x: x[0] <= 0 or x[1] > 1e3
    problem = brownian(start, reach=fk.Above(3, first), before=before)
    kernel, rng = fk.kernel(problem, "exact:block=20,locate=true"), np.random.default_rng(1)
    ends = kernel.advance(kernel.start(20_000, rng), np.inf, rng)
    hits = ends[ends.reached]
    assert abs(hits.times.mean() - 8 / 3) < 4 * hits.times.std() / len(hits) ** 0.5 < 0.1
    assert np.abs(hits.states.reshape(len(hits), -1)[:, 0] - 3).max() < 0.03


def squashed(x):
    return stats.logistic.cdf(x)


@pytest.mark.study
def test_a_score_with_its_own_bounds():
    def bounds(low, high):
        return 1 / (1 + math.exp(-low)), 1 / (1 + math.exp(-high))

    top = fk.Above(squashed(2), lambda x: bounds(x, x)[0], bounds=bounds)
    check(0.5, brownian(1, reach=top, before=fk.Below(0)), precision=ROUGH)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (fk.Above(0.9, squashed), "give the region `bounds`"),
        (fk.Above(2, abs, bounds=lambda low, high: (abs(low), abs(low))), "outside its `bounds`"),
    ],
)
def test_missing_or_wrong_bounds(region, message):
    with pytest.raises(fk.FkrareError, match=message):
        check(0.5, brownian(0.5, reach=region, before=fk.Below(0)))


SCORES = [
    lambda x: x[0] * x[1] - x[0] ** 3,
    lambda x: np.sin(3 * x[0]) + np.cos(x[1]),
    lambda x: np.exp(x[0]) / (1 + x[1] ** 2) - np.tanh(x[1]),
    lambda x: math.hypot(x[0], x[1]) - math.log1p(abs(x[0])),
    lambda x: x[0] if x[1] > 0 else x[0] + x[1] * 2,
    lambda x: max(abs(x[0]) + abs(x[1]), np.arctan(x[0]) + 1) ** 1.5,
]


@pytest.mark.study
@given(st.sampled_from(SCORES), st.integers(0, 2**32))
def test_a_score_is_entered_below_its_known_values_and_not_far_above(score, seed):
    path = Skeleton((0.1, 0.2), 0.2, rng=seed)
    twin = Skeleton((0.1, 0.2), 0.2, rng=seed)
    for each in (path, twin):
        each.tighten(0.05)
    best = max(map(score, path.values))
    assert path.enters(fk.Above(best - 1e-9, score))
    assert not twin.enters(fk.Above(best + 1 + abs(best), score))
    level = best + 0.005
    if not path.enters(fk.Above(level, score)):
        path.tighten(0.01)
        assert max(map(score, path.values)) < level


def test_a_high_power_counts_on_both_sides():
    problem = brownian(0, reach=fk.Above(2.0**100, lambda x: x**100), horizon=1)
    check(4 * stats.norm.sf(2), problem, precision=ROUGH)
