"""Levels, against inverted closed forms."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import PRECISION, ROUGH, assert_close, ruin
from fkrare.questions.heights import AtHeight
from fkrare.questions.parts import Progress
from fkrare.questions.search import Search

WALK = fk.JumpProcess([1, -1], lambda x, down: (1.0, down))
SURPLUS = fk.Chain(lambda x, rng: x + 1.5 * rng.exponential() - rng.exponential())


def overflow(down):
    event = {"reach": fk.Above(2), "before": fk.Below(0), "parameters": {"down": down}}
    return fk.Problem(WALK, start=1, **event)


def assert_quantile(problem, probability, log_tail, algorithm="auto"):
    """The error is held to the probability at the level, and so is each point of the curve."""
    question = fk.Quantile(problem, probability)
    result = fk.estimate(question, algorithm, rel_error=PRECISION, rng=1, workers=1)
    here, further = (log_tail(result.value + each) for each in (0, result.std_error))
    assert_close(math.exp(here), probability * abs(further - here), probability, 1.1 * ROUGH)
    curve = result.curve
    assert np.all(abs(curve.log_probabilities - log_tail(curve.levels)) < 4 * curve.rel_errors)
    assert curve.rel_errors.max() < 0.5
    assert curve.log_probabilities[0] > min(math.log(probability) / 3, -4)
    return result


@pytest.mark.study
def test_the_level_that_brownian_motion_passes_once_in_1e12():
    highest = fk.Problem(fk.BrownianMotion(), start=0, reach=fk.Above(1), horizon=1)
    assert_quantile(highest, 1e-12, lambda x: math.log(2) + stats.norm.logsf(x), "learned")


@pytest.mark.study
def test_the_capital_against_ruin_at_any_time_is_a_negative_level():
    loss = fk.Problem(SURPLUS, start=0.0, reach=fk.Below(-1), horizon=math.inf)
    result = assert_quantile(loss, 1e-4, lambda x: x / 3 - math.log(1.5), "restart")
    interval = result.confidence_interval()
    assert interval.low < result.value < interval.high < 0


SEARCH = Search(
    fk.Problem(SURPLUS, start=0.0, reach=fk.Above(1), horizon=9),
    1e-4,
    {"heights": np.array([0.0, 8.0]), "atoms": np.array([])},
    fills=True,
)
FLANKS = {23.0: (1.0, 0.1), 29.0: (-1.0, 0.1)}  # so the level is 26, and the decay 1/3


def found(miss, error, **more):
    logs, covariance = np.array([math.log(1e-4) + miss]), np.array([[error**2]])
    return Progress(log_means=logs, covariance=covariance, replicates=100, finished=False, **more)


def tried(levels):
    return {level: found(*numbers) for level, numbers in (FLANKS | levels).items()}


def test_a_nearer_level_that_was_tried_roughly_is_refined():
    known = tried({26.6: (-0.2, 0.02)})
    nearer = SEARCH.next_quota(known, 0.01).key
    assert nearer == pytest.approx(26.0)
    quota = SEARCH.next_quota(known | {nearer: found(-0.15, 0.1)}, 0.01)
    assert (quota.key, quota.replicates) == (nearer, 301)


def test_a_level_that_differs_from_the_nearest_by_noise_gives_no_decay():
    reading = SEARCH.reading(tried({25.16 - 1e-6: (0.53, 0.11), 25.16: (0.28, 0.04)}))
    assert reading.value == pytest.approx(26.0)


def test_two_levels_that_noise_has_put_out_of_order_do_not_send_the_search_far_away():
    misses = {36.8: 0.71, 38.3: 0.28, 39.25: -0.49, 40.1: 0.07}
    known = {level: found(miss, 0.22) for level, miss in misses.items()}
    assert 40.1 < SEARCH.next_quota(known, 0.05).key < 42


def test_the_trial_of_a_level_ends_if_its_replicates_cost_nothing(monkeypatch, rng):
    monkeypatch.setattr("fkrare.questions.parts._TRIAL_EFFORT", 1e4)
    kernel, algorithm = fk.kernel(overflow(2.0)), Mock()
    none = fk.algorithm("monte-carlo").run(fk.kernel(fk.model("gamblers-ruin")), 1, rng)
    algorithm.run.side_effect = [none] * 20
    assert AtHeight(kernel.problem).try_out(algorithm, kernel, rng) == ()


def test_a_wild_secant_cannot_shrink_the_error():
    reading = SEARCH.reading(tried({26 - 1e-6: (0.6, 0.11), 26.0: (0.0, 0.05)}))
    assert reading.std_error > 0.05 * 3 / 5


def test_a_jump_between_adjacent_levels_must_stand_out_from_the_noise():
    known = tried({}) | {26.0: found(0.1, 0.1, trial=(26.0,)), 26 + 1e-8: found(-0.1, 0.1)}
    quota = SEARCH.next_quota(known, 0.25)
    assert (quota.key, quota.replicates) == (26 + 1e-8, 301)


def test_a_curve_that_contradicts_itself_gives_no_narrow_interval():
    sound = SEARCH.reading(tried({26.0: (0.0, 0.02)}))
    reading = SEARCH.reading(tried({26.0: (0.0, 0.02), 15.0: (0.2, 0.05)}))
    assert not sound.warnings
    assert "which cannot be" in reading.warnings[0]
    assert reading.std_error > 1 > 10 * sound.std_error


def test_a_flank_is_refined_even_if_its_first_replicates_warn():
    known = tried({26.0: (0.0, 0.04)}) | {29.0: found(-1.0, 0.36, has_warnings=True)}
    assert SEARCH.next_quota(known, 0.05).key == 29.0


@pytest.mark.study
@pytest.mark.parametrize("probability", [0.5, 1e-3])
def test_a_level_at_the_horizon_far_from_the_start(probability):
    drifting = fk.Chain(lambda x, rng: x + 10 + rng.normal())
    end = fk.Problem(drifting, start=0.0, reach=fk.Above(0), horizon=9, at_horizon=True)
    assert_quantile(end, probability, lambda x: stats.norm.logsf(x, 90, 3), "monte-carlo")


@pytest.mark.study
def test_a_heavy_tail():
    claim = fk.Problem(
        fk.Chain(lambda x, rng: rng.pareto(2.5)), start=0.0, reach=fk.Above(1), horizon=1
    )
    assert_quantile(claim, 1e-3, lambda x: -2.5 * np.log1p(x))


@pytest.mark.parametrize(("probability", "level"), [(1e-9, 30), (1.3e-3, 10), (0.5, 2)])
def test_the_least_buffer_is_a_whole_number(probability, level):
    result = fk.estimate(fk.Quantile(overflow(2.0), probability), rel_error=ROUGH, rng=1, workers=1)
    assert result.value == level
    assert result.std_error < 0.01
    assert_close(
        result.probability, result.probability * result.rel_error, ruin(1 / 3, level), ROUGH
    )


def test_a_level_too_near_to_call_has_both_in_its_interval():
    question = fk.Quantile(overflow(2.0), ruin(1 / 3, 8))
    result = fk.estimate(question, rng=1)
    interval = result.confidence_interval(0.9999)
    assert (interval.low, interval.high) == (8, 9)
    assert result.std_error > 0


@pytest.mark.study
def test_a_lattice_finer_than_the_error():
    result = fk.estimate(fk.Quantile(overflow(1.1), 1e-3), rel_error=0.01, rng=1, workers=1)
    assert result.value == math.ceil(math.log(0.1 / 1e-3 + 1) / math.log(1.1))


@pytest.mark.study
def test_a_level_that_cannot_be_passed_is_the_answer_with_a_warning():
    heads = fk.Chain(lambda x, rng: x + (rng.random() < 0.5))
    question = fk.Quantile(fk.Problem(heads, start=0, reach=fk.Above(3), horizon=4), 1e-6)
    with pytest.warns(fk.FkrareWarning, match="No path was found to get beyond the level 4"):
        assert fk.estimate(question, "learned", rng=1).value == 5


@pytest.mark.parametrize(
    ("problem", "probability", "message"),
    [
        (overflow(2.0), 0.999, "For a confidence of 0.999, give 0.001"),
        (overflow(2.0), 1, "between 0 and 1"),
        (overflow(2.0), "1e-9", "between 0 and 1"),
        ("tandem-queue", 0.1, "of an fk.Problem"),
        (fk.Problem(SURPLUS, start=0.0, reach=fk.Outside(-3, 3), horizon=9), 0.1, "absolute value"),
    ],
)
def test_bad_input(problem, probability, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.Quantile(problem, probability)
