"""The class of fkrare's figures. It has a file of its own, since pyplot is slow to import."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A notebook shows it once, though it is both a cell's value and open in pyplot."""

    def _repr_html_(self) -> Any:
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return super()._repr_html_()
