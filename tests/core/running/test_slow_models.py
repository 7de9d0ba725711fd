"""Models whose steps are dear: few steps, spread over workers, and none lost to an interruption."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import types
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np
import psutil
import pytest
from external_program import level
from scipy import integrate

import fkrare as fk
from answers import assert_close, ruin
from fkrare.identity import probes
from fkrare.running import progress
from fkrare.running.workers import batches, scheduler
from fkrare.segments.simulator import Simulator
from waiting import wait_for
from walks import at, between, move, walk_of_dicts

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*runs uncompiled", "ignore:Only", "ignore:The run stopped"
)
MODEL = """
import os, time
import fkrare as fk

class Walker:
    at = 1

def step(walker, rng):
    import slow_neighbour.rates
    assert isinstance(walker, Walker)
    time.sleep({pause})
    with open("steps.log", "a") as log:
        log.write(f"{{os.getpid()}}\\n")
    walker.at += 1 if rng.random() < slow_neighbour.rates.UP else -1

def at(walker):
    return walker.at

problem = fk.Problem(fk.Chain(step), start=Walker(), reach=fk.Above(8, at), before=fk.Below(0, at))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slow_neighbour").mkdir()
    (tmp_path / "slow_neighbour/__init__.py").write_text("")
    (tmp_path / "slow_neighbour/rates.py").write_text("UP = 0.3\n")
    yield tmp_path
    for name in ("slow_neighbour", "slow_neighbour.rates"):
        sys.modules.pop(name, None)


@pytest.fixture
def logged(folder, monkeypatch):
    """That model, in this process. Workers that were started before it cannot import its files."""

    def load():
        monkeypatch.syspath_prepend(folder)
        exec(MODEL.format(pause=0), names := {"__name__": "__model__"})
        return names["problem"]

    return load


def steps_by_process(folder):
    return (folder / "steps.log").read_text().split() if (folder / "steps.log").exists() else []


def test_a_rough_answer_takes_few_steps():
    result = fk.estimate(walk_of_dicts(0.3, 15), rel_error=0.25, rng=1, workers=1)
    assert result.pilot_work < result.work + result.pilot_work < 250_000  # with the search
    assert abs(result.probability - ruin(0.3, 15)) < 4 * result.std_error


def test_a_rough_answer_is_right_where_the_importance_leaves_something_out():
    def step(x, rng):
        return {"at": x["at"] + move(rng, x["up"]), "up": x["up"]}

    mixed = attrs.evolve(
        between(fk.Chain(step), {"at": 1}, 9, at),
        start=lambda rng: {"at": 1, "up": rng.uniform(0.05, 0.4)},
    )
    mixed = attrs.evolve(mixed, horizon=30)
    result = fk.estimate(mixed, rel_error=0.25, rng=1, workers=1)

    def chance(up):
        moves = up * np.eye(10, k=1) + (1 - up) * np.eye(10, k=-1)
        moves[[0, -1]] = np.eye(10)[[0, -1]]
        return np.linalg.matrix_power(moves, 30)[1, -1]

    answer = integrate.quad(chance, 0.05, 0.4)[0] / 0.35
    assert_close(result.probability, result.std_error, answer, 0.4)


@pytest.mark.studies("whole batches")
@pytest.mark.parametrize("whole", [False, True], ids=["segments", "whole batches"])
def test_workers_give_the_same_result_and_get_a_late_import(whole, folder, logged, monkeypatch):
    monkeypatch.setattr(scheduler, "_WORTH_SENDING", 0.0)
    monkeypatch.setattr(batches, "_QUICK_STEP", np.inf if whole else 0.0)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        list(processes.map(time.sleep, [0.1, 0.1]))
        problem = logged()
        there = fk.estimate(problem, rel_error=0.4, rng=1, executor=processes)
    takers = steps_by_process(folder)
    assert takers.count(str(os.getpid())) - probes._STEPS < 0.02 * there.pilot_work
    assert there == fk.estimate(problem, rel_error=0.4, rng=1, workers=1)
    assert type(there.hits.states[0]) is type(problem.start)


