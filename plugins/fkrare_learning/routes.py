"""Whether an importance function hides a route to the target, as judged by the learned one.

Splitting treats alike all the particles that get to a level. If the event is far likelier from a
few of them than from the rest, a run may never hold one of the few, and its replicates then agree
on an estimate that is too low. Twisted paths do take those ways, in their true proportions.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import fkrare as fk
from fkrare_learning.algorithm import UNCHECKED, Learned
from fkrare_learning.ensemble import STARTS
from fkrare_learning.errors import OutOfTime
from fkrare_learning.trees import log_sum, twist_values

_PARTICLES = 400
_HIDDEN, _WORRYING_SHARE = 2000.0, 0.1
"""A run to 5% has some 20,000 particles at a level, and so about ten that are this rare."""


def hidden_routes(
    kernel: fk.Kernel, levels: Sequence[float], survival: Sequence[float], rng: np.random.Generator
) -> tuple[str, ...]:
    """A warning, if much of the probability passes through states that levels would seldom see.

    There is none if no importance can be learned to judge by.

    Parameters
    ----------
    kernel : Kernel
    levels : sequence of floats
        Increasing values of the problem's own importance.
    survival : sequence of floats
        For each, and then for the target, about the chance of getting there from the one before.
    rng : Generator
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
    # For each path: the most that its chance has been over a level's mean, and where that was.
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
        kept = fk.resampler("systematic").resample(np.exp(logs - total), _PARTICLES, rng)
        odds, places, particles = np.maximum(odds, here)[kept], places[kept], particles[kept]
        particles.log_weights[:] = log_probability - values[kept]
    hidden = np.flatnonzero(odds > math.log(_HIDDEN))
    if len(hidden) <= _WORRYING_SHARE * len(odds):
        return ()
    typical = hidden[np.argsort(odds[hidden])[len(hidden) // 2]]
    return (_warning(len(hidden) / len(odds), places.states[typical], odds[typical]),)


def _warning(share: float, state: Any, log_odds: float) -> str:
    place = ", ".join(f"{coordinate:.3g}" for coordinate in np.ravel(state)[:8]) + ", ..." * (
        np.size(state) > 8
    )
    return (
        f"The importance hides a route to the target: roughly {round(share, 1):.0%} of the "
        f"probability goes by states like ({place}), from which the event is about "
        f"1e{log_odds / math.log(10):.0f} times as likely as from others of that importance. The "
        "estimate may be too low, whatever its error. Use the algorithm learned."
    )
