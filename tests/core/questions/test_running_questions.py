"""Questions with workers, checkpoints, merging, files, plots, the command, and from a plugin."""

import csv
import io
import json
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from typer.testing import CliRunner

import fkrare as fk
from answers import assert_answers, assert_close, ruin
from fkrare.cli.commands import app
from fkrare.questions import renewal
from fkrare.results.moments import Moments
from fkrare.running.checkpoints.checkpoint import Checkpoint

SAMPLES = Path(__file__).parents[2] / "samples"
QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))
CHAIN = fk.Chain(lambda x, rng: 0.9 * x + rng.normal())
OVERFLOW = fk.Problem(QUEUE, start=1, reach=fk.Above(2), before=fk.Below(0))
QUESTIONS = {
    "steady-state": fk.SteadyState(CHAIN, start=0.0, inside=fk.Above(7)),
    "first-passage": fk.FirstPassage(QUEUE, start=0, reach=fk.Above(12)),
    "quantile": fk.Quantile(OVERFLOW, 3e-4),
}


@pytest.fixture(scope="module", params=QUESTIONS)
def asked(request):
    question = QUESTIONS[request.param]
    return question, fk.estimate(question, rng=1, workers=1)


@pytest.mark.study
def test_one_seed_gives_one_answer_on_any_workers(asked):
    question, expected = asked
    assert fk.estimate(question, rng=1, workers=3) == expected


@pytest.mark.study
def test_on_spawned_processes():
    question = QUESTIONS["steady-state"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert fk.estimate(question, rng=1, executor=processes) == fk.estimate(question, rng=1)


@pytest.mark.study
def test_interrupts_change_nothing(asked, tmp_path, monkeypatch):
    (question, expected), path = asked, tmp_path / "run.json"
    save, saves, interrupts = Checkpoint.save, iter(range(1, 10**6)), 0

    def interrupting(self, state, *, if_due=False):
        state = save(self, state)
        if if_due and next(saves) % 11 == 0:
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(Checkpoint, "save", interrupting)
    while True:
        try:
            result = fk.estimate(question, rng=1, checkpoint=path)
            break
        except fk.Interrupted:
            interrupts += 1
    assert interrupts
    assert result == expected == fk.load(path)


@pytest.mark.study
def test_a_checkpoint_is_tightened_and_knows_its_question(tmp_path):
    question, path = QUESTIONS["first-passage"], tmp_path / "run.json"
    rough = fk.estimate(question, "learned", rng=1, checkpoint=path)
    fine = fk.estimate(
        question, "learned", rel_error=rough.rel_error / 2, checkpoint=path, trajectories=2
    )
    assert fine.pilot_work == rough.pilot_work
    assert fine.work > rough.work
    assert fine.importance(6) == rough.importance(6)
    assert [each.states[-1] for each in fine.trajectories] == [12, 12]
    text = path.read_text()
    for other in (fk.SteadyState(QUEUE, start=0, inside=fk.Above(12)), OVERFLOW):
        with pytest.raises(fk.StorageError, match="another problem"):
            fk.estimate(other, "learned", checkpoint=path)
    assert path.read_text() == text


def test_a_file_holds_it_whole(asked, tmp_path):
    result, path = asked[1], tmp_path / "answer.json"
    result.save(path)
    assert fk.load(path) == result
    assert json.loads(path.read_text())["value"] == result.value
    rows = list(csv.reader(io.StringIO(result.to_csv())))
    assert any(str(result.value) in row for row in rows)


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_samples_open_and_are_kept(name, tmp_path):
    saved, path = fk.load(SAMPLES / f"{name}-answer-format-1.json"), tmp_path / "run.json"
    path.write_text((SAMPLES / f"{name}-checkpoint-format-1.json").read_text())
    assert fk.load(path) == saved
    text, again = path.read_text(), fk.estimate(QUESTIONS[name], checkpoint=path)
    assert abs(again.value - saved.value) <= 4 * math.hypot(again.std_error, saved.std_error)
    assert (tmp_path / "run.earlier.json").read_text() == text


def test_the_figure(asked):
    result = asked[1]
    titles = [axes.get_title() for axes in result.plot().axes]
    assert titles[0] in ("The answer as the run went on", "Probability against level")
    (axes,) = result.plot(panels="convergence").axes
    assert axes.lines[0].get_ydata()[-1] in (1.0, result.value)


@pytest.mark.study
def test_merging_runs_that_each_had_cycles_of_their_own():
    runs = [
        fk.estimate(QUESTIONS["first-passage"], rel_error=0.018, rng=seed) for seed in (1, 2, 3)
    ]
    merged = fk.merge(*runs)
    assert_close(merged.value, merged.std_error, 2**13 - 14, 0.012)
    assert merged.std_error == pytest.approx(runs[0].std_error / 3**0.5, rel=0.2)
    assert merged.quantities["rate"].value == pytest.approx(1 / merged.value, rel=0.01)
    assert merged.work == sum(each.work for each in runs)
    with pytest.raises(fk.OptionError, match="share the seed"):
        fk.merge(merged, runs[0])


@pytest.mark.study
def test_merging_quantiles():
    runs = [fk.estimate(QUESTIONS["quantile"], rng=seed) for seed in (1, 2)]
    merged = fk.merge(*runs)
    assert merged.value == 12
    assert merged.rel_error < min(each.rel_error for each in runs)
    assert set(merged.curve.levels) == {*runs[0].curve.levels, *runs[1].curve.levels}


@pytest.mark.study
def test_replicates_and_time_are_limits(asked):
    question = asked[0]
    counted = fk.estimate(question, "fixed-effort", replicates=120, rng=1)
    assert (counted.replicates, counted.stopped_by) == (120, "replicates")
    with pytest.warns(fk.FkrareWarning, match="stopped on replicates"):
        fk.estimate(question, "fixed-effort", replicates=120, rel_error=1e-4, rng=1)


def test_time_that_runs_out_before_there_is_an_answer():
    unstable = fk.SteadyState(fk.JumpProcess([1], lambda x: [1.0]), start=0, inside=fk.Below(3))
    with pytest.raises(fk.SimulationError, match=r"max_time=0.01 ran out|not seen to mix"):
        fk.estimate(unstable, max_time=0.01)


@pytest.mark.study
def test_the_command(tmp_path):
    model = tmp_path / "model.py"
    model.write_text(
        "import fkrare as fk\n"
        "queue = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))\n"
        "problem = fk.Problem(queue, start=1, reach=fk.Above(2), before=fk.Below(0))\n"
        "question = fk.Quantile(problem, 3e-4)\n"
        "full = fk.SteadyState(queue, start=0, inside=fk.Above(9))\n"
    )

    def command(*arguments):
        return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)

    assert command("run", model, "--seed", 1).stdout.split()[:2] == ["level", "12"]
    for seed in (1, 2):
        command("run", f"{model}::full", "--seed", seed, "--output", tmp_path / f"{seed}.json")
    merged = command(
        "merge", tmp_path / "1.json", tmp_path / "2.json", "--plot", tmp_path / "a.png"
    )
    assert merged.stdout.startswith("fraction of time")
    assert "mean stay" in merged.stdout
    refused = command("compare", f"{model}::full")
    assert refused.exit_code == 2
    assert "goes to fk.estimate" in refused.stderr


