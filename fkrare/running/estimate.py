"""`estimate`: from a problem to a result."""

import contextlib
import functools
import math
import numbers
import os
import secrets
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor

import attrs
import numpy as np

from fkrare.compiler.digests import Digest
from fkrare.compiler.witness import Mismatch
from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Question
from fkrare.errors import FkrareWarning, OptionError
from fkrare.identity.fingerprints import fingerprint_of, probes_of
from fkrare.kernels.forks import compile_for_run
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.questions.parts import Part
from fkrare.questions.quantile import Quantile
from fkrare.registry import lookup
from fkrare.results.estimate import Estimate
from fkrare.running.checkpoints.checkpoint import (
    Checkpoint,
    estimate_so_far,
    has_simulated,
    header_of,
)
from fkrare.running.interrupts import Interrupted, leaving, orderly_interrupts
from fkrare.running.phases import solving
from fkrare.running.phases.answering import QuestionRunner
from fkrare.running.phases.sampling import chosen_algorithm, describe, out_of_time, refining
from fkrare.running.phases.trajectories import follow
from fkrare.running.progress import Display, headline_of, progress_display
from fkrare.running.state.question_run import QuestionRun
from fkrare.running.state.request import Request
from fkrare.running.state.run import Run
from fkrare.running.state.step_bias import refinements, with_warning
from fkrare.running.state.stopping import StoppingRule, positive
from fkrare.running.workers.job import SEED_BITS, Job
from fkrare.running.workers.pool import DaskClient, WorkerLost, Workers
from fkrare.running.workers.scheduler import Scheduler
from fkrare.stepping.backend import PathBackend


def estimate(
    problem: Problem | Question | Quantile,
    algorithm: str | Algorithm = "auto",
    backend: str | PathBackend = "auto",
    *,
    rel_error: float | None = None,
    replicates: int | None = None,
    max_time: float | None = None,
    rng: int | np.random.Generator | np.random.SeedSequence | None = None,
    workers: int | None = None,
    executor: Executor | DaskClient | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    hits: int | None = None,
    trajectories: int | None = None,
) -> Estimate:
    """Estimate the probability of a problem's event, or the answer to another question.

    A pilot first tunes the algorithm, if it needs that. Independent estimates, the replicates, are
    then averaged, and their spread gives the error. The run stops at the first of `rel_error`,
    `replicates` and `max_time` to be met. With none of them, it aims at 5% relative error.

    Parameters
    ----------
    problem : Problem, SteadyState, FirstPassage, Quantile or other Question
        What to estimate.
    algorithm : str or Algorithm, default "auto"
        The estimator: a name with options, as in `"splitting:ratio=4"`, or what `fk.algorithm`
        returns. By default one is chosen to suit the problem, and a note in the result says which.
    backend : str or PathBackend, default "auto"
        How to simulate the process: a name with options, as in `"euler:dt=0.01"`, or what
        `fk.backend` returns. By default one is chosen to suit the problem.
    rel_error : float, optional
        The standard error to aim at, as a fraction of the answer. For a quantile it is meant for
        the probability at the level.
    replicates : int, optional
        The number of independent estimates to average. With this as the only limit, the estimate of
        a probability is exactly unbiased. Each part of another question has that many.
    max_time : float, optional
        The seconds allowed for the pilot and the replicates. Compilation is not counted.
    rng : int, Generator or SeedSequence, optional
        The seed. One seed gives one result, for any number of workers. By default it is the
        checkpoint's, or else a fresh one, which the result records.
    workers : int, optional
        The number of threads, or of processes for an uncompiled model. The default is one for each
        core.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the batches, in place of this machine's cores. `workers` is then how many to
        keep busy.
    checkpoint : path, optional
        A file that keeps the finished batches. Running again resumes the run, or takes it on to a
        smaller error. By default nothing is written.
    progress : bool, optional
        Whether to show the running estimate on standard error. By default it is shown on a
        terminal.
    hits : int, optional
        The size of the sample of hitting states and times. By default it is up to 1000.
    trajectories : int, optional
        How many whole paths to the event to keep. They come from a few further replicates. By
        default none are kept.

    Returns
    -------
    Estimate
        The result, with its error and any warnings. For any question but a `Problem` it is an
        `Answer`. Either has a `value`.

    Raises
    ------
    OptionError
        If an argument is not valid, or the algorithm or the backend cannot run the problem.
    ProblemError
        If one of the problem's functions fails.
    SimulationError
        If the run meets a limit, as when `max_time` runs out before the first replicate.
    StorageError
        If the checkpoint's folder cannot be written, or the checkpoint is of another run.
    Interrupted
        On Ctrl-C, and with a checkpoint on SIGTERM too. It holds the estimate so far.

    Warns
    -----
    FkrareWarning
        For each of the result's `warnings`.

    Examples
    --------
    A walk that drifts down gets from 1 to 15 before 0 with the probability `1 / (2**15 - 1)`.

    >>> import fkrare as fk
    >>> walk = fk.Chain(lambda x, rng: x + (1 if rng.random() < 1 / 3 else -1))
    >>> ruin = fk.Problem(walk, start=1, reach=fk.Above(15), before=fk.Below(0))
    >>> result = fk.estimate(ruin, rel_error=0.03, rng=1)
    >>> print(f"{result.probability:.0e}")
    3e-05
    >>> result.rel_error <= 0.03
    True

    To choose the algorithm and the amount of work yourself:

    >>> fk.estimate(ruin, "fixed-effort", replicates=50, rng=1).replicates
    50
    """
    rule = StoppingRule.of(rel_error, replicates, max_time)
    hits = positive(hits, "hits", whole=True)
    trajectories = positive(trajectories, "trajectories", whole=True)
    if progress not in (None, True, False):
        raise OptionError(f"progress must be True, False or None, not {progress!r}.")
    pools = functools.partial(Workers, positive(workers, "workers", whole=True), executor)
    question = problem if isinstance(problem, Question | Quantile) else None
    own = lookup.require_problem(question.problem if question else problem)
    mismatches = mismatches_of(own)
    with Checkpoint(checkpoint) as opened:
        fingerprint = fingerprint_of(problem)
        saved = opened.header
        seed = saved.seed if saved and rng is None else seed_of(rng)
        request = Request(
            own, question, fingerprint, algorithm, backend, rule, seed, hits, trajectories, progress
        )
        if saved and saved.mismatches and saved.fingerprint == fingerprint:
            mismatches |= saved.mismatches
        while True:
            try:
                scheduler = Scheduler(pools(), opened.journal)
                result = with_warning((_answer if question else _run)(request, opened, scheduler))
                break
            except Mismatch as mismatch:
                # The guard found that compiled code differs from the user's function. Nothing so
                # far can be trusted, so the run starts again with that function left to Python.
                role, reason = mismatch.args
                mismatches[role], opened.saved = reason, None
    if opened.warning:
        result = attrs.evolve(result, warnings=(*result.warnings, opened.warning))
    for warning in (each for each in result.warnings if each not in request.issued):
        warnings.warn(warning, FkrareWarning, stacklevel=2)
    return result


