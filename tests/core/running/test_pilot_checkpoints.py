"""A compiled pilot that is cut short goes on from its last saved state, to the same result."""

import errno
import subprocess
import sys
import threading

import attrs
import numpy as np
import pytest

import fkrare as fk
from fkrare.kernels.kernel import engine_of
from fkrare.running.checkpoints import iterations, journal

WALK = fk.model("gamblers-ruin:top=4")
STAGES, CALLS = 4, []
ALL = 3 * (STAGES + 1)
"""The calls of a whole pilot: each of its iterations has one more than it has stages."""


@attrs.define
class Stage:
    particles: fk.Particles
    extras: list
    total: float = 0.0
    count: int = 0


@attrs.frozen
class Staged(fk.Algorithm):
    """Plain Monte Carlo, after a pilot whose every draw and count shows in its notes."""

    locked: int | None = None
    """The iteration whose states hold a lock, and so cannot be pickled."""

    def resolve(self, kernel, rng):
        def advance(stage):
            if stage is None:
                extras = [fk.Formula.of(lambda x: x * x, ()), lambda x: -x]
                extras += [threading.Lock()] * (number == self.locked)
                stage = Stage(kernel.start(20 + number, rng), extras)
            stage.particles = kernel.step(stage.particles, 1, rng)
            formula, function = stage.extras[:2]
            stage.total += function(formula.evaluate([rng.spawn(1)[0].random()]))
            kernel.report(f"{number} {stage.count} {stage.total}", lasting=True)
            stage.count += 1
            return stage if stage.count <= STAGES else None

        for number, name in enumerate(["search", "audit", "search"]):  # noqa: B007
            last = kernel.iterate(name, advance, rng)
            last.total += rng.random() + last.particles.states.sum()
            kernel.report(
                f"{last.total} {kernel.effort} {engine_of(kernel).meter.widest}", lasting=True
            )
        return fk.algorithm("monte-carlo")

    def run(self, kernel, replicates, rng):
        raise AssertionError


@pytest.fixture(autouse=True)
def _every_state_is_saved(monkeypatch):
    monkeypatch.setattr(iterations, "_SAVE_SECONDS", 0.0)
    monkeypatch.setattr(iterations, "_SAVE_SPACING", 0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def run(path=None, question=WALK, calls=None, algorithm=None, **options):
    """It lists the calls of `advance` in `CALLS`, and is interrupted after so many."""

    def counted(kernel, name, advance, rng):
        def step(state):
            if len(CALLS) == calls:
                raise KeyboardInterrupt
            CALLS.append(name)
            return advance(state)

        return iterate(kernel, name, step, rng)

    CALLS.clear()
    iterate = fk.Pilot.iterate
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fk.Pilot, "iterate", counted)
        options = {"rel_error": 0.2, "rng": 1, "workers": 1, "checkpoint": path} | options
        return fk.estimate(question, algorithm or Staged(), **options)


def interrupt(path, calls, question=WALK):
    with pytest.raises(fk.Interrupted):
        run(path, question, calls)


@pytest.mark.parametrize("calls", [0, 1, STAGES, STAGES + 1, 2 * STAGES + 4])
def test_an_interrupted_pilot_repeats_no_call(calls, path):
    interrupt(path, calls)
    resumed = run(path)
    assert len(CALLS) == ALL - calls
    assert resumed == run()
    assert list(path.parent.iterdir()) == [path]


def test_nor_does_one_that_is_interrupted_again_and_again(path):
    for _ in range(3):
        interrupt(path, 4)
    resumed = run(path)
    assert len(CALLS) == ALL - 12
    assert resumed == run()


def test_each_pilot_of_a_question_has_its_own_states(path):
    question = fk.Quantile(WALK, 0.02)
    expected, calls = run(question=question), len(CALLS)
    interrupt(path, ALL + 7, question)
    assert len(list(journal.folder_of(path).iterdir())) == 1  # the first pilot's page has gone
    assert run(path, question) == expected
    assert len(CALLS) == calls - ALL - 7


def test_a_state_that_cannot_be_pickled_costs_only_its_own_iteration(path):
    with pytest.raises(fk.Interrupted):
        run(path, calls=ALL - 1, algorithm=Staged(locked=1))
    resumed = run(path, algorithm=Staged(locked=1))
    assert ["audit"] * (STAGES + 1) + ["search"] == CALLS
    assert resumed == run()


def test_a_full_disk_leaves_the_last_page(path, monkeypatch):
    def full(contents):
        raise OSError(errno.ENOSPC, "No space left on device")

    interrupt(path, 2)
    with monkeypatch.context() as patch:
        patch.setattr(journal, "_signed", full)
        interrupt(path, 6)
    assert len(list(journal.folder_of(path).iterdir())) == 1
    resumed = run(path)
    assert len(CALLS) == ALL - 2
    assert resumed == run()


@pytest.mark.parametrize("change", ["key", "aim", "checkpoint"])
def test_what_may_be_of_another_pilot_is_not_used(change, path, monkeypatch):
    interrupt(path, 7)
    if change == "key":
        monkeypatch.setattr(journal, "_key", lambda: b"another user's")
    if change == "checkpoint":
        path.unlink()
    run(path, rel_error=0.1 if change == "aim" else 0.2)
    assert len(CALLS) == ALL


def test_nothing_is_written_before_it_is_due(path, monkeypatch):
    monkeypatch.setattr(iterations, "_SAVE_SECONDS", np.inf)
    interrupt(path, 7)
    assert list(path.parent.iterdir()) == [path]


KILLED = """
import os, sys
import fkrare as fk
from fkrare.running.checkpoints import iterations

def report(kernel, text, rungs=[]):
    rungs.append(text)
    if len(rungs) == 3:
        os._exit(9)

iterations._SAVE_SECONDS = iterations._SAVE_SPACING = 0
fk.Pilot.report = report
fk.estimate(fk.model(sys.argv[1]), "cooling", rel_error=0.2, rng=1, checkpoint=sys.argv[2])
"""


def test_a_search_goes_on_after_its_process_has_died(path):
    model = "gamblers-ruin:top=14"
    assert subprocess.run([sys.executable, "-c", KILLED, model, path]).returncode == 9
    expected, calls = run(None, fk.model(model), algorithm="cooling"), len(CALLS)
    assert run(path, fk.model(model), algorithm="cooling") == expected
    assert len(CALLS) == calls - 5  # two for the heating, and three for the rungs


def test_an_iteration_needs_a_first_state(rng):
    with pytest.raises(fk.OptionError, match="first state"):
        fk.kernel(WALK).iterate("search", lambda state: None, rng)
