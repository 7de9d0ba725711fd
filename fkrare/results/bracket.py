"""What a result keeps of how it was solved."""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from fkrare.problems.numbers import Floats
from fkrare.results.arrays import BY_VALUE
from fkrare.results.text import format_log
from fkrare.results.uncertainty import Interval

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
        ends = "bounds on the answer" if self.is_proved else "the range in which the value settled"
        return f"on {self.states:,} state{'s' * (self.states != 1)}; the interval is {ends}"


def draw_rounds(bracket: Bracket, axes: "Axes") -> None:
    states, *ends = bracket._rounds.T
    for name, logs in zip(("lower end", "upper end"), ends, strict=True):
        axes.plot(
            states, np.where(np.isfinite(logs), logs / math.log(10), np.nan), "o-", label=name
        )
    title = f"Convergence to {format_log(bracket.interval.log_low)}"
    axes.set(xscale="symlog", xlabel="states", ylabel="log10 of the answer", title=title)
    axes.legend()
