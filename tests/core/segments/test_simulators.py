"""Simulators with restart files, with generators of their own, and that cannot be copied."""

import gc
import itertools
import random
import threading

import numpy as np
import pytest
import simpy_queue
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk
from answers import ROUGH, assert_estimates, ruin
from fkrare.kernels import driving
from walks import at, between, move, walk_of_dicts

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*runs uncompiled", "ignore:Only", "ignore:The run stopped"
)
RESTART = "restart:levels=[2,3],ratio=2"
ALGORITHMS = [
    "auto",
    "monte-carlo",
    RESTART,
    "fixed-effort:levels=[2,3],particles=10",
    "adaptive:particles=10,report=[]",
]


class Disk:
    """Restart files, by number. To use one that is gone, or to remove it twice, is an error."""

    def __init__(self):
        self.files, self.names, self.most = {}, itertools.count(), 0

    def new(self, value):
        self.files[name := next(self.names)] = value
        self.most = max(self.most, len(self.files))
        return name

    def step(self, name, rng):
        self.files[name] += move(rng, 0.4)

    def problem(self, start=None, top=4, **options):
        usual = {"copy": lambda name: self.new(self.files[name]), "release": self.files.pop}
        start = (lambda rng: self.new(1)) if start is None else start
        return between(
            fk.Chain(self.step, **usual | options), start, top, lambda name: self.files[name]
        )


def in_memory():
    return walk_of_dicts(0.4, 4, start=lambda rng: {"at": 1})


def uncopyable():
    """It draws from the generator that `start` gave it, inside a Python generator."""

    def start(rng):
        return {"at": 1, "moves": (move(rng, 0.4) for _ in itertools.count())}

    return between(fk.Chain(lambda x: x.update(at=x["at"] + next(x["moves"]))), start, 4, at)


def keeping(make):
    def start(rng):
        return {"at": 1, "rng": make(rng)}

    return between(fk.Chain(lambda x: x.update(at=x["at"] + move(x["rng"], 0.4))), start, 4, at)


def seeding_the_global_generator():
    def start(rng):
        random.seed(int(rng.integers(2**32)))
        return {"at": 1}

    return between(fk.Chain(lambda x: {"at": x["at"] + move(random, 0.4)}), start, 4, at)


def run(problem, algorithm=RESTART, **options):
    return fk.estimate(problem, algorithm, **{"replicates": 60, "rng": 1, "workers": 1} | options)


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
@pytest.mark.parametrize(
    "make", [lambda: Disk().problem(), uncopyable, lambda: keeping(lambda rng: rng)]
)
def test_however_a_state_is_copied_its_paths_are_the_same(make, algorithm):
    found, expected = run(make(), algorithm), run(in_memory(), algorithm)
    assert (found.groups, found.levels) == (expected.groups, expected.levels)
    assert np.array_equal(found.hits.times, expected.hits.times)


@pytest.mark.study
def test_those_paths_have_the_right_law():
    assert_estimates(ruin(0.4, 4), in_memory(), RESTART, precision=ROUGH)


@pytest.mark.study
@pytest.mark.parametrize(
    "make",
    [
        lambda: keeping(lambda rng: random.Random(int(rng.integers(2**32)))),
        lambda: keeping(lambda rng: rng.spawn(1)[0]),
        seeding_the_global_generator,
    ],
)
def test_generators_that_start_seeds_give_each_copy_a_future_of_its_own(make):
    result = assert_estimates(ruin(0.4, 4), make(), RESTART, precision=ROUGH)
    # Copies that all went the same way would be right on average, but no better than one path.
    assert result.replicates < 0.7 * (1 / ruin(0.4, 4) - 1) / ROUGH**2


def test_the_global_generator_is_left_as_it_was():
    problem = seeding_the_global_generator()
    before = random.getstate()
    assert run(problem) == run(problem)
    assert random.getstate() == before


@pytest.mark.study
def test_a_simpy_model_under_splitting():
    problem = between(simpy_queue.problem.process, simpy_queue.open_shop, 4, simpy_queue.customers)
    assert_estimates(1 / 15, problem, RESTART, precision=ROUGH)


def test_replays_count_as_work_and_plain_paths_need_none():
    assert run(uncopyable(), "monte-carlo").work == run(in_memory(), "monte-carlo").work
    assert run(uncopyable()).work > run(in_memory()).work


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_state_is_released_once(algorithm):
    disk = Disk()
    result = run(disk.problem(), algorithm)
    assert (disk.files, result.nonzero > 0) == ({}, True)


