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
from fkrare.errors import FkrareWarning, OptionError
from fkrare.feynman_kac.algorithm import Algorithm
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.forks import compile_for_run
from fkrare.feynman_kac.question import Question
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.questions.parts import Part
from fkrare.questions.quantile import Quantile
from fkrare.registry import lookup
from fkrare.results.estimate import Estimate
from fkrare.running import solving
from fkrare.running.advancing import chosen_algorithm, describe, out_of_time, refining
from fkrare.running.answering import QuestionRunner
from fkrare.running.checkpoints import Checkpoint, estimate_so_far, has_simulated, opening_of
from fkrare.running.following import follow
from fkrare.running.identity import fingerprint_of, probes_of
from fkrare.running.interrupts import Interrupted, leaving, orderly_interrupts
from fkrare.running.job import SEED_BITS, Job
from fkrare.running.progress import Display, headline_of, progress_display
from fkrare.running.question_run import QuestionRun
from fkrare.running.request import Request
from fkrare.running.run import Run
from fkrare.running.spreading import Spreader
from fkrare.running.step_bias import refinements, with_warning
from fkrare.running.stopping import StoppingRule, positive
from fkrare.running.workers import DaskClient, WorkerLost, Workers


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
    with Checkpoint(checkpoint) as keeper:
        fingerprint = fingerprint_of(problem)
        saved = keeper.opening
        seed = saved.seed if saved and rng is None else seed_of(rng)
        request = Request(
            own, question, fingerprint, algorithm, backend, rule, seed, hits, trajectories, progress
        )
        if saved and saved.mismatches and saved.fingerprint == fingerprint:
            mismatches |= saved.mismatches
        while True:
            try:
                spreader = Spreader(pools(), keeper.journal)
                result = with_warning((_answer if question else _run)(request, keeper, spreader))
                break
            except Mismatch as mismatch:
                # The guard found that compiled code differs from the user's function. Nothing so
                # far can be trusted, so the run starts again with that function left to Python.
                role, reason = mismatch.args
                mismatches[role], keeper.saved = reason, None
    if keeper.warning:
        result = attrs.evolve(result, warnings=(*result.warnings, keeper.warning))
    for warning in (each for each in result.warnings if each not in request.issued):
        warnings.warn(warning, FkrareWarning, stacklevel=2)
    return result


def _run(request: Request, keeper: Checkpoint, spreader: Spreader) -> Estimate:
    """Estimate a probability."""
    coarsest = lookup.resolve_backend(request.problem, request.backend, request.algorithm)
    paths, *finer = _backends_left(coarsest, keeper.opening)
    job, fresh = _begin(request, paths, spreader)
    run = keeper.resumed(fresh, request)
    job.algorithm.prepare(job.kernel.fork())
    with _running(request, keeper, spreader, fresh) as display:
        solution, tried = _solved(request, job, run, keeper, spreader, display)
        if solution:
            return solution
        rule, run = request.rule.after(tried), attrs.evolve(run, seconds=run.seconds + tried)
        try:
            for latest in refining(job, run, finer, rule, spreader, display.stage):
                job, run = latest
                keeper.save(run, if_due=True)
                display.show(headline_of(run.tally), rule.progress(run.tally), run.tally.work)
        except TimeoutError:
            raise out_of_time(
                request.rule,
                f"the pilot and the first replicate were done. {_how_far(display, keeper)} Allow "
                "more time, or give the algorithm its levels.",
            ) from None
        notes = tuple(dict.fromkeys([*run.notes, *spreader.workers.notes]))
        run = keeper.save(attrs.evolve(run, notes=notes), if_due=True)
        result = run.estimate(*rule.shortfall(run.stopped_by, run.tally.nonzero))
        return _with_trajectories(result, request, job, run, spreader.workers)


