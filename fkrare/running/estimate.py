"""`estimate`: from a problem to a result."""

import functools
import numbers
import secrets
import warnings
from concurrent.futures import Executor

import attrs
import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Asked, problem_of
from fkrare.errors import FkrareWarning, OptionError
from fkrare.identity.fingerprints import fingerprint_of
from fkrare.problems.problem import Problem
from fkrare.registry import lookup
from fkrare.results.estimate import Estimate
from fkrare.results.learned import StoredImportance
from fkrare.running.checkpoints.checkpoint import (
    Checkpoint,
)
from fkrare.running.phases.composing import answered
from fkrare.running.state.request import Request
from fkrare.running.state.stopping import StoppingRule, positive
from fkrare.running.workers.job import SEED_BITS
from fkrare.running.workers.pool import DaskClient, Workers
from fkrare.stepping.backend import PathBackend
from fkrare.typing import FilePath, Seed


def estimate(
    problem: Problem | Asked,
    algorithm: str | Algorithm = "auto",
    backend: str | PathBackend = "auto",
    *,
    rel_error: float | None = None,
    replicates: int | None = None,
    max_time: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | DaskClient | None = None,
    checkpoint: FilePath | None = None,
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
    problem : Problem, or another question such as a SteadyState or a Quantile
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
    result, warned = run(
        problem,
        algorithm,
        backend,
        rule,
        rng,
        workers,
        executor,
        checkpoint,
        progress,
        hits,
        trajectories,
    )
    for warning in (each for each in result.warnings if each not in warned):
        warnings.warn(warning, FkrareWarning, stacklevel=2)
    return result


def run(
    problem: Problem | Asked,
    algorithm: str | Algorithm,
    backend: str | PathBackend,
    rule: StoppingRule,
    rng: Seed,
    workers: int | None,
    executor: Executor | DaskClient | None,
    checkpoint: FilePath | None,
    progress: bool | None,
    hits: int | None = None,
    trajectories: int | None = None,
    nearby: StoredImportance | None = None,
) -> tuple[Estimate, list[str]]:
    """The result, and those of its warnings that have been issued."""
    hits = positive(hits, "hits", whole=True)
    trajectories = positive(trajectories, "trajectories", whole=True)
    if progress not in (None, True, False):
        raise OptionError(f"progress must be True, False or None, not {progress!r}.")
    pools = functools.partial(Workers, positive(workers, "workers", whole=True), executor)
    question = problem if isinstance(problem, Asked) else None
    own = lookup.require_problem(problem_of(problem))
    with Checkpoint(checkpoint) as opened:
        fingerprint = fingerprint_of(problem)
        seed = opened.header.seed if opened.header and rng is None else seed_of(rng)
        request = Request(
            own,
            question,
            fingerprint,
            algorithm,
            backend,
            rule,
            seed,
            hits,
            trajectories,
            progress,
            nearby,
        )
        result = answered(request, opened, pools)
    result = attrs.evolve(result, claim=getattr(problem, "claim", None))
    if opened.warning:
        result = attrs.evolve(result, warnings=(*result.warnings, opened.warning))
    return result, request.issued


def seed_of(rng: object) -> int:
    """The integer seed that an `rng` argument stands for. None gives a fresh one."""
    if rng is None:
        return secrets.randbits(SEED_BITS)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**SEED_BITS))
    if not isinstance(rng, numbers.Integral) or isinstance(rng, bool) or int(rng) < 0:
        raise OptionError(f"The seed must be an integer from 0 up, or a Generator, not {rng!r}.")
    return int(rng)
