"""Whether plain paths forget where they began."""

import math

import attrs
import numpy as np

from fkrare.feynman_kac.particles import Particles, coordinates_of
from fkrare.questions.cycles import Walker
from fkrare.typing import Floats

_SAMPLES, _FIRST_STEPS = 16, 64
"""The times at which each path is sampled in a window, and the steps of the first window."""
_BETWEEN = 0.2
"""The most of a feature's variance that may be between the paths' means. Independent samples would
give 1/16, so this takes a window of some ten relaxation times (Gelman and Rubin 1992)."""
_DRIFT = 0.3
"""The most, in deviations, that a feature's mean may move between the halves of the window."""
_OUTLIERS = 0.05
"""A feature that changed on fewer paths than this is taken to tell modes apart."""
_SURVIVORS = 0.25
"""If fewer paths than this outlast a window, they are absorbed about as fast as they would mix."""


@attrs.frozen(eq=False)
class Mixing:
    """How paths from one state fared.

    Attributes
    ----------
    samples : Particles or None
        States of paths that mixed. None if they were absorbed, or if the budget ran out.
    strays : array
        The coordinates of paths that were set aside on the way, which may be in other modes.
    unmixed_feature : int or None
        If the budget ran out, the feature that was furthest from mixing.
    lifetime : float
        If they mixed, the mean steps after which they end.
    """

    samples: Particles | None
    steps: int
    strays: Floats
    unmixed_feature: int | None = None
    lifetime: float = math.inf


def run_until_mixed(walker: Walker, state: Floats, paths: int, cost: float) -> Mixing:
    """Run copies of a path for ever longer windows, until they mix.

    Each window begins with copies of just one path, so that a start between two modes, which would
    send some to each, does not look like a process that never mixes. Paths end in the cores that
    are known, so those that mix are in a new mode, even if it is left now and then.
    """
    scape = walker.landscape
    rng = walker.rng
    steps = _FIRST_STEPS
    strays = [np.zeros((0, len(state)))]
    budget = walker.kernel.effort + cost
    while True:
        kernel, particles = walker.launched(scape.apart, np.tile(state, (paths, 1)))
        samples = [kernel.step(particles, steps // 2, rng)]
        for gap in rng.integers(1, 2 * steps // _SAMPLES, _SAMPLES):  # uneven, in case of a period
            samples.append(walker.checked(kernel.step(samples[-1], int(gap), rng)))
        alive = samples[-1].running
        strays.append(coordinates_of(samples[-1])[alive][: paths // 8])
        if alive.mean() < _SURVIVORS:
            return Mixing(None, steps, np.vstack(strays))
        samples = [each[alive] for each in samples[1:]]
        excess = _mixing_statistic(np.stack([scape.memories(each) for each in samples]))
        if excess.max() <= 1:
            lifetime = math.inf if alive.all() else 1.5 * steps / -math.log(alive.mean())
            return Mixing(Particles.concatenate(samples), steps, np.vstack(strays), None, lifetime)
        state = strays[-1][0]
        steps = 2 * steps
        if walker.kernel.effort > budget:
            return Mixing(None, steps // 2, strays[-1], int(excess.argmax()))


def _mixing_statistic(features: Floats) -> Floats:
    """For each feature, a number that is at most 1 if it has mixed.

    `features` has the shape (samples, paths, features). On their ranks, it compares the variance
    between the paths' means, and the drift over the window, with the limits for each.
    """
    scores = ranks(features.reshape(-1, features.shape[2])).reshape(features.shape)
    paths = features.shape[1]
    half = len(features) // 2
    varies = (features != np.median(features, axis=(0, 1))).any(axis=0).mean(axis=0) > _OUTLIERS
    # Each limit is widened by the sampling noise of so few paths.
    between = scores.mean(axis=0).var(axis=0) / (_BETWEEN * (1 + 1 / paths**0.5))
    drift = abs(scores[:half].mean(axis=(0, 1)) - scores[half:].mean(axis=(0, 1))) / _DRIFT
    return np.where(varies, np.maximum(between, drift / (1 + 3 / paths**0.5)), 0.0)


def ranks(features: Floats) -> Floats:
    """Each column's ranks, scaled to mean 0 and variance 1. A heavy tail does not affect them."""

    def ranked(column: Floats) -> Floats:
        _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        middles = (np.cumsum(counts) - counts / 2)[which]
        scores: Floats = (middles - middles.mean()) / (middles.std() or 1.0)
        return scores

    return np.column_stack([ranked(each) for each in features.T])
