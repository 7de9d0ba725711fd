"""Ways of writing a step, each with the tier that it runs in and the value that Python gives."""

import collections
import copy
import dataclasses
import enum
import functools
import itertools
import math
import operator
import types

import numba
import numpy as np
import pytest
from scipy import interpolate, special, stats

import fkrare as fk
from fkrare.compiler.reading.frames import HANDLERS
from fkrare.kernels.kernel import engine_of
from stepping import chain_kernel

TABLE, GRID = np.linspace(1, 2, 50), np.linspace(-3, 3, 21)
A = np.array([[2.0, 0.5, 0], [0.5, 1.0, 0.25], [0, 0.25, 3.0]])
SERVERS, MOVES = [0.0, 1.0, 2.0], [(1, 0, 0), (0, -1, 0), (0, 1, 1)]
Point = collections.namedtuple("Point", "a b c")
helpers = types.ModuleType("helpers")
exec("import math\nUP = 0.25\ndef damped(v, k=2): return v * math.exp(-k)", vars(helpers))
truncated_half = numba.njit("int64(float64)")(lambda v: v / 2)
doubled = numba.vectorize(lambda v: 2 * v)
inverse_power = numba.njit(lambda n: 2**-n)
smoothed = numba.njit(lambda v: np.linalg.inv(np.outer(v, v) + np.eye(3)).sum(0))


class Mode(enum.Enum):
    FAST, SLOW = range(2)


@dataclasses.dataclass
class Vector:
    a: float
    b: float

    def __add__(self, other):
        return Vector(self.a + other.a, self.b + other.b)


class Base:
    gain, mode = 3.0, Mode.FAST

    def pull(self, v):
        return -self.gain * v

    @property
    def half(self):
        return self.gain / 2

    @staticmethod
    def twice(v):
        return 2 * v

    @classmethod
    def scaled(cls, v):
        return cls.gain * v


class Model(Base):
    def pull(self, v):
        return super().pull(v) + self.half + self.twice(v) + self.scaled(v)

    def __call__(self, x):
        typed = isinstance(x, int | float) and self.mode is Mode.FAST
        return self.pull(x) + math.exp(-x) if typed else 0.0


def wrapped(function):
    @functools.wraps(function)
    def inner(*args, **kwargs):
        return 1 + function(*args, **kwargs)

    return inner


def filled_in(x):
    rates = [0, 0]
    rates[0], rates[1] = 1.5, 1.45 * SERVERS[min(x, 2)]
    return rates[0] + rates[1]


def aliased(x):
    np.asarray(x, dtype=float)[0] += 1
    view, kept = x[1:], x.copy()
    view *= 2
    x.reshape(3, 1)[0, 0] -= kept[2]
    return x


def aliased_on_one_branch(x):
    y = x if x[0] > 0 else x.copy()
    y[1] = 9
    return x


def into_integers(x):
    counts = np.zeros(3, dtype=int)
    counts[0], counts[1:] = x[0], x[1:] * 1.7
    return counts


def appended(x):
    found = []
    for value in x:
        if value > 0:
            found.append(value)
        else:
            found.append(-2 * value)
    return found


def collatz(x):
    steps = 0
    while x > 1:
        x, steps = x // 2 if x % 2 == 0 else 3 * x + 1, steps + 1
    return steps


def nested_loops(x):
    total = np.zeros(3)
    for i in range(int(abs(x[0]) * 2)):
        j = i
        while j:
            total[j % 3] += x[1]
            j //= 2
        if total.sum() > 6:
            break
    else:
        total[0] = -1
    return total


def long_sum(x):
    total = 0.0
    for k in range(1, 50_000):
        total += x / k
    return total


def closure(x):
    total = 0

    def add(value):
        nonlocal total
        total += value

    for value in x:
        if value < 1:
            add(value)
    first, *rest = x
    return total, first, sum(rest)


def imported_late(x):
    from math import tanh

    return tanh(x)


def by_dict(x):
    state = {"a": x[0], "b": x[1]}
    state["c"] = state["a"] * state.get("b")
    return [value for _, value in state.items()]


