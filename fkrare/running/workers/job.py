"""One run's batches, as work that can be done anywhere."""

import contextlib
import math
import threading
from collections.abc import Callable

import attrs
import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.errors import OptionError
from fkrare.feynman_kac.batch import Batch
from fkrare.kernels.forks import compile_for_run, for_batch
from fkrare.kernels.kernel import Kernel
from fkrare.problems.problem import Problem
from fkrare.questions.parts import Part, Trial
from fkrare.results.learned import StoredImportance
from fkrare.running.state.step_bias import ROUGHER
from fkrare.running.state.tally import Tally
from fkrare.stepping.backend import PathBackend

PILOT, REPLICATES, HITS, TRAJECTORIES, PARTS, ROUGH = range(6)
"""What a random stream is for."""
SEED_BITS = 53  # what any JSON reader keeps exactly
Serving = Callable[[Kernel], contextlib.AbstractContextManager[None]]
"""Inside its block, a run looks after the segments and the states of that kernel."""


def stream(seed: int, *key: int) -> np.random.Generator:
    """An independent generator for each key, so that no draw depends on the order of the work."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@attrs.frozen
class Task:
    """Batch number `index`, which holds `count` replicates numbered from `first`."""

    index: int
    first: int
    count: int
    has_hits: bool
    """Whether the earlier batches are known to have entered the target often."""


@attrs.frozen(eq=False)
class Job:
    kernel: Kernel
    algorithm: Algorithm
    seed: int
    hits: int
    part: Part
    trial: Trial | None = None
    """None until the algorithm is resolved."""
    nearby: StoredImportance | None = None
    """For the pilot: what was learned for a like problem."""

    def __reduce__(self) -> tuple[object, ...]:
        """Machine code cannot go to another process, so it is compiled again there."""
        _, *fields, _ = attrs.astuple(self, recurse=False)
        return _recompiled, (self.kernel.problem, self.kernel.backend, *fields)

    def page_name(self, batch: int | str) -> str:
        """The name of a batch's page in the journal."""
        return f"{self.seed} {self.kernel.backend} {batch}"

    def tally(
        self,
        task: Task,
        cancelled: threading.Event | None = None,
        serving: Serving = lambda kernel: contextlib.nullcontext(),
    ) -> Tally:
        kernel = for_batch(self.kernel, cancelled, task.index, has_hits=task.has_hits)
        with serving(kernel):
            batch = self.batch(kernel, task.count, stream(self.seed, REPLICATES, task.index))
            rng = stream(self.seed, HITS, task.index)
            tally = Tally.of(batch, kernel, task.first, self.hits, rng)
            if (rougher := kernel.backend.scaled(ROUGHER)) is None:
                return tally
            # The same number of replicates is run with longer steps, to measure the steps' bias.
            kernel = kernel.fork().using(rougher)
            rng = stream(self.seed, ROUGH, task.index)
            return tally.beside(Tally.of(self.batch(kernel, task.count, rng), kernel, 0, 0, rng))

    def batch(self, kernel: Kernel, count: int, rng: np.random.Generator) -> Batch:
        batch = self.part.run(self.algorithm, self.trial or (), kernel, count, rng)
        if not isinstance(batch, Batch):
            raise OptionError(f"{type(self.algorithm).__name__}.run must return an fk.Batch.")
        logs = np.asarray(batch.log_estimates)
        if logs.shape != (count,) or not (logs < math.inf).all():
            raise OptionError(
                f"{type(self.algorithm).__name__}.run must return {count} log estimates, none of "
                "them NaN or +inf."
            )
        if batch.audit is not None and (not np.size(batch.audit) or np.isnan(batch.audit).any()):
            raise OptionError(
                f"The audit from {type(self.algorithm).__name__}.run is empty, or has a NaN."
            )
        return batch


def _recompiled(
    problem: Problem,
    backend: PathBackend,
    algorithm: Algorithm,
    seed: int,
    hits: int,
    part: Part,
    trial: Trial | None,
) -> Job:
    return Job(compile_for_run(problem, backend), algorithm, seed, hits, part, trial)
