"""Skeletons of other processes than standard Brownian motion."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fkrare as fk
from answers import assert_mean, scale_ratio
from fkrare_exact import Skeleton

PULLED = fk.Diffusion(lambda x: -x, 1.0)
PRICE = fk.JumpDiffusion(0, lambda x: 0.3 * x, 2.0, lambda x, rng: x * rng.uniform(0.7, 1.1))
PROCESSES = {
    "correlated": (fk.BrownianMotion((1, -1), [[1, 0.6], [0.6, 2]]), (0.0, 1.0)),
    "singular": (fk.BrownianMotion((1, 2), [[1, 1], [1, 1]]), (0.0, 1.0)),
    "line": (PULLED, 1.0),
    "plane": (PULLED, (1.0, 0.0)),
    "price": (PRICE, 1.0),
}


@pytest.mark.studies("line", "plane", "price")
@pytest.mark.parametrize("name", PROCESSES)
@settings(max_examples=5)
@given(seed=st.integers(0, 999), times=st.lists(st.floats(0.01, 0.99), min_size=1, max_size=9))
def test_the_path_stays_in_every_box_that_was_given(name, seed, times):
    process, start = PROCESSES[name]
    path = Skeleton(start, 1.0, process=process, rng=seed)
    assert path.values[0] == pytest.approx(start)
    assert path.times[-1] == 1
    path.tighten(0.3)
    assert path.tolerance <= 0.3
    edges, lower, upper = path.times, path.lower, path.upper
    path.tighten(0.1)
    for time in times:
        box = np.searchsorted(edges, time, side="right") - 1
        assert np.all((lower[box] - 1e-9 <= path.at(time)) & (path.at(time) <= upper[box] + 1e-9))


def independent_pieces(process, start, duration, count):
    """One long path costs far less than many short ones."""
    path = Skeleton(start, duration * count, process=process, rng=1)
    return np.array([path.at(duration * k) for k in range(count + 1)])


@pytest.mark.study
@pytest.mark.parametrize("start", [0.0, (0.0, 0.0)])
def test_points_inside_the_blocks_have_the_law_of_the_diffusion(start):
    values = independent_pieces(PULLED, start, 0.5, 3000)
    shocks = values[1:] - math.exp(-0.5) * values[:-1]
    assert_mean(np.abs(shocks).ravel(), math.sqrt(-math.expm1(-1) / math.pi), precision=0.015)


@pytest.mark.study
def test_jumps_come_at_a_rate_that_depends_on_the_state():
    """The second coordinate counts them, and the first is uniform on the circle."""
    process = fk.JumpDiffusion(
        0, [9, 0], lambda x: 2 + 2 * np.sin(x[0]), lambda x, rng: x + np.array([0, 1])
    )
    counts = np.diff(independent_pieces(process, (0.0, 0.0), 2, 2000)[:, 1])
    assert_mean(counts, 4, precision=0.012)


@pytest.mark.study
def test_a_path_between_two_barriers_ends_on_one():
    def drift(x):
        return 0.04 - x

    def noise(x):
        return 0.25 * np.sqrt(x)

    process, sets = fk.Diffusion(drift, noise), fk.Outside(0.01, 0.08)
    paths = [Skeleton(0.04, 99, process=process, until=sets, rng=k) for k in range(60)]
    ends = np.array([path.values[-1] for path in paths])
    assert np.minimum(abs(ends - 0.01), abs(ends - 0.08)).max() < 1e-3
    assert [path.enters(fk.Above(0.08)) for path in paths] == list(ends > 0.05)
    assert_mean(ends > 0.05, scale_ratio(drift, noise, 0.01, 0.04, 0.08), precision=0.2)


def test_paths_with_their_own_transforms_join():
    first = Skeleton(1.0, 1, process=PRICE, rng=1)
    second = Skeleton(first.values[-1], 1, process=PRICE, rng=2)
    both = first + second
    both.tighten(0.05)
    assert [both.at(1), both.at(2)] == pytest.approx([first.values[-1], second.values[-1]])


def test_a_path_is_drawn_on_the_users_own_axes():
    line, plane = fk.new_figure(columns=2).axes
    assert Skeleton(0, 1, rng=1).plot(ax=line) is line.figure
    Skeleton((0, 0), 1, rng=1).plot(ax=plane)
    assert (line.get_xlabel(), plane.get_xlabel()) == ("time", "coordinate 0")
    with pytest.raises(fk.OptionError, match="over two coordinates"):
        Skeleton((0, 0, 0), 1, rng=1).plot(ax=line)


def test_a_planar_path_is_also_drawn_in_the_plane():
    path = Skeleton((1.0, 0.0), 1, process=PULLED, rng=1)
    plane = path.plot().axes[2]
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("coordinate 0", "coordinate 1")
    corners = plane.collections[0].get_paths()[-1].vertices
    assert corners.min(axis=0) == pytest.approx(path.lower[-1])
    assert corners.max(axis=0) == pytest.approx(path.upper[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process": PULLED, "end": 1.0}, "`end` is for Brownian motion"),
        ({"process": fk.Diffusion(0, 1, walls=(0, 2))}, "cannot be simulated exactly"),
        ({"until": fk.Above(0)}, "in `until` already"),
    ],
)
def test_what_it_cannot_honour_is_refused(options, message):
    with pytest.raises(fk.FkrareError, match=message):
        Skeleton(1.0, 1.0, **options)
