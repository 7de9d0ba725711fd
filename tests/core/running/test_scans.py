"""One question over a grid, from Python and from the command."""

import csv
import json
import sys
from pathlib import Path

import pytest
from scipy import stats
from typer.testing import CliRunner

import fkrare as fk
from answers import assert_close, ruin
from fkrare.cli.commands import app
from fkrare.running import scan as scanning
from fkrare_learning import Learned

SAMPLE = Path(__file__).parents[2] / "samples/scan-format-1.json"
MODEL = """
import fkrare as fk
walk = fk.JumpProcess([1, -1], lambda x, down: (1.0, down))
problem = fk.Problem(walk, start=1, reach=fk.Above(6), before=fk.Below(0), parameters={"down": 2.0})
"""


def walk(noise, size=1):
    chain = fk.Chain(lambda x, rng: x + noise * rng.normal(size=size))
    reach = fk.Above(30, lambda x: x[0])
    return fk.Problem(chain, start=[0.0] * size, reach=reach, horizon=25, at_horizon=True)


@pytest.mark.study
def test_what_is_learned_is_carried_to_the_points_that_it_fits(monkeypatch):
    learnings, following = [], Learned.following
    monkeypatch.setattr(Learned, "following", lambda *x: learnings.append(1) or following(*x))
    table = fk.scan(walk, {"size": [1, 2], "noise": [1.0, 1.01]}, rel_error=0.01, rng=1).to_frame()
    assert list(table["noise"]) == [1.0, 1.01] * 2
    for row in table.itertuples():
        assert_close(row.value, row.std_error, stats.norm.sf(6 / row.noise))
    assert len(learnings) == 2


@pytest.mark.solves
def test_a_simulated_point_may_follow_a_solved_one():
    def asked(kind):
        return fk.model("gamblers-ruin") if kind == "solved" else walk(1.0)

    solved, simulated = fk.scan(asked, {"kind": ["solved", "not"]}, rel_error=0.01, rng=1).estimates
    assert solved.solved
    assert_close(simulated.value, simulated.std_error, stats.norm.sf(6))


@pytest.mark.solves
def test_a_point_that_fails_does_not_cost_the_others(tmp_path):
    with pytest.warns(fk.FkrareWarning, match="At up=1.5"):
        found = fk.scan("gamblers-ruin:top=9", {"up": [0.2, 1.5, 0.3]})
    assert [x.value for x in found.estimates] == pytest.approx([ruin(0.2, 9), ruin(0.3, 9)])
    assert found.points[1].failure in str(found)
    found.save(tmp_path / "scan.json")
    assert fk.load(tmp_path / "scan.json") == found
    (axes,) = found.plot().axes
    assert (axes.lines[0].get_xdata().tolist(), axes.get_yscale()) == ([0.2, 0.3], "log")


def test_an_interrupted_scan_keeps_its_points_and_resumes(tmp_path, monkeypatch):
    grid, run = {"top": [3, 4, 5]}, scanning.run

    def interrupting(problem, *rest, **more):
        if problem.reach.level == 5:
            raise KeyboardInterrupt
        return run(problem, *rest, **more)

    with monkeypatch.context() as patch:
        patch.setattr(scanning, "run", interrupting)
        with pytest.raises(KeyboardInterrupt):
            fk.scan("gamblers-ruin", grid, rng=1, checkpoint=tmp_path)
    kept = set(map(fk.load, tmp_path.glob("*.json")))
    resumed = fk.scan("gamblers-ruin", grid, rng=1, checkpoint=tmp_path)
    assert kept == set(resumed.estimates[:2])
    assert resumed == fk.scan("gamblers-ruin", grid, rng=1)


def test_the_sample_opens():
    first, failed = fk.load(SAMPLE).points
    assert (first.values, failed.result) == ({"up": 0.25}, None)
    assert first.result.value == pytest.approx(ruin(0.25, 9))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"tpo": [1]}, "top"),
        ({"top": 5}, "list of numbers"),
        ({"top": []}, "list of numbers"),
        ({"top": range(10**9)}, "at most"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(fk.OptionError, match=message):
        fk.scan("gamblers-ruin", grid)


@pytest.mark.solves
def test_the_command_sets_and_scans_the_parameters_of_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL)

    def fkrare(*flags):
        return CliRunner().invoke(app, ["run", "model.py", *flags], catch_exceptions=False)

    saved = json.loads(fkrare("--set", "down=3", "--json").stdout)
    assert saved["probability"] == pytest.approx(ruin(0.25, 6))
    assert fkrare("--set", "down=[3,4]", "--csv", "table.csv").exit_code == 0
    rows = csv.DictReader(Path("table.csv").read_text().splitlines())
    assert [float(x["value"]) for x in rows] == pytest.approx([ruin(0.25, 6), ruin(0.2, 6)])
    for setting, message in (("down=3,5", "one number or two"), ("dwon=[1,2]", "down")):
        done = fkrare("--set", setting)
        assert done.exit_code
        assert message in done.stderr