def _run(request: Request, checkpoint: Checkpoint, scheduler: Scheduler) -> Estimate:
    """Estimate a probability."""
    coarsest = lookup.resolve_backend(request.problem, request.backend, request.algorithm)
    paths, *finer = _backends_left(coarsest, checkpoint.header)
    job, fresh = _begin(request, paths, scheduler)
    run = checkpoint.resumed(fresh, request)
    job.algorithm.prepare(job.kernel.fork())
    with _running(request, checkpoint, scheduler, fresh) as display:
        solution, tried = _solved(request, job, run, checkpoint, scheduler, display)
        if solution:
            return solution
        rule, run = request.rule.after(tried), attrs.evolve(run, seconds=run.seconds + tried)
        try:
            for latest in refining(job, run, finer, rule, scheduler, display.stage):
                job, run = latest
                checkpoint.save(run, if_due=True)
                display.show(headline_of(run.tally), rule.progress(run.tally), run.tally.work)
        except TimeoutError:
            raise out_of_time(
                request.rule,
                f"the pilot and the first replicate were done. {_how_far(display, checkpoint)} "
                "Allow more time, or give the algorithm its levels.",
            ) from None
        notes = tuple(dict.fromkeys([*run.notes, *scheduler.workers.notes]))
        run = checkpoint.save(attrs.evolve(run, notes=notes), if_due=True)
        result = run.estimate(*rule.shortfall(run.stopped_by, run.tally.nonzero))
        return _with_trajectories(result, request, job, run, scheduler.workers)


def _answer(request: Request, checkpoint: Checkpoint, scheduler: Scheduler) -> Estimate:
    """Answer any other question."""
    coarsest = lookup.resolve_backend(request.problem, request.backend, request.algorithm)
    paths, *finer = _backends_left(coarsest, checkpoint.header)
    job, header = _begin(request, paths, scheduler)
    fresh = QuestionRun(header=header)
    asked = checkpoint.resumed(fresh, request)
    halved = len(refinements(coarsest)) - 1 - len(finer)
    with _running(request, checkpoint, scheduler, fresh) as display:
        solution, tried = _solved(request, job, asked, checkpoint, scheduler, display)
        if solution:
            return solution
        rule, header = request.rule.after(tried), asked.header
        asked = attrs.evolve(asked, header=attrs.evolve(header, seconds=header.seconds + tried))
        left = attrs.evolve(request, rule=rule)
        runner = QuestionRunner(left, job.kernel, job.algorithm, scheduler, halved)
        for latest in runner.refining(asked, finer, display.stage):
            asked = checkpoint.save(latest, if_due=True)
            error = asked.reading.rel_error if asked.reading else math.inf
            so_far = f"{asked.reading}, " * bool(asked.reading)
            done = rule.progress_toward(error)
            display.show(f"{so_far}{len(asked.parts)} parts", done, asked.work)
        assert asked.reading is not None
        main = next(each for each in asked.parts if each.key == asked.reading.main)
        result = asked.estimate(*rule.shortfall(asked.stopped_by, main.run.tally.nonzero))
        result = attrs.evolve(result, notes=(*result.notes, *scheduler.workers.notes))
        if request.trajectories:
            job = runner.job(main, display.stage)
        return _with_trajectories(result, request, job, main.run, scheduler.workers)


