"""How many replicates each batch holds. It depends on the seed, never on clocks or workers.

Nor does it depend on the error asked for, so a run that is tightened has the batches of one that
aimed there from the start. A run can stop only between batches. Each is therefore a small part of
all that came before it, up to a full size.
"""

import math
import sys

import attrs

from fkrare.running.state.tally import Tally

# A full batch is long enough to hide Python's overhead, and small enough to stay in the cache.
# These are its nominal nanoseconds, and the most particles that it holds.
_FULL_COST = 2e8
_FULL_WIDTH = 2**16
_GROWTH, _UNCOMPILED_GROWTH = 1 / 3, 1 / 8
"""A batch's size over that of all before it. A run overshoots by half of that on average. Compiled
batches grow faster, as their steps are cheap beside the millisecond that it takes to launch one."""
_FIRST_GROWTH, _FEW_NONZERO = 3, 5
"""The same ratio while there are fewer than that many nonzero replicates, as no run ends so
early."""
_KNOWN_LOAD = 1 / 8
"""This part of a full batch is enough work to show what a replicate costs."""
_LEAD = 16
"""Batches of an uncompiled model that may be under way before that is known. None has over 4
replicates at first, and after that none is over a full batch."""


@attrs.frozen
class Schedule:
    """`full` is the largest size. It was `fixed` once there were `fixed_at` batches."""

    full: int | None = None
    fixed_at: int = 0

    @property
    def fixed(self) -> bool:
        return self.full is not None

    def lead(self, *, uncompiled: bool) -> int:
        """How many of the next batches have sizes that no outcome can change any more."""
        return sys.maxsize if self.fixed else _LEAD if uncompiled else 1

    def size(self, index: int, launched: int, *, uncompiled: bool) -> int:
        """Of the batch with that number, before which so many replicates were `launched`."""
        if not (self.fixed or uncompiled):
            return _FIRST_GROWTH * launched + 1
        size = math.ceil(launched * (_UNCOMPILED_GROWTH if uncompiled else _GROWTH)) or 1
        capped = self.full and index >= self.fixed_at + _LEAD * uncompiled
        return min(size, self.full or 1) if capped else size

    def after(self, tally: Tally, *, uncompiled: bool) -> "Schedule":
        """The schedule after these replicates. It is fixed once their cost is known."""
        if self.fixed:
            return self
        load = max(tally.effort / _FULL_COST, max(tally.width, tally.replicates) / _FULL_WIDTH)
        if load < _KNOWN_LOAD and (uncompiled or tally.nonzero < _FEW_NONZERO):
            return self
        return Schedule(math.ceil(tally.replicates / load), tally.batches)
