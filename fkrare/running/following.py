"""Whole trajectories, from a few more replicates in which every step is recorded."""

import threading

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.results.hits import Hits, sample_hits
from fkrare.results.trajectories import Trajectory
from fkrare.running.job import TRAJECTORIES, Job, stream
from fkrare.running.tally import Tally

_STEPS_PER_BATCH = 1_000_000
_REPLICATES_EACH = 2
"""Nonzero replicates for each trajectory, so that few share their beginnings."""


def follow(
    job: Job, count: int, tally: Tally, cancelled: threading.Event
) -> tuple[Trajectory, ...]:
    """A weighted sample of that many paths, at no more than the cost of the run's `tally`."""
    size = np.size(job.kernel.start(1, stream(0)).states)
    steps = _STEPS_PER_BATCH * 3 / (size + 2) * tally.replicates / max(tally.work, 1)
    wanted = min(_REPLICATES_EACH * count * tally.replicates / tally.nonzero, tally.replicates)
    recording, per_batch = job.kernel.recording(), max(min(int(steps), int(wanted)), 1)
    sample: Hits | None = None
    for first in range(0, tally.replicates, per_batch):
        if first >= wanted and sample:
            break
        kernel, rng = recording.fork(cancelled), stream(job.seed, TRAJECTORIES, first)
        hits = job.batch(kernel, per_batch, rng).hits
        if hits is None:
            raise OptionError("This algorithm does not report its hits, so it has no trajectories.")
        if len(hits):
            kept = sample_hits(hits, first, count, rng, states=np.arange(len(hits), dtype=float))
            paths = np.empty(len(kept), dtype=object)
            paths[:] = kernel.paths(hits.particles[kept.states.astype(int)])
            kept = attrs.evolve(kept, states=paths)
            sample = sample + kept if sample else kept
    pairs = zip(sample.states, sample.weights.tolist(), strict=True) if sample else ()
    return tuple(
        Trajectory(p.times.copy(), p.states.copy(), p.importance.copy(), w) for p, w in pairs
    )
