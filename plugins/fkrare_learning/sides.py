"""A target that is a union: each alternative must get its share of the paths."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.errors import NotLearned
from fkrare_learning.kinds import Floats, Indices
from fkrare_learning.opening import Opening
from fkrare_learning.scores import Scores
from fkrare_learning.trees import Tree, coordinates, log_sum

_VISITS = 2.5
"""The effective number of hits by which a side is known."""
_MOST_SEARCHES, _MOST_REPLICATES = 4, 2048
"""The most searches for sides in all, and the largest batch in a trial of the estimate."""
_NEGLIGIBLE = 5e-3
"""A side with less than this share of the answer does not matter."""
_SELDOM = 25
"""A side is missed if it has this many times fewer hits than its share."""
_HARDEST_PUSH = 5.0
"""A guess may put the start at most this many times as far down as the log of the answer. A side
that no such twist gets to is far less likely."""


@attrs.define
class Sides:
    """`log_probabilities` has one for each side, which is NaN until it is entered or sought."""

    kernel: fk.Kernel
    scores: Scores
    log_probabilities: Floats
    searches: int = 0

    @classmethod
    def of(cls, kernel: fk.Kernel, scores: Scores) -> "Sides | None":
        return cls(kernel, scores, np.full(scores.sides.shape, math.nan)) if scores.sides else None

    def seek(
        self, trees: Sequence[Tree], log_probability: float, rng: np.random.Generator
    ) -> list[Tree]:
        """Note the sides that these trees enter, and give the trees of searches for the others.

        Only those searches are given that find something which matters.
        """
        for tree in trees:
            self._note(tree, _VISITS)
        found = []
        while (wanted := np.isnan(self.log_probabilities)).any() and self.searches < _MOST_SEARCHES:
            self.searches += 1
            scores = self.scores.toward(self.kernel.problem, np.flatnonzero(wanted))
            try:
                opening = Opening.of(self.kernel, scores, rng)
                tree = opening.first_paths(rng, _HARDEST_PUSH * max(-log_probability, 5))[0]
            except NotLearned:
                break
            self._note(tree, 0.5)
            if not len(known := self.log_probabilities[wanted & ~np.isnan(self.log_probabilities)]):
                break
            if log_sum(known) > log_probability + math.log(_NEGLIGIBLE):
                found.append(tree)
        self.log_probabilities[np.isnan(self.log_probabilities)] = -math.inf
        return found

    def missed(self, run: Callable[[int], fk.Batch], budget: float) -> float:
        """The share of the answer in sides that a trial of the estimate enters far too seldom.

        ``run(replicates)`` is that estimate, which is tried for about this `budget`.
        """
        counts, began, replicates = np.zeros(len(self.log_probabilities)), self.kernel.effort, 8
        while replicates <= _MOST_REPLICATES and self.kernel.effort - began < budget:
            hits = run(replicates).hits
            assert hits is not None
            # Copies within a replicate are not independent, so each counts a side once at most.
            pairs = np.unique([hits.replicate, self._entered(hits.particles)], axis=1)
            counts, replicates = counts + np.bincount(pairs[1], None, len(counts)), 2 * replicates
        shares = np.exp(self.log_probabilities - log_sum(self.log_probabilities))
        return float(shares[_SELDOM * (counts + 1) < shares * counts.sum()].sum())

    def _note(self, tree: Tree, hits: float) -> None:
        """Record the probability of each side whose effective sample size is over `hits`."""
        reached = tree.particles.reached
        sides, logs = self._entered(tree.particles[reached]), tree.log_weights[reached]
        for side in np.unique(sides):
            total, squares = (log_sum(power * logs[sides == side]) for power in (1, 2))
            if 2 * total - squares > math.log(hits):  # an estimate is seldom too high
                self.log_probabilities[side] = np.fmax(self.log_probabilities[side], total)

    def _entered(self, hits: fk.Particles) -> Indices:
        """The side that each hit entered, which is the one with the largest margin."""
        assert self.scores.sides is not None
        if not len(hits):
            return np.zeros(0, int)
        margins = self.scores.sides.evaluate(coordinates(hits).T, hits.times)
        sides: Indices = np.argmax([np.broadcast_to(each, len(hits)) for each in margins], axis=0)
        return sides