def sorted_in_place(x):
    items = list(x)
    items.sort(reverse=True)
    x.sort()
    return x + items


def caught(x):
    try:
        return math.log(x)
    except ValueError:
        return 7.0


def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def masked(x):
    x[x < 0] = -x[x < 0]
    x[x > 1] += 1
    return x + x[x > 0.7].mean()


FLOATS, INTEGERS = [1.5, 0.25, -2.0, 0.1], [3, 0, 27, 1]
VECTORS, COUNTS = [(1.5, -2.0, 0.5), (-0.25, 3.0, 3.0), (2.5, 1.0, 0.75)], [(1, 0, 2), (0, 2, 1)]
LONG = [np.cos(np.arange(300.0) * k) for k in (1, 2.5)]
MATRICES = [np.arange(9.0).reshape(3, 3) ** 2, np.sin(np.arange(9.0)).reshape(3, 3)]
FIELDS = [np.sin(np.arange(120.0)).reshape(10, 12)]
LANES = [
    (FLOATS, lambda x: sum([1.0, *(k * x for k, _ in enumerate("ab"))])),
    (FLOATS, Model()),
    (FLOATS, wrapped(lambda x: x * x)),
    (FLOATS, functools.partial(helpers.damped, k=0.5)),
    (FLOATS, lambda x: helpers.damped(x) + getattr(helpers, "UP", 0.5) + getattr(helpers, "NO", 2)),
    (FLOATS, lambda x: 1.0 if (x > 0) is True else 0.0),
    (FLOATS, lambda x: (Vector(x, 1) + Vector(2, x)).a * Point(x, 2, 3).b),
    (
        FLOATS,
        lambda x: x * stats.norm.ppf(0.99) + np.linalg.cholesky(A)[1, 0] + np.finfo(float).eps,
    ),
    (
        FLOATS,
        lambda x: np.interp(x, GRID, GRID**2) + np.digitize(x, GRID) + np.polyval([1, 2, 3], x),
    ),
    (
        FLOATS,
        lambda x: (
            np.heaviside(x, 0) + special.expit(x) + special.erf(x) + special.ndtri(0.5 + x / 9)
        ),
    ),
    (
        FLOATS,
        lambda x: (
            math.lgamma(abs(x))
            + math.gamma(abs(x))
            + round(x + 0.01, 1)
            + math.dist((x, 1), (0, 0))
        ),
    ),
    (FLOATS, lambda x: functools.reduce(operator.mul, map(abs, [x, -2, x + 1]))),
    (FLOATS, lambda x: sum(a * b * x for a, b in itertools.product([1, 2], repeat=2))),
    (FLOATS, lambda x: max([(x, 1), (1, 2)], key=operator.itemgetter(0))[1]),
    (FLOATS, functools.cache(lambda x: x / 3)),
    (FLOATS, numba.njit(lambda x: math.sin(x) ** 2)),
    (FLOATS, lambda x: x + fibonacci(9)),
    (FLOATS, imported_late),
    (FLOATS, long_sum),
    (INTEGERS, lambda x: TABLE[x] * 2**-x + TABLE[-x] + TABLE[:x].sum() + math.factorial(x % 9)),
    (INTEGERS, lambda x: (x & 5) + (x >> 1) + ~x + (x << 3) + x // 2 + -x % 4 + math.comb(x, 2)),
    (INTEGERS, lambda x: {0: 0.5, 1: 2}.get(x, 7) + (x in (1, 3)) + MOVES[x % 3][1]),
    (
        [100, 1000, 10**15],
        lambda x: math.floor(math.log(x) / math.log(10)) + 50 * int(math.log(x, 10)),
    ),
    (
        [8, 125, 343],
        lambda x: int(x ** (1 / 3)) + 10 * np.floor(np.exp(np.log(x))) + int(np.log2(x)),
    ),
    (INTEGERS, filled_in),
    (INTEGERS, collatz),
    (VECTORS, aliased),
    (VECTORS, into_integers),
    (VECTORS, appended),
    (VECTORS, nested_loops),
    (VECTORS, closure),
    (VECTORS, by_dict),
    (VECTORS, sorted_in_place),
    (VECTORS, masked),
    (VECTORS, lambda x: Point(*x[::-1])),
    (VECTORS, lambda x: copy.copy(x) - (x > 0).astype(float) + ~(x > 1) + np.full_like(x, x[0])),
    (VECTORS, lambda x: np.cross(x, A[0]) + np.einsum("ij,j", A, x) + np.trace(np.outer(x, x))),
    (
        VECTORS,
        lambda x: np.diag(x) @ A @ x + np.average(x, weights=[1, 2, 3]) + np.eye(3)[np.argmax(x)],
    ),
    (
        VECTORS,
        lambda x: np.maximum.accumulate(x) + np.add.reduce(x) + np.subtract.outer(x, x).sum(1),
    ),
    (
        VECTORS,
        lambda x: np.fromiter((v * k for k, v in enumerate(reversed(x))), float) + x.tolist(),
    ),
    (VECTORS, lambda x: [x.item(0) if False else x.size, len(x.T), x.dot(x)]),
    ([(0.0, 0.0, 0.0)], lambda x: np.where(np.nan_to_num(x / x.sum()) < 0.5, 1.0, 2.0)),
    ([(0.1,) * 10], lambda x: x * (x.sum() >= 1) + (sum(x) >= 1)),
    (
        LONG,
        lambda x: x + np.diff(x, append=x[0]) + np.cumsum(x) + x.max() + min(x) + sum(x) + x.std(),
    ),
    (LONG, lambda x: np.where(x > 0, x[::-1], np.roll(x, 7)) * np.any(x > 0.9) + x[np.argmin(x)]),
    (
        LONG,
        lambda x: (
            np.add.outer(x, x[:40]) @ x[:40] + np.interp(x, GRID, GRID**3) + (x.sum() % 1e-13 > 0)
        ),
    ),
    (MATRICES, lambda x: x.T @ x + x[::-1] * x.mean(axis=0) + x.sum(1, keepdims=True) + np.tril(x)),
    (FIELDS, lambda x: np.roll(x, 1, 0) + np.pad(x, 1)[2:, 1:-1] + x.max(1)[:, None] + x @ x.T @ x),
]
COMPILED = [
    (FLOATS, lambda x: truncated_half(x)),
    (FLOATS, lambda x: doubled(x)),
    (INTEGERS, lambda x: inverse_power(x)),
    (VECTORS, lambda x: smoothed(x)),
    (
        VECTORS,
        lambda x: np.linalg.solve(A + np.diag(abs(x)), x) + np.linalg.det(np.outer(x, x) + A),
    ),
    (LONG, lambda x: np.sort(x) + np.median(x)),
]
UNCOMPILED = [
    (FLOATS, caught),
    (FLOATS, lambda x: float(interpolate.CubicSpline(GRID, GRID**2)(x))),
    (FLOATS, lambda x: float(np.float32(x) * np.float32(0.1))),
    (FLOATS, lambda x: len(f"{x}")),
    (FLOATS, lambda x: abs(x * 1j + 1)),
    ([3, 9], fibonacci),
    (INTEGERS, lambda x: 1.0 if isinstance(x, int) else 2.0),
    (VECTORS, aliased_on_one_branch),
    (VECTORS, lambda x: x + (x * np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0])).sum()),
    (VECTORS, lambda x: x + ((x[0] > 0) + (x[2] > 0))),
    (VECTORS, lambda x: x + len(set(x))),
]
CASES = {"lanes": LANES, "compiled": COMPILED, "uncompiled": UNCOMPILED}


