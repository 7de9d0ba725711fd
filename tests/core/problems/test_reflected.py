import itertools
import math

import attrs
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar, nnls

import fkrare as fk


def straight(process, move, face):
    """The least action over the duration and the pushes, by least squares."""
    whiten = np.linalg.inv(np.linalg.cholesky(process.covariance))

    def action(log_time):
        time = math.exp(log_time)
        needed = whiten @ (move - process.drift * time)
        rest = (
            nnls(whiten @ process.reflection[:, face], needed)[1]
            if face
            else np.linalg.norm(needed)
        )
        return rest**2 / (2 * time)

    return minimize_scalar(action, bounds=(-14, 9), method="bounded", options={"xatol": 1e-9}).fun


def random_process(seed):
    rng = np.random.default_rng(seed)
    root, (a, b) = rng.standard_normal((2, 2)), rng.uniform(-1.5, 1.5, 2)
    assume(a * b < 0.9)
    reflection = np.array([[1, a], [b, 1]]) * rng.uniform(0.5, 2, 2)
    drift = -reflection @ rng.uniform(0.2, 2, 2)
    return fk.ReflectedBrownianMotion(drift, root @ root.T + 0.2 * np.eye(2), reflection)


@pytest.mark.study
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.floats(0.01, 1.56))
def test_the_explicit_cost_is_the_least_over_paths(seed, angle):
    process, end = random_process(seed), np.array([math.cos(angle), math.sin(angle)])
    costs = [straight(process, end, [])]
    for face, along in ((0, np.array([0.0, 1])), (1, np.array([1.0, 0]))):
        unit = straight(process, along, [face])
        assert process.costs.along_face(along, [face]) == pytest.approx(unit, rel=1e-6, abs=1e-9)

        def by_face(length, unit=unit, along=along):
            return length * unit + straight(process, end - length * along, [])

        costs.append(minimize_scalar(by_face, bounds=(0, 50), options={"xatol": 1e-8}).fun)
    assert process.costs.from_origin(end) == pytest.approx(min(costs), rel=1e-5, abs=1e-8)


@pytest.mark.study
def test_the_two_dimensional_example():
    problem = fk.model("srbm-2d:n=10")
    (cone,) = problem.process.costs.cones
    assert (cone.face, *cone.slope) == pytest.approx((0, 3, 1))
    finding = fk.check(problem).findings["subsolution"]
    assert finding.passed
    assert finding.decay_rate == pytest.approx(1 - 0.4 / 10, abs=0.01)
    steeper = attrs.evolve(problem, importance=problem.subsolution.scaled(1.05))
    assert not fk.check(steeper).passed


@pytest.mark.study
def test_the_slopes_of_the_three_dimensional_example():
    problem = fk.model("srbm-3d")
    costs = problem.process.costs
    assert (costs.slope(per="length"), costs.slope()) == pytest.approx((0.067, 0.615), abs=5e-4)
    assert problem.importance_at((1, 1, 1)) == pytest.approx(-2 * costs.slope())
    assert fk.check(problem).passed


def test_no_move_on_a_face_is_cheaper_than_the_slope(rng):
    process = fk.model("srbm-3d").process
    slope = process.costs.slope((1, 2, 3))
    for face in map(list, itertools.chain([()], itertools.combinations(range(3), 1), [(0, 2)])):
        for move in rng.standard_normal((10, 3)):
            move[face] = 0
            cost = process.costs.along_face(move, face)
            assert cost == pytest.approx(straight(process, move, face), rel=1e-5, abs=1e-9)
            assert cost >= slope * (move @ (1, 2, 3)) - 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((-1, -1), [[1, 1], [1, 1]], 1), "positive definite"),
        (((-1, -1), [[1, 0.5], [0, 1]], 1), "symmetric"),
        (((-1, -1), 1, [[1, 2], [2, 1]]), r"minor on the coordinates \[0, 1\]"),
        (((-1, -1), 1, [[0, 0], [0, 1]]), r"minor on the coordinates \[0\]"),
        (((-1, 1), 1, [[1, 0], [-1, 1]]), "not positive recurrent"),
        (((-1, -1, 1), 1, 1), "not positive recurrent"),
        (((-1, -1), 1, np.eye(3)), "drift has length 2"),
    ],
)
def test_bad_data_is_refused(arguments, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.ReflectedBrownianMotion(*arguments)


def test_unknown_recurrence_is_a_warning():
    with pytest.warns(fk.FkrareWarning, match="unknown"):
        fk.ReflectedBrownianMotion((-1, -1, -1), 1, [[1, 3, 0], [0, 1, 3], [3, 0, 1]])


def test_a_start_outside_the_orthant_is_refused():
    with pytest.raises(fk.ProblemError, match="cannot be at"):
        attrs.evolve(fk.model("srbm-2d"), start=(1, -0.1))
