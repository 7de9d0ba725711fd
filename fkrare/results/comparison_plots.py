"""The panels of a comparison's figure."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fkrare.errors import OptionError
from fkrare.results.estimate import Estimate
from fkrare.results.figures import label
from fkrare.results.reference import Reference, family_of
from fkrare.results.text import format_log
from fkrare.typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_GROUPS = 32
"""A density is drawn from at least this many means, if there are as many replicates."""
_TYPICAL_SPREAD = 0.6
"""Replicates are averaged in ever larger groups until their relative deviation is below this."""


def draw_biases(axes: "Axes", runs: Sequence[Estimate], reference: Reference | None) -> None:
    if reference is None or not any(run.discretisation for run in runs):
        raise OptionError(
            "A plot of bias needs a discretised run, and an exact one or a second dt."
        )
    band = 100 * math.expm1(1.96 * reference.rel_error)
    name = "extrapolated" if reference.extrapolated else "exact"
    axes.axhspan(-band, band, color="0.88", label=f"{name}, 95% interval")
    axes.axhline(0, color="black", linewidth=0.8)
    for family in dict.fromkeys(map(family_of, runs)):
        points = sorted(
            (run.discretisation.dt, bias.value, bias.value - bias.low, bias.high - bias.value)
            for index, run in enumerate(runs)
            if family_of(run) == family
            and run.discretisation
            and (bias := reference.bias_of(index))
        )
        if points:
            steps, *percent = np.transpose(points) * [[1], [100], [100], [100]]
            axes.errorbar(steps, percent[0], percent[1:], fmt="o-", capsize=3, label=label(family))
    axes.set(xscale="log", xlabel="time step dt", ylabel="bias (%)", title="Discretisation bias")
    axes.legend()


def draw_densities(
    axes: "Axes", runs: Sequence[Estimate], names: Sequence[str], reference: Reference | None
) -> None:
    unit = reference.log_probability if reference else max(run.log_probability for run in runs)
    for run, name in zip(runs, names, strict=True):
        if not run.nonzero:
            continue
        size, values = _estimates(run, unit)
        legend = label(name) + (f" (means of {size:,})" if size > 1 else "")
        (line,) = axes.plot(*_density(values), label=legend)
        axes.axvline(math.exp(run.log_probability - unit), color=line.get_color(), linestyle=":")
    if reference:
        axes.plot(1, 0, "o", color="black", clip_on=False, zorder=3, label="reference")
    axes.set(xlabel=f"estimate / {format_log(unit)}", ylabel="density", title="Sampling densities")
    axes.set_ylim(bottom=0)
    if axes.lines:
        axes.legend()


def _estimates(run: Estimate, log_unit: float) -> tuple[int, Floats]:
    """Replicates, or means of them if they are too often zero to have a density worth drawing."""
    groups = run.groups
    while True:
        values = np.exp(groups.log_means - log_unit)
        if len(values) < 2 * _FEWEST_GROUPS or values.std() < _TYPICAL_SPREAD * values.mean():
            return groups.size, values
        groups = groups.coarsened(2 * groups.size)


def _density(values: Floats) -> tuple[Floats, Floats]:
    """A Gaussian kernel estimate with Silverman's width, reflected at zero."""
    width = max(1.06 * values.std() * len(values) ** -0.2, 1e-3 * values.mean(), 1e-100)
    grid = np.linspace(max(values.min() - 3 * width, 0), values.max() + 3 * width, 400)
    gaps = (grid[:, np.newaxis] - np.concatenate([values, -values])) / width
    return grid, 2 * np.exp(-gaps * gaps / 2).mean(axis=1) / (width * math.sqrt(2 * math.pi))
