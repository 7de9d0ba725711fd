"""Making and saving figures. matplotlib is imported only when one is drawn."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

from fkrare.errors import OptionError
from fkrare.results import files
from fkrare.results.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Destination = str | os.PathLike[str] | None
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".eps")


def new_figure(rows: int = 1, columns: int = 1) -> "Figure":
    """A pyplot figure with a grid of axes, in the style of fkrare's own plots."""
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
    """Write the figure, if there is a path, and then let pyplot forget it."""
    from matplotlib import pyplot

    if path is not None:
        pyplot.close(figure)
        check_figure_path(path)
        suffix, image = Path(path).suffix.lower(), io.BytesIO()
        figure.savefig(image, dpi=130, format=suffix[1:] if suffix in _FORMATS else "png")
        files.write(path, image.getvalue())
    return figure
