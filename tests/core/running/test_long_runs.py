"""One seed gives one result, wherever the batches run and however often the run is killed."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_close, ruin
from fkrare.running.pickling import shipping
from fkrare.running.workers.job import Job
from waiting import wait_for
from walks import walk

SAMPLE = Path(__file__).parents[2] / "samples/checkpoint-format-1.json"
QUEUE = "tandem-queue:n=12"
COMMAND = [
    sys.executable,
    "-m",
    "fkrare",
    "run",
    QUEUE,
    "--algorithm",
    "restart",
    "--rel-error",
    "0.004",
    "--seed",
    "1",
    "--json",
]


def run(**options):
    return fk.estimate(walk(0.25, 9), **{"rel_error": 0.005, "rng": 1} | options)


@pytest.fixture(scope="module")
def expected():
    return run(workers=1)


def test_on_threads_compiling_once(expected):
    shipping._unpacked.cache_clear()
    with ThreadPoolExecutor(3) as threads:
        assert run(executor=threads) == expected
    assert shipping._unpacked.cache_info().misses == 1 < shipping._unpacked.cache_info().hits


@pytest.mark.study
def test_on_spawned_processes(expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        assert run(executor=processes) == expected


@pytest.mark.study
@pytest.mark.filterwarnings("ignore")
def test_on_a_dask_cluster_that_loses_a_worker(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert run(executor=client) == expected
        path, victim = tmp_path / "run.json", cluster.workers[0].pid
        killed_at = []

        def kill():
            wait_for(lambda: batches(path) > 8)
            os.kill(victim, signal.SIGKILL)
            killed_at.append(batches(path))

        killer = threading.Thread(target=kill)
        killer.start()
        assert run(executor=client, checkpoint=path) == expected
        killer.join()
        assert killed_at[0] < batches(path)
        command = [
            *COMMAND[:4],
            "gamblers-ruin:top=5",
            "--json",
            "--scheduler",
            cluster.scheduler_address,
        ]
        saved = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        assert saved["stopped_by"] == "rel_error"


def batches(path):
    return json.loads(path.read_text())["tally"]["batches"] if path.exists() else -1


@pytest.fixture
def interruptible():
    """A shell's background job ignores Ctrl-C, and the commands it starts would inherit that."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.study
@pytest.mark.usefixtures("interruptible")
def test_after_being_killed_at_several_moments(tmp_path):
    path, done = tmp_path / "run.json", []
    command = [*COMMAND, "--checkpoint", str(path)]
    for moment, how in [
        (0, signal.SIGKILL),
        (3, signal.SIGKILL),
        (10, signal.SIGTERM),
        (1, signal.SIGINT),
        (1, signal.SIGKILL),
    ]:
        due = max(moment, batches(path) + 1)
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            wait_for(lambda due=due: batches(path) >= due)
            process.send_signal(how)
            process.send_signal(how)  # as `timeout` does
            output, errors = process.communicate()
        done.append(batches(path))
        if how != signal.SIGKILL:
            expected = b"warning: The run was interrupted.\nerror: Interrupted.\n"
            assert (process.returncode, errors) == (130, expected)
            assert json.loads(output)["replicates"] == fk.load(path).replicates
    (tmp_path / "final.json").write_bytes(
        subprocess.run(command, capture_output=True, check=True).stdout
    )
    assert done[-1] < batches(path)
    assert fk.load(tmp_path / "final.json") == fk.estimate(
        fk.model(QUEUE), "restart", rel_error=0.004, rng=1
    )


def test_a_finished_run_is_tightened_without_repeating_work(tmp_path, monkeypatch):
    def run(**options):  # it has a subsolution, so no search is sized by the error
        return fk.estimate(fk.model("tandem-queue:n=6"), **{"rel_error": 0.01, "rng": 1} | options)

    path, expected = tmp_path / "run.json", run()
    rough = run(rel_error=0.02, checkpoint=path)
    assert fk.load(path) == rough == run(rel_error=0.02, checkpoint=path, rng=None)
    first, tasks, tally = batches(path), [], Job.tally
    monkeypatch.setattr(
        Job,
        "tally",
        lambda job, task, *rest: tasks.append(task.index) or tally(job, task, *rest),
    )
    monkeypatch.setattr("fkrare_auto.algorithm._candidates", pytest.fail)
    assert run(checkpoint=path) == expected
    assert min(tasks) == first


