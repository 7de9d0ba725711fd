"""`compare`: one problem on several backends or algorithms."""

import itertools
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.errors import OptionError
from fkrare.problems.problem import Problem
from fkrare.registry import lookup
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.running.estimate import estimate, seed_of
from fkrare.running.interrupts import leaving, left_by
from fkrare.running.workers.pool import DaskClient, WorkerLost
from fkrare.stepping.backend import PathBackend
from fkrare.typing import Seed

Spec = TypeVar("Spec")
_DEFAULT_REL_ERROR = 0.01


def compare(
    problem: Problem,
    backends: Iterable[str | PathBackend] = ("auto",),
    algorithms: Iterable[str | Algorithm] = ("auto",),
    *,
    rel_error: float | None = None,
    replicates: int | None = None,
    max_time: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | DaskClient | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run every algorithm on every backend, independently, and measure each run's bias.

    The bias is taken against an exact run, or else against an extrapolation to `dt = 0`. The limits
    hold for each run. With none given, each aims at 1% relative error, since a bias is a difference
    of two estimates.

    Parameters
    ----------
    problem : Problem
        The process and the event.
    backends : list of str or of PathBackend, optional
        The backends to run. By default there is one, `"auto"`.
    algorithms : list of str or of Algorithm, optional
        The algorithms to run. By default there is one, `"auto"`.
    rel_error : float, optional
        The standard error that each run aims at, as a fraction of its answer.
    replicates : int, optional
        The number of independent estimates at which each run stops.
    max_time : float, optional
        The seconds allowed for each run.
    rng : int, Generator or SeedSequence, optional
        The seed, from which each run gets one of its own. By default a fresh one is drawn.
    workers : int, optional
        The number of threads or processes. The default is one for each core.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the batches, in place of this machine's cores.
    progress : bool, optional
        Whether to show the running estimate. By default it is shown on a terminal.

    Returns
    -------
    Comparison
        The runs side by side. Print it for a table.

    Raises
    ------
    OptionError
        If an algorithm or a backend cannot run the problem. This is found before any run begins.

    Examples
    --------
    Euler's scheme misses the crossings between its steps, so its probability is too low.

    >>> import fkrare as fk
    >>> climb = fk.Problem(fk.BrownianMotion(), start=0.0, reach=fk.Above(2), horizon=1)
    >>> runs = fk.compare(climb, ["exact", "euler:dt=0.1"], ["monte-carlo"], rel_error=0.03, rng=1)
    >>> runs.biases[1].high < 0
    True
    """
    pairs = list(
        itertools.product(_listed(backends, "backends"), _listed(algorithms, "algorithms"))
    )
    for backend, algorithm in pairs:  # a refusal comes before any of the work
        lookup.resolve_algorithm(
            problem, algorithm, lookup.resolve_backend(problem, backend, algorithm)
        )
    if rel_error is None and replicates is None and max_time is None:
        rel_error = _DEFAULT_REL_ERROR
    seed = seed_of(rng)
    names = [[x if isinstance(x, str) else lookup.spec_of(x) for x in pair] for pair in pairs]
    runs: list[Estimate] = []

    def so_far() -> Comparison:
        backends, algorithms = zip(*names[: len(runs)], strict=True)
        return Comparison(tuple(runs), backends, algorithms, seed)

    seeds = np.random.SeedSequence(seed).spawn(len(pairs))
    try:
        for (backend, algorithm), own_seed in zip(pairs, seeds, strict=True):
            runs.append(
                estimate(
                    *(problem, algorithm, backend),
                    rel_error=rel_error,
                    replicates=replicates,
                    max_time=max_time,
                    rng=own_seed,
                    workers=workers,
                    executor=executor,
                    progress=progress,
                )
            )
    except (KeyboardInterrupt, WorkerLost) as error:
        runs += [last] if isinstance(last := left_by(error), Estimate) else []
        leaving(error, so_far() if runs else None)
        raise
    return so_far()


def _listed(specs: Iterable[Spec], name: str) -> Sequence[Spec | str]:
    listed = list(specs) if isinstance(specs, Iterable) and not isinstance(specs, str) else [specs]
    if not listed:
        raise OptionError(f"{name} is empty. Give at least one, or leave it out for 'auto'.")
    return listed
