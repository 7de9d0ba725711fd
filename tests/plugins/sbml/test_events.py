import math as m

import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_estimates, assert_mean
from fkrare_sbml import loads
from sbml_files import event, immigration, math, parameter, reaction, sbml, species, tag


def still(*events, times=(0, 0.5, 1, 1.5, 2, 3.5), name="X"):
    """A path on which only the events change anything."""
    text = immigration("0", "0", 1, [parameter("next", 1)], Events=events)
    return loads(text).simulate(times)[name][0].tolist()


@pytest.mark.parametrize(
    ("trigger", "at_first", "expected"),
    [
        ("time >= 1", True, [1, 1, 2, 2, 2, 2]),
        ("k < time", True, [1, 1, 2, 2, 2, 2]),
        ("time == 1", True, [1, 1, 2, 2, 2, 2]),
        ("time >= 0", True, [1] * 6),
        ("time >= 0", False, [2] * 6),
        ("time > 0", True, [2] * 6),
        ("time < 1", False, [2] * 6),
        ("time <= 1", True, [1] * 6),
        ("X >= 1", True, [1] * 6),
        ("X >= 1", False, [2] * 6),
        ("time > 0.7 && time < 0.70001", True, [1, 1, 2, 2, 2, 2]),
        ("sin(2 * pi * time) < -0.5", True, [1, 1, 2, 2, 4, 8]),
    ],
)
def test_an_event_fires_when_its_trigger_turns_true(trigger, at_first, expected):
    assert still(event("e", trigger, {"X": "2 * X"}, at_first=at_first)) == expected


def test_an_event_may_set_the_time_of_its_own_next_firing():
    dose = event("dose", "time >= next", {"X": "X + 10", "next": "next + 1"})
    assert still(dose) == [1, 1, 11, 11, 21, 31]


def test_events_of_one_instant_read_one_state_and_may_set_off_others():
    swap = event("a", "time >= 1", {"X": "k + 4"}), event("b", "time >= 1", {"k": "X + 1"})
    assert still(*swap, times=[1]) + still(*swap, times=[1], name="k") == [5, 2]
    assert still(*swap, event("c", "X > 4", {"X": "X * k"}), times=[1]) == [10]


def test_an_event_sets_a_concentration():
    text = sbml(
        [species("X", hasOnlySubstanceUnits=False)],
        [reaction("r", "X >", "0")],
        size=100,
        Events=[event("e", "time >= 1", {"X": "0.07"})],
    )
    assert loads(text).simulate([1])["X"] == 7


RANKED = tag("priority", math("1"))
REFUSED = {
    "late has a delay": [event("late", "X > 1", {"X": "0"}, more=tag("delay", math("1")))],
    "half gives X an amount that is negative or not whole": [
        event("half", "time > 1", {"X": "X / 2"})
    ],
    "less gives X an amount that is negative": [event("less", "time > 1", {"X": "X - 2"})],
    "a and b have priorities": [event(x, "X > 1", {"X": "0"}, more=RANKED) for x in "ab"],
    "a and b would affect each other": [
        event(x, "X > 1", {"X": "X + 1"}, early=False) for x in "ab"
    ],
    "Two resets change the same": [event(x, "time > 1", {"X": n}) for x, n in ("a2", "b3")],
}


@pytest.mark.parametrize("message", REFUSED)
def test_events_with_no_clear_law_are_refused(message):
    with pytest.raises(fk.ProblemError, match=message):
        still(*REFUSED[message])


def test_a_reset_on_a_count_keeps_it_below_the_threshold():
    text = immigration("3", "0", Events=[event("e", "X >= 5", {"X": "0"})])
    counts, total = loads(text).simulate([2], paths=10_000, rng=1)["X"], np.arange(80)
    assert counts.max() == 4
    assert_mean(counts, stats.poisson.pmf(total, 6) @ (total % 5))


@pytest.mark.study
def test_a_rare_event_after_a_dose():
    text = immigration(death="0.5 * X", Events=[event("dose", "time >= 7", {"X": "X + 40"})])
    left = np.arange(41)
    answer = stats.binom.pmf(left, 40, m.exp(-1.5)) @ stats.poisson.sf(
        34 - left, 2 * (1 - m.exp(-5))
    )
    assert_estimates(answer, loads(text).problem(reach="X >= 35", horizon=10, at_horizon=True))