def _answer(request: Request, keeper: Checkpoint, spreader: Spreader) -> Estimate:
    """Answer any other question."""
    coarsest = lookup.resolve_backend(request.problem, request.backend, request.algorithm)
    paths, *finer = _backends_left(coarsest, keeper.opening)
    job, opening = _begin(request, paths, spreader)
    fresh = QuestionRun(opening=opening)
    asked = keeper.resumed(fresh, request)
    halved = len(refinements(coarsest)) - 1 - len(finer)
    with _running(request, keeper, spreader, fresh) as display:
        solution, tried = _solved(request, job, asked, keeper, spreader, display)
        if solution:
            return solution
        rule, opening = request.rule.after(tried), asked.opening
        asked = attrs.evolve(asked, opening=attrs.evolve(opening, seconds=opening.seconds + tried))
        left = attrs.evolve(request, rule=rule)
        runner = QuestionRunner(left, job.kernel, job.algorithm, spreader, halved)
        for latest in runner.refining(asked, finer, display.stage):
            asked = keeper.save(latest, if_due=True)
            error = asked.reading.rel_error if asked.reading else math.inf
            so_far = f"{asked.reading}, " * bool(asked.reading)
            done = rule.progress_toward(error)
            display.show(f"{so_far}{len(asked.parts)} parts", done, asked.work)
        assert asked.reading is not None
        main = next(each for each in asked.parts if each.key == asked.reading.main)
        result = asked.estimate(*rule.shortfall(asked.stopped_by, main.run.tally.nonzero))
        result = attrs.evolve(result, notes=(*result.notes, *spreader.workers.notes))
        if request.trajectories:
            job = runner.job(main, display.stage)
        return _with_trajectories(result, request, job, main.run, spreader.workers)


def _solved(
    request: Request,
    job: Job,
    state: Run | QuestionRun,
    keeper: Checkpoint,
    spreader: Spreader,
    display: Display,
) -> tuple[Estimate | None, float]:
    """The solved result if there is to be one, and the seconds that trying took."""
    if not solving.may_solve(request, job, has_simulated=has_simulated(state)):
        return None, 0.0
    if state.solution and solving.suffices(state.solution, request):
        return state.solution, 0.0
    solution, seconds = solving.tried(
        request, job, opening_of(state), spreader.workers, display.stage
    )
    if solution:
        keeper.save(attrs.evolve(state, solution=solution, stopped_by="solved"))  # type: ignore[arg-type]
    return solution, seconds


def _backends_left(paths: PathBackend, saved: Run | None) -> list[PathBackend]:
    """The backend as far as a checkpoint has refined it, and then the finer ones."""
    backends = refinements(paths)
    specs = [lookup.spec_of(each) for each in backends] if saved else []
    return backends[specs.index(saved.backend) :] if saved and saved.backend in specs else backends


def _begin(request: Request, paths: PathBackend, spreader: Spreader) -> tuple[Job, Run]:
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
    spreader.prepare(kernel)
    return Job(kernel, chosen, request.seed, request.hits_to_keep, Part(kernel.problem)), fresh


@contextlib.contextmanager
def _running(
    request: Request, keeper: Checkpoint, spreader: Spreader, fresh: Run | QuestionRun
) -> Iterator[Display]:
    """Show progress inside the block, and keep the work however the block ends.

    The checkpoint gets the latest state, and an interrupt or a lost worker the estimate so far.
    """
    for warning in filter(None, [*opening_of(fresh).prior_warnings, keeper.warning]):
        request.issued.append(warning)
        warnings.warn(warning, FkrareWarning, stacklevel=5)
    workers = spreader.workers
    signals = orderly_interrupts() if keeper.journal else contextlib.nullcontext()
    with signals, progress_display(request.progress, request.rule.max_time) as display:
        workers.while_waiting = lambda: display.refresh(spreader.steps)
        try:
            with workers, keeper.saving(fresh):
                yield display
        except KeyboardInterrupt:
            so_far = estimate_so_far(keeper.latest, "The run was interrupted.")
            leaving(interrupt := Interrupted(so_far), so_far)
            if so_far is None:
                interrupt.args = (f"No batch had finished. {_how_far(display, keeper)}",)
            raise interrupt from None
        except WorkerLost as error:
            so_far = estimate_so_far(keeper.latest, "The run lost a worker, and ended early.")
            known = f" The batches before it give {so_far.headline}." if so_far else ""
            kept = " The checkpoint has them." * bool(so_far and keeper.journal)
            error.args = (f"{error}{known}{kept}",)
            leaving(error, so_far)
            raise


def _how_far(display: Display, keeper: Checkpoint) -> str:
    kept = " Running again goes on from there." * bool(keeper.journal and keeper.journal.has_pages)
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