@pytest.mark.parametrize(
    ("spec", "replicates"), [("restart:ratio=1.5", 2000), ("fixed-effort:particles=100", 2)]
)
def test_states_do_not_pile_up_within_a_batch(spec, replicates, rng):
    disk = Disk()
    kernel = fk.kernel(disk.problem(top=20))
    fk.algorithm(spec, levels=range(2, 20)).run(kernel, replicates, rng)
    assert disk.most < next(disk.names) / 6
    del kernel
    gc.collect()
    assert disk.files == {}


def test_a_given_start_and_the_trajectories_are_the_users_to_keep():
    disk = Disk()
    result = run(disk.problem(start=(start := disk.new(1))), trajectories=2)
    assert set(disk.files) == {start, *(x for path in result.trajectories for x in path.states)}
    for path in result.trajectories:
        assert [disk.files[name] for name in path.states] == list(path.importance)


def test_an_error_leaves_no_state_behind():
    disk = Disk()
    disk.step = lambda name, rng: disk.files.update({name: 1 + 1 // (3 - disk.files[name]) + 1})
    with pytest.raises(fk.ProblemError, match="ZeroDivisionError"):
        run(disk.problem())
    assert disk.files == {}


def test_plain_paths_of_a_state_that_cannot_be_copied_are_whole():
    problem = uncopyable()
    with pytest.warns(fk.FkrareWarning):
        paths = fk.simulate(problem.process, start=problem.start, times=range(6), paths=5, rng=1)
    assert (abs(np.diff(np.vectorize(at)(paths))) == 1).all()


def test_a_state_on_disk_needs_no_copy_for_plain_paths_but_does_for_splitting():
    disk = Disk()
    shared = between(
        fk.Chain(lambda x, rng: disk.step(x["file"], rng)),
        lambda rng: {"file": disk.new(1)},
        4,
        lambda x: disk.files[x["file"]],
    )
    assert run(shared, "monte-carlo").groups == run(in_memory(), "monte-carlo").groups
    with pytest.raises(fk.ProblemError, match=r"share their future.*copy="):
        run(shared)


def test_a_copy_that_leaves_something_out_is_an_error():
    def step(x, rng):
        x["at"], x["last"] = x["at"] + x["last"], move(rng, 0.4)

    chain = fk.Chain(step, copy=lambda x: {"at": x["at"], "last": 1})
    with pytest.raises(fk.ProblemError, match="the copy function makes a whole copy"):
        run(between(chain, lambda rng: {"at": 1, "last": 1}, 4, at), replicates=2000)


@pytest.mark.parametrize("start", [lambda rng: {"at": 1, "seed": rng.integers(2**32)}, None])
def test_a_state_that_holds_its_own_randomness_is_an_error(start):
    def step(x):
        own = np.random.default_rng(x["seed"])
        return {"at": x["at"] + move(own, 0.4), "seed": own.integers(2**32)}

    problem = between(fk.Chain(step, copy=dict), start or {"at": 1, "seed": 3}, 4, at)
    with pytest.raises(fk.ProblemError, match=r"share their future.*new seed"):
        run(problem, "fixed-effort:levels=[2],particles=100")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: keeping(lambda rng: np.random.default_rng(42)), "kept in the state"),
        (lambda: keeping(lambda rng: np.random.default_rng()), "kept in the state"),
        (
            lambda: between(fk.Chain(lambda x: {"at": move(random, 0.4)}), {"at": 1}, 4, at),
            "global generator",
        ),
        (
            lambda: between(fk.Chain(dict), {"at": 1, "lock": threading.Lock()}, 4, at),
            "function of `rng`",
        ),
        (lambda: Disk().problem(copy=lambda name: None), "must return the new state"),
        (lambda: Disk().problem(release=lambda name: 1 / 0), "release function raised Zero"),
        (lambda: fk.Chain(dict, copy=True), "copy must be a function"),
    ],
)
def test_a_refusal_names_the_cause(make, message):
    with pytest.raises(fk.ProblemError, match=message):
        run(make())


@pytest.fixture(scope="module")
def kernels():
    def drift(x):
        return -float(str(x))  # text is left to Python

    pulled = fk.Problem(fk.Diffusion(drift, 1.0), start=1.0, reach=fk.Above(2), before=fk.Below(0))
    own = keeping(lambda rng: random.Random(int(rng.integers(2**32))))
    return fk.kernel(pulled, "euler-bridge:dt=0.1"), fk.kernel(own), fk.kernel(Disk().problem())


@given(which=st.integers(0, 2), seed=st.integers(0, 2**32), count=st.integers(0, 5))
def test_pauses_change_nothing(kernels, which, seed, count):
    def ends(seconds):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(driving, "QUANTUM_SECONDS", seconds)
            kernel, rng = kernels[which].fork(), np.random.default_rng(seed)
            return kernel.advance(kernel.start(count, rng), np.inf, rng).table, kernel.work

    np.testing.assert_equal(ends(-1.0), ends(60.0))
