"""How a search selects its paths, so that it keeps the lesser routes.

Moves seldom take a path from one route to another. So under plain selection a few lucky lineages
take over, and a route with a tenth of the answer is lost more often than not. Here unlike paths are
put into different bins, and a bin's number of copies hardly depends on its weight. This is the
weighted ensemble of Huber and Kim (1996), with the bins of Zhang, Jasnow and Zuckerman (2010).
"""

import math

import attrs
import numpy as np

from fkrare.typing import Flags, Floats, Indices
from fkrare_cooling.rungs import Paths

_FAVOUR = 0.05
"""A bin's copies go as this power of its weight. One with 1e-6 of another's has half as many."""
_OFTEN, _MATTERS = 2, 0.005
"""So many rescues of one line of paths are no accident, and such a share of the weight may matter,
since a route's weight can be ten times too low."""
BIN, _MOST_BINS = 10, 32
"""The copies in a usual bin, of which a few then survive the next rung, and the most bins."""


@attrs.frozen(eq=False)
class Ensemble:
    """For each path, its bin, the log of its weight, and how often its ancestors overshot."""

    bins: Indices
    log_weights: Floats
    rescues: Indices

    @classmethod
    def even(cls, count: int) -> "Ensemble":
        return cls(
            np.zeros(count, np.intp), np.full(count, -math.log(count)), np.zeros(count, np.intp)
        )

    @property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights))

    def renewed(
        self, paths: Paths, kept: Indices, count: int, rng: np.random.Generator
    ) -> tuple[Indices, "Ensemble"]:
        """So many parents from among the paths that are kept, and the ensemble of their copies."""
        kept = rng.permutation(kept)
        bins = bins_of(paths, kept, count)
        order = np.argsort(bins, kind="stable")
        kept, bins, top = kept[order], bins[order], self.log_weights[kept].max()
        weights = np.exp(self.log_weights[kept] - top) + np.finfo(float).tiny
        totals = np.bincount(bins, weights)[bins]
        edges = np.cumsum(weights / totals * totals**_FAVOUR)
        rows = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
        logs = top + (1 - _FAVOUR) * np.log(totals[rows]) + math.log(edges[-1] / count)
        return kept[rows], Ensemble(bins[rows], logs, self.rescues[kept[rows]])

    def enlarged(self, inside: Flags) -> "Ensemble":
        """With weights that stood for a part of the rung, in which these of the paths now lie.

        A long or chaotic path is upset by any change of heat. Without this, its bin would pay for
        the paths that cooling loses, and get nothing for those that it gains.
        """
        sizes, within = np.bincount(self.bins), np.bincount(self.bins, inside)
        gains = np.log((sizes + 1) / (within + 1))[self.bins]
        return attrs.evolve(self, log_weights=self.log_weights + gains)

    def rescued(self, rows: Indices, log_weights: Floats, had_overshot: bool) -> "Ensemble":
        """After those paths were replaced by others, with such further weights."""
        logs, rescues = self.log_weights.copy(), self.rescues.copy()
        logs[rows] += log_weights
        rescues[rows] += had_overshot
        return Ensemble(self.bins, logs, rescues)

    @property
    def overshoots(self) -> bool:
        """Whether a route that matters was kept only by rescuing it time and again."""
        # Each rescue is cautious, and may halve the weight.
        often = (self.log_weights + self.rescues * math.log(2))[self.rescues >= _OFTEN]
        return bool(np.logaddexp.reduce(often) > self.log_total + math.log(_MATTERS))


def bins_of(paths: Paths, rows: Indices, count: int) -> Indices:
    """The bin of each of those paths, in a population of so many."""
    return _binned(_traits(paths, rows), min(math.ceil(count / BIN), _MOST_BINS))


def _traits(paths: Paths, rows: Indices) -> Floats:
    """How much each drew from each stream, where it went, and when and where it ended."""
    ends = paths.ends[rows]
    blocks = []
    places = list(paths.extremes[rows].swapaxes(0, 1))
    places += [] if ends.states.dtype == object else [ends.states.reshape(len(rows), -1)]
    for block in (np.sqrt(paths.tapes.lengths[rows]), ends.times[:, np.newaxis], *places):
        with np.errstate(all="ignore"):  # a hot path may end anywhere
            offsets = block - np.median(block, axis=0)
            scaled = np.nan_to_num(np.arcsinh(offsets / np.mean(abs(offsets), axis=0)))
        blocks.append(scaled / math.sqrt(np.count_nonzero(scaled.any(axis=0)) or 1))
    return np.hstack(blocks)


def _binned(traits: Floats, most: int) -> Indices:
    """The nearest of some centres, each the point that is furthest from those before it."""
    distances = np.full(len(traits), math.inf)
    bins = np.zeros(len(traits), np.intp)
    for number in range(most):
        offsets = traits - traits[np.argmax(distances)]
        own = np.einsum("ij,ij->i", offsets, offsets)
        bins[own < distances], distances = number, np.minimum(own, distances)
    return bins
