"""When learning begins again."""

import math

import pytest

import fkrare as fk
from answers import assert_estimates, ruin
from fkrare_learning import rounds
from walks import walk


@pytest.fixture
def begun(monkeypatch):
    """The trainings so far. No round of the first agrees with its usual estimate."""
    trainings, learn, agrees = [], rounds.learn, rounds._agrees

    def recorded(begin, kernel):
        return learn(lambda: trainings.append(begin()) or trainings[-1], kernel)

    def lost_at_first(training, *rest):
        return training is not trainings[0] and agrees(training, *rest)

    monkeypatch.setattr(rounds, "learn", recorded)
    monkeypatch.setattr(rounds, "_agrees", lost_at_first)
    return trainings


def test_fits_that_keep_losing_the_way_are_given_up_for_a_new_start(begun):
    assert_estimates(ruin(0.25, 12), walk(0.25, 12), "learned")
    assert len(begun) == 2


def test_a_new_start_that_finds_far_less_than_the_first_is_warned_of(begun, monkeypatch):
    usual = rounds.Training.usual
    tenfold_at_first = property(lambda it: usual.fget(it) + math.log(10) * (it is begun[0]))
    monkeypatch.setattr(rounds.Training, "usual", tenfold_at_first)
    with pytest.warns(fk.FkrareWarning, match="underrates"):
        fk.estimate(walk(0.25, 12), "learned", rel_error=0.05, rng=1, workers=1)
