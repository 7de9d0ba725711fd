"""Whether a change of measure Q is efficient, by the analysis of Guyader and Touchette.

The action is W = log(dQ/dP) / n. All follows from the joint cumulant function of the mean and the
action under Q, by Legendre transforms that are restricted to each half-line of the event. The
conditions of typicality and steepness are those of their Theorem 4.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import FilePath, Floats
from fkrare_tilting.averages import Piece
from fkrare_tilting.convex import derivative_at_zero, maximise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Cumulant = Callable[[float, float], float]
_TOLERANCE = 1e-5
"""The relative difference below which two rates, which are found numerically, count as equal."""
_POWERS = np.concatenate([[-60, -30, -15, -10, -7], np.linspace(-5, 3, 65), [5, 10, 20, 60]])
"""The slopes of the lines that support I. They are dense about -2, where the verdict is decided."""


@attrs.frozen
class _Branch:
    """One piece of the event, under one measure."""

    piece: Piece
    cumulant: Cumulant
    unit: float
    _known: dict[float, float] = attrs.field(factory=dict, init=False, eq=False)

    def moment_rate(self, order: float) -> float:
        """The decay rate of ``E_Q[(dP/dQ)**order; piece]``: the least of order * w + I(w)."""
        if order not in self._known:
            edge, side = self.piece.edge, self.piece.side
            _, rate = maximise(lambda k: k * edge - self.cumulant(k, -order), side, self.unit)
            self._known[order] = rate
        return self._known[order]

    def rates(self, actions: Floats) -> Floats:
        """I(w) on the piece, as the envelope of its supporting lines."""
        heights = np.array([self.moment_rate(-power) for power in _POWERS])
        return np.asarray((np.outer(actions, _POWERS) + heights).max(axis=1))

    @property
    def typical(self) -> tuple[float, float]:
        """The mean and the action that are typical under Q."""
        mean = derivative_at_zero(lambda k: self.cumulant(k, 0.0), self.unit)
        return mean, derivative_at_zero(lambda power: self.cumulant(0.0, power))


@attrs.frozen
class Verdict:
    """Whether a change of measure Q is asymptotically efficient, and why.

    The action is `W = log(dQ/dP) / n`, and I is its rate function under Q, restricted to the event.
    Rates are per unit of n. `analyse` and `fk.check` make verdicts.

    Attributes
    ----------
    n : float
        The length of the average.
    probability_rate, second_moment_rate : float
        The rates at which the probability and the estimator's second moment decay. Q is efficient
        when the second is twice the first.
    typical_mean, typical_action : float
        The values that are typical under Q. For a mixture, they are those of its part for the
        likeliest piece of the event.
    is_typical : bool
        Whether the typical mean is in the event, so that I is 0 at the typical action.
    is_steep : bool
        Whether I lies above the line of slope -2 through its value at the typical action.
    """

    n: float
    probability_rate: float
    second_moment_rate: float
    typical_mean: float
    typical_action: float
    is_typical: bool
    is_steep: bool
    _branches: tuple[_Branch, ...] = attrs.field(repr=False)

    @property
    def growth_rate(self) -> float:
        """The replicates for a given relative error grow as ``exp(n * growth_rate)``."""
        excess = 2 * self.probability_rate - self.second_moment_rate
        return excess if excess > _TOLERANCE * (self.probability_rate + _TOLERANCE) else 0.0

    @property
    def passed(self) -> bool:
        """Whether Q is asymptotically efficient."""
        return self.growth_rate == 0

    def restricted_rate(self, actions: Sequence[float]) -> Floats:
        """I(w), the rate function of the action under Q, restricted to the event.

        Parameters
        ----------
        actions : sequence of float
            The values of w.

        Returns
        -------
        ndarray
            The rate at each. It is an envelope of finitely many lines, and so is finite even where
            I is not.
        """
        grid = np.asarray(actions, dtype=float)
        return np.asarray(np.min([branch.rates(grid) for branch in self._branches], axis=0))

    @property
    def summary(self) -> str:
        """The verdict in words, with the reason and the cost if Q is not efficient."""
        if self.passed:
            return "The change of measure is asymptotically efficient."
        faults = ["the event is not typical under it"] * (not self.is_typical)
        if not self.is_steep:
            faults.append("rare paths in the event carry weights too large to be seen")
        if math.isinf(self.growth_rate):
            cost = "The variance is infinite"
        else:
            cost = (
                f"The replicates needed grow as exp({self.growth_rate:.3g} n), which here is about "
                f"1e{self.growth_rate * self.n / math.log(10):.0f} times too many"
            )
        return (
            f"The change of measure is NOT efficient: {' and '.join(faults) or 'just barely'}. "
            f"{cost}, and a shorter run can be too low with a small error bar."
        )

    def __str__(self) -> str:
        def word(holds: bool) -> str:
            return "holds" if holds else "FAILS"

        return (
            f"{self.summary}\n"
            f"typicality     {word(self.is_typical)}: the typical mean is {self.typical_mean:.5g}\n"
            f"steepness      {word(self.is_steep)}: the typical action is "
            f"{self.typical_action:.5g}\n"
            f"probability    decays at the rate {self.probability_rate:.5g}\n"
            f"second moment  decays at the rate {self.second_moment_rate:.5g}, of at most "
            f"{2 * self.probability_rate:.5g}"
        )

    def plot(self, path: FilePath | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot I(w), and the line of slope -2 that it must stay above for Q to be efficient.

        Parameters
        ----------
        path : str or path, optional
            A file to save the figure to. By default it is only returned.
        ax : matplotlib.axes.Axes, optional
            Axes of your own to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        best = self.probability_rate
        span = max(self.probability_rate, abs(self.typical_action), 0.01)
        lows = [branch.typical[1] for branch in self._branches]
        lows += [_dominant_action(branch) for branch in self._branches]
        actions = np.linspace(
            min(*lows, best) - span, max(best, self.typical_action) + 2 * span, 600
        )
        line = 2 * (best - actions)
        rates = self.restricted_rate(actions.tolist())
        axes = fk.axes_for(ax, path)
        top = 1.3 * max(line[0], span)
        axes.plot(actions, np.where(rates < 3 * top, rates, np.nan), label="I(w), on the event")
        axes.plot(actions, line, "--", label="slope -2, which I must stay above")
        axes.plot([self.typical_action], [0], "ko", label="typical action")
        verdict = "Efficient" if self.passed else "Not efficient"
        axes.set(xlabel="action w", ylabel="rate", ylim=(-0.08 * top, top), title=verdict)
        axes.legend()
        return fk.save_figure(cast("Figure", axes.figure), path)


def _dominant_action(branch: _Branch) -> float:
    """The action that dominates the second moment: the derivative of its rate in the order."""
    action = (branch.moment_rate(2.0) - branch.moment_rate(1.99)) / 0.01
    return action if math.isfinite(action) else 0.0


def judge(
    cumulants: Sequence[Cumulant], pieces: Sequence[Piece], n: float, unit: float = 1.0
) -> Verdict:
    """The verdict on a mixture, each of whose parts has a joint cumulant function.

    Each piece of the event is judged by the part that suits it best.
    """
    options = [[_Branch(piece, each, unit) for each in cumulants] for piece in pieces]
    branches = [max(row, key=lambda branch: branch.moment_rate(2)) for row in options]
    rates = [branch.moment_rate(1) for branch in branches]
    second = min(branch.moment_rate(2) for branch in branches)
    mean, action = branches[int(np.argmin(rates))].typical
    is_typical = any(piece.holds(mean, 30 * _TOLERANCE / unit) for piece in pieces)
    height = 0.0 if is_typical else min(float(b.rates(np.array([action]))[0]) for b in branches)
    # The second moment decays at the least of 2 w + I(w), which must be at the typical action.
    is_steep = second >= 2 * action + height - 30 * _TOLERANCE * (abs(action) + _TOLERANCE)
    return Verdict(n, min(rates), second, mean, action, is_typical, is_steep, tuple(branches))