@pytest.mark.studies("compiled-2", "compiled-3", "compiled-4", "compiled-5", "lanes-18")
@pytest.mark.parametrize(
    ("execution", "states", "step"),
    [
        pytest.param(tier, *case, id=f"{tier}-{k}")
        for tier in CASES
        for k, case in enumerate(CASES[tier])
    ],
)
def test_an_idiom(execution, states, step, rng):
    kernel = chain_kernel(step, states[0])
    particles = kernel.start(len(states), rng)
    particles.states[:] = states
    found = kernel.step(particles, 1, rng).states
    assert kernel.execution == execution, engine_of(kernel).code.notices
    with np.errstate(all="ignore"):
        expected = [step(np.array(state) if np.ndim(state) else state) for state in states]
    np.testing.assert_allclose(found, np.array(expected, dtype=float), 1e-12, 1e-12)


def in_python(step):
    """The same step, which cannot be traced."""

    @functools.wraps(step)
    def guarded(*args, **kwargs):
        try:
            return step(*args, **kwargs)
        finally:
            pass

    return guarded


def half_a_unit(x):
    x[1] += [0.25, 0.5][x[0]]
    return x


@pytest.mark.parametrize("spelling", [lambda step: step, in_python], ids=["lanes", "python"])
@pytest.mark.parametrize(
    ("step", "start", "steps", "expected"),
    [
        (lambda x: (1 - x[0], x[1] + [0.25, 0.5][x[0]]), (0, 0), 2, [0, 0.75]),
        (lambda x: (1 - x[0], np.exp(x[1]) * SERVERS[x[0] + 1]), (0, 0.0), 2, [0, 2 * math.e]),
        (half_a_unit, (1, 0), 3, [1, 1.5]),
        (lambda x: x + np.arange(9)[x] + np.arange(9)[x.sum()], (1, 2), 1, [5, 7]),
        (lambda x: (x[0] & 3, sum(range(x[1])) + 2 ** -x[0]), (6, 4), 1, [2, 6 + 1 / 64]),
        (lambda x: (min(1 / x[0], 5), np.log(10 ** x[1])), (0, 30), 1, [5, 30 * math.log(10)]),
        (lambda x, t: x + np.arange(10.0)[t], 0.0, 3, 3),
    ],
)
def test_whole_numbers_serve_as_integers(spelling, step, start, steps, expected, rng):
    kernel = chain_kernel(spelling(step), start, steps)
    assert kernel.execution == ("uncompiled" if spelling is in_python else "lanes")
    np.testing.assert_allclose(kernel.step(kernel.start(1, rng), steps, rng).states[0], expected)


