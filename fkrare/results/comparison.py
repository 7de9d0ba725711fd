"""Several runs of one problem, side by side."""

import functools
from typing import TYPE_CHECKING, Any

import attrs

from fkrare.results import comparison_plots
from fkrare.results.estimate import Estimate, saved_fields
from fkrare.results.figures import Destination, axes_for, finished, new_figure, save_figure
from fkrare.results.reference import Bias, Reference
from fkrare.results.tables import as_csv, as_frame
from fkrare.results.text import columns, printable, shorten
from fkrare.storage import outputs, records
from fkrare.typing import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen(repr=False)
class Comparison:
    """Independent runs of one problem, side by side.

    `fk.compare` returns it. Print it for a table of the estimates, their biases and their costs.

    Attributes
    ----------
    estimates : tuple of Estimate
        The result of each run.
    backends, algorithms : tuple of str
        The backend and the algorithm of each run, as they were asked for.
    seed : int
        The seed that repeats the comparison, when it is given as `rng`.
    """

    estimates: tuple[Estimate, ...]
    backends: tuple[str, ...]
    algorithms: tuple[str, ...]
    seed: int

    def __attrs_post_init__(self) -> None:
        if not 0 < len(self.estimates) == len(self.backends) == len(self.algorithms):
            raise ValueError("each estimate needs a backend and an algorithm")

    @functools.cached_property
    def reference(self) -> Reference | None:
        """The exact run, or else an extrapolation in dt, or None if neither is to be had."""
        return Reference.of(self.estimates)

    @property
    def biases(self) -> tuple[Bias | None, ...]:
        """The relative bias of each run against the `reference`.

        It is None for the reference run itself, for a run that found nothing, and if there is no
        reference.
        """
        runs = range(len(self.estimates))
        return tuple(self.reference.bias_of(run) if self.reference else None for run in runs)

    def plot(self, path: Destination = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the sampling densities, beside the bias against `dt` if there is one to draw.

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
        if not any(
            b and run.discretisation for b, run in zip(self.biases, self.estimates, strict=True)
        ):
            return self.plot_densities(path, ax=ax)
        if ax is not None:
            return self.plot_biases(path, ax=ax)
        figure = new_figure(columns=2)
        comparison_plots.draw_biases(figure.axes[0], self.estimates, self.reference)
        comparison_plots.draw_densities(
            figure.axes[1], self.estimates, self._labels, self.reference
        )
        return save_figure(figure, path)

    def plot_biases(self, path: Destination = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the bias of each discretised run against its `dt`.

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

        Raises
        ------
        OptionError
            If there is no reference, or no run has a time step.
        """
        axes = axes_for(ax, path)
        comparison_plots.draw_biases(axes, self.estimates, self.reference)
        return finished(axes, path)

    def plot_densities(self, path: Destination = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the density of each run's replicates, or of means of them if they vary widely.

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
        comparison_plots.draw_densities(axes, self.estimates, self._labels, self.reference)
        return finished(axes, path)

    def to_frame(self) -> Any:
        """Make the table of `to_csv` with pandas, which must be installed.

        Returns
        -------
        pandas.DataFrame
            A row for each run.
        """
        return as_frame(self._table())

    def to_csv(self) -> str:
        """Format the comparison as CSV.

        Returns
        -------
        str
            A row for each run.
        """
        return as_csv(self._table())

    def _table(self) -> list[list[object]]:
        names = "probability", "log_probability", "rel_error", "seconds", "efficiency"
        rows: list[list[object]] = [
            ["backend", "algorithm", *names, "bias", "bias_low", "bias_high"]
        ]
        for *specs, run, bias in zip(
            self.backends, self.algorithms, self.estimates, self.biases, strict=True
        ):
            rows.append(
                [
                    *specs,
                    *(getattr(run, name) for name in names),
                    *(attrs.astuple(bias) if bias else [None] * 3),
                ]
            )
        return rows

    def to_json(self) -> str:
        """Format the comparison as JSON.

        Returns
        -------
        str
            The text that `save` writes.
        """
        reference = self.reference and {
            name: getattr(self.reference, name)
            for name in ("probability", "log_probability", "rel_error", "extrapolated")
        }
        derived = {"reference": reference, "biases": self.biases}
        estimates = {"estimates": list(map(saved_fields, self.estimates))}
        return records.dumps("comparison", derived | records.fields_of(self) | estimates)

    def save(self, path: FilePath) -> None:
        """Write the comparison as JSON, which `fk.load` reads back.

        Parameters
        ----------
        path : path
            The file to write. An earlier result there is replaced.

        Raises
        ------
        StorageError
            If the file cannot be written, or is something else that would be lost.
        """
        finished = all(each.stopped_by != "interrupt" for each in self.estimates)
        outputs.save(path, self.to_json(), finished=finished)

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.estimates)} runs>"

    def __str__(self) -> str:
        rows = [("run", "probability", "95% interval", "bias [95%]", "seconds", "efficiency")]
        rows += [
            (
                *(printable(name), run.headline, str(run.confidence_interval()), str(bias or "")),
                *(f"{run.seconds:.2f}", f"{run.efficiency:.1e}"),
            )
            for name, run, bias in zip(self._labels, self.estimates, self.biases, strict=True)
        ]
        reference = self.reference or "none: add an exact run, or a second dt of one backend"
        return (
            f"{columns(rows, align='<')}\n\nreference   {printable(str(reference))}\n"
            "efficiency  relative variance times seconds; smaller is better\n"
            f"seed        {self.seed}"
        )

    @property
    def _labels(self) -> list[str]:
        varied = [names for names in (self.backends, self.algorithms) if len(set(names)) > 1]
        return [
            shorten(" ".join(parts)) for parts in zip(*(varied or [self.backends]), strict=True)
        ]
