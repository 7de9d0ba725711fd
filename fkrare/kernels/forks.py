"""Making kernels: for users, for runs and their pilots and batches, and for questions."""

import math
import threading
import time
from typing import TypeVar

import attrs
import numpy as np

from fkrare.compiler.guard import OPENING_CREDIT, Allowance
from fkrare.feynman_kac.particles import IMPORTANCE, STATE, TIME, Particles
from fkrare.kernels.code import Code
from fkrare.kernels.engine import Engine
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.kernels.patience import with_patience
from fkrare.kernels.pilot import DEFAULT_REL_ERROR, Listener, Pilot, Supervisor
from fkrare.problems.problem import Problem
from fkrare.stepping.backend import PathBackend
from fkrare.typing import Floats

AnyKernel = TypeVar("AnyKernel", bound=Kernel)
_FIRST_BATCHES = 3
"""The batches that share the guard's opening credit with the pilot, being too short to earn any."""
_CREDIT = OPENING_CREDIT / (1 + _FIRST_BATCHES)
_PILOT_SHARE = 0.6
"""The share of `max_time` that a pilot may take. The rest is left for the replicates."""


def compile_for_user(problem: Problem, backend: PathBackend) -> Pilot:
    """A kernel that belongs to no run, and can be given to any method of an algorithm."""
    return Pilot(Engine.of(Code(with_patience(problem, backend), backend)).prepared())


def compile_for_run(problem: Problem, backend: PathBackend, beside: Kernel | None = None) -> Kernel:
    """A kernel that raises `Mismatch`, so that its run can start again.

    It reuses the variants of the kernel that it is `beside`.
    """
    variants = engine_of(beside).code.variants if beside else {}
    code = Code(with_patience(problem, backend), backend, in_run=True, variants=variants)
    return Kernel(Engine.of(code).prepared())


def for_pilot(
    kernel: Kernel,
    cancelled: threading.Event,
    rel_error: float | None,
    max_time: float | None,
    listener: Listener,
    *,
    is_all: bool = False,
) -> Pilot:
    """A fork whose guard replays its first steps, and whose reports go to `listener`.

    If its work `is_all` of the run, it has all of the time.
    """
    seconds = (1.0 if is_all else _PILOT_SHARE) * (max_time or math.inf)
    supervisor = Supervisor(rel_error or DEFAULT_REL_ERROR, time.monotonic() + seconds, listener)
    return Pilot(engine_of(kernel).fork(Allowance(_CREDIT), cancelled), supervisor)


def for_batch(
    kernel: Kernel, cancelled: threading.Event | None, index: int, *, has_hits: bool
) -> Kernel:
    """A fork. Once its run `has_hits`, the guard need not go out of its way to replay another.

    It can serve as a pilot, since a replicate may tune an algorithm of its own.
    """
    allowance = Allowance(_CREDIT if index < _FIRST_BATCHES else 0.0, has_hits, index)
    return Pilot(engine_of(kernel).fork(allowance, cancelled))


def for_problem(
    kernel: AnyKernel, problem: Problem, backend: PathBackend | None = None
) -> AnyKernel:
    """The kernel of another problem of the same process, sharing this one's counts and objects."""
    engine = attrs.evolve(engine_of(kernel), origins=None)
    if (store := engine.meter.store) is not None:
        store.collects = False  # questions pass states from one problem to the next as numbers
    return attrs.evolve(kernel, engine=engine.variant(problem, backend or kernel.backend))


def starting_among(kernel: AnyKernel, coordinates: Floats) -> AnyKernel:
    """A kernel whose `start` draws from these rows. The problem must have an origin."""
    return attrs.evolve(kernel, engine=attrs.evolve(engine_of(kernel), origins=coordinates))


def start_at(kernel: Kernel, coordinates: Floats, rng: np.random.Generator) -> Particles:
    return engine_of(kernel).start_at(coordinates, rng)


def recording(kernel: Kernel) -> Kernel:
    """A kernel, for one thread, that keeps every step for `paths_to` until it is next forked."""
    from fkrare.compiler.trails import Trail  # numba is slow to import

    engine = engine_of(kernel)
    trail = Trail(1 + kernel.problem.state_size)
    code = Code(kernel.problem, kernel.backend, engine.code.in_run, trail)
    return Kernel(Engine.of(code, engine.simulator).prepared())


def paths_to(particles: Particles, kernel: Kernel) -> list[Particles]:
    """For each particle of a `recording` kernel, the time, importance and state at every step."""
    trail = engine_of(kernel).code.trail
    paths = []
    assert trail is not None
    for last in particles.table[:, -1]:
        points = trail.path(last)
        table = np.zeros((len(points), particles.table.shape[1]))
        table[:, [TIME, IMPORTANCE, *range(STATE, STATE + kernel.problem.state_size)]] = points
        paths.append(particles.with_table(table))
    return paths
