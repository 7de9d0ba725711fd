import functools
import json
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

import fkrare as fk
from answers import ROUGH, assert_close, assert_estimates, ruin, tandem
from fkrare_learning import audit

SAMPLES = Path(__file__).parents[2] / "samples"
QUEUES = fk.model("queues-in-series", n=12, service=[4.5, 4.5])
WALK = fk.model("gamblers-ruin:top=12")
QUEUE = attrs.evolve(WALK, process=fk.JumpProcess([1, -1], lambda x: (1.0, 3.0)))
ARRIVALS = fk.Problem(fk.JumpProcess([1], lambda x: [1.0]), start=0, reach=fk.Above(8), horizon=1)


@functools.cache
def learned(problem):
    return fk.estimate(problem, "learned", replicates=400, rng=1, workers=1, trajectories=3)


@pytest.mark.study
def test_the_function_is_about_the_log_of_the_probability():
    importance = learned(WALK).importance
    for state in range(1, 12):
        assert importance(state) == pytest.approx(math.log(ruin(0.25, 12, state)), abs=0.5)
    timed = learned(ARRIVALS).importance
    for count, time in [(0, 0.0), (3, 0.4), (6, 0.7)]:
        assert timed(count, time) == pytest.approx(
            stats.poisson.logsf(7 - count, 1 - time), abs=0.7
        )
    with pytest.raises(fk.ProblemError, match=r"learned for states of the shape \(2,\)"):
        learned(QUEUES).importance([1, 2, 3])
    with pytest.raises(fk.OptionError, match="restart learns none"):
        fk.estimate(WALK, "restart", replicates=5000, rng=1).importance  # noqa: B018


def test_a_result_has_its_levels_hits_timing_and_trajectories():
    result = learned(ARRIVALS)
    assert_close(result.probability, result.std_error, stats.poisson.sf(7, 1))
    given_the_event = 8 * stats.gamma.cdf(1, 9) / stats.gamma.cdf(1, 8)
    assert_close(*attrs.astuple(result.hits.mean_time)[:2], given_the_event)
    timing = result.timing
    error = timing.probabilities[-3] * timing.rel_errors[-3]
    assert_close(timing.probabilities[-3], error, stats.poisson.sf(7, 0.9), 0.02)
    assert [each.states[[0, -1]].tolist() for each in result.trajectories] == [[0, 8]] * 3
    *rows, target = learned(WALK).levels
    assert target.log_probability == pytest.approx(learned(WALK).log_probability)
    for row in rows:
        top = next(x for x in range(1, 13) if learned(WALK).importance(x) >= row.level)
        assert row.survived <= row.launched
        assert row.probability == pytest.approx(ruin(0.25, top), rel=0.05)


@pytest.mark.study
@pytest.mark.parametrize("algorithm", ["restart", "learned"])
def test_it_serves_a_neighbouring_problem(algorithm):
    problem = attrs.evolve(QUEUES, reach=fk.Above(13, sum), importance=learned(QUEUES).importance)
    assert assert_estimates(tandem(13), problem, algorithm, precision=ROUGH).execution == "lanes"


def test_one_with_a_horizon_compiles_as_an_importance():
    problem = attrs.evolve(ARRIVALS, importance=learned(ARRIVALS).importance)
    kernel = fk.kernel(problem)
    assert kernel.execution == "lanes"
    start = kernel.start(1, np.random.default_rng(0))
    assert start.importance[0] == pytest.approx(problem.importance(0, 0.0))


def test_it_is_saved_as_plain_numbers(tmp_path):
    result, path = learned(QUEUES), tmp_path / "result.json"
    result.save(path)
    again = fk.load(path)
    assert again == result
    assert again.importance((3, 4)) == result.importance((3, 4))
    record = json.loads(path.read_text())
    record["learned"]["numbers"]["weights"].pop()
    path.write_text(json.dumps(record))
    with pytest.raises(fk.StorageError, match="importance function is damaged"):
        fk.load(path).importance  # noqa: B018


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Only 1 of 1")
def test_a_checkpoint_resumes_with_the_function_that_it_has(tmp_path, monkeypatch):
    options = {"rng": 1, "checkpoint": tmp_path / "run.json"}
    fk.estimate(QUEUES, replicates=1, **options)
    whole = fk.estimate(QUEUES, replicates=120, rng=1)
    monkeypatch.setattr("fkrare_learning.rounds.learn", None)
    assert fk.estimate(QUEUES, replicates=120, **options) == whole


def test_the_samples_open_and_are_kept(tmp_path):
    result = fk.load(SAMPLES / "learned-result-format-1.json")
    assert result.importance(3, 0.4) == pytest.approx(stats.poisson.logsf(4, 0.6), abs=0.7)
    text = (SAMPLES / "learned-checkpoint-format-1.json").read_text()
    (tmp_path / "run.json").write_text(text)
    options = {"hits": 3, "rel_error": 0.01, "checkpoint": tmp_path / "run.json"}
    resumed = fk.estimate(ARRIVALS, "learned", **options)
    assert fk.load(tmp_path / "run.earlier.json").importance(3, 0.4) == result.importance(3, 0.4)
    assert_close(resumed.probability, resumed.std_error, stats.poisson.sf(7, 1))


