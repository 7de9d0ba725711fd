"""The panel of paths to the event."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fkrare.results.figures import label, mark_ends
from fkrare.results.trajectories import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_NAMED = 4000, 6


def coordinate_names(names: Sequence[str] | None, size: int) -> list[str]:
    usual = [f"x[{k}]" for k in range(size)] if size > 1 else ["state"]
    return [label(each) for each in names or usual]


def draw_paths(
    axes: "Axes",
    paths: Sequence[Trajectory],
    names: Sequence[str] | None,
    title: str = "Typical paths to the event",
) -> None:
    """Two coordinates are drawn in their plane, and any other number against the time."""
    is_numeric = paths[0].states.dtype != object
    tables = [
        x.states.reshape(len(x.times), -1) if is_numeric else x.importance[:, None] for x in paths
    ]
    size = tables[0].shape[1]
    names = coordinate_names(names, size) if is_numeric else ["importance"]
    are_counts = all(np.array_equal(table, np.rint(table)) for table in tables)
    style = "steps-post" if are_counts and size != 2 else "default"
    moving = np.sort(
        np.argsort(-np.ptp(np.concatenate(tables), axis=0), kind="stable")[:_MOST_NAMED]
    )
    heaviest = max(each.weight for each in paths)
    drawn = []
    for each, table in zip(paths, tables, strict=True):
        kept = np.unique(np.linspace(0, len(table) - 1, _MOST_POINTS).astype(np.intp))
        points = (table if size == 2 else np.column_stack([each.times, table[:, moving]]))[kept]
        if size > 2:  # each coordinate has a colour of its own
            axes.set_prop_cycle(None)
        alpha = 0.25 + 0.55 * each.weight / heaviest
        lines = axes.plot(points[:, 0], points[:, 1:], linewidth=1, alpha=alpha, drawstyle=style)
        drawn.append(points)
    if size > 2:
        for line in axes.legend(lines, [names[k] for k in moving]).get_lines():
            line.set(alpha=1, linewidth=2)
    else:
        mark_ends(axes, drawn)
        axes.legend()
    across, up = ("time", "state") if size > 2 else ("time", *names)[-2:]
    axes.set(xlabel=across, ylabel=up, title=title)
