"""A step is handed the state in the types of the start, and so does what it does in Python."""

import collections
import enum
import typing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_estimates
from fkrare.functions.forms import Form
from fkrare.kernels.kernel import engine_of
from stepping import chain_kernel, ends


class Mode(enum.IntEnum):
    UP = 2
    WORN = 5
    DOWN = 7

    def worse(self):
        return Mode.WORN if self is Mode.UP else Mode.DOWN

    @property
    def load(self):
        return 0.5 * self.value


class Parts(enum.IntFlag):
    PUMP = 1
    VALVE = 2


class Machine(typing.NamedTuple):
    mode: Mode
    wear: float
    alarm: bool

    def aged(self):
        return self._replace(wear=self.wear + self.mode.load)


class Stack(list):
    def __add__(self, other):
        return Stack([*other, *self][:2])


Shop = collections.namedtuple("Shop", "stock day")
NEXT = {Mode.UP: Mode.WORN, Mode.WORN: Mode.DOWN, Mode.DOWN: Mode.UP}


def matched(mode):
    match mode:
        case Mode.UP:
            return Mode.DOWN
        case _:
            return Mode(mode - 2 if mode is Mode.DOWN else 2)


def serviced(machine):
    if machine.alarm is True:
        return Machine(Mode.UP, 0.0, False)
    return Machine(machine.mode.worse(), machine.aged().wear, machine.wear > 2)


def guarded(step):
    def in_python(x):
        try:
            return step(x)
        except KeyError:
            return x

    return in_python


