"""The functions that release 0.2.0 learned. That release wrote the samples and their values."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import ROUGH, assert_close, assert_estimates, ruin

SAMPLES = Path(__file__).parents[2] / "samples"
VALUES = json.loads((SAMPLES / "learned-values-0.2.0.json").read_text())
"""By sample, rows of a state, a time and the function's value."""
WALK = fk.model("gamblers-ruin:top=12")


@pytest.mark.parametrize("name", VALUES)
def test_a_function_keeps_its_values_and_its_figure_when_saved_again(name, tmp_path):
    (result := fk.load(SAMPLES / name)).save(tmp_path / "again.json")
    again = fk.load(tmp_path / "again.json")
    assert again == result
    importance, (states, times, values) = again.importance, zip(*VALUES[name], strict=True)
    assert list(map(importance, states, times)) == pytest.approx(values, abs=1e-9)
    # A figure asks for many states and times at once.
    states, times = np.array(states), np.array(times)
    given = states.reshape(len(states), -1), times, importance.values(states, times)
    assert importance.log_values(*given, importance.numbers) == pytest.approx(values, abs=1e-9)
    assert importance.plot().axes[0].get_title().startswith("Learned importance")


@pytest.mark.parametrize("kind", ["queues", "timetable"])
def test_it_has_those_values_in_the_lanes(kind, rng):
    importance = fk.load(SAMPLES / f"learned-{kind}-result-format-1.json").importance
    start = np.ones(importance.features.shape)
    process = fk.Diffusion(lambda x: 0 * x, 1.0)
    event = {"start": start, "reach": fk.Above(99, np.sum), "horizon": 1}
    kernel = fk.kernel(fk.Problem(process, **event, importance=importance), "euler:dt=0.1")
    assert kernel.execution == "lanes"
    for steps in (2, 5, 9):
        moved = kernel.step(kernel.start(10, rng), steps, rng)
        assert moved.importance == pytest.approx(list(map(importance, moved.states, moved.times)))


def test_splitting_puts_its_levels_on_it():
    importance = fk.load(SAMPLES / "learned-result-format-1.json").importance
    event = {"start": 0, "reach": fk.Above(9), "horizon": 1, "importance": importance}
    problem = fk.Problem(fk.JumpProcess([1], lambda x: [1.0]), **event)
    assert_estimates(stats.poisson.sf(8, 1), problem, "fixed-effort", precision=ROUGH)


def test_damaged_numbers_are_refused(tmp_path):
    fields = json.loads((SAMPLES / "learned-sides-result-format-1.json").read_text())
    fields["learned"]["numbers"]["trends"].pop()
    (tmp_path / "damaged.json").write_text(json.dumps(fields))
    with pytest.raises(fk.StorageError, match="damaged"):
        _ = fk.load(tmp_path / "damaged.json").importance


def begun_afresh(question, kind, folder, **options):
    sample = SAMPLES / f"learned-{kind}-checkpoint-format-1.json"
    options |= {"checkpoint": shutil.copy(sample, folder / "run.json"), "hits": 1, "workers": 1}
    result = fk.estimate(question, **options)
    assert any("cannot run on. It is kept unchanged" in note for note in result.notes)
    assert fk.estimate(question, **options) == result
    assert sorted(each.name for each in folder.iterdir()) == ["run.earlier.json", "run.json"]
    assert (folder / "run.earlier.json").read_bytes() == sample.read_bytes()
    return result


def test_a_checkpoint_is_kept_beside_the_new_one_though_its_model_is_known(tmp_path):
    result = begun_afresh(WALK, "ruin", tmp_path, rel_error=ROUGH)
    assert_close(result.probability, result.std_error, ruin(0.25, 12), ROUGH)


def test_so_is_that_of_a_question_even_if_it_is_recognised(tmp_path, monkeypatch):
    monkeypatch.setattr("fkrare.running.checkpoints.checkpoint._difference", lambda *runs: None)
    result = begun_afresh(fk.Quantile(WALK, 1e-2), "quantile", tmp_path, rel_error=0.2)
    assert ruin(0.25, int(result.value)) <= 1e-2 < ruin(0.25, int(result.value) - 1)
