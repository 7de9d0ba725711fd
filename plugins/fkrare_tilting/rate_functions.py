"""A whole rate function, from a sweep of tilts."""

import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare_tilting.averages import Piece, average_of
from fkrare_tilting.convex import slope_at_zero

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Floats = NDArray[np.float64]


@attrs.frozen(eq=False)
class RateFunction:
    """At each of `means`, the probability of being at least that far from the typical mean.

    `rates` are ``-log(probability) / n``. They exceed the `limits`, the Legendre transform of the
    cumulant function, by about ``log(n) / (2 n)``.
    """

    n: float
    means: Floats
    tilts: Floats
    limits: Floats
    estimates: tuple[fk.Estimate, ...]

    @property
    def rates(self) -> Floats:
        return np.array([-each.log_probability / self.n for each in self.estimates])

    @property
    def std_errors(self) -> Floats:
        return np.array([each.rel_error / self.n for each in self.estimates])

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        figure = fk.new_figure()
        (axes,), seen = figure.axes, np.isfinite(self.std_errors)
        axes.plot(self.means, self.limits, "x", color="0.3", label="limit as n grows")
        label = f"-log(probability) / n, at n = {self.n:g}"
        axes.errorbar(
            self.means[seen], self.rates[seen], 1.96 * self.std_errors[seen], fmt="o", label=label
        )
        axes.set(xlabel="mean", ylabel="rate", title="Rate function")
        axes.legend()
        return fk.save_figure(figure, path)


def rate_function(
    problem: fk.Problem,
    *,
    means: Iterable[float] | None = None,
    tilts: Iterable[float] | None = None,
    rng: Any = None,
    **options: Any,
) -> RateFunction:
    """Estimate the tail of a problem's average at each of `means`, each with its own tilt.

    Give `tilts` instead for the means that those make typical. The problem's own event plays no
    part. Other keywords, such as `backend` and `rel_error`, go to each `fk.estimate`.
    """
    average = average_of(problem)
    if average is None or not average.can_tilt:
        raise fk.OptionError("A rate function needs an average that can be tilted.")
    if (means is None) == (tilts is None):
        raise fk.OptionError("Give either means or tilts.")

    def typical_under(tilt: float) -> float:
        return slope_at_zero(lambda change: average.cumulant(tilt + change), average.unit)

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
