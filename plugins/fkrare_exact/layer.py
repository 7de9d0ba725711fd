"""One layered Brownian bridge, for use by hand."""

import math
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_exact.layers import tightening
from fkrare_exact.layers.operations import Bounds

_LEAST_PROBABILITY = 1e-11


def staying_probability(
    low: float, high: float, start: float, end: float, duration: float
) -> float:
    """That a standard Brownian bridge stays inside (low, high). Either may be infinite."""
    if math.isnan(low) or math.isnan(high):
        raise fk.OptionError("low and high must not be NaN.")
    return tightening.stay(float(low), float(high), *_checked(start, end, duration))


@attrs.frozen
class Layer:
    """A standard Brownian bridge whose minimum and maximum are each known to lie in an interval.

    Each method draws more about the same path, given all that is known, and returns new layers.
    Its `rng` is a Generator, or a seed for one.
    """

    start: float
    end: float
    duration: float
    minimum: tuple[float, float]
    maximum: tuple[float, float]

    def __attrs_post_init__(self) -> None:
        _checked(self.start, self.end, self.duration)
        bounds = [*self.minimum, *sorted((self.start, self.end)), *self.maximum]
        if len(bounds) != 6 or not all(np.less_equal(bounds[:-1], bounds[1:])):
            raise fk.OptionError(
                "A layer's `minimum` is an interval below both ends, and its `maximum` one above."
            )

    @classmethod
    def sample(cls, start: float, end: float, duration: float, *, rng: Any = None) -> "Layer":
        """Draw finite intervals for the extremes of the bridge from `start` to `end`."""
        start, end, duration = _checked(start, end, duration)
        bounds = start, end, -math.inf, min(start, end), max(start, end), math.inf
        return cls._of(tightening.narrow(bounds, duration, np.random.default_rng(rng)), duration)

    @property
    def probability(self) -> float:
        """That a bridge between these ends has its extremes in these intervals."""
        return max(tightening.probability(self._bounds, float(self.duration)), 0.0)

    def refine(self, cut: float, *, rng: Any = None) -> "Layer":
        """Find which side of `cut` the extreme is on, of the two, whose interval holds it."""
        if math.isnan(cut):
            raise fk.OptionError("cut must not be NaN.")
        self._check_precision()
        duration, rng = float(self.duration), np.random.default_rng(rng)
        return self._of(tightening.refine(self._bounds, duration, float(cut), rng), duration)

    def bisect(self, time: float | None = None, *, rng: Any = None) -> tuple["Layer", "Layer"]:
        """Draw the path at `time`, by default halfway, and the layers before and after it."""
        before = self.duration / 2 if time is None else float(time)
        if not 0 < before < self.duration:
            raise fk.OptionError(f"time must be between 0 and {self.duration:g}, not {time}.")
        self._check_precision()
        after = self.duration - before
        left, right = tightening.bisect(self._bounds, before, after, np.random.default_rng(rng))
        return self._of(left, before), self._of(right, after)

    @classmethod
    def _of(cls, bounds: Bounds, duration: float) -> "Layer":
        return cls(bounds[0], bounds[1], duration, bounds[2:4], bounds[4:])

    @property
    def _bounds(self) -> Any:
        return tuple(map(float, (self.start, self.end, *self.minimum, *self.maximum)))

    def _check_precision(self) -> None:
        if self.probability < _LEAST_PROBABILITY:
            raise fk.SimulationError(
                f"This layer has a probability below {_LEAST_PROBABILITY:g}, so round-off would "
                "decide what is drawn from it. Bisect before refining this far."
            )


def _checked(start: float, end: float, duration: float) -> tuple[float, float, float]:
    if not (math.isfinite(start) and math.isfinite(end) and 0 < duration < math.inf):
        raise fk.OptionError(
            f"A bridge needs finite ends and a positive duration, not {start}, {end}, {duration}."
        )
    return float(start), float(end), float(duration)
