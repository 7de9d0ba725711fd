"""What a tree of paths says of the probability h from each of its particles.

A particle's h is the mean, over its children, of the likelihood ratio times their h. Each child's h
is taken partly from the network and partly from its own children, as in TD(lambda) (Sutton 1988).
"""

import math

import attrs
import numpy as np

from fkrare_learning.kinds import Floats
from fkrare_learning.trees import Tree

_LAMBDA = 0.8
"""The share of h that comes from the children. More has less of the network's bias, and more
noise."""
_MOST_EXCESS = 4.0
"""Nats. The network's value counts as at most this much above what the particle's children give."""
_SLACK = 4.0
"""Nats by which one particle may seem to hold more than the answer, which is not yet known."""
_FAR = 4.0
"""Nats. A state that is underrated by more is visited over 50 times too seldom."""


def ceilings(log_weights: Floats, log_probability: float) -> Floats:
    """The most that log h can be for particles of these weights.

    Weight times h is a particle's part of the answer, so it cannot be much more than the whole.
    """
    return np.minimum(log_probability + _SLACK - log_weights, 0.0)


@attrs.frozen(eq=False)
class Returns:
    """`features` are scaled, and `ends` are the values of the particles whose paths have ended."""

    tree: Tree
    features: Floats
    ends: Floats

    def targets(self, values: Floats, log_probability: float) -> Floats:
        """A target for log h at each particle, by one pass from the last generation to the first.

        `values` are the network's. They stand for the particles that have no children.
        """
        targets = np.minimum(values, ceilings(self.tree.log_weights, log_probability))
        mixed, ratios = (
            np.where(self.tree.particles.running, targets, self.ends),
            self.tree.log_ratios,
        )
        own, further = math.log(1 - _LAMBDA), math.log(_LAMBDA)
        for children, parents, firsts, log_counts in self.tree.sibling_groups:
            found = np.logaddexp.reduceat(mixed[children] + ratios[children], firsts) - log_counts
            targets[parents], believed = found, np.minimum(mixed[parents], found + _MOST_EXCESS)
            mixed[parents] = np.logaddexp(believed + own, found + further)
        return targets

    def underrated(self, values: Floats, targets: Floats, log_probability: float) -> float:
        """The largest share of the answer, in any generation, whose values are far too low."""
        tree = self.tree
        too_low = tree.particles.running & (targets > values + _FAR)
        shares = np.exp(np.minimum(tree.log_weights + targets - log_probability, 0))
        return float(np.add.reduceat(np.where(too_low, shares, 0.0), tree.edges[:-1]).max())
