import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import fkrare as fk
from fkrare.cli.commands import app

MODEL_FILE = """
import fkrare as fk
from cli_neighbour import TOP
print("loading")
problem = fk.model("gamblers-ruin", top=TOP)
other = fk.model("gamblers-ruin", top=2)
"""


def fkrare(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "cli_neighbour.py").write_text("TOP = 4")
    (tmp_path / "model.py").write_text(MODEL_FILE, encoding="utf-8-sig")
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0")
    return tmp_path


def test_json_is_the_saved_form_of_the_same_run_in_python(folder):
    flags = "--algorithm splitting:ratio=3 --backend euler:dt=0.1 --rel-error 0.1 --seed 3 --json"
    command = [sys.executable, "-m", "fkrare", "run", "ou-hitting", *flags.split()]
    done = subprocess.run(command, capture_output=True, check=True)
    (folder / "result.json").write_bytes(done.stdout)
    problem = fk.model("ou-hitting")
    expected = fk.estimate(problem, "splitting:ratio=3", "euler:dt=0.1", rel_error=0.1, rng=3)
    assert (fk.load("result.json"), done.stderr) == (expected, b"")


@pytest.mark.parametrize(("target", "top"), [("model.py", 4), ("model.py::other", 2)])
def test_a_model_file_runs_and_its_prints_stay_out_of_the_result(target, top, folder):
    done = fkrare("run", target, "--replicates", "500", "--workers", "1", "--json")
    saved = json.loads(done.stdout)
    assert (saved["problem"], saved["replicates"]) == (f"gamblers-ruin:up=0.25,top={top}", 500)


def test_the_report_says_that_it_is_discretised_and_shows_levels():
    done = fkrare("run", "drifted-brownian", "--backend", "euler:dt=0.1", "--levels")
    for text in ("95% interval", "discretised", "lane kernel", "survival"):
        assert text in done.stdout


def test_warnings_go_to_standard_error_once():
    done = fkrare("run", "gamblers-ruin", "--algorithm", "monte-carlo", "--replicates", "10")
    assert (done.exit_code, done.stderr.count("All particles died")) == (0, 1)
    assert "died" not in done.stdout


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("run double-wel", 2, "Did you mean 'double-well'"),
        ("run double-well --rel-error -1", 2, "must be a positive"),
        ("run double-well --backend direct", 2, "euler"),
        ("run missing.py", 2, "Cannot read missing.py"),
        ("run model.py::othr", 2, "Did you mean 'other'"),
        ("run broken.py", 1, "broken.py, line 2: ZeroDivisionError"),
        ("run gamblers-ruin:up=0", 1, "unreachable"),
        ("list modles", 2, "Did you mean 'models'"),
    ],
)
def test_a_mistake_is_a_line_and_an_exit_code(arguments, code, message, folder):
    done = fkrare(*arguments.split())
    assert (done.exit_code, done.stdout) == (code, "")
    assert message in done.stderr


def test_list_shows_plugins_with_their_options():
    everything, backends = fkrare("list").stdout, fkrare("list", "backends").stdout
    for text in ("tandem-queue", "service=[4.5,4.5]", "resampler=systematic", "stratified", "dt="):
        assert text in everything
    assert backends in everything.replace("\n\nresamplers", "\n")
    assert "tandem-queue" not in backends
