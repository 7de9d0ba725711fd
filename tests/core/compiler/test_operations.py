"""Every row of the table of operations, in every pass, against values from elsewhere."""

import contextlib
import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import fkrare as fk
from fkrare.compiled import routine_of
from fkrare.compiler.graph import derivatives
from fkrare.compiler.graph.bounds import bounds_of
from fkrare.compiler.graph.evaluation import from_inputs, inputs, values_of
from fkrare.compiler.graph.nodes import Graph, needed_for
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS, OPERATIONS
from stepping import chain_kernel

POSITIVE, UNIT, CHANCE = (0.01, 6), (-0.98, 0.98), (0.02, 0.98)
DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10", "log1p", "power", "cbrt"), POSITIVE),
    **dict.fromkeys(("arcsin", "arccos", "arctanh", "erfinv"), UNIT),
    **dict.fromkeys(("ndtri", "logit"), CHANCE),
    "arccosh": (1.02, 6),
}
TABLE = np.array([3.0, -1.0, 4.0, 1.5, -5.0, 9.0, 2.0])


def written(name):
    """The operation as a user would call it on a pair, which also runs as plain NumPy."""
    function = getattr(np, name, None) or getattr(special, name)
    if name == "where":
        return lambda x: np.where(x[0] > 1, x[0] * x[1], x[1])
    if name == "logical_not":
        return lambda x: 1.0 * function(x[0] > 0)
    if name.startswith("logical"):
        return lambda x: 1.0 * function(x[0] > 0, x[1] > 1)
    if name.startswith("bitwise"):
        return lambda x: function(int(x[0]), int(x[1]))
    return lambda x: 1.0 * function(*x[: function.nin])


CASES = {name: written(name) for name in OPERATIONS} | {
    "odd power": lambda x: x[0] ** 67 / 6.0**66,
    "even power": lambda x: x[0] ** 66 / 6.0**65,
    "negative power": lambda x: x[0] ** -3,
    "remainder": lambda x: x[0] % 1.5,
    "lookup": lambda x: TABLE[int(x[0])] * x[1],
}


def points(name):
    return st.tuples(*[st.floats(*DOMAINS.get(name, (-6, 6))).map(lambda v: round(v, 5))] * 2).map(
        np.array
    )


def slope_by_differences(function, point, direction):
    """Of the fourth order, or None near a kink or a pole, where two step sizes disagree."""

    def estimate(h):
        f = [np.asarray(function(point + k * h * direction), float) for k in (-2, -1, 0, 1, 2)]
        bend = abs(f[1] - 2 * f[2] + f[3]) / h
        return (f[0] - 8 * f[1] + 8 * f[3] - f[4]) / (12 * h), bend

    (coarse, _), (fine, bend) = estimate(2e-4), estimate(1e-4)
    smooth = np.allclose(coarse, fine, 1e-7, 1e-8) and np.all(bend < 1e-2 * (1 + abs(fine)))
    return fine if smooth and np.isfinite(fine).all() else None


@pytest.fixture(autouse=True)
def _quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives(name, rng):
    function, checked = CASES[name], []
    formula, kernel = (
        fk.Formula.of(function, (2,)),
        chain_kernel(lambda x: (function(x), 0), (0.5, 0.5) if name != "arccosh" else (2.0, 2.0)),
    )
    jacobian, reverse = formula.jacobian(), fk.differentiate(function, (2,))
    forward = fk.differentiate(lambda x: function(x) * np.ones(4), (2,))
    assert kernel.execution == "lanes"

    @settings(max_examples=25)
    @given(points(name))
    def check(point):
        if not np.isfinite(expected := function(point)):
            return
        particles = kernel.start(1, rng)
        particles.states[:] = point
        assert kernel.step(particles, 1, rng).states[0, 0] == expected
        assert formula.evaluate(point) == pytest.approx(expected, rel=1e-13)
        slopes = [slope_by_differences(function, point, unit) for unit in np.eye(2)]
        if all(slope is not None for slope in slopes):
            checked.append(point)
            for found in (jacobian.evaluate(point), reverse(point), forward(point)[3]):
                np.testing.assert_allclose(found, [*slopes, 0], 1e-6, 1e-7)

    check()
    assert len(checked) >= 5


