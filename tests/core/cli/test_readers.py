"""Any plugin may claim a kind of file."""

import pytest
from typer.testing import CliRunner

import fkrare as fk
from fkrare.cli.commands import app


def command(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def file(tmp_path, own_catalogue):
    def read(path, *, reach, horizon=5):
        """Steps of one length."""
        length = float(path.read_text())
        walk = fk.Chain(lambda x, rng: x + length)
        return fk.Problem(walk, start=0, reach=fk.Above(float(reach)), horizon=horizon)

    fk.register("reader", ".steps.xml", read)
    (tmp_path / "a.Steps.xml").write_text("2")
    return tmp_path / "a.Steps.xml"


def test_the_longest_ending_claims_the_file_and_gets_the_flags_that_were_given(file):
    assert "probability   1" in command("run", file, "--reach", 10).stdout
    short = command(
        "run", file, "--reach", 10, "--horizon", 4, "--algorithm", "monte-carlo", "--replicates", 50
    )
    assert "probability   0" in short.stdout
    assert (
        command(
            "compare", file, "--reach", 10, "--algorithm", "auto", "--algorithm", "monte-carlo"
        ).exit_code
        == 0
    )
    assert "Steps of one length." in command("list", "readers").stdout


def test_a_flag_is_honoured_or_refused(file):
    assert "needs --reach" in command("run", file).stderr
    assert "does not take --set" in command("run", file, "--reach", 1, "--set", "a=1").stderr
    assert "--horizon is for a file" in command("run", "tandem-queue", "--horizon", 0).stderr
    assert "Use run or compare" in command("check", file).stderr
    other = file.rename(file.with_suffix(".dat"))
    assert "No installed plugin reads" in command("run", other).stderr
