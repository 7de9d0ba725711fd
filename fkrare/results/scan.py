"""One question's answers over a grid of values."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from fkrare.results import estimate
from fkrare.results.answer import Answer
from fkrare.results.estimate import Estimate
from fkrare.results.figures import Destination, axes_for, finished, label
from fkrare.results.tables import as_csv, as_frame, as_html
from fkrare.results.text import columns, printable
from fkrare.storage import outputs, records
from fkrare.typing import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = *estimate.MEASURES, "failure"
"""The columns after those of the grid."""
_DECADES = 1.5
"""Positive numbers that span so many are drawn on a log scale."""


@attrs.frozen(kw_only=True)
class ScanPoint:
    """One point of the grid.

    Attributes
    ----------
    values : mapping
        By name, its value of each parameter.
    failure : str or None
        Why it has no `result`.
    """

    values: Mapping[str, Any] = attrs.field(hash=False)
    failure: str | None = None
    _estimate: Estimate | None = None
    _answer: Answer | None = None

    @property
    def result(self) -> Estimate | None:
        """What `fk.estimate` gave there."""
        return self._estimate or self._answer


def point_of(values: Mapping[str, Any], result: Estimate) -> ScanPoint:
    if isinstance(result, Answer):  # a file is read by the type of its field
        return ScanPoint(values=values, answer=result)
    return ScanPoint(values=values, estimate=result)


@attrs.frozen(repr=False)
class Scan:
    """What `fk.scan` returns. Print it for a table.

    Attributes
    ----------
    points : tuple of ScanPoint
        Each has its `values`, and its `result` or else its `failure`.
    """

    points: tuple[ScanPoint, ...]

    def __attrs_post_init__(self) -> None:
        if not self.points or not self.points[0].values:
            raise ValueError("a scan needs a point")

    @property
    def estimates(self) -> tuple[Estimate, ...]:
        """The results of the points that have one."""
        return tuple(each.result for each in self.points if each.result)

    def to_frame(self) -> Any:
        """Make a table with pandas, which must be installed.

        Returns
        -------
        pandas.DataFrame
            A row for each point. After the parameters come `value`, `std_error`, `rel_error`, the
            95% interval's `low` and `high`, `seconds`, the number of `warnings`, and `failure`.
        """
        return as_frame(self._table())

    def to_csv(self) -> str:
        """Format the table of `to_frame` as CSV.

        Returns
        -------
        str
            A row for each point.
        """
        return as_csv([None if cell != cell else cell for cell in row] for row in self._table())

    def to_json(self) -> str:
        """Format the scan as JSON.

        Returns
        -------
        str
            The text that `save` writes.
        """
        stopped_by = "interrupt" if self._is_unfinished else "grid"
        return records.dumps("scan", {"stopped_by": stopped_by} | records.fields_of(self))

    def save(self, path: FilePath) -> None:
        """Write the scan as JSON, which `fk.load` reads back.

        Parameters
        ----------
        path : path
            The file to write. An earlier result there is replaced.

        Raises
        ------
        StorageError
            If the file cannot be written, or is something else that would be lost.
        """
        outputs.save(path, self.to_json(), finished=not self._is_unfinished)

    @property
    def _is_unfinished(self) -> bool:
        return any(each.failure == UNFINISHED for each in self.points)

    def plot(self, path: Destination = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the value against the first parameter, with a line for each setting of the others.

        Parameters
        ----------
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
        first, *others = self.points[0].values
        lines: dict[str, list[tuple[Any, float, float, float]]] = {}
        for point in self.points:
            if result := point.result:
                interval = result.confidence_interval()
                name = ", ".join(f"{each} = {point.values[each]}" for each in others)
                across = point.values[first]
                across = across if isinstance(across, int | float) else label(str(across))
                lines.setdefault(name, []).append(
                    (across, result.value, interval.low, interval.high)
                )
        for name, rows in lines.items():
            places, values, lows, highs = zip(*sorted(rows), strict=True)
            bars = abs(np.subtract([lows, highs], values))
            axes.errorbar(places, values, bars, fmt="o-", markersize=3, label=label(name))
        for column, set_scale in enumerate((axes.set_xscale, axes.set_yscale)):
            if _spans_decades([row[column] for rows in lines.values() for row in rows]):
                set_scale("log")
        axes.set(xlabel=label(first), ylabel="value, with its 95% interval")
        if others and lines:
            axes.legend()
        return finished(axes, path)

    def _table(self) -> list[list[Any]]:
        rows: list[list[Any]] = [[*self.points[0].values, *MEASURES]]
        for point in self.points:
            missing = [math.nan] * (len(estimate.MEASURES) - 1) + [0]
            measures = estimate.measures_of(point.result) if point.result else missing
            rows.append([*point.values.values(), *measures, point.failure])
        return rows

    def _rows(self) -> list[list[str]]:
        rows = [[*self.points[0].values, "value", "95% interval", "remark"]]
        for point in self.points:
            cells = ["", "", str(point.failure)]
            if result := point.result:
                remark = f"{len(result.warnings)} warnings" * bool(result.warnings)
                cells = [result.headline, str(result.confidence_interval()), remark]
            rows.append([*map(str, point.values.values()), *cells])
        return [list(map(printable, row)) for row in rows]

    def __repr__(self) -> str:
        return f"<Scan of {len(self.points)} points>"

    def __str__(self) -> str:
        return columns(self._rows(), align="<")

    def _repr_html_(self) -> str:
        return as_html(self._rows())


UNFINISHED = "The scan was interrupted before this point was done."


def _spans_decades(values: list[Any]) -> bool:
    are_positive = all(not isinstance(each, str) and each > 0 for each in values)
    return bool(values and are_positive and max(values) > 10**_DECADES * min(values))
