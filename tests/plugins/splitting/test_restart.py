import math

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import (
    REFERENCES,
    ROUGH,
    absorption,
    assert_close,
    assert_estimates,
    reference,
    ruin,
    tandem,
)

LEAPS = {4: 0.03, 1: 0.17, -1: 0.6, -3: 0.2}


def leap(x, rng):
    return x + rng.choice(list(LEAPS), p=list(LEAPS.values()))


def leaps(x):
    return [(x + move, chance) for move, chance in LEAPS.items()]


@pytest.mark.study
@pytest.mark.parametrize("algorithm", ["restart", "splitting"])
@pytest.mark.parametrize(
    "model",
    [
        "tandem-queue:n=10,buffer=separate,service=[3,2]",
        "modulated-queue:n=10,buffer=separate",
        "two-half-planes:n=20",
        "ou-escape:n=10",
        "infinite-server:n=20",
    ],
)
def test_reference_values_without_a_pilot(model, algorithm):
    result = assert_estimates(reference(model), fk.model(model), algorithm, precision=ROUGH)
    assert result.pilot_work == 0


@pytest.mark.study
@pytest.mark.parametrize("model", ["metropolis-well:n=10", "ou-4d:n=40"])
def test_simulated_reference_values(model):
    (row,) = (row for row in REFERENCES if row["model"] == model)
    result = fk.estimate(fk.model(model), "restart", rel_error=0.02, rng=1, workers=1)
    error = math.hypot(result.std_error, row["std_error"])
    assert_close(result.probability, error, row["probability"], precision=0.025)


@pytest.mark.parametrize("ratio", [2, 1.4, [1, 3, 1.5, 2, 1, 2.5, 1.2, 2, 1, 1.1]])
def test_one_step_may_cross_several_levels_either_way(ratio):
    answer = absorption(1, leaps, lambda x: x >= 12, lambda x: x <= 0)
    problem = fk.Problem(fk.Chain(leap), start=1, reach=fk.Above(12), before=fk.Below(0))
    algorithm = fk.algorithm("restart", levels=range(2, 12), ratio=ratio)
    result = assert_estimates(answer, problem, algorithm, precision=0.005)
    reaching_7 = absorption(1, leaps, lambda x: x >= 7, lambda x: x <= 0)
    assert result.levels[5].probability == pytest.approx(reaching_7, rel=0.02)


@pytest.mark.study
@pytest.mark.parametrize("levels", [[2, 4, 5, 8], [-5, 0, 3, 6, 9, 50]])
def test_the_target_may_be_entered_at_any_level(levels):
    """The importance drops to nothing at 10, and soars at 12, both inside the target."""
    answer = absorption(1, leaps, lambda x: x >= 10, lambda x: x <= 0)
    problem = fk.Problem(
        fk.Chain(leap),
        start=1,
        reach=fk.Above(10),
        before=fk.Below(0),
        importance=lambda x: -9 if x == 10 else 99 if x == 12 else x,
    )
    assert_estimates(
        answer, problem, fk.algorithm("restart", levels=levels, ratio=2), precision=0.005
    )


def test_random_starts_on_different_levels_and_in_both_sets():
    walk = fk.model("gamblers-ruin:top=6")
    problem = attrs.evolve(
        walk, start=lambda rng: rng.choice([0, 1, 4, 6], p=[0.3, 0.6, 0.09, 0.01])
    )
    answer = 0.6 * ruin(0.25, 6) + 0.09 * ruin(0.25, 6, 4) + 0.01
    assert_estimates(answer, problem, "restart:levels=[2,3,4,5],ratio=3")


def test_levels_from_a_pilot_on_request():
    result = assert_estimates(tandem(8), fk.model("tandem-queue:n=8"), "restart:pilot=true")
    assert result.pilot_work > 0


@pytest.mark.parametrize("algorithm", ["restart:max_retrials=1000000", "splitting"])
def test_an_exploding_population_is_stopped_with_advice(algorithm):
    with pytest.raises(fk.SimulationError, match=r"exploded.*fk.check"):
        fk.estimate(fk.model("tandem-queue"), fk.algorithm(algorithm, scale=3), rng=1)