@pytest.fixture
def counted(monkeypatch):
    """Counts the steps that runs take, and interrupts a run when the count is in `stops`."""
    count, stepped = types.SimpleNamespace(calls=0, stops=[], heard=False), Simulator.stepped

    def counting(simulator, body, time):
        count.calls += 1
        if count.calls in count.stops:
            os.kill(os.getpid(), signal.SIGINT)
            wait_for(lambda: count.heard)
        return stepped(simulator, body, time)

    def hear(number, frame):
        count.heard = True
        raise KeyboardInterrupt

    monkeypatch.setattr(Simulator, "stepped", counting)
    monkeypatch.setattr(batches, "_QUICK_STEP", 0.0)
    monkeypatch.setattr("fkrare.compiler.hidden_state._FREE_SECONDS", -np.inf)
    inherited = signal.signal(signal.SIGINT, hear)
    yield count
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    "options",
    [
        {"rel_error": 0.3},
        {"algorithm": "fixed-effort:levels=[3,5,7],particles=200", "replicates": 1},
        pytest.param({"algorithm": "learned", "rel_error": 0.3}, marks=pytest.mark.study),
    ],
    ids=["a pilot", "one replicate", "learning"],
)
def test_an_interrupted_run_repeats_no_step(options, counted, tmp_path):
    def run(**more):
        counted.heard = False
        return fk.estimate(walk_of_dicts(0.3, 9), rng=1, workers=1, **options, **more)

    expected, path = run(), tmp_path / "run.json"
    needed, counted.calls = counted.calls, 0
    counted.stops = [needed // 5, needed // 2, needed * 9 // 10]
    for _ in counted.stops:
        with pytest.raises(fk.Interrupted):
            run(checkpoint=path)
        for page in tmp_path.glob("*.journal/*"):  # as if a kill had cut the last entry short
            page.write_bytes(page.read_bytes() + b"\x09\0\0\0\0\0\0\0abcdef")
    assert run(checkpoint=path) == expected
    assert needed <= counted.calls < 1.01 * needed + len(counted.stops) * probes._STEPS
    assert os.listdir(tmp_path) == ["run.json"]


@pytest.mark.studies("False")
@pytest.mark.parametrize("files_are_lost", [False, True])
def test_restart_files_outlast_an_interrupt_but_not_the_run(files_are_lost, counted, folder):
    def new(text):
        (made := folder / "scratch" / os.urandom(8).hex()).mkdir(parents=True)
        (made / "restart.txt").write_text(text)
        return made

    def step(state, rng):
        (state / "restart.txt").write_text(str(level(state) + move(rng, 0.4)))

    def release(state):
        (state / "restart.txt").unlink()
        state.rmdir()

    chain = fk.Chain(step, copy=lambda state: new(str(level(state))), release=release)
    sets = {"reach": fk.Above(6, level), "before": fk.Below(0, level)}
    problem = fk.Problem(chain, start=lambda rng: new("1"), **sets)

    def run(**more):
        algorithm = "fixed-effort:levels=[2,4],particles=40"
        return fk.estimate(problem, algorithm, replicates=1, rng=1, workers=1, **more)

    expected = run()
    counted.stops = [counted.calls * 3 // 2]
    with pytest.raises(fk.Interrupted, match="goes on from there"):
        run(checkpoint="run.json")
    left = list((folder / "scratch").iterdir())
    assert left
    for state in left * files_are_lost:
        release(state)
    assert run(checkpoint="run.json").levels == expected.levels
    assert not list((folder / "scratch").iterdir())


def test_a_time_limit_ends_a_path_in_the_middle_and_the_journal_has_its_steps(tmp_path):
    def step(x, t):
        time.sleep(0.01)
        return {"at": x["at"] + 1}

    one_path, path = (
        attrs.evolve(between(fk.Chain(step), {"at": 1}, 250, at), before=None, horizon=999),
        tmp_path / "run.json",
    )
    for _ in range(20):
        try:
            result = fk.estimate(
                one_path, "monte-carlo", replicates=1, max_time=0.1, checkpoint=path
            )
            break
        except fk.SimulationError as error:
            assert "goes on from there" in str(error)  # noqa: PT017
            stopped = True
    assert (stopped, result.work, result.probability) == (True, 249, 1)


@pytest.mark.study
def test_killed_in_the_pilot_and_later_it_leaves_no_worker_and_repeats_few_steps(folder):
    (folder / "model.py").write_text(MODEL.format(pause=0.004))
    flags = "run model.py --rel-error 15% --seed 1 --workers 4 --json"
    command = [sys.executable, "-m", "fkrare", *flags.split()]
    expected = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    needed = len(steps_by_process(folder))
    (folder / "steps.log").unlink()
    command += ["--checkpoint", "run.json"]
    for moment in (expected["pilot_work"] // 2, expected["pilot_work"] + expected["work"] // 2):
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            wait_for(lambda moment=moment: len(steps_by_process(folder)) > moment)
            workers = psutil.Process(process.pid).children()
            process.kill()
        assert len(workers) >= 4
        wait_for(lambda workers=workers: not any(map(is_alive, workers)))
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert found | {"seconds": 0} == expected | {"seconds": 0}
    assert len(steps_by_process(folder)) < 1.05 * needed


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_the_display_shows_the_stage_and_the_time_left(monkeypatch):
    lines, now = [], [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    display = progress.Display(lambda text, done: lines.append(text), max_time=3600)
    display.stage("pilot: at the level 3")
    display.show("first batch", 0.0, 0)
    now[0] = 100.0
    display.show("1e-6", 0.25, 1000)
    now[0] = 370.0
    display.refresh(1234)
    assert lines[0] == "pilot: at the level 3, at most 60 min left"
    assert lines[2:] == [
        "estimating: 1e-6, about 5 min left",
        "estimating: 1e-6, 1,234 steps, about 30 s left",
    ]


@pytest.mark.study
@pytest.mark.filterwarnings("ignore")
def test_on_dask_a_wait_is_announced_and_a_crash_keeps_the_rest(folder, logged):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        problem = logged()
        with (
            pytest.warns(fk.FkrareWarning, match="waiting for some"),
            pytest.raises(fk.FkrareError),
        ):
            fk.estimate(problem, max_time=4, executor=client)
        cluster.scale(2)
        there = fk.estimate(problem, rel_error=0.4, rng=1, executor=client)
        assert there == fk.estimate(problem, rel_error=0.4, rng=1, workers=1)
        parent = os.getpid()

        def crashing(x, rng):
            if x["at"] == 9 and os.getpid() != parent:
                os._exit(1)
            return {"at": x["at"] + move(rng, 0.3)}

        with pytest.raises(fk.SimulationError, match=r"A worker died.*The checkpoint has them"):
            fk.estimate(
                between(fk.Chain(crashing), {"at": 1}, 15, at),
                "monte-carlo",
                rng=1,
                executor=client,
                checkpoint="run.json",
            )
        assert fk.load("run.json").replicates > 10
