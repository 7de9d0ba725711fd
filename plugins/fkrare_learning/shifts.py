"""A mixture of normal laws for the first numbers on a tape, and its fit to tapes that hit."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_learning.kinds import TINY

_MOST_COMPONENTS, _STEPS = 12, 15
"""The most ways to the target that are told apart, and the steps of EM for each number of them."""
_TRIES = 3
"""So many new components may fail to gain. An audit finds a way that is missed even so."""
_EVEN = 0.2
"""This part of the draws is shared evenly, so that a way which is underrated is soon put right."""


@attrs.frozen(eq=False)
class Shifts:
    """Each component has a share, a mean of the shape (streams, width), and one variance.

    That is at least 1, or the weights would have a heavy tail. Seeds, which are the first stream,
    keep their own law.
    """

    shares: Floats
    means: Floats
    variances: Floats

    def draw(self, count: int, rng: np.random.Generator) -> fk.Tapes:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        numbers = rng.standard_normal((count, *self.means.shape[1:]))
        numbers[:, 1:] *= np.sqrt(self.variances[chosen, np.newaxis, np.newaxis])
        return fk.Tapes.beginning_with(numbers + self.means[chosen], rng)

    def log_weights(self, tapes: fk.Tapes) -> Floats:
        """The likelihood ratio of the numbers that were read."""
        scores, is_read = _scores(tapes, self.means.shape[2])
        return np.asarray(-np.logaddexp.reduce(self._log_odds(scores, is_read), axis=1))

    def _log_odds(self, scores: Floats, is_read: Floats) -> Floats:
        """For each tape and component, the share times the density over the plain one."""
        means = self.means.reshape(len(self.means), -1)
        squares = np.square(scores).sum(axis=1, keepdims=True)
        misses = squares - 2 * scores @ means.T + is_read @ np.square(means).T
        logs = squares - misses / self.variances
        logs -= np.outer(is_read.sum(axis=1), np.log(self.variances))
        return np.asarray(np.log(self.shares) + logs / 2)

    @classmethod
    def fitted(cls, tapes: fk.Tapes, weights: Floats, rng: np.random.Generator) -> "Shifts":
        """Components are added, each where the fit is worst, while Schwarz's criterion gains.

        The weights are in units of one independent tape.
        """
        shape = tapes.lengths.shape[1], max(int(tapes.lengths[:, 1:].max(initial=0)), 1)
        scores, is_read = _scores(tapes, shape[1])
        penalty = (is_read.mean(axis=0).sum() + 2) * math.log(weights.sum() + 1) / 2
        best = cls(np.ones(1), np.zeros((1, *shape)), np.ones(1))
        best = best._improved(scores, is_read, weights)
        failures = 0
        while len(best.shares) < _MOST_COMPONENTS and failures < _TRIES:
            logs = np.logaddexp.reduce(best._log_odds(scores, is_read), axis=1)
            means = best.means.reshape(len(best.means), 1, -1)
            odds = weights * np.square(is_read * (scores - means)).sum(axis=2).min(axis=0) ** 2
            if not odds.sum():
                break
            seed = scores[rng.choice(len(odds), p=odds / odds.sum())].reshape(1, *shape)
            shares = np.append(best.shares * (1 - _EVEN), _EVEN)
            wider = cls(shares, np.vstack([best.means, seed]), np.ones(len(shares)))
            wider = wider._improved(scores, is_read, weights)
            gains = np.logaddexp.reduce(wider._log_odds(scores, is_read), axis=1) - logs
            if weights @ gains > penalty:
                best = wider
            else:
                failures += 1
        return attrs.evolve(best, shares=(1 - _EVEN) * best.shares + _EVEN / len(best.shares))

    def _improved(self, scores: Floats, is_read: Floats, weights: Floats) -> "Shifts":
        fit = self
        for _ in range(_STEPS if len(self.shares) > 1 else 1):
            logs = fit._log_odds(scores, is_read)
            owned = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)).T * weights
            counts = owned @ is_read + TINY
            means = owned @ scores / counts
            spreads = (owned @ np.square(scores) - counts * np.square(means)).sum(axis=1)
            totals = owned.sum(axis=1) + TINY
            variances = np.maximum(spreads / counts.sum(axis=1), 1.0)
            fit = Shifts(totals / totals.sum(), means.reshape(self.means.shape), variances)
        return fit


def _scores(tapes: fk.Tapes, width: int) -> tuple[Floats, Floats]:
    """A row of numbers for each tape, and 1 for those that were read and are not seeds."""
    numbers = tapes.padded(width)
    numbers[:, 0] = math.nan
    numbers = numbers.reshape(len(numbers), math.prod(numbers.shape[1:]))
    return np.nan_to_num(numbers), 1.0 * ~np.isnan(numbers)
