"""The guard: steps that the lanes took, replayed through the user's own Python with the same draws.

It reads the records that a sweep writes (see `code.sweep`), so it checks the very machine code
that the run uses, at states that the run visits, and takes no random number from it.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.compiler.code.sweep import FAULTY, HIT, PERIODIC
from fkrare.compiler.reading.drawing import logged
from fkrare.compiler.witness import Ledger, Mismatch, Reader, Witness
from fkrare.errors import ProblemError
from fkrare.typing import Floats

OPENING_CREDIT = 2e6
"""Nominal nanoseconds that a new kernel's guard may spend before it has earned any."""
_SHARE = 0.002
"""The guard's share of the nominal time in the lanes. On cold caches it takes five times that."""
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@attrs.define
class Allowance:
    """Nominal nanoseconds that one thread may still spend on replays."""

    credit: float
    has_seen_hit: bool = False
    batch: int = 0

    def earn(self, effort: float) -> None:
        self.credit += _SHARE * effort

    def replays(self, cost: float) -> int:
        """How many replays of this cost the credit pays for.

        A fraction is rounded up in that share of batches, or short batches would never have a
        replay. Multiples of the golden ratio spread those batches evenly, with no random number.
        """
        return math.floor(self.credit / cost + self.batch * _GOLDEN_RATIO % 1)


class Guard:
    """Chooses which recorded steps of one program to replay, and replays them.

    `height` reads that of `code.sweep.Outputs`. The ledger must already have all its nodes.
    """

    def __init__(self, ledger: Ledger, witnesses: Sequence[Witness], height: Reader) -> None:
        self._witnesses = witnesses
        self._height = height
        self._first_note = ledger.length
        self._cost = sum(each.cost for each in witnesses)
        self._lengths = {
            number: sum(each.size for each in logged(site.draw))
            for witness in witnesses
            for number, site in witness.notes.items()
        }

    def review(self, records: Floats, highest: float, allowance: Allowance) -> None:
        """Replay the first hit whatever it costs, and other steps for half of the credit."""
        if not self._witnesses:
            return
        count = max(math.ceil(allowance.replays(self._cost) / 2), 0)
        first_hit = highest == HIT and not allowance.has_seen_hit
        if not (count or first_hit):
            return
        # The very first step, and then a lane of each record from the latest back.
        slots = [PERIODIC, *range(len(records) - 1, PERIODIC, -1), *range(PERIODIC)]
        # Records are (slots, length, lanes), and this gives a column for each lane of each slot.
        columns = records[slots].transpose(1, 2, 0).reshape(records.shape[1], -1)
        # Unused lanes get the height of a fault, so that both are left out.
        heights = np.where(columns[0], self._height(columns), math.inf)
        places = np.flatnonzero(heights <= HIT).tolist()
        # The highest goes before them, but leaves some turns to ordinary steps.
        if places and (first_hit or count > 1 or allowance.batch % 2 == 0):
            places.insert(0, places.pop(heights[places].argmax()))
        allowance.has_seen_hit |= HIT in heights[places[:1]]
        for place in places[: first_hit + count]:
            allowance.credit -= self._cost
            self._replay_sound(columns[:, place])

    def _replay_sound(self, column: Floats) -> None:
        """Replay a step that broke no check, so that an error in Python is a mismatch."""
        notes = self._notes(column)
        for witness in self._witnesses:
            try:
                witness.replay(column, notes)
            except ProblemError as error:
                raise Mismatch(
                    witness.role, f"compiled code gave a value where Python fails: {error}"
                ) from error
            witness.check_ambiguity(column, notes)

    def faulty_column(self, records: Floats) -> Floats:
        """The record of a lane that broke a check."""
        return next(each for each in records[FAULTY].T if each[0] and self._height(each) > HIT)  # type: ignore[no-any-return]

    def explain(self, column: Floats, calls: int) -> None:
        """Replay the first few calls of a step that broke a check, which may raise its cause."""
        for witness in self._witnesses[:calls]:
            witness.replay(column, self._notes(column))

    def _notes(self, column: Floats) -> list[tuple[int, Floats]] | None:
        """The draws that were made in loops, or None if they did not all fit."""
        length = int(column[self._first_note])
        notes = column[self._first_note + 1 :]
        if length > len(notes):
            return None
        found = []
        first = 0
        while first < length:
            number = int(notes[first])
            found.append((number, notes[first + 1 : first + 1 + self._lengths[number]]))
            first += 1 + self._lengths[number]
        return found
