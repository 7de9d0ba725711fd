import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import fkrare as fk
from answers import ROUGH, assert_mean
from fkrare_exact import Layer, Skeleton, staying_probability

INF = math.inf
seeds = st.integers(0, 2**32)


def assert_law(samples, cdf):
    """Within 4 standard errors at every decile, with samples enough to see a shift of 0.03."""
    assert len(samples) >= 5000
    ranks = cdf(np.asarray(samples))
    for decile in np.arange(1, 10) / 10:
        assert abs(np.mean(ranks < decile) - decile) < 4 * math.sqrt(
            decile * (1 - decile) / len(ranks)
        )


@pytest.mark.parametrize(
    ("arguments", "answer"),
    [
        ((-0.5, 0.9, 0, 0.3, 1), 0.2652661529),
        ((-1, 1, 0, 0, 1), 0.7300003283),
        ((-0.3, 0.4, 0.1, -0.2, 0.5), 0.0152420685),
        ((-INF, 1, 0, 0.5, 2), 1 - math.exp(-0.5)),
        ((0, 1, 0, 0.5, 1), 0.0),
    ],
)
def test_staying_probability(arguments, answer):
    assert staying_probability(*arguments) == pytest.approx(answer, abs=1e-10)


@given(st.floats(0.1, 3))
def test_staying_is_the_kolmogorov_law_even_where_the_reflections_cancel(bound):
    found = staying_probability(-bound, bound, 0, 0, 1)
    assert found == pytest.approx(stats.kstwobign.cdf(bound), rel=1e-9)


@pytest.mark.study
def test_refined_extremes_have_the_law_of_a_bridge(rng):
    lows, highs = [], []
    for _ in range(5000):
        layer = Layer.sample(0, 0.4, 2, rng=rng)
        for _ in range(7):
            layer = layer.refine(np.mean(layer.maximum), rng=rng)
            layer = layer.refine(np.mean(layer.minimum), rng=rng)
        lows.append(np.mean(layer.minimum))
        highs.append(np.mean(layer.maximum))
    assert_law(highs, lambda m: 1 - np.exp(-m * (m - 0.4)))
    assert_law(lows, lambda m: np.exp(-m * (m - 0.4)))


@pytest.mark.study
def test_the_path_is_still_brownian_after_refining_and_bisecting(rng):
    increments, peaks = [], []
    for _ in range(12_000):
        layer = Layer.sample(0, rng.normal(), 1, rng=rng)
        layer = layer.refine(np.mean(layer.maximum), rng=rng).refine(
            layer.minimum[1] - 0.1, rng=rng
        )
        first, rest = layer.bisect(0.3, rng=rng)
        second, third = rest.refine(np.mean(rest.maximum), rng=rng).bisect(rng=rng)
        increments.append([(x.end - x.start) / x.duration**0.5 for x in (first, second, third)])
        peaks.append(second.refine(second.start + 0.5, rng=rng).maximum[0] >= second.start + 0.5)
    for column in np.transpose(increments):
        assert_law(column, stats.norm.cdf)
    assert np.abs(np.corrcoef(np.transpose(increments)) - np.eye(3)).max() < 4 / 12_000**0.5
    assert_mean(peaks, 2 * stats.norm.sf(0.5 / 0.35**0.5), precision=ROUGH)


@pytest.mark.parametrize(
    "layer",
    [
        Layer(0, 0.2, 1, (-INF, 0), (3, INF)),
        Layer(0, 0.2, 1, (-1.01, -1), (1.1, 1.11)),
        Layer(0, 0.1, 1, (-0.25, 0), (0.1, 0.3)),
    ],
)
def test_an_improbable_layer_is_bisected_by_its_density(layer, rng):
    assert layer.probability < 1e-4
    (a, b), (c, d) = layer.minimum, layer.maximum
    grid = np.linspace(max(a, -3), min(d, 5), 4001)

    def within(low, high):
        halves = ((staying_probability(low, high, 0, w, 0.3), w) for w in grid)
        return np.array([p * staying_probability(low, high, w, layer.end, 0.7) for p, w in halves])

    density = within(a, d) - within(b, d) - within(a, c) + within(b, c)
    density *= stats.norm.pdf(grid, 0.3 * layer.end, 0.21**0.5)
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    points = [layer.bisect(0.3, rng=rng)[0].end for _ in range(5000)]
    assert_law(points, lambda w: np.interp(w, grid, mass / mass[-1]))


