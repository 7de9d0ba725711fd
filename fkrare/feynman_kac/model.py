"""The Feynman-Kac model of a rare event, and the particle system that approximates it."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.batch import Batch, Stage
from fkrare.feynman_kac.kernel import MarkovKernel
from fkrare.feynman_kac.particles import Particles
from fkrare.feynman_kac.population import Population
from fkrare.functions.numbers import numeric
from fkrare.typing import Flags, Floats


def ordered_levels(values: Iterable[float]) -> tuple[float, ...]:
    """Check a list of levels. It serves as the converter of an algorithm's option.

    Parameters
    ----------
    values : iterable of float
        Values of the importance.

    Returns
    -------
    tuple of float
        The same levels.

    Raises
    ------
    OptionError
        Unless they are finite and strictly increasing.
    """
    array = numeric(list(values) if isinstance(values, Iterable) else values)
    if array is None or array.ndim != 1 or not np.isfinite(array).all():
        raise OptionError(f"levels must be a list of finite numbers, not {values!r}.")
    levels = tuple(array.tolist())
    for lower, upper in itertools.pairwise(levels):
        if lower >= upper:
            raise OptionError(
                f"levels must be in strictly increasing order, but {upper:g} follows {lower:g}. "
                "They are values of the importance, which for a Below target is minus the score."
            )
    return levels


AnyKernel = TypeVar("AnyKernel", bound=MarkovKernel)
Selection = Callable[[int, Population, np.random.Generator], Population]
"""From a stage's number and its survivors, the next population, with the same expected weight."""


@attrs.frozen(eq=False)
class FeynmanKac(Generic[AnyKernel]):
    """A Markov kernel and a {0, 1} potential for each level, and then for the target.

    The expected product of the potentials is the probability of the event.

    Parameters
    ----------
    kernel : Kernel
        The problem's kernel, which moves particles from one level to the next.
    levels : sequence of float, optional
        Increasing values of the importance. With none, the only stage ends in the target.
    """

    kernel: AnyKernel
    levels: tuple[float, ...] = attrs.field(default=(), converter=ordered_levels)

    @property
    def stages(self) -> int:
        """The number of stages: one for each level, and one for the target."""
        return len(self.levels) + 1

    def level(self, stage: int) -> float:
        """The importance at which a stage stops.

        Parameters
        ----------
        stage : int
            The number of the stage, from 0.

        Returns
        -------
        float
            Its level. That of the last is infinity, as it ends only in the target.
        """
        return math.inf if stage == len(self.levels) else self.levels[stage]

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        """Draw particles from the initial law.

        Parameters
        ----------
        count : int
            How many to draw.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Particles
            Independent particles at time 0.
        """
        return self.kernel.start(count, rng)

    def move(self, stage: int, particles: Particles, rng: np.random.Generator) -> Particles:
        """The kernel M: run each particle until it gets to the stage's level, or is absorbed.

        Parameters
        ----------
        stage : int
            The number of the stage, from 0.
        particles : Particles
            The particles that begin the stage.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Particles
            Where each stopped, in the same order.
        """
        return self.kernel.advance(particles, self.level(stage), rng)

    def potential(self, stage: int, particles: Particles) -> Flags:
        """The potential G of particles that have moved. The target is beyond every level.

        Parameters
        ----------
        stage : int
            The number of the stage, from 0.
        particles : Particles
            The particles as `move` gave them.

        Returns
        -------
        array of bool, shape (n,)
            Which of them survive.
        """
        return ~particles.failed

    def log_factors(self, stage: int, particles: Particles) -> Floats | float:
        """For a potential with other values than 0 and 1, the log of each survivor's.

        Parameters
        ----------
        stage : int
            The number of the stage, from 0.
        particles : Particles
            The particles as `move` gave them.

        Returns
        -------
        float or array of shape (n,)
            What to add to each log-weight. By default it is 0.
        """
        return 0.0

    def run(
        self, select: Selection, *, particles: int, replicates: int, rng: np.random.Generator
    ) -> Batch:
        """Run independent particle systems side by side.

        A particle that enters the target adds its weight to its replicate's estimate at once. The
        other survivors of each stage go to `select`.

        Parameters
        ----------
        select : callable
            `select(stage, survivors, rng)` gives the next `Population`. For an unbiased estimate,
            the expected total weight of each survivor's copies must be its own weight.
        particles : int
            How many particles each system starts with, each of weight `1 / particles`.
        replicates : int
            How many systems to run.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Batch
            An estimate from each system, with the stages and the hits.
        """
        size = particles * replicates
        population = Population(
            self.start(size, rng),
            np.repeat(np.arange(replicates), particles),
            np.full(size, -math.log(particles)),
        )
        # Estimates and weights are logs throughout, as they may be below the range of floats.
        estimates = np.full(replicates, -math.inf)
        stages = []
        all_hits = []
        populations = np.zeros(replicates, dtype=np.intp)
        for stage in range(self.stages):
            if not len(population):
                stages.append(Stage(self.level(stage), 0, 0, _log_sum(estimates)))
                continue
            # The population is sorted by replicate, so each replicate is one run of rows.
            sizes = np.diff(np.searchsorted(population.replicate, np.arange(replicates + 1)))
            populations = np.maximum(populations, sizes)
            moved = self.move(stage, population.particles, rng)
            log_weights = (
                population.log_weights + moved.log_weights + self.log_factors(stage, moved)
            )
            moved.log_weights[:] = 0  # they are the population's now, for the selection to see
            population = Population(moved, population.replicate, log_weights)
            alive = self.potential(stage, moved)
            reached = moved.reached
            hits = population.take(np.flatnonzero(alive & reached))
            all_hits.append(hits)
            if len(hits):
                estimates = np.logaddexp(estimates, hits.log_totals(replicates))
            population = population.take(np.flatnonzero(alive & ~reached))
            # Hits of earlier stages count as having passed this level too.
            total = np.logaddexp(_log_sum(estimates), _log_sum(population.log_weights))
            survived = len(hits) + len(population)
            stages.append(Stage(self.level(stage), len(moved), survived, float(total)))
            if len(population):
                population = select(stage, population, rng)
                if not isinstance(population, Population):
                    raise OptionError("A selection rule must return the next Population.")
        return Batch(estimates, tuple(stages), Population.concatenate(all_hits), populations)


def _log_sum(logs: Floats) -> float:
    """Log-sum-exp, which gives -inf for an empty sum."""
    largest = float(logs.max(initial=-math.inf))
    return largest if largest == -math.inf else largest + math.log(np.exp(logs - largest).sum())