COMPILED = {
    "flags": (lambda up: ~np.roll(up, 1), np.array([True, False, False])),
    "flags in a list": (lambda up: ~np.roll(up, 1) ^ up, [True, False, False]),
    "a list of flags": (lambda up: [up[1] is False, up[0] + up[1] == 2], [True, False]),
    "one flag": (lambda failed: failed is False, False),
    "a flag of numpy": (lambda failed: ~failed, np.True_),
    "a flag that counts": (lambda x: x + 1, False),
    "a table of members": (lambda mode: NEXT[mode], Mode.UP),
    "a method of a member": (lambda mode: mode.worse(), Mode.UP),
    "match": (matched, Mode.UP),
    "members in turn": (lambda m: list(Mode)[(list(Mode).index(m) + 1) % len(Mode)], Mode.UP),
    "a member in a tuple": (lambda x: (NEXT[x[0]], x[1] + (x[0] is Mode.WORN)), (Mode.UP, 0.0)),
    "a named tuple": (lambda s: Shop(s.stock - 0.5, s.day + 1), Shop(3.0, 0)),
    "names, a member and a flag": (serviced, Machine(Mode.UP, 0.0, False)),
    "names that the step drops": (lambda s: np.add(s, 1), Shop(3.0, 0)),
    "small integers": (lambda x: x + x[::-1] // 2, np.array([1, 2], np.int8)),
}
IN_PYTHON = {
    "flags of an enum": (lambda x: x ^ Parts.VALVE if Parts.PUMP in x else x, Parts.PUMP),
    "a subclass of list": (lambda x: x + [x[0] * 2], Stack([1.0, 5.0])),  # noqa: RUF005
    "a type that comes and goes": (lambda x: 1 if x is True else x == 1, True),
}
WRAPPING = {
    "a counter": (lambda x: x + np.uint8(100), np.array([0, 90], np.uint8)),
    "bits": (lambda x: ~x, np.array([0, 90], np.uint8)),
}


def assert_as_in_python(kernel, step, start, steps):
    for _ in range(steps):
        start = step(start)
    assert np.array_equal(np.array(ends(kernel).states[0], float), np.array(start, float))


@pytest.mark.parametrize("name", COMPILED)
@pytest.mark.parametrize("steps", [2, 5])
def test_a_typed_state_is_compiled_and_goes_as_in_python(name, steps):
    step, start = COMPILED[name]
    kernel = chain_kernel(step, start, steps)
    assert engine_of(kernel).code.notices == []
    assert_as_in_python(kernel, step, start, steps)


@pytest.mark.parametrize("name", [*COMPILED, *IN_PYTHON, *WRAPPING])
def test_an_uncompiled_step_is_handed_the_same(name):
    step, start = (COMPILED | IN_PYTHON | WRAPPING)[name]
    kernel = chain_kernel(guarded(step), start, 5, importance=lambda x: 0.0)
    assert kernel.execution == "uncompiled"
    with pytest.warns(fk.FkrareWarning, match="uncompiled"):
        states = fk.simulate(fk.Chain(guarded(step)), start=start, times=range(6))[0]
    for state in states:
        assert np.array_equal(np.array(state, float), np.array(start, float))
        start = step(start)


@pytest.mark.parametrize("name", WRAPPING)
def test_integers_that_wrap_round_leave_the_lanes(name):
    step, start = WRAPPING[name]
    with pytest.warns(fk.FkrareWarning, match="left the range"):
        assert_as_in_python(chain_kernel(step, start, 5), step, start, 5)


def test_an_array_of_truth_values():
    def day(up, rng):
        return np.where(~up, rng.random(5) < 0.5, rng.random(5) > 0.02)

    down = 0
    for _ in range(3):
        down = 0.5 * down + 0.02 * (1 - down)
    problem = fk.Problem(
        fk.Chain(day), start=np.ones(5, bool), reach=fk.Below(1, np.sum), horizon=3, at_horizon=True
    )
    assert assert_estimates(stats.binom.sf(3, 5, down), problem).execution == "lanes"


def test_one_flag_that_is_tested_with_is():
    chain = fk.Chain(lambda failed, rng: rng.random() < 0.2 if failed is False else failed)
    assert_estimates(1 - 0.8**5, fk.Problem(chain, start=False, reach=fk.Above(1), horizon=5))


def test_a_rare_event_of_a_named_tuple():
    chain = fk.Chain(lambda s, rng: Shop(s.stock + rng.normal(), s.day + 1))
    reach = fk.Above(12, lambda s: s.stock)
    problem = fk.Problem(chain, start=Shop(0.0, 0), reach=reach, horizon=5, at_horizon=True)
    assert_estimates(stats.norm.sf(12 / 5**0.5), problem)


def test_the_rates_of_a_jump_process_get_truth_values():
    parts = fk.JumpProcess(
        np.vstack([-np.eye(3), np.eye(3)]), lambda up: np.concatenate([0.01 * up, 1.0 * ~up])
    )
    problem = fk.Problem(
        parts, start=np.ones(3, bool), reach=fk.Below(0, sum), horizon=2, at_horizon=True
    )
    assert_estimates((0.01 / 1.01 * -np.expm1(-2.02)) ** 3, problem)


def test_functions_that_take_a_named_tuple_for_a_vector_get_one():
    paths = fk.simulate(fk.Diffusion(lambda x: -x, 0.0), start=Shop(1.0, 2.0), times=[1])
    assert paths[0, 0] == pytest.approx(np.exp(-1) * np.array([1, 2]), rel=1e-3)


def test_a_value_that_the_type_cannot_hold_is_refused():
    kernel = chain_kernel(lambda x, t: x + 2 if t == 20 else x, False, 30)
    with pytest.raises(fk.ProblemError, match="hold 2 where `start` has the type bool"):
        ends(kernel)


def shifted(x, rng):
    return (x + [x[-1] + rng.normal()])[-3:]  # noqa: RUF005


def seldom_shifted(x, rng):
    return (x + [9.0])[-3:] if rng.random() < 1e-4 else x  # noqa: RUF005


def shifted_in_python(x, rng):
    try:
        return shifted(x, rng)
    finally:
        pass


def copied_by_a_slice(x, rng):
    y = x[:]
    y[0] = rng.normal()
    y[1] = x[0]
    return y


@pytest.mark.parametrize("step", [shifted, seldom_shifted, shifted_in_python, copied_by_a_slice])
def test_a_step_that_differs_for_a_list_and_an_array_is_refused(step):
    with pytest.raises(fk.ProblemError, match="an array and another for the list"):
        ends(chain_kernel(step, [0.0, 0.0, 0.0], 5), 50_000)


def walkers(start, score):
    chain = fk.Chain(lambda x, rng: x + rng.normal(size=3))
    return fk.Problem(chain, start=start, reach=fk.Above(1, score), horizon=1, at_horizon=True)


def joined_in_python(x):
    try:
        return max(x[:1] + x[2:])
    finally:
        pass


@pytest.mark.filterwarnings("ignore:.*runs uncompiled")
@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize("score", [lambda x: max(x[:1] + x[2:]), joined_in_python])
def test_a_score_that_joins_slices_is_refused(kind, score):
    with pytest.raises(fk.ProblemError, match=f"score.* another for the {kind.__name__}"):
        fk.estimate(walkers(kind([0.0, 0.0, 0.0]), score), "monte-carlo", rng=1)


def test_rates_that_join_slices_are_refused():
    process = fk.JumpProcess([(1, 0, 0)], lambda x: [sum(x[1:2] + x[1:])])
    with pytest.raises(fk.ProblemError, match=r"rates.* another for the tuple"):
        fk.estimate(fk.Problem(process, start=(0, 1, 1), reach=fk.Above(9, max), horizon=1), rng=1)


def test_a_score_that_only_an_array_makes_sense_of_gets_one():
    problem = walkers((0.0, 0.0, 0.0), lambda x: max(2 * x[1:]) + np.sum(x[:1] != 0) - 1)
    assert_estimates(1 - stats.norm.cdf(0.5) ** 2, problem, "monte-carlo")


def test_a_step_whose_length_is_right_only_for_a_tuple_is_told_why():
    with pytest.raises(fk.ProblemError, match=r"x = tuple\(x.tolist"):
        ends(chain_kernel(lambda x: x[1:] + (x[0],), (0.0, 1.0, 2.0), 2))  # noqa: RUF005


def test_a_step_that_differs_for_a_number_of_numpy_is_refused():
    with pytest.raises(fk.ProblemError, match="a Python number and another for the float64"):
        ends(chain_kernel(lambda x: x + ((x > -1) + (x > -2)), np.float64(0), 5))


def test_the_advice_of_that_refusal_works():
    step = lambda x: (x.tolist() + [x[-1] + 1])[-3:]  # noqa: E731, RUF005
    assert ends(chain_kernel(step, [0.0, 0.0, 0.0], 2)).states.tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    "step", [lambda x: 2 * x, lambda x: x + np.ones(2), lambda x: (x[1], sum(x) / 3)]
)
def test_a_tuple_is_still_an_array(step):
    assert ends(chain_kernel(step, (1, 2), 2)).states[0] == pytest.approx(
        step(np.array(step(np.array([1.0, 2.0]))))
    )


ITEMS = st.booleans() | st.sampled_from(Mode) | st.integers(-(2**53), 2**53) | st.floats(-1e9, 1e9)


@given(st.lists(ITEMS, min_size=1, max_size=5))
def test_a_form_gives_back_the_state_that_it_was_taken_from(items):
    again = Form.of(items).state(np.array(items, float))
    assert again == items
    assert list(map(type, again)) == list(map(type, items))
