"""A diffusion on a line between two barriers, from its drift and noise alone.

Lamperti's transform gives it unit noise and a drift a = A'. Beyond the barriers, where no path
that counts has been, a is held at its last value, so that all the bounds are global.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import fkrare as fk
from fkrare_exact.methods import blocks
from fkrare_exact.methods.piecewise import Floats, Piecewise
from fkrare_exact.regions import fates
from fkrare_exact.regions.conditions import Inapplicable
from fkrare_exact.regions.frame import Frame
from fkrare_exact.regions.geometry import REACH

_GRID, _SLOW_GRID = 4097, 1025
"""Even points at which a fit is checked, for a function that takes all at once, or each singly."""
_SPOT_CHECKS = 1 / 32
"""The part of the blocks at whose end a slow function is compared with its fit."""
_MAX_STIFFNESS = 1e8


class Scalar(blocks.Method):
    def __init__(self, problem: fk.Problem, settings: blocks.Settings) -> None:
        process, start = problem.process, float(np.ravel(problem.example_state())[0])
        assert isinstance(process, fk.Diffusion)
        if problem.depends_on_time(process.drift) or problem.depends_on_time(process.noise):
            raise Inapplicable("the drift and the noise must not take `t`")
        geometry = blocks.geometry_of(problem, Frame.of(np.eye(1)), settings.levels)
        if not geometry.is_aligned:
            raise Inapplicable(
                "on a line, the sets and levels must be fixed thresholds on the state"
            )
        self._low, self._high = low, high = geometry.barriers(start)
        if fates.NEITHER in (low.fate, high.fate):
            raise Inapplicable(
                "a diffusion on a line needs a barrier on each side of its start (add one far "
                "away, or describe it as an fkrare_exact.GradientDiffusion)"
            )
        (drift, quick) = _on_arrays(problem, process.drift, "drift")
        (noise, also_quick) = _on_arrays(problem, process.noise, "noise")
        self._quick = quick and also_quick
        grid = _grid(low.place, start, high.place, _GRID if self._quick else _SLOW_GRID)
        *self._fits, self._to_unit, self._from_unit, self._drift = _lamperti(
            drift, noise, grid, varies=callable(process.noise)
        )
        self._typical_drift = float(np.median(np.abs(drift(grid))))
        self._width = width = float(self._from_unit.edges[-1])
        self._rate = self._drift.map(lambda a: (a * a + a.deriv()) / 2)
        rates = [*self._rate.extremes(), *(self._drift([0.0, width]) ** 2 / 2)]
        margin = 1e-9 * max(map(abs, rates))
        self._rates = min(rates) - margin, max(rates) + margin
        self._slopes = self._drift.map(lambda a: a.deriv()).extremes()
        if max(*map(abs, rates), *map(abs, self._slopes)) * width**2 > _MAX_STIFFNESS:
            raise Inapplicable(
                "the drift is too steep for the noise somewhere between the barriers"
            )
        self._geometry, self._settings = geometry.warped(self._warp), settings
        to_reach = self._geometry.distance(REACH, [self._warp(start)])
        self._longest = settings.block or blocks.horizon_block(problem, to_reach)

    def _warp(self, place: float) -> float:
        inside = min(max(place, self._low.place), self._high.place)
        if inside == self._high.place:
            return self._width + (place - inside)
        return (inside > self._low.place) * float(self._to_unit(inside)[0]) + (place - inside)

    def step(self, here: fk.Position) -> fk.Move:
        from fkrare_exact.methods.scalar_blocks import draw_block
        from fkrare_exact.regions.crossing import decider

        low, high, settings = self._low, self._high, self._settings
        watching = self._geometry.has_levels
        series = self._to_unit, self._from_unit, self._drift, self._drift.integral(), self._rate
        routine = draw_block(
            *(each.table() for each in series),
            [0.0, self._width, low.fate, high.fate, settings.locate],
            [*self._rates, *self._slopes, settings.block is not None, watching],
            decider(self._geometry, locate=settings.locate) if watching else 0.0,
            *(each.table() for each in self._fits),
            cost=400.0 if watching else 120.0,
        )
        value = np.ravel(here.state)[0]
        here.require(
            (low.place <= value) & (value <= high.place),
            f"A path starts outside the barriers {low.place:g} and {high.place:g}. Exact "
            "simulation needs all starts between the same two; use euler-bridge.",
        )
        inputs = [value, here.time, blocks.until_horizon(here, self._longest), here.peak]
        inputs += blocks.twist_slopes(here)
        fate, peak, elapsed, end, *fitted, log_weight = here.call(routine, inputs, 7)
        state = blocks.shaped(here, [np.clip(end, low.place, high.place)])
        self._check_fit(here.at(state if np.shape(here.state) == () else np.stack(state)), *fitted)
        return blocks.finish(
            here,
            state,
            elapsed,
            fate,
            peak if watching else None,
            log_weight if here.twist else None,
        )

    def _check_fit(self, there: fk.Position, drift: Any, noise: Any) -> None:
        """No grid finds every narrow feature, but paths find those that matter."""
        process = there.problem.process
        assert isinstance(process, fk.Diffusion)
        when = self._quick or there.rng.random() < _SPOT_CHECKS
        true_drift = np.sum(there.evaluate(process.drift, when=when))
        variance = np.sum(np.square(there.evaluate(process.noise, when=when)))
        fits = abs(true_drift - drift) <= 1e-7 * (abs(drift) + self._typical_drift) + 1e-300
        fits = fits & (abs(variance - noise * noise) <= 1e-7 * variance)
        there.require(
            fits | np.logical_not(when),
            "The drift or the noise has a feature too narrow for exact simulation to have fitted. "
            "Bring the barriers closer together, or use euler-bridge.",
        )


def _grid(low: float, start: float, high: float, points: int) -> Floats:
    """Even, and also graded about the start and the barriers, one of which may be far away."""
    steps = np.geomspace(1e-7, 1, points // 4) * (high - low)
    graded = [place + side * steps for place in (low, start, high) for side in (-1, 1)]
    return np.unique(np.clip(np.concatenate([np.linspace(low, high, points), *graded]), low, high))


def _lamperti(drift: Any, noises: Any, grid: Floats, *, varies: bool) -> tuple[Piecewise, ...]:
    """Fits of the drift and the noise; the maps to the unit-noise variable and back; its drift."""
    low, high = grid[0], grid[-1]

    def noise(places: Floats) -> Floats:
        values = np.linalg.norm(noises(places), axis=0)
        if not values.all():
            raise Inapplicable(f"the noise vanishes at {places[values.argmin()]:g}")
        return np.asarray(values)

    drift_fit = Piecewise.fit(lambda x: drift(x)[0], grid, 1e-13, "the drift")
    noise_fit = Piecewise.fit(noise, grid, 1e-14, "the noise")
    slope = noise_fit.map(lambda piece: piece.deriv())
    to_unit = Piecewise.fit(lambda x: 1 / noise(x), grid, 1e-14, "1 / noise").integral()
    units = to_unit(grid)
    units[0] = 0.0
    from_unit = Piecewise.fit(lambda z: _solve(to_unit, noise, z, grid), units, 1e-13, "the noise")

    def unit_drift(values: Floats) -> Floats:
        places = np.clip(from_unit(values), low, high)
        return np.asarray(drift(places)[0] / noise(places) - slope(places) / 2)

    name = "the drift, or the slope of the noise," if varies else "the drift"
    unit_fit = Piecewise.fit(unit_drift, units, 1e-10 if varies else 1e-13, name)
    return drift_fit, noise_fit, to_unit, from_unit, unit_fit


def _solve(to_unit: Piecewise, noise: Callable[[Floats], Floats], values: Floats, grid: Any) -> Any:
    """Invert the transform by Newton's method, from the edges of pieces on which it is tame."""
    known = np.union1d(grid[:: len(grid) // 64], to_unit.edges)
    places = np.interp(values, to_unit(known), known)
    for _ in range(30):
        change = (to_unit(places) - values) * noise(places)
        places = np.clip(places - change, grid[0], grid[-1])
        if np.all(np.abs(change) <= 1e-9 * (grid[-1] - grid[0])):
            break
    return np.clip(places - (to_unit(places) - values) * noise(places), grid[0], grid[-1])


def _on_arrays(problem: fk.Problem, coefficient: Any, role: str) -> tuple[Any, bool]:
    """The coefficient as a function from n places to the shape (outputs, n), and if it is quick."""
    shape = problem.state_shape
    try:
        formula = (
            fk.Formula.of(problem.bound(coefficient), shape) if callable(coefficient) else None
        )
    except fk.ProblemError:
        formula = None
    example = problem.evaluate(coefficient, problem.example_state())
    if example.size != 1 and (role == "drift" or example.shape[:-1] != (1,)):
        raise Inapplicable(f"the {role} does not return one number")

    def evaluate(places: Floats) -> Floats:
        if formula is not None:
            with np.errstate(all="ignore"):
                found = formula.evaluate([places])
            rows = found if formula.shape else [found]
        elif callable(coefficient):
            states = (np.reshape(x, shape) if shape else x for x in places.tolist())
            rows = np.transpose([problem.evaluate(coefficient, x).ravel() for x in states])
        else:
            rows = example.ravel()
        values = np.array([np.broadcast_to(row, places.shape) for row in rows], dtype=float)
        if not np.abs(values).max() < math.inf:
            place = places[np.isfinite(values).all(axis=0).argmin()]
            raise Inapplicable(f"the {role} is NaN or infinite at {place:g}")
        return values

    return evaluate, formula is not None or not callable(coefficient)
