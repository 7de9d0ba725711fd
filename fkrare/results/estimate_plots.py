"""The panels of a result's figure."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, cast

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.errors import OptionError, suggest
from fkrare.results.figures import Destination, label, new_figure, save_figure
from fkrare.results.groups import Groups
from fkrare.results.text import format_log
from fkrare.results.timing import Timing
from fkrare.results.trajectories import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_POINTS, _MOST_NAMED = 4000, 6
Painters = dict[str, Callable[["Axes"], None] | None]
"""By the name of a panel, what draws it, or None if the result has nothing for it."""


class Row(Protocol):
    """Of the table of levels."""

    @property
    def level(self) -> float: ...
    @property
    def survival(self) -> float: ...
    @property
    def log_probability(self) -> float: ...


@attrs.frozen
class PlotData:
    """What the panels show of an estimate. The fields are its own of the same names."""

    log_probability: float
    nonzero: int
    groups: Groups
    levels: Sequence[Row]
    timing: Timing | None
    trajectories: Sequence[Trajectory]
    names: Sequence[str] | None


def painters(result: PlotData) -> Painters:
    has_levels = len(result.levels) > 1
    panels = {
        "convergence": (_convergence, True),
        "levels": (_levels, has_levels),
        "survival": (_survival, has_levels),
        "timing": (_timing, result.timing is not None and result.nonzero > 0),
        "trajectories": (_trajectories, bool(result.trajectories)),
    }
    return {
        name: functools.partial(draw, result=result) if possible else None
        for name, (draw, possible) in panels.items()
    }


def plot(possible: Painters, path: Destination, panels: Sequence[str] | None) -> "Figure":
    panels = [panels] if isinstance(panels, str) else panels
    names = [name for name in possible if possible[name]] if panels is None else list(panels)
    for name in names or [""]:
        if name not in possible:
            raise OptionError(f"There is no panel {name!r}. {suggest(name, possible)}")
        if not possible[name]:
            raise OptionError(f"This result has nothing to draw in the panel {name!r}.")
    columns = min(len(names), 2)
    figure = new_figure(math.ceil(len(names) / columns), columns)
    for axes, name in zip(figure.axes, names, strict=False):
        cast(Callable[["Axes"], None], possible[name])(axes)
    for axes in figure.axes[len(names) :]:
        axes.remove()
    return save_figure(figure, path)


def _convergence(axes: "Axes", result: PlotData) -> None:
    groups = result.groups
    unit = result.log_probability if result.nonzero else 0.0
    values = np.exp(groups.log_means - unit)
    counts = np.arange(1, len(values) + 1)
    means = values.cumsum() / counts
    spreads = np.maximum((values * values).cumsum() / counts - means * means, 0)
    reach = 1.96 * np.sqrt(spreads / np.maximum(counts - 1, 1))
    known = (values > 0).cumsum() >= 5
    axes.plot(counts * groups.size, means, label="estimate so far")
    axes.fill_between(
        counts * groups.size, means - reach, means + reach, known, alpha=0.25, label="95% interval"
    )
    if known.any():
        span = min(5 * reach[-1] + 0.01, 1.5)
        axes.set_ylim(max(1 - span, 0), 1 + span)
    axes.set(xlabel="replicates", ylabel=f"probability / {format_log(unit)}", title="Convergence")
    axes.legend()


def _levels(axes: "Axes", result: PlotData) -> None:
    *rows, target = result.levels
    axes.plot(
        [r.level for r in rows],
        [r.log_probability / math.log(10) for r in rows],
        "o-",
        markersize=3,
    )
    if result.nonzero:
        axes.axhline(
            target.log_probability / math.log(10), color="0.4", linestyle=":", label="target"
        )
        axes.legend()
    axes.set(xlabel="level of importance", ylabel="log10 probability", title="Reaching each level")


def _survival(axes: "Axes", result: PlotData) -> None:
    numbers = np.arange(1, len(result.levels) + 1)
    axes.bar(
        numbers, [row.survival for row in result.levels], width=0.8 if len(numbers) < 80 else 1
    )
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel="level number; the last is the target", ylabel="survival", title="Survival")


def _timing(axes: "Axes", result: PlotData) -> None:
    assert result.timing is not None
    timing = result.timing
    shares = np.exp(timing.log_probabilities - result.log_probability)
    reach = 1.96 * shares * np.minimum(timing.rel_errors, 1)
    axes.plot([0, *timing.times], [0, *shares])
    axes.fill_between(timing.times, shares - reach, shares + reach, alpha=0.25)
    unit = format_log(result.log_probability)
    axes.set(xlabel="horizon", ylabel=f"probability / {unit}", title="Probability by each time")


def _trajectories(axes: "Axes", result: PlotData) -> None:
    if result.names and len(result.names) > 2:
        _named_trajectories(axes, result, result.names)
        return
    heaviest = max(each.weight for each in result.trajectories)
    planar = False
    for each in result.trajectories:
        numeric = each.states.dtype != object
        planar = numeric and each.states.shape[1:] == (2,)
        scalar = numeric and each.states[0].size == 1
        x, y = each.states.T if planar else (each.times, each.states if scalar else each.importance)
        kept = _thinned(len(x))
        axes.plot(x[kept], y[kept], linewidth=0.8, alpha=0.2 + 0.6 * each.weight / heaviest)
    names = ("x[0]", "x[1]") if planar else ("time", "state" if scalar else "importance")
    across, up = map(label, ("time", *result.names)[-2:]) if result.names else names
    axes.set(xlabel=across, ylabel=up, title="Paths to the event")


def _named_trajectories(axes: "Axes", result: PlotData, names: Sequence[str]) -> None:
    """The coordinates that move most, each in a colour of its own."""
    paths = [each.states.reshape(len(each.times), -1) for each in result.trajectories]
    moving = np.argsort(-np.ptp(np.concatenate(paths), axis=0), kind="stable")[:_MOST_NAMED]
    heaviest = max(each.weight for each in result.trajectories)
    for each, states in zip(result.trajectories, paths, strict=True):
        kept = _thinned(len(states))
        alpha = 0.2 + 0.6 * each.weight / heaviest
        axes.set_prop_cycle(None)
        axes.plot(each.times[kept], states[kept][:, np.sort(moving)], linewidth=0.8, alpha=alpha)
    legend = axes.legend(axes.lines[: len(moving)], [label(names[k]) for k in np.sort(moving)])
    for line in legend.get_lines():
        line.set(alpha=1, linewidth=2)
    axes.set(xlabel="time", ylabel="state", title="Paths to the event")


def _thinned(length: int) -> NDArray[np.intp]:
    return np.unique(np.linspace(0, length - 1, _MAX_POINTS).astype(np.intp))
