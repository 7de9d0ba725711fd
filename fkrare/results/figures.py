"""Making and saving figures. matplotlib is imported only when one is drawn."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from fkrare.errors import OptionError
from fkrare.results.text import format_log, printable
from fkrare.storage import files, outputs
from fkrare.typing import FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DECADE = math.log(10)
Destination = FilePath | None
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".eps")


def new_figure(rows: int = 1, columns: int = 1) -> "Figure":
    """Make a pyplot figure with a grid of axes, in the style of fkrare's own plots.

    Parameters
    ----------
    rows : int, default 1
        The number of rows of axes.
    columns : int, default 1
        The number of columns of axes.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. Its `axes` are listed row by row.
    """
    from matplotlib import pyplot

    from fkrare.results.notebook_figure import NotebookFigure

    size = 1.2 + 5.2 * columns, 0.8 + 3.4 * rows
    figure, _ = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", FigureClass=NotebookFigure
    )
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure


def axes_for(ax: "Axes | None", path: Destination) -> "Axes":
    """Choose the axes for a `plot` method that takes both a path and an `ax`.

    Parameters
    ----------
    ax : matplotlib.axes.Axes or None
        The user's own axes, if any.
    path : path or None
        The file that the user asked for, if any.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were given, or else those of a `new_figure`.

    Raises
    ------
    OptionError
        If both are given, or `ax` is something else.
    """
    from matplotlib.axes import Axes

    if ax is None:
        return new_figure().axes[0]
    if not isinstance(ax, Axes):
        raise OptionError(f"ax must be one of matplotlib's axes, not {type(ax).__name__}.")
    if path is not None:
        raise OptionError("Give a path or `ax`, not both. Your own figure has `savefig`.")
    return ax


def finished(axes: "Axes", path: Destination) -> "Figure":
    return save_figure(cast("Figure", axes.figure), path)


def show_powers_of_ten(axes: "Axes", name: str = "probability") -> None:
    """For heights that are logs to the base 10. A log axis could not go below 1e-308."""
    from matplotlib.ticker import MaxNLocator

    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(
        lambda y, _: f"$10^{{{y:.0f}}}$" if y and not y % 1 else format_log(y * DECADE, 2)
    )
    axes.set_ylabel(name)


def mark_ends(axes: "Axes", paths: Sequence[Floats]) -> None:
    """Each path has a row for each of its points, and two columns."""
    for row, marker, size, name in ((0, "o", 30, "start"), (-1, "*", 90, "event")):
        points = np.array([each[row] for each in paths])
        colour = "C3" if row else "k"
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=size,
            c=colour,
            marker=marker,
            edgecolors="w",
            linewidths=0.5,
            zorder=5,
            clip_on=False,
            label=name,
        )


def label(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def check_figure_path(path: Destination) -> None:
    """Find out before the work that its figure could not be saved."""
    if path is None:
        return
    if Path(path).suffix.lower() not in _FORMATS and not files.is_stream(path):
        raise OptionError(f"Cannot draw to {path}: end its name with {', '.join(_FORMATS)}.")
    files.check_writable(path)


def save_figure(figure: "Figure", path: Destination) -> "Figure":
    """Write a figure to a file, and close it in pyplot.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure to write.
    path : path or None
        A name that ends with .png, .svg, .pdf, .jpg or .eps. With None nothing is written, and the
        figure stays open.

    Returns
    -------
    matplotlib.figure.Figure
        The same figure.

    Raises
    ------
    OptionError
        If the name has another ending.
    StorageError
        If the file cannot be written.
    """
    from matplotlib import pyplot

    if path is not None:
        pyplot.close(figure)
        check_figure_path(path)
        suffix = Path(path).suffix.lower()
        image = io.BytesIO()
        figure.savefig(image, dpi=130, format=suffix[1:] if suffix in _FORMATS else "png")
        outputs.write(path, image.getvalue())
    return figure
