"""What a network would make of the estimate: its own replicates, beside those of the audit."""

import functools
import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_learning import audit
from fkrare_learning.network import ValueNetwork
from fkrare_learning.tracks import Tracks
from fkrare_learning.window import Window

FEWEST = 50
"""The least number of paths in a trial, of either kind."""
_MOST_ROOTS = 2**15
"""The most replicates in a trial, which bounds its memory."""
SURE = 3
"""One trial is held against another only if each is moved toward it by so many standard errors."""
_TRUST = 3
"""A trial with so many hits moves the answer half way to its own, and by at most so many nats."""


@attrs.frozen(eq=False, slots=False)
class TrialResult:
    """A network, and how its replicates of one path each would go in a window.

    Attributes
    ----------
    effort : float
        That of one replicate.
    log_estimates : array
        Some replicates.
    is_whole : bool
        False if the window's patience ran out, so that they are too low.
    log_sizes : array
        Some that were drawn in proportion to their size, by `audit.log_sizes`.
    log_floor : float
        What other trials have shown the answer to be at least.
    """

    network: ValueNetwork
    window: Window
    effort: float
    log_estimates: Floats
    is_whole: bool
    log_sizes: Floats = attrs.Factory(lambda: np.zeros(0))
    log_floor: float = -math.inf

    def against(self, leasts: list[float]) -> "TrialResult":
        """With the floor that two of these lower bounds bear out. One alone may be a fluke."""
        return attrs.evolve(self, log_floor=sorted([-math.inf, -math.inf, *leasts])[-2])

    def log_bound(self, errors: float) -> float:
        """The log of the replicates' mean, moved by so many standard errors."""
        if not np.isfinite(plain := self.log_estimates).any():
            return -math.inf
        error = math.exp(_log_mean(2 * plain) / 2 - _log_mean(plain)) / math.sqrt(len(plain))
        return _log_mean(plain) + errors * error

    @functools.cached_property
    def log_least(self) -> float:
        """About the least that the answer can be. An unbiased estimate is seldom far too high."""
        return self.log_bound(-2)

    @functools.cached_property
    def log_probability(self) -> float:
        """By a bridge between the two samples (Meng and Wong 1996), which has light tails."""
        plain = self.log_estimates
        biased = self.log_sizes
        centre = self.window.centre
        if not (self.has_hits and len(biased)):
            return max(centre, self.log_least, self.log_floor)
        hits = np.isfinite(plain).sum()
        middle = np.median(biased) + 1
        found = _log_mean(plain - np.logaddexp(middle, plain))
        found -= _log_mean(-np.logaddexp(middle, biased))
        moved = hits / (hits + _TRUST) * np.clip(found - centre, -_TRUST, _TRUST)
        # Cooled paths may be off their law.
        return max(centre + float(moved), self.log_least, self.log_floor)

    @property
    def has_hits(self) -> bool:
        """Those of a trial cut short would lower the window, which would then split yet more."""
        return self.is_whole and self.log_least > -math.inf

    @functools.cached_property
    def sizes(self) -> Floats:
        sizes = audit.sizes(self.log_estimates, self.log_sizes, self.log_probability)
        # What other networks have found, and this one has not, is too rare for its replicates.
        if (shortfall := self.log_bound(SURE) - self.log_floor) < 0:
            missed = sizes[round(len(sizes) * math.exp(shortfall)) :]
            np.maximum(missed, len(self.log_estimates), out=missed)
        return sizes

    def cost(self, rel_error: float) -> float:
        """The effort of a run."""
        if not (self.has_hits and len(self.log_sizes)):
            return self.effort * math.exp(2 * audit.LARGEST_LOG)
        return self.effort * audit.replicates_for(self.sizes, rel_error)


def tried(
    kernel: fk.Kernel,
    network: ValueNetwork,
    window: Window,
    budget: float,
    rng: np.random.Generator,
) -> tuple[TrialResult, fk.Particles]:
    """Replicates for about that effort, with no audit yet, and states that they spent time in."""
    twisted = kernel.twisted(network)
    began = twisted.effort
    logs = np.zeros(0)
    count = FEWEST
    while True:
        found, visited, is_whole = window.watched(twisted, count, rng)
        logs = np.append(logs, found)
        effort = (twisted.effort - began) / len(logs)
        # A few replicates may be far cheaper than the mean, so their number grows by steps.
        count = int(min(budget / effort, FEWEST * len(logs), _MOST_ROOTS)) - len(logs)
        if count < len(logs) or not is_whole:
            return TrialResult(network, window, effort, logs, is_whole), visited


def predicted(twisted: fk.Kernel, rng: np.random.Generator) -> float:
    """The log of the answer, by the twist's values at the start."""
    starts = twisted.start(_MOST_ROOTS // FEWEST, rng)
    return _log_mean(starts.log_weights + np.where(starts.reached, 0, starts.memory[:, -1]))


def urgency_of(tracks: Tracks, log_sizes: Floats) -> Floats:
    """For each state of the audit's paths, how much the network's error there costs."""
    errors = np.append(np.diff(tracks.particles.log_weights + tracks.values), 0)
    usual = np.median(np.append(audit.known(log_sizes), -audit.LARGEST_LOG))
    heavy = np.nan_to_num(log_sizes - usual) / 2
    urgency: Floats = np.nan_to_num(
        np.minimum(abs(errors), _TRUST) * np.exp(np.minimum(heavy, 2))[tracks.owners]
    )
    return urgency


def _log_mean(logs: Floats) -> float:
    top = float(logs.max())
    return top + math.log(np.mean(np.exp(logs - top))) if math.isfinite(top) else top
