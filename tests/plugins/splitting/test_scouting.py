import math
import re
import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest

import fkrare as fk
from answers import assert_mean, tandem
from fkrare_splitting import scouting

EXAMPLE = runpy.run_path(Path(__file__).parents[3] / "examples/two_channels.py")
CHANNELS = EXAMPLE["problem"](beta=7.0)


def by_total(model):
    return attrs.evolve(fk.model(model), importance=None)


def test_the_weight_that_the_scouts_bring_in_is_the_probability(rng):
    kernel = fk.kernel(by_total("tandem-queue:n=7"))
    runs = (scouting._hits(kernel.fork(), rng) for _ in range(60))
    assert_mean([sum(hits.weights.sum() for hits in run) for run in runs], tandem(7))


@pytest.mark.parametrize("algorithm", ["auto", "restart", "splitting", "adaptive", "alive"])
def test_a_hidden_route_is_warned_of_and_located(algorithm):
    with pytest.warns(fk.FkrareWarning):
        result = fk.estimate(CHANNELS, algorithm, replicates=2, rng=1)
    x, y = map(
        float, re.search(r"hides a route.*like \((.*), (.*?)\)", result.warnings[0]).groups()
    )
    assert x < 0
    assert y > 4  # on the way up to the other channel, which the visible one is below


def test_on_a_line_the_other_side_of_a_target_can_be_hidden(rng):
    walk = fk.Chain(lambda x, rng: x + 1 if rng.random() < 0.5 - 0.3 * np.sign(x) else x - 1)
    problem = fk.Problem(
        walk, start=0, reach=fk.Outside(-12, 12), horizon=50, importance=lambda x: x
    )
    assert "states like (-1" in scouting.hidden_routes(fk.kernel(problem), rng)[0]
    assert not scouting.hidden_routes(fk.kernel(attrs.evolve(problem, importance=abs)), rng)


@pytest.mark.parametrize("model", ["tandem-queue:n=15", "modulated-queue:n=15"])
def test_a_fair_importance_raises_no_alarm(model, rng):
    kernel = fk.kernel(by_total(model))
    assert not any(scouting.hidden_routes(kernel, rng) for _ in range(3))
    assert kernel.work > 0


def test_false_alarms_in_four_dimensions_are_as_rare_as_the_manual_says(rng):
    kernel, runs, rate = fk.kernel(by_total("ou-4d")), 30, 0.05
    alarms = sum(bool(scouting.hidden_routes(kernel.fork(), rng)) for _ in range(runs))
    assert alarms <= runs * rate + 4 * math.sqrt(runs * rate * (1 - rate))


def test_a_model_may_fail_where_only_the_scouts_go():
    def step(x, rng):
        across = x[1] + 1 if rng.random() < 0.01 else 0 * x[1]
        return x[0] + (1 if rng.random() < 0.3 else -1), across if across < 7 else math.nan

    def height(x):
        return x[0]

    problem = fk.Problem(
        fk.Chain(step), start=(1, 0), reach=fk.Above(40, height), before=fk.Below(0, height)
    )
    with pytest.raises(fk.ProblemError, match="NaN"):
        list(scouting._hits(fk.kernel(problem), np.random.default_rng(1)))
    assert fk.estimate(problem, rel_error=0.2, rng=1).warnings == ()