def test_a_problem_with_a_saved_importance_resumes(tmp_path):
    def run(replicates, **options):
        saved = fk.load(SAMPLES / "learned-result-format-1.json")
        problem = attrs.evolve(ARRIVALS, importance=saved.importance)
        return fk.estimate(problem, "restart", replicates=replicates, rng=1, **options)

    run(3000, checkpoint=tmp_path / "run.json")
    assert run(5000, checkpoint=tmp_path / "run.json").replicates == 5000


@pytest.mark.study
def test_one_seed_gives_one_result_on_any_workers_and_threads():
    on_all_cores = learned(QUEUES)
    with threadpool_limits(1), ThreadPoolExecutor(2) as executor:
        options = {"replicates": 400, "rng": 1, "trajectories": 3}
        assert fk.estimate(QUEUES, "learned", executor=executor, **options) == on_all_cores


def test_runs_of_auto_merge_whatever_each_picked():
    runs = fk.estimate(QUEUE, rng=1), fk.estimate(QUEUE, rel_error=0.002, rng=2)
    assert [each.algorithm.partition(":")[0] for each in runs] == ["restart", "learned"]
    merged = fk.merge(*runs)
    assert_close(merged.probability, merged.std_error, ruin(0.25, 12), 0.06)


@pytest.mark.parametrize("problem", [WALK, QUEUES, ARRIVALS])
def test_it_is_drawn(problem, tmp_path):
    figure = learned(problem).importance.plot(tmp_path / "importance.png")
    assert "probability from there" in figure.axes[-1].get_ylabel()
    assert (tmp_path / "importance.png").stat().st_size > 10_000


def test_the_progress_display_shows_the_learning(monkeypatch):
    stages = []
    monkeypatch.setattr(
        "fkrare.running.progress.Display.stage", lambda self, text: stages.append(text)
    )
    fk.estimate(WALK, "learned", rng=1, progress=True)
    assert any(each.startswith("learning: round 2, near 1e-5.") for each in stages)


@pytest.mark.study
def test_a_predicate_is_as_good_as_a_score():
    problem = attrs.evolve(
        fk.model("queues-in-series", service=[2, 3]),
        reach=lambda x: x[0] >= 10 and x[1] > 9,
        before=lambda x: not x.any(),
    )
    assert assert_estimates(9.643691e-8, problem).algorithm == "learned"


@pytest.mark.study
def test_auto_sees_that_the_way_is_one_large_jump():
    """RESTART on the queue's length is some hundred times too low here, with a small error."""
    served = np.array([0.0, 0.5, 0.8, 0.9])

    def slot(waiting, rng):
        return waiting - rng.binomial(waiting, served[min(waiting, 3)]) + rng.poisson(1.5)

    states = np.arange(12)
    stay = stats.binom.pmf(
        states, states[:, np.newaxis], 1 - served[np.minimum(states, 3), np.newaxis]
    )
    moves, leaves = (
        stay @ stats.poisson.pmf(states - states[:, np.newaxis], 1.5),
        stay @ stats.poisson.sf(11 - states, 1.5),
    )
    answer = sum(np.linalg.matrix_power(moves, k)[0] @ leaves for k in range(20))
    problem = fk.Problem(fk.Chain(slot), start=0, reach=fk.Above(12), horizon=20)
    assert assert_estimates(answer, problem, precision=ROUGH).algorithm == "learned"


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The step function runs uncompiled")
def test_an_object_is_split_on_what_its_features_teach(tmp_path):
    def step(walker, rng):
        walker["height"] += 1 if rng.random() < 0.25 else -1
        return walker

    event = {"reach": lambda s: s["height"] >= 7, "before": lambda s: s["height"] <= 0}
    problem = fk.Problem(fk.Chain(step), start={"height": 1}, **event)
    with pytest.raises(fk.OptionError, match="no numbers to learn from"):
        fk.estimate(problem, "learned")
    algorithm = fk.algorithm("learned", features=lambda s: [s["height"]])
    result = fk.estimate(problem, algorithm, rel_error=0.08, rng=1, workers=1)
    assert_close(result.probability, result.std_error, ruin(0.25, 7), 0.1)
    assert result.work * result.rel_error**2 < 0.3 * 2 / ruin(0.25, 7)  # plain paths take 2 steps
    assert result.importance({"height": 4}) == pytest.approx(math.log(ruin(0.25, 7, 4)), abs=0.7)
    result.save(tmp_path / "result.json")
    with pytest.raises(fk.OptionError, match="a file cannot hold"):
        fk.load(tmp_path / "result.json").importance  # noqa: B018


def test_a_target_that_is_never_found_is_not_called_unreachable():
    walled = fk.Chain(lambda x, rng: min(x + 1, 4) if rng.random() < 0.25 else x - 1)
    with pytest.raises(
        fk.SimulationError, match=r"No path to `reach` was found.*Check that it can be entered"
    ):
        fk.estimate(attrs.evolve(WALK, process=walled), "learned", rng=1)


@pytest.mark.filterwarnings("ignore:Every path fails")
@pytest.mark.parametrize(("start", "answer"), [(12, 1), (0, 0)])
def test_a_start_that_decides_the_event_needs_no_learning(start, answer):
    assert fk.estimate(attrs.evolve(WALK, start=start), "learned", rng=1).probability == answer


def test_without_a_second_search_the_run_is_not_called_audited(monkeypatch):
    def failing(*_):
        raise fk.SimulationError("No path was found.")

    monkeypatch.setattr(audit, "descend", failing)
    with pytest.warns(fk.FkrareWarning, match="nothing has checked"):
        assert_estimates(tandem(12), QUEUES, "learned", precision=ROUGH)
