"""The kernels that runs and questions need, which are no part of the public `Kernel`."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from fkrare.compiler.guard import OPENING_CREDIT, Allowance
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.kernel import Kernel, with_patience
from fkrare.feynman_kac.meter import DEFAULT_REL_ERROR, Meter
from fkrare.feynman_kac.particles import Particles
from fkrare.feynman_kac.rules import AtLevel
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem

_FIRST_BATCHES = 3
"""The batches that share the guard's opening credit with the pilot, being too short to earn any."""
_PILOT_SHARE = 0.6
"""The share of `max_time` that a pilot may take. The rest is left for the replicates."""


def compile_for_run(problem: Problem, backend: PathBackend, beside: Kernel | None = None) -> Kernel:
    """A kernel that raises `Mismatch`, so that its run can start again.

    It reuses the variants of the kernel that it is `beside`.
    """
    variants = beside._variants if beside else {}
    kernel = Kernel(with_patience(problem, backend), backend, variants=variants, in_run=True)
    return kernel._prepared()


def meter_of(kernel: Kernel) -> Meter:
    return kernel._meter


def for_problem(kernel: Kernel, problem: Problem, backend: PathBackend | None = None) -> Kernel:
    """The kernel of another problem of the same process, sharing this one's counts and objects."""
    if (store := kernel._meter.store) is not None:
        store.collects = False  # questions pass states from one problem to the next as numbers
    return kernel._variant(problem, backend or kernel.backend)


def start_at(kernel: Kernel, coordinates: Floats, rng: np.random.Generator) -> Particles:
    """A particle at time 0 for each row, unless the problem draws its own starts."""
    return kernel._start_at(coordinates, rng)


def starting_among(kernel: Kernel, coordinates: Floats) -> Kernel:
    """A kernel whose `start` draws from these rows. The problem must have an origin."""
    return attrs.evolve(kernel, origins=coordinates)


def for_pilot(
    kernel: Kernel,
    cancelled: threading.Event,
    rel_error: float | None,
    max_time: float | None,
    listener: Callable[[str, bool], None],
    *,
    is_all: bool = False,
) -> Kernel:
    """A fork whose guard replays its first steps, and whose reports go to `listener`.

    If its work `is_all` of the run, it has all of the time.
    """
    fork = kernel.fork(cancelled)
    meter = fork._meter
    meter.allowance, meter.listener = Allowance(OPENING_CREDIT / (1 + _FIRST_BATCHES)), listener
    meter.rel_error = rel_error or DEFAULT_REL_ERROR
    meter.deadline = time.monotonic() + (1.0 if is_all else _PILOT_SHARE) * (max_time or math.inf)
    return fork


@attrs.define
class Compiling:
    """The time that numba has spent compiling."""

    seconds: float = 0.0


@contextlib.contextmanager
def untimed_compilation(kernel: Kernel) -> Iterator[Compiling]:
    """Inside the block, what numba compiles is not taken from a pilot's `time_left`."""
    from numba.core import event  # slow to import

    spent, starts = Compiling(), list[float]()

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            starts.append(time.monotonic())

        def on_end(self, _: object) -> None:
            if starts and (seconds := time.monotonic() - starts.pop()) and not starts:
                spent.seconds += seconds
                kernel._meter.deadline += seconds

    with event.install_listener("numba:compiler_lock", Listener()):
        yield spent


def for_batch(
    kernel: Kernel, cancelled: threading.Event | None, index: int, *, has_hits: bool
) -> Kernel:
    """A fork. Once its run `has_hits`, the guard need not go out of its way to replay another."""
    fork = kernel.fork(cancelled)
    credit = OPENING_CREDIT / (1 + _FIRST_BATCHES) if index < _FIRST_BATCHES else 0.0
    fork._meter.allowance = Allowance(credit, has_hits, index)
    return fork


def runs_python(kernel: Kernel) -> bool:
    """Whether starting or stepping a particle calls an uncompiled function."""
    return any(kernel._program(rule).uncompiled for rule in (None, AtLevel()))
