"""Every sampler against its exact law, far into both tails."""

import math

import numpy as np
import pytest
from scipy import stats

from answers import assert_mean
from fkrare.compiler.graph.generator import Generator
from stepping import after_one_step, chain_kernel, ends

CHANCES = np.array([1e-4, 0.3, 0, 0.1, *[0.05] * 11, 0.0499])
COVARIANCE = np.array([[2.0, -1.2], [-1.2, 1.0]])
# The state is always 1. Multiplying by it makes a parameter vary, as far as the compiler can tell.
DISCRETE = {
    **{
        f"poisson {m}": (lambda x, rng, m=m: rng.poisson(m * x), stats.poisson(m))
        for m in (1e-3, 0.7, 9.99, 10, 12.5, 45, 3e4, 1e13)
    },
    **{
        f"binomial {n} {p}": (lambda x, rng, n=n, p=p: rng.binomial(n * x, p), stats.binom(n, p))
        for n, p in [
            (1, 0.3),
            (19, 0.5),
            (20, 0.5),
            (40, 0.9),
            (101, 0.1),
            (500, 0.73),
            (10**9, 1e-9),
            (10**9, 0.4),
        ]
    },
    "integers": (lambda x, rng: rng.integers(-3, 4), stats.randint(-3, 4)),
    "varying integers": (lambda x, rng: rng.integers(7 * x), stats.randint(0, 7)),
    "many integers": (lambda x, rng: rng.integers(3 * 2**50), stats.randint(0, 3 * 2**50)),
    "categorical": (
        lambda x, rng: rng.choice(16, p=CHANCES),
        stats.rv_discrete(values=(range(16), CHANCES)),
    ),
    "varying categorical": (
        lambda x, rng: rng.choice(16, p=x * CHANCES),
        stats.rv_discrete(values=(range(16), CHANCES)),
    ),
    "geometric": (lambda x, rng: rng.geometric(0.2 * x), stats.geom(0.2)),
    "negative_binomial": (lambda x, rng: rng.negative_binomial(3.5, 0.2), stats.nbinom(3.5, 0.2)),
    "multinomial": (
        lambda x, rng: rng.multinomial(30, [0.2, 0.5, 0.3])[1:].sum(),
        stats.binom(30, 0.8),
    ),
    "an array of poisson": (
        lambda x, rng: rng.poisson(np.linspace(0, 12, 18))[5:].sum(),
        stats.poisson(np.linspace(0, 12, 18)[5:].sum()),
    ),
    "in a loop": (
        lambda x, rng: sum(rng.random() < 0.3 for _ in range(rng.poisson(4))),
        stats.poisson(1.2),
    ),
}
CONTINUOUS = {
    **{
        f"gamma {a}": (lambda x, rng, a=a: rng.gamma(a * x, 2), stats.gamma(a, scale=2))
        for a in (0.05, 0.9, 1, 2.5, 400, 1e10)
    },
    "standard_gamma": (lambda x, rng: rng.standard_gamma(1.5), stats.gamma(1.5)),
    "multivariate_normal": (
        lambda x, rng: rng.multivariate_normal([x, 2], COVARIANCE) @ [1, 3],
        stats.norm(7, 3.8**0.5),
    ),
    "singular normal": (
        lambda x, rng: rng.multivariate_normal([0, 0], np.ones((2, 2))).sum(),
        stats.norm(0, 2),
    ),
    "normal": (lambda x, rng: rng.normal(x, 2), stats.norm(1, 2)),
    "an array of normals": (
        lambda x, rng: rng.standard_normal((4, 5))[1:].sum(),
        stats.norm(0, 15**0.5),
    ),
    "uniform": (lambda x, rng: rng.uniform(-x, 3), stats.uniform(-1, 4)),
    "exponential": (lambda x, rng: rng.exponential(3), stats.expon(scale=3)),
    "a varying number": (
        lambda x, rng: rng.exponential(2, size=3 * x).sum(),
        stats.gamma(3, scale=2),
    ),
    "lognormal": (lambda x, rng: rng.lognormal(0, 2), stats.lognorm(2)),
    "beta": (lambda x, rng: rng.beta(0.3, 4), stats.beta(0.3, 4)),
    "dirichlet": (lambda x, rng: rng.dirichlet([0.5, 2, 3])[0], stats.beta(0.5, 5)),
    "chisquare": (lambda x, rng: rng.chisquare(3), stats.chi2(3)),
    "noncentral_chisquare": (lambda x, rng: rng.noncentral_chisquare(0.8, 5), stats.ncx2(0.8, 5)),
    "standard_t": (lambda x, rng: rng.standard_t(2.5), stats.t(2.5)),
    "f": (lambda x, rng: rng.f(3, 7), stats.f(3, 7)),
    "standard_cauchy": (lambda x, rng: rng.standard_cauchy(), stats.cauchy()),
    "laplace": (lambda x, rng: rng.laplace(1, 2), stats.laplace(1, 2)),
    "logistic": (lambda x, rng: rng.logistic(1, 2), stats.logistic(1, 2)),
    "gumbel": (lambda x, rng: rng.gumbel(1, 2), stats.gumbel_r(1, 2)),
    "rayleigh": (lambda x, rng: rng.rayleigh(2), stats.rayleigh(scale=2)),
    "pareto": (lambda x, rng: rng.pareto(1.5), stats.lomax(1.5)),
    "power": (lambda x, rng: rng.power(3), stats.powerlaw(3)),
    "weibull": (lambda x, rng: rng.weibull(0.7), stats.weibull_min(0.7)),
    "triangular": (lambda x, rng: rng.triangular(-1, 0, 3), stats.triang(0.25, -1, 4)),
    "wald": (lambda x, rng: rng.wald(2, 5), stats.invgauss(0.4, scale=5)),
}


