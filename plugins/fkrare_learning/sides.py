"""A target that is a union: each alternative must get its share of the paths."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.errors import NotLearned
from fkrare_learning.opening import Opening
from fkrare_learning.scores import Scores
from fkrare_learning.trees import Tree, coordinates, log_sum

_VISITS = 2.5
"""The effective number of hits by which a side is known."""
_MOST_SEARCHES, _MOST_REPLICATES = 4, 2048
_NEGLIGIBLE = 5e-3
"""Of the answer."""
_SELDOM = 25
"""Times fewer hits than a side's share."""
_HARDEST_PUSH = 5.0
"""Times the depth of the answer. A side that no such twist gets to is far less likely."""


@attrs.define
class Sides:
    """`worths` has the log of the probability of each side that was entered or sought."""

    kernel: fk.Kernel
    scores: Scores
    worths: Any
    searches: int = 0

    @classmethod
    def of(cls, kernel: fk.Kernel, scores: Scores) -> "Sides | None":
        return cls(kernel, scores, np.full(scores.sides.shape, math.nan)) if scores.sides else None

    def seek(self, trees: Sequence[Tree], log_probability: float, rng: Any) -> list[Tree]:
        """Note the sides that these trees enter, and give the trees of searches for the others.

        Only those searches are given that find something which matters.
        """
        for tree in trees:
            self._note(tree, _VISITS)
        found = []
        while (wanted := np.isnan(self.worths)).any() and self.searches < _MOST_SEARCHES:
            self.searches += 1
            scores = self.scores.toward(self.kernel.problem, np.flatnonzero(wanted))
            try:
                opening = Opening.of(self.kernel, scores, rng)
                tree = opening.first_paths(rng, _HARDEST_PUSH * max(-log_probability, 5))[0]
            except NotLearned:
                break
            self._note(tree, 0.5)
            if not len(known := self.worths[wanted & ~np.isnan(self.worths)]):
                break
            if log_sum(known) > log_probability + math.log(_NEGLIGIBLE):
                found.append(tree)
        self.worths[np.isnan(self.worths)] = -math.inf
        return found

    def missed(self, run: Callable[[int], fk.Batch], effort: float) -> float:
        """The share of the answer in sides that a trial of the estimate enters far too seldom.

        ``run(replicates)`` is that estimate, which is tried for about this `effort`.
        """
        counts, began, replicates = np.zeros(len(self.worths)), self.kernel.effort, 8
        while replicates <= _MOST_REPLICATES and self.kernel.effort - began < effort:
            hits = run(replicates).hits
            assert hits is not None
            pairs = np.unique([hits.replicate, self._entered(hits.particles)], axis=1)
            counts, replicates = counts + np.bincount(pairs[1], None, len(counts)), 2 * replicates
        shares = np.exp(self.worths - log_sum(self.worths))
        return float(shares[_SELDOM * (counts + 1) < shares * counts.sum()].sum())

    def _note(self, tree: Tree, hits: float) -> None:
        reached = tree.particles.reached
        sides, logs = self._entered(tree.particles[reached]), tree.log_weights[reached]
        for side in np.unique(sides):
            total, squares = (log_sum(power * logs[sides == side]) for power in (1, 2))
            if 2 * total - squares > math.log(hits):  # an estimate is seldom too high
                self.worths[side] = np.fmax(self.worths[side], total)

    def _entered(self, hits: fk.Particles) -> Any:
        """The side of each."""
        assert self.scores.sides is not None
        if not len(hits):
            return np.zeros(0, int)
        margins = self.scores.sides.evaluate(coordinates(hits).T, hits.times)
        return np.argmax([np.broadcast_to(each, len(hits)) for each in margins], axis=0)
