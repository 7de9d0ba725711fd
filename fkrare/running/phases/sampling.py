"""One run, from its pilot through its batches."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import attrs

from fkrare.contracts.algorithm import Algorithm
from fkrare.errors import FkrareError, OptionError, TimeLimitError
from fkrare.kernels.forks import compile_for_run, for_pilot
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.kernels.pilot import Pilot, supervisor_of
from fkrare.problems.problem import mismatches_of
from fkrare.registry import lookup
from fkrare.results.learned import StoredImportance
from fkrare.running.state.request import Request
from fkrare.running.state.run import Run, versions
from fkrare.running.state.stopping import StoppingRule
from fkrare.running.workers.batches import Batches
from fkrare.running.workers.job import PILOT, Job, stream
from fkrare.running.workers.scheduler import Scheduler
from fkrare.stepping.backend import PathBackend

GRACE_SECONDS = 0.8
"""How long the batch that is running at `max_time` may go on. Dropping it favours fast paths."""
_ROUGH = 0.25
"""The relative error that an uncompiled model's pilot aims at, if only a time was given."""


def chosen_algorithm(request: Request, paths: PathBackend) -> Algorithm:
    chosen = lookup.resolve_algorithm(request.problem, request.algorithm, paths)
    if request.hits and (reason := paths.why_hits_are_blurred()):
        raise OptionError(f"Hitting states and times cannot be kept: {reason}.")
    return chosen


def describe(kernel: Kernel, asked: str | PathBackend, **known: Any) -> Run:
    """Describe a run that has yet to begin. `asked` is the backend as the user gave it."""
    problem = kernel.problem
    backend = kernel.backend
    slow = engine_of(kernel).code.runs_python
    notes = lookup.backend(asked).notes(problem) if backend.discretised else ()
    return Run(
        problem=problem.name,
        names=problem.dynamics.names,
        backend=lookup.spec_of(backend),
        discretised=backend.discretised,
        discretisation=backend.discretisation(problem),
        execution=kernel.execution,
        rarity=problem.subsolution.n if problem.subsolution else None,
        versions=dict(versions()),
        prior_warnings=tuple(engine_of(kernel).code.notices) if slow else (),
        notes=problem.dynamics.notes
        + notes
        + (() if slow else tuple(engine_of(kernel).code.notices)),
        mismatches=dict(mismatches_of(problem)) or None,
        why_no_hits=backend.why_hits_are_blurred(),
        **known,
    )


def advance(
    job: Job, run: Run, rule: StoppingRule, scheduler: Scheduler, stage: Callable[[str], None]
) -> Generator[tuple[Job, Run], None, None]:
    """The resolved job and the run so far, after the pilot and after each batch.

    It raises `TimeoutError` if `max_time` runs out before there is a replicate.
    """
    began = time.monotonic()
    earlier = run.seconds
    pool = scheduler.workers
    pool.deadline = began + (rule.max_time or float("inf")) + GRACE_SECONDS

    def judged(run: Run) -> Run:
        seconds = time.monotonic() - began
        # Until a limit is met the run is marked as interrupted, which is what a checkpoint should
        # say if it is the last one written.
        met = run.tally.replicates and rule.met_by(run.tally, seconds, certain=run.certain)
        return attrs.evolve(run, seconds=earlier + seconds, stopped_by=met or "interrupt")

    try:
        if job.trial is None:
            job, run = pool.call(_resolve, job, run, rule, scheduler, stage)
            # The pilot may have picked an algorithm that is not yet compiled, which is not counted.
            paused = time.monotonic()
            job.algorithm.prepare(job.kernel.fork())
            compiling = time.monotonic() - paused
            began = began + compiling
            pool.deadline = pool.deadline + compiling
        yield job, (run := judged(run))
        batches = Batches(job, scheduler, rule.replicates).after(run.tally, run.schedule)
        with contextlib.closing(batches):
            while run.stopped_by == "interrupt":
                tally, schedule = next(batches)
                yield job, (run := judged(attrs.evolve(run, tally=tally, schedule=schedule)))
    except TimeoutError:
        if not run.tally.replicates:
            raise
        yield job, judged(run)
    finally:
        pool.deadline = float("inf")


