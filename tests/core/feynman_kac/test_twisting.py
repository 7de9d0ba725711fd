"""Twisted kernels. Their weights must give the right mean under any twist, good or poor."""

import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import fkrare as fk
from answers import assert_mean, reference, ruin
from fkrare.compiler.graph import operations
from fkrare.compiler.witness import Mismatch
from fkrare.feynman_kac.forks import compile_for_run, for_batch
from fkrare.feynman_kac.twisting.cells import STANDARDS
from fkrare.feynman_kac.twisting.foresight import favoured, pick
from fkrare.feynman_kac.twisting.tilts import FAMILIES
from fkrare_exact import GradientDiffusion

WALK = fk.model("gamblers-ruin:top=30")


def weights(problem, twist, paths, backend="auto"):
    kernel, rng = fk.kernel(problem, backend).twisted(twist), np.random.default_rng(1)
    ends = kernel.step(kernel.start(paths, rng), 10**7, rng)
    assert not ends.running.any()
    return np.exp(ends.log_weights) * ends.reached


def two_steps(step):
    return fk.Problem(fk.Chain(step), start=0.0, reach=fk.Above(9), horizon=2, at_horizon=True)


def toward_nine(x):
    return min(0.8 * (x - 9), 0)


def in_a_loop(x, rng):
    for _ in range(rng.integers(1, 3)):
        x += 2
    return x + rng.normal()


