"""A search of the state space that does not trust the twist, for routes unknown to it."""

import math
import sys

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.ensemble import STARTS, Ensemble
from fkrare_learning.kinds import Flags
from fkrare_learning.trees import Tree, untwisted

TEMPER = 0.8
"""The twist is weaker by this part, so paths stay near the start, and selection alone takes them
outward in every direction. A stronger one would carry them all down the route that it knows."""
_GENERATIONS = 50
"""Each has half a round's stride, so a survey lasts a little longer than a typical hit."""
_LIGHTEST = 9.0
"""A particle that is this many nats lighter than the answer can hold next to none of it."""
_RELEASED = 400
"""How many particles, from the later half of the survey, are then run on with no twist."""
_LOW = -4.0
"""A start that the twist rates above this has little room to be rated far too low."""


@attrs.frozen(eq=False)
class Survey:
    """Its tree, and those of its particles from which the plain process got to the target.

    A route may pause in a well. Short moves say next to nothing of the probability from there,
    which is large, but is only earned by waiting.
    """

    tree: Tree
    successes: fk.Particles

    @classmethod
    def of(
        cls,
        kernel: fk.Kernel,
        twist: fk.Twist,
        usual: Ensemble,
        stride: int,
        log_probability: float,
        rng: np.random.Generator,
    ) -> "Survey | None":
        """`usual` is the ensemble of a round, and `stride` its stride.

        There is none if the twist rates every start so high that it cannot be far too low.
        """
        ensemble = attrs.evolve(
            usual,
            size=2 * usual.size,
            stride=lambda steps: math.ceil(stride / 2),
            exploring=1.0,
            patience=sys.maxsize,
            generations=_GENERATIONS,
            lightest=log_probability - _LIGHTEST,
        )
        tree = ensemble.run(kernel.twisted(twist), rng)
        if len(tree.parents) == tree.edges[1]:
            return None
        running = np.flatnonzero(tree.particles.running)
        released = tree.particles[rng.permutation(running[len(running) // 2 :])[:_RELEASED]]
        return cls(tree, released[_arrive(kernel, released, usual.budget / 2, rng)])


def neglected_starts(
    twisted: fk.Kernel,
    flat: fk.Kernel,
    usual: Ensemble,
    log_probability: float,
    rng: np.random.Generator,
) -> Tree | None:
    """Nearly plain paths from random starts that are rated low, and about as rare as the event.

    Those lose at a round's first selection, so no round can show that they are rated too low.
    """
    starts = twisted.start(usual.size * STARTS, rng)
    logs = starts.log_weights - math.log(len(starts))
    rare = (log_probability - _LIGHTEST < logs) & (logs < log_probability)
    if not (kept := starts.running & rare & (starts.memory[:, -1] < _LOW)).any():
        return None
    ensemble = attrs.evolve(usual, size=int(kept.sum()), exploring=0.1)
    return ensemble.run_alike(flat, starts[kept], len(starts), rng)


def _arrive(
    kernel: fk.Kernel, particles: fk.Particles, budget: float, rng: np.random.Generator
) -> Flags:
    """Which twisted particles get to the target on the plain kernel, within a budget."""
    moved, began, steps = untwisted(kernel, particles, rng), kernel.effort, 4
    while moved.running.any() and kernel.effort - began < budget and steps < kernel.max_steps:
        moved, steps = kernel.step(moved, steps, rng), math.ceil(1.5 * steps)
    return moved.reached
