"""`estimate`: from a problem to a result."""

import contextlib
import functools
import numbers
import os
import secrets
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.witness import Mismatch
from fkrare.errors import FkrareError, FkrareWarning, OptionError, SimulationError
from fkrare.feynman_kac.algorithm import Algorithm
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.kernel import Kernel, compile_for_run, for_pilot, runs_python
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.registry import lookup
from fkrare.results.estimate import Estimate
from fkrare.results.learned import Learned
from fkrare.running.checkpoints import Checkpoint
from fkrare.running.following import follow
from fkrare.running.interrupts import Interrupted, orderly_interrupts
from fkrare.running.job import PILOT, Job, stream
from fkrare.running.progress import progress_display
from fkrare.running.run import Run, digest_of, fingerprint, versions
from fkrare.running.stopping import StoppingRule, positive
from fkrare.running.upgrades import backend_to_resume
from fkrare.running.workers import Workers

_HITS, _HIT_NUMBERS = 1000, 20_000
"""The most hits that are kept by default, and the most numbers in their states."""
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
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    hits: int | None = None,
    trajectories: int | None = None,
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
        Threads, or processes for an uncompiled model. The default is one for each core.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the batches instead. `workers` is then how many to keep busy.
    checkpoint : path, optional
        A file that keeps the finished batches. Running again resumes, or tightens, the run.
    progress : bool, optional
        Show the running estimate on standard error. The default is to, on a terminal.
    hits : int, optional
        The size of the sample of hitting states and times. By default it is up to 1000.
    trajectories : int, optional
        How many whole paths to the event to keep. They come from a few further replicates.

    Raises
    ------
    Interrupted
        On Ctrl-C, and with a checkpoint on SIGTERM too. It holds the estimate so far.

    Warns
    -----
    FkrareWarning
        For each of the result's `warnings`.
    """
    rule = StoppingRule.of(rel_error, replicates, max_time)
    hits = positive(hits, "hits", whole=True)
    trajectories = positive(trajectories, "trajectories", whole=True)
    if progress not in (None, True, False):
        raise OptionError(f"progress must be True, False or None, not {progress!r}.")
    keeper = Checkpoint(checkpoint)
    pools = functools.partial(Workers, positive(workers, "workers", whole=True), executor)
    seed = keeper.saved.seed if keeper.saved and rng is None else seed_of(rng)
    request = _Request(problem, algorithm, backend, rule, seed, hits, trajectories, progress)
    lookup.require_problem(problem)
    mismatches = mismatches_of(problem)
    if (
        keeper.saved
        and keeper.saved.mismatches
        and keeper.saved.fingerprint == fingerprint(problem)
    ):
        mismatches |= keeper.saved.mismatches
    while True:
        try:
            return _run(request, keeper, pools(), orderly=bool(checkpoint))
        except Mismatch as mismatch:
            # Nothing that the compiled function had a part in can be trusted, the pilot included.
            role, reason = mismatch.args
            mismatches[role], keeper.saved = reason, None


@attrs.frozen
class _Request:
    """The arguments of `estimate`, checked."""

    problem: Problem
    algorithm: str | Algorithm
    backend: str | PathBackend
    rule: StoppingRule
    seed: int
    hits: int | None
    trajectories: int | None
    progress: bool | None


def _run(request: _Request, keeper: Checkpoint, pool: Workers, *, orderly: bool) -> Estimate:
    problem, rule, hits = request.problem, request.rule, request.hits
    paths = lookup.resolve_backend(
        problem, backend_to_resume(keeper.saved, problem, request.backend)
    )
    chosen = lookup.resolve_algorithm(problem, request.algorithm, paths)
    if hits and (reason := paths.why_hits_are_blurred()):
        raise OptionError(f"Hitting states and times cannot be kept: {reason}.")
    identity = {"fingerprint": fingerprint(problem), "settings": digest_of([chosen, hits])}
    kernel = compile_for_run(problem, paths)
    notes = lookup.backend(request.backend).notes(problem) if paths.discretised else ()
    fresh = _describe(kernel, notes, seed=request.seed, **identity)
    run = keeper.resumed(fresh, problem, rule.replicates)
    chosen.prepare(kernel.fork())
    for notice in fresh.cautions:
        warnings.warn(notice, FkrareWarning, stacklevel=3)

    job = Job(kernel, chosen, request.seed, hits or min(_HITS, _HIT_NUMBERS // problem.state_size))
    with pool, orderly_interrupts() if orderly else contextlib.nullcontext():
        try:
            with progress_display(request.progress) as display:
                for latest in _advance(job, run, rule, pool, display.stage):
                    job, run = latest
                    keeper.save(run, if_due=True)
                    display.show(run.tally, rule.progress(run.tally, run.seconds))
                run = attrs.evolve(run, notes=tuple(dict.fromkeys([*run.notes, *pool.notes])))
                result = run.estimate(*rule.shortfall(run.stopped_by, run.tally))
                if request.trajectories and run.tally.nonzero:
                    found = pool.call(follow, job, request.trajectories, run.tally, pool.cancelled)
                    result = attrs.evolve(result, trajectories=found)
        except KeyboardInterrupt:
            so_far = run.estimate("The run was interrupted.") if run.tally.replicates else None
            raise Interrupted(so_far) from None
        except Mismatch:
            run = fresh  # so that the checkpoint keeps no batch of the compiled function
            raise
        finally:
            pool.cancelled.set()
            keeper.save(run)
    for doubt in (each for each in result.warnings if each not in fresh.cautions):
        warnings.warn(doubt, FkrareWarning, stacklevel=3)
    return result


def _describe(kernel: Kernel, notes: tuple[str, ...], **known: Any) -> Run:
    problem, backend, slow = kernel.problem, kernel.backend, runs_python(kernel)
    return Run(
        problem=problem.name,
        backend=lookup.spec_of(backend),
        discretised=backend.discretised,
        discretisation=backend.discretisation(problem),
        execution=kernel.execution,
        rarity=problem.subsolution.n if problem.subsolution else None,
        versions=dict(versions()),
        cautions=tuple(kernel.notices) if slow else (),
        notes=notes + (() if slow else tuple(kernel.notices)),
        mismatches=dict(mismatches_of(problem)) or None,
        why_no_hits=backend.why_hits_are_blurred(),
        **known,
    )


def _advance(
    job: Job, run: Run, rule: StoppingRule, pool: Workers, stage: Callable[[str], None]
) -> Iterator[tuple[Job, Run]]:
    """The resolved job and the run so far, after the pilot and after each batch."""
    began, earlier = time.monotonic(), run.seconds
    pool.deadline = began + (rule.max_time or float("inf")) + _GRACE_SECONDS

    def judged(run: Run) -> Run:
        seconds = time.monotonic() - began
        met = run.tally.replicates and rule.met_by(run.tally, seconds, settled=run.settled)
        return attrs.evolve(run, seconds=earlier + seconds, stopped_by=met or "interrupt")

    try:
        job, run = pool.call(_resolve, job, run, rule, pool.cancelled, stage)
        # The pilot may have picked an algorithm that is not yet compiled, which is not counted.
        paused = time.monotonic()
        job.algorithm.prepare(job.kernel.fork())
        compiling = time.monotonic() - paused
        began, pool.deadline = began + compiling, pool.deadline + compiling
        yield job, (run := judged(run))
        batches = pool.tallies(job, run.tally, run.schedule, rule.replicates)
        with contextlib.closing(batches):
            while run.stopped_by == "interrupt":
                tally, schedule = next(batches)
                yield job, (run := judged(attrs.evolve(run, tally=tally, schedule=schedule)))
    except TimeoutError:
        if not run.tally.replicates:
            raise SimulationError(
                f"max_time={rule.max_time:g} ran out before the pilot and the first replicate "
                "were done. Allow more time, or give the algorithm its levels."
            ) from None
        yield job, judged(run)
    pool.deadline = float("inf")


def _resolve(
    job: Job,
    run: Run,
    rule: StoppingRule,
    cancelled: threading.Event,
    stage: Callable[[str], None],
) -> tuple[Job, Run]:
    """Run the pilot, unless a checkpoint has what it found."""
    wanted = lookup.algorithm(run.algorithm) if run.algorithm and run.repeatable else job.algorithm
    if run.learned:
        wanted = wanted.recall(run.learned.numbers, job.kernel.problem)
    rng, notes = stream(job.seed, PILOT), list[str]()

    def listen(text: str, lasting: bool) -> None:
        (notes.append if lasting else stage)(text)

    kernel = for_pilot(job.kernel, cancelled, rule.rel_error, rule.max_time, listen)
    algorithm = wanted.resolve(kernel, rng)
    if (importance := algorithm.importance) is not None:
        run = attrs.evolve(run, learned=Learned(importance.numbers, importance))
    if run.algorithm is None:
        spec, asked = lookup.spec_of(algorithm), lookup.spec_of(wanted).partition(":")[0]
        name = spec.partition(":")[0]
        fixed, cautions = not callable(kernel.problem.start), algorithm.doubts(kernel, rng)
        run = attrs.evolve(
            run,
            algorithm=spec,
            repeatable=_is_repeatable(algorithm, spec),
            weighted=algorithm.weighted,
            pilot_work=kernel.work,
            cautions=run.cautions + cautions,
            notes=(
                *run.notes,
                *notes,
                *[f"The algorithm {asked} picked {name}."] * (asked != name),
            ),
            settled=fixed and not kernel.start(1, stream(0)).running[0],
        )
    return attrs.evolve(job, algorithm=algorithm), run


def _is_repeatable(algorithm: Algorithm, spec: str) -> bool:
    try:
        return lookup.algorithm(spec) == algorithm
    except FkrareError:
        return False


def seed_of(rng: Any) -> int:
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**_SEED_BITS))
    if not isinstance(rng, numbers.Integral) or isinstance(rng, bool) or int(rng) < 0:
        raise OptionError(f"The seed must be an integer from 0 up, or a Generator, not {rng!r}.")
    return int(rng)