STEPS = {
    "normal": (lambda x, rng: x + rng.normal(0, 2), stats.norm.sf(9, 0, 8**0.5)),
    "many normals": (
        lambda x, rng: x + rng.normal(size=20).sum() / 2,
        stats.norm.sf(9, 0, 10**0.5),
    ),
    "gammas": (lambda x, rng: x + rng.exponential() + rng.gamma(0.5), stats.gamma.sf(9, 3)),
    "a count of a count": (
        lambda x, rng: x + rng.binomial(rng.poisson(6), 0.25),
        stats.poisson.sf(8, 3),
    ),
    "a small count": (lambda x, rng: x + rng.poisson(0.4), stats.poisson.sf(8, 0.8)),
    "a varying count": (lambda x, rng: x + rng.poisson(1.5 + 0 * x), stats.poisson.sf(8, 3)),
    "binomial": (lambda x, rng: x + rng.binomial(6, 0.2), stats.binom.sf(8, 12, 0.2)),
    "uniform": (lambda x, rng: x + rng.uniform(0, 5), 0.02),
    "integers": (lambda x, rng: x + rng.integers(6), 3 / 36),
    "choice": (lambda x, rng: x + rng.choice([0, 4, 5], p=[0.9, 0.09, 0.01]), 0.0019),
    "thresholds": (
        lambda x, rng: x + (5 if (u := rng.random()) < 0.01 else 4 if u > 0.9 else 0),
        0.01**2 + 2 * 0.01 * 0.1,
    ),
    "a normal's threshold": (
        lambda x, rng: x + 5 * (2 * rng.normal() < -3),
        stats.norm.sf(1.5) ** 2,
    ),
    "an exponential's threshold": (lambda x, rng: x + 5 * (rng.exponential(2) > 6), math.exp(-6)),
    "a branch": (
        lambda x, rng: x + rng.normal(4, 1) if rng.random() < 0.5 else x,
        stats.norm.sf(9, 8, 2**0.5) / 4 + stats.norm.sf(5) / 2,
    ),
    "after a loop": (in_a_loop, stats.norm.sf(9, [4, 6, 6, 8], 2**0.5).mean()),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_chain_of_any_draws_keeps_its_mean(name):
    step, answer = STEPS[name]
    twist = attrs.evolve(Line(), floor=0.05, numbers={"line": np.array([0.8, -7.2])})
    assert_mean(weights(two_steps(step), twist, 600_000), answer)


@attrs.frozen
class Line(fk.Twist):
    def log_values(self, states, time, values, numbers):
        return np.minimum(numbers["line"][0] * states[:, 0] + numbers["line"][1], 0.0)


@pytest.mark.parametrize(
    ("draw", "answer"),
    [
        (lambda rng: rng.pareto(9), 1e-9),
        (lambda rng: 9.0 * (rng.poisson(8) > 30), stats.poisson.sf(30, 8)),
        (lambda rng: rng.random() ** (-1 / 9) - 1, 1e-9),
        (lambda rng: rng.lognormal(0, 0.4), stats.norm.sf(math.log(9) / 0.4)),
    ],
)
def test_one_large_jump_is_found(draw, answer):
    problem = attrs.evolve(two_steps(lambda x, rng: draw(rng)), horizon=1)
    assert_mean(weights(problem, lambda x: 0.0, 200_000), answer)


@pytest.mark.parametrize(
    "problem", [WALK, attrs.evolve(WALK, process=fk.JumpProcess([1, -1], lambda x: (1.0, 3.0)))]
)
def test_the_ideal_twist_gives_nearly_equal_weights(problem):
    found = weights(problem, lambda x: np.log(np.abs(3.0**x - 1) / (3.0**30 - 1)), 2000)
    assert np.median(found) == pytest.approx(ruin(0.25, 30), rel=0.01)
    assert np.std(found) < 0.1 * ruin(0.25, 30)


def test_rates_that_are_held_for_a_while_keep_the_law_of_the_times():
    arrivals = fk.JumpProcess([1], lambda x: [1.0])
    problem = fk.Problem(arrivals, start=0, reach=fk.Above(6), horizon=0.1)
    found = weights(problem, lambda x, t: (6 - x) * np.log(2.2 * (0.1002 - t) / (7 - x)), 100_000)
    assert_mean(found, stats.poisson.sf(5, 0.1))


@pytest.mark.study
def test_a_random_start_is_widened_toward_its_tails():
    def student(rng):
        return rng.normal() / math.sqrt(rng.chisquare(12) / 12)

    problem = fk.Problem(fk.Chain(lambda x: x), start=student, reach=fk.Above(6), horizon=1)
    assert_mean(weights(problem, lambda x: 0.0, 3_000_000), stats.t.sf(6, 12))


def test_a_start_of_many_draws_is_tilted():
    problem = fk.Problem(
        fk.Chain(lambda x: x),
        start=lambda rng: rng.normal(size=25).sum() / 5,
        reach=fk.Above(5),
        horizon=1,
    )
    assert_mean(weights(problem, lambda x: 12 * (x - 5), 200_000), stats.norm.sf(5))


def test_brownian_motion_is_twisted_at_the_ends_of_its_blocks():
    problem = fk.Problem(fk.BrownianMotion(), start=0, reach=fk.Above(6), horizon=1)
    found = weights(problem, lambda x, t: -((6 - x) ** 2) / (2 * (1.005 - t)), 20_000)
    assert_mean(found, 2 * stats.norm.sf(6))


@pytest.mark.parametrize("backend", ["exact", "exact:block=0.1", "euler:dt=0.01"])
def test_a_diffusion_on_a_line(backend):
    found = weights(fk.model("ou-hitting"), lambda x: x * x - 16, 60_000, backend)
    assert_mean(found, reference("ou-hitting", backend.partition(":block")[0]))


def test_a_slope_that_is_held_for_many_steps_keeps_the_mean():
    twist = attrs.evolve(Line(), hold=7, numbers={"line": np.array([8.0, -15.2])})
    model, backend = "drifted-brownian:beta=8", "euler:dt=0.1"
    assert_mean(weights(fk.model(model), twist, 100_000, backend), reference(model, backend))


@pytest.mark.study
def test_a_gradient_diffusion_in_the_plane():
    bowl = GradientDiffusion(lambda x: (x[0] ** 2 + x[1] ** 2) / 2, 1.0, curvature=1, floor=-1)
    norm = np.linalg.norm
    problem = fk.Problem(bowl, start=(1, 0), reach=fk.Above(2.2, norm), before=fk.Below(0.5, norm))
    scale = [integrate.quad(lambda r: math.exp(r * r) / r, 0.5, end)[0] for end in (1, 2.2)]
    assert_mean(weights(problem, lambda x: 0.9 * (x @ x) - 4.4, 25_000), scale[0] / scale[1])


def test_reflected_brownian_motion():
    """Far from its face, the drift of -1 gives the usual exponential odds."""
    process = fk.ReflectedBrownianMotion((-1, -1), 1.0, np.eye(2))
    event = {"reach": fk.Above(6, lambda x: x[0]), "before": fk.Below(1, lambda x: x[0])}
    problem = fk.Problem(process, start=(2, 0.1), **event)
    found = weights(problem, lambda x: 2 * x[0] - 12 + 0.1 * x[1], 20_000, "euler-bridge:dt=0.02")
    assert_mean(found, math.expm1(2) / math.expm1(10))


def test_a_twisted_kernel_is_a_feynman_kac_model_like_any_other(rng):
    kernel = fk.kernel(WALK).twisted(lambda x: 0.8 * (x - 30))
    model, resampler = fk.FeynmanKac(kernel, range(4, 30, 4)), fk.resampler("systematic")

    def select(stage, survivors, rng):
        return survivors.resample(resampler, 100, rng)

    batch = model.run(select, particles=100, replicates=1500, rng=rng)
    assert_mean(np.exp(batch.log_estimates), ruin(0.25, 30))


def test_new_numbers_need_no_new_code_and_the_work_counts(rng):
    kernel, ups = fk.kernel(WALK), []
    for slope in (0.0, 3.0):
        twisted = kernel.twisted(Line(numbers={"line": np.array([slope, -200.0])}))
        start = twisted.start(1000, rng)
        start.states[:] = 10
        moved = twisted.step(start, 1, rng)
        ups.append(np.mean(moved.states == 11))
        assert moved.memory[:, -1] == pytest.approx(slope * moved.states - 200)
    assert ups == pytest.approx([0.25, 0.99], abs=0.05)
    assert (len(kernel._variants), kernel.work) == (1, 2000)


@pytest.mark.filterwarnings("ignore::fkrare.FkrareWarning")
def test_what_cannot_be_twisted_keeps_its_law(rng):
    problem = attrs.evolve(WALK, process=fk.Chain(lambda x, rng: x + rng.zipf(3)))
    kernel = fk.kernel(problem).twisted(lambda x: x - 30)
    moved = kernel.step(kernel.start(50, rng), 2, rng)
    assert not moved.log_weights.any()
    assert np.array_equal(moved.memory[:, -1], moved.states - 30)


@pytest.mark.parametrize(
    "twist", [lambda x: math.nan * x, lambda x: -math.inf * x, lambda x: -90 * x]
)
def test_no_twist_can_take_away_a_move(twist, rng):
    kernel = fk.kernel(WALK).twisted(twist)
    start = kernel.start(400_000, rng)
    start.states[:] = 10
    moved = kernel.step(start, 1, rng)
    assert set(moved.states) == {9, 11}
    assert np.isfinite(moved.log_weights).all()


def test_the_users_errors_are_still_reported(rng):
    problem = attrs.evolve(WALK, process=fk.JumpProcess([1, -1], lambda x: (1.0, 3.0 - x)))
    kernel = fk.kernel(problem).twisted(lambda x: x)
    with pytest.raises(fk.ProblemError, match="rate is negative"):
        kernel.step(kernel.start(100, rng), 100, rng)
    with pytest.raises(fk.OptionError, match="twisted by a function"):
        kernel.twisted(3)


def test_the_guard_replays_the_draws_that_were_taken(monkeypatch, rng):
    def run():
        problem = two_steps(lambda x, rng: x + math.sqrt(rng.exponential() + 1))
        kernel = for_batch(compile_for_run(problem, fk.backend("direct")), None, 0, has_hits=True)
        twisted = kernel.twisted(toward_nine)
        return twisted.step(twisted.start(100, rng), 2, rng)

    assert run().log_weights.any()
    wrong = attrs.evolve(operations.OPERATIONS["sqrt"], code=lambda x: x)
    monkeypatch.setitem(operations.OPERATIONS, "sqrt", wrong)
    with pytest.raises(Mismatch):
        run()


CHANCES = st.lists(st.one_of(st.just(0.0), st.floats(1e-12, 1e3)), min_size=1, max_size=6).filter(
    any
)


@given(CHANCES, st.floats(-2000, 0), st.floats(1e-15, 1 - 1e-15))
def test_a_choice_keeps_the_total_and_the_support(chances, slope, uniform):
    chances = np.array(chances)
    twisted = favoured(chances, slope * np.arange(len(chances)), 1e-4)
    assert twisted.sum() == pytest.approx(chances.sum())
    assert np.array_equal(twisted > 0, chances > 0)
    flags = pick(twisted, uniform)
    assert flags.sum() == 1
    assert chances[flags] > 0


@pytest.mark.parametrize(
    ("law", "frozen"),
    [("normal", stats.norm), ("exponential", stats.expon), ("uniform", stats.uniform)],
)
@given(
    st.lists(st.floats(0.001, 0.999), min_size=1, max_size=4, unique=True), st.floats(0.01, 0.99)
)
def test_a_draw_in_a_cell_is_at_its_quantile(law, frozen, places, uniform):
    standard, cuts = STANDARDS[law], sorted(frozen.ppf(places))
    below = [0, *sorted(places), 1]
    for k, (chance, upper, beyond) in enumerate(zip(*standard.cells(cuts), strict=True)):
        assert chance == pytest.approx(below[k + 1] - below[k], abs=1e-12)
        found = frozen.cdf(standard.quantile(beyond + chance * uniform, upper))
        assert found == pytest.approx(below[k] + chance * (1 - uniform if upper else uniform))


@pytest.mark.parametrize(
    ("law", "density", "parameters"),
    [
        ("normal", stats.norm.logpdf, (0.5, 2.0)),
        ("exponential", lambda x, mean: stats.expon.logpdf(x, 0, mean), (0.7,)),
        ("gamma", lambda x, shape, scale: stats.gamma.logpdf(x, shape, 0, scale), (2.5, 0.7)),
        ("poisson", stats.poisson.logpmf, (1.5,)),
        ("binomial", stats.binom.logpmf, (9, 0.2)),
    ],
)
@given(st.floats(-30, 30), st.floats(0, 50), st.integers(1, 8))
def test_a_tilt_has_the_ratio_of_the_two_densities(law, density, parameters, slope, rise, value):
    family = FAMILIES[law]
    slope = family.limited(np.float64(slope), rise, *parameters)
    expected = density(value, *family.tilted(slope, *parameters)) - density(value, *parameters)
    assert family.log_ratio(value, slope, *parameters) == pytest.approx(expected, 1e-6, 1e-6)


def test_a_formula_comes_back_from_its_numbers():
    table = np.linspace(1, 2, 9)

    def function(x, t):
        return special.ndtr(x[0] * t), table[int(x[1])] if x[0] > 0 else -math.inf

    numbers = fk.Formula.of(function, (2,)).to_numbers()
    for state in ([0.5, 3.0], [-0.5, 1.0]):
        assert fk.Formula.from_numbers(numbers).evaluate(state, 2.0) == list(function(state, 2.0))
    with pytest.raises(ValueError, match="not those of a formula"):
        fk.Formula.from_numbers(numbers[:-3])


@pytest.mark.parametrize(
    "predicate",
    [
        lambda x: x[0] >= 2 and x[1] > 1,
        lambda x: (x[0] == 2) | (x[1] <= -1),
        lambda x: not (x[0] < 2 or x[1] != 0),
        lambda x: all(v > 0 for v in x),
        lambda x: x[0] > 1 if x[1] > 0 else x[0] < -1,
    ],
)
def test_a_margin_has_the_sign_of_its_predicate_and_grows_toward_it(predicate):
    margins = fk.Formula.of(predicate, (2,)).margins()
    for state in np.ndindex(7, 7):
        state = np.subtract(state, 3.0)
        assert (max(margins.evaluate(state)) > 0) == bool(predicate(state))
    far, near = (max(margins.evaluate([x, 0.5])) for x in (-0.9, 0.9))
    assert far < near or predicate([-0.9, -1])


@pytest.mark.parametrize(
    ("predicate", "count"),
    [
        (lambda x: x[0] > 2 or x[1] <= -1, 2),
        (lambda x: not (-1 < x[0] < 2 and x[1] < 1), 3),
        (lambda x: max(x[0] / 2, 3 * x[1] - 1) >= 1, 2),
        (lambda x: 1 - 2 * np.min(x) > x[0], 2),
        (lambda x: -np.max(abs(x)) / 2 <= -1, 4),
        (lambda x: (x[0] - 1) ** 2 > 4 and x[1] > 0, 2),
        (lambda x: max(x[0], 0) > 1, 1),
        (lambda x: x @ x > 4, 1),
        (lambda x: abs(x[0]) < 1, 1),
    ],
)
def test_a_union_has_a_margin_for_each_alternative(predicate, count):
    margins = fk.Formula.of(predicate, (2,)).margins()
    assert margins.shape == (count,)
    for state in np.ndindex(7, 7):
        state = np.subtract(state, 3.0)
        assert (max(margins.evaluate(state)) > 0) == bool(predicate(state))
