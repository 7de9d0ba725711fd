"""The code in the manual runs, and so do the examples."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fkrare.cli.commands import app

pytestmark = pytest.mark.solves
ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if re.search("^```(python|sh)$", page.read_text(), re.M)
]
MODULES = "coverage_table", "random_chains"
SCRIPTS = sorted(each for each in ROOT.glob("examples/*.py") if each.stem not in MODULES)
EXAMPLES = {
    "calibration.py": ["4", "restart"],
    "hard_problems.py": ["1", "duplex"],
    "hidden_routes.py": ["1", "2"],
    "importance_sampling_fails.py": [],
    "external_program.py": ["0.5"],
    "manual_pictures.py": ["."],
    "rough_coverage.py": ["0.25", "2", "0", "gamblers-ruin"],
    "diffusion_coverage.py": ["2", "0", "seasonal"],
    "question_coverage.py": ["2", "0", "passage-chain"],
    "reflected_tables.py": ["0.005"],
    "splitting_tables.py": ["0.02"],
    "timer_families.py": ["0", "1"],
    "random_problems.py": ["0", "1"],
    "validate.py": ["gaussian-mean"],
}


@pytest.mark.filterwarnings("ignore:.*runs uncompiled")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch, own_catalogue):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for arguments in re.findall(r"^fkrare (.*)", code, re.M):
            done = CliRunner().invoke(app, shlex.split(arguments), catch_exceptions=False)
            assert (done.exit_code, done.stderr) == (0, "")


@pytest.mark.study
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_an_example(script, tmp_path):
    command = [sys.executable, script, *EXAMPLES[script.name]]
    assert subprocess.run(command, stdout=subprocess.PIPE, cwd=tmp_path, check=True).stdout
