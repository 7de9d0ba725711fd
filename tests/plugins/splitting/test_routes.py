"""The check of a user's importance on cooled paths."""

import math
import re

import attrs
import numpy as np
import pytest

import fkrare as fk
from fkrare_splitting.levelled import route_warnings
from walks import between, move, walk


@pytest.mark.study
@pytest.mark.parametrize("algorithm", ["restart", "adaptive"])
def test_a_hidden_route_is_warned_of_and_located(algorithm):
    with pytest.warns(fk.FkrareWarning):
        result = fk.estimate(fk.model("two-channels", beta=7), algorithm, replicates=2, rng=1)
    place = re.search(r"hides a route.*like \((.*), (.*?)\)", result.warnings[0]).groups()
    assert float(place[1]) > 4  # on the way up to the other channel, which the visible one is below


@pytest.mark.study
def test_a_route_through_one_long_queue_is_seen(rng):
    both = attrs.evolve(fk.model("queues-in-series", service=[2, 3]), reach=fk.Above(20, min))
    assert "hides a route" in route_warnings(fk.kernel(both), rng)[0]


@pytest.mark.study
def test_on_a_line_the_other_side_of_a_target_can_be_hidden(rng):
    chain = fk.Chain(lambda x, rng: x + 1 if rng.random() < 0.5 - 0.3 * np.sign(x) else x - 1)
    problem = fk.Problem(
        chain, start=0, reach=fk.Outside(-12, 12), horizon=50, importance=lambda x: x
    )
    assert "states like (-" in route_warnings(fk.kernel(problem), rng)[0]
    assert not route_warnings(fk.kernel(attrs.evolve(problem, importance=abs)), rng)


@pytest.mark.study
def test_on_a_line_a_rare_leap_is_a_hidden_route(rng):
    leaping = fk.Chain(lambda x, rng: x + (15 if rng.random() < 1e-8 else move(rng, 0.25)))
    assert "hides a route" in route_warnings(fk.kernel(between(leaping, 1, 20)), rng)[0]
    assert not route_warnings(fk.kernel(walk(0.25, 20)), rng)


@pytest.mark.study
def test_a_good_importance_raises_no_alarm(rng):
    queues = fk.model("queues-in-series", n=20, service=[4.5, 4.5])
    kernel = fk.kernel(attrs.evolve(queues, importance=lambda x: math.log(4.5) * sum(x)))
    assert not route_warnings(kernel, rng)
    assert kernel.work > 0


def test_a_check_that_fails_does_not_count_as_a_pass(monkeypatch, rng):
    def failing(*_):
        raise fk.SimulationError("No path was found.")

    monkeypatch.setattr("fkrare_learning.routes.descend", failing)
    (warning,) = route_warnings(fk.kernel(fk.model("queues-in-series", n=12)), rng)
    assert "nothing has checked" in warning
