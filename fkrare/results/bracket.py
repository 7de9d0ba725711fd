"""What a result keeps of how it was solved."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from fkrare.results.arrays import BY_VALUE
from fkrare.results.uncertainty import Interval
from fkrare.typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen
class Bracket:
    """The range that a solved answer lies in. For a quantile it is of the probability there.

    Attributes
    ----------
    is_proved : bool
        False if it is only the range in which the value settled, as more states or shorter steps of
        time were taken.
    """

    is_proved: bool
    _rounds: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    """Rows of the number of states, and the logs of the two ends with those."""

    @property
    def states(self) -> int:
        """How many states it was solved on."""
        return int(self._rounds[-1, 0])

    @property
    def interval(self) -> Interval:
        """Its two ends."""
        return Interval(*self._rounds[-1, 1:].tolist())

    def __str__(self) -> str:
        ends = "surely holds the answer" if self.is_proved else "is where the value settled"
        return f"on {self.states:,} state{'s' * (self.states != 1)}; the interval {ends}"


def draw_rounds(bracket: Bracket, axes: "Axes") -> None:
    states, low, high = bracket._rounds.T
    with np.errstate(invalid="ignore"):  # an answer of 0 has no relative width
        widths = np.maximum(-np.expm1(low - high), np.finfo(float).eps)
    axes.plot(states, np.log10(widths), "o-")
    axes.update_datalim([(0, 0)])
    axes.set(xlabel="states", ylabel="log10 of the bracket's relative width", title="Convergence")
