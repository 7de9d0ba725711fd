"""A skeleton's boxes, against the time and in the plane."""

from typing import TYPE_CHECKING, cast

import numpy as np

import fkrare as fk
from fkrare.typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STAYS, _KNOWN = "the path surely stays in this", "known points"


def draw(
    times: Floats, values: Floats, outer: Floats, inner: Floats, own: "Axes | None", *, named: bool
) -> "Figure":
    """`outer` and `inner` have the shape (2, segments, coordinates)."""
    size = values.shape[1]
    if own and size > 2:
        raise fk.OptionError("One `ax` cannot hold a path of over two coordinates. Leave it out.")
    panels = [own] if own else fk.new_figure(rows=size + (size == 2)).axes
    if size == 2:
        _draw_plane(panels[-1], times, values, outer)
    for index, axes in enumerate(panels[:-1] if size == 2 else panels):
        for bounds, alpha, label in ((outer, 0.25, _STAYS), (inner, 0.3, "it surely covers this")):
            low, high = bounds[:, :, index]
            axes.stairs(high, times, baseline=low, fill=True, color="C0", alpha=alpha, label=label)
        axes.plot(times, values[:, index], ".", color="black", markersize=2, label=_KNOWN)
        axes.set(xlabel="time", ylabel=f"coordinate {index}" if named else "value")
        axes.use_sticky_edges = False
        axes.autoscale()
    panels[0].legend()
    return cast("Figure", panels[0].figure)


def _draw_plane(axes: "Axes", times: Floats, values: Floats, outer: Floats) -> None:
    from matplotlib.collections import PolyCollection

    corners = np.stack([outer[[0, 1, 1, 0], :, 0].T, outer[[0, 0, 1, 1], :, 1].T], axis=-1)
    boxes = PolyCollection(list(corners), array=times[:-1], alpha=0.3, linewidths=0)
    axes.add_collection(boxes)
    axes.figure.colorbar(boxes, ax=axes, label="time")
    axes.plot(*values.T, ".", color="black", markersize=1)
    for point, marker, label in ((values[0], "o", "start"), (values[-1], "s", "end")):
        axes.plot(*point, marker, color="white", markeredgecolor="black", label=label)
    axes.set(xlabel="coordinate 0", ylabel="coordinate 1")
    axes.legend()
