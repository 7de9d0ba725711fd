"""Mean times, against sums, quadrature and linear solves."""

import math
import runpy
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

import fkrare as fk
from answers import ROUGH, assert_answers, assert_close, birth_and_death

QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))
COVERAGE = runpy.run_path(Path(__file__).parents[3] / "examples/question_coverage.py")


def climb(rates, start, top):
    masses, up = birth_and_death(rates, top + 1)
    return (masses.cumsum() / masses / up)[start:top].sum()


@pytest.mark.study
@pytest.mark.parametrize(
    ("algorithm", "top"), [("learned", 40), ("restart", 10), ("splitting", 10)]
)
def test_the_mean_time_to_overflow_is_that_of_a_rate(algorithm, top):
    question = fk.FirstPassage(QUEUE, start=0, reach=fk.Above(top))
    result = assert_answers(2.0 ** (top + 1) - top - 2, question, algorithm)
    assert result.quantities["rate"].value == pytest.approx(1 / result.value)
    assert any("close to exponential" in note for note in result.notes)
    with pytest.raises(fk.OptionError, match="Read `value`"):
        _ = result.probability


@pytest.mark.study
@pytest.mark.parametrize(("start", "top"), [(0, 3), (19, 20)], ids=["short", "from near the top"])
def test_a_time_that_is_not_exponential_has_no_rate(start, top):
    question = fk.FirstPassage(QUEUE, start=start, reach=fk.Above(top))
    assert not assert_answers(climb(QUEUE.rates, start, top), question).quantities


@pytest.mark.study
def test_a_time_beyond_the_range_of_floats():
    process = fk.JumpProcess([1, -1], lambda x: (1e-3, 1.0 * (x > 0)))
    question = fk.FirstPassage(process, start=0, reach=fk.Above(110))
    with pytest.warns(fk.FkrareWarning, match="Read log_value"):
        result = fk.estimate(question, "learned", rel_error=ROUGH, rng=1, workers=1)
    ratio = math.exp(result.log_value - 110 * math.log(1e3))
    assert_close(ratio, result.rel_error, 0.999**-2, ROUGH)
    assert "e+3" in str(result)


@pytest.mark.study
@pytest.mark.parametrize("algorithm", ["learned", "fixed-effort"])
def test_an_autoregression(algorithm):
    question = fk.FirstPassage(COVERAGE["AUTOREGRESSION"], start=0.0, reach=fk.Above(7))
    assert_answers(COVERAGE["autoregression_passage"](7), question, algorithm)


@pytest.mark.study
def test_a_change_of_wells():
    """At a longer step than the default, which is dear."""
    grid = np.linspace(-3, 1, 400_001)
    height = 2 * (grid**4 / 4 - grid**2 / 2) / 0.15**2
    inner = integrate.cumulative_trapezoid(np.exp(-height), grid, initial=0)
    ahead = grid >= -1
    answer = 2 / 0.15**2 * integrate.trapezoid(np.exp(height[ahead]) * inner[ahead], dx=1e-5)
    question = fk.FirstPassage(fk.Diffusion(lambda x: x - x**3, 0.15), start=-1, reach=fk.Above(1))
    assert_answers(answer, question, "learned", "euler-bridge:dt=0.005")


def test_a_drift_that_leads_there():
    result = assert_answers(
        5.0, fk.FirstPassage(fk.BrownianMotion(2.0), start=0, reach=fk.Above(10))
    )
    assert any("plain paths" in note for note in result.notes)


@pytest.mark.study
def test_a_well_on_the_way_holds_most_of_the_time():
    def rates(x):
        return 1.0, np.where((x > 8) & (x <= 16), 0.25, 4.0) * (x > 0)

    question = fk.FirstPassage(fk.JumpProcess([1, -1], rates), start=0, reach=fk.Above(26))
    assert_answers(climb(rates, 0, 26), question)


@pytest.mark.study
def test_a_trap_that_one_path_in_a_million_falls_into_holds_most_of_the_time():
    def rates(x):
        return np.where(x < 16, 0.25, 4.0), 1.0 * (x > 0)

    question = fk.FirstPassage(fk.JumpProcess([1, -1], rates), start=26, reach=fk.Above(28))
    assert_answers(climb(rates, 26, 28), question)


@pytest.mark.study
def test_the_mean_time_to_failure_of_a_repairable_system():
    """The linear system is too ill-conditioned for floats, so it is solved in fractions."""
    model = fk.model("repairable-system")
    states = list(np.ndindex(5, 6, 3))
    rows = [dict.fromkeys([state], Fraction(0)) | {"time": Fraction(1)} for state in states]
    for state, row in zip(states, rows, strict=True):
        rates = model.evaluate(model.process.rates, np.array(state, dtype=float))
        for jump, rate in zip(model.process.jumps.astype(int), map(Fraction, rates), strict=True):
            row[state] += rate
            if rate and (after := tuple((state + jump).tolist())) in states:
                row[after] = -rate
    while len(rows) > 1:
        state, pivot = states.pop(), rows.pop()
        for row in (each for each in rows if state in each):
            factor = row[state] / pivot[state]
            row |= {key: row.get(key, 0) - factor * value for key, value in pivot.items()}
            del row[state]
    question = fk.FirstPassage(model.process, start=(0, 0, 0), reach=model.reach)
    assert_answers(float(rows[0]["time"] / rows[0][0, 0, 0]), question)


@pytest.mark.parametrize(
    ("rates", "message"),
    [(lambda x: (1.0, 2.0), "may be infinite"), (lambda x: (1.0 * x, 2.0 * x), "is infinite")],
    ids=["drifts away", "dies out"],
)
def test_an_infinite_mean_is_refused(rates, message, monkeypatch):
    monkeypatch.setattr("fkrare.questions.survey._BUDGET", 1e8)
    with pytest.raises(fk.SimulationError, match=message):
        fk.estimate(
            fk.FirstPassage(fk.JumpProcess([1, -1], rates), start=2, reach=fk.Above(9)), rng=1
        )


def test_a_start_in_the_target_is_refused():
    with pytest.raises(fk.ProblemError, match="the time is 0"):
        fk.estimate(fk.FirstPassage(QUEUE, start=5, reach=fk.Above(3)))


@pytest.mark.study
def test_nucleation_on_a_lattice():
    """The answer is a linear solve on the classes of symmetry."""

    def flip(s, rng):
        i, j, s = rng.integers(4), rng.integers(4), s.copy()
        field = s[(i + 1) % 4, j] + s[(i - 1) % 4, j] + s[i, (j + 1) % 4] + s[i, (j - 1) % 4] + 0.3
        if rng.random() < math.exp(-2.4 * s[i, j] * field):
            s[i, j] = -s[i, j]
        return s

    question = fk.FirstPassage(fk.Chain(flip), start=-np.ones((4, 4)), reach=fk.Above(8, np.sum))
    assert_answers(1.32826e8, question, precision=0.05)
