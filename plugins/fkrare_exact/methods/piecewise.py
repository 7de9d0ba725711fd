"""Piecewise Chebyshev series that match a function to round-off."""

import itertools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from numpy.typing import ArrayLike

from fkrare.typing import Floats
from fkrare_exact.regions.conditions import Inapplicable

LEFT, MIDDLE, STRETCH, TERMS, COEFFICIENTS = range(5)
"""The columns of `Piecewise.table`."""
_DEGREE = 15
"""A higher degree needs fewer pieces, but makes each evaluation slower."""
_NODES = chebyshev.chebpts2(_DEGREE + 1)  # with the ends, so that the pieces join
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_MAX_PIECES = 2000


@attrs.frozen(eq=False)
class Piecewise:
    pieces: list[Chebyshev]

    @classmethod
    def fit(
        cls,
        function: Callable[[Floats], Floats],
        grid: Floats,
        tolerance: float,
        name: str,
        least: float | None = None,
    ) -> "Piecewise":
        """Halve pieces until their series have converged, and agree with the whole `grid`.

        The tolerance is relative to a piece's values, or to `least` if that is more. Where the
        function passes through zero its round-off is that of larger values, such as the median.
        """
        expected = function(grid)
        keeps_sign = least == 0 and bool(np.all(expected > 0))
        least = float(np.median(np.abs(expected))) if least is None else least
        pieces = []
        pending = [(grid[0], grid[-1])]
        while pending:
            left, right = pending.pop()
            values = function(np.clip(left + (_NODES + 1) / 2 * (right - left), left, right))
            inside = slice(*np.searchsorted(grid, [left, right]))
            size = max(np.abs(values).max(), least)
            if keeps_sign:  # its small values then matter as much as its large ones
                size = min(size, 10 * np.abs(values).min())
            # The nodes are rounded to floats, which alone moves the values by about this much.
            noise = 4 * np.ptp(values) * np.spacing(max(-left, right)) / (right - left)
            allowed = tolerance * size + min(noise, 1e-9 * size)
            series = Chebyshev(_TO_COEFFICIENTS @ values, [left, right])
            # Three coefficients are looked at, since symmetry can make every other one vanish.
            converged = np.abs(series.coef[-3:]).max() <= allowed
            if converged and np.all(
                np.abs(series(grid[inside]) - expected[inside]) <= 30 * allowed
            ):
                pieces.append(series.trim(allowed / 30))
                continue
            middle = (left + right) / 2
            spacing = np.ptp(grid[max(inside.start - 1, 0) : inside.stop + 1])
            too_short = right - left < 1e-14 * max(abs(middle), spacing)
            if too_short or len(pieces) > _MAX_PIECES:
                raise Inapplicable(f"{name} jumps, or is too rough to fit, near {middle:.6g}")
            pending += [(middle, right), (left, middle)]
        return cls(pieces)

    @property
    def edges(self) -> Floats:
        return np.array([self.pieces[0].domain[0], *(piece.domain[1] for piece in self.pieces)])

    def __call__(self, points: ArrayLike) -> Floats:
        points = np.atleast_1d(points)
        which = np.searchsorted(self.edges[1:-1], points, side="right")
        values = np.empty(points.shape)
        order = np.argsort(which, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            values[group] = self.pieces[which[group[0]]](points[group])
        return values

    def map(self, change: Callable[[Chebyshev], Chebyshev]) -> "Piecewise":
        return Piecewise([change(piece) for piece in self.pieces])

    def integral(self) -> "Piecewise":
        """The antiderivative that is zero at the left end."""
        pieces: list[Chebyshev] = []
        for piece in self.pieces:
            left = piece.domain[0]
            pieces.append(piece.integ(k=pieces[-1](left) if pieces else 0.0, lbnd=left))
        return Piecewise(pieces)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value, from the ends and the stationary points."""
        values = []
        for piece in self.pieces:
            derivative = chebyshev.chebder(piece.coef)
            derivative = chebyshev.chebtrim(derivative, 1e-15 * np.abs(derivative).max())
            points = [-1.0, 1.0, *np.clip(chebyshev.chebroots(derivative).real, -1, 1)]
            values += chebyshev.chebval(points, piece.coef).tolist()
        return min(values), max(values)

    def table(self) -> Floats:
        """A row for each piece, for compiled code."""
        rows = np.zeros((len(self.pieces), COEFFICIENTS + max(map(len, self.pieces))))
        for row, piece, (left, right) in zip(
            rows, self.pieces, itertools.pairwise(self.edges), strict=True
        ):
            header = left, (left + right) / 2, 2 / (right - left), len(piece)
            row[: COEFFICIENTS + len(piece)] = *header, *piece.coef
        return rows
