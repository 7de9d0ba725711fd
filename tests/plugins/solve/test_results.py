"""A solved result is an ordinary one, and what cannot be solved is simulated or refused."""

import math
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_close, ruin

pytestmark = pytest.mark.solves
SAMPLES = Path(__file__).parents[2] / "samples"
QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)), names=["customers"])
BUSY = fk.Problem(QUEUE, start=1, reach=fk.Above(30), before=fk.Below(0))
ARRIVALS = fk.Problem(fk.JumpProcess([1], lambda x: [1.0]), start=0, reach=fk.Above(20), horizon=2)
RISING = attrs.evolve(ARRIVALS, process=fk.JumpProcess([1], lambda x, t: [t]))
COINS = fk.Problem(
    fk.Chain(lambda x, rng: x + (rng.random() < 0.01)), start=0, reach=fk.Above(10), horizon=50
)
QUESTIONS = {
    "event": BUSY,
    "horizon": ARRIVALS,
    "changing": RISING,
    "chain": COINS,
    "plane": fk.model("queues-in-series", n=12),
    "fraction": fk.SteadyState(QUEUE, start=0, inside=fk.Above(20)),
    "mean time": fk.FirstPassage(QUEUE, start=0, reach=fk.Above(20)),
    "quantile": fk.Quantile(BUSY, 1e-6),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_it_has_all_that_a_simulated_one_has(name, tmp_path):
    result = fk.estimate(QUESTIONS[name], rng=1, trajectories=3, checkpoint=tmp_path / "run.json")
    assert f"on {result.solved.states:,} states" in str(result)
    assert result == fk.estimate(QUESTIONS[name], rng=1, trajectories=3, workers=1)
    result.save(tmp_path / "result.json")
    loaded = fk.load(tmp_path / "result.json")
    assert loaded == result == fk.load(tmp_path / "run.json")
    assert sum(each.weight for each in result.trajectories) == pytest.approx(1)
    last = result.trajectories[0]
    assert loaded.importance(last.states[-1], last.times[-1]) == pytest.approx(0, abs=1e-9)
    assert len(result.hits) > 500
    assert result.plot().axes
    assert loaded.importance.plot().axes
    assert result.to_csv()


def test_the_importance_is_the_true_function_and_guides_another_problem():
    importance = fk.estimate(BUSY, rng=1).importance
    for state in (1, 17, 30):
        assert importance(state) == pytest.approx(math.log(ruin(1 / 3, 30, state)), abs=1e-9)
    assert math.exp(importance(0)) == 0
    further = attrs.evolve(BUSY, reach=fk.Above(31), importance=importance)
    result = fk.estimate(further, "fixed-effort", rel_error=0.01, rng=1)
    assert result.execution == "lanes"
    assert_close(result.value, result.std_error, ruin(1 / 3, 31))


def test_the_importance_at_and_between_its_times():
    importance = fk.estimate(ARRIVALS, rng=1).importance
    assert importance(7, t=1.0) == pytest.approx(stats.poisson.logsf(12, 1), abs=1e-6)
    assert importance(7, t=1.234) == pytest.approx(stats.poisson.logsf(12, 0.766), abs=0.01)


def test_the_table_of_levels():
    result = fk.estimate(BUSY, rng=1)
    assert len(result.levels) == 9
    for row in result.levels:
        assert row.probability == pytest.approx(ruin(1 / 3, min(row.level, 30)), rel=1e-9)
    assert math.prod(row.survival for row in result.levels) == pytest.approx(result.value)


@pytest.mark.parametrize(
    ("problem", "chance_by"),
    [
        (ARRIVALS, lambda t: stats.poisson.sf(19, t)),
        (RISING, lambda t: stats.poisson.sf(19, t * t / 2)),
        (COINS, lambda t: stats.binom.sf(9, np.floor(t), 0.01)),
    ],
)
def test_the_timing_and_the_times_of_the_hits(problem, chance_by):
    result = fk.estimate(problem, rng=1, hits=20_000)
    late = slice(len(result.timing.times) // 2, None)
    assert result.timing.probabilities[late] == pytest.approx(
        chance_by(result.timing.times[late]), rel=1e-6
    )
    grid = (np.arange(100_000) + 0.5) * problem.horizon / 100_000
    left = result.hits.mean(lambda x, t: problem.horizon - t)
    assert_close(
        left.value, left.std_error, problem.horizon * chance_by(grid).mean() / result.value, 0.015
    )


def test_the_hits_of_an_event_with_no_horizon():
    """Given the event, the walk's drift is turned round."""
    hits = fk.estimate(attrs.evolve(BUSY, reach=fk.Above(3)), rng=1, hits=20_000).hits
    assert_close(hits.mean_time.value, hits.mean_time.std_error, 6 / 7)
    assert (hits.states == 3).all()


def test_a_steady_rate_of_escape_gives_the_mean_time():
    found = fk.estimate(
        fk.Problem(QUEUE, start=0, reach=fk.Above(30), horizon=2000), rng=1
    ).mean_escape_time
    assert found.value == pytest.approx(2.0**31 - 32, rel=1e-4)


def test_paths_that_are_too_long_leave_the_answer_without_hits():
    endless = fk.Problem(QUEUE, start=0, reach=fk.Above(80), horizon=1e15)
    result = fk.estimate(endless, rng=1)
    assert result.value == pytest.approx(1e15 / 2.0**81, rel=1e-6)
    with pytest.raises(fk.OptionError, match="too long to sample"):
        _ = result.hits
    with pytest.raises(fk.OptionError, match="Leave out `trajectories`"):
        fk.estimate(endless, trajectories=1)


def test_an_event_that_cannot_happen_is_exactly_0():
    result = fk.estimate(attrs.evolve(COINS, horizon=9), rng=1)
    assert result.value == result.std_error == result.confidence_interval().high == 0
    assert "exactly 0" in str(result)


def test_a_solved_run_merges_with_any_other():
    runs = [
        fk.estimate(BUSY, "auto:solve=false", rng=1),
        fk.estimate(BUSY, rng=2),
        fk.estimate(BUSY, rng=3),
    ]
    merged = fk.merge(*runs)
    assert (merged.value, merged.merged_seeds) == (runs[1].value, (1, 2, 3))


def test_a_checkpoint_gives_its_solution_again_and_can_go_on_to_simulate(tmp_path, monkeypatch):
    first = fk.estimate(BUSY, rng=1, checkpoint=tmp_path / "run.json")
    monkeypatch.setattr("fkrare_solve.questions.solved", None)
    assert fk.estimate(BUSY, rel_error=0.001, checkpoint=tmp_path / "run.json") == first
    simulated = fk.estimate(BUSY, replicates=3000, checkpoint=tmp_path / "run.json")
    assert simulated.solved is None
    assert fk.load(tmp_path / "run.json") == simulated
    assert fk.estimate(BUSY, rel_error=0.02, checkpoint=tmp_path / "run.json").replicates > 3000


@pytest.mark.parametrize(
    "name", ["solved-result", "solved-checkpoint", "solved-quantile-checkpoint"]
)
def test_the_stored_samples_open(name, tmp_path):
    saved = fk.load(shutil.copy(SAMPLES / f"{name}-format-1.json", tmp_path))
    assert saved.probability == pytest.approx(ruin(1 / 3, 10), rel=1e-9)
    assert saved.importance(5) == pytest.approx(math.log(ruin(1 / 3, 10, 5)))
    assert saved.solved.states == 9


@pytest.mark.parametrize(
    "options", [{"algorithm": "auto:solve=false"}, {"replicates": 3000}, {"backend": "direct"}]
)
def test_these_make_it_simulate(options):
    assert fk.estimate(BUSY, rng=1, **options).solved is None


def spins(count):
    jumps = np.vstack([np.eye(count, dtype=int), -np.eye(count, dtype=int)])
    process = fk.JumpProcess(jumps, lambda x: np.concatenate([1.0 - x, 1.0 * x]))
    return fk.Problem(
        process, start=(0,) * count, reach=fk.Above(count - 2, np.sum), horizon=2, at_horizon=True
    )


def test_auto_gives_up_on_too_many_states_after_a_small_effort(rng):
    kernel = fk.kernel(spins(40))
    assert fk.algorithm("auto").solution(kernel.problem, kernel, rng, 10, 0) is None
    assert 0 < kernel.effort < 2e8


def chain(step):
    return fk.Problem(fk.Chain(step), start=1, reach=fk.Above(9), before=fk.Below(0))


@pytest.mark.parametrize(
    ("question", "reason"),
    [
        (chain(lambda x, rng: x + rng.normal()), "does more with a normal draw"),
        (chain(lambda x, rng: x + (1 if rng.gamma(2) > 3 else -1)), "a gamma draw"),
        (
            chain(lambda x, rng: x + (1 if rng.random() < rng.random() else -1)),
            "is compared with another",
        ),
        (chain(lambda x, rng, t: x + (1 if rng.random() < 1 / (3 + t) else -1)), "has no horizon"),
        (spins(40), "over 0.02 GB of memory"),
        (
            fk.SteadyState(
                fk.JumpProcess([1, -1], lambda x: (2.0, 1.0 * (x > 0))), start=0, inside=fk.Below(3)
            ),
            "0.02 GB",
        ),
        (fk.model("ou-hitting"), "chains and jump processes only. Use .*learned"),
    ],
)
def test_it_says_why_it_cannot_and_what_can(question, reason):
    with pytest.raises(fk.FkrareError, match=reason) as refusal:
        fk.estimate(question, "solve:memory=0.02")
    assert "auto" in str(refusal.value)


def test_it_refuses_replicates():
    with pytest.raises(fk.OptionError, match="makes no replicates"):
        fk.estimate(BUSY, "solve", replicates=10)


@pytest.mark.parametrize("algorithm", ["solve", "auto"])
def test_an_error_in_the_model_is_raised_where_paths_meet_it(algorithm):
    broken = attrs.evolve(BUSY, process=fk.JumpProcess([1, -1], lambda x: (4.5 - x, 2.0)))
    with pytest.raises(fk.ProblemError, match=r"A rate is negative \(state 5"):
        fk.estimate(broken, algorithm, rng=1)


def test_it_is_the_reference_of_a_comparison():
    runs = fk.compare(BUSY, algorithms=["solve", "restart"], rel_error=0.02, rng=1)
    assert runs.biases[0] is None
    assert abs(runs.biases[1].value) < 0.08
    assert runs.plot().axes
