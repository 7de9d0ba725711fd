"""Lamperti's transform, which gives a diffusion on an interval unit noise.

For dX = b dt + s dW, the new variable is the integral of 1 / s, and by Itô's formula its drift is b
/ s - s' / 2.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Function
from fkrare_exact.methods.piecewise import Piecewise
from fkrare_exact.regions.conditions import Inapplicable

_GRID, _SLOW_GRID = 4097, 1025
"""How many even points a fit is checked at: for plain arithmetic, and for a slower function."""
FIT = 1e-7
"""How far a fit may be from the user's function before a run stops."""


@attrs.frozen(eq=False)
class Lamperti:
    """Fits on the interval from `low` to `high`, where the new variable goes from 0 to `width`."""

    low: float
    high: float
    drift: Piecewise
    noise: Piecewise
    to_unit: Piecewise
    from_unit: Piecewise
    unit_drift: Piecewise
    typical_drift: float
    quick: bool
    """Whether the user's functions are plain arithmetic."""

    @classmethod
    def of(
        cls, problem: fk.Problem, motion: fk.DiffusionTerm, low: float, start: float, high: float
    ) -> "Lamperti":
        drift, quick = _on_arrays(problem, motion.drift, "drift")
        noises, also_quick = _on_arrays(problem, motion.noise, "noise")
        quick = quick and also_quick
        varies = callable(motion.noise)
        grid = _grid(low, start, high, _GRID if quick else _SLOW_GRID)

        def noise(places: Floats) -> Floats:
            values = np.linalg.norm(noises(places), axis=0)
            if not values.all():
                raise Inapplicable(f"the noise vanishes at {places[values.argmin()]:g}")
            return np.asarray(values)

        # The noise is fitted more closely than the drift, since its fit is differentiated.
        drift_fit = Piecewise.fit(lambda x: drift(x)[0], grid, 1e-13, "the drift")
        noise_fit = Piecewise.fit(noise, grid, 1e-14, "the noise", least=0.0)
        noise_derivative = noise_fit.map(lambda piece: piece.deriv())
        to_unit = Piecewise.fit(lambda x: 1 / noise(x), grid, 1e-14, "the noise", 0.0).integral()
        units = to_unit(grid)
        units[0] = 0.0
        from_unit = Piecewise.fit(
            lambda z: _solve(to_unit, noise, z, grid), units, 1e-13, "the noise", noise(grid).min()
        )
        if np.any(abs(from_unit(units) - grid) > FIT / 10 * noise(grid) * units[-1]):
            raise Inapplicable("the noise ranges over too many orders of magnitude")

        def unit_drift(values: Floats) -> Floats:
            places = np.clip(from_unit(values), low, high)
            return np.asarray(drift(places)[0] / noise(places) - noise_derivative(places) / 2)

        # Where the two terms cancel, what is left is their round-off.
        terms = np.median(abs(drift(grid)[0] / noise(grid)) + abs(noise_derivative(grid)))
        name = "the drift, or the derivative of the noise," if varies else "the drift"
        # The derivative of a fit has lost digits, so less is asked where the noise varies.
        unit_fit = Piecewise.fit(unit_drift, units, 1e-10 if varies else 1e-13, name, terms)
        typical = float(np.median(np.abs(drift(grid))))
        return cls(low, high, drift_fit, noise_fit, to_unit, from_unit, unit_fit, typical, quick)

    @property
    def width(self) -> float:
        return float(self.from_unit.edges[-1])

    def warp(self, place: float) -> float:
        """The new variable. Beyond the interval it goes on at unit slope."""
        inside = min(max(place, self.low), self.high)
        if inside == self.high:
            return self.width + (place - inside)
        return (inside > self.low) * float(self.to_unit(inside)[0]) + (place - inside)

    def unwarp(self, values: Floats) -> Floats:
        inside = np.clip(values, 0.0, self.width)
        return np.asarray(self.from_unit(inside.ravel()).reshape(inside.shape) + (values - inside))


def _grid(low: float, start: float, high: float, points: int) -> Floats:
    """Even points, and graded ones about the start and the barriers, one of which may be far."""
    steps = np.geomspace(1e-7, 1, points // 4) * (high - low)
    graded = [place + side * steps for place in (low, start, high) for side in (-1, 1)]
    if low * high > 0:
        graded.append(np.geomspace(low, high, points // 4))
    return np.unique(np.clip(np.concatenate([np.linspace(low, high, points), *graded]), low, high))


def _solve(
    to_unit: Piecewise, noise: Callable[[Floats], Floats], values: Floats, grid: Floats
) -> Floats:
    """Invert the transform by Newton's method, from a linear interpolation of it."""
    known = np.union1d(grid[:: len(grid) // 64], to_unit.edges)
    places = np.interp(values, to_unit(known), known)
    width = to_unit(grid[-1])
    for _ in range(30):
        misses = to_unit(places) - values
        places = np.clip(places - misses * noise(places), grid[0], grid[-1])
        if np.all(np.abs(misses) <= 1e-9 * width):
            break
    # Newton's method doubles the digits, so one more step takes 1e-9 to round-off.
    return np.clip(places - (to_unit(places) - values) * noise(places), grid[0], grid[-1])


def _on_arrays(
    problem: fk.Problem, coefficient: Function | Floats, role: str
) -> tuple[Callable[[Floats], Floats], bool]:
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
