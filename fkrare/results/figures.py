"""Making and saving figures. matplotlib is imported only when one is drawn."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from fkrare.errors import OptionError
from fkrare.results.text import printable
from fkrare.storage import files, outputs
from fkrare.typing import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

    size = 1.2 + 5.2 * columns, 0.8 + 3.4 * rows
    figure, _ = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure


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
