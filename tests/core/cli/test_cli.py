import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import attrs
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
    for text in ("95% interval", "discretised", "model compiled", "survival"):
        assert text in done.stdout


def test_warnings_go_to_standard_error_once():
    done = fkrare("run", "gamblers-ruin", "--algorithm", "monte-carlo", "--replicates", "10")
    assert (done.exit_code, done.stderr.count("No path got to")) == (0, 1)
    assert "died" not in done.stdout


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("run double-wel", 2, "Did you mean 'double-well'"),
        ("run double-well --rel-error -1", 2, "must be a positive"),
        ("run double-well --backend direct", 2, "euler"),
        ("run missing.py", 2, "Cannot read missing.py"),
        ("run model.py::othr", 2, "Did you mean 'other'"),
        ("run model.py:other", 2, "model.py::other"),
        ("run broken.py", 1, "broken.py, line 2: ZeroDivisionError"),
        ("run gamblers-ruin:up=0", 1, "did not get to the target"),
        ("run double-well --rel-error 1e-9 --plot missing/a.png", 1, "Cannot write"),
        ("run double-well --rel-error 1e-9 --plot a.doc", 2, ".png"),
        ("show model.py", 1, "not JSON"),
        ("check double-well", 2, "nothing to check"),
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


def test_saved_runs_are_merged_shown_exported_and_drawn(folder):
    for seed in "12":
        flags = f"--replicates 3000 --seed {seed} --output {seed}.json --trajectories 2"
        assert fkrare("run", "ou-escape:n=10", "--algorithm=restart", *flags.split()).exit_code == 0
    assert "6,000" in fkrare("merge", "1.json", "2.json", "--output", "both.json").stdout
    assert "2 seeds" in fkrare("show", "both.json", "--csv", "a.csv", "--plot", "a.png").stdout
    *_, last = csv.DictReader((folder / "a.csv").read_text().splitlines())
    assert float(last["probability"]) == pytest.approx(fk.load("both.json").probability)
    assert len(fk.load("both.json").plot(panels="all").axes) == 6
    saved = (folder / "1.json").read_text()
    for arguments in ("merge 1.json 1.json", "merge 1.json 2.json --output 1.json"):
        assert fkrare(*arguments.split()).exit_code == 2
    assert (folder / "1.json").read_text() == saved


def test_compare_exports_text_as_text(folder):
    flags = "--backend exact --backend euler:dt=0.1 --rel-error 0.05 --output both.json"
    assert "exact run" in fkrare("compare", "drifted-brownian", *flags.split()).stdout
    hostile = attrs.evolve(fk.load("both.json"), backends=("=1+1", "@x"))
    assert [row[0] for row in csv.reader(hostile.to_csv().splitlines())][1:] == ["'=1+1", "'@x"]
    assert "<b>" not in attrs.evolve(hostile.estimates[0], problem="<b>")._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("check ou-escape", 0, "is a subsolution"),
        ("check gaussian-mean --plot verdict.png", 0, "asymptotically efficient"),
        ("check gaussian-mean --algorithm importance-sampling:tilt=2", 1, "NOT efficient"),
    ],
)
def test_check(arguments, code, message, folder):
    done = fkrare(*arguments.split())
    assert (done.exit_code, message in done.stdout) == (code, True)


def test_a_terminal_without_unicode_gets_the_result():
    sample = Path(__file__).parents[2] / "samples/result-format-1.json"
    command = [sys.executable, "-m", "fkrare", "show", sample]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert b" +/- " in done.stdout