@pytest.mark.parametrize("name", CASES)
def test_bounds_hold_and_close_in(name, rng):
    function, narrow = CASES[name], []
    bounds = fk.Formula.of(function, (2,)).bounds()
    compiled = routine_of(bounds, np.zeros(6))

    @settings(max_examples=25)
    @given(points(name), points(name))
    def check(first, second):
        low, high = np.minimum(first, second), np.maximum(first, second)
        least, most = bounds.evaluate([*low, 0, *high, 0])
        np.testing.assert_allclose(
            compiled([0, *low, 0, *high, 0], 3, rng), [0, least, most], 1e-13
        )
        inside = [low, high, *(low + (high - low) * rng.random((60, 2)))]
        for value in filter(np.isfinite, map(function, inside)):
            assert least - 1e-12 * abs(value) <= value <= most + 1e-12 * abs(value)
        point = inside[-1] + 1e-3
        least, most = bounds.evaluate([*point, 0, *(point + 1e-11), 0])
        narrow.append(most - least < 1e-5 * (1 + abs(function(point))))

    check()
    assert np.mean(narrow) > 0.85


SIZE = 24
WEIGHTS = np.cos(np.arange(SIZE * SIZE)).reshape(SIZE, SIZE)


def alike_rows_times(x, matrix):
    """Row k is x with none, one or two of its places changed."""
    rows = x[np.tile(np.arange(SIZE), (9, 1))]
    changed = np.array([1, 2, 3, 3, 5, 5, 8]), np.array([0, 7, 7, 9, 2, 23, 4])
    rows[changed] = np.sin(x[:7])
    with x.graph.with_rows_alike() if hasattr(x, "graph") else contextlib.nullcontext():
        return np.ravel(np.tanh(rows) @ matrix)


ON_ARRAYS = {
    "gather": lambda x: np.concatenate([x[::-3], np.sin(x[:8]), [x[0], 2.0] * 4]) * x,
    "sum": lambda x: np.outer(x, x[:5]).sum(axis=0) + np.sum(x * x),
    "cumsum": lambda x: np.cumsum(np.exp(x).reshape(4, 6), axis=1).ravel(),
    "matmul": lambda x: np.tanh(WEIGHTS @ x) @ np.outer(x, x[:3] + 1),
    "row_products": lambda x: alike_rows_times(x, np.outer(x, x[:3] + 1)),
    "take": lambda x: (
        np.take(x * x, np.floor(5 * x + 10), mode="clip")
        if hasattr(x, "graph")
        else (x * x)[np.clip(np.floor(5 * x + 10), 0, SIZE - 1).astype(int)]
    ),
}


