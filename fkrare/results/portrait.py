"""The figure of an importance function."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from fkrare.results.figures import new_figure
from fkrare.typing import Floats, Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

LogValues = Callable[[Floats, Numeric], Floats]
_LABEL = "log10 probability from there"
_POINTS = 160
"""Along each side of a map."""
_PATHS, _PATH_NUMBERS = 12, 6000
"""How many paths are kept for the figure, and about the most numbers in them."""
_NUMBER, _TIME, _VALUE, _STATE = range(4)


@attrs.frozen(eq=False)
class Portrait:
    """What a figure of an importance function needs, beside the function.

    Parameters
    ----------
    numbers : mapping of str to array
        Those that `of` made. They may be among others, such as all of a twist's `numbers`.
    names : sequence of str, optional
        Those of the coordinates. By default they are numbered.
    """

    numbers: Mapping[str, Floats]
    names: Sequence[str] | None = None

    @classmethod
    def of(cls, points: Floats) -> "Portrait":
        """Keep the first few of some paths to the event.

        Parameters
        ----------
        points : array
            A row for each point of each path, in order: the path's number from 0, the time, the
            function's value, and the coordinates.

        Returns
        -------
        Portrait
            Its `numbers` are to be saved with the function's.
        """
        last = min(_PATH_NUMBERS // points.shape[1], len(points) - 1)
        kept = points[:, _NUMBER] < min(_PATHS, points[last, _NUMBER] + 1)
        return cls({"paths": points[kept]})

    def draw(self, log_values: LogValues, title: str, *, timed: bool) -> "Figure":
        """Draw a curve, a map with the paths on it, or for many coordinates the paths alone.

        Parameters
        ----------
        log_values : callable
            `log_values(states, times)` gives the function at states of the shape (n, size), with
            NaN where nothing is to be drawn.
        title : str
            The figure's title.
        timed : bool
            Whether the function depends on time.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        figure = new_figure()
        points = self.numbers["paths"]
        (axes,) = figure.axes
        size = points.shape[1] - _STATE
        axes.set_title(title + " at time 0" * (timed and size == 2))
        if size == 1 and not timed:
            states = np.linspace(points[:, _STATE].min(), points[:, _STATE].max(), 4 * _POINTS)
            axes.plot(states, log_values(states[:, np.newaxis], 0.0) / math.log(10))
            axes.set_xlabel(self._names[0], parse_math=False)
            axes.set_ylabel(_LABEL)
            return figure
        # Time and a coordinate, or the two coordinates that move most.
        moving = np.sort(
            _STATE + np.argsort(-np.ptp(points[:, _STATE:], axis=0), kind="stable")[:2]
        )
        across, up = moving if size > 1 else (_TIME, _STATE if size else _VALUE)
        colours: ScalarMappable
        if size in (1, 2):
            colours = self._map(axes, log_values, (across, up))
        else:  # a slice would pass through states that no path has
            powers = points[:, _VALUE] / math.log(10)
            colours = axes.scatter(points[:, across], points[:, up], c=powers, s=14, zorder=3)
        for number in np.unique(points[:, _NUMBER]):
            path = points[points[:, _NUMBER] == number]
            colour = "w" if size in (1, 2) else "0.6"
            axes.plot(path[:, across], path[:, up], color=colour, linewidth=0.8)
        labels = {_TIME: "time", _VALUE: "log probability"} | dict(enumerate(self._names, _STATE))
        axes.set_xlabel(labels[across], parse_math=False)
        axes.set_ylabel(labels[up], parse_math=False)
        figure.colorbar(colours, label=_LABEL)
        return figure

    @property
    def _names(self) -> list[str]:
        if self.names:
            return ["".join(filter(str.isprintable, each)) for each in self.names]
        size = self.numbers["paths"].shape[1] - _STATE
        return ["state"] if size == 1 else [f"x[{k}]" for k in range(size)]

    def _map(self, axes: "Axes", log_values: LogValues, columns: tuple[int, int]) -> "QuadMesh":
        points = self.numbers["paths"]
        timed = columns[0] == _TIME
        ranges = (np.linspace(points[:, k].min(), points[:, k].max(), _POINTS) for k in columns)
        grids = np.meshgrid(*ranges)
        across, up = (grid.ravel() for grid in grids)
        values = log_values(np.stack([up] if timed else [across, up], axis=1), across * timed)
        lowest = 1.3 * points[:, _VALUE].min() / math.log(10) - 0.1
        axes.grid(visible=False)
        powers = values.reshape(_POINTS, -1) / math.log(10)
        return axes.pcolormesh(*grids, powers, vmin=lowest, vmax=0, rasterized=True)
