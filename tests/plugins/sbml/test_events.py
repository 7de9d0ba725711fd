import math as m

import numpy as np
import pytest
from scipy import integrate, stats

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


def ranked(name, priority, trigger, changes, **more):
    return event(name, trigger, changes, more=tag("priority", math(str(priority))), **more)


FLAGS = [parameter(name, 0) for name in "abcd"]
AT_1 = "time >= 1"
IN_TURN = {
    "the higher priority goes first": (
        7,
        [ranked("low", 1, AT_1, {"X": "7"}), ranked("high", 2, AT_1, {"X": "3"})],
    ),
    "a late value sees what went before": (
        8,
        [ranked("p", 1, AT_1, {"X": "2 * X"}, early=False), ranked("q", 2, AT_1, {"X": "X + 3"})],
    ),
    "an early one does not": (
        2,
        [ranked("p", 1, AT_1, {"X": "2 * X"}), ranked("q", 2, AT_1, {"X": "X + 3"})],
    ),
    "a trigger holds only between two others": (
        9,
        [
            ranked("p", 2, AT_1, {"a": "1"}),
            ranked("q", 1, AT_1, {"b": "1"}),
            ranked("r", 3, "a > b", {"X": "9"}),
        ],
    ),
    "whichever of them goes first": (
        9,
        [
            event("p", AT_1, {"a": "1"}),
            event("q", AT_1, {"b": "1"}),
            event("r", "a != b", {"X": "9"}),
        ],
    ),
    "one that is not persistent is cancelled": (
        1,
        [
            ranked("p", 2, AT_1, {"a": "1"}),
            ranked("q", 1, "time >= 1 && a < 1", {"X": "9"}, persistent=False),
        ],
    ),
    "a priority is read when it is needed": (
        5,
        [
            ranked("p", 9, AT_1, {"a": "4"}),
            ranked("q", "a", AT_1, {"X": "6"}),
            ranked("r", 2, AT_1, {"X": "5"}),
        ],
    ),
    "a cascade of five": (
        50,
        [
            event("p", AT_1, {"a": "1"}),
            *(event(f"to_{y}", f"{x} > 0", {y: "1"}) for x, y in ("ab", "bc", "cd")),
            event("last", "d > 0", {"X": "50"}),
        ],
    ),
    "a cascade from the start": (
        4,
        [event("p", "X > 0", {"a": "1"}, at_first=False), event("q", "a > 0", {"X": "4"})],
    ),
    "two that agree": (5, [event(name, AT_1, {"X": "5"}) for name in "pq"]),
}


@pytest.mark.parametrize("name", IN_TURN)
def test_events_are_executed_in_turn(name):
    expected, events = IN_TURN[name]
    network = loads(immigration("0", "0", 1, FLAGS, Events=events))
    assert network.simulate([2])["X"] == expected


def test_equal_priorities_are_chosen_among_at_random():
    events = [ranked(f"e{k}", 1, AT_1, {"X": str(k)}) for k in (0, 1, 5)]
    counts = loads(immigration("0", "0", Events=events)).simulate([2], paths=20_000, rng=1)["X"]
    assert_mean(counts, 2)


def test_a_switch_of_two_events_has_its_long_run():
    """X is made until there are 4, and then only decays until there is 1."""
    events = [ranked("off", 1, "X >= 4", {"k": "0"}), ranked("on", 1, "X <= 1", {"k": "1"})]
    network = loads(immigration("k", "(1 - k) * X", 1, Events=events))
    assert network.process.names == ("X", "k", "trigger of off", "trigger of on")
    falling = 1 / 4 + 1 / 3 + 1 / 2
    assert_mean(network.simulate([40], paths=5000, rng=1)["k"], 3 / (3 + falling))


def test_an_attribute_may_be_missing_unless_it_matters():
    lacking = {"at_first": None, "persistent": None, "early": None}
    assert still(event("e", AT_1, {"X": "2 * X"}, **lacking), times=[2]) == [2]
    with pytest.raises(fk.ProblemError, match="lacks the attribute initialValue"):
        still(event("e", "X > 0", {"X": "2"}, **lacking))
    with pytest.raises(fk.ProblemError, match="e lacks the attribute useValuesFromTriggerTime"):
        still(event("e", AT_1, {"k": "X"}, **lacking), event("f", AT_1, {"X": "3"}))


def delayed(name, delay, trigger, changes, **more):
    return event(name, trigger, changes, more=tag("delay", math(str(delay))), **more)


PULSES = "sin(2 * pi * time) < -0.5"
"""It holds from 0.58 to 0.92, and again after each unit of time."""
TRIPLE = event("triple", "time >= 1.2", {"X": "3 * X"})


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([delayed("e", 0.5, AT_1, {"X": "X + 1"})], [1, 1, 1, 2, 2, 2]),
        ([delayed("e", 0.4, AT_1, {"X": "X + 1"}), TRIPLE], [1, 1, 1, 2, 2, 2]),
        ([delayed("e", 0.4, AT_1, {"X": "X + 1"}, early=False), TRIPLE], [1, 1, 1, 4, 4, 4]),
        ([delayed("e", 1.2, PULSES, {"X": "2 * X"}, early=False)], [1, 1, 1, 1, 2, 4]),
        ([delayed("e", 0.3, PULSES, {"X": "2 * X"}, persistent=False)], [1, 1, 2, 2, 4, 8]),
        ([delayed("e", 0.4, PULSES, {"X": "2 * X"}, persistent=False)], [1] * 6),
        ([delayed("e", 1, "X > 0", {"X": "5"}, at_first=False)], [1, 1, 5, 5, 5, 5]),
    ],
    ids=["plain", "early", "late", "two wait", "outlasts", "cancelled", "from the start"],
)
def test_an_event_with_a_delay(events, expected):
    assert still(*events) == expected


def test_production_that_begins_a_while_after_a_switch():
    text = sbml(
        [species("Off", 1), species("X")],
        [reaction("on", "Off >", "Off"), reaction("make", "> X", "k")],
        Parameters=[parameter("k", 0)],
        Events=[delayed("e", 0.5, "Off < 1", {"k": "4"})],
    )
    answer = integrate.quad(
        lambda s: m.exp(-s) * stats.poisson.sf(29, 4 * (2.5 - s)), 0, 2.5, epsabs=0
    )[0]
    assert_estimates(answer, loads(text).problem(reach="X >= 30", horizon=3))


REFUSED = {
    "delay of the event late must be a constant": [delayed("late", "X", AT_1, {"X": "0"})],
    "e is triggered again during its delay": [delayed("e", 1.2, PULSES, {"X": "2 * X"})],
    "half gives X an amount that is negative or not whole": [
        event("half", "time > 1", {"X": "X / 2"})
    ],
    "less gives X an amount that is negative": [event("less", "time > 1", {"X": "X - 2"})],
    "b does depends on whether it goes before": [
        event(x, AT_1, {"X": "X + 1"}, early=False) for x in "ab"
    ],
    "set each other off for ever": [
        event("a", "X > 0 && time >= 1", {"X": "0"}),
        event("b", "X < 1", {"X": "1"}),
    ],
    "Two resets change the same .*time 1": [
        event(x, "time > 1", {"X": n}) for x, n in ("a2", "b3")
    ],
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