@pytest.mark.parametrize(
    ("act", "edit", "message"),
    [
        (lambda path: fk.estimate(walk(0.26, 9), checkpoint=path), str, "another problem"),
        (lambda path: run(checkpoint=path, algorithm="splitting"), str, "other options"),
        (
            lambda path: run(checkpoint=path, backend="direct:max_steps=99"),
            str,
            "the backend direct",
        ),
        (lambda path: run(checkpoint=path, rng=2), str, "the seed 1"),
        (lambda path: run(checkpoint=path, replicates=5), str, "already has"),
        (lambda path: run(checkpoint=path), lambda text: text[:-40], "damaged"),
        (
            lambda path: run(checkpoint=path),
            lambda text: text.replace('"total": ', '"total": 1'),
            "checksum",
        ),
        (
            lambda path: run(checkpoint=path),
            lambda text: text.replace('"format": 1', '"format": 2'),
            "newer",
        ),
        (
            lambda path: run(checkpoint=path),
            lambda text: run(rel_error=0.1).to_json(),
            "kind 'estimate'",
        ),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_untouched(act, edit, message, tmp_path):
    path = tmp_path / "run.json"
    run(rel_error=0.1, checkpoint=path)
    path.write_text(text := edit(path.read_text()))
    with pytest.raises(fk.StorageError, match=f"run.json.*{message}"):
        act(path)
    assert path.read_text() == text


def test_an_edited_drift_is_another_problem(tmp_path):
    def attempt(drift):
        problem = attrs.evolve(fk.model("ou-hitting:top=1.5"), process=fk.Diffusion(drift, 1.0))
        return fk.estimate(problem, "monte-carlo", "euler:dt=0.1", checkpoint=tmp_path / "a.json")

    assert attempt(lambda x: -x) == attempt(lambda x: -x)
    with pytest.raises(fk.StorageError, match="another problem"):
        attempt(lambda x: -x * x)


def test_an_unwritable_checkpoint_fails_before_the_work(tmp_path):
    with pytest.raises(fk.StorageError, match="Cannot write"):
        run(rel_error=1e-9, checkpoint=tmp_path / "missing" / "run.json")


def test_the_sample_checkpoint_of_format_1_opens_and_resumes(tmp_path):
    path = tmp_path / "run.json"
    path.write_text(SAMPLE.read_text(), encoding="utf-8-sig", newline="\r\n")
    before = fk.load(path)
    after = fk.estimate(fk.model("ou-escape:n=10"), rel_error=0.02, checkpoint=path, hits=5)
    assert after.replicates > before.replicates
    assert (after.seed, after.algorithm) == (before.seed, before.algorithm)


def test_merging_is_pooling_the_replicates():
    parts = [
        run(
            algorithm="fixed-effort:levels=[3,6],particles=2000",
            rel_error=None,
            replicates=n,
            rng=n,
        )
        for n in (200, 300, 500)
    ]
    merged = fk.merge(fk.merge(*parts[:2]), parts[2])
    values = np.exp(np.concatenate([part.groups.log_means for part in parts]))
    assert (merged.probability, merged.std_error) == pytest.approx(
        (values.mean(), stats.sem(values))
    )
    assert merged.levels[-1].probability == pytest.approx(merged.probability)
    assert_close(merged.probability, merged.std_error, ruin(0.25, 9))
    with pytest.raises(fk.OptionError, match="share the seed 300"):
        fk.merge(merged, parts[1])
    with pytest.raises(fk.OptionError, match="different problems"):
        fk.merge(merged, fk.estimate(walk(0.3, 9)))


def test_limits_are_refused_up_front():
    with pytest.raises(fk.OptionError, match="100,000,000 steps to the horizon"):
        fk.estimate(attrs.evolve(fk.model("ou-escape"), horizon=10**8))
    for algorithm in (
        "fixed-effort:particles=1e9",
        "adaptive:particles=1e9,report=[]",
        "alive:survivors=1e9",
    ):
        with pytest.raises(fk.OptionError, match="too many"):
            run(algorithm=algorithm)


@pytest.mark.study
@pytest.mark.parametrize("algorithm", ["restart", "fixed-effort", "adaptive"])
def test_the_interval_covers_at_the_default_stopping_rule(algorithm):
    problem = fk.model("gamblers-ruin:top=5")
    resolved = fk.estimate(problem, algorithm, rng=0).algorithm
    runs = (fk.estimate(problem, resolved, rng=seed, workers=1) for seed in range(200))
    scores = np.array([(each.probability - ruin(0.25, 5)) / each.std_error for each in runs])
    assert abs(np.sum(np.abs(scores) < 1.96) - 190) < 4 * (200 * 0.95 * 0.05) ** 0.5
    assert abs(scores.std() - 1) < 4 / 400**0.5
