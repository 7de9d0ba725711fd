"""The comparisons that the network is fitted to, as `fitting` describes them.

Each is made over several scales of time. Those of one step fix the slope, and those of a whole path
keep its small errors from adding up.
"""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Integers, Numeric
from fkrare_learning.fitting import NEVER, Comparisons, Evidence
from fkrare_learning.layer import HiddenLayer
from fkrare_learning.scaling import Scaling
from fkrare_learning.tracks import Tracks

_RUNS = 10
"""The paths from each state that its value is compared with."""
_SCALES, _SPAN = 4, 256
"""How many scales there are, and the most by which a path's length exceeds the shortest."""
_COMPARISONS = 800
"""How many there are of each kind, which is about twice the number of weights."""
_MOST_STEPS = 4e5
"""About the most steps for the comparisons of one scale. Long paths get fewer of the long ones."""
_SCATTERED = 0.1
"""The share of the equations that are moved to another time, mostly a late one."""
_ERRORS = 0.15, 3.0
"""The limits on an equation's usual error, in nats, beyond which its loss is only linear."""
_ANCHOR, _FIRM_ANCHOR = 5.0, 100.0
"""The weight of the equation at the start, which alone ties the values to the answer. Once that is
known it must outweigh the lean of some hundred noisy equations, or the values drift upward."""
_IRRELEVANT = 1.3, 5.0
"""An equation fades out at values below the answer's log times the first, less the second."""


@attrs.frozen(eq=False)
class Comparing:
    """Makes evidence for paths of about so many steps, to an event of about that probability."""

    scaling: Scaling
    length: float
    log_probability: float

    def contrasts(
        self, kernel: fk.Kernel, sets: list[Tracks], rng: np.random.Generator
    ) -> Evidence:
        """Where paths that hit went, against where plain ones go from the same states."""
        parts = []
        stride = sets[0].stride
        scales = np.unique(np.maximum(self._scales // stride, 1))
        for scale in scales:
            befores, afters = [], []
            for each in sets:
                rows = each.sample(_count(scale * stride, len(scales)) // len(sets), rng)
                befores.append(each.particles[rows])
                afters.append(each.particles[rows + np.minimum(scale, each.left[rows])])
            plain = kernel.step(fk.Particles.concatenate(befores * _RUNS), scale * stride, rng)
            parts.append(self._compared(fk.Particles.concatenate(afters), plain, 0.0))
        if callable(kernel.problem.start):
            firsts = fk.Particles.concatenate([each.particles[each.is_first] for each in sets])
            firsts = firsts[rng.permutation(len(firsts))[: _COMPARISONS // _SCALES]]
            parts.append(self._compared(firsts, kernel.start(_RUNS * len(firsts), rng), 0.0))
        found = Comparisons.concatenate(parts)
        found = found[found.log_weights[1:].max(axis=0) > NEVER]
        return Evidence(found, np.ones(len(found)), np.zeros(len(found)))

    def anchor(self, kernel: fk.Kernel, rng: np.random.Generator, doubt: float) -> Evidence:
        """The mean of h over the start is the answer, give or take the `doubt` in its log."""
        count = 2 * _RUNS if callable(kernel.problem.start) else 1
        starts = kernel.start(_RUNS * count, rng)
        found = self._compared(starts[:count], starts, starts.log_weights - math.log(_RUNS))
        found.running[0], found.log_weights[0] = False, self.log_probability
        weight = _ANCHOR if doubt else _FIRM_ANCHOR
        return Evidence(found, np.full(count, weight / count), np.full(count, max(doubt, 0.5)))

    def equations(
        self,
        twisted: fk.Kernel,
        layer: HiddenLayer,
        cold: Tracks,
        urgency: Floats,
        elsewhere: list[fk.Particles],
        rng: np.random.Generator,
    ) -> list[Evidence]:
        """The backward equation: half of them on cooled paths, and half at those other states."""
        parts = []
        for scale in self._scales:
            count = _count(scale, len(self._scales)) // 2
            own = cold.particles[cold.sample(count, rng, urgency)]
            more = (x[rng.integers(len(x), size=count // 2)] for x in elsewhere if len(x))
            firsts = fk.Particles.concatenate([own, *map(twisted.adopt, more)])
            firsts.log_weights[:] = 0
            scatter(firsts, twisted.problem, rng)
            if not len(firsts):
                continue
            others = twisted.step(firsts[np.tile(np.arange(len(firsts)), _RUNS)], scale, rng)
            found = self._compared(firsts, others, others.log_weights - math.log(_RUNS))
            _spare_near_misses(found, others, twisted.problem)
            parts.append(self._weighed(found, layer, len(own) or len(firsts)))
        return parts

    @property
    def _scales(self) -> Integers:
        scales = np.geomspace(max(self.length / _SPAN, 1), self.length, _SCALES)
        return np.unique(scales.round().astype(int))

    def _weighed(self, found: Comparisons, layer: HiddenLayer, cooled: int) -> Evidence:
        """The usual error is that of the first few, which are on cooled paths."""
        excesses, _ = found.excesses(passed := layer(found.features))
        highest = np.minimum(passed.values[0] + np.maximum(excesses, 0), 0)
        depths = highest / (_IRRELEVANT[0] * min(self.log_probability, 0) - _IRRELEVANT[1])
        usual = np.clip(np.median(abs(excesses[:cooled])) * 1.5, *_ERRORS)  # a normal's deviation
        return Evidence(found, 1 / (1 + np.square(depths * depths)), np.full(len(found), usual))

    def _compared(self, firsts: fk.Particles, others: fk.Particles, logs: Numeric) -> Comparisons:
        both = fk.Particles.concatenate([firsts, others])
        logs = np.append(np.zeros(len(firsts)), np.broadcast_to(logs, len(others)))
        logs = np.where(both.failed | ~(logs > NEVER), NEVER, logs)
        shape = _RUNS + 1, len(firsts)
        features = self.scaling(both)
        features = features.reshape(len(features), *shape)
        return Comparisons(features, both.running.reshape(shape), logs.reshape(shape))


def _spare_near_misses(found: Comparisons, others: fk.Particles, problem: fk.Problem) -> None:
    """Let a chain's path that misses at the horizon keep a little of the twist's blurred value.

    If the last step mostly misses, the equations would else lower the values without end.
    """
    if problem.process.discrete_time and problem.horizon:
        logs = others.log_weights + others.memory[:, -1] - 2 * math.log(_RUNS)
        missed = others.failed & (others.times >= problem.horizon) & (logs > NEVER)
        found.log_weights[1:].reshape(-1)[missed] = logs[missed]


def _count(scale: int, scales: int) -> int:
    """The comparisons over so many steps."""
    return int(np.clip(_MOST_STEPS / _RUNS / scale, 2 * _RUNS, _COMPARISONS / scales))


def scatter(particles: fk.Particles, problem: fk.Problem, rng: np.random.Generator) -> None:
    """Move a few to other times, since a twisted path may be late where no cooled one was."""
    if problem.horizon:
        moved = rng.random(len(particles)) < _SCATTERED
        times = problem.horizon * (1 - rng.random(moved.sum()) ** 3)
        particles.times[moved] = np.floor(times) if problem.process.discrete_time else times
