"""A checkpoint refuses a model that has been edited, unless only its prose was."""

import contextlib
import importlib
import json
import os
import sys
from pathlib import Path

import attrs
import loky
import pytest

import fkrare as fk
from answers import assert_close, ruin
from fkrare.running.state import run as runs

pytestmark = pytest.mark.filterwarnings("ignore:.*runs uncompiled")
NEIGHBOUR = '''"""Rates."""
UP = 0.3
UNUSED = 1

def up():
    return UP
'''
MODEL = """import functools, importlib, os, pathlib, subprocess, sys, typing
import numba, numpy as np, fkrare as fk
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
IN_PYTHON = "try: pass\n    finally: pass"
# In each, @@ is edited.
DEFINITIONS = {
    "a method of a named tuple": (
        "class Rates(typing.NamedTuple):\n    k: float\n    def up(self): return @@ * self.k\n"
        "up = lambda x, rates=Rates(1.0): rates.up()"
    ),
    "a vectorised helper": "@numba.vectorize\ndef up(x): return @@",
    "a helper that numba compiles": "@numba.njit('f8(f8)')\ndef up(x): return @@",
    "the argument of a decorator": (
        "class scaled:\n"
        "    def __init__(self, f, k): functools.update_wrapper(self, f); self.k = k\n"
        "    def __call__(self, x): return self.k * self.__wrapped__(x)\n"
        "up = scaled(lambda x: 1.0, @@)"
    ),
    "a branch that no probe takes": "def far(): return @@\nup = lambda x: far() if x > 50 else 0.3",
    "a function that dispatches": "up = functools.singledispatch(lambda x: @@)",
    "an attribute of a function": "def up(x): return up.value\nup.value = @@",
}
FILES = {
    "by numpy": "float(np.loadtxt('up.txt'))",
    "by pathlib": "float(pathlib.Path('up.txt').read_text())",
    "by a program": "float(subprocess.check_output(['cat', 'up.txt']))",
}


@pytest.fixture
def attempt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def attempt(neighbour=NEIGHBOUR, replicates=20, options=(), **parts):
        Path("edited_rates.py").write_text(neighbour)
        sys.modules.pop("edited_rates", None)
        importlib.invalidate_caches()
        source = MODEL.format(**{"above": "", "doc": "", "inside": "", "up": "0.3"} | parts)
        exec(source, names := {"__name__": "__model__"})
        options = {"replicates": replicates, "rng": 1, "checkpoint": "run.json"} | dict(options)
        return fk.estimate(names["problem"], "monte-carlo", **options)

    yield attempt
    sys.modules.pop("edited_rates", None)


@pytest.mark.filterwarnings("ignore::fkrare.FkrareWarning")
class TestEdits:
    @pytest.mark.parametrize("inside", ["", IN_PYTHON], ids=["as written", "in Python"])
    @pytest.mark.parametrize("above", DEFINITIONS.values(), ids=DEFINITIONS)
    def test_to_any_kind_of_function(self, above, inside, attempt):
        def run(value, **options):
            return attempt(above=above.replace("@@", value), inside=inside, up="up(x)", **options)

        first = run("0.3")
        assert run("0.3") == first
        with pytest.raises(fk.StorageError, match="before an edit"):
            run("0.3001")
        with pytest.raises(fk.OptionError, match="after an edit"):
            fk.merge(first, run("0.3001", options={"rng": 2, "checkpoint": None}))

    @pytest.mark.parametrize("up", FILES.values(), ids=FILES)
    def test_to_a_data_file(self, up, attempt):
        Path("up.txt").write_text("0.3")
        first = attempt(up=up)
        Path("up.txt").write_text("0.3")
        assert attempt(up=up) == first
        Path("up.txt").write_text("0.3001")
        with pytest.raises(fk.StorageError, match="before an edit"):
            attempt(up=up)
        with pytest.raises(fk.OptionError, match="after an edit"):
            fk.merge(first, attempt(up=up, options={"rng": 2, "checkpoint": None}))
        assert "up.txt" not in first.to_json()

    @pytest.mark.parametrize("remote", [False, True])
    def test_to_a_file_that_few_steps_open(self, remote, attempt):
        Path("up.txt").write_text("0.3")
        up = "(float(pathlib.Path('up.txt').read_text()) if rng.random() < 1e-4 else 0.3)"
        with loky.ProcessPoolExecutor(1) if remote else contextlib.nullcontext() as pool:
            attempt(up=up, replicates=40_000, options={"executor": pool, "workers": 1})
        Path("up.txt").write_text("0.4")
        with pytest.raises(fk.StorageError, match=r"before an edit to up\.txt"):
            attempt(up=up, replicates=40_000)

    def test_to_what_only_a_probe_can_see(self, attempt, monkeypatch):
        monkeypatch.setattr(os, "getpriority", lambda *_: 0.1)
        first = attempt(up="os.getpriority(0, 0)")
        assert attempt(up="os.getpriority(0, 0)") == first
        monkeypatch.setattr(os, "getpriority", lambda *_: 0.9)
        with pytest.raises(fk.StorageError, match="before an edit"):
            attempt(up="os.getpriority(0, 0)")

    def test_to_a_file_that_the_step_writes_itself(self, attempt):
        Path("scratch.txt").write_text("from an earlier run")
        inside = "p = pathlib.Path('scratch.txt'); p.write_text(str(x)); x = int(p.read_text())"
        attempt(inside=inside)
        Path("scratch.txt").write_text("from another")
        assert attempt(inside=inside, replicates=30).replicates == 30

    def test_to_the_spelling_of_a_compiled_step(self, attempt):
        assert attempt(up="0.25") == attempt(above="HALF = 0.5", up="HALF * HALF")

    def test_to_a_cached_function_that_a_worker_has_imported(self, attempt):
        cached = NEIGHBOUR.replace("def up", "import functools\n@functools.cache\ndef up")
        reading = {"above": "from edited_rates import up", "up": "up()", "replicates": 100_000}
        with loky.ProcessPoolExecutor(1) as pool:
            for chance in 0.3, 0.6:
                options = {"executor": pool, "checkpoint": None}
                result = attempt(cached.replace("0.3", str(chance)), options=options, **reading)
                assert_close(result.probability, result.std_error, ruin(chance, 3))

    def test_that_a_worker_outlives(self, attempt):
        up = f"float(np.loadtxt({str(Path('up.txt').resolve())!r}))"
        with loky.ProcessPoolExecutor(1) as pool:
            for chance in 0.3, 0.6:
                Path("up.txt").write_text(str(chance))
                options = {"executor": pool, "checkpoint": None}
                result = attempt(up=up, replicates=100_000, options=options)
                assert_close(result.probability, result.std_error, ruin(chance, 3))

    @pytest.mark.parametrize("inside", ["", IN_PYTHON], ids=["as written", "in Python"])
    @pytest.mark.parametrize("reading", READINGS.values(), ids=READINGS)
    def test_to_a_number_in_another_module(self, reading, inside, attempt):
        reading = reading | {"doc": inside}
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
        other = attrs.evolve(attempt(doc=doc), seed=2)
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
