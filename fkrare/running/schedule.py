"""How many replicates each batch holds. It depends on the seed, never on clocks or workers."""

import math

import attrs

from fkrare.running.tally import Tally

# A full batch is long enough to hide Python's overhead, and small enough to stay in the cache.
_FULL_EFFORT = 2e8
_FULL_WIDTH = 2**16
_GROWTH = 4
_RAMP = 16


@attrs.frozen
class Schedule:
    """Batches start at one replicate and grow, one at a time, until their cost is known.

    From then on every size is `fixed` in advance, so batches can run side by side. They ramp up
    to the full size slowly, so that a short run does not overshoot by much.
    """

    full: int | None = None
    fixed_at: int = 0

    @property
    def fixed(self) -> bool:
        return self.full is not None

    def size(self, index: int) -> int:
        if self.full is None:
            return int(_GROWTH**index)
        return math.ceil(self.full * min((index - self.fixed_at + 1) / _RAMP, 1))

    def after(self, tally: Tally) -> "Schedule":
        if self.fixed:
            return self
        load = max(tally.effort / _FULL_EFFORT, max(tally.width, tally.replicates) / _FULL_WIDTH)
        full = math.ceil(tally.replicates / load)
        return self if self.size(tally.batches) * _RAMP < full else Schedule(full, tally.batches)
