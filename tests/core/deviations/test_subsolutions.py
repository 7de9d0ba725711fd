import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk
from answers import absorption, assert_estimates

SEPARATE = fk.model("tandem-queue:n=10,buffer=separate,service=[3,2]")


def found(problem, subsolution=None):
    problem = attrs.evolve(problem, importance=subsolution or problem.importance)
    return fk.check(problem).findings["subsolution"]


def slopes(problem, subsolution):
    value = attrs.evolve(problem, importance=subsolution).importance_at
    start = problem.example_state()
    return [value(start + unit) - value(start) for unit in np.eye(len(start))]


@pytest.mark.studies("ou-4d-0.1855", "two-half-planes-0.5")
@pytest.mark.parametrize(
    ("model", "rate"),
    [
        ("tandem-queue", math.log(4.5) * 29 / 30),
        ("tandem-queue:service=[2,3]", math.log(2) * 29 / 30),
        ("tandem-queue:n=10,buffer=separate,service=[3,2]", math.log(6) - math.log(3) / 10),
        ("modulated-queue:n=10", 1.00029 * 0.9),
        ("two-half-planes", 0.5),
        ("ou-escape", 0.5625),
        ("ou-exit", 0.5625),
        ("infinite-server", math.log(4) - 1),
        ("ou-4d", 0.1855),
    ],
)
def test_the_bundled_subsolutions_pass_and_are_tight(model, rate):
    finding = found(fk.model(model))
    assert finding.passed
    assert finding.points >= 20
    assert finding.decay_rate == pytest.approx(rate, abs=1e-4)
    assert finding.highest_value == pytest.approx(0, abs=2e-3)


@pytest.mark.study
def test_the_minimum_of_the_queues_is_rejected():
    finding = found(SEPARATE, fk.Subsolution(lambda x: math.log(6) * (1 - min(x) / 10), n=10))
    assert not finding.passed
    assert finding.worst_excess > 0.1
    assert "inequality fails" in str(finding)


def test_a_slope_that_fails_on_a_wall_alone_is_rejected():
    """With the slower server first, log 3 suits the interior but not an empty second queue."""
    problem = fk.model("tandem-queue:n=10,service=[2,3]")
    finding = found(problem, fk.Subsolution.affine(math.log(3), [-math.log(3) / 10] * 2, n=10))
    assert not finding.passed
    assert finding.worst_state[1] == 0


@pytest.mark.study
def test_a_value_above_zero_on_the_target_is_rejected():
    finding = found(fk.model("ou-escape"), fk.Subsolution.quadratic(1.0, 1.0, n=20))
    assert not finding.violations
    assert not finding.passed
    assert (*finding.highest_state, finding.highest_value) == pytest.approx((0.75, 1 - 0.5625))


def test_a_chain_that_is_not_gaussian_needs_its_own_hamiltonian():
    problem = attrs.evolve(
        fk.model("gamblers-ruin"), importance=fk.Subsolution.affine(30, -1, n=math.log(3))
    )
    with pytest.raises(fk.ProblemError, match=r"Give fk\.check your own"):
        fk.check(problem)

    def walk(state, slope):
        return math.log(0.25 * math.exp(slope) + 0.75 * math.exp(-slope))

    assert fk.check(problem, hamiltonian=walk).passed
    steeper = attrs.evolve(problem, importance=problem.importance.scaled(1.01))
    assert not fk.check(steeper, hamiltonian=walk).passed


@pytest.mark.study
@pytest.mark.parametrize(
    ("buffer", "published"), [("shared", [1.00029, 1.00029, 0]), ("separate", [1.2953, 0.9818, 0])]
)
def test_the_modulated_slopes_are_derived(buffer, published):
    problem = fk.model("modulated-queue", n=7, buffer=buffer)
    digits = 1e-5 if buffer == "shared" else 1e-4
    assert slopes(problem, fk.derive_subsolution(problem)) == pytest.approx(published, abs=digits)


@pytest.mark.study
def test_a_network_of_ones_own():
    jumps = [(1, 0, 0), (-1, 1, 0), (0, -1, 1), (1, 0, -1), (0, 0, -1)]

    def rates(x):
        return 1, 5 * (x[0] > 0), 4 * (x[1] > 0), 1 * (x[2] > 0), 4 * (x[2] > 0)

    problem = fk.Problem(
        fk.JumpProcess(jumps, rates),
        start=(1, 0, 0),
        reach=fk.Above(9, sum),
        before=fk.Below(0, sum),
    )
    subsolution = fk.derive_subsolution(problem, n=9)
    assert min(slopes(problem, subsolution)) == pytest.approx(math.log(4 / 1.25), abs=1e-5)
    assert found(problem, subsolution).passed

    def moves(x):
        return [(tuple(np.add(x, jump)), rate) for jump, rate in zip(jumps, rates(x), strict=True)]

    answer = absorption((1, 0, 0), moves, lambda x: sum(x) >= 9, lambda x: not any(x))
    assert_estimates(answer, attrs.evolve(problem, importance=subsolution), "restart")


@pytest.mark.study
def test_a_linear_drift_gives_the_quadratic_of_its_stationary_law():
    """The stationary covariance is [[3/4, 1/4], [1/4, 1/2]], so x1 >= 3 costs 9 / (2 * 3/4)."""
    process = fk.Diffusion(lambda x: (x[1] - x[0], -x[1]), 1.0)
    problem = fk.Problem(process, start=(0, 0), reach=fk.Above(3, lambda x: x[0]), horizon=9)
    finding = found(problem, fk.derive_subsolution(problem))
    assert finding.passed
    assert (finding.decay_rate, *finding.highest_state) == pytest.approx((6, 3, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("double-well", "linear drift"),
        ("infinite-server", "which queues are empty"),
        ("tandem-queue:n=5,arrival=5", "unstable"),
    ],
)
def test_what_cannot_be_derived_is_refused(model, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.derive_subsolution(fk.model(model))


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_the_hamiltonian_of_the_tandem_queue(a, b):
    answer = math.expm1(a) + 3 * math.expm1(b - a) + 2 * math.expm1(-b)
    assert fk.hamiltonian(SEPARATE)((2, 2), (a, b)) == pytest.approx(answer, abs=1e-12)


@given(st.floats(-3, 3), st.floats(0.1, 2), st.floats(0, 5))
def test_subsolutions_combine_as_their_functions_do(x, factor, time):
    line = fk.Subsolution.affine(1, -2, time_slope=0.5, n=3)
    bowl = fk.Subsolution.quadratic(2, 0.5, centre=1, n=6)
    both = fk.Subsolution.minimum(line, bowl).scaled(factor)
    problem = attrs.evolve(fk.model("ou-escape"), importance=both)
    answer = -factor * min(3 * (1 - 2 * x + time / 2), 6 * (2 - (x - 1) ** 2 / 2))
    assert problem.importance_at(x, time) == pytest.approx(answer, abs=1e-9)