@pytest.mark.parametrize("name", ARRAY_OPERATIONS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_every_pass_on_whole_arrays(name, seed):
    function, rng, graph = ON_ARRAYS[name], np.random.default_rng(seed), Graph()
    variable = inputs(graph, 0, (SIZE,))
    result = function(variable).node
    nodes = needed_for([result])
    assert name in {node.operation for node in nodes}
    point, direction = rng.normal(size=(2, SIZE))
    values = values_of(nodes, from_inputs(point))
    np.testing.assert_allclose(values[result], function(point), 1e-12, 1e-12)

    weights, slope = rng.normal(size=result.size), slope_by_differences(function, point, direction)
    tangent = derivatives.forward(nodes, values, {variable.node: direction})[result]
    adjoint = derivatives.reverse(nodes, values, {result: weights}, [variable.node])[variable.node]
    assert adjoint @ direction == pytest.approx(weights @ tangent)
    if slope is not None:
        np.testing.assert_allclose(tangent, slope, 1e-6, 1e-6)

    for radius in (0.3, 1e-11):
        least, most = bounds_of(nodes, *(from_inputs(point + side * radius) for side in (-1, 1)))[
            result
        ]
        for inside in point + radius * rng.uniform(-1, 1, (20, SIZE)):
            assert np.all((least - 1e-12 <= function(inside)) & (function(inside) <= most + 1e-12))
    assert np.all(most - least < 1e-6)


class Climbing(fk.PathBackend):
    """Goes to the gradient of the step's function, which is worked out in the lanes."""

    def refusal(self, problem):
        return None

    def step(self, here):
        height = lambda x: here.at(x).evaluate(here.problem.process.step, ())  # noqa: E731
        return fk.Move(here.gradient(height, here.state), here.time + 1)


def layered(x):
    return np.sum(np.tanh(WEIGHTS[: len(x), : len(x)] @ x) * np.roll(x, 1)) + math.sqrt(
        1 + x[0] ** 2
    )


@pytest.mark.studies("False-24")
@pytest.mark.parametrize("size", [3, SIZE])
@pytest.mark.parametrize("traced", [True, False])
def test_a_gradient_in_the_lanes(size, traced, rng):
    height = layered if traced else lambda x: layered(x) + 0 * special.j0(x[0])
    start = rng.normal(size=size)
    problem = fk.Problem(fk.Chain(height), start=start, reach=lambda x: False, horizon=1)
    kernel = fk.kernel(problem, Climbing())
    assert (kernel.execution == "lanes") == traced
    expected = list(map(functools.partial(slope_by_differences, layered, start), np.eye(size)))
    np.testing.assert_allclose(
        kernel.step(kernel.start(1, rng), 1, rng).states[0], expected, 1e-6, 1e-7
    )


def test_a_function_that_cannot_be_traced_is_differentiated_by_differences():
    slopes = fk.differentiate(lambda x, t, k: special.j0(k * x) * t, parameters={"k": 2.0})
    np.testing.assert_allclose(slopes(0.7, 3.0), [-6 * special.j1(1.4), special.j0(1.4)], 1e-8)


def test_a_branch_that_is_not_taken_has_no_part_in_a_derivative():
    slopes = fk.differentiate(lambda x: math.sqrt(x) if x > 0 else 3 * x)
    assert slopes(-1.0).tolist() == [3, 0]


def test_a_formula_is_taken_apart():
    formula = fk.Formula.of(lambda x, t: max(2 * (x[0] - x[1]) + 1, np.exp(x[1] / 4 - t)), (2,))
    outer, matrix, offsets = formula.linear_parts()
    name, *parts = outer.operation
    assert (name, sorted(part.operation[0] for part in parts)) == ("maximum", ["exp", "input"])
    assert sorted(np.column_stack([matrix, offsets]).tolist()) == [[0, 0.25, -1, 0], [2, -2, 0, 1]]
    assert outer.evaluate(matrix @ [1, 2, 0.1] + offsets) == pytest.approx(math.exp(0.4))


@pytest.mark.study
@given(st.integers(1, 700), st.integers(0, 99))
@settings(max_examples=12)
def test_a_sum_is_numpys_to_the_last_bit(size, seed):
    start = np.random.default_rng(seed).normal(size=size)
    kernel, rng = chain_kernel(lambda x: np.full_like(x, x.sum()), start), np.random.default_rng(0)
    assert kernel.step(kernel.start(1, rng), 1, rng).states[0, 0] == start.sum()


def test_a_remainder_is_the_c_librarys_to_the_last_bit(rng):
    pairs = rng.normal(size=(30_000, 2)) * 10.0 ** rng.integers(-3, 19, (30_000, 2))
    pairs[:10_000] = 0.1 * rng.integers(1, 300, (10_000, 2)) * rng.choice([-1, 1], (10_000, 2))
    kernel = chain_kernel(lambda x: (np.fmod(*x), x[0] % x[1]), (1.0, 1.0))
    particles = kernel.start(len(pairs), rng)
    particles.states[:] = pairs
    expected = np.column_stack([np.fmod(*pairs.T), np.remainder(*pairs.T)])
    np.testing.assert_array_equal(kernel.step(particles, 1, rng).states, expected)
