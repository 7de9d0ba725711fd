"""A whole rate function, from an estimate at each of several tilts."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import FilePath, Floats, Seed
from fkrare_tilting.averages import Piece, average_of
from fkrare_tilting.convex import derivative_at_zero

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen(eq=False)
class RateFunction:
    """Estimates of the rate function of an average, as `rate_function` returns them.

    At each of `means`, the probability is that of being at least that far from the typical mean.
    The `rates` exceed their `limits` by about `log(n) / (2 n)`.

    Attributes
    ----------
    n : float
        The length of the average.
    means : ndarray
        The means, in increasing order.
    tilts : ndarray
        The tilt that makes each of them typical.
    limits : ndarray
        The rates as n grows, which are the Legendre transform of the cumulant function.
    estimates : tuple of Estimate
        The estimate of the probability at each mean.
    """

    n: float
    means: Floats
    tilts: Floats
    limits: Floats
    estimates: tuple[fk.Estimate, ...]

    @property
    def rates(self) -> Floats:
        """At each mean, `-log(probability) / n`."""
        return np.array([-each.log_probability / self.n for each in self.estimates])

    @property
    def std_errors(self) -> Floats:
        """The standard errors of `rates`, by the delta method."""
        return np.array([each.rel_error / self.n for each in self.estimates])

    def plot(self, path: FilePath | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the rates with their 95% intervals, beside their limits.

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
        axes = fk.axes_for(ax, path)
        seen = np.isfinite(self.std_errors)
        axes.plot(self.means, self.limits, "x", color="0.3", label="limit as n grows")
        label = f"-log(probability) / n, at n = {self.n:g}"
        axes.errorbar(
            self.means[seen], self.rates[seen], 1.96 * self.std_errors[seen], fmt="o", label=label
        )
        axes.set(xlabel="mean", ylabel="rate", title="Rate function")
        axes.legend()
        return fk.save_figure(cast("Figure", axes.figure), path)


def rate_function(
    problem: fk.Problem,
    *,
    means: Iterable[float] | None = None,
    tilts: Iterable[float] | None = None,
    rng: Seed = None,
    **options: Any,
) -> RateFunction:
    """Estimate the tail of a problem's average at several means, each with its own tilt.

    Parameters
    ----------
    problem : Problem
        One from `sample_mean`, `chain_mean` or `time_average`. Its own event plays no part.
    means : iterable of float, optional
        The means at which to estimate. Give either these or `tilts`.
    tilts : iterable of float, optional
        Tilts, which stand for the means that they make typical.
    rng : int, SeedSequence or Generator, optional
        The source of randomness, or its seed. By default it is seeded afresh.
    **options
        Keywords for each `fk.estimate`, such as `backend` and `rel_error`.

    Returns
    -------
    RateFunction
        The estimated rates, and their limits.

    Raises
    ------
    OptionError
        If the average cannot be tilted, or a tilt is outside the domain of its cumulant function.
    """
    average = average_of(problem)
    if average is None or not average.can_tilt:
        raise fk.OptionError("A rate function needs an average that can be tilted.")
    if (means is None) == (tilts is None):
        raise fk.OptionError("Give either means or tilts.")

    def typical_under(tilt: float) -> float:
        return derivative_at_zero(lambda change: average.cumulant(tilt + change), average.unit)

    if tilts is not None:
        means = map(typical_under, tilts)
    assert means is not None
    edges = sorted(means)
    if not edges or not all(map(math.isfinite, edges)):
        raise fk.OptionError("Give finite means, or tilts in the domain of the cumulant function.")
    pieces = [Piece(edge, 1 if edge >= average.typical else -1) for edge in edges]
    generator = np.random.default_rng(rng)
    estimates = tuple(
        fk.estimate(
            average.problem(piece.region()), "importance-sampling", rng=generator, **options
        )
        for piece in pieces
    )
    solved, limits = np.transpose([average.rate(piece) for piece in pieces])
    return RateFunction(average.n, np.array(edges), solved, limits, estimates)
