"""No output of the command takes the place of a file that matters."""

import json
import os
import signal
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from typer.testing import CliRunner

import fkrare as fk
from fkrare.cli.commands import app
from fkrare.storage import records
from waiting import wait_for

RUN = "run gamblers-ruin:top=4 --algorithm monte-carlo --seed 1"
COMMAND = [sys.executable, "-m", "fkrare"]


def fkrare(arguments):
    return CliRunner().invoke(app, arguments.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text("import fkrare as fk\nproblem = fk.model('gamblers-ruin', top=4)")
    return tmp_path


@pytest.mark.parametrize(
    "arguments",
    [
        "run model.py::problem --output model.py",
        "run model.py --csv link.csv",
        "run model.py --output hard.json",
        "compare model.py --output ./model.py",
        f"{RUN} --output model.py",
        f"{RUN} --csv network.XML",
        f"{RUN} --output kept.json",
        f"{RUN} --checkpoint new.json --output new.json",
        f"{RUN} --output a.png --plot a.png",
        "show kept.json --csv kept.json",
    ],
)
def test_a_model_a_checkpoint_or_another_output_is_never_replaced(arguments, folder):
    fkrare(f"{RUN} --checkpoint kept.json")
    os.symlink("model.py", "link.csv")
    os.link("model.py", "hard.json")
    Path("network.XML").write_text("<sbml/>")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert fkrare(arguments).exit_code == 2
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("flag", ["--output a.json", "--csv a.csv", "--plot a.svg"])
def test_a_file_keeps_its_mode_and_a_link_its_target(flag):
    link, target = Path(flag.split()[1]), Path("target")
    target.touch(0o640)
    link.symlink_to(target)
    assert fkrare(f"{RUN} {flag}").exit_code == 0
    assert (stat.S_IMODE(target.stat().st_mode), link.is_symlink()) == (0o640, True)
    assert target.stat().st_size > 100


def test_pipes_and_devices_are_streams():
    os.mkfifo("pipe")
    read = []
    reader = threading.Thread(target=lambda: read.append(Path("pipe").read_bytes()))
    reader.start()
    assert fkrare(f"{RUN} --plot pipe --output /dev/null --csv /dev/null").exit_code == 0
    reader.join()
    assert read[0].startswith(b"\x89PNG")
    assert Path("pipe").is_fifo()


def test_a_table_follows_the_report_in_a_log():
    Path("job.log").write_text("earlier\n")
    with open("job.log", "a") as log:
        subprocess.run([*COMMAND, *RUN.split(), "--csv", "/dev/stdout"], stdout=log, check=True)
    lines = Path("job.log").read_text().splitlines()
    assert [x[:6] for x in (*lines[:2], lines[-1])] == ["earlie", "probab", "target"]


@pytest.mark.parametrize(
    "how", [signal.SIGTERM, pytest.param(signal.SIGHUP, marks=pytest.mark.study)]
)
def test_after_a_signal_the_outputs_are_written_and_meanwhile_the_checkpoint_is_locked(how):
    endless = f"{RUN} --rel-error 1e-9 --checkpoint run.json"
    command = [*COMMAND, *endless.split(), "--output", "a.json", "--csv", "a.csv"]
    inherited = signal.signal(how, signal.SIG_DFL)  # nohup would have the command ignore it
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            signal.signal(how, inherited)
            wait_for(lambda: fkrare("show run.json").exit_code == 0)
            second = fkrare(f"{endless} --max-time 1")
        finally:
            process.send_signal(how)
    assert (second.exit_code, "in use by another run" in second.stderr) == (1, True)
    assert process.returncode == 130
    assert fk.load("a.json").replicates == fk.load("run.json").replicates
    assert sorted(os.listdir()) == ["a.csv", "a.json", "model.py", "run.json"]


def test_an_interrupted_comparison_keeps_the_runs_that_it_has(monkeypatch):
    runs = [fk.estimate(fk.model("gamblers-ruin:top=4"), "monte-carlo", rng=1)]

    def estimate(*arguments, **options):
        if runs:
            return runs.pop()
        raise fk.Interrupted

    monkeypatch.setattr("fkrare.running.compare.estimate", estimate)
    done = fkrare("compare model.py --algorithm monte-carlo --algorithm restart --output a.json")
    assert (done.exit_code, fk.load("a.json").algorithms) == (130, ("monte-carlo",))


def test_numbers_and_constants_as_people_type_them():
    flags = "--replicates 1e3 --rel-error 0.1% --hits 1_0 --seed 9007199254740993 --json"
    done = fkrare(
        f"run gamblers-ruin:up=30%,top=4 --algorithm restart:pilot=True,ratio=None {flags}"
    )
    saved = json.loads(done.stdout)
    assert (saved["replicates"], saved["seed"], saved["hits"]["limit"]) == (1000, 2**53 + 1, 10)
    assert saved["problem"] == "gamblers-ruin:up=0.3,top=4"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{RUN} --replicates 1.5", "not a whole number"),
        (f"{RUN} --max-time soon", "not a number"),
        (f"{RUN} --workers 1e5", "too many"),
        (f"{RUN} --checkpoint /dev/null", "ordinary file"),
        ("run gamblers-ruin --algorithm restart:ratio=1e7", "from 4 to 10"),
        ("run tandem-queue --algorithm restart:ratio=1e7", "from 4 to 10"),
        ("run gamblers-ruin:top=1e9 --algorithm restart", "gave up"),
        ("run script.py", "exits while it is being read"),
        ("show other.json", "not saved by fkrare"),
        ("show huge.json", "too large"),
    ],
)
def test_a_quick_refusal(arguments, message, monkeypatch):
    Path("script.py").write_text("raise SystemExit(0)")
    monkeypatch.setattr(records, "_QUICK_BYTES", 1000)
    monkeypatch.setattr(records, "_free_memory", lambda: 100_000)
    Path("other.json").write_text(json.dumps([[]] * 2000))
    Path("huge.json").write_text(json.dumps({"format": 1, "kind": "estimate", "x": [[]] * 2000}))
    done = fkrare(arguments)
    assert (done.exit_code > 0, message in done.stderr) == (True, True)
