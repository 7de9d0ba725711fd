"""Whether an importance function hides a route to the target, as judged by the learned one.

Splitting treats alike all the particles that get to a level. If the event is far likelier from a
few of them than from the rest, a run may never hold one of the few, and its replicates then agree
on an estimate that is too low. Twisted paths do take those ways, in their true proportions.
"""

import math
from collections.abc import Sequence

import numpy as np

import fkrare as fk
from fkrare_learning.algorithm import UNCHECKED, Learned
from fkrare_learning.ensemble import STARTS
from fkrare_learning.errors import OutOfTime
from fkrare_learning.kinds import Array
from fkrare_learning.trees import log_sum, twist_values

_PARTICLES = 400
"""The twisted particles that are taken from level to level."""
_HIDDEN, _WORRYING_SHARE = 2000.0, 0.1
"""A state is hidden if the event is this many times likelier from it than from its level as a
whole. A run to 5% has some 20,000 particles at a level, and so about ten that are this rare. There
is a warning if hidden states carry over the second share of the probability."""


def hidden_routes(
    kernel: fk.Kernel, levels: Sequence[float], survival: Sequence[float], rng: np.random.Generator
) -> tuple[str, ...]:
    """Warn if much of the probability passes through states that the levels would seldom see.

    It learns an importance function as the algorithm `learned` does, which takes some seconds, and
    follows the paths twisted by that through the levels. An algorithm that splits can return the
    result from `Algorithm.doubts`. It is a test and no proof.

    Parameters
    ----------
    kernel : Kernel
        The kernel of the problem whose importance is to be checked.
    levels : sequence of floats
        The levels, as increasing values of the problem's own importance.
    survival : sequence of floats
        For each level, and then for the target, about the probability of getting there from the
        level before.
    rng : numpy.random.Generator
        The source of the random numbers.

    Returns
    -------
    tuple of str
        One warning, if a route is hidden or `max_time` cut the check short. It is empty otherwise,
        and also if no importance can be learned to judge by.
    """
    if math.prod(survival) * _HIDDEN > 1:  # no state can be that much better than the start
        return ()
    if Learned().refusal(kernel.problem, kernel.backend):
        return ()
    try:
        importance = Learned().resolve(kernel, rng).importance
    except OutOfTime:
        return (UNCHECKED,)
    except fk.SimulationError:
        return ()
    if importance is None:
        return ()
    twisted, log_reached = (
        kernel.twisted(importance),
        np.cumsum(np.log(np.maximum(survival, 1e-12))),
    )
    particles = twisted.start(_PARTICLES * (STARTS if callable(kernel.problem.start) else 1), rng)
    # For each path, `odds` is the largest log of its h over a level's mean h so far, and `places`
    # has its state at that level.
    odds, places = np.full(len(particles), -math.inf), particles
    log_probability = 0.0
    for level, log_level in zip(levels, log_reached, strict=False):
        particles = twisted.advance(particles, level, rng)
        values = twist_values(particles)
        logs = particles.log_weights + values
        if (total := log_sum(logs)) == -math.inf:
            return ()
        log_probability = total - math.log(len(logs))
        here = values + log_level - log_probability
        places = places.with_table(
            np.where((here > odds)[:, np.newaxis], particles.table, places.table)
        )
        # Resampling by weight times h keeps the routes in their true proportions.
        kept = fk.resampler("systematic").resample(np.exp(logs - total), _PARTICLES, rng)
        odds, places, particles = np.maximum(odds, here)[kept], places[kept], particles[kept]
        particles.log_weights[:] = log_probability - values[kept]
    hidden = np.flatnonzero(odds > math.log(_HIDDEN))
    if len(hidden) <= _WORRYING_SHARE * len(odds):
        return ()
    typical = hidden[np.argsort(odds[hidden])[len(hidden) // 2]]
    return (_warning(len(hidden) / len(odds), places.states[typical], odds[typical]),)


def _warning(share: float, state: Array, log_odds: float) -> str:
    place = ", ".join(f"{coordinate:.3g}" for coordinate in np.ravel(state)[:8]) + ", ..." * (
        np.size(state) > 8
    )
    return (
        f"The importance hides a route to the target: roughly {round(share, 1):.0%} of the "
        f"probability goes by states like ({place}), from which the event is about "
        f"1e{log_odds / math.log(10):.0f} times as likely as from others of that importance. The "
        "estimate may be too low, whatever its error. Use the algorithm learned."
    )
