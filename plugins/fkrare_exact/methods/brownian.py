"""Brownian motion with constant drift and covariance.

Given its ends, a block is a standard bridge in each of the frame's variables whatever the drift.
Only the variables that a set depends on are given layers.
"""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, Floats, Numeric
from fkrare_exact.methods import blocks, extremes
from fkrare_exact.methods.blocks import sparse_product
from fkrare_exact.methods.charts import Chart
from fkrare_exact.regions import fates, straight_line
from fkrare_exact.regions.frame import Frame

_Outcome = tuple[Numeric, Numeric | None, Numeric, list[Array]]
"""A block's fate, the highest level reached, the time that passed, and the variables by then."""


class Brownian(blocks.Method):
    def __init__(self, problem: fk.Problem, settings: blocks.Settings) -> None:
        self._noise = blocks.noise_matrix(problem)
        self._drift = np.broadcast_to(
            np.asarray(blocks.motion_of(problem).drift), problem.state_size
        )
        frame = Frame.of(self._noise @ self._noise.T)
        self._geometry = blocks.geometry_of(problem, frame, settings.levels)
        self._settings, self.chart = settings, Chart(self._geometry.frame)
        self.ceiling = extremes.ceiling_around(problem, self._geometry)

    def bridges(self, start: Floats, longest: float, rng: np.random.Generator) -> blocks.Bridges:
        frame = self._geometry.frame
        end = start + frame.forward[:-1, :-1] @ self._drift * longest
        end[: frame.noisy] += math.sqrt(longest) * rng.standard_normal(frame.noisy)
        return np.array([longest]), self.chart.layers_between(start, end)

    def step(self, here: fk.Position) -> fk.Move:
        geometry = self._geometry
        noisy = self._geometry.noisy
        forward = geometry.frame.forward[geometry.variables]
        starts = sparse_product(forward, [*np.ravel(here.state), here.time])
        speeds = (forward @ [*self._drift, 1.0]).tolist()
        block: Numeric | None = self._settings.block
        if block is None:
            block = blocks.free_block(here, geometry, starts)
            if steepness := sum(speed**2 for speed in speeds[:noisy]):
                block = np.minimum(block, blocks.DRIFT_SHARE / steepness)
        block = self.shortened(here, block)
        ends = [start + speed * block for start, speed in zip(starts, speeds, strict=True)]
        for variable in range(noisy):
            ends[variable] += np.sqrt(block) * here.rng.standard_normal()
        aim = None
        if here.twist:  # a drift leaves the law of a bridge as it was, so only the end is twisted
            whole = [ends[k] - starts[k] - speeds[k] * block for k in range(noisy)]
            aim = fk.Move(self._moved(here, whole, block), here.time + block)
        decide = self._guarded if geometry.is_aligned and not geometry.has_levels else self._layered
        fate, peak, elapsed, ends = decide(here, block, starts, ends)
        # A path that is absorbed stops early, so its increments are taken from where it stopped.
        shocks = [ends[k] - starts[k] - speeds[k] * elapsed for k in range(noisy)]
        move = blocks.finish(here, self._moved(here, shocks, elapsed), elapsed, fate, peak)
        return attrs.evolve(move, aim=aim)

    def _layered(
        self, here: fk.Position, block: Numeric, starts: list[Array], ends: list[Array]
    ) -> _Outcome:
        """Decide any sets and levels, by calling the decider for every block."""
        from fkrare_exact.regions import crossing

        inputs = [block, here.peak]
        for variable, (start, end) in enumerate(zip(starts, ends, strict=True)):
            low = np.minimum(start, end)
            high = np.maximum(start, end)
            outer = (-math.inf, math.inf) if variable < self._geometry.noisy else (low, high)
            inputs += [start, end, outer[0], low, high, outer[1]]
        decider = crossing.decider(self._geometry, locate=self._settings.locate)
        fate, peak, elapsed, _, *values = here.call(decider, inputs, crossing.VALUES + len(ends))
        return fate, peak if self._geometry.has_levels else None, elapsed, values

    def _guarded(
        self, here: fk.Position, block: Numeric, starts: list[Array], ends: list[Array]
    ) -> _Outcome:
        """Decide in the lanes the blocks that cross no threshold, and call out for the rest."""
        if not starts:
            return fates.NEITHER, None, block, ends
        routine, guards = self._guards(starts)
        inputs = [block]
        suspect: Array | bool = False
        for start, end, pair in zip(starts, ends, guards, strict=True):
            finite = (guard for guard in pair if not isinstance(guard, float) or abs(guard) < 1e300)
            # A bridge from x to y over a time T crosses g with the chance exp(-2 (g-x) (g-y) / T).
            chances = [np.exp((guard - start) * (guard - end) * (-2 / block)) for guard in finite]
            uniform = here.rng.random()
            # The margin leaves any comparison that round-off could turn to the routine.
            suspect = suspect | (uniform <= sum(chances) * (1 + 1e-12))
            inputs += [start, end, *pair, uniform]
        fate, _, elapsed, _, *values = here.call(routine, inputs, 4 + len(ends), when=suspect)
        stops = [np.where(suspect, value, end) for value, end in zip(values, ends, strict=True)]
        return (
            np.where(suspect, fate, fates.NEITHER),
            None,
            np.where(suspect, elapsed, block),
            stops,
        )

    def _guards(self, starts: list[Array]) -> tuple[fk.Routine, Sequence[Sequence[Numeric]]]:
        """The routine for the slow case, and each variable's nearest threshold on either side."""
        from fkrare_exact.regions import crossing, guards

        geometry = self._geometry
        locate = self._settings.locate
        if len(starts) == 1 and (gaps := geometry.gaps()):
            lines = [[low.place, high.place, low.fate, high.fate, locate] for low, high in gaps]
            pair: Sequence[Numeric] = lines[0][:2]
            for low, high, *_ in lines[1:]:
                beyond = starts[0] > low
                pair = [np.where(beyond, low, pair[0]), np.where(beyond, high, pair[1])]
            return guards.on_line(lines, cost=6.0), [pair]

        def nearest(variable: int, code: int, side: int) -> Numeric:
            def nearer(guard: Numeric, threshold: float) -> Numeric:
                return np.where(side * (threshold - starts[variable]) > 0, threshold, guard)

            from_afar = geometry.thresholds(variable, code)[::-side]
            guard: Numeric = side * math.inf
            return functools.reduce(nearer, from_afar, guard)

        pairs = [
            (nearest(k, straight_line.BELOW, -1), nearest(k, straight_line.ABOVE, 1))
            for k in range(len(starts))
        ]
        decider = crossing.decider(geometry, locate=locate)
        return guards.in_box(decider, len(starts), cost=20.0 * len(starts)), pairs

    def _moved(self, here: fk.Position, shocks: list[Array], elapsed: Numeric) -> ArrayLike:
        """The state, given the Brownian increments of the variables that have layers."""
        frame = self._geometry.frame
        layered = self._geometry.variables[: len(shocks)]
        moves: list[Array] = [speed and speed * elapsed for speed in self._drift.tolist()]
        if len(shocks) < frame.noisy:
            # Draw a whole increment, and swap its part along those variables for theirs.
            sources: int = self._noise.shape[1]
            free = sparse_product(self._noise, here.rng.standard_normal(sources))
            free = [np.sqrt(elapsed) * value for value in free]
            unwanted = sparse_product(frame.forward[layered, :-1], free)
            shocks = [shock - part for shock, part in zip(shocks, unwanted, strict=True)]
            moves = [move + value for move, value in zip(moves, free, strict=True)]
        along = sparse_product(frame.backward[:-1, layered], shocks)
        parts = zip(np.ravel(here.state), moves, along, strict=True)
        return blocks.shaped(here, [value + (move + shock) for value, move, shock in parts])
