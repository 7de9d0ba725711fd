"""The figure of an importance function."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from fkrare.results.figures import Destination, axes_for, finished, mark_ends, show_powers_of_ten
from fkrare.results.trajectories import Trajectory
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
_SHOWN = 4
"""More paths than this hide one another."""
_HALF = math.log10(0.5)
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

    def draw(
        self,
        log_values: LogValues,
        title: str,
        *,
        timed: bool,
        path: Destination = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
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
        path : path, optional
            The image file to write. By default the figure is only returned.
        ax : matplotlib.axes.Axes, optional
            Axes of your own to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        axes = axes_for(ax, path)
        points = self.numbers["paths"]
        size = points.shape[1] - _STATE
        axes.set_title(title + " at time 0" * (timed and size == 2))
        if size == 1 and not timed:
            states = np.linspace(points[:, _STATE].min(), points[:, _STATE].max(), 4 * _POINTS)
            axes.plot(states, log_values(states[:, np.newaxis], 0.0) / math.log(10))
            axes.set_xlabel(self._names[0], parse_math=False)
            axes.axhline(_HALF, color="C3", linestyle="--", linewidth=1, label="one half")
            axes.legend()
            show_powers_of_ten(axes, "probability from there")
            return finished(axes, path)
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
        numbers = _shown(points) if size in (1, 2) else np.unique(points[:, _NUMBER])
        paths = [points[points[:, _NUMBER] == each][:, [across, up]] for each in numbers]
        for each in paths:  # a dark edge shows on the light colours too
            axes.plot(*each.T, color="0.15" if size in (1, 2) else "0.6", linewidth=1.8)
        for each in paths:
            axes.plot(*each.T, color="w", linewidth=0.8)
        mark_ends(axes, paths)
        axes.legend()
        labels = {_TIME: "time", _VALUE: "log probability"} | dict(enumerate(self._names, _STATE))
        axes.set_xlabel(labels[across], parse_math=False)
        axes.set_ylabel(labels[up], parse_math=False)
        axes.figure.colorbar(colours, ax=axes, label=_LABEL)
        return finished(axes, path)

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
        if np.any(powers < _HALF) and np.any(powers > _HALF):
            axes.contour(*grids, np.maximum(powers, lowest), [_HALF], colors="C3", linestyles="--")
            axes.plot([], [], "C3--", label="one half")
        return axes.pcolormesh(*grids, powers, vmin=lowest, vmax=0, rasterized=True)


def _shown(points: Floats) -> Floats:
    """The numbers of a few paths. Neighbours may be copies, so they are taken far apart."""
    numbers = np.unique(points[:, _NUMBER])
    return numbers[:: math.ceil(len(numbers) / _SHOWN) or 1]


def paths_in(numbers: Mapping[str, Floats]) -> list[Trajectory]:
    """A few of those that a function's numbers keep for its figure."""
    points = numbers.get("paths", np.zeros((0, _STATE)))
    tables = [points[points[:, _NUMBER] == k] for k in _shown(points)]
    return [
        Trajectory(
            x[:, _TIME],
            x[:, _STATE:] if x.shape[1] > _STATE else np.empty(len(x), object),
            x[:, _VALUE],
            1 / len(tables),
        )
        for x in tables
    ]