@pytest.mark.parametrize(
    ("step", "start", "expected"),
    [
        (lambda x: (1103515245 * x + 12345) % 2**31, 123456789, 231794730),
        (lambda x: ((1103515245 * x[0] + 12345) % 2**31, 0), (123456789, 0), [231794730, 0]),
        (lambda x: x * 2**60 + 1 - x * 2**60, 3, 1),
        (lambda x: sorted([3.0, np.sqrt(x), 1.0, 2.0])[0], -1.0, sorted([3, math.nan, 1, 2])[0]),
    ],
)
def test_huge_integers_and_the_order_of_nan_are_left_to_python(step, start, expected, rng):
    kernel = chain_kernel(step, start)
    with pytest.warns(fk.FkrareWarning, match="left the range"):
        assert kernel.step(kernel.start(1, rng), 1, rng).states[0].tolist() == expected


@pytest.mark.filterwarnings("ignore:.*left the range")
def test_a_state_that_a_float_cannot_hold_is_refused(rng):
    kernel = chain_kernel(lambda x: (6364136223846793005 * x + 1) % 2**64, 12345)
    with pytest.raises(fk.ProblemError, match="a float cannot hold exactly"):
        kernel.step(kernel.start(1, rng), 1, rng)


def unset(x):
    if x > 0:
        value = 1.0
    return value


def bounded(x):
    assert x > 0, f"{x} is too low"
    return x


