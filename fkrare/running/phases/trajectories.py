"""Whole trajectories, from a few more replicates in which every step is recorded."""

import contextlib
import threading

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.particles import handed_over
from fkrare.kernels.forks import paths_to, recording
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.results.hits import Hits, sample_hits
from fkrare.results.trajectories import Trajectory
from fkrare.running.state.tally import Tally
from fkrare.running.workers.job import TRAJECTORIES, Job, stream

_STEPS_PER_BATCH = 1_000_000
"""The steps of a one-dimensional state that are recorded at once. This bounds the memory."""
_REPLICATES_EACH = 2
"""Nonzero replicates for each trajectory, so that few share their beginnings."""


def follow(
    job: Job, count: int, tally: Tally, cancelled: threading.Event
) -> tuple[Trajectory, ...]:
    """A weighted sample of that many paths, at no more than the cost of the run's `tally`."""
    size = job.kernel.problem.state_size
    # This is the number of replicates whose steps fit. A step holds the state, its time and its
    # importance.
    steps = _STEPS_PER_BATCH * 3 / (size + 2) * tally.replicates / max(tally.work, 1)
    wanted = min(_REPLICATES_EACH * count * tally.replicates / tally.nonzero, tally.replicates)
    per_batch = max(min(int(steps), int(wanted)), 1)
    recorder = recording(job.kernel)
    sample: Hits | None = None
    with contextlib.ExitStack() as releasing:  # not before the sample is known
        for first in range(0, tally.replicates, per_batch):
            if first >= wanted and sample:
                break
            kernel = recorder.fork(cancelled)
            if (store := engine_of(kernel).meter.store) and store.simulator.releases:
                releasing.callback(store.close)
            kept = _sample(job, kernel, per_batch, first, count)
            sample = sample + kept if sample and kept else sample or kept
        pairs = zip(sample.states, sample.weights.tolist(), strict=True) if sample else ()
        return tuple(
            Trajectory(path.times.copy(), handed_over(path), path.importance.copy(), weight)
            for path, weight in pairs
        )


def _sample(job: Job, kernel: Kernel, replicates: int, first: int, count: int) -> Hits | None:
    """Of one batch, with a whole path in place of each state."""
    rng = stream(job.seed, TRAJECTORIES, first)
    if (hits := job.batch(kernel, replicates, rng).hits) is None:
        raise OptionError("This algorithm does not report its hits, so it has no trajectories.")
    if not len(hits):
        return None
    kept = sample_hits(hits, first, count, rng, states=np.arange(len(hits), dtype=float))
    paths = np.empty(len(kept), dtype=object)
    paths[:] = paths_to(hits.particles[kept.states.astype(int)], kernel)
    return attrs.evolve(kept, states=paths)
