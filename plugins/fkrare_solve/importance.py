"""The log of the probability from each state, as a table that compiled code can look up."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEVER = 1000.0
"""A probability of 0 gets a log this far below all others, as an importance must be finite."""
_EXACT, _FINEST = 2.0**52, 1e-9
"""The keys that floats tell apart, and a coordinate's finest spacing as a share of its range."""
_SOON = 1e-15
"""As a share of the horizon, what is added to the time that is left so that it has a log."""


@attrs.frozen(repr=False)
class SolvedImportance(fk.Twist):
    """The log of the probability of the event: ``importance(state)``, and `t` with a horizon.

    It is exact at the states and times in its table. Between the times it is interpolated, and any
    other state gets the value of one beside it.
    """

    @classmethod
    def of(
        cls, states: Floats, shape: tuple[int, ...], times: Floats, table: Floats
    ) -> "SolvedImportance":
        """From the values at some times and states. A state that comes twice has its first."""
        low = states.min(axis=0)
        high = states.max(axis=0)
        gaps = np.diff(np.sort(states, axis=0), axis=0, append=math.inf)
        spacing = np.where(high > low, np.where(gaps > 0, gaps, math.inf).min(axis=0), 1.0)
        spacing = np.maximum(spacing, _FINEST * (high - low))
        sizes = np.rint((high - low) / spacing) + 1
        if np.log(sizes).sum() < math.log(_EXACT):
            factors = np.cumprod(np.append(1, sizes[:0:-1]))[::-1]
        else:  # the box has too many states to number, so a key is a hash
            factors = np.floor(np.random.default_rng(0).random(len(sizes)) * _EXACT / sizes.sum())
        numbers = {
            "box": np.array([low, high, spacing, factors]),
            "shape": np.array([len(shape), *shape], float),
        }
        keys, first = np.unique(_keys(states, numbers["box"]), return_index=True)
        table = np.minimum(table[:, first], 0.0)
        never = table[table > -math.inf].min(initial=0.0) - _NEVER
        return cls(
            numbers=numbers | {"keys": keys, "times": times, "table": np.maximum(table, never)}
        )

    def log_values(
        self, states: Array, time: Array | float, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        keys = numbers["keys"]
        times = numbers["times"]
        table = np.ravel(numbers["table"])
        if np.shape(states)[1] != numbers["box"].shape[1]:
            shape = tuple(self.numbers["shape"][1:].astype(int).tolist())
            raise fk.ProblemError(f"This importance was solved for states of the shape {shape}.")
        column = np.minimum(np.searchsorted(keys, _keys(states, numbers["box"])), len(keys) - 1)
        if len(times) == 1:
            return self.taken(table, column)
        time = np.clip(time, 0.0, times[-1])
        row = np.minimum(np.searchsorted(times[1:], time), len(times) - 2)
        # Near the horizon the probability goes as a power of the time that is left.
        ends = self.taken(times, row), self.taken(times, row + 1), time
        first, last, now = (np.log(times[-1] - each + _SOON * times[-1]) for each in ends)
        share = np.where(first > last, (first - now) / (first - last), 0.0)
        earlier, later = (self.taken(table, (row + k) * len(keys) + column) for k in (0, 1))
        found: Array = earlier + share * (later - earlier)
        return found

    def plot(self, path: FilePath | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the function, in powers of ten.

        Parameters
        ----------
        path : str or path, optional
            The file to save the figure in. By default it is not saved.
        ax : matplotlib.axes.Axes, optional
            Axes of your own to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which can be changed further.
        """
        portrait = fk.Portrait(self.numbers, self.names)
        timed = len(self.numbers["times"]) > 1
        return portrait.draw(self._drawn, "Solved importance", timed=timed, path=path, ax=ax)

    def _drawn(self, states: Floats, times: Floats | float) -> Floats:
        """Its values, with NaN at states that are not in the table or cannot lead to the event."""
        values = self.log_values(states, times, states[:, :0], self.numbers)
        table = self.numbers["table"]
        is_listed = np.isin(_keys(states, self.numbers["box"]), self.numbers["keys"])
        is_never = values <= table.min() + 1e-9 if np.ptp(table) >= _NEVER else False
        return np.where(is_listed & np.logical_not(is_never), values, math.nan)

    def __repr__(self) -> str:
        time = " and t" * (len(self.numbers["times"]) > 1)
        return f"<solved importance of {len(self.numbers['keys']):,} states{time}>"


def _keys(states: Array, box: Array) -> Array:
    low, high, spacing, factors = box
    keys: Array = np.sum(np.rint((np.clip(states, low, high) - low) / spacing) * factors, axis=1)
    return keys
