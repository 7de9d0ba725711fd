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
from fkrare.kernels.forks import compile_for_run, for_batch
from fkrare.kernels.kernel import engine_of
from fkrare.stepping.choices import favoured, pick
from fkrare.twisting.cells import STANDARDS
from fkrare.twisting.mixtures import log_weight_of
from fkrare_exact import GradientDiffusion
from solved import SOLVED, UNTAPED, contributions, ends_of

WALK = fk.model("gamblers-ruin:top=30")


def weights(problem, twist, paths, backend="auto"):
    return contributions(ends_of(fk.kernel(problem, backend).twisted(twist), paths))


def two_steps(step):
    return fk.Problem(fk.Chain(step), start=0.0, reach=fk.Above(9), horizon=2, at_horizon=True)


def toward_nine(x):
    return min(0.8 * (x - 9), 0)


@pytest.mark.parametrize("name", SOLVED | UNTAPED)
@pytest.mark.studies("many choices", "exact claims")
def test_a_process_of_any_kind_keeps_its_mean(name):
    case = (SOLVED | UNTAPED)[name]
    ends = ends_of(case.twisted, case.paths)
    assert ends.log_weights.any()
    assert_mean(contributions(ends), case.answer)


@pytest.mark.study
@pytest.mark.parametrize("name", SOLVED | UNTAPED)
def test_it_keeps_its_mean_to_within_one_percent(name):
    case = (SOLVED | UNTAPED)[name]
    assert_mean(contributions(ends_of(case.twisted, 16 * case.paths, 2)), case.answer, 0.0025)


@attrs.frozen
class Line(fk.Twist):
    def log_values(self, states, time, values, numbers):
        return np.minimum(numbers["line"][0] * states[:, 0] + numbers["line"][1], 0.0)


@attrs.frozen
class Experts(Line):
    """Gives all the scores of a step the laws in its numbers."""

    def mixture(self, states, time, values, numbers, slope, floor, *, starting):
        ones = np.ones(len(slope))
        means, precisions = (np.outer(numbers[name], ones) for name in ("means", "precisions"))
        return fk.NormalMixture(
            numbers["shares"], means, precisions, np.log(precisions).sum(axis=1)
        )


def experts(**numbers):
    return Experts(numbers={k: np.array(v, float) for k, v in (numbers | {"line": [0, 0]}).items()})


@pytest.mark.parametrize(
    ("draw", "law", "low", "high"),
    [
        (lambda x, rng: rng.normal(1, 2), stats.norm(1, 2), -13, 15),
        (lambda x, rng: rng.exponential(2), stats.expon(0, 2), 2e-12, 55),
        (lambda x, rng: rng.uniform(0, 3), stats.uniform(0, 3), 3e-12, 3 - 3e-12),
        (lambda x, rng: rng.gamma(2.5), stats.gamma(2.5), 3e-5, 32),
        (lambda x, rng: rng.gamma(2.5 + x), stats.gamma(2.5), 3e-5, 32),
        (lambda x, rng: rng.poisson(60), stats.poisson(60), 14, 121),
        (lambda x, rng: rng.binomial(200, 0.7), stats.binom(200, 0.7), 92, 181),
        (lambda x, rng: rng.pareto(9), stats.lomax(9), 1e-13, 20),
    ],
)
def test_a_mixture_finds_both_tails_of_a_law_at_one_in_a_trillion(draw, law, low, high):
    problem = fk.Problem(fk.Chain(draw), start=0.0, reach=lambda x: False, horizon=1)
    twist = experts(shares=[0.3, 0.6, 0.1], means=[-7, 7, 0], precisions=[1.2, 0.9, 0.3])
    ends = ends_of(fk.kernel(problem).twisted(twist), 120_000)
    assert_mean(np.exp(ends.log_weights) * (ends.states <= low), law.cdf(low), 0.015)
    assert_mean(np.exp(ends.log_weights) * (ends.states > high), law.sf(high), 0.015)


def test_the_shares_of_a_mixture_need_not_add_up_to_one():
    case, twist = SOLVED["gammas"], experts(shares=[2, 1], means=[0.5, 0], precisions=[1, 0.7])
    assert_mean(weights(case.problem, twist, 60_000), case.answer)


LAW = st.tuples(st.floats(0.01, 1), st.floats(-9, 9), st.floats(0.1, 5))


@given(st.lists(LAW, min_size=1, max_size=4), st.lists(st.floats(-30, 30), min_size=1, max_size=3))
def test_a_mixtures_weight_is_the_ratio_of_the_two_densities(laws, scores):
    (shares, means, precisions), scores = np.transpose(laws), np.array(scores)
    means, precisions = (np.outer(x, 1 + np.arange(len(scores))) for x in (means, precisions))
    mixture = fk.NormalMixture(shares, means, precisions, np.log(precisions).sum(axis=1))
    logs = stats.norm.logpdf(scores, means, 1 / precisions).sum(axis=1)
    expected = stats.norm.logpdf(scores).sum() - special.logsumexp(logs, b=shares / shares.sum())
    assert log_weight_of(mixture, scores) == pytest.approx(expected, abs=1e-9)


def test_a_linear_twist_of_normal_steps_is_the_exponential_tilt():
    problem = two_steps(lambda x, rng: x + rng.normal(0, 2))
    twist = Line(floor=1e-15, numbers={"line": np.array([0.8, -100.0])})
    ends = ends_of(fk.kernel(problem).twisted(twist), 20_000)
    assert ends.log_weights == pytest.approx(2.56 - 0.8 * ends.states, abs=1e-6)
    assert_mean(ends.states, 6.4)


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
    assert (len(engine_of(kernel).code.variants), kernel.work) == (1, 2000)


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


def test_a_twist_that_is_not_a_number_leaves_a_diffusion_its_law():
    case = SOLVED["a bridge"]
    assert_mean(weights(case.problem, lambda x: np.sqrt(x - 9), 80_000, "exact"), case.answer)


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
