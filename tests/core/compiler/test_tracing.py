"""Whatever way a function is run, it must mean what it means in Python."""

import functools
import math
import random
import types
from math import exp

import attrs
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fkrare as fk
from fkrare.compiler.code.assembly import machine_code
from stepping import after_one_step, chain_kernel, ends

A = np.array([[1.0, -2.0], [0.5, 3.0]])
TABLE = np.arange(10.0) ** 2
RATE = 2.0
settings = types.ModuleType("settings")


def branching(x):
    if x[0] > 1 and not x[1] < 0:
        return [x[1], 1]
    if 0 < x[1] <= 2 or x[0] == x[1]:
        return np.array([x[0] ** 2, 2.0])
    return -x


def in_place(x):
    x[0] += x[1]
    x *= 0.5
    return x


def filling(x):
    y = np.zeros(len(x))
    for i in range(len(x)):
        y[i] = x[i - 1] - 2 * x[i]
    return y


@numba.njit
def jitted(v):
    return RATE * math.tanh(v)


truncated_half = numba.njit("int64(float64)")(lambda v: v / 2)


@attrs.frozen
class Spring:
    stiffness: float

    def __call__(self, x):
        return -self.stiffness * x

    def force(self, x):
        return math.sin(x[0]) * self.stiffness, x[1]


def halving(x):
    while abs(x[0]) > 0.1:
        x[0] /= 2
    return x


def guarded(x):
    try:
        return 1 / float(x[0]), 0
    except ZeroDivisionError:
        return 7, 7


TRACED = [
    lambda x: (-x[0], x[0] - x[1]),
    lambda x: -A @ x,
    lambda x: np.dot(A, x) + x @ A.T,
    lambda x: x - x**3,
    lambda x: (abs(x[0]) ** 1.7, (1 + x[1] ** 2) ** -2 + 2 ** x[0] + abs(x[1]) ** 0.5),
    lambda x: (x[0] % 0.7 + x[1] % -2, x[0] // 0.1),
    lambda x: (int(x[0]) + round(x[1]), math.floor(x[0]) + float(math.ceil(x[1]))),
    lambda x: (min(x), max(0, x[0], 2 * x[1])),
    lambda x: (sum(x > 0), np.sum(x**2) + np.mean(x) + x.max() + np.prod(x)),
    lambda x: (exp(x[0]), math.log(1 + x[1] ** 2, 3) + math.erf(x[0]) + math.hypot(*x)),
    lambda x: np.sin(x) * np.cos(x[0]) + np.arctan2(x[0], x) + np.log1p(abs(x)) + np.sign(x),
    lambda x: np.where(x > 0, np.sqrt(abs(x)), np.clip(x, -1, -0.5)) + np.maximum(x, 1),
    lambda x: (np.any(x > 1), np.all((x > 0) & ~(x > 2))),
    lambda x: np.roll(x, 1) + x[::-1] + np.cumsum(x) + np.sort(x),
    lambda x: np.array([np.linalg.norm(x), np.where(x[0] > 0, 1, x[1])], dtype=float),
    lambda x: np.concatenate([x[1:], np.exp(np.stack([x[0]]))]),
    lambda x: [jitted(v) for v in x],
    branching,
    in_place,
    filling,
    Spring(3.0),
    Spring(3.0).force,
    functools.partial(lambda k, x: k * x, 4.0),
    np.negative,
    halving,
    lambda x: (TABLE[int(abs(x[0]))], int(x[1]) & 1),
]
COMPILED = [lambda x: (truncated_half(x[0]), 0), lambda x: np.linalg.solve(A, x)]
UNCOMPILED = [guarded, lambda x: special.j0(x), lambda x: (stats.norm.cdf(x[0]), 0)]
TIERS = {"lanes": TRACED, "compiled": COMPILED, "uncompiled": UNCOMPILED}
coordinates = st.floats(-5, 5).map(lambda v: round(v, 6)) | st.integers(-3, 3).map(float)


@pytest.mark.parametrize(
    ("execution", "function"), [(tier, each) for tier, group in TIERS.items() for each in group]
)
def test_a_function_gives_what_python_gives(execution, function, rng):
    kernel = chain_kernel(function, (0.3, 0.4))
    assert kernel.execution == execution

    @given(st.lists(st.tuples(coordinates, coordinates), min_size=1, max_size=20))
    def check(states):
        particles = kernel.start(len(states), rng)
        particles.states[:] = states
        expected = np.array([function(np.array(state)) for state in states], dtype=float)
        found = kernel.advance(particles, np.inf, rng).states
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-13)

    check()


