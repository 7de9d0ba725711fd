"""One layered Brownian bridge, for use by hand."""

import math
from typing import cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Seed
from fkrare_exact.layers import tightening
from fkrare_exact.layers.inversion import Bounds

_LEAST_PROBABILITY = 1e-11
"""A layer's probability is a difference of numbers of order 1, so below this it has few digits."""


def staying_probability(
    low: float, high: float, start: float, end: float, duration: float
) -> float:
    """The probability that a standard Brownian bridge stays inside an interval.

    Parameters
    ----------
    low, high : float
        The ends of the open interval. Either may be infinite.
    start, end : float
        The values of the bridge at its two ends.
    duration : float
        The time between them, which is positive.

    Returns
    -------
    float
        The probability, to round-off. It is 0 if an end of the bridge is outside the interval.
    """
    if math.isnan(low) or math.isnan(high):
        raise fk.OptionError("low and high must not be NaN.")
    return tightening.stay(float(low), float(high), *_checked(start, end, duration))


@attrs.frozen
class Layer:
    """A standard Brownian bridge whose minimum and maximum are each known to lie in an interval.

    Each method draws more about the same path, given all that is known, and returns new layers.
    `Layer.sample` draws a first one.

    Parameters
    ----------
    start, end : float
        The values of the bridge at its two ends.
    duration : float
        The time between them, which is positive.
    minimum : pair of float
        The interval that holds the minimum. It lies at or below both ends.
    maximum : pair of float
        The interval that holds the maximum. It lies at or above both ends.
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
    def sample(cls, start: float, end: float, duration: float, *, rng: Seed = None) -> "Layer":
        """Draw finite intervals for the extremes of a bridge.

        Parameters
        ----------
        start, end : float
            The values of the bridge at its two ends.
        duration : float
            The time between them, which is positive.
        rng : int, SeedSequence or Generator, optional
            The source of randomness, or its seed. By default it is seeded afresh.

        Returns
        -------
        Layer
            Its two intervals are each at most `0.6 * sqrt(duration)` long.
        """
        start, end, duration = _checked(start, end, duration)
        bounds = start, end, -math.inf, min(start, end), max(start, end), math.inf
        return cls._of(tightening.narrow(bounds, duration, np.random.default_rng(rng)), duration)

    @property
    def probability(self) -> float:
        """The probability that a bridge between these ends has its extremes in these intervals."""
        return max(tightening.probability(self._bounds, float(self.duration)), 0.0)

    def refine(self, cut: float, *, rng: Seed = None) -> "Layer":
        """Draw on which side of a value the minimum or the maximum lies.

        Parameters
        ----------
        cut : float
            The value. It cuts whichever of the two intervals holds it.
        rng : int, SeedSequence or Generator, optional
            The source of randomness, or its seed. By default it is seeded afresh.

        Returns
        -------
        Layer
            The layer with that interval shortened, or an equal one if neither holds `cut`.

        Raises
        ------
        SimulationError
            If the layer is so improbable that round-off would decide the draw.
        """
        if math.isnan(cut):
            raise fk.OptionError("cut must not be NaN.")
        self._check_precision()
        duration = float(self.duration)
        rng = np.random.default_rng(rng)
        return self._of(tightening.refine(self._bounds, duration, float(cut), rng), duration)

    def bisect(self, time: float | None = None, *, rng: Seed = None) -> tuple["Layer", "Layer"]:
        """Draw the path at a time, and the layers before and after it.

        Parameters
        ----------
        time : float, optional
            A time strictly between 0 and `duration`. By default it is halfway.
        rng : int, SeedSequence or Generator, optional
            The source of randomness, or its seed. By default it is seeded afresh.

        Returns
        -------
        tuple of Layer
            The earlier part and the later one, which meet at the value that was drawn.

        Raises
        ------
        SimulationError
            If the layer is so improbable that round-off would decide the draw.
        """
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
    def _bounds(self) -> Bounds:
        return cast(Bounds, tuple(map(float, (self.start, self.end, *self.minimum, *self.maximum))))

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
