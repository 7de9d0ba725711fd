import math

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import REFERENCES, ROUGH, assert_close, assert_estimates, reference, ruin
from fkrare_tilting import (
    Drift,
    Law,
    Mixture,
    Proposal,
    Terms,
    Tilt,
    chain_mean,
    rate_function,
    sample_mean,
    time_average,
)

IS = "importance-sampling"
AVERAGES = [
    row["model"]
    for row in REFERENCES
    if row["model"].startswith(("gaussian", "exponential", "binary"))
]


def by(measure):
    return fk.algorithm(IS, measure=measure)


def euler_area(time, level, dt):
    """The tail of the Euler chain's integral, which is Gaussian."""
    weights = 1 - (1 - dt) ** np.arange(round(time / dt))
    return stats.norm.sf(level * time / math.sqrt(dt * weights @ weights))


@pytest.mark.parametrize("model", AVERAGES)
def test_reference_values(model):
    assert_estimates(reference(model), fk.model(model), IS, precision=0.005)


@pytest.mark.study
def test_the_area_under_an_ornstein_uhlenbeck_path():
    answer = reference("ou-area", "continuous")
    assert euler_area(50, 1, 0.02) == pytest.approx(answer, rel=0.003)
    assert_estimates(answer, fk.model("ou-area"), IS, "euler:dt=0.02", precision=0.005)


@pytest.mark.parametrize("algorithm", [IS, by(Drift(lambda x: 1 - x)), "fixed-effort", "restart"])
def test_the_ratio_is_that_of_the_euler_chains_even_for_a_coarse_step(algorithm):
    assert_estimates(euler_area(10, 1, 0.5), fk.model("ou-area:time=10"), algorithm, "euler:dt=0.5")


def test_a_single_tilt_misses_a_piece_and_warns():
    model = "gaussian-mean:n=50,low=-1.05"
    with pytest.warns(fk.FkrareWarning, match="NOT efficient"):
        result = fk.estimate(fk.model(model), by("single"), rel_error=0.005, rng=1)
    assert result.probability / reference(model) == pytest.approx(0.93, abs=0.02)


def laplace(rng, tilt):
    return rng.exponential(1 / (1 - tilt)) - rng.exponential(1 / (1 + tilt))


def laplace_tail(n, total):
    return stats.gamma(n).expect(lambda x: stats.gamma.sf(total + x, n))


@pytest.mark.parametrize(
    ("law", "reach", "answer"),
    [
        (Law.gaussian(1, 2), fk.Below(-1), stats.norm.cdf(-math.sqrt(20))),
        (Law.bernoulli(0.2), fk.Above(0.7), stats.binom.sf(13, 20, 0.2)),
        (Law.bernoulli(0.2), fk.Above(1), 0.2**20),
        (Law.poisson(3), fk.Outside(1.5, 5), stats.poisson.cdf(30, 60) + stats.poisson.sf(99, 60)),
        (Law.gamma(2.5, 2), fk.Above(9), stats.gamma.sf(90, 50)),
        (Law.exponential(), fk.Above(0.9), stats.gamma.sf(18, 20)),
        (
            Law.from_cumulant(lambda k: -math.log(1 - k * k), laplace),
            fk.Above(1.5),
            laplace_tail(20, 30),
        ),
    ],
    ids=["gaussian", "bernoulli", "all-ones", "poisson", "gamma", "not-rare", "own"],
)
def test_laws(law, reach, answer):
    assert_estimates(answer, sample_mean(law, 20, reach=reach), IS)


@pytest.mark.parametrize("algorithm", ["fixed-effort", "splitting", "restart"])
@pytest.mark.parametrize(
    ("model", "answer"),
    [
        ("exponential-mean", reference("exponential-mean:n=50,level=1.5")),
        ("binary-chain:n=30,flip=0.5,level=0.8", stats.binom.sf(23, 30, 0.5)),
    ],
)
def test_splitting_runs_on_the_same_problems(model, answer, algorithm):
    assert_estimates(answer, fk.model(model), algorithm, precision=ROUGH)


@pytest.mark.parametrize("measure", ["mixture", "transposed"])
@pytest.mark.filterwarnings("ignore:The change of measure is NOT efficient")
def test_a_chain_with_three_states_and_a_fixed_start(measure):
    matrix, values = np.array([[0.5, 0.5, 0], [0.3, 0.4, 0.3], [0.6, 0, 0.4]]), [0, 1, 3]
    law = np.zeros((3, 64))
    law[1, 1] = 1
    for _ in range(19):
        law = np.array(
            [np.roll(row, value) for row, value in zip(matrix.T @ law, values, strict=True)]
        )
    problem = chain_mean(matrix, 20, start=1, values=values, reach=fk.Above(2.1))
    assert_estimates(law[:, 42:].sum(), problem, by(measure))


@pytest.mark.parametrize(
    "algorithm",
    [
        f"{IS}:untilted=3",
        f"{IS}:tilt=0.3",
        by(Terms(Law.gamma(1.3, 1.1))),
        by(Mixture([Tilt(0.2), Tilt(0.45)], [0.3, 0.7])),
    ],
)
@pytest.mark.filterwarnings("ignore:The change of measure is NOT efficient")
def test_other_measures_are_unbiased(algorithm):
    assert_estimates(stats.gamma.sf(30, 20), fk.model("exponential-mean:n=20"), algorithm)


def test_a_proposal_of_ones_own():
    def step(x, rng):
        return (
            (x + 1, math.log(0.25 / 0.7)) if rng.random() < 0.7 else (x - 1, math.log(0.75 / 0.3))
        )

    assert_estimates(ruin(0.25, 30), fk.model("gamblers-ruin"), by(Proposal(step)))


