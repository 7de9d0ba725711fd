"""The means, over cycles, that a long-run answer is made of."""

import functools
import math
from typing import ClassVar

import attrs
import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.errors import OptionError
from fkrare.feynman_kac.batch import Batch, merged_stages
from fkrare.feynman_kac.particles import coordinates_of
from fkrare.feynman_kac.population import Population
from fkrare.kernels.forks import starting_among
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.pilot import Pilot
from fkrare.questions.cycles import ENTERED, OCCUPIED, TIME, Walker
from fkrare.questions.landscape import Landscape
from fkrare.questions.parts import Measured, Part, Trial
from fkrare.typing import Floats

_PLAIN_COST, _BUNDLE_COSTS = 3e5, (1e6, 6e7)
"""The nominal nanoseconds of a replicate of plain cycles, and the least and most of a bundle. A
bundle must at least be worth a call of the algorithm."""
_BUNDLES, _TRIED_HITS = 100, 20
"""A run should take about this many bundles, as larger ones keep more of the lanes busy. Their size
is chosen from a trial with that many nonzero replicates."""
_FEWEST_CYCLES, _MOST_CYCLES = 4, 20_000
_ORIGINS_SHARE = 0.6
"""The cost of the plain cycles that give a bundle its origins, over its own. Origins may differ so
much that they make most of the variance."""
_PILOT_COST = 3e7
"""The nominal nanoseconds of the plain cycles that give the pilot its origins."""
_ARRIVALS = 16
"""The paths from the start that are averaged in one replicate."""


def _measured(numbers: Floats) -> Measured:
    """A batch from numbers of the shape (replicates, numbers). The first is the estimate."""
    with np.errstate(divide="ignore"):
        logs = np.log(numbers)
    return Measured(logs[:, 0], log_numbers=logs)


@attrs.frozen(eq=False)
class _OfMode(Part):
    landscape: Landscape
    mode: int

    def _cycles(self, cost: float) -> float:
        """How many plain cycles take about so many nominal nanoseconds."""
        cycles = cost / self.landscape.modes[self.mode].cycle_effort
        return min(max(cycles, _FEWEST_CYCLES), _MOST_CYCLES)


@attrs.frozen(eq=False)
class Lengths(_OfMode):
    """The mean time of a cycle, and in a common mode its time in the target and its entries."""

    plain: ClassVar[bool] = True

    @property
    def others(self) -> int:
        return 2

    def run(
        self,
        algorithm: Algorithm,
        trial: Trial,
        kernel: Kernel,
        count: int,
        rng: np.random.Generator,
    ) -> Batch:
        walker = Walker(self.landscape, kernel, rng)
        return _measured(walker.chains(self.mode, count, self._cycles(_PLAIN_COST))[1].mean(axis=1))


@attrs.frozen(eq=False)
class Escapes(_OfMode):
    """The chance that a cycle gets to the problem's `reach`, by the algorithm.

    An algorithm draws its starts as it likes, so unless cycles regenerate, a replicate is a bundle
    of the algorithm's own, which share the origins of a few plain chains.
    """

    def for_pilot(self, kernel: Pilot, rng: np.random.Generator) -> Pilot:
        origins = Walker(self.landscape, kernel, rng).chains(
            self.mode, 1, self._cycles(_PILOT_COST)
        )
        return starting_among(kernel, origins[0][0])

    def try_out(self, algorithm: Algorithm, kernel: Pilot, rng: np.random.Generator) -> Trial:
        """The replicates in a bundle, and its plain cycles."""
        if not self.landscape.modes[self.mode].burn_in:
            return ()
        began = kernel.effort
        logs = np.zeros(0)
        while (spent := kernel.effort - began) < _BUNDLE_COSTS[1] * 2 and (
            spent < _BUNDLE_COSTS[0] or np.isfinite(logs).sum() < _TRIED_HITS
        ):
            logs = np.append(logs, algorithm.run(kernel, len(logs) or 4, rng).log_estimates)
        cost = spent / len(logs)
        wanted = math.inf
        if np.isfinite(logs).any():
            values = np.exp(logs - logs.max())
            # The replicates that the error needs, shared among the bundles.
            wanted = values.var() / values.mean() ** 2 / (_BUNDLES * kernel.rel_error**2)
        size = math.ceil(np.clip(wanted * cost, *_BUNDLE_COSTS) / cost)
        return float(size), float(math.ceil(self._cycles(_ORIGINS_SHARE * size * cost)))

    def run(
        self,
        algorithm: Algorithm,
        trial: Trial,
        kernel: Kernel,
        count: int,
        rng: np.random.Generator,
    ) -> Batch:
        if not trial:
            return algorithm.run(kernel, count, rng)  # from the problem's own origin
        origins = Walker(self.landscape, kernel, rng).chains(self.mode, count, trial[1])[0]
        size = int(trial[0])
        return _bundled(
            [algorithm.run(starting_among(kernel, x), size, rng) for x in origins], size
        )


