"""A diffusion on a line, from its drift and noise alone.

Lamperti's transform gives it unit noise and a drift a = A'. Beyond the barriers or cutoffs, where
no path that counts has been, a is held at its last value, so that all the bounds are global.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, Floats
from fkrare_exact.methods import blocks, extremes
from fkrare_exact.methods.charts import Chart
from fkrare_exact.methods.cutoffs import cut_off
from fkrare_exact.methods.lamperti import FIT, Lamperti
from fkrare_exact.regions import fates
from fkrare_exact.regions.conditions import Inapplicable
from fkrare_exact.regions.frame import Frame
from fkrare_exact.regions.geometry import REACH, Barrier, Geometry

_SPOT_CHECKS = 1 / 32
"""The part of the blocks at whose end a slow function is compared with its fit."""
_MAX_STIFFNESS = 1e8
"""A limit on the rates times the squared width, which is about the blocks in one crossing."""
_THRIFTY_WASTE = 75.0
"""A `waste` beyond which Euler's steps are far cheaper."""


class Scalar(blocks.Method):
    def __init__(self, problem: fk.Problem, settings: blocks.Settings) -> None:
        motion = blocks.motion_of(problem)
        frame = Frame.of(np.eye(1))
        geometry = blocks.geometry_of(problem, frame, settings.levels)
        if not geometry.is_aligned:
            raise Inapplicable(
                "on a line, the sets and levels must be fixed thresholds on the state"
            )
        starts, gap = _gap_of(geometry, blocks.starts_of(problem)[:, 0])
        self._low, self._high = low, high = cut_off(problem, gap, starts)
        self._fit = fit = Lamperti.of(problem, motion, low.place, starts[0], high.place)
        # By Girsanov's theorem, the path's density against Brownian motion is the exponential of
        # the change in A, less the integral of this rate.
        self._rate = fit.unit_drift.map(lambda a: (a * a + a.deriv()) / 2)
        rates = [*self._rate.extremes(), *(fit.unit_drift([0.0, fit.width]) ** 2 / 2)]
        # The margin covers round-off, and keeps the bounds apart if the rate is constant.
        margin = 1e-9 * max(map(abs, rates)) + 1e-12 / fit.width**2
        self._rates = min(rates) - margin, max(rates) + margin
        self._derivatives = fit.unit_drift.map(lambda a: a.deriv()).extremes()
        if max(*map(abs, rates), *map(abs, self._derivatives)) * fit.width**2 > _MAX_STIFFNESS:
            raise Inapplicable(
                "the drift is too steep for the noise somewhere between "
                f"{low.place:g} and {high.place:g}"
            )
        self.waste = 0.0 if gap[0].fate and gap[1].fate else self._waste(problem, starts[0])
        if settings.thrifty and self.waste:
            if callable(problem.start) or problem.dynamics.shocks:
                raise Inapplicable("it would have to guess how far a random start or a jump can go")
            if self.waste > _THRIFTY_WASTE:
                raise Inapplicable("it is slow if the drift grows steep on a side with no barrier")
        self._geometry = geometry.warped(fit.warp)
        self._settings = settings
        to_reach = self._geometry.distance(REACH, [fit.warp(starts[0])])
        self._longest = settings.block or blocks.horizon_block(problem, to_reach)
        self.ceiling = extremes.ceiling_within(problem, [low.place], [high.place])
        if callable(motion.noise):
            self.chart = Chart(frame, fit)
        else:
            self.chart = Chart(Frame.of(np.sum(np.square(motion.noise)) * np.eye(1)))

    def _waste(self, problem: fk.Problem, start: float) -> float:
        """The Poisson points that the cutoffs call for, in the process's own unit of time."""
        drift = self._fit.unit_drift
        value = self._fit.warp(start)
        pace = drift(value)[0] ** 2 + abs(drift.map(lambda a: a.deriv())(value)[0])
        pace += 1 / (problem.horizon or math.inf) + self._fit.width**-2
        return float(np.ptp(self._rates) / pace)

    def _tables(self) -> list[ArrayLike]:
        """The first items of the routines' data, in the order that `scalar_blocks` names them."""
        fit, settings = self._fit, self._settings
        series = fit.to_unit, fit.from_unit, fit.unit_drift, fit.unit_drift.integral(), self._rate
        return [
            *(each.table() for each in series),
            [0.0, fit.width, self._low.fate, self._high.fate, settings.locate],
            [
                *self._rates,
                *self._derivatives,
                settings.block is not None,
                self._geometry.has_levels,
            ],
        ]

    def bridges(self, start: Floats, longest: float, rng: np.random.Generator) -> blocks.Bridges:
        from fkrare_exact.methods.scalar_blocks import draw_bridges

        origin = self.chart.variables(np.array([self._low.place]))
        for barrier, beyond in (
            (self._low, origin - start),
            (self._high, start - origin - self._fit.width),
        ):
            if beyond[0] > 0 and barrier.fate == fates.CUT_OFF:
                raise fk.SimulationError(fates.FAULTS[fates.CUT_OFF])
        routine = draw_bridges(*self._tables(), cost=120.0)
        ends, layers = blocks.bridges_from(routine, start - origin, longest, rng)
        return ends, layers + origin

    def step(self, here: fk.Position) -> fk.Move:
        from fkrare_exact.methods.scalar_blocks import draw_block
        from fkrare_exact.regions.crossing import decider

        low = self._low
        high = self._high
        watching = self._geometry.has_levels
        routine = draw_block(
            *self._tables(),
            decider(self._geometry, locate=self._settings.locate) if watching else 0.0,
            self._fit.drift.table(),
            self._fit.noise.table(),
            cost=400.0 if watching else 120.0,
        )
        value = np.ravel(here.state)[0]
        here.require(
            (low.place <= value) & (value <= high.place),
            f"A path starts or lands outside the interval from {low.place:g} to {high.place:g}, "
            "on which exact simulation has fitted the drift and the noise. Use euler-adaptive.",
        )
        inputs = [value, here.time, self.shortened(here, self._longest), here.peak]
        inputs += blocks.twist_gradient(here)
        fate, peak, elapsed, end, *fitted, log_weight = here.call(routine, inputs, 7)
        if here.twist and not here.problem.dynamics.shocks:
            fate = np.where(fate == fates.CUT_OFF, fates.FAILED, fate)  # it was pushed there
        coordinates = [np.clip(end, low.place, high.place)]
        state = blocks.shaped(here, coordinates)
        there = here.at(state if np.shape(here.state) == () else np.stack(coordinates))
        self._check_fit(there, *fitted)
        return blocks.finish(
            here,
            state,
            elapsed,
            fate,
            peak if watching else None,
            log_weight if here.twist else None,
        )

    def _check_fit(self, there: fk.Position, drift: Array, noise: Array) -> None:
        """Compare the fits with the user's functions where a block ends.

        No grid finds every narrow feature, but paths find those that matter.
        """
        motion = blocks.motion_of(there.problem)
        when = self._fit.quick or there.rng.random() < _SPOT_CHECKS
        true_drift = np.sum(there.evaluate(motion.drift, when=when))
        variance = np.sum(np.square(there.evaluate(motion.noise, when=when)))
        fits = abs(true_drift - drift) <= FIT * (abs(drift) + self._fit.typical_drift) + 1e-300
        fits = fits & (abs(variance - noise * noise) <= FIT * variance)
        there.require(
            fits | np.logical_not(when),
            "The drift or the noise has a feature too narrow for exact simulation to have fitted. "
            "Bring the barriers closer together, or use euler-adaptive.",
        )


def _gap_of(geometry: Geometry, starts: Floats) -> tuple[Floats, tuple[Barrier, Barrier]]:
    """The starts that the sets leave free, and the one interval that they are in."""
    gaps = geometry.gaps()
    inside = [starts[(low.place < starts) & (starts < high.place)] for low, high in gaps]
    used = [index for index, places in enumerate(inside) if len(places)]
    if len(used) == 1:
        return inside[used[0]], gaps[used[0]]
    if used or len(gaps) != 1:
        raise Inapplicable("on a line, all starts must be in one gap between the sets")
    ends = [each.place for each in gaps[0] if math.isfinite(each.place)]
    return np.array([np.mean(ends)]), gaps[0]
