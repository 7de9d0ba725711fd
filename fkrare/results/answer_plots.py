"""The panels of an answer's figure."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from fkrare.results.estimate_plots import Painters, draw_curve
from fkrare.results.figures import DECADE, label
from fkrare.results.readout import Readout
from fkrare.results.text import format_log
from fkrare.typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def painters(reading: Readout, history: Floats) -> Painters:
    """They take the place of an estimate's. The main run's times are not about the answer."""
    converging = functools.partial(_convergence, reading, history.reshape(-1, 3))
    return {
        "convergence": converging if history.size else None,
        "curve": functools.partial(_curve, reading) if reading.curve else None,
        "timing": None,
        "hits": None,
    }


def _convergence(reading: Readout, history: Floats, axes: "Axes") -> None:
    steps, centres, spreads = history.T
    ends = centres + 1.96 * np.multiply.outer([0, -1, 1], spreads)
    name = label(reading.name.replace("_", " "))
    if reading.level:
        values = reading.level.at(ends)
    elif reading.log_unit is not None:
        values = ends * math.exp(reading.log_unit)
    else:
        values = np.exp(ends - reading.centre)
        name = f"{name} / {format_log(reading.centre)}"
    axes.plot(steps, values[0], marker=".", label="answer so far")
    axes.fill_between(steps, *values[1:], alpha=0.25, label="95% interval")
    axes.set(xlabel="steps", ylabel=name, title="The answer as the run went on")
    axes.legend()


def _curve(reading: Readout, axes: "Axes") -> None:
    curve = reading.curve
    assert curve is not None
    draw_curve(axes, curve, "95% intervals at the points")
    if reading.level:
        aim = reading.level.log_aim
        text = f"probability {format_log(aim)}"
        axes.axhline(aim / DECADE, color="0.4", linestyle=":", label=text)
    if quantile := reading.quantities.get("quantile"):
        axes.axvline(quantile.value, color="0.4", linestyle=":", label=f"quantile {quantile}")
    if reading.log_unit is not None or reading.level:
        axes.axvline(reading.value, color="C3", linestyle="--", label=f"{reading.name} {reading}")
    axes.set(xlabel="level", title="Probability against level")
    axes.legend()
