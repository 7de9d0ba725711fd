"""Each hard problem with no options."""

import math
import runpy
from pathlib import Path

import pytest

import fkrare as fk
from answers import ROUGH, assert_close

CASES = runpy.run_path(Path(__file__).parents[3] / "examples/hard_problems.py")["CASES"]
FINER = {"deadline": 0.003}
"""Its replicates are cheap, so the test can look for a smaller bias."""


@pytest.mark.studies(
    "cascade",
    "credit",
    "deadline",
    "epidemic",
    "futile-cycle",
    "heat-ring",
    "pipeline",
    "six-queues",
    "tandem-both",
    "tandem-second",
    "tandem-total",
    "two-channels",
)
@pytest.mark.parametrize("name", sorted(CASES.keys() - {"mueller-brown", "deep-ruin"}))
def test_it_is_right(name):
    problem, log_answer, _ = CASES[name]
    result = fk.estimate(problem, rel_error=FINER.get(name, ROUGH), rng=1, workers=1)
    assert_close(math.exp(result.log_probability - log_answer), result.rel_error, 1.0, ROUGH)


@pytest.mark.study
def test_a_ruin_too_deep_to_cool():
    problem, log_answer, _ = CASES["deep-ruin"]
    with (
        pytest.warns(fk.FkrareWarning, match="too small for a float"),
        pytest.warns(fk.FkrareWarning, match="nothing has checked"),
    ):
        result = fk.estimate(problem, rel_error=ROUGH, rng=1, workers=1)
    assert_close(math.exp(result.log_probability - log_answer), result.rel_error, 1.0, ROUGH)


@pytest.mark.study
def test_the_transition_of_mueller_and_brown():
    """At a longer step than the default, which is dear. The answer itself is good to 3%."""
    problem, log_answer, error = CASES["mueller-brown"]
    result = fk.estimate(problem, backend="euler-bridge:dt=2e-5", rel_error=0.02, rng=1, workers=1)
    ratio = math.exp(result.log_probability - log_answer)
    assert_close(ratio, math.hypot(result.rel_error, error), 1.0, math.hypot(0.02, error))
