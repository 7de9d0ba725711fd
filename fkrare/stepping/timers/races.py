"""Two ways to find when each random timer would fire, and which of its copies.

Each has the `waits` at which a step must end, and flags of whether the timers `ring` then.
"""

import math
from collections.abc import Sequence

import numpy as np

from fkrare.compiler.graph.traced import real, where
from fkrare.stepping.position import Position, timer_clocks_of
from fkrare.stepping.timers.copies import Copies, without
from fkrare.typing import Array, Numeric

TAPED_HAZARD = 2.0
"""A step on a tape ends once a timer, or the rates, have met this much. So the learning is shown
the ages on the way through a long wait."""
_TINY = 1e-300


class ByEnds:
    """For a plain path. Each copy's end is drawn when it starts, and is kept until the lane stops.

    The particle that leaves the lanes has only its ages, so its copies have different futures.
    """

    log_weight = None

    def __init__(self, here: Position, randoms: Sequence[Copies]) -> None:
        self._left = {each: each.drawn(here, each.left) for each in randoms}
        self.waits = [np.min(where(x.live, left, math.inf)) for x, left in self._left.items()]
        self.ring = [True] * len(randoms)

    def end(self, wait: Array, fired: Sequence[Array]) -> list[Array]:
        """Flags of the copy that fired, if any did, for each timer."""
        chosen = []
        for (copies, left), own in zip(self._left.items(), fired, strict=True):
            chosen.append(copies.live & (left <= wait) & own)
            later = where(copies.live, np.maximum(left - wait, _TINY), 0.0)
            self._left[copies] = without(later, chosen[-1])
        return chosen

    def left(self, timers: Sequence[Copies]) -> list[Array]:
        return [self._left.get(each, each.left) for each in timers]


class ByHazards:
    """For a tape or a twist. A timer is a jump whose rate is the sum of its copies' hazards.

    It fires when the integral of that reaches an exponential gap. A twist multiplies the rate by
    one of the `factors`, but a tape gives the same path under any twist.
    """

    def __init__(
        self, here: Position, randoms: Sequence[Copies], limit: Numeric, factors: Array | None
    ) -> None:
        self._here = here
        self._randoms = randoms
        self._factors = factors
        self._clocks = clocks = timer_clocks_of(here)
        self.log_weight: Numeric | None = None
        scales = np.ones(len(randoms)) if factors is None else factors
        gaps = clocks.left if clocks else [here.rng.standard_exponential() / x for x in scales]
        most = TAPED_HAZARD if clocks else math.inf
        pairs = list(zip(randoms, gaps, strict=True))
        found = [copies.until(here, np.minimum(gap, most), limit).wait for copies, gap in pairs]
        self.waits = [where(each < limit, each, math.inf) for each in found]
        self.ring = [gap <= most for gap in gaps]

    def end(self, wait: Array, fired: Sequence[Array]) -> list[Array]:
        if not fired:
            return []
        here, clocks = self._here, self._clocks
        winner = np.stack(fired)
        uniform = clocks.choice(winner) if clocks else here.rng.random()
        met = [each.until(here, math.inf, wait, uniform) for each in self._randoms]
        used = np.stack([each.hazard for each in met])
        if clocks:
            clocks.use(used, winner)
        if (factors := self._factors) is not None:
            self.log_weight = np.sum((factors - 1) * used - real(winner) * np.log(factors))
        return [each.chosen & own for each, own in zip(met, fired, strict=True)]