@pytest.mark.parametrize("spelling", [lambda step: step, in_python], ids=["lanes", "python"])
@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda x: max(0, math.log(x)), ValueError),
        (lambda x: min(5, 1 / (x + 2)), ZeroDivisionError),
        (lambda x: min(5, math.exp(-400 * x)), OverflowError),
        (lambda x: TABLE[30 * x], IndexError),
        (lambda x: TABLE[x / 1 if x < 0 else x], IndexError),
        (lambda x: {1: 2}[x], KeyError),
        (lambda x, rng: max(0, rng.binomial(10, 0.6 * x)), ValueError),
        (lambda x, rng: max(0, rng.poisson(x)), ValueError),
        (lambda x, rng: 0 * (rng.normal(0, x) > 0), ValueError),
        (lambda x, rng: rng.normal(0, 0.0 * x), ValueError),
        (lambda x, rng: rng.choice(2, p=[x, 0]), ValueError),
        (lambda x, rng: rng.integers(x), ValueError),
        (unset, UnboundLocalError),
        (bounded, AssertionError),
    ],
)
@pytest.mark.filterwarnings("ignore:.*where Python fails")
def test_what_python_raises_is_raised(spelling, step, cause, rng):
    kernel = chain_kernel(spelling(step), 1)
    particles = kernel.start(9, rng)
    particles.states[0] = -2
    with pytest.raises(fk.ProblemError, match=f"raised {cause.__name__} at the state -2") as caught:
        kernel.step(particles, 1, rng)
    assert isinstance(caught.value.__cause__, cause)


def test_an_error_on_a_branch_that_is_not_taken_is_none(rng):
    kernel = chain_kernel(lambda x: math.log(x) + TABLE[x] if 0 < x < 50 else 1 / (x or 1), 1)
    particles = kernel.start(3, rng)
    particles.states[:] = -2, 0, 500
    assert kernel.step(particles, 1, rng).states.tolist() == [-0.5, 1, 0.002]


def test_a_notice_names_the_line_in_a_helper_and_the_remedy():
    def helper(value):
        return special.j0(value)

    (notice,) = engine_of(chain_kernel(lambda x: 1 + helper(x), 0.0)).code.notices
    assert f"calls j0 ({__file__}, line {helper.__code__.co_firstlineno + 1})" in notice
    assert "Write that with `math` or NumPy" in notice


def test_independent_branches_cost_their_sum():
    def cost(size):
        kernel = chain_kernel(
            lambda x, rng: [v + 1 if rng.random() < 0.3 else v - 1 for v in x], (0,) * size
        )
        rng = np.random.default_rng(0)
        ups = kernel.step(kernel.start(20_000, rng), 1, rng).states > 0
        assert abs(ups.mean() - 0.3) < 4 * math.sqrt(0.21 / ups.size)
        assert abs(ups.sum(axis=1).var() / (0.21 * size) - 1) < 4 * math.sqrt(2 / 20_000)
        return kernel.effort

    assert cost(60) < 2.2 * cost(30)


def test_a_list_of_lists_that_grows_is_still_an_object():
    def arrive(queues):
        queues[0].append(1)

    reach = fk.Above(3, lambda queues: len(queues[0]))
    problem = fk.Problem(fk.Chain(arrive), start=[[1], [1]], reach=reach, horizon=2)
    with pytest.warns(fk.FkrareWarning, match="is an object"):
        assert fk.estimate(problem, "monte-carlo", replicates=50, rng=1).probability == 1


def test_an_unknown_python_is_named_once_and_no_function_is_blamed(monkeypatch):
    monkeypatch.setattr("fkrare.compiler.reading.bytecode._NEWEST_PYTHON", (3, 10))
    monkeypatch.delitem(HANDLERS, "BINARY_OP")
    chain = fk.Chain(lambda x, rng: x + rng.normal())
    problem = fk.Problem(chain, start=0.0, reach=fk.Above(1, lambda x: 2 * x), horizon=1)
    with pytest.warns(fk.FkrareWarning) as issued:
        result = fk.estimate(problem, "monte-carlo", rel_error=0.1, rng=1, workers=1)
    assert result.execution == "uncompiled"
    assert len(issued) == 1
    assert str(issued[0].message).startswith("This release of fkrare knows Python up to 3.10")
