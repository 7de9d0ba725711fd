"""The check that an importance function hides no route to the target.

Splitting treats alike all the particles that get to a level. If the event is far likelier from a
few of them than from the rest, a run may never hold one of the few, and its replicates then agree
on an estimate that is too low. Cooled paths take no notice of the importance. To put one through
the levels, and run the copies that they make of it, draws a tree of particles in proportion to its
estimate (Lyons, Pemantle and Peres 1995). So the share of such trees that are too large for a run
to meet is the share of the answer that it would miss.
"""

import math
from collections.abc import Sequence

import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Indices
from fkrare_cooling import UNCHECKED, Descent, descend, searcher

_PATHS = 4.0
"""Over the error, this is the most cooled paths that are put through the levels."""
_COPIES = 10
"""The particles that stand for a cooled path's copies at each level. About two pass the next."""
_AT_ONCE = 16
"""Paths are read at every step, so few are at a time."""
_SHOWN = 8
"""The most coordinates of a state that a warning shows."""


def hidden_routes(
    kernel: fk.Pilot,
    levels: Sequence[float],
    survival: Sequence[float],
    rng: np.random.Generator,
) -> tuple[str, ...]:
    """Warn if splitting at some levels would miss more of the answer than the error asked for.

    An algorithm that splits can return the result from `Algorithm.doubts`.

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
        One warning, if a route is hidden or the search could not be finished, and else none.
    """
    if not all(survival):
        return ()  # with no way up the levels, the run itself warns
    try:
        descent = descend(searcher(kernel), rng, "routes")
    except fk.SimulationError:
        return (UNCHECKED,)
    return audit_levels(kernel, levels, survival, rng, descent)[0]


def audit_levels(
    kernel: fk.Pilot,
    levels: Sequence[float],
    survival: Sequence[float],
    rng: np.random.Generator,
    descent: Descent,
) -> tuple[tuple[str, ...], float]:
    """Put a search's paths through some levels, to see what splitting would make of them.

    Parameters
    ----------
    kernel, levels, survival, rng
        As for `hidden_routes`. No survival may be 0.
    descent : Descent
        The paths of the search.

    Returns
    -------
    warnings : tuple of str
        Those of `hidden_routes`.
    excess : float
        The factor by which the variance exceeds what the survivals alone would give. It is
        infinite if a route is hidden, or if the search was not thorough.
    """
    error = kernel.rel_error
    chances = np.array(survival)
    if not descent.is_thorough:
        return (UNCHECKED,), math.inf
    tapes = descent.for_audit(math.ceil(_PATHS / error), rng)
    passages, counts = _passages(searcher(kernel), tapes, np.array(levels))
    log_sizes = _log_sizes(searcher(kernel), passages, counts, levels, chances, rng)
    sizes = np.exp(np.minimum(log_sizes - np.log(chances).sum(), math.log(np.finfo(float).max) / 2))
    # A run stops when the trees that it is sure to meet give its error. It takes at least these.
    roots = fewest = np.sum(1 / chances) / error**2
    while (needed := np.mean(sizes * (sizes < roots * error)) / error**2) > roots:
        roots = needed
    missed = np.maximum(1 - roots / sizes, 0)
    if missed.sum() < max(error * len(sizes), 2):
        # Paths that are far off their law can show a hidden route, but cannot rule one out. On a
        # line they can, since only a leap hides there, and heat favours leaps.
        is_in_doubt = descent.lags and kernel.problem.state_size != 1
        return (UNCHECKED,) * is_in_doubt, float(roots / fewest)
    own = passages.replicate == np.argmax(sizes)
    halfway = own & (np.cumsum(counts * own) > len(levels) / 2)
    state = passages.particles[halfway].states[0]
    place = (
        ", ".join(map("{:.3g}".format, np.ravel(state)[:_SHOWN]))
        if kernel.problem.has_numeric_state
        else ""
    )
    where = f"by states like ({place})" if place else "another way"
    return (
        f"The importance hides a route to the target. Perhaps {missed.mean():.0%} of the "
        f"probability goes {where}, which splitting would seldom find, so the estimate may be "
        "too low whatever its error. The algorithm auto finds such routes.",
    ), math.inf


def _passages(kernel: fk.Kernel, tapes: fk.Tapes, levels: Floats) -> tuple[fk.Population, Indices]:
    """Where paths first passed levels, and how many. A path's last state passes all the rest."""
    parts, counts = [], []
    for first in range(0, len(tapes), _AT_ONCE):
        states, owners = fk.TapedKernel(kernel).paths(tapes[first : first + _AT_ONCE])
        passed = np.searchsorted(levels, states.importance, "right")
        passed[np.diff(owners, append=-1) != 0] = len(levels) + 1
        # Each path's numbers are above those of the one before, so one pass finds all records.
        records = np.maximum.accumulate(passed + owners * (len(levels) + 1))
        (rows,) = np.nonzero(gains := np.diff(records, prepend=0))
        parts.append(fk.Population(states[rows], first + owners[rows], np.zeros(len(rows))))
        counts.append(gains[rows])
    return fk.Population.concatenate(parts), np.concatenate(counts)


def _log_sizes(
    kernel: fk.Kernel,
    passages: fk.Population,
    counts: Indices,
    levels: Sequence[float],
    survival: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The log of the estimate of each path's tree. Its copies take the weight that it loses."""
    rows = np.repeat(np.arange(len(counts)), counts).reshape(-1, len(survival))
    copies = passages.take(rows[:0, 0])
    log_weight = 0.0
    for k, level in enumerate((*levels[1:], math.inf)[: len(levels)]):
        lost = log_weight + math.log(max(1 - survival[k], np.finfo(float).tiny))
        log_weight += math.log(survival[k])
        copies = fk.Population.concatenate(
            [copies, passages.take(rows[:, k], np.full(len(rows), lost))]
        )
        copies = copies.take(np.argsort(copies.replicate, kind="stable")).resample(
            fk.resampler("systematic"), _COPIES, rng
        )
        moved = kernel.advance(copies.particles, level, rng)
        (passed,) = np.nonzero(moved.reached | moved.running)
        copies = fk.Population(moved, copies.replicate, copies.log_weights).take(passed)
    found: Floats = np.logaddexp(copies.log_totals(len(rows)), log_weight)
    return found
