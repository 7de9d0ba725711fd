"""No run loses a file or its estimate, and none runs code from a file that it did not write."""

import json
import os
import pickle
import struct
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
from typer.testing import CliRunner

import fkrare as fk
from fkrare.cli.commands import app
from fkrare.running.checkpoints import journal
from fkrare.running.workers import pool

RUIN = fk.model("gamblers-ruin")
WALK = """import numpy as np, fkrare as fk
{above}
chain = fk.Chain(lambda x, rng: x + (1 if rng.random() < {up} else -1))
problem = fk.Problem(chain, start=1, reach=fk.Above(4), before=fk.Below(0))
"""


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def result():
    return fk.estimate(RUIN, rng=1)


def command(*words):
    return CliRunner().invoke(app, ["run", *words, "--workers", "1", "--seed", "1"])


class Marker:
    def __reduce__(self):
        return os.mkdir, ("marker",)


def objects(**options):
    chain = fk.Chain(lambda x, rng: {"at": x["at"] + rng.normal()})
    problem = fk.Problem(chain, start={"at": 0}, reach=fk.Above(1, lambda x: x["at"]), horizon=2)
    with pytest.warns(fk.FkrareWarning) as issued:
        found = fk.estimate(problem, "monte-carlo", rng=1, checkpoint="run.json", **options)
    return found, " ".join(str(each.message) for each in issued)


@pytest.mark.parametrize("signed", [False, True])
def test_a_page_is_loaded_only_if_this_user_signed_it(signed):
    data = pickle.dumps((None, Marker()))
    signature = journal._signature(data if signed else b"")
    os.mkdir("run.json.journal")
    Path("run.json.journal/left.page").write_bytes(struct.pack("<Q", len(data)) + signature + data)
    objects(replicates=200)
    assert os.path.exists("marker") is signed


def test_a_page_that_is_a_link_costs_its_target_nothing():
    Path("notes.txt").write_text("Keep these.")
    os.mkdir("run.json.journal")
    os.symlink("../notes.txt", "run.json.journal/left.page")
    objects(replicates=200)
    assert Path("notes.txt").read_text() == "Keep these."


def test_a_key_that_others_can_read_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_state_path", lambda name: tmp_path)
    key = journal._key.__wrapped__
    assert key() == key() == (tmp_path / "journal.key").read_bytes()
    (tmp_path / "journal.key").chmod(0o644)
    assert key() != (tmp_path / "journal.key").read_bytes()


def test_a_journal_that_cannot_be_written_costs_no_estimate():
    Path("run.json.journal").write_text("in the way")
    assert objects(replicates=200)[0].replicates == 200


def failing_renames(monkeypatch, failing):
    calls, rename = [], Path.replace

    def replace(source, target):
        calls.append(target)
        if failing(len(calls)):
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", replace)


def test_a_disk_that_fills_costs_no_estimate(result, monkeypatch):
    failing_renames(monkeypatch, lambda count: count > 1)
    with pytest.warns(fk.FkrareWarning, match="No space left on device. The checkpoint lacks"):
        assert fk.estimate(RUIN, rng=1, checkpoint="run.json").value == result.value
    assert os.listdir() == ["run.json"]


def test_a_rename_that_is_refused_once_is_tried_again(result, monkeypatch):
    failing_renames(monkeypatch, lambda count: count == 2)
    assert fk.estimate(RUIN, rng=1, checkpoint="run.json") == result == fk.load("run.json")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no full device")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_full_standard_output_gives_one_line(unbuffered):
    words = [sys.executable, "-m", "fkrare", "list", "readers"]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    with open("/dev/full", "w") as full:
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, env=environment)
    assert done.returncode == 1
    assert done.stderr == b"error: Cannot write the output: No space left on device.\n"


@pytest.mark.parametrize(
    "reading",
    [
        {"above": "UP = np.loadtxt('up.csv')", "up": "UP"},
        {"above": "", "up": "np.loadtxt('up.csv')"},
    ],
    ids=["on import", "in the step"],
)
def test_a_table_does_not_replace_the_data_of_the_model(reading):
    Path("up.csv").write_text("0.3\n")
    Path("walk.py").write_text(WALK.format(**reading))
    os.symlink("up.csv", "link.csv")
    done = command("walk.py", "--algorithm", "monte-carlo", "--csv", "link.csv")
    assert "is a file that the model read" in done.stderr
    assert Path("up.csv").read_text() == "0.3\n"


def test_nor_does_a_figure(result):
    with open("map.png", "wb") as file:
        np.save(file, 0.3)
    exec(WALK.format(above="", up="np.load('map.png')"), names := {})
    fk.estimate(names["problem"], "monte-carlo", rng=1)
    with pytest.raises(fk.StorageError, match="a file that the model read"):
        result.plot("map.png")


@pytest.mark.parametrize(
    ("name", "contents"),
    [("rates.csv", "0.3"), ("rates.json", '{"up": 0.3}'), ("model.xml", "<sbml/>"), ("a.PY", "1")],
)
def test_a_result_replaces_no_other_kind_of_file(name, contents, result):
    Path(name).write_text(contents)
    with pytest.raises(fk.StorageError, match="would be lost"):
        result.save(name)
    assert Path(name).read_text() == contents


def test_a_result_does_not_replace_a_checkpoint():
    result = fk.estimate(RUIN, rng=1, checkpoint="run.json")
    with pytest.raises(fk.StorageError, match="is a checkpoint"):
        result.save("run.json")
    assert json.loads(Path("run.json").read_text())["kind"] == "checkpoint"


def test_an_interrupted_result_replaces_only_another(result):
    so_far = attrs.evolve(result, stopped_by="interrupt")
    for each in (so_far, so_far, result, result):
        each.save("result.json")
    with pytest.raises(fk.StorageError, match="a run that was not interrupted"):
        so_far.save("result.json")
    assert fk.load("result.json") == result


def test_an_interrupted_command_writes_beside_what_is_finished(result, monkeypatch):
    flags = "gamblers-ruin", "--output", "out.json", "--csv", "out.csv"
    command(*flags)
    before = {name: Path(name).read_text() for name in ("out.json", "out.csv")}
    monkeypatch.setattr("fkrare.running.progress.Display.show", interrupting_at_hits)
    done = command(*flags, "--rel-error", "1e-4")
    assert done.exit_code == 130
    assert {name: Path(name).read_text() for name in before} == before
    assert "goes to out.interrupted.json" in done.stderr
    assert fk.load("out.interrupted.json").stopped_by == "interrupt"
    assert os.path.exists("out.interrupted.csv")


def interrupting_at_hits(display, text, done, work):
    if work:
        raise KeyboardInterrupt


def test_a_python_file_may_end_in_capitals():
    Path("WALK.PY").write_text(WALK.format(above="", up=0.3))
    assert command("WALK.PY", "--algorithm", "monte-carlo").exit_code == 0


def test_the_default_workers_keep_to_the_quota_that_loky_knows(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert pool.core_count.__wrapped__() == 1


@pytest.mark.parametrize("levels", [range(10**12), np.arange(100_001.0)])
def test_too_long_a_list_of_levels_is_refused(levels):
    with pytest.raises(fk.OptionError, match="100,000 items at most"):
        fk.algorithm("restart", levels=levels)
