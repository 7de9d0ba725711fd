"""The rule under which a sweep lists outcomes, and the rows by which a loop steers it."""

from typing import ClassVar, Literal

import attrs

from fkrare.programs.rules import LaneRule
from fkrare.typing import Array, Numeric

FLOOR, UNTIL, ARMED, CHANCE, TOTAL, LOST, SLACK, MORE, CHOICES = range(9)
MOST_DRAWS = 32
"""The most that one step may make. With two outcomes each they could not all be listed."""


@attrs.frozen
class Branching(LaneRule):
    """Makes each sweep take one outcome of a step, in place of a random one. Every lane stops.

    A loop sets a lane's state and time, and sweeps it again for as long as there are `MORE`. The
    rule's rows have these names in `fkrare.compiled`:

    `FLOOR`
        The loop sets it. Outcomes that are less likely are lumped together, and are `LOST`.
    `UNTIL`
        The loop sets it, for a wait. It is the time at the end.
    `ARMED`
        Whether an excursion has left `before`. The loop sets it, and the sweep brings it up to
        date.
    `CHANCE`, `SLACK`
        The outcome's probability, or a jump's rate, and a bound on the relative round-off in that.
        The chance of what is lost is an upper bound.
    `TOTAL`
        The sum of the chances of all the outcomes: 1, or the total rate of the jumps.
    `CHOICES`
        This row and all later ones say which outcome is next. They are -inf for the first, and are
        so again after the last.

    Parameters
    ----------
    kind : {"start", "move", "wait"}
        What the step is: the start; a step of a chain, or a jump that takes no time; or a wait with
        no move, at whose end resets may be due and the horizon may have come.
    """

    kind: Literal["start", "move", "wait"]
    rows: ClassVar[int] = CHOICES + MOST_DRAWS

    def apply(self, importance: Numeric, rows: list[Array]) -> tuple[list[Array], Numeric]:
        return rows, True
