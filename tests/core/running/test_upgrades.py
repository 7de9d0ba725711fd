"""Files of earlier releases. The samples that are `compiled` hold a wrong answer of 0.1.0."""

import json
import shutil
from pathlib import Path

import attrs
import pytest
from typer.testing import CliRunner

import fkrare as fk
from answers import assert_close, assert_estimates, ruin, tandem
from fkrare.cli.commands import app

SAMPLES = Path(__file__).parents[2] / "samples"


def queue():
    def rates(x, mu, lam):
        return lam, mu * (0.0, 1.0)[int(x > 0)]

    event = {"start": 1, "reach": fk.Above(8), "before": fk.Below(0)}
    return fk.Problem(fk.JumpProcess([1, -1], rates), parameters={"lam": 1.0, "mu": 2.0}, **event)


def test_the_problem_of_those_samples_is_now_right():
    assert_estimates(ruin(1 / 3, 8), queue())


@pytest.mark.parametrize("kind", ["result", "checkpoint"])
def test_a_compiled_file_opens_whole_with_a_warning(kind, tmp_path):
    path = SAMPLES / f"compiled-{kind}-format-1.json"
    with pytest.warns(fk.FkrareWarning, match="may be wrong.*Run it again"):
        result = fk.load(path)
    assert (result.nonzero, result.replicates, len(result.hits)) == (180, 341, 3)
    assert "may be wrong" in str(result)
    assert CliRunner().invoke(app, ["show", str(path)]).stderr.count("0.1.0") == 1
    result.save(tmp_path / "again.json")
    with pytest.warns(fk.FkrareWarning, match="may be wrong"):
        assert fk.load(tmp_path / "again.json") == result


def test_the_warning_outlasts_a_merge_with_a_new_run():
    with pytest.warns(fk.FkrareWarning):
        old = fk.load(SAMPLES / "compiled-result-format-1.json")
    new = fk.estimate(queue(), "monte-carlo", replicates=9000, rng=2)
    merged = fk.merge(attrs.evolve(new, fingerprint=old.fingerprint), old)
    assert any("may be wrong" in warning for warning in merged.warnings)


def test_a_compiled_result_of_today_has_no_warning(tmp_path):
    result = attrs.evolve(fk.estimate(queue(), rng=1), execution="compiled")
    result.save(tmp_path / "new.json")
    assert fk.load(tmp_path / "new.json") == result


def copied(name, folder):
    return Path(shutil.copy(SAMPLES / f"{name}-format-1.json", folder / "run.json"))


def test_a_checkpoint_that_cannot_be_recognised_is_kept_beside_the_new_one(tmp_path):
    text = (path := copied("compiled-checkpoint", tmp_path)).read_text()
    (tmp_path / "run.earlier.json").write_text("another")
    options = {"rel_error": 0.01, "hits": 3, "checkpoint": path}
    result = fk.estimate(queue(), "monte-carlo", **options)
    assert_close(result.probability, result.std_error, ruin(1 / 3, 8))
    assert "fkrare 0.1.0" in result.notes[0]
    assert "kept unchanged as run.earlier-2.json" in result.notes[0]
    assert (tmp_path / "run.earlier-2.json").read_text() == text
    assert (tmp_path / "run.earlier.json").read_text() == "another"
    assert fk.estimate(queue(), "monte-carlo", **options) == result
    assert len(list(tmp_path.iterdir())) == 3


def test_that_of_a_bundled_model_is_continued(tmp_path):
    before = fk.load(path := copied("digest-checkpoint", tmp_path))
    after = fk.estimate(fk.model("tandem-queue:n=8"), rel_error=0.01, checkpoint=path, hits=3)
    assert_close(after.probability, after.std_error, tandem(8))
    assert (after.seed, after.algorithm) == (before.seed, before.algorithm)
    assert "begun by fkrare 0.2.0" in after.notes[-1]
    assert list(tmp_path.iterdir()) == [path]


def test_it_is_kept_if_the_options_differ_and_refused_for_another_model(tmp_path):
    text = (path := copied("digest-checkpoint", tmp_path)).read_text()
    with pytest.raises(fk.StorageError, match="another problem"):
        fk.estimate(fk.model("tandem-queue:n=9"), checkpoint=path)
    result = fk.estimate(fk.model("tandem-queue:n=8"), "fixed-effort", checkpoint=path)
    assert result.algorithm.startswith("fixed-effort")
    assert (tmp_path / "run.earlier.json").read_text() == text


def test_results_of_two_releases_merge_only_if_they_are_of_a_bundled_model():
    old = fk.load(SAMPLES / "digest-checkpoint-format-1.json")
    new = fk.estimate(fk.model("tandem-queue:n=8"), old.algorithm, rng=old.seed + 1)
    assert fk.merge(old, new).replicates == old.replicates + new.replicates
    assert fk.merge(old, attrs.evolve(old, seed=old.seed + 1)).replicates == 2 * old.replicates
    with pytest.raises(fk.OptionError, match="an edit or an upgrade"):
        fk.merge(attrs.evolve(old, problem=None), attrs.evolve(new, problem=None))


def test_a_models_name_does_not_stand_for_another_question_about_it(tmp_path):
    text = (path := copied("digest-checkpoint", tmp_path)).read_text()
    question = fk.Quantile(fk.model("tandem-queue:n=8"), 1e-2)
    answer = fk.estimate(question, rel_error=0.2, checkpoint=path)
    assert (tmp_path / "run.earlier.json").read_text() == text
    with pytest.raises(fk.OptionError, match="different problems"):
        fk.merge(fk.load(tmp_path / "run.earlier.json"), attrs.evolve(answer, seed=answer.seed + 1))


def test_merging_knows_a_warning_of_the_sample_by_its_kind_and_in_old_files_by_its_words(tmp_path):
    with pytest.warns(fk.FkrareWarning, match="replicates got to the event"):
        runs = [fk.estimate(queue(), "monte-carlo", replicates=3000, rng=k) for k in range(4)]
    text = runs[0].to_json()
    assert "Only " in text
    (tmp_path / "reworded.json").write_text(text.replace("Only ", "Just "))
    fields = json.loads(text)
    del fields["sample_warnings"], fields["picked"]
    (tmp_path / "old.json").write_text(json.dumps(fields))
    for name in ("reworded", "old"):
        first = fk.load(tmp_path / f"{name}.json")
        assert first.warnings
        assert fk.merge(first, *runs[1:]).warnings == ()
