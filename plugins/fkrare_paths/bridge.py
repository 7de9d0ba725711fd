"""Euler steps with a correction for the crossings between them."""

import math
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.euler import Euler
from fkrare_paths.scales import default_step


@attrs.frozen
class EulerBridge(Euler):
    """Euler steps, between which a Brownian bridge may cross into a region."""

    def refusal(self, problem: fk.Problem) -> str | None:
        if reason := super().refusal(problem):
            return reason
        if len(problem.state_shape) > 1:
            return "the state must be a number or a vector"
        if all(isinstance(region, fk.Region | None) for region in _watched(problem)):
            return None
        return (
            "it needs the distance to each set, which a predicate lacks (use fk.Above or fk.Below)"
        )

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        return attrs.evolve(self, dt=self.dt or default_step(problem, sees_crossings=True))

    def _lowest(self, here: fk.Position, end: Any, noise: Any) -> Any:
        """Each coordinate's minimum over its bridge, which makes a push at one face exact."""
        variances = np.sum(noise * noise, axis=1) if np.ndim(noise) == 2 else noise * noise
        spreads = 2 * variances * here.rng.standard_exponential(np.size(end))
        move = end - here.state
        spreads = spreads if np.shape(end) else spreads[0]
        return here.state + (move - np.sqrt(move * move + spreads)) / 2

    def discretisation(self, problem: fk.Problem) -> fk.Discretisation | None:
        assert self.dt is not None
        return fk.Discretisation(self.dt, 1.0)

    def _arrive(self, here: fk.Position, move: fk.Move, noise: Any, lowest: Any) -> fk.Move:
        there, outside, crossed = here.at(move.state, move.time), True, [False, False]
        for index, region in enumerate(_watched(here.problem)):
            if region is None:
                continue
            start, end = (each.evaluate(region.score, ()) for each in (here, there))
            variance = _variance(here, region, noise)
            outside = outside & np.logical_not(region.contains(end))
            for edge, side in zip(region.gap, (-1, 1), strict=True):
                if math.isinf(edge):
                    continue
                if lowest is not None and _follows_minima(here.problem, region, side):
                    # The minima are drawn already, and the pushes depend on them.
                    crosses = side * (here.at(lowest).evaluate(region.score, ()) - edge) >= 0
                else:
                    reach = variance / 2 * here.rng.standard_exponential()
                    crosses = reach > (edge - start) * (edge - end)
                crossed[index] = crossed[index] | crosses
        # A step that ends in a set is absorbed there. None is taken to cross into both.
        reached = outside & crossed[0]
        return attrs.evolve(
            move, reached=reached, failed=outside & crossed[1] & np.logical_not(reached)
        )


def _watched(problem: fk.Problem) -> list[Any]:
    return [None if problem.at_horizon else problem.reach, problem.before]


def _follows_minima(problem: fk.Problem, region: fk.Region, side: int) -> bool:
    """Whether the score's extreme on that side is its value at the coordinates' minima."""
    size = 1 + np.abs(problem.example_state()).max()
    pairs = size * np.random.default_rng(0).random((20, 2, *problem.state_shape))
    scores = [
        [side * problem.evaluate(region.score, x) for x in (a, b, np.minimum(a, b))]
        for a, b in pairs
    ]
    return all(max(first, second) == both for first, second, both in scores)


def _variance(here: fk.Position, region: fk.Region, noise: Any) -> Any:
    """Of the score over the step, as if it were linear."""
    if region.score is None:
        return np.sum(noise * noise)
    spreads = np.sum(abs(noise), axis=1) if np.ndim(noise) == 2 else noise
    scale = np.reshape(spreads, np.shape(here.state)) if np.ndim(spreads) else spreads
    slopes = np.ravel(
        here.gradient(lambda x: here.at(x).evaluate(region.score, ()), here.state, scale)
    )
    return np.sum(np.square(slopes @ noise if np.ndim(noise) == 2 else slopes * noise))
