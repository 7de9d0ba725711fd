"""The guard, against a tracer that is broken on purpose, and against state that hides."""

import itertools
import math
import operator
import time
import warnings

import attrs
import numpy as np
import pytest

import fkrare as fk
from answers import assert_close, ruin
from fkrare.compiler.graph import draws, operations
from fkrare.compiler.guard import Guard
from fkrare.compiler.reading import built_ins, indexing, plain
from stepping import chain_kernel, ends

STRIDES = np.array([1] * 6 + [2])


def walk(x, rng):
    return x + max(STRIDES[x], 0) if math.sqrt(rng.uniform(0, 2.5)) < 1 else x - 1


def gamblers_ruin(step=walk, **more):
    return fk.Problem(fk.Chain(step), start=1, reach=fk.Above(6), before=fk.Below(0), **more)


def max_is_min(monkeypatch):
    monkeypatch.setitem(built_ins.RULES, max, built_ins.as_rule(plain.least))


def the_last_index_is_off_by_one(monkeypatch):
    """Only the step from 5, just under the target, is wrong."""
    place = indexing._place
    monkeypatch.setattr(indexing, "_place", lambda *given: place(*given) + (place(*given) == 5))


def the_code_for_a_root_is_wrong(monkeypatch):
    row = attrs.evolve(operations.OPERATIONS["sqrt"], code=lambda a: a * 0.5)
    monkeypatch.setitem(operations.OPERATIONS, "sqrt", row)


def a_draw_gets_the_wrong_parameter(monkeypatch):
    draw = draws.draw
    monkeypatch.setattr(
        draws, "draw", lambda source, law, low, high: draw(source, law, low, high / 2)
    )


BREAKS = [
    max_is_min,
    the_last_index_is_off_by_one,
    the_code_for_a_root_is_wrong,
    a_draw_gets_the_wrong_parameter,
]


@pytest.mark.study
@pytest.mark.parametrize("damage", BREAKS)
def test_a_broken_tracer_is_caught_and_the_run_starts_again_in_python(damage, monkeypatch):
    damage(monkeypatch)
    with pytest.warns(
        fk.FkrareWarning, match="walk runs uncompiled, since at the state .* compiled code"
    ):
        result = fk.estimate(gamblers_ruin(), "restart:levels=[3,5],ratio=2", rel_error=0.05, rng=1)
    assert (result.execution, set(result.hits.states)) == ("uncompiled", {6})
    assert_close(result.probability, result.std_error, ruin(0.4, 6), precision=0.05)


@pytest.mark.parametrize(("first_replays", "replicates"), [(5e5, 21), (0, 30_000_000)])
def test_paths_that_die_at_once_are_guarded_early_and_late(first_replays, replicates, monkeypatch):
    """They make no hit and few steps, and no pilot runs."""
    max_is_min(monkeypatch)
    monkeypatch.setattr("fkrare.kernels.forks.OPENING_CREDIT", 4 * first_replays)
    with warnings.catch_warnings():
        warnings.simplefilter("error", fk.FkrareWarning)  # which spares the slow run in Python
        with pytest.raises(fk.FkrareWarning, match=r"compiled code gave 1\.? where Python gives 2"):
            fk.estimate(gamblers_ruin(), "monte-carlo", replicates=replicates, rng=1)


def test_nothing_from_before_a_mismatch_is_kept(monkeypatch, tmp_path):
    options = {"algorithm": "monte-carlo", "rng": 1, "checkpoint": tmp_path / "run.json"}
    with monkeypatch.context() as broken:
        the_last_index_is_off_by_one(broken)
        with pytest.warns(fk.FkrareWarning, match="compiled code"):
            first = fk.estimate(gamblers_ruin(), replicates=1365, **options)
        broken.setattr("fkrare.compiler.guard.Guard.review", lambda *_: None)
        with pytest.warns(fk.FkrareWarning, match="compiled code"):  # the checkpoint remembers
            resumed = fk.estimate(gamblers_ruin(), replicates=1365, **options)

    def untraceable(x, rng):
        time.time()
        return walk(x, rng)

    with pytest.warns(fk.FkrareWarning, match="calls time"):
        python = fk.estimate(gamblers_ruin(untraceable), "monte-carlo", replicates=1365, rng=1)
    assert first.work == resumed.work == python.work
    assert first.probability == resumed.probability == python.probability


