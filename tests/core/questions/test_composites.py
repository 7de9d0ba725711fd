"""Tails, shortfalls, sensitivities and long-run quantiles, which are made of other questions."""

import math
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_answers, assert_close, ruin
from fkrare.errors import TimeLimitError
from fkrare.running.checkpoints.checkpoint import Checkpoint
from fkrare.running.phases import composing
from fkrare_learning import Learned

Q = stats.norm.sf
SAMPLES = Path(__file__).parents[2] / "samples"
QUEUE = fk.JumpProcess([1, -1], lambda x, load: (load, 1.0 * (x > 0)))
BUSY = fk.SteadyState(QUEUE, start=0, inside=fk.Above(10), parameters={"load": 0.5})
LOSS = fk.Problem.static(
    lambda rng, mean: mean * rng.exponential(), reach=fk.Above(4), parameters={"mean": 1.0}
)
WALK = fk.Problem(
    fk.Chain(lambda x, rng, noise: x + noise * rng.normal()),
    start=0.0,
    reach=fk.Above(30),
    horizon=25,
    at_horizon=True,
    parameters={"noise": 1.0},
)
QUESTIONS = {
    "tail": fk.Tail(LOSS, [1, 3, 5]),
    "shortfall": fk.Shortfall(LOSS, 0.1),
    "sensitivity": fk.Sensitivity(LOSS, "mean"),
    "expectation": fk.Expectation(LOSS, lambda x: 3 - x),
}


def test_a_tail_is_right_at_every_level_from_one_learning(monkeypatch):
    learnings, following = [], Learned.following
    monkeypatch.setattr(Learned, "following", lambda *x: learnings.append(1) or following(*x))
    curve = fk.estimate(fk.Tail(WALK, [34, 30, 32]), rel_error=0.01, rng=1).curve
    assert curve.levels.tolist() == [30, 32, 34]
    for level, chance, error in zip(
        curve.levels, curve.probabilities, curve.rel_errors, strict=True
    ):
        assert_close(chance, chance * error, Q(level / 5))
    assert len(learnings) == 1


@pytest.mark.parametrize("when", ["in the pilot", "before a hit"])
def test_a_tail_keeps_its_finished_levels_when_time_runs_out(monkeypatch, when):
    attempt = composing._attempt

    def until_the_last(request, *rest):
        if request.problem.reach.level == 1 and when == "in the pilot":
            raise TimeLimitError
        result = attempt(request, *rest)
        cut = {"log_probability": -math.inf, "nonzero": 0, "stopped_by": "max_time"}
        return attrs.evolve(result, **cut) if request.problem.reach.level == 1 else result

    monkeypatch.setattr(composing, "_attempt", until_the_last)
    with pytest.warns(fk.FkrareWarning) as caught:
        result = fk.estimate(QUESTIONS["tail"], rel_error=0.01, max_time=1000, rng=1)
    assert any("2 of the 3 levels" in str(each.message) for each in caught)
    assert (result.curve.levels.tolist(), result.stopped_by) == ([3, 5], "max_time")
    assert_close(result.value, result.std_error, math.exp(-5))


def test_a_lower_tail_goes_downward():
    draw = fk.Problem.static(lambda rng: rng.normal(), reach=fk.Below(0))
    result = assert_answers(Q(2), fk.Tail(draw, [-2, -1]))
    assert result.curve.levels.tolist() == [-1, -2]


@pytest.mark.studies("student")
@pytest.mark.parametrize(
    ("law", "precision"), [(stats.norm(), 0.003), (stats.t(4), 0.01)], ids=["normal", "student"]
)
def test_a_shortfall_and_its_quantile(law, precision):
    edge = law.isf(1e-3)
    question = fk.Shortfall(fk.Problem.static(law, reach=fk.Above(1)), 1e-3)
    result = assert_answers(law.expect(lb=edge, conditional=True), question, precision=precision)
    found = result.quantities["quantile"]
    assert_close(found.value, found.std_error, edge)


def test_an_infinite_shortfall_is_refused():
    heavy = fk.Problem.static(lambda rng: rng.pareto(0.8), reach=fk.Above(50))
    with pytest.raises(fk.SimulationError, match="seems infinite"):
        fk.estimate(fk.Shortfall(heavy, 1e-2), rng=1)


