"""The figure of a learned function."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Floats, Numeric
from fkrare_learning.network import Network
from fkrare_learning.scores import BEFORE, REACH
from fkrare_learning.tracks import Tracks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

_LABEL = "log10 probability from there"
_POINTS = 160
"""Along each side of a map."""
_PATHS, _PATH_NUMBERS = 12, 6000
"""How many paths are kept for the figure, and about the most numbers in them."""
NUMBER, TIME, VALUE, STATE = range(4)
"""The columns of a network's "paths", which has a row for each point of each."""


def draw(network: Network) -> "Figure":
    figure, points = fk.new_figure(), network.numbers["paths"]
    (axes,), size = figure.axes, points.shape[1] - STATE
    axes.set_title("Learned importance")
    if size == 1 and not network.features.horizon:
        _curve(axes, network, points)
        return figure
    # Time and a coordinate, or the two coordinates that move most.
    moving = np.sort(STATE + np.argsort(-np.ptp(points[:, STATE:], axis=0), kind="stable")[:2])
    across, up = moving if size > 1 else (TIME, STATE if size else VALUE)
    colours: ScalarMappable
    if size in (1, 2):
        colours = _map(axes, network, points, (across, up))
    else:  # a slice would pass through states that no path has
        colours = axes.scatter(
            points[:, across], points[:, up], c=points[:, VALUE] / math.log(10), s=14, zorder=3
        )
    for number in np.unique(points[:, NUMBER]):
        path = points[points[:, NUMBER] == number]
        axes.plot(
            path[:, across], path[:, up], color="w" if size in (1, 2) else "0.6", linewidth=0.8
        )
    labels = {TIME: "time", VALUE: "log probability"} | dict(
        enumerate(_names(network, size), STATE)
    )
    axes.set_xlabel(labels[across], parse_math=False)
    axes.set_ylabel(labels[up], parse_math=False)
    figure.colorbar(colours, label=_LABEL)
    return figure


def rows_of(tracks: Tracks) -> Floats:
    """The first few tracks of a twisted kernel, with the columns that are named above."""
    particles = tracks.particles
    numeric = particles.states.dtype != object
    states = (
        particles.states.reshape(len(particles), -1) if numeric else np.zeros((len(particles), 0))
    )
    rows = np.column_stack([tracks.owners, particles.times, tracks.values, states])
    count = min(_PATHS, tracks.owners[min(_PATH_NUMBERS // rows.shape[1], len(rows) - 1)] + 1)
    return np.asarray(rows[tracks.owners < count], float)


def as_numbers(names: Sequence[str] | None) -> dict[str, list[int]]:
    """The names of the coordinates as code points, since a saved function holds only numbers."""
    printable = ("".join(filter(str.isprintable, each)) for each in names or ())
    return {"names": [*map(ord, "\n".join(printable))]} if names else {}


def _names(network: Network, size: int) -> list[str]:
    if "names" in network.numbers:
        return "".join(chr(int(each)) for each in network.numbers["names"]).split("\n")
    return ["state"] if size == 1 else [f"x[{k}]" for k in range(size)]


def _values(network: Network, states: Floats, times: Numeric) -> Floats:
    """The function's values to the base 10, with the true value in `reach`, and NaN in `before`."""
    with np.errstate(all="ignore"):
        scores = network.values(states.reshape(-1, *network.features.shape), times)
        values = network.log_values(states, times, scores, network.numbers) / math.log(10)
    if not network.features.horizon:
        values[network.features.scores.gap(scores, REACH) <= 0] = 0
    return np.where(network.features.scores.gap(scores, BEFORE) <= 0, math.nan, values)


def _curve(axes: "Axes", network: Network, points: Floats) -> None:
    states = np.linspace(points[:, STATE].min(), points[:, STATE].max(), 4 * _POINTS)
    axes.plot(states, _values(network, states[:, np.newaxis], 0.0))
    axes.set_xlabel(_names(network, 1)[0], parse_math=False)
    axes.set_ylabel(_LABEL)


def _map(axes: "Axes", network: Network, points: Floats, columns: tuple[int, int]) -> "QuadMesh":
    """With a horizon, a map of two coordinates is for the time 0."""
    grids = np.meshgrid(
        *(np.linspace(points[:, k].min(), points[:, k].max(), _POINTS) for k in columns)
    )
    across, up = (grid.ravel() for grid in grids)
    timed = columns[0] == TIME
    values = _values(network, np.stack([up] if timed else [across, up], axis=1), across * timed)
    lowest = 1.3 * points[:, VALUE].min() / math.log(10) - 0.1
    if network.features.horizon and not timed:
        axes.set_title("Learned importance at time 0")
    axes.grid(visible=False)
    return axes.pcolormesh(
        *grids, values.reshape(_POINTS, -1), vmin=lowest, vmax=0, rasterized=True
    )