def apply_to(function, values, rng):
    kernel = chain_kernel(function, 1.0)
    particles = kernel.start(len(values), rng)
    particles.states[:] = values
    return kernel.advance(particles, np.inf, rng).states


def test_exp_and_log_are_right_over_the_whole_range(rng):
    powers = np.concatenate([rng.uniform(-745, 709.7, 20_000), rng.normal(size=5000), [0, -1e9]])
    np.testing.assert_allclose(apply_to(np.exp, powers, rng), np.exp(powers), 5e-16, 1e-323)
    numbers = np.concatenate([np.exp(powers[:-1]), 1 + rng.normal(size=100) * 1e-9, [5e-324]])
    np.testing.assert_allclose(apply_to(np.log, numbers, rng), np.log(numbers), 6e-16)


def test_exp_and_log_keep_their_special_values(rng):
    def kind(y):
        return 1 * np.isnan(y) + 2 * (y == np.inf) + 3 * (y == -np.inf)

    assert apply_to(lambda x: kind(np.log(x)), [-1, np.inf, 0, np.nan], rng).tolist() == [
        1,
        2,
        3,
        1,
    ]
    assert apply_to(lambda x: kind(np.exp(x)), [np.nan, 710, -np.inf], rng).tolist() == [1, 2, 0]


def test_a_lattice_point_on_a_boundary_is_inside_as_in_python():
    for top in range(2, 60):
        reach = fk.Above(math.log(top), score=math.log)
        problem = fk.Problem(fk.Chain(lambda x: x + 1), start=1, reach=reach, horizon=99)
        assert ends(fk.kernel(problem)).states[0] == top


def traced_scale(x):
    return x * RATE


def compiled_scale(x):
    return TABLE[int(x)] * RATE


@pytest.mark.parametrize("step", [traced_scale, compiled_scale, lambda x: compiled_scale(x)])
def test_a_changed_global_changes_the_next_result(step, monkeypatch):
    assert after_one_step(step, 1.0) == 2.0
    monkeypatch.setitem(globals(), "RATE", 5.0)
    assert after_one_step(step, 1.0) == 5.0


@pytest.mark.parametrize("indexed", [False, True])
def test_a_changed_closure_array_or_module_changes_the_next_result(indexed):
    scale, table, settings.shift = 2.0, np.ones(3), 0.0

    def step(x):
        return scale * table[int(x) if indexed else 1] + settings.shift

    found = [after_one_step(step, 1.0)]
    scale = 3.0
    found.append(after_one_step(step, 1.0))
    table[1] = 5.0
    found.append(after_one_step(step, 1.0))
    settings.shift = 1.0
    found.append(after_one_step(step, 1.0))
    assert np.ravel(found).tolist() == [2, 3, 15, 16]


def test_a_sweep_over_numbers_does_not_recompile():
    def run(value):
        process = fk.Diffusion(lambda x, k: -k * x, noise=value)
        options = {"horizon": value, "parameters": {"k": value - 1}}
        problem = fk.Problem(process, start=0.0, reach=fk.Above(value + 7), **options)
        fk.kernel(problem, f"euler:dt={value / 100}")
        return machine_code.cache_info().misses

    assert len({run(value) for value in (0.5, 1.0, 2, 3.7)}) == 1


