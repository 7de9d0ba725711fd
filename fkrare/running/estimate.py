"""`estimate`: from a problem to a result."""

import functools
import math
import numbers
import os
import platform
import secrets
import time
import warnings
from importlib import metadata
from typing import Any

import attrs
import numpy as np

from fkrare.errors import FkrareWarning, OptionError, SimulationError
from fkrare.feynman_kac.algorithm import Algorithm
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.kernel import Kernel
from fkrare.problems.problem import Problem
from fkrare.registry import lookup
from fkrare.results.estimate import Estimate
from fkrare.running.batches import Workers
from fkrare.running.doubts import doubts
from fkrare.running.progress import Show, progress_display
from fkrare.running.stopping import StoppingRule, positive
from fkrare.running.tally import Tally

_GRACE_SECONDS = 0.8
"""How long the batch that is running at `max_time` may go on. Dropping it favours fast paths."""
_SEED_BITS = 53  # what any JSON reader keeps exactly


def estimate(
    problem: Problem,
    algorithm: str | Algorithm = "auto",
    backend: str | PathBackend = "auto",
    *,
    rel_error: float | None = None,
    replicates: int | None = None,
    max_time: float | None = None,
    rng: int | np.random.Generator | np.random.SeedSequence | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability of a problem's event.

    The run stops at the first of `rel_error`, `replicates` and `max_time` to be met. With none
    of them, it aims at 5% relative error.

    Parameters
    ----------
    problem : Problem
    algorithm, backend : str or plugin
        A name with options, as in ``"euler:dt=0.01"``, or what `fk.algorithm` or `fk.backend`
        returns.
    rel_error : float, optional
        The standard error to aim at, as a fraction of the probability.
    replicates : int, optional
        The number of independent estimates to average. Alone, it is exactly unbiased.
    max_time : float, optional
        Seconds for the pilot and the replicates. Compilation is not counted.
    rng : int, Generator or SeedSequence, optional
        One seed gives one result, for any number of workers.
    workers : int, optional
        Threads. The default is one for each core.
    progress : bool, optional
        Show the running estimate on standard error. The default is to, on a terminal.

    Warns
    -----
    FkrareWarning
        For each of the result's `warnings`.
    """
    rule = StoppingRule.of(rel_error, replicates, max_time)
    seed, workers = seed_of(rng), positive(workers, "workers", whole=True)
    if progress not in (None, True, False):
        raise OptionError(f"progress must be True, False or None, not {progress!r}.")
    paths = lookup.resolve_backend(problem, backend)
    chosen = lookup.resolve_algorithm(problem, algorithm, paths)
    kernel = Kernel.compile(problem, paths)
    chosen.prepare(kernel.fork())
    for notice in kernel.notices:
        warnings.warn(notice, FkrareWarning, stacklevel=2)
    with progress_display(progress) as show:
        result = _run(kernel, chosen, rule, seed, workers or _default_workers(kernel), show)
    for doubt in result.warnings[len(kernel.notices) :]:
        warnings.warn(doubt, FkrareWarning, stacklevel=2)
    return attrs.evolve(result, notes=lookup.backend(backend).notes(problem))


def _run(
    kernel: Kernel, algorithm: Algorithm, rule: StoppingRule, seed: int, workers: int, show: Show
) -> Estimate:
    began = time.monotonic()
    deadline = began + (rule.max_time or math.inf) + _GRACE_SECONDS
    tally, stopped_by, settled = Tally(), None, False
    with Workers(kernel, seed, workers, deadline, 1000) as pool:
        try:
            algorithm, pilot_work = pool.pilot(algorithm)
            for tally in pool.tallies(algorithm, rule.replicates):
                seconds = time.monotonic() - began
                settled = _is_settled(kernel, tally)
                if stopped_by := rule.met_by(tally, seconds, settled=settled):
                    break
                show(tally, rule.progress(tally, seconds))
        except TimeoutError:
            if not tally.replicates:
                raise SimulationError(
                    f"max_time={rule.max_time:g} ran out before the pilot and the first replicate "
                    "were done. Allow more time, or give the algorithm its levels."
                ) from None
    stopped_by = stopped_by or "max_time"
    return Estimate(
        **tally.summary(settled=settled),
        pilot_work=pilot_work,
        seconds=time.monotonic() - began,
        stopped_by=stopped_by,
        warnings=(
            *kernel.notices,
            *algorithm.doubts(kernel),
            *doubts(tally, rule, stopped_by, settled=settled, weighted=algorithm.weighted),
        ),
        notes=(),
        rarity=kernel.problem.subsolution.n if kernel.problem.subsolution else None,
        problem=kernel.problem.name,
        algorithm=lookup.spec_of(algorithm),
        backend=lookup.spec_of(kernel.backend),
        discretised=kernel.backend.discretised,
        discretisation=kernel.backend.discretisation(kernel.problem),
        execution=kernel.execution,
        seed=seed,
        versions=dict(_versions()),
        why_no_hits=kernel.backend.why_hits_are_blurred()
        or (None if tally.hits else "none were found, or the algorithm reports none"),
    )


def _is_settled(kernel: Kernel, tally: Tally) -> bool:
    """Whether a fixed start decides the event without a step."""
    if tally.work or callable(kernel.problem.start):
        return False
    return not kernel.fork().start(1, np.random.default_rng(0)).running[0]


def seed_of(rng: Any) -> int:
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**_SEED_BITS))
    if not isinstance(rng, numbers.Integral) or isinstance(rng, bool) or int(rng) < 0:
        raise OptionError(f"The seed must be an integer from 0 up, or a Generator, not {rng!r}.")
    return int(rng)


def _default_workers(kernel: Kernel) -> int:
    if kernel.execution == "uncompiled":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("fkrare", "numpy", "numba", "llvmlite")}
    return packages | {"python": platform.python_version()}