def test_a_subsolution_changes_the_drift():
    model = "drifted-brownian:beta=24"
    problem = attrs.evolve(fk.model(model), importance=fk.Subsolution.affine(1.9, -1, n=24))
    assert_estimates(reference(model, "euler:dt=0.1"), problem, IS, "euler:dt=0.1")
    assert_estimates(
        reference(model, "exact"), problem, by(Drift(lambda x: 1)), "euler-bridge:dt=0.1"
    )
    assert_estimates(reference("two-half-planes:n=20"), fk.model("two-half-planes"), IS)


@pytest.mark.parametrize("horizon", [None, 1e4])
def test_a_subsolution_changes_the_rates(horizon):
    walk = fk.JumpProcess([1, -1], lambda x: (1, 3))
    importance = fk.Subsolution.affine(30, -1, n=1.0)
    problem = fk.Problem(
        walk,
        start=1,
        reach=fk.Above(30),
        before=fk.Below(0),
        horizon=horizon,
        importance=importance,
    )
    assert_estimates(ruin(0.25, 30), problem, IS)


def test_a_long_horizon_fails_with_warnings():
    with pytest.warns(fk.FkrareWarning) as caught:
        result = fk.estimate(fk.model("ou-escape"), IS, replicates=20_000, rng=1)
    assert result.probability < 0.7 * reference("ou-escape:n=20")
    assert any("linger" in str(each.message) for each in caught)
    assert result.tail_index > 0.5
    assert any("tail index" in warning for warning in result.warnings)


def test_a_rate_function_from_a_sweep(tmp_path):
    curve = rate_function(
        fk.model("exponential-mean"), tilts=[-1, 0.25, 0.5], rel_error=0.01, rng=1
    )
    assert curve.means == pytest.approx([0.5, 4 / 3, 2])
    assert curve.limits == pytest.approx(curve.means - 1 - np.log(curve.means))
    tails = [stats.gamma.logcdf(25, 50), stats.gamma.logsf(200 / 3, 50), stats.gamma.logsf(100, 50)]
    assert np.all(np.abs(curve.rates + np.divide(tails, 50)) < 4 * curve.std_errors)
    curve.plot(tmp_path / "rate.png")
    (own,) = fk.new_figure().axes
    assert curve.plot(ax=own) is own.figure
    assert own.get_title() == "Rate function"


def test_the_average_of_a_square_is_tilted_efficiently():
    problem = time_average(
        fk.Diffusion(lambda x: -x, 1.0), 10, start=0, reach=fk.Above(2), function=lambda x: x * x
    )
    verdict = fk.check(problem, IS).findings[IS]
    assert verdict.passed
    assert verdict.probability_rate == pytest.approx((2 * 2 - 1) ** 2 / (8 * 2), rel=1e-4)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: fk.estimate(fk.model("gamblers-ruin"), IS), "have a subsolution"),
        (lambda: fk.estimate(fk.model("ou-exit"), IS, "exact"), "euler"),
        (lambda: fk.estimate(fk.model("exponential-mean"), f"{IS}:tilt=1"), "domain"),
        (lambda: fk.estimate(fk.model("gaussian-mean"), by("transposed")), "mean of a chain"),
        (lambda: fk.estimate(fk.model("gaussian-mean"), by(Terms(Law.poisson(1)))), "same family"),
        (lambda: fk.estimate(fk.model("metropolis-well"), IS), "normal draws"),
        (lambda: sample_mean(Law.gaussian(), 5, reach=[fk.Above(0), fk.Below(1)]), "every mean"),
        (lambda: chain_mean([[1, 0], [0, 1]], 5, start=0, reach=fk.Above(1)), "every other"),
        (
            lambda: fk.estimate(
                sample_mean(
                    Law.from_cumulant(lambda k: k * k / 2, lambda rng, k: rng.normal()),
                    9,
                    reach=fk.Above(1),
                ),
                IS,
            ),
            "must draw from the tilted law",
        ),
    ],
)
def test_refusals(act, message):
    with pytest.raises(fk.FkrareError, match=message):
        act()


def test_the_mean_on_the_edge_of_the_event_is_not_lost_to_round_off():
    problem = chain_mean(
        np.full((2, 2), 0.5), 10, start=[0.5, 0.5], values=[0, 0.1], reach=fk.Above(0.08)
    )
    assert_estimates(stats.binom.sf(7, 10, 0.5), problem, IS)


def one_step(step):
    importance = fk.Subsolution.affine(3, -1)
    return fk.Problem(
        fk.Chain(step),
        start=0.0,
        reach=fk.Above(3),
        horizon=1,
        at_horizon=True,
        importance=importance,
    )


def test_a_draw_that_only_some_paths_make():
    def step(x, rng):
        first = rng.normal()
        return first + rng.normal() if first > 2 else first

    assert_estimates(stats.norm.expect(lambda z: stats.norm.sf(3 - z), lb=2), one_step(step), IS)


def test_a_step_that_is_only_partly_traced_is_refused():
    with pytest.raises(fk.OptionError, match="cannot be shifted"):
        fk.estimate(one_step(lambda x, rng: rng.normal() + rng.zipf(9)), IS)


def test_a_thinned_sample_of_uneven_hits_has_the_conditional_law():
    hits = fk.estimate(fk.model("gaussian-mean"), IS, replicates=200_000, rng=1, hits=8000).hits
    excess = hits.mean(lambda total, time: total - 50)
    answer = stats.truncnorm(50**0.5, math.inf).mean() * 50**0.5 - 50
    assert len(hits) == 8000
    assert_close(excess.value, excess.std_error, answer, precision=ROUGH)