@attrs.frozen(eq=False)
class Visits(Escapes):
    """A cycle's mean time in the target; its time from the target on; and its entries."""

    @property
    def others(self) -> int:
        return 2

    def run(
        self,
        algorithm: Algorithm,
        trial: Trial,
        kernel: Kernel,
        count: int,
        rng: np.random.Generator,
    ) -> Batch:
        batch = Escapes.run(self, algorithm, trial, kernel, count, rng)
        if (hits := batch.hits) is None:
            raise OptionError(
                "This algorithm does not report its hits, so the time that they spend in `inside` "
                "cannot be measured. Use another."
            )
        measures = Walker(self.landscape, kernel, rng).sojourns(coordinates_of(hits.particles))
        with np.errstate(divide="ignore"):
            weights = hits.log_weights + np.log(measures.T[[OCCUPIED, TIME, ENTERED]])
        logs = np.transpose([attrs.evolve(hits, log_weights=x).log_totals(count) for x in weights])
        return Measured(
            logs[:, 0], batch.stages, hits, batch.peak_populations, batch.audit, log_numbers=logs
        )


@attrs.frozen(eq=False)
class Arrivals(Part):
    """The mean time from the start to the target or to a cycle, and the chance of each mode.

    Paths take `steps` first, so that they forget the start.
    """

    landscape: Landscape
    steps: int
    plain: ClassVar[bool] = True

    @property
    def others(self) -> int:
        return len(self.landscape.modes)

    def run(
        self,
        algorithm: Algorithm,
        trial: Trial,
        kernel: Kernel,
        count: int,
        rng: np.random.Generator,
    ) -> Batch:
        walker = Walker(self.landscape, kernel, rng)
        numbers = arrivals(walker, count * _ARRIVALS, self.steps)
        return _measured(numbers.reshape(count, _ARRIVALS, -1).mean(axis=1))


def arrivals(walker: Walker, count: int, steps: int) -> Floats:
    """For each of so many paths: its time, and a flag for each mode."""
    scape = walker.landscape
    early = walker.stepped(scape.free, walker.starts(count), steps)
    numbers = np.zeros((count, 1 + len(scape.modes)))
    numbers[:, 0], (going,) = early.times, np.nonzero(early.running)
    ends = walker.leg(scape.outer, coordinates_of(early)[going])
    numbers[going, 0] += ends.times
    going = going[ends.failed]
    states = coordinates_of(ends)[ends.failed]
    for mode in range(len(scape.modes)):
        home = walker.is_home(mode, states) | (len(scape.modes) == 1)
        numbers[going[home], 0] += walker.entered(mode, states[home])[1]
        numbers[going[home], 1 + mode] = 1.0
    return numbers


def _bundled(batches: list[Batch], size: int) -> Batch:
    """One replicate from each batch of `size`."""
    shift = math.log(size)
    logs = np.array([np.logaddexp.reduce(each.log_estimates) for each in batches]) - shift
    found = [each.hits for each in batches if each.hits is not None]
    hits = [
        Population(each.particles, np.full(len(each), k), each.log_weights - shift)
        for k, each in enumerate(found)
    ]
    stages = functools.reduce(merged_stages, (each.stages for each in batches))
    stages = tuple(attrs.evolve(each, log_total=each.log_total - shift) for each in stages)
    audit = None if batches[0].audit is None else 1 + (batches[0].audit - 1) / size
    return Batch(logs, stages, Population.concatenate(hits) if hits else None, audit=audit)
