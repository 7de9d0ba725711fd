"""The audit: what the estimate would make of paths that the twist did not choose.

Pick a hit from all the replicates there could be, in proportion to its weight. Its path has the law
of the process given the event, which is that of a cooled path. Its replicate is that path, with the
copies that the window made of it on the way (Lyons, Pemantle and Peres 1995). So to replay a cooled
path through the twist and the window, and to run those copies, draws a replicate in proportion to
its size. The share of such draws beyond any size is the share of the answer that lies there.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_cooling import Descent, descend

if TYPE_CHECKING:  # numba is slow to import
    from fkrare_learning.tracks import Tracks
    from fkrare_learning.window import Window

_AUDITED = 8.0
"""Over the error, this is the most paths that an audit replays."""
LARGEST_LOG = 100.0
"""A replicate this many nats above the answer is as good as infinite, and still fits a float."""


def searched(kernel: fk.Pilot, name: str, rng: np.random.Generator) -> Descent | None:
    try:
        found = descend(kernel, rng, name)
    except fk.SimulationError:
        return None
    return found if found.is_thorough else None


def paths_for(rel_error: float) -> int:
    return math.ceil(_AUDITED / rel_error)


def log_sizes(
    twisted: fk.Kernel, window: "Window", tracks: "Tracks", rng: np.random.Generator
) -> Floats:
    """The log of a replicate for each of the tracks, or NaN for one that does not end in a hit."""
    particles, owners = tracks.particles, tracks.owners
    log_weights, copies = window.along(particles, owners)
    rows = np.repeat(np.arange(len(particles)), copies - 1)
    others = particles[rows]
    lasts = tracks.left == 0
    others.log_weights[:] = log_weights[rows]
    of_others = window.run(twisted, others, owners[rows], owners[-1] + 1, rng).log_estimates
    return np.where(particles.reached[lasts], np.logaddexp(of_others, log_weights[lasts]), math.nan)


def known(sizes: Floats) -> Floats:
    """Those of the tracks that hit. Others did not repeat, as draws that are on no tape may not."""
    found: Floats = sizes[~np.isnan(sizes)]
    return found


def sizes(log_estimates: Floats, audited: Floats, log_answer: float) -> Floats:
    """Replicates by their size, in units of the answer, from plain ones and from an audit's logs.

    At each rank it believes the larger, since either may have missed a route that the other met.
    """
    own, logs = np.sort(log_estimates), np.sort(audited)
    if own[-1] > -math.inf:
        edges = np.cumsum(np.exp(own - own[-1]))
        ranks = (np.arange(len(logs)) + 0.5) / len(logs)
        logs = np.maximum(logs, own[np.searchsorted(edges, ranks * edges[-1])])
    return np.exp(np.minimum(logs - log_answer, LARGEST_LOG))


def replicates_for(sizes: Floats, rel_error: float) -> float:
    """How many replicates that error takes, from such sizes in units of the answer.

    Their mean is the replicates' mean square. The largest few may instead go unmet, as a bias.
    """
    ordered = np.sort(sizes)
    kept = len(sizes) - np.arange(math.ceil(rel_error * len(sizes) / 2))
    variances = np.maximum(np.cumsum(ordered)[kept - 1] / kept - 1, rel_error)
    return float(np.min(variances / (rel_error**2 - (1 - kept / len(sizes)) ** 2)))