@pytest.mark.study
def test_exact_simulation_does_not_go_on_with_a_formula_that_was_wrong(monkeypatch):
    max_is_min(monkeypatch)
    reach = fk.Above(1, lambda x: max(x[0], x[1]))
    problem = fk.Problem(fk.BrownianMotion(), start=(0.0, 0.5), reach=reach, horizon=1)
    with pytest.warns(fk.FkrareWarning, match="compiled code gave"):
        result = fk.estimate(problem, "monte-carlo", replicates=100, rng=1)
    assert result.backend.startswith("euler-adaptive")


@pytest.mark.studies("ou-hitting:top=2")
@pytest.mark.parametrize("model", ["metropolis-well", "tandem-queue:n=10", "ou-hitting:top=2"])
def test_the_guard_changes_no_result(model, monkeypatch):
    guarded = fk.estimate(fk.model(model), rng=1)
    monkeypatch.setattr(Guard, "review", lambda *given: None)
    assert fk.estimate(fk.model(model), rng=1) == guarded


def test_the_guard_sees_the_start_and_the_target(monkeypatch):
    seen, replay = [], Guard._replay_sound

    def watching(self, column):
        seen.append(self._height(column))
        replay(self, column)

    monkeypatch.setattr(Guard, "_replay_sound", watching)
    fk.estimate(fk.model("gamblers-ruin"), "fixed-effort", rel_error=0.02, rng=1)
    assert np.histogram(seen, [1, 3, 10, 20, 30, 1e308, math.inf])[0][[0, 1, 2, 3, 5]].all()


def test_round_off_in_a_stiff_drift_is_no_mismatch():
    size = 30
    stiffness = 1e7 / 3 * (np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1))[1:-1]
    kernel = chain_kernel(lambda x: x + np.pad(stiffness @ x, 1), np.linspace(0.1, 0.7, size))
    ends(kernel)
    assert kernel.execution == "lanes"


class Remembering:
    previous = 0.0

    def step(self, x, rng):
        self.previous, moved = x, x + 1 + 0.5 * self.previous
        return moved


def after_many_calls(x, rng, made=[0]):  # noqa: B006
    made[0] += 1
    return x + (made[0] > 5000)


def through_a_score():
    bonus = [0.0]

    def score(x):
        bonus[0] = x
        return x

    return {"step": lambda x, rng: x + 1 + bonus[0], "importance": score}


def with_objects():
    counter = itertools.count()
    return {
        "step": lambda x, rng: {"at": next(counter)},
        "start": {"at": 0},
        "importance": operator.itemgetter("at"),
    }


@pytest.mark.filterwarnings("ignore:.*runs uncompiled")
@pytest.mark.parametrize(
    "make",
    [
        lambda: {"step": Remembering().step},
        lambda: {"step": after_many_calls},
        through_a_score,
        with_objects,
    ],
)
def test_state_that_hides_is_refused(make):
    given = {"start": 0.0} | make()
    problem = fk.Problem(fk.Chain(given.pop("step")), reach=lambda x: False, horizon=20, **given)
    with pytest.raises(fk.ProblemError, match="depends on something outside the state") as caught:
        fk.estimate(problem, "monte-carlo", replicates=1000, rng=1)
    assert "Traced" not in str(caught.value)


def test_a_log_and_serial_numbers_change_nothing_and_still_work():
    log, serial = [], itertools.count()

    def logging(x, rng):
        log.append(x)
        return walk(x, rng)

    def numbering(x, rng):
        return {"at": walk(x["at"], rng), "number": next(serial)}

    height = operator.itemgetter("at")
    objects = fk.Problem(
        fk.Chain(numbering), start={"at": 1}, reach=fk.Above(6, height), before=fk.Below(0, height)
    )
    for problem in (gamblers_ruin(logging), objects):
        with pytest.warns(fk.FkrareWarning, match="runs uncompiled"):
            result = fk.estimate(problem, "monte-carlo", replicates=2000, rng=1, workers=1)
        assert abs(result.probability - ruin(0.4, 6)) < 4 * result.std_error
    assert set(log) == {1, 2, 3, 4, 5}
    assert {type(each) for each in log} == {int}
