"""One run's batches, as work that can be done anywhere."""

import math
import threading

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.algorithm import Algorithm, Batch
from fkrare.feynman_kac.kernel import Kernel, for_batch
from fkrare.questions.parts import Part, Trial
from fkrare.running.step_bias import ROUGHER
from fkrare.running.tally import Tally

PILOT, REPLICATES, HITS, TRAJECTORIES, PARTS, ROUGH = range(6)
"""What a random stream is for."""
SEED_BITS = 53  # what any JSON reader keeps exactly


def stream(seed: int, *key: int) -> np.random.Generator:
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

    def tally(self, task: Task, cancelled: threading.Event | None = None) -> Tally:
        kernel = for_batch(self.kernel, cancelled, task.index, has_hits=task.has_hits)
        batch = self.batch(kernel, task.count, stream(self.seed, REPLICATES, task.index))
        tally = Tally.of(batch, kernel, task.first, self.hits, stream(self.seed, HITS, task.index))
        if (rougher := kernel.backend.scaled(ROUGHER)) is None:
            return tally
        kernel, rng = kernel.fork().using(rougher), stream(self.seed, ROUGH, task.index)
        return tally.beside(Tally.of(self.batch(kernel, task.count, rng), kernel, 0, 0, rng))

    def batch(self, kernel: Kernel, count: int, rng: np.random.Generator) -> Batch:
        batch = self.part.run(self.algorithm, self.trial or (), kernel, count, rng)
        logs = np.asarray(batch.log_estimates)
        if logs.shape != (count,) or not (logs < math.inf).all():
            raise OptionError(
                f"{type(self.algorithm).__name__}.run must return {count} log estimates, none of "
                "them NaN or +inf."
            )
        return batch
