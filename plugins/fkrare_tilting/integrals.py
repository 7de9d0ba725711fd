"""The time average of a function of a diffusion."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

import fkrare as fk
from fkrare.typing import Array, Floats, Numeric
from fkrare_tilting.averages import Average, AveragingDiffusion, Event
from fkrare_tilting.changes import DriftChange

_POINTS, _WIDTH = 4001, 40.0
"""The grid of the eigenvalue problem: its points, and half its width in units of the spread."""
_DECAY = 16.0
"""By how many powers of e an eigenfunction has fallen at the ends of the window that holds it."""


def time_average(
    process: fk.Diffusion,
    time: float,
    *,
    start: ArrayLike,
    reach: Event,
    function: Callable[[Any], float] | None = None,
) -> fk.Problem:
    """The problem that the time average of a function of a diffusion is in a region.

    The problem's state is the diffusion's, and then the integral so far. Tilts are found, and
    analysed, for a stationary diffusion on a line with constant noise and no walls. Importance
    sampling of any other needs a `Drift`.

    Parameters
    ----------
    process : Diffusion
        The diffusion, whose drift and noise must take the state alone.
    time : float
        The length of time to average over.
    start : float or vector
        The state at time 0.
    reach : Region or list of Region
        The event, as a region of the mean itself, such as `fk.Above(1)`, or a list of them for
        their union.
    function : function, optional
        The number to average, as a function of the state. By default it is the state itself, which
        must then have one dimension.

    Returns
    -------
    Problem
        An ordinary problem, which has a subsolution if its tilts can be found.
    """
    if not isinstance(process, fk.Diffusion):
        raise fk.ProblemError(f"time_average takes an fk.Diffusion, not {process!r}.")
    for each in (*process.functions().values(), *([function] if function else [])):
        arguments = [] if isinstance(each, np.ufunc) else _arguments(each)
        if any(argument.default is argument.empty for argument in arguments[1:]):
            raise fk.ProblemError("The functions of a time average take the state alone.")
    return Integral(process, start, function, time).problem(reach)


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in
        return []


class Integral(Average):
    def __init__(
        self,
        process: fk.Diffusion,
        start: ArrayLike,
        function: Callable[..., float] | None,
        time: float,
    ) -> None:
        super().__init__(time, whole=False)
        # As a problem of its own, the path gets the checks and the messages of any other.
        self.path = fk.Problem(process, start=start, reach=fk.Above(0, function), horizon=time)
        self.process = process
        self.function = function
        self.start = self.path.example_state()
        self.score = lambda x: x[-1] / time

    def own_state(self, state: Array) -> Numeric:
        """The diffusion's state, without the integral."""
        return state[:-1] if np.shape(self.start) else state[0]

    @functools.cached_property
    def can_tilt(self) -> bool:
        noise = self.process.noise
        if np.size(self.start) > 1 or callable(noise) or not noise.any() or self.process.walls:
            return False
        # The leading eigenvalue of the plain generator is 0 if the diffusion is stationary.
        return (
            math.isfinite(self.cumulant(0.0)) and abs(self.cumulant(0.0)) < 1e-6 * self._stiffness
        )

    @functools.cached_property
    def _variance(self) -> float:
        return float(np.sum(np.square(np.asarray(self.process.noise))))

    @functools.cached_property
    def _stiffness(self) -> float:
        """The reciprocal of the time that the drift takes to matter beside the noise."""
        start = float(np.ravel(self.start)[0])
        drift = self.process.drift
        for width in 2.0 ** np.arange(-20, 30):
            left, right = self.on(drift, np.array([start - width, start + width]))
            if (left - right) * width >= self._variance:
                break
        return float(self._variance / width**2)

    @functools.cached_property
    def grid(self) -> Floats:
        width = _WIDTH * math.sqrt(self._variance / self._stiffness)
        return np.asarray(np.ravel(self.start)[0] + np.linspace(-width, width, _POINTS))

    @functools.cached_property
    def _drifts(self) -> Floats:
        return self.on(self.process.drift, self.grid)

    @functools.cached_property
    def _terms(self) -> Floats:
        return self.on(self.function, self.grid)

    def on(self, function: Callable[..., Any] | Floats | None, places: Floats) -> Floats:
        """A function of the state, at each of some places on the line."""
        states = (np.reshape(x, 1) if np.shape(self.start) else x for x in places.tolist())
        return np.array([self.path.evaluate(function, x).item() for x in states])

    def leading(
        self, extra: Floats | float, tilt: float, power: float
    ) -> tuple[float, NDArray[np.intp], Floats] | tuple[float, None, None]:
        """The joint cumulant when `extra` is added to the drift, with its eigenfunction.

        By the Feynman-Kac formula it is the leading eigenvalue of the tilted generator. That is
        taken in its symmetric (Schrödinger) form, by differences on two grids, which Richardson's
        rule combines. The results are the eigenvalue, a window of indices into `grid`, and the log
        of the eigenfunction there. If the eigenfunction does not decay within the grid, they are
        infinity and None.
        """
        from scipy.linalg import eigh_tridiagonal

        variance = self._variance
        step = self.grid[1] - self.grid[0]
        with np.errstate(all="ignore"):
            drift = self._drifts + (1 + power) * extra
            potential = tilt * self._terms + power * (power + 1) * extra**2 / (2 * variance)
            potential = potential - (drift**2 / variance + _derivative(drift, step)) / 2
        if not np.isfinite(potential).all():
            return math.inf, None, None
        peak = int(potential.argmax())
        # By the WKB approximation, the eigenfunction decays at this rate away from the wells.
        depth = np.sqrt(np.maximum(potential[peak] - potential - self._stiffness, 0) * 2 / variance)
        fallen = np.cumsum(depth) * step
        wells = np.flatnonzero(depth == 0)
        first = np.searchsorted(fallen, fallen[wells[0]] - _DECAY)
        last = np.searchsorted(fallen, fallen[wells[-1]] + _DECAY)
        if first == 0 or last == _POINTS:
            return math.inf, None, None
        window = np.arange(first, last + 1)
        found = []
        for stride in (1, 2):
            coupling = variance / 2 / (step * stride) ** 2
            diagonal = potential[window[::stride]] - 2 * coupling
            top = (len(diagonal) - 1,) * 2
            root, wave = eigh_tridiagonal(diagonal, np.full(top[0], coupling), False, "i", top)
            found.append((root[0], np.log(np.abs(wave[:: 2 // stride, 0]) + 1e-300)))
        root, wave = ((4 * fine - coarse) / 3 for fine, coarse in zip(*found, strict=True))
        return float(root), window[::2], wave

    def cumulant(self, tilt: float) -> float:
        return self.leading(0.0, tilt, 0.0)[0]

    def _driving(self, tilt: float) -> tuple[list[float], float, float]:
        """A cubic near what the tilt adds to the drift, and the range in which it is fitted."""
        _, window, wave = self.leading(0.0, tilt, 0.0)
        if window is None or wave is None:
            raise fk.OptionError("The tilt is outside the domain of the cumulant function.")
        # The fit is weighted toward where the tilted process spends its time.
        bulk = wave > wave.max() - 10
        places = self.grid[window][bulk]
        wave = wave[bulk]
        # Doob's transform gives the drift: the variance times the derivative of the log.
        extra = self._variance * _derivative(wave, places[1] - places[0])
        extra = extra - self._drifts[window][bulk]
        return (
            polynomial.polyfit(places, extra, 3, w=np.exp(wave - wave.max())).tolist(),
            places[0],
            places[-1],
        )

    def tilted(self, tilt: float) -> "OtherDrift":
        (a, b, c, d), low, high = self._driving(tilt)

        def extra(state: Array) -> Array:
            x = np.clip(state, low, high)  # beyond the fit, it goes on in a straight line
            added: Array = (
                a + x * (b + x * (c + x * d)) + (state - x) * (b + x * (2 * c + 3 * d * x))
            )
            return added

        return OtherDrift(lambda here: [extra(here.state[0]), 0.0], self, extra(self.grid))

    def with_drift(self, drift: Callable[..., ArrayLike]) -> "OtherDrift":
        def extra(here: fk.Position) -> list[Numeric]:
            new = here.evaluate(lambda x: drift(self.own_state(x)), np.shape(self.start))
            assert here.problem.dynamics.diffusion is not None
            old = here.evaluate(here.problem.dynamics.diffusion.drift)
            return [*(np.ravel(new) - old[:-1]), 0.0]

        known = self.on(drift, self.grid) - self._drifts if self.can_tilt else None
        return OtherDrift(extra, self, known)

    def _subsolution(self, tilt: float, edge: float) -> fk.Subsolution:
        """Chernoff's bound, with what the present state will add before the drift forgets it."""
        (a, b, c, d), low, high = self._driving(tilt)
        growth = self.cumulant(tilt)
        n = self.n
        rate = self._stiffness
        origin = float(np.ravel(self.start)[0])
        unit = 1 / (self._variance * n)

        # This is the log of the right eigenfunction over n, by integrating the cubic.
        def ahead(x: float) -> float:
            x = min(max(x, low), high)
            return unit * x * (a + x * (b / 2 + x * (c / 3 + x * d / 4)))

        def bound(x: Sequence[float], t: float) -> float:
            memory = (ahead(x[0]) - ahead(origin)) * min((n - t) * rate, 1.0)
            return tilt * (edge - x[1] / n) - growth * (1 - t / n) - memory

        return fk.Subsolution(bound, n=n)

    def _problem(self, reach: fk.Region, importance: fk.Subsolution | None) -> fk.Problem:
        drift = self.process.drift
        noise = self.process.noise
        function = self.function
        own = self.own_state
        size = np.size(self.start)

        def drifts(x: Array) -> list[Numeric]:
            moves = np.ravel(drift(own(x))) if callable(drift) else np.broadcast_to(drift, size)
            return [*moves, function(own(x)) if function else x[0]]

        def padded(values: Array) -> list[list[float]]:
            """As a matrix, so that the integral draws no noise of its own."""
            rows = values if np.ndim(values) == 2 else np.eye(size) * values
            return [*map(list, rows), [0.0] * np.shape(rows)[1]]

        noises = (lambda x: padded(noise(own(x)))) if callable(noise) else padded(noise)
        event: dict[str, Any] = {"horizon": self.n, "at_horizon": True, "importance": importance}
        sides = zip(self.process.walls or (), (-math.inf, math.inf), strict=False)
        walls = [np.append(np.broadcast_to(side, size), free) for side, free in sides]
        process = AveragingDiffusion(drifts, noises, self, walls=walls or None)
        return fk.Problem(process, start=[*np.ravel(self.start), 0.0], reach=reach, **event)


def _derivative(values: Floats, step: float) -> Floats:
    """Central differences of the fourth order, and of the second at the ends."""
    derivative = np.gradient(values, step, edge_order=2)
    derivative[2:-2] = (4 * derivative[2:-2] - (values[4:] - values[:-4]) / (4 * step)) / 3
    return np.asarray(derivative)


@attrs.frozen(eq=False)
class OtherDrift(DriftChange):
    average: Integral
    on_grid: Floats | None

    def joint_cumulant(self, tilt: float, power: float) -> float | None:
        return None if self.on_grid is None else self.average.leading(self.on_grid, tilt, power)[0]
