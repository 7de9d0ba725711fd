"""What `auto` picks, and how it changes course."""

import math

import attrs
import pytest

import fkrare as fk
from answers import ROUGH, assert_close, assert_estimates, ruin, tandem
from fkrare_cooling import descend
from fkrare_splitting import best_splitting

QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 3.0))
LINE = fk.Problem(QUEUE, start=1, reach=fk.Above(12), before=fk.Below(0))
QUEUES = fk.model("queues-in-series", n=12, service=[4.5, 4.5])


@pytest.mark.parametrize(
    ("problem", "error", "picked"),
    [
        (fk.model("gamblers-ruin:top=3"), 0.2, "monte-carlo"),
        (LINE, 0.2, "restart"),
        (QUEUES, 0.3, "cooling"),
        (QUEUES, 0.02, "learned"),
        (fk.model("gaussian-mean"), 0.2, "importance-sampling"),
    ],
)
def test_it_says_what_it_picked(problem, error, picked):
    result = fk.estimate(problem, rel_error=error, rng=1)
    assert result.algorithm.startswith(picked)
    assert result.notes == (f"The algorithm auto picked {picked}.",)


def failing(*_):
    raise fk.SimulationError("It went wrong. Do this.")


def test_if_the_learning_fails_it_goes_on_cooling(monkeypatch):
    monkeypatch.setattr("fkrare_learning.rounds.learn", failing)
    result = fk.estimate(QUEUES, rel_error=0.1, rng=1)
    assert result.algorithm.startswith("cooling")
    assert result.notes[0].endswith("It went wrong.")
    assert_close(result.probability, result.std_error, tandem(12), 0.12)


def test_if_the_search_fails_it_splits_and_warns(monkeypatch):
    monkeypatch.setattr("fkrare_auto.algorithm.descend", failing)
    monkeypatch.setattr("fkrare_learning.routes.descend", failing)
    with pytest.warns(fk.FkrareWarning, match="nothing has checked"):
        result = assert_estimates(tandem(12), QUEUES, precision=ROUGH)
    assert result.algorithm.startswith("fixed-effort")


def test_a_search_that_lags_does_not_vouch_for_a_score(rng):
    kernel = fk.kernel(QUEUES)
    descent = descend(kernel, rng)
    for lags in (False, True):
        splitting, cost = best_splitting(kernel, rng, attrs.evolve(descent, lags=lags))
        assert cost < math.inf
        assert splitting._is_checked != lags


@pytest.mark.study
def test_where_cooling_stalls_the_score_leads_and_the_run_says_so():
    with pytest.warns(fk.FkrareWarning, match="nothing has checked"):
        assert_estimates(ruin(0.25, 150), fk.model("gamblers-ruin:top=150"))


@pytest.mark.study
def test_on_a_line_the_score_can_hide_nothing():
    result = fk.estimate(attrs.evolve(LINE, reach=fk.Above(300)), rel_error=0.01, rng=1)
    assert_close(math.exp(result.log_probability + 300 * math.log(3)), result.rel_error * 2, 2)
