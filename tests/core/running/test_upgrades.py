"""Files of release 0.1.0. The samples that are `compiled` hold one of its wrong answers."""

import json
import sys
from pathlib import Path

import attrs
import pytest
from scipy import special
from typer.testing import CliRunner

import fkrare as fk
from answers import assert_estimates, ruin
from fkrare.cli.commands import app
from fkrare.running import run
from fkrare.running.fingerprints import digest_of, identity_of
from fkrare_tilting import time_average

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


def test_a_compiled_checkpoint_is_not_resumed_and_not_touched(tmp_path):
    text, path = (SAMPLES / "compiled-checkpoint-format-1.json").read_text(), tmp_path / "run.json"
    path.write_text(text)
    with pytest.raises(fk.StorageError, match=r"not resumed.*compiled its functions with numba"):
        fk.estimate(queue(), "monte-carlo", replicates=2000, hits=3, checkpoint=path)
    assert path.read_text() == text


@pytest.fixture
def as_first_release(monkeypatch):
    """Saves a checkpoint that says it is from 0.1.0."""

    def save(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setitem(run.versions(), "fkrare", "0.1.0")
            return fk.estimate(*arguments, replicates=1365, rng=1, **options)

    return save


def test_a_compiled_result_of_today_has_no_warning(tmp_path):
    result = attrs.evolve(fk.estimate(queue(), rng=1), execution="compiled")
    result.save(tmp_path / "new.json")
    assert fk.load(tmp_path / "new.json") == result


def test_batches_with_fractional_jumps_are_not_mixed_with_new_ones(as_first_release, tmp_path):
    walk = fk.JumpProcess([0.1, -0.1], lambda x: (1.0, 1.0))
    problem, path = (
        fk.Problem(walk, start=0.1, reach=fk.Above(1), before=fk.Below(0)),
        tmp_path / "run.json",
    )
    as_first_release(problem, "monte-carlo", checkpoint=path)
    with pytest.raises(fk.StorageError, match="round-off of fractional jumps"):
        fk.estimate(problem, "monte-carlo", checkpoint=path)


def test_a_checkpoint_keeps_its_backend_where_auto_now_picks_a_better(as_first_release, tmp_path):
    reach, path = fk.Above(0.8, lambda x: special.expit(x)), tmp_path / "run.json"
    problem = fk.Problem(fk.BrownianMotion(), start=0.0, reach=reach, horizon=1)
    assert not fk.kernel(problem).backend.discretised
    as_first_release(problem, "monte-carlo", "euler-bridge", checkpoint=path)
    resumed = fk.estimate(problem, "monte-carlo", replicates=3000, checkpoint=path)
    assert resumed.backend == json.loads(path.read_text())["backend"] == "euler-bridge:dt=0.005"


def test_batches_that_missed_collisions_are_not_mixed_with_new_ones(as_first_release, tmp_path):
    meeting, path = fk.Below(0, lambda x: abs(x[0] - x[1])), tmp_path / "run.json"
    problem = fk.Problem(fk.BrownianMotion(), start=(1, 0), reach=meeting, horizon=1)
    as_first_release(problem, "monte-carlo", checkpoint=path)
    with pytest.raises(fk.StorageError, match="missed crossings"):
        fk.estimate(problem, "monte-carlo", checkpoint=path)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="digests are of bytecode")
def test_the_bundled_models_and_algorithms_are_known_as_the_first_release_knew_them():
    pinned = json.loads((SAMPLES / "digests-format-1.json").read_text())
    assert {x: identity_of(fk.model(x)).fingerprint for x in pinned["models"]} == pinned["models"]
    found = {x: digest_of([fk.algorithm(x), None]) for x in pinned["algorithms"]}
    assert found == pinned["algorithms"]
    # In place of ou-area, whose fitted tilt has the processor's own round-off.
    planar = fk.Diffusion([0.0, 0.0], 1.0)
    average = time_average(planar, 2.0, start=(0, 0), reach=fk.Above(1), function=sum)
    assert identity_of(average).fingerprint == pinned["time average"]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="digests are of bytecode")
def test_the_sample_checkpoint_with_a_digest_is_recognised_and_resumes(tmp_path):
    path = tmp_path / "run.json"
    path.write_text((SAMPLES / "digest-checkpoint-format-1.json").read_text())
    before = fk.load(path)
    after = fk.estimate(fk.model("tandem-queue:n=8"), rel_error=0.02, checkpoint=path, hits=3)
    assert after.replicates > before.replicates
    assert (after.seed, after.algorithm) == (before.seed, before.algorithm)
