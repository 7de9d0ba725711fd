"""A checkpoint refuses a model that has been edited, unless only its prose was."""

import importlib
import json
import sys
from pathlib import Path

import attrs
import pytest

import fkrare as fk
from fkrare.running import run as runs

pytestmark = pytest.mark.filterwarnings("ignore:.*runs uncompiled")
NEIGHBOUR = '''"""Rates."""
UP = 0.3
UNUSED = 1

def up():
    return UP
'''
MODEL = """import functools, importlib, os
import fkrare as fk
{above}

def step(x, rng):
    {doc}
    {inside}
    return x + (1 if rng.random() < {up} else -1) if x is not None else None

problem = fk.Problem(fk.Chain(step), start=1, reach=fk.Above(3), before=fk.Below(0))
"""
HOLDER = """import edited_rates
class Holder:
    def up(self):
        return self.module.UP
held = Holder()
held.module = edited_rates
"""
READINGS = {
    "an import inside": {"inside": "import edited_rates", "up": "edited_rates.UP"},
    "a name imported inside": {"inside": "from edited_rates import up", "up": "up()"},
    "an import by name": {"up": "importlib.import_module('edited_rates').UP"},
    "a module on an object": {"above": HOLDER, "up": "held.up()"},
    "a module in a list": {"above": "import edited_rates as r; rs = [r]", "up": "rs[0].up()"},
    "getattr": {"above": "import edited_rates", "up": "getattr(edited_rates, 'U' + 'P'.strip())"},
    "a cached function": {
        "above": "import edited_rates; up = functools.cache(edited_rates.up)",
        "up": "up()",
    },
}


@pytest.fixture
def attempt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def attempt(neighbour=NEIGHBOUR, replicates=20, **parts):
        Path("edited_rates.py").write_text(neighbour)
        sys.modules.pop("edited_rates", None)
        importlib.invalidate_caches()
        source = MODEL.format(**{"above": "", "doc": "", "inside": "", "up": "0.3"} | parts)
        exec(source, names := {"__name__": "__model__"})
        options = {"replicates": replicates, "rng": 1, "checkpoint": "run.json"}
        return fk.estimate(names["problem"], "monte-carlo", **options)

    yield attempt
    sys.modules.pop("edited_rates", None)


@pytest.mark.filterwarnings("ignore::fkrare.FkrareWarning")
class TestEdits:
    @pytest.mark.parametrize("reading", READINGS.values(), ids=READINGS)
    def test_to_a_number_in_another_module(self, reading, attempt):
        first = attempt(**reading)
        reworded = NEIGHBOUR.replace("Rates.", "Chances.").replace("():", '():\n    "Of a rise."')
        assert attempt(reworded, **reading) == first
        with pytest.raises(fk.StorageError, match="before an edit"):
            attempt(NEIGHBOUR.replace("0.3", "0.4"), **reading)

    def test_to_what_the_model_never_reads(self, attempt):
        reading = READINGS["an import inside"]
        assert attempt(**reading) == attempt(NEIGHBOUR.replace("= 1", "= 2"), **reading)

    def test_to_a_variable_of_the_environment(self, attempt, monkeypatch):
        monkeypatch.setenv("CHANCE_UP", "0.3")
        first = attempt(up="float(os.environ['CHANCE_UP'])")
        monkeypatch.setenv("JOB_NUMBER", "2")
        assert attempt(up="float(os.environ['CHANCE_UP'])") == first
        monkeypatch.setenv("CHANCE_UP", "0.4")
        with pytest.raises(fk.StorageError, match="before an edit"):
            attempt(up="float(os.environ['CHANCE_UP'])")

    @pytest.mark.parametrize("doc", ['"""A walk."""', "# A walk.\n\n", "pass"])
    def test_to_prose(self, doc, attempt):
        first = attempt()
        assert attempt(doc=doc) == first
        other = attrs.evolve(attempt(doc=doc), seed=2, fingerprint="another")
        assert fk.merge(first, other).replicates == 40

    def test_the_releases_that_made_the_batches_are_recorded(self, attempt, monkeypatch):
        assert not attempt().notes
        monkeypatch.setattr(runs, "__version__", "9.0")
        attempt(replicates=30)
        assert (
            f"begun by fkrare {fk.__version__}, and resumed by 9.0."
            in attempt(replicates=40).notes[0]
        )
        assert json.loads(Path("run.json").read_text())["releases"] == ["9.0"]