@pytest.mark.study
def test_a_tail_that_ends_abruptly_is_warned_of():
    capped = fk.Problem.static(lambda rng: min(rng.exponential(), 2.5), reach=fk.Above(1))
    with pytest.warns(fk.FkrareWarning, match="taken to end there"):
        result = fk.estimate(fk.Shortfall(capped, 0.2), rel_error=0.01, rng=1)
    assert_close(result.value, result.std_error, math.log(5) + 1 - 5 * math.exp(-2.5))


def test_a_percentile_of_the_wait():
    wait = fk.Chain(lambda x, rng: max(x - 1.5 * rng.exponential() + rng.exponential(), 0.0))
    long_run = fk.SteadyState(wait, start=0.0, inside=fk.Above(5))
    assert_answers(-3 * math.log(1.5e-2), fk.Quantile(long_run, 1e-2))


@pytest.mark.study
def test_the_elasticity_to_a_noise():
    assert_answers(6 * stats.norm.pdf(6) / Q(6), fk.Sensitivity(WALK, "noise"))


@pytest.mark.solves
def test_they_are_solved_where_they_can_be():
    assert fk.estimate(fk.Sensitivity(BUSY, "load")).value == pytest.approx(10, rel=1e-6)
    assert fk.estimate(fk.Quantile(BUSY, 1e-3)).value == 10
    # The worst thousandth has the lengths from 10 on, whose mean is 11, and 9 for the rest.
    worst = 9 + 2 * 2.0**-10 / 1e-3
    result = fk.estimate(fk.Shortfall(BUSY, 1e-3), rel_error=1e-3)
    assert_close(result.value, result.std_error, worst, precision=1e-3)
    overflow = fk.Problem(
        QUEUE, start=1, reach=fk.Above(9), before=fk.Below(0), parameters={"load": 0.5}
    )
    curve = fk.estimate(fk.Tail(overflow, [5, 50])).curve
    assert curve.probabilities == pytest.approx([ruin(1 / 3, 5), ruin(1 / 3, 50)], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Sensitivity(LOSS, "maen"), "mean"),
        (lambda: fk.Shortfall(LOSS, 99.9), "between 0 and 1"),
        (lambda: fk.Tail(QUESTIONS["tail"], [1]), "fk.Problem or an fk.SteadyState"),
        (lambda: fk.Tail(LOSS, [1, math.nan]), "levels"),
    ],
)
def test_a_bad_question_is_refused(make, message):
    with pytest.raises(fk.FkrareError, match=message):
        make()


@pytest.fixture(scope="module", params=QUESTIONS)
def asked(request):
    question = QUESTIONS[request.param]
    return question, fk.estimate(question, rng=1, workers=1)


def test_interrupts_and_workers_change_nothing(asked, tmp_path, monkeypatch):
    (question, expected), path = asked, tmp_path / "run.json"
    save, saves, interrupts = Checkpoint.save, iter(range(1, 10**6)), 0

    def interrupting(self, state, *, if_due=False):
        state = save(self, state)
        if if_due and next(saves) in (3, 8, 14):
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(Checkpoint, "save", interrupting)
    while True:
        try:
            result = fk.estimate(question, rng=1, workers=2, checkpoint=path)
            break
        except fk.Interrupted:
            interrupts += 1
    assert interrupts
    assert result == expected == fk.load(path)


def test_they_are_saved_merged_and_drawn(asked, tmp_path):
    question, result = asked
    result.save(tmp_path / "answer.json")
    assert fk.load(tmp_path / "answer.json") == result
    other = fk.estimate(question, rng=2)
    merged = fk.merge(result, other)
    assert min(result.value, other.value) < merged.value < max(result.value, other.value)
    assert merged.std_error < max(result.std_error, other.std_error)
    assert str(result.value) in result.to_csv()
    assert result.plot().axes


@pytest.mark.parametrize("name", ["shortfall", "expectation"])
def test_the_samples_open_and_go_on(name, tmp_path):
    saved, path = fk.load(SAMPLES / f"{name}-answer-format-1.json"), tmp_path / "run.json"
    path.write_text((SAMPLES / f"{name}-checkpoint-format-1.json").read_text())
    assert fk.load(path) == saved
    again = fk.estimate(QUESTIONS[name], rel_error=0.02, checkpoint=path)
    assert again.work > saved.work
    assert abs(again.value - saved.value) <= 4 * np.hypot(again.std_error, saved.std_error)
