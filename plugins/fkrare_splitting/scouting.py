"""A search for routes to the target that the importance hides.

Splitting multiplies particles only as their importance rises. If a route first leads somewhere
unlikely, at no gain in importance, no particle may ever take it, and the replicates then agree on
an estimate that is too low. A weighted ensemble (Huber and Kim 1996) needs no such rise: it keeps
particles in every occupied cell of the state space, however light they are.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

import fkrare as fk

_HIDDEN, _WORRYING_SHARE = 1e-4, 0.1
"""A run to 5% has some 20,000 particles at a level, and so a few at most in such a cell."""
_MOST_COORDINATES = 8
_CELLS = 20
"""Along the importance, and along each coordinate."""
_PARTICLES, _ROUNDS = 3000, 150
_STRIDE = 0.6
"""How far a particle is to move in a round, in cells."""
_MOST_STEPS = 10_000
_EFFORT = 6e8
"""Nominal nanoseconds for the rounds, or twice the pilot's if that is more."""
_WINDOW = 2.0
"""A particle is left alone while its weight is within this factor of its fair weight."""
_NEGLIGIBLE = 1e-3
"""Of the hits' weight so far. A lighter particle can add little to it, and is not kept up."""


@attrs.frozen(eq=False)
class _Scouts:
    """Weighted particles, each with the least usual place on its path so far."""

    particles: fk.Particles
    weights: Any
    chances: Any
    """The weight in that place's cell, over the weight with as high an importance."""
    places: Any

    def __getitem__(self, which: Any) -> "_Scouts":
        return _Scouts(*(part[which] for part in attrs.astuple(self, recurse=False)))

    @property
    def states(self) -> Any:
        return self.particles.states.reshape(self.places.shape)


def hidden_routes(kernel: fk.Kernel, rng: np.random.Generator) -> tuple[str, ...]:
    """A warning, if much of the probability passes through places that levels would seldom see."""
    if not _is_worth_scouting(kernel):
        return ()
    found = [(np.zeros(0), np.zeros(0), np.zeros((0, kernel.problem.state_size)))]
    # Scouts go where the run itself never would, and the model need not make sense there.
    with contextlib.suppress(fk.FkrareError), np.errstate(all="ignore"):
        for hits in _hits(kernel, rng):
            found.append((hits.weights, hits.chances, hits.places))
    weights, chances, places = map(np.concatenate, zip(*found, strict=True))
    hidden = np.flatnonzero(chances < _HIDDEN)
    if not weights[hidden].sum() > _WORRYING_SHARE * weights.sum():
        return ()
    ranked = hidden[np.argsort(chances[hidden])]
    typical = ranked[np.searchsorted(np.cumsum(weights[ranked]), weights[ranked].sum() / 2)]
    place = ", ".join(f"{coordinate:.3g}" for coordinate in places[typical])
    share, odds = weights[hidden].sum() / weights.sum(), float(f"{1 / chances[typical]:.0e}")
    return (
        "The importance hides a route to the target: in a search of the state space, roughly "
        f"{round(share, 1):.0%} of the probability went by states like ({place}), which one "
        f"particle in {odds:,.0f} of that importance is near. The estimate may be too low, "
        "whatever its error. Make the importance grow along that route too.",
    )


def _is_worth_scouting(kernel: fk.Kernel) -> bool:
    problem, reach = kernel.problem, kernel.problem.reach
    one_way = isinstance(reach, fk.Above | fk.Below) and not (reach.score or problem.importance)
    if one_way or problem.subsolution:  # a subsolution bounds the variance from every route
        return False
    return kernel.execution != "uncompiled" and problem.state_size <= _MOST_COORDINATES


def _hits(kernel: fk.Kernel, rng: np.random.Generator) -> Iterator[_Scouts]:
    """The particles that enter the target, round by round."""
    starts, ones = kernel.start(_PARTICLES, rng), np.ones(_PARTICLES)
    scouts = _Scouts(starts, ones / _PARTICLES, ones, starts.states.reshape(_PARTICLES, -1))
    began, budget, total, steps = kernel.effort, max(_EFFORT, 2 * kernel.effort), 0.0, 1
    for _ in range(_ROUNDS):
        before = scouts.states
        scouts = attrs.evolve(scouts, particles=kernel.step(scouts.particles, steps, rng))
        yield (hits := scouts[scouts.particles.reached])
        total, running = total + hits.weights.sum(), scouts.particles.running
        scouts = scouts[running]
        if not running.any() or kernel.effort > began + budget:
            break
        steps = _paced(steps, before[running], scouts.states)
        scouts = _spread(scouts, _NEGLIGIBLE * total, rng)
    # A route may pause in a well on its way, which plain simulation leaves sooner than rounds do.
    end = kernel.effort + budget / 4
    while len(scouts.weights) and kernel.effort < end:
        steps = math.ceil(1.3 * steps)
        scouts = attrs.evolve(scouts, particles=kernel.step(scouts.particles, steps, rng))
        yield scouts[scouts.particles.reached]
        scouts = scouts[scouts.particles.running]


def _paced(steps: int, before: Any, after: Any) -> int:
    """The steps for the next round, if a distance grows as the root of their number."""
    moves, spans = np.sqrt(np.mean(np.square(after - before), axis=0)), np.ptp(after, axis=0)
    cells = _CELLS * np.max(moves / np.where(spans > 0, spans, math.inf))
    factor = np.clip(np.nan_to_num((_STRIDE / (cells + 1e-9)) ** 2, nan=1.0), 0.5, 2.0)
    return min(max(round(steps * float(factor)), 1), _MOST_STEPS)


def _spread(scouts: _Scouts, least_weight: float, rng: np.random.Generator) -> _Scouts:
    """Split and thin toward equal numbers in each cell of the importance and one coordinate."""
    weights, states, heights = scouts.weights, scouts.states, _cells(scouts.particles.importance)
    as_high = np.cumsum(np.bincount(heights, weights)[::-1])[::-1][heights]
    copies, chances = np.zeros(len(weights)), scouts.chances
    for coordinate in states.T:
        cells = heights * _CELLS + _cells(coordinate)
        masses = np.bincount(cells, weights)
        copies += weights / masses[cells] * _PARTICLES / np.count_nonzero(masses) / len(states.T)
        chances = np.minimum(chances, masses[cells] / as_high)
    places = np.where((chances < scouts.chances)[:, np.newaxis], states, scouts.places)
    copies = np.minimum(copies, weights / max(least_weight, np.finfo(float).tiny))
    copies[(copies < _WINDOW) & (copies > 1 / _WINDOW)] = 1.0
    parents = np.repeat(np.arange(len(copies)), (copies + rng.random(len(copies))).astype(np.intp))
    return _Scouts(scouts.particles, weights / copies, chances, places)[parents]


def _cells(values: Any) -> Any:
    return ((values - values.min()) / (np.ptp(values) or 1.0) * (_CELLS - 1e-6)).astype(np.intp)