def refining(
    job: Job,
    run: Run,
    finer: list[PathBackend],
    rule: StoppingRule,
    scheduler: Scheduler,
    stage: Callable[[str], None],
) -> Iterator[tuple[Job, Run]]:
    """As `advance`, but start again on a `finer` backend while the steps' bias is too large."""
    began = run.seconds
    while True:
        first, halvings = None, 0
        with contextlib.closing(
            advance(job, run, rule.after(run.seconds - began), scheduler, stage)
        ) as runs:
            for job, run in runs:
                first = run.seconds if first is None else first
                tally = run.tally
                if finer and tally.nonzero >= rule.fewest_nonzero // 2:
                    so_far = tally.rel_error, tally.replicates, run.seconds - first
                    if halvings := rule.after(first - began).halvings(tally.step_bias, *so_far):
                        break
                yield job, run
        if not halvings:
            return
        backend, *finer = finer[min(halvings, len(finer)) - 1 :]
        problem = job.kernel.problem
        job = attrs.evolve(job, kernel=compile_for_run(problem, backend))
        run = run.refined(lookup.spec_of(backend), backend.discretisation(problem))


def out_of_time(rule: StoppingRule, what: str) -> TimeLimitError:
    return TimeLimitError(f"max_time={rule.asked_time:g} ran out before {what}")


def listener(notes: list[str], stage: Callable[[str], None]) -> Callable[[str, bool], None]:
    """A receiver for a pilot's reports, which keeps the lasting ones and displays the rest."""
    return lambda text, lasting: (notes.append if lasting else stage)(text)


def _resolve(
    job: Job, run: Run, rule: StoppingRule, scheduler: Scheduler, stage: Callable[[str], None]
) -> tuple[Job, Run]:
    """Run the pilot, unless a checkpoint has what it found."""
    if run.algorithm is None:
        # With only a time to go by, a slow model must not spend it all on a fine pilot.
        slow = job.kernel.execution == "uncompiled" and rule.max_time
        run = attrs.evolve(run, pilot_error=rule.pilot_error or (_ROUGH if slow else None))
    notes = list[str]()
    page = job.page_name("pilot")
    cancelled = scheduler.workers.cancelled
    kernel = for_pilot(
        job.kernel, cancelled, run.pilot_error, rule.max_time, listener(notes, stage)
    )
    supervisor_of(kernel).nearby = job.nearby.numbers if job.nearby else None
    with scheduler.serving(kernel, page):
        job, run = _piloted(job, run, kernel, notes)
    if run.repeatable:
        scheduler.cover(page)
    return job, run


def _piloted(job: Job, run: Run, kernel: Pilot, notes: list[str]) -> tuple[Job, Run]:
    """Resolve the algorithm on the pilot's kernel, and record in the run what was found."""
    wanted = lookup.algorithm(run.algorithm) if run.algorithm and run.repeatable else job.algorithm
    if run.learned:
        wanted = wanted.recall(run.learned.numbers, job.kernel.problem)
    rng = stream(job.seed, PILOT)
    kernel = job.part.for_pilot(kernel, rng)
    algorithm = wanted.resolve(kernel, rng)
    if not isinstance(algorithm, Algorithm):
        raise OptionError(f"{type(wanted).__name__}.resolve must return an algorithm.")
    if (importance := algorithm.importance) is not None:
        run = attrs.evolve(run, learned=StoredImportance(importance.numbers, importance))
    if run.algorithm is None:
        spec = lookup.spec_of(algorithm)
        prior_warnings = () if kernel.is_decided else algorithm.doubts(kernel, rng)
        run = attrs.evolve(
            run,
            repeatable=_is_repeatable(algorithm, spec),
            weighted=algorithm.weighted,
            trial=job.part.try_out(algorithm, kernel, rng) or None,
            pilot_work=kernel.work,
            prior_warnings=run.prior_warnings + prior_warnings,
            notes=(*run.notes, *notes),
            certain=kernel.is_decided,
        ).having_asked(lookup.spec_of(wanted), spec)
    return attrs.evolve(job, algorithm=algorithm, trial=run.trial or (), nearby=None), run


def _is_repeatable(algorithm: Algorithm, spec: str) -> bool:
    """Whether the text makes the same algorithm, so that a resumed run needs no pilot."""
    try:
        return lookup.algorithm(spec) == algorithm
    except FkrareError:
        return False
