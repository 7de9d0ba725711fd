import attrs
import numpy as np
import pytest

import fkrare as fk
from answers import ROUGH, assert_close, assert_estimates, reference, ruin

RUIN = fk.model("gamblers-ruin:top=8")


@pytest.mark.parametrize("killed", [1, 3, 9])
def test_ten_particles_are_unbiased_where_ties_are_everywhere(killed):
    algorithm = fk.algorithm("adaptive", particles=10, killed=killed, report=[3, 5.5])
    result = assert_estimates(ruin(0.25, 8), RUIN, algorithm)
    for row, top in zip(result.levels, (3, 6, 8), strict=True):
        assert_close(row.probability, row.probability * result.rel_error, ruin(0.25, top))


@pytest.mark.study
@pytest.mark.parametrize("backend", ["exact", "euler:dt=0.1"])
@pytest.mark.parametrize("algorithm", ["adaptive:particles=20,killed=2", "adaptive"])
def test_drifted_brownian_motion(algorithm, backend):
    model = "drifted-brownian:beta=8"
    assert_estimates(reference(model, backend), fk.model(model), algorithm, backend)


def test_the_target_counts_even_where_the_importance_falls():
    problem = attrs.evolve(RUIN, importance=lambda x: min(x, 12 - x))
    assert_estimates(ruin(0.25, 8), problem, "adaptive")


@pytest.mark.study
@pytest.mark.parametrize("survivors", [2, 5])
def test_the_alive_filter_is_unbiased_and_never_zero(survivors):
    algorithm = fk.algorithm("alive", levels=[2, 4, 6], survivors=survivors)
    result = assert_estimates(ruin(0.25, 8), RUIN, algorithm)
    assert result.nonzero == result.replicates


def test_auto_sets_a_wrong_subsolution_aside():
    problem = attrs.evolve(
        fk.model("gamblers-ruin:top=20"), importance=fk.Subsolution.affine(20, -1, n=4)
    )
    assert assert_estimates(ruin(0.25, 20), problem, precision=ROUGH).pilot_work > 0


@pytest.mark.parametrize("algorithm", ["auto", "fixed-effort", "splitting", "adaptive", "alive"])
def test_the_mean_hitting_time_given_the_event(algorithm):
    """From the linear system for E[time; top first], which the chances of ruin feed."""
    inner = np.arange(1, 8)
    system = np.eye(7) - 0.25 * np.eye(7, k=1) - 0.75 * np.eye(7, k=-1)
    answer = np.linalg.solve(system, ruin(0.25, 8, inner))[0] / ruin(0.25, 8)
    hits = fk.estimate(RUIN, algorithm, rel_error=0.01, rng=1, hits=20_000).hits
    assert_close(hits.mean_time.value, hits.mean_time.std_error, answer)
    assert set(hits.states) == {8}
    assert hits.weights.sum() == pytest.approx(1)


@pytest.mark.study
@pytest.mark.parametrize("algorithm", ["restart", "fixed-effort", "adaptive", "alive"])
def test_trajectories_are_whole_paths_with_the_conditional_law(algorithm):
    """Given the event the walk is drawn upward: from 2 it goes up with chance 13/16."""
    plain = fk.estimate(
        RUIN, algorithm, replicates=200_000 if algorithm == "restart" else 2500, rng=1
    )
    result = fk.estimate(
        RUIN, plain.algorithm, replicates=plain.replicates, rng=1, trajectories=1000
    )
    assert result.probability == plain.probability
    for path in result.trajectories:
        assert (path.states[0], path.states[-1]) == (1, 8)
        assert set(np.abs(np.diff(path.states))) == set(np.diff(path.times)) == {1}
    upward = sum(path.weight * (path.states[2] == 3) for path in result.trajectories)
    assert upward == pytest.approx(13 / 16, abs=4 * (13 * 3 / 256 / 500) ** 0.5)


def test_a_level_that_almost_nobody_passes_is_named():
    with pytest.warns(fk.FkrareWarning, match="got to the level 10. Give an `importance`"):
        fk.estimate(
            fk.model("gamblers-ruin:top=11"),
            "fixed-effort:levels=[2,10],particles=9999",
            rel_error=0.1,
            rng=1,
        )


def test_an_importance_that_ignores_what_matters_collapses_the_ancestry():
    """One path in a thousand is lucky from the start, and only those can go far."""

    def step(x, rng):
        return x[0] + (1 if rng.random() < (0.7 if x[1] else 0.25) else -1), x[1]

    def height(x):
        return x[0]

    problem = fk.Problem(
        fk.Chain(step),
        start=lambda rng: (1, rng.random() < 0.0005),
        reach=fk.Above(12, height),
        before=fk.Below(0, height),
    )
    with (
        pytest.warns(fk.FkrareWarning, match="hides a route"),
        pytest.warns(fk.FkrareWarning, match="copies of so few"),
    ):
        fk.estimate(problem, "splitting:levels=[2,3,4,5,6,7,8],ratio=3", rel_error=0.1, rng=1)
