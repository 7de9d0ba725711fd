"""A bound that the answer is held against."""

import pytest

import fkrare as fk
from answers import ruin

WALK = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
ANSWER = ruin(1 / 3, 6)


def problem(claim):
    return fk.Problem(WALK, start=1, reach=fk.Above(6), before=fk.Below(0), claim=claim)


@pytest.mark.parametrize(
    ("claim", "verdict", "words"),
    [
        (("<", 2 * ANSWER), True, "holds, as the whole interval is below"),
        ((">=", 2 * ANSWER), False, "fails, as the whole interval is below"),
        (("<=", ANSWER / 2), False, "fails, as the whole interval is above"),
        (("<", ANSWER), None, "cannot be told"),
    ],
)
def test_the_verdict_is_that_of_the_whole_interval(tmp_path, claim, verdict, words):
    fk.estimate(problem(claim), "monte-carlo", rng=1, workers=1).save(tmp_path / "result.fkr")
    result = fk.load(tmp_path / "result.fkr")
    assert result.verdict is verdict
    assert words in str(result)


@pytest.mark.solves
def test_other_questions_take_a_claim():
    steady = fk.SteadyState(WALK, start=0, inside=fk.Above(10), claim=("<", 1e-3))
    first = fk.FirstPassage(WALK, start=0, reach=fk.Above(10), claim=(">", 3000))
    assert [fk.estimate(each).verdict for each in (steady, first)] == [True, False]


@pytest.mark.parametrize("claim", [1e-9, ("=", 0.1), ("<", -1), ("<", "small")])
def test_a_claim_is_a_comparison_and_a_bound(claim):
    with pytest.raises(fk.ProblemError, match="claim"):
        problem(claim)