@given(seeds, st.floats(-3, 3), st.floats(0.01, 9), st.floats(0.01, 0.99))
def test_the_parts_of_a_layer_nest_in_it_and_attain_its_extremes(seed, end, duration, share):
    rng = np.random.default_rng(seed)
    layer = Layer.sample(0, end, duration, rng=rng)
    parts = layer.bisect(share * duration, rng=rng)
    assert parts[0].end == parts[1].start
    assert min(part.minimum[0] for part in parts) == layer.minimum[0]
    assert min(part.minimum[1] for part in parts) <= layer.minimum[1]
    assert max(part.maximum[0] for part in parts) >= layer.maximum[0]
    assert max(part.maximum[1] for part in parts) == layer.maximum[1]


@pytest.mark.study
@given(seeds)
def test_a_skeleton_only_ever_tightens(seed):
    path = Skeleton((0, 1), 2, rng=seed)
    steps = (
        lambda: path.tighten(0.5),
        lambda: path.enters(fk.Above(1.5, np.linalg.norm)),
        lambda: path.tighten(0.1, between=(0.5, 0.7)),
        lambda: path.at(1.234),
        lambda: path.tighten(0.2),
    )
    for step in steps:
        times, values, lower, upper = path.times, path.values, path.lower, path.upper
        step()
        parent = np.searchsorted(times, path.times[:-1], side="right") - 1
        assert np.array_equal(path.values[np.isin(path.times, times)], values)
        assert (lower[parent] <= path.lower).all()
        assert (path.upper <= upper[parent]).all()
        for known in (path.values[:-1], path.values[1:]):
            assert ((path.lower <= known) & (known <= path.upper)).all()
    assert path.tolerance <= 0.2
    local = (path.times[1:] > 0.5) & (path.times[:-1] < 0.7)
    assert (path.upper - path.lower)[local].max() <= 0.2 < (path.upper - path.lower).max()


@pytest.mark.study
def test_a_tight_skeleton_has_a_brownian_middle_and_its_answers_agree(rng):
    middles = []
    for index in range(5000):
        path = Skeleton(0, 1, rng=rng)
        if index < 100:
            entered = path.enters(fk.Above(0.7))
            path.tighten(0.1)
            assert path.enters(fk.Above(0.7)) == entered
            assert path.upper.max() >= 0.7 if entered else path.upper.max() <= 0.7
        path.tighten(0.4)
        middles.append(path.at(0.37) / 0.37**0.5)
    assert_law(middles, stats.norm.cdf)


@pytest.mark.study
def test_two_sided_crossing_of_a_long_skeleton(rng):
    firsts = [Skeleton(0, 50, rng=rng).first_entry(fk.Above(1), fk.Below(-2)) for _ in range(3600)]
    assert set(firsts) == {"reach", "before"}
    assert_mean(np.equal(firsts, "reach"), 2 / 3, precision=ROUGH)


def test_skeletons_concatenate_where_they_meet():
    first = Skeleton(0, 1, end=2, rng=1)
    both = first + Skeleton(2, 3, end=0, rng=2)
    assert both.times.tolist() == [0, 1, 4]
    assert both.first_entry(fk.Above(1.9), None) == "reach"
    assert len(both.plot().axes) == 1
    with pytest.raises(fk.OptionError, match="first ends at 2"):
        first + Skeleton(0, 1)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Layer.sample(0, 1, 0), "positive duration"),
        (lambda: Layer(0, 1, 1, (0, 0.5), (1, 2)), "below both ends"),
        (lambda: Layer.sample(0, 1, 1).bisect(2), "between 0 and 1"),
        (lambda: Layer(0, 0, 1, (-1, 0), (5, 6)).bisect(), "round-off"),
        (lambda: Skeleton(0, 1).tighten(1e-6), "Loosen"),
        (lambda: Skeleton(0, 1).at(2), "from 0 to 1"),
    ],
)
def test_bad_input(act, message):
    with pytest.raises(fk.FkrareError, match=message):
        act()