@pytest.mark.study
def test_a_strict_subsolution_shrinks_the_population():
    """Dean and Dupuis have means of 23 and 8, and maxima of 2877 and 628."""
    plain, strict = (
        fk.estimate(
            fk.model("tandem-queue"),
            fk.algorithm("splitting", scale=scale),
            replicates=20_000,
            rng=1,
        )
        for scale in (1.0, 0.93)
    )
    assert 2.5 < plain.peak_population.mean / strict.peak_population.mean < 5
    assert plain.peak_population.maximum > 2 * strict.peak_population.maximum
    assert plain.decay_rate == pytest.approx(
        -math.log(reference("tandem-queue:n=30")) / 30, abs=0.01
    )
    assert 1.85 * plain.decay_rate < plain.second_moment_rate < 2 * plain.decay_rate


def test_the_general_mechanism():
    offspring = [[0.2], [0.5, 0.25, 0.55], [0.3, 0.5, 0.5, 0.5, 0.5]]
    algorithm = fk.algorithm("splitting", offspring=offspring)
    assert_estimates(tandem(6), fk.model("tandem-queue:n=6"), algorithm)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("splitting:offspring=[[1,0.5,0.4]]", "biased.*0.9"),
        ("splitting:offspring=[[0.5,1,1]]", "add up to 1"),
        ("splitting:offspring=[[1,0.5,0.5]],ratio=2", "not both"),
        ("restart:levels=[2],ratio=0.5", "at least 1"),
        ("restart:levels=[2],scale=0.9", "one only"),
        ("restart:scale=0.9", "must be a subsolution"),
    ],
)
def test_options_that_cannot_be_honoured(spec, message):
    with pytest.raises(fk.OptionError, match=message):
        fk.estimate(fk.model("gamblers-ruin"), spec)


@pytest.mark.parametrize("algorithm", ["restart", "fixed-effort"])
def test_the_probability_by_each_time(algorithm):
    problem = fk.Problem(fk.BrownianMotion(), start=0, reach=fk.Above(3), horizon=4)
    timing = fk.estimate(problem, algorithm, rel_error=0.005, rng=1).timing
    for index in (9, 14, 19):
        answer = 2 * stats.norm.sf(3 / math.sqrt(timing.times[index]))
        estimate = timing.probabilities[index]
        assert_close(estimate, estimate * timing.rel_errors[index], answer, precision=ROUGH)


def test_the_mean_escape_time():
    """Of a birth and death process, by its recursion for the times to go up by one."""
    step = total = 0.0
    for busy in range(40):
        step = (1 + busy * step) / 20
        total += step * (busy >= 20)
    result = fk.estimate(fk.model("infinite-server"), "restart", rel_error=0.007, rng=1)
    assert_close(result.mean_escape_time.value, result.mean_escape_time.std_error, total)


def test_a_rate_of_escape_that_has_not_settled_is_refused():
    problem = fk.Problem(fk.BrownianMotion(), start=0, reach=fk.Above(3), horizon=1)
    result = fk.estimate(problem, "restart", rel_error=0.02, rng=1)
    with pytest.raises(fk.SimulationError, match="longer horizon"):
        _ = result.mean_escape_time
    assert np.all(np.diff(result.timing.probabilities) >= 0)


@pytest.mark.parametrize("horizon", [11, 47])
def test_the_mean_escape_time_of_a_chain_with_an_awkward_horizon(horizon):
    coin = fk.Chain(lambda x, rng: 1.0 * (rng.random() < 0.01))
    problem = fk.Problem(coin, start=0.0, reach=fk.Above(1), horizon=horizon)
    mean = fk.estimate(problem, "monte-carlo", replicates=1_000_000, rng=1).mean_escape_time
    assert_close(mean.value, mean.std_error, 100, precision=0.005)
