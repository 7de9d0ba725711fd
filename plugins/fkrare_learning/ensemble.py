"""The paths that are learned from: a population that is resampled every few steps.

Part of it follows the weight times the twist, and so the event's likely paths. The rest is spread
over cells of the state space, as in a weighted ensemble (Huber and Kim 1996), so that it also
takes routes which the twist does not yet know of.
"""

import itertools
import math
import sys
from collections.abc import Callable

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.errors import require_time
from fkrare_learning.kinds import Floats, Indices
from fkrare_learning.trees import Tree, coordinates, log_sum

STARTS = 16
"""Draws of a random start, for each particle."""
_BINS, _PROJECTIONS = 7, 3
"""The bins along each axis of a grid of cells, and the grids that are used in one generation."""
_TEMPER = 0.12
"""A cell gets explorers in proportion to this power of its share, so 1e-8 still gets a tenth."""
_MOST_GENERATIONS = 90
_NEGLIGIBLE = 3e-3
"""When only this share of the answer is still under way, the run ends."""
_FEWEST = 0.06
"""The least share of its full size that the population shrinks to."""
_OVERRUN = 2.5
"""The run ends once it has cost this many times its budget."""
_KNOWN = -1.5
"""A twist that is this near to 0 has little room to be too low."""


@attrs.frozen(kw_only=True)
class Ensemble:
    """The settings of a population, which `run` turns into a `Tree`.

    Attributes
    ----------
    size : int
        The number of particles, until the population shrinks.
    stride : function
        From the steps taken so far, the most to take before the next resampling.
    exploring : float
        The part of the population that is spread over cells.
    budget : float
        Nominal nanoseconds after which the population shrinks, and then is dropped.
    scale : float
        The strength of the twist in the selection, over its strength in the kernel.
    patience : int
        Steps for which it goes on at its full size, however little seems to be left.
    rise : float
        Strides are cut short where the twist changes by more than about this in one.
    ceiling : float
        The log of the most that one particle is believed to hold of the answer.
    stall : int
        Generations without a new highest value of the twist, after which it gives up.
    generations : int
        The most resamplings.
    lightest : float, optional
        The log of a weight. With it the selection is blind: it spreads the population over all
        the particles that are heavier, and whose twist is low enough to be far too low.
    roots : Particles, optional
        In place of the problem's start. They may differ in time, and the cells then do too.
    """

    size: int
    stride: Callable[[int], int]
    exploring: float
    budget: float
    scale: float
    patience: int = 0
    rise: float = math.inf
    ceiling: float = math.inf
    stall: int = _MOST_GENERATIONS
    generations: int = _MOST_GENERATIONS
    lightest: float | None = None
    roots: fk.Particles | None = None

    def run(self, kernel: fk.Kernel, rng: np.random.Generator) -> Tree:
        """Run it on a twisted kernel, as sequential Monte Carlo with systematic resampling.

        A particle's *mass* is its weight times the twist: its expected part of the answer. A copy's
        weight is its parent's over the expected number of copies, so any selection is unbiased.
        """
        began = kernel.effort
        if self.roots is None:
            moved = kernel.start(self.size * STARTS if callable(kernel.problem.start) else 1, rng)
        else:
            moved = kernel.step(self.roots, 1, rng)  # which gives them this twist's values
        count = len(moved)
        logs = moved.log_weights - math.log(count)
        generations = [(moved, np.full(count, -1), moved.log_weights, logs, np.zeros(count))]
        first, steps, arrived, pace, highs = 0, 0, -math.inf, math.inf, list[float]()
        resampler = fk.resampler("systematic")
        while len(generations) <= self.generations and moved.running.any():
            require_time(kernel)
            arrived = float(np.logaddexp(arrived, log_sum(logs[moved.reached])))
            (running,) = np.nonzero(moved.running)
            values = self.scale * np.nan_to_num(moved.memory[running, -1], nan=-1e9).clip(-1e9, 1e9)
            masses = np.minimum(logs[running] + values, self.ceiling)
            if self.lightest is not None:
                uncertain = (logs[running] > self.lightest) & (values < _KNOWN)
                running, values = running[uncertain], values[uncertain]
                if not len(masses := logs[running]):
                    break
            ahead, spent = log_sum(masses), (kernel.effort - began) / self.budget
            left = 1.0 if steps < self.patience else math.exp(ahead - np.logaddexp(ahead, arrived))
            highs.append(values.max())
            stalled = arrived == -math.inf and len(highs) - np.argmax(highs) > self.stall
            if left < _NEGLIGIBLE or spent > _OVERRUN or stalled:
                break
            # Fewer particles will do once most of the answer has arrived, or the budget is spent.
            size = math.ceil(self.size * max(math.sqrt(left) / max(1, spent) ** 4, _FEWEST))
            copies = size * self._shares(moved[running], masses - ahead, values, rng)
            chosen = resampler.resample(copies, size, rng)
            launched, longest = moved[running[chosen]], self.stride(steps)
            launched.log_weights[:] = 0
            # However fast the twist changes, the generations must last to the end of the paths.
            stride = round(min(longest, max(pace, 1, steps / 16, longest / 6)))
            earlier, moved, steps = len(moved), kernel.step(launched, stride, rng), steps + stride
            logs = logs[running[chosen]] - np.log(copies[chosen]) + moved.log_weights
            pace = stride * self._stride_factor(launched, moved, logs)
            parents = first + running[chosen]
            generations.append((moved, parents, moved.log_weights, logs, np.full(size, steps)))
            first += earlier
        particles, *columns = zip(*generations, strict=True)
        parents, log_ratios, log_weights, taken = map(np.concatenate, columns)
        edges = [0, *itertools.accumulate(map(len, particles))]
        joined = fk.Particles.concatenate(particles)
        return Tree(joined, parents, log_ratios, log_weights, taken, edges)

    def run_alike(
        self,
        kernel: fk.Kernel,
        starts: fk.Particles,
        among: int,
        rng: np.random.Generator,
        light: float = -math.inf,
    ) -> Tree:
        """Run it from weighted starts, which are some of `among` draws, as if they weighed alike.

        Otherwise the heaviest would crowd out the rare ones. Those whose probability is below
        `exp(light)` do count in proportion to it. The tree has the true weights.
        """
        roots, logs = starts[starts.running], starts.log_weights[starts.running] - math.log(among)
        assumed = np.minimum(logs - light, 0)
        roots.log_weights[:] = math.log(len(roots)) + assumed
        alike = attrs.evolve(self, roots=roots, ceiling=math.inf, patience=sys.maxsize)
        tree = alike.run(kernel, rng)
        return attrs.evolve(tree, log_weights=tree.log_weights + (logs - assumed)[tree.roots])

    def _stride_factor(self, launched: fk.Particles, moved: fk.Particles, logs: Floats) -> float:
        """What to multiply the stride by, so that the twist changes by about `rise` in one."""
        before, after = (each.memory[moved.running, -1] for each in (launched, moved))
        masses = logs[moved.running] + after
        change = self.scale * math.sqrt(
            np.exp(masses - log_sum(masses)) @ np.square(after - before)
        )
        return float(np.clip(self.rise / change, 0.5, 2)) if change > 0 else 2.0

    def _shares(
        self, particles: fk.Particles, logs: Floats, values: Floats, rng: np.random.Generator
    ) -> Floats:
        """Each particle's part of the next generation, from the log of its part of the answer.

        The cells are those of a few random pairs among the coordinates and the twist.
        """
        masses = np.exp(np.maximum(logs, -600))
        shares, bins = (1 - self.exploring) * masses, _bins(values, coordinates(particles))
        for number in range(_PROJECTIONS):
            picks = rng.permutation(len(bins))[:2]
            cells = bins[picks[0]] * _BINS + bins[picks[-1]]
            if self.roots is not None and (number or len(bins) < 3):
                cells = bins[picks[0]] * _BINS + _bins(particles.times, values[:, np.newaxis])[0]
            totals = np.bincount(cells, masses)
            wanted = totals ** (_TEMPER if self.lightest is None else _TEMPER / 4)
            wanted *= self.exploring / _PROJECTIONS / wanted.sum()
            # Within a cell, its explorers are divided in proportion to mass.
            shares += masses * (wanted / np.maximum(totals, 1e-300))[cells]
        return shares


def _bins(values: Floats, states: Floats) -> Indices:
    """The particles' bins, with a row for the twist and one for each coordinate that varies."""
    axes = np.vstack([values, states.T])
    axes -= axes.min(axis=1, keepdims=True)
    spans = axes.max(axis=1, keepdims=True)
    spans[0] = spans[0, 0] or 1.0
    varies = spans[:, 0] > 0
    bins: Indices = (axes[varies] * ((_BINS - 1e-6) / spans[varies])).astype(np.intp)
    return bins