def counts_beyond(draw, lows, highs, paths, steps):
    """How many draws were at or below each of `lows`, and above each of `highs`."""

    def step(x, rng):
        value = draw(int(x[0]), rng)
        return x + np.concatenate([[0], value <= np.array(lows), value > np.array(highs)])

    kernel = chain_kernel(step, np.eye(1 + len(lows) + len(highs))[0], steps)
    counts = ends(kernel, paths).states.sum(axis=0)[1:]
    assert kernel.execution == "lanes"
    return counts


def assert_law(draw, law, tails, total):
    lows, highs = law.ppf(tails), law.isf(tails)
    if np.isnan(lows).any() or np.isnan(highs).any():  # SciPy's search fails for a huge mean
        lows, highs = (
            np.rint(law.mean() + side * law.std() * stats.norm.ppf(tails)) for side in (1, -1)
        )
    chances = np.concatenate([law.cdf(lows), law.sf(highs)])
    counts = counts_beyond(draw, lows, highs, 500, total // 500)
    assert np.all(
        abs(counts - total * chances) <= 4 * np.sqrt(total * chances * (1 - chances)) + 1e-3
    )


@pytest.mark.parametrize("name", DISCRETE | CONTINUOUS)
def test_a_law_from_its_middle_to_one_in_ten_thousand(name):
    """A tail of 1e-2 or more is measured to 0.7% or better, and one of 1e-4 to 7%."""
    assert_law(
        *(DISCRETE | CONTINUOUS)[name], np.array([0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4]), 2_000_000
    )


@pytest.mark.study
@pytest.mark.parametrize("name", ["poisson 10", "poisson 9.99", "binomial 20 0.5", "gamma 2.5"])
def test_a_sampler_to_one_in_a_million(name):
    assert_law(*(DISCRETE | CONTINUOUS)[name], np.array([1e-4, 1e-5, 1e-6]), 30_000_000)


@pytest.mark.parametrize(
    ("draw", "value"),
    [
        (lambda x, rng: rng.poisson(0 * x), 0),
        (lambda x, rng: rng.binomial(0 * x, 0.5) + rng.binomial(9, 0.0 * x), 0),
        (lambda x, rng: rng.binomial(90, 1.0 * x), 90),
        (lambda x, rng: rng.gamma(0 * x) + rng.exponential(0.0) + rng.geometric(1.0), 1),
    ],
)
def test_a_law_with_one_value(draw, value):
    assert set(after_one_step(draw, 1, 10_000)) == {value}


def test_every_method_has_a_test_of_its_law():
    methods = {name for name in vars(Generator) if not name.startswith("_")}
    tested = {
        name for draw, _ in (DISCRETE | CONTINUOUS).values() for name in draw.__code__.co_names
    }
    assert methods - tested == {"random", "standard_exponential"}  # those are in test_streams


def test_a_draw_that_only_numpy_has_is_made_by_numpy():
    kernel = chain_kernel(lambda x, rng: rng.zipf(3), 0)
    assert kernel.execution == "uncompiled"
    assert_mean(ends(kernel, 4000).states == 1, stats.zipf.pmf(1, 3))


@pytest.mark.study
def test_the_chance_of_a_poisson_zero_at_a_mean_of_ten():
    total = 50_000_000
    (zeros,) = counts_beyond(DISCRETE["poisson 10"][0], [0], [], 500, total // 500)
    assert abs(zeros - total * math.exp(-10)) < 4 * math.sqrt(total * math.exp(-10))  # 8% of it