def test_a_table_of_parameters_is_data():
    def step(x, t, table, shift, mode):
        return table[x] + shift + t + (mode == "plus")

    def run(shift):
        parameters = {"table": TABLE * shift, "shift": shift, "mode": "plus"}
        kernel = chain_kernel(step, 2, parameters=parameters)
        assert kernel.execution == "lanes"
        return ends(kernel).states[0], machine_code.cache_info().misses

    (first, before), (second, after) = run(4), run(3)
    assert (first, second, after) == (21, 16, before)


def test_an_integer_start_does_not_truncate_a_step_that_works_in_place():
    def step(x, rng):
        x[0] += 0.5 + 0 * rng.poisson(1.0)
        return x

    assert after_one_step(step, (0, 0)).tolist() == [[0.5, 0]]


def test_an_integer_vector_can_index():
    assert after_one_step(lambda x: (TABLE[x[1]], x[0]), (1, 3)).tolist() == [[9, 1]]


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    "step",
    [
        lambda x: x + np.random.normal(),  # noqa: NPY002
        lambda x: x + (x > 3 and random.random() < 1e-3),
        lambda x: x + (OWN.random() < 1e-3),
        lambda x: x + np.random.default_rng().normal(),
        lambda x: x + (stats.uniform.rvs() < 1e-3),
    ],
)
def test_randomness_from_elsewhere_is_refused_rather_than_frozen(step):
    with pytest.raises(fk.ProblemError, match="must take an argument `rng`"):
        chain_kernel(step, 0.0)


def test_an_uncompiled_function_is_named_once_and_draws_from_the_given_rng():
    law = stats.norm(0, 1)

    def scipy_step(x, rng):
        return x + law.rvs(random_state=rng)

    problem = fk.Problem(fk.Chain(scipy_step), start=0.0, reach=fk.Above(0.5), horizon=1)
    results = []
    for workers in (1, 2):
        with pytest.warns(fk.FkrareWarning, match="step function scipy_step runs uncomp") as caught:
            results.append(
                fk.estimate(problem, "monte-carlo", replicates=300, rng=1, workers=workers)
            )
        assert len(caught) == 1
    assert results[0] == results[1]


def out_of_table(x, rng):
    return x + 1 + 0 * TABLE[x] * rng.poisson(1.0)


def too_high(x):
    if special.j0(x) < 0:
        raise RuntimeError("too high")
    return x + 1


@pytest.mark.parametrize(("step", "cause"), [(out_of_table, IndexError), (too_high, RuntimeError)])
def test_an_exception_during_the_run_arrives_with_its_cause(step, cause):
    kernel = chain_kernel(step, 0, steps=20)
    with pytest.raises(fk.ProblemError, match=f"{step.__name__} raised {cause.__name__}") as caught:
        ends(kernel)
    assert isinstance(caught.value.__cause__, cause)


def test_a_state_that_changes_length_during_the_run_is_reported():
    kernel = chain_kernel(lambda x: np.ones(3) if x[0] > 2 else x + 1, (0.0, 0.0), steps=9)
    with pytest.raises(fk.ProblemError, match=r"length 3 at the state \[3., 3.\]"):
        ends(kernel)


@pytest.mark.parametrize("dense", [False, True])
def test_a_large_state_is_compiled(dense):
    size = 200
    matrix = np.roll(np.eye(size), 1, axis=0)
    step = (lambda x: matrix @ x) if dense else (lambda x: np.roll(x, 1))
    kernel = chain_kernel(step, np.arange(size) * 1.0, steps=3)
    assert kernel.execution == "lanes"
    np.testing.assert_array_equal(ends(kernel, 20).states[-1], np.roll(np.arange(size), 3))


def test_parameters_are_bound_by_name():
    def step(x, a=1.0, b=3.0, c=5.0):
        return TABLE[x] * (100 * a + 10 * b + c)

    assert after_one_step(step, 1, parameters={"c": 7.0, "b": 2.0}) == 127
