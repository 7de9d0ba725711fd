"""The law that a twist gives to the normal scores of a step's draws."""

import attrs
import numpy as np

from fkrare.compiler.graph.traced import where
from fkrare.typing import Array, Numeric


@attrs.frozen(eq=False)
class NormalMixture:
    """A mixture of k normal laws for d scores, which are independent within each law.

    A draw's *score* is the standard normal with the same quantile, so to shift or widen the scores
    twists draws of any law alike. The arrays may be traced.

    Parameters
    ----------
    shares : array of shape (k,)
        The chance of each law, or numbers in proportion to those.
    means : array of shape (k, d)
        The means of the scores under each.
    precisions : array of shape (k, d)
        1 over their standard deviations. If those of one law are all below 1, no score can have a
        large likelihood ratio.
    log_peaks : array of shape (k,)
        For each law, the sum of the logs of its precisions. The weights are wrong if it is not.
    inputs : array, optional
        The numbers that it was chosen by, for a twist that learns from the record of its draws.
    """

    shares: Array
    means: Array
    precisions: Array
    log_peaks: Array
    inputs: Array = attrs.Factory(lambda: np.zeros(0))


def scores_from(mixture: NormalMixture, flags: Array, normals: Array) -> Array:
    """Draw from the law whose flag is set."""
    chosen = where(flags, 1.0, 0.0)
    scores: Array = chosen @ mixture.means + normals / (chosen @ mixture.precisions)
    return scores


def log_weight_of(mixture: NormalMixture, scores: Array) -> Numeric:
    """The log of the standard normal density over the mixture's."""
    offsets = (scores - mixture.means) * mixture.precisions
    logs = np.log(mixture.shares) + mixture.log_peaks - np.sum(offsets * offsets, axis=1) / 2
    largest = np.max(logs)
    # A law is picked in proportion to its share, whatever they add up to.
    density = np.sum(np.exp(logs - largest)) / np.sum(mixture.shares)
    log_weight: Numeric = -np.sum(scores * scores) / 2 - largest - np.log(density)
    return log_weight