def _solved(
    request: Request,
    job: Job,
    state: Run | QuestionRun,
    checkpoint: Checkpoint,
    scheduler: Scheduler,
    display: Display,
) -> tuple[Estimate | None, float]:
    """The solved result if there is to be one, and the seconds that trying took."""
    if not solving.may_solve(request, job, has_simulated=has_simulated(state)):
        return None, 0.0
    if state.solution and solving.suffices(state.solution, request):
        return state.solution, 0.0
    solution, seconds = solving.tried(
        request, job, header_of(state), scheduler.workers, display.stage
    )
    if solution:
        checkpoint.save(attrs.evolve(state, solution=solution, stopped_by="solved"))  # type: ignore[arg-type]
    return solution, seconds


def _backends_left(paths: PathBackend, saved: Run | None) -> list[PathBackend]:
    """The backend as far as a checkpoint has refined it, and then the finer ones."""
    backends = refinements(paths)
    specs = [lookup.spec_of(each) for each in backends] if saved else []
    return backends[specs.index(saved.backend) :] if saved and saved.backend in specs else backends


def _begin(request: Request, paths: PathBackend, scheduler: Scheduler) -> tuple[Job, Run]:
    """Compile the problem, and describe a run that has done nothing yet."""
    chosen = chosen_algorithm(request, paths)
    kernel = compile_for_run(request.problem, paths)
    fresh = describe(
        kernel,
        request.backend,
        seed=request.seed,
        settings=Digest([chosen, request.hits]).hexdigest,
        fingerprint=request.fingerprint,
        probes=probes_of(kernel),
    )
    scheduler.prepare(kernel)
    return Job(kernel, chosen, request.seed, request.hits_to_keep, Part(kernel.problem)), fresh


@contextlib.contextmanager
def _running(
    request: Request, checkpoint: Checkpoint, scheduler: Scheduler, fresh: Run | QuestionRun
) -> Iterator[Display]:
    """Show progress inside the block, and keep the work however the block ends.

    The checkpoint gets the latest state, and an interrupt or a lost worker the estimate so far.
    """
    for warning in filter(None, [*header_of(fresh).prior_warnings, checkpoint.warning]):
        request.issued.append(warning)
        warnings.warn(warning, FkrareWarning, stacklevel=5)
    workers = scheduler.workers
    signals = orderly_interrupts() if checkpoint.journal else contextlib.nullcontext()
    with signals, progress_display(request.progress, request.rule.max_time) as display:
        workers.while_waiting = lambda: display.refresh(scheduler.steps)
        try:
            with workers, checkpoint.saving(fresh):
                yield display
        except KeyboardInterrupt:
            so_far = estimate_so_far(checkpoint.latest, "The run was interrupted.")
            leaving(interrupt := Interrupted(so_far), so_far)
            if so_far is None:
                interrupt.args = (f"No batch had finished. {_how_far(display, checkpoint)}",)
            raise interrupt from None
        except WorkerLost as error:
            so_far = estimate_so_far(checkpoint.latest, "The run lost a worker, and ended early.")
            known = f" The batches before it give {so_far.headline}." if so_far else ""
            kept = " The checkpoint has them." * bool(so_far and checkpoint.journal)
            error.args = (f"{error}{known}{kept}",)
            leaving(error, so_far)
            raise


def _how_far(display: Display, checkpoint: Checkpoint) -> str:
    kept = " Running again goes on from there." * bool(
        checkpoint.journal and checkpoint.journal.has_pages
    )
    return f"Its last stage was {display.text!r}.{kept}"


def _with_trajectories(
    result: Estimate, request: Request, job: Job, run: Run, pool: Workers
) -> Estimate:
    if not (request.trajectories and run.tally.nonzero):
        return result
    found = pool.call(follow, job, request.trajectories, run.tally, pool.cancelled)
    return attrs.evolve(result, trajectories=found)


def seed_of(rng: object) -> int:
    """The integer seed that an `rng` argument stands for. None gives a fresh one."""
    if rng is None:
        return secrets.randbits(SEED_BITS)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**SEED_BITS))
    if not isinstance(rng, numbers.Integral) or isinstance(rng, bool) or int(rng) < 0:
        raise OptionError(f"The seed must be an integer from 0 up, or a Generator, not {rng!r}.")
    return int(rng)