@attrs.frozen(eq=False)
class GoesOn(fk.Question):
    """The chance that a path which gets to the problem's level gets to a higher one."""

    given: fk.Problem
    higher: float

    @property
    def problem(self):
        return self.given

    def parts(self, found):
        return [self.given, attrs.evolve(self.given, reach=fk.Above(self.higher))]

    def log_values(self, found, log_means):
        return {"chance": log_means[1] - log_means[0], "unconditional": log_means[1]}


def test_a_plugin_adds_a_question_as_a_model(own_catalogue):
    given = attrs.evolve(OVERFLOW, reach=fk.Above(4))
    fk.register("model", "goes-on", lambda: GoesOn(given, 7))
    result = assert_answers(ruin(1 / 3, 7) / ruin(1 / 3, 4), fk.model("goes-on"))
    assert result.problem == "goes-on"
    other = result.quantities["unconditional"]
    assert_close(other.value, other.std_error, ruin(1 / 3, 7), 0.012)


CHANCES = arrays(float, (4, 5), elements=st.floats(0.001, 0.2))


@given(CHANCES, st.floats(-2000, 0))
def test_totals_until_an_exit_solve_their_equations_at_any_scale(chances, log_scale):
    moves, exits, rewards = chances[:, :4], chances[:, 4], 1 + chances[:, :2]
    matrix = np.diag(chances.sum(axis=1)) - moves
    logs = np.log(moves) + log_scale, np.log(exits) + log_scale, np.log(rewards)
    totals = np.exp(renewal.log_totals(*logs) + log_scale)
    assert totals == pytest.approx(np.linalg.solve(matrix, rewards))


def test_a_mode_that_is_never_left_takes_all_the_time_and_two_give_no_answer():
    never, rewards = -math.inf, np.log([[1.0, 0.5], [2.0, 0.2]])
    one_way = np.array([[never, -50.0], [never, never]])
    assert np.exp(renewal.log_rates(one_way, rewards)) == pytest.approx([1, 0.1])
    assert renewal.log_rates(np.full((2, 2), never), rewards) is None


@given(arrays(float, (9, 2), elements=st.floats(-5, 5)), st.integers(1, 8), st.floats(-900, 900))
def test_moments_add_up_as_their_replicates_do(logs, cut, shift):
    total, values = Moments.of(logs[:cut] + shift) + Moments.of(logs[cut:] + shift), np.exp(logs)
    means = values.mean(axis=0)
    assert total.log_means == pytest.approx(np.log(means) + shift)
    assert total.covariance == pytest.approx(np.cov((values / means).T) / 9, abs=1e-9)
