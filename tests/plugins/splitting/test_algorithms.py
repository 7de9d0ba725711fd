import attrs
import numpy as np
import pytest

import fkrare as fk
from answers import absorption, assert_estimates, ruin, tandem

RUIN = fk.model("gamblers-ruin:top=6")
LEAPS = {-1: 0.9, 1: 0.07, 4: 0.03}
LEAPER = fk.Problem(
    fk.Chain(lambda x, rng: x + rng.choice(list(LEAPS), p=list(LEAPS.values()))),
    start=1,
    reach=fk.Above(10),
    before=fk.Below(0),
)
LEAPER_ANSWER = absorption(
    1, lambda x: [(x + leap, p) for leap, p in LEAPS.items()], lambda x: x >= 10, lambda x: x <= 0
)


@pytest.mark.parametrize(
    "algorithm",
    [
        "monte-carlo",
        "splitting",
        "splitting:ratio=2",
        "splitting:ratio=7.5",
        "splitting:levels=[2,4]",
        "splitting:levels=[2,3,4,5],ratio=2.2",
        "splitting:levels=[2,3,4],ratio=[8,0.5,3.7]",
        "splitting:levels=[],ratio=2",
        "splitting:levels=[-5,1,3,6,99],ratio=2.5",
        "fixed-effort:levels=[2,3,4,5],particles=1",
        *(
            f"fixed-effort:particles=5,resampler={scheme}"
            for scheme in ("multinomial", "systematic", "stratified", "residual")
        ),
    ],
)
def test_every_setting_is_unbiased(algorithm):
    assert_estimates(ruin(0.25, 6), RUIN, algorithm)


@pytest.mark.parametrize("algorithm", ["splitting:ratio=1.6", "fixed-effort:particles=20"])
def test_a_step_may_cross_several_levels_and_enter_the_target_from_below_the_top(algorithm):
    assert_estimates(LEAPER_ANSWER, LEAPER, fk.algorithm(algorithm, levels=range(2, 10)))


@pytest.mark.parametrize("algorithm", ["splitting", "fixed-effort:particles=30"])
@pytest.mark.parametrize("importance", [lambda x: x[1], lambda x, t: 2 * x[0] + x[1] - 0.1 * t])
def test_only_reach_decides_success_whatever_the_importance(algorithm, importance):
    problem = attrs.evolve(fk.model("tandem-queue:n=4"), importance=importance)
    assert_estimates(tandem(4), problem, algorithm)


def test_a_target_below_and_a_target_on_both_sides():
    down = fk.Chain(lambda x, rng: x - 1 if rng.random() < 0.25 else x + 1)
    assert_estimates(
        ruin(0.25, 7), fk.Problem(down, start=-1, reach=fk.Below(-7), before=fk.Above(0))
    )
    away = fk.Chain(lambda x, rng: x + np.sign(x) * (1 if rng.random() < 0.25 else -1))
    options = {"reach": fk.Outside(-6, 7), "before": lambda x: x == 0}
    both = fk.Problem(away, start=lambda rng: rng.choice([-1, 1]), **options)
    assert_estimates((ruin(0.25, 6) + ruin(0.25, 7)) / 2, both)


@pytest.mark.study
def test_the_pilot_puts_levels_on_an_integer_score_even_where_each_is_hard():
    result = assert_estimates(ruin(0.005, 4), fk.model("gamblers-ruin:up=0.005,top=4"), "restart")
    assert [row.level for row in result.levels] == [2, 3, np.inf]


@pytest.mark.parametrize(
    ("algorithm", "survival"), [("fixed-effort", 0.2), ("splitting:ratio=3", 1 / 3)]
)
def test_the_pilot_spaces_levels_on_a_continuous_score(algorithm, survival):
    result = fk.estimate(fk.model("ou-hitting"), algorithm, "euler:dt=0.01", rel_error=0.1, rng=1)
    np.testing.assert_allclose([row.survival for row in result.levels[:-1]], survival, rtol=0.35)


def test_a_ratio_too_small_for_a_coarse_score_is_applied_several_times():
    result = fk.estimate(fk.model("gamblers-ruin:up=0.1,top=12"), "splitting:ratio=2", rng=1)
    assert set(fk.algorithm(result.algorithm).ratio) == {8, 16}


def test_an_event_that_is_not_rare_needs_no_levels():
    assert fk.estimate(fk.model("gamblers-ruin:up=0.7,top=5"), rng=1).algorithm == "monte-carlo"


def test_a_predicate_without_importance_runs_by_monte_carlo_alone():
    problem = attrs.evolve(RUIN, reach=lambda x: x >= 3)
    assert assert_estimates(ruin(0.25, 3), problem).algorithm == "monte-carlo"
    with pytest.raises(fk.OptionError, match=r"importance function.*monte-carlo"):
        fk.estimate(problem, "splitting")


@pytest.mark.parametrize("algorithm", ["auto", "splitting"])
def test_a_target_beyond_a_wall_is_not_found(algorithm, monkeypatch):
    monkeypatch.setattr("fkrare_splitting.pilot._STAGE_COST", 1e7)
    walled = fk.Chain(lambda x, rng: min(x + 1, 4) if rng.random() < 0.25 else x - 1)
    with pytest.raises(fk.SimulationError, match=r"did not get to the target.*importance 4"):
        fk.estimate(attrs.evolve(RUIN, process=walled), algorithm, rng=1)


@pytest.mark.study
def test_an_importance_that_grows_for_ever_is_given_up():
    lucky = fk.Chain(lambda x, rng: x + 1 if rng.random() < 0.2 else 0)
    problem = attrs.evolve(RUIN, process=lucky, reach=lambda x: x == 2.5, importance=lambda x: x)
    with pytest.raises(fk.SimulationError, match="gave up after 2000 levels"):
        fk.estimate(problem, "fixed-effort", rng=1)


def test_an_exploding_population_is_an_error():
    algorithm = fk.algorithm("splitting", levels=range(2, 30), ratio=1e5)
    with pytest.raises(fk.SimulationError, match="exploded"):
        fk.estimate(fk.model("gamblers-ruin"), algorithm, rng=1)


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        ("splitting:levels=[3,2]", "increasing order"),
        ("fixed-effort:levels=[3,3]", "increasing order"),
        ("splitting:ratio=[2,3]", "needs `levels`"),
        ("splitting:levels=[2],ratio=[2,3]", "one level for each"),
        ("splitting:levels=[2],ratio=0", "positive"),
        ("splitting:ratio=1", "above 1"),
        ("fixed-effort:particles=0", "> 0"),
        ("fixed-effort:particles=1e12", "too many"),
    ],
)
def test_bad_settings_are_refused(algorithm, message):
    with pytest.raises(fk.OptionError, match=message):
        fk.estimate(RUIN, algorithm)
