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
from fkrare.problems.numbers import Floats

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@attrs.define
class Allowance:
    """Nominal nanoseconds that one thread may still spend on replays."""

    credit: float
    has_seen_hit: bool = False
    batch: int = 0

    def replays(self, cost: float) -> int:
        """A fraction is rounded up in that share of batches, or short ones would never have any."""
        return math.floor(self.credit / cost + self.batch * _GOLDEN_RATIO % 1)


class Guard:
    """`height` is that of `code.sweep.Outputs`. The ledger must have all its nodes."""

    def __init__(self, ledger: Ledger, witnesses: Sequence[Witness], height: Reader) -> None:
        self._witnesses, self._height, self._first_note = witnesses, height, ledger.length
        self._cost = sum(each.cost for each in witnesses)
        self._lengths = {
            number: sum(each.size for each in logged(site.draw))
            for witness in witnesses
            for number, site in witness.notes.items()
        }

    def review(self, records: Floats, allowance: Allowance) -> None:
        """Replay the first hit whatever it costs, and other steps for half of the credit."""
        count = math.ceil(allowance.replays(self._cost) / 2) if self._witnesses else 0
        if count <= 0 and (allowance.has_seen_hit or not self._witnesses):
            return
        heights = np.where(records[:, 0], self._height(records.swapaxes(0, 1)), math.inf)
        hits = np.argwhere(heights == HIT)[: not allowance.has_seen_hit].tolist()
        places = list(hits)
        if count > 0:
            # The highest step, the very first, and then a lane of each record from the latest back.
            sound = [(slot, lane) for lane, slot in np.argwhere(heights.T <= HIT).tolist()]
            sound.sort(key=lambda place: (place[1], place[0] != PERIODIC, -place[0]))
            highest = sorted(sound, key=heights.__getitem__)[-1:]
            if count == 1 and allowance.batch % 2:  # or no ordinary step would have a turn
                highest = []
            places += list(dict.fromkeys(highest + sound))[:count]
        allowance.has_seen_hit |= bool(hits)
        for slot, lane in places:
            allowance.credit -= self._cost
            self._replay_sound(records[slot, :, lane])

    def _replay_sound(self, column: Floats) -> None:
        for witness in self._witnesses:
            try:
                witness.replay(column, self._notes(column))
            except ProblemError as error:
                raise Mismatch(
                    witness.role, f"compiled code gave a value where Python fails: {error}"
                ) from error

    def faulty_column(self, records: Floats) -> Floats:
        """Of a lane that broke a check."""
        return next(each for each in records[FAULTY].T if each[0] and self._height(each) > HIT)  # type: ignore[no-any-return]

    def explain(self, column: Floats, calls: int) -> None:
        """Replay the first few calls of a step that broke a check, which may raise its cause."""
        for witness in self._witnesses[:calls]:
            witness.replay(column, self._notes(column))

    def _notes(self, column: Floats) -> list[tuple[int, Floats]] | None:
        """The draws that were made in loops, or None if they did not all fit."""
        length, notes = int(column[self._first_note]), column[self._first_note + 1 :]
        if length > len(notes):
            return None
        found, first = [], 0
        while first < length:
            number = int(notes[first])
            found.append((number, notes[first + 1 : first + 1 + self._lengths[number]]))
            first += 1 + self._lengths[number]
        return found
