"""Epsilon-strong Brownian paths: a chain of boxes that surely hold the path."""

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

import fkrare as fk
from fkrare_exact.layer import Layer
from fkrare_exact.layers import tightening
from fkrare_exact.layers.operations import END, MAX_HIGH, MIN_LOW, SIZE, START
from fkrare_exact.regions import crossing, fates
from fkrare_exact.regions.conditions import Inapplicable, condition_of
from fkrare_exact.regions.frame import Frame
from fkrare_exact.regions.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Floats = NDArray[np.float64]
Set = fk.Region | Callable[..., Any]
_MAX_LAYERS = 20_000_000
_SEGMENTS_PER_VARIANCE = 2.0


class Skeleton:
    """One path of standard Brownian motion, which reveals more of itself on demand.

    Every answer is drawn given all the earlier ones, so bounds only ever shrink.

    Parameters
    ----------
    start : number or vector
    duration : float
    end : number or vector, optional
        Makes the path a bridge.
    rng : Generator or seed, optional
    """

    def __init__(
        self, start: ArrayLike, duration: float, *, end: ArrayLike | None = None, rng: Any = None
    ) -> None:
        self._rng, self._shape = np.random.default_rng(rng), np.shape(start)
        if len(self._shape) > 1 or not np.size(start) or not 0 < duration < math.inf:
            raise fk.OptionError("start must be a number or a vector, and duration positive.")
        if end is None:
            end = np.add(start, math.sqrt(duration) * self._rng.standard_normal(self._shape))
        if np.shape(end) != self._shape:
            raise fk.OptionError("start and end must have the same length.")
        ends = zip(np.ravel(start), np.ravel(end), strict=True)
        layers = [Layer.sample(first, last, duration, rng=self._rng) for first, last in ends]
        self._layers = np.array([[(x.start, x.end, *x.minimum, *x.maximum) for x in layers]])
        self._times = np.array([0.0, duration])

    def __len__(self) -> int:
        """The number of segments."""
        return len(self._layers)

    def __repr__(self) -> str:
        return f"<Skeleton of {len(self):,} segments, tolerance {self.tolerance:.3g}>"

    @property
    def times(self) -> Floats:
        """The ends of the segments, from 0."""
        return self._times.copy()

    @property
    def values(self) -> Floats:
        """The path at `times`."""
        return self._shaped(np.vstack([self._layers[:1, :, START], self._layers[:, :, END]]))

    @property
    def lower(self) -> Floats:
        """For each segment, a bound below the path."""
        return self._shaped(self._layers[:, :, MIN_LOW])

    @property
    def upper(self) -> Floats:
        """For each segment, a bound above the path."""
        return self._shaped(self._layers[:, :, MAX_HIGH])

    @property
    def tolerance(self) -> float:
        """How far any coordinate can be from the middle of its bounds."""
        return float((self.upper - self.lower).max() / 2)

    def tighten(self, tolerance: float, *, between: tuple[float, float] | None = None) -> None:
        """Bisect until the path is known to `tolerance`, everywhere or between two times."""
        first, last = (0.0, self._times[-1]) if between is None else between
        if not (tolerance > 0 and 0 <= first < last <= self._times[-1]):
            raise fk.OptionError(
                f"Give a positive tolerance, and increasing times from 0 to {self._times[-1]:g}."
            )
        layers = _SEGMENTS_PER_VARIANCE * (last - first) / tolerance**2 * self._layers.shape[1]
        if layers > _MAX_LAYERS or tolerance < 1e-6 * math.sqrt(last):
            raise fk.OptionError(
                f"A tolerance of {tolerance:g} would take about {layers:.1g} layers, or times too "
                "close for floats. Loosen it, or tighten only `between` two times."
            )
        while True:
            radii = tightening.narrow_all(self._layers, np.diff(self._times), self._rng)
            wanted = (radii > tolerance) & (self._times[1:] > first) & (self._times[:-1] < last)
            if not wanted.any():
                return
            segments = np.flatnonzero(wanted)
            self._bisect(segments, (self._times[segments] + self._times[segments + 1]) / 2)

    def at(self, time: float) -> Any:
        """The path at a time, which becomes one of `times`."""
        if not 0 <= time <= self._times[-1]:
            raise fk.OptionError(f"time must be from 0 to {self._times[-1]:g}, not {time}.")
        index = int(np.searchsorted(self._times, time))
        if self._times[index] != time:
            self._bisect(np.array([index - 1]), np.array([float(time)]))
        return self.values[index]

    def enters(self, region: Set) -> bool:
        """Whether the path is ever in a region, or where a predicate holds."""
        return self.first_entry(region, None) is not None

    def first_entry(self, reach: Set, before: Set | None) -> Literal["reach", "before"] | None:
        """Which of two disjoint sets the path enters first, if either."""
        size = self._layers.shape[1]
        try:
            fails, hits = (condition_of(each, self._shape, lambda f: f) for each in (before, reach))
            geometry = Geometry.of(Frame.of(np.eye(size)), fails, hits, keep_all=True)
        except Inapplicable as reason:
            raise fk.ProblemError(f"The crossing cannot be decided: {reason}.") from None
        trail = np.zeros((crossing.MAX_SEGMENTS + crossing.MAX_DEPTH, 1 + SIZE * (size + 1)))
        decide = crossing.decider(geometry, locate=False, trail=trail)
        times, layers, fate = [self._times[:1]], [], fates.NEITHER
        for first, last, known in zip(self._times, self._times[1:], self._layers, strict=False):
            parts, ends = known[np.newaxis], np.array([last])
            if fate == fates.NEITHER:
                clock = [first, last, first, first, last, last]
                inputs = [last - first, -math.inf, *known.flat, *clock]
                fate, _, _, count, *_ = decide(inputs, crossing.VALUES + size + 1, self._rng)
                if fate in fates.FAULTS:
                    raise fk.ProblemError(fates.FAULTS[fate])
                found = trail[: int(count), 1:].reshape(-1, size + 1, SIZE).copy()
                parts, ends = found[:, :size], found[:, size, END]
            times.append(ends)
            layers.append(parts)
        self._times, self._layers = np.concatenate(times), np.concatenate(layers)
        return None if fate == fates.NEITHER else "reach" if fate == fates.REACHED else "before"

    def __add__(self, later: "Skeleton") -> "Skeleton":
        """This path and then another, which must start where this one ends."""
        if not isinstance(later, Skeleton):
            return NotImplemented
        if not np.array_equal(self.values[-1], later.values[0]):
            raise fk.OptionError(
                f"The second path starts at {later.values[0]}, but the first ends at "
                f"{self.values[-1]}. Start it from `first.values[-1]`."
            )
        joined = object.__new__(Skeleton)
        joined._rng, joined._shape = self._rng, self._shape
        joined._times = np.concatenate([self._times, self._times[-1] + later._times[1:]])
        joined._layers = np.concatenate([self._layers, later._layers])
        return joined

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Each coordinate's known points, inside its layers."""
        size = self._layers.shape[1]
        figure = fk.new_figure(rows=size)
        for index, axes in enumerate(figure.axes):
            layers = self._layers[:, index]
            for low, high, alpha, label in ((2, 5, 0.25, "stays in"), (3, 4, 0.3, "covers")):
                axes.stairs(
                    *(layers[:, high], self._times),
                    baseline=layers[:, low],
                    fill=True,
                    color="C0",
                    alpha=alpha,
                    label=f"the path surely {label} this",
                )
            known = self.values.reshape(-1, size)[:, index]
            axes.plot(self._times, known, ".", color="black", markersize=2, label="known points")
            axes.set(xlabel="time", ylabel=f"coordinate {index}" if self._shape else "value")
            axes.use_sticky_edges = False
            axes.autoscale()
        figure.axes[0].legend()
        return fk.save_figure(figure, path)

    def _shaped(self, table: Floats) -> Floats:
        return table.reshape(-1, *self._shape).copy()

    def _bisect(self, segments: NDArray[np.intp], times: Floats) -> None:
        befores, afters = times - self._times[segments], self._times[segments + 1] - times
        parts = tightening.bisect_all(self._layers[segments], befores, afters, self._rng)
        self._layers[segments] = parts[:, 0]
        self._layers = np.insert(self._layers, segments + 1, parts[:, 1], axis=0)
        self._times = np.insert(self._times, segments + 1, times)
