"""The panels of a result's figure."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import attrs
import numpy as np

from fkrare.errors import OptionError, suggest
from fkrare.results.figures import (
    DECADE,
    Destination,
    axes_for,
    finished,
    label,
    new_figure,
    save_figure,
    show_powers_of_ten,
)
from fkrare.results.groups import Groups
from fkrare.results.hits import Hits
from fkrare.results.path_plots import coordinate_names, draw_paths
from fkrare.results.readout import Curve
from fkrare.results.text import format_log
from fkrare.results.timing import Timing
from fkrare.results.trajectories import Trajectory
from fkrare.results.uncertainty import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
    interval: Interval | None
    """None if the answer is not the probability that the levels lead to."""
    nonzero: int
    groups: Groups
    levels: Sequence[Row]
    timing: Timing | None
    hits: Hits | None
    trajectories: Sequence[Trajectory]
    names: Sequence[str] | None
    is_solved: bool


def painters(result: PlotData) -> Painters:
    has_levels = len(result.levels) > 1
    is_timed = result.hits and np.ptp(result.hits.times)
    panels = {
        "timing": (_timing, result.timing is not None and result.nonzero > 0),
        "levels": (_levels, has_levels),
        "hits": (_hit_times, True) if is_timed else (_hit_states, bool(_varying(result.hits))),
        "convergence": (_convergence, True),
        "survival": (_survival, has_levels),
    }
    paths = functools.partial(draw_paths, paths=result.trajectories, names=result.names)
    found: Painters = {
        name: functools.partial(draw, result=result) if possible else None
        for name, (draw, possible) in panels.items()
    }
    return found | {"trajectories": paths if result.trajectories else None}


def plot(
    possible: Painters,
    leading: Sequence[str],
    headline: str,
    path: Destination,
    panels: Sequence[str] | None,
    ax: "Axes | None",
) -> "Figure":
    """By default it draws the first of the `leading` panels that it can, and then the paths."""
    drawable = {name: painter for name, painter in possible.items() if painter}
    if panels is None:
        first = [name for name in leading if name in drawable][:1]
        panels = [*first, *({"trajectories"} & drawable.keys())][: 1 if ax else None]
    names = list(drawable if panels == "all" else [panels] if isinstance(panels, str) else panels)
    for name in names or [""]:
        if name not in possible:
            raise OptionError(f"There is no panel {name!r}. {suggest(name, possible)}")
        if name not in drawable:
            raise OptionError(f"This result has nothing to draw in the panel {name!r}.")
    if ax is not None:
        if len(names) > 1:
            raise OptionError("One `ax` holds one panel. Call plot once for each.")
        drawable[names[0]](axes_for(ax, path))
        return finished(ax, path)
    columns = min(len(names), 2)
    figure = new_figure(math.ceil(len(names) / columns), columns)
    for axes, name in zip(figure.axes, names, strict=False):
        drawable[name](axes)
    for axes in figure.axes[len(names) :]:
        axes.remove()
    figure.suptitle(label(headline), fontweight="bold", fontsize="medium", wrap=True)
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
    rows = result.levels[:-1]
    powers = [each.log_probability / DECADE for each in rows]
    axes.plot([each.level for each in rows], powers, "o-", markersize=3, label="each level")
    if (last := result.levels[-1].log_probability) > -math.inf:
        axes.axhline(last / DECADE, color="C3", linewidth=1, label="the event")
        if band := result.interval:
            axes.axhspan(band.log_low / DECADE, band.log_high / DECADE, color="C3", alpha=0.2)
        axes.legend()
    show_powers_of_ten(axes)
    axes.set(xlabel="level", title="Probability of getting to each level")


def _survival(axes: "Axes", result: PlotData) -> None:
    numbers = np.arange(1, len(result.levels) + 1)
    axes.bar(
        numbers, [row.survival for row in result.levels], width=0.8 if len(numbers) < 80 else 1
    )
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel="level number; the last is the event", ylabel="share")
    axes.set_title("Paths that got from each level to the next")


def _timing(axes: "Axes", result: PlotData) -> None:
    assert result.timing is not None
    timing = result.timing
    is_known = timing.rel_errors <= 1  # a wider band would dwarf the curve
    curve = Curve(
        *(x[is_known] for x in (timing.times, timing.log_probabilities, timing.rel_errors))
    )
    draw_curve(axes, curve, "bounds" if result.is_solved else "95% intervals")
    axes.set(xlabel="time", xlim=(0, None), title="Probability by each time")
    axes.legend()


def draw_curve(axes: "Axes", curve: Curve, band: str) -> None:
    low, high = (each / DECADE for each in curve.log_band)
    axes.plot(curve.levels, curve.log_probabilities / DECADE, "o-", markersize=3, linewidth=0.8)
    axes.fill_between(curve.levels, low, high, alpha=0.35, label=band)
    show_powers_of_ten(axes)


def _hit_times(axes: "Axes", result: PlotData) -> None:
    assert result.hits is not None
    times, weights = result.hits.times, result.hits.weights
    last = float(np.quantile(times, 0.995))
    edges = np.linspace(times.min(), last, 25)
    if not (times % 1).any():  # steps, of which each bin must hold equally many
        width = math.ceil((last - times.min() + 1) / 24)
        edges = np.arange(times.min() - 0.5, last + width, width)
    axes.hist(times, edges.tolist(), weights=weights, alpha=0.7)
    axes.set(xlabel="time", ylabel="share of the events", title="When the event comes, if it does")


def _varying(hits: Hits | None) -> list[int]:
    """The first two coordinates that are not the same in all the hits."""
    if not hits or hits.states.dtype == object:
        return []
    spans = np.ptp(hits.states.reshape(len(hits), -1), axis=0)
    return [int(k) for k in np.flatnonzero(spans)[:2]]


def _hit_states(axes: "Axes", result: PlotData) -> None:
    """For events that all come at one time, as at a horizon or in a static problem."""
    assert result.hits is not None
    states, weights = result.hits.states.reshape(len(result.hits), -1), result.hits.weights
    names = coordinate_names(result.names, states.shape[1])
    across, *up = _varying(result.hits)
    if up:
        axes.scatter(states[:, across], states[:, up[0]], 30 * weights / weights.max(), alpha=0.5)
    else:
        axes.hist(states[:, across], 24, weights=weights, alpha=0.7)
    axes.set(xlabel=names[across], ylabel=names[up[0]] if up else "share of the events")
    axes.set_title("The state, given the event")
