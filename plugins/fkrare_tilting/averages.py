"""What sample means, means of chains and time averages have in common."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import attrs

import fkrare as fk
from fkrare_tilting.changes import Change
from fkrare_tilting.convex import derivative_at_zero, maximise

Event = fk.Region | Iterable[fk.Region]


@attrs.frozen
class Piece:
    """A half-line of means: those at or above `edge` if `side` is 1, and at or below it if -1."""

    edge: float
    side: int

    def holds(self, mean: float, slack: float = 0.0) -> bool:
        return self.side * (mean - self.edge) >= -slack

    def region(self) -> fk.Above | fk.Below:
        return fk.Above(self.edge) if self.side > 0 else fk.Below(self.edge)


def pieces_of(event: Event) -> list[Piece]:
    """The event as one or two half-lines, the upper one first."""
    regions = list(event) if isinstance(event, Iterable) else [event]
    if not regions or not all(isinstance(each, fk.Region) for each in regions):
        raise fk.ProblemError(
            "reach must be a region of means, such as fk.Above(1), or a list of them."
        )
    low = max(each.gap[0] for each in regions)
    high = min(each.gap[1] for each in regions)
    if low >= high:
        raise fk.ProblemError("Together the regions hold every mean, so the probability is 1.")
    return [piece for piece in (Piece(high, 1), Piece(low, -1)) if math.isfinite(piece.edge)]


class Average(ABC):
    """A total, which is the last coordinate of the state, over a length `n`."""

    def __init__(self, n: float, *, whole: bool) -> None:
        if isinstance(n, bool) or not (isinstance(n, int | float) or hasattr(n, "dtype")):
            raise fk.ProblemError(f"The length of an average must be a number, not {n!r}.")
        if not 0 < n < math.inf or (whole and n != int(n)):
            kind = "whole number" if whole else "number"
            raise fk.ProblemError(f"The length of an average must be a positive {kind}, not {n}.")
        self.n = int(n) if whole else float(n)
        self.score: Any = None
        """The mean, as a function of the state. Each subclass sets it."""
        self.largest_term = 0.0
        """A bound on the size of a term, or 0 if none is known."""

    @abstractmethod
    def cumulant(self, tilt: float) -> float:
        """The growth rate of ``E exp(tilt * total)``."""

    @abstractmethod
    def tilted(self, tilt: float) -> Change[Any]:
        """The exponential change of measure."""

    @abstractmethod
    def _problem(self, reach: fk.Region, importance: fk.Subsolution | None) -> fk.Problem:
        """The problem about the state at the horizon."""

    def _subsolution(self, tilt: float, edge: float) -> fk.Subsolution:
        """Chernoff's bound on what is left of the way, which is affine in total and time."""
        growth = self.cumulant(tilt)
        n = self.n
        score = self.score
        return fk.Subsolution(lambda x, t: tilt * (edge - score(x)) - growth * (1 - t / n), n=n)

    @property
    def can_tilt(self) -> bool:
        return True

    @functools.cached_property
    def typical(self) -> float:
        """The mean that the law of large numbers gives."""
        return derivative_at_zero(self.cumulant, self.unit)

    @functools.cached_property
    def unit(self) -> float:
        """A tilt that moves the mean by about one standard deviation of a term."""
        # Near 0, the sum of the cumulants at tilt and -tilt is the variance times tilt^2.
        tilt = 2.0**20
        while tilt > 2.0**-60 and not self.cumulant(tilt) + self.cumulant(-tilt) <= 1:
            tilt /= 2
        return tilt

    def rate(self, piece: Piece) -> tuple[float, float]:
        """The tilt that makes the piece's nearest mean typical, and the piece's rate of decay."""
        if piece not in self._rates:
            # The rate is the Legendre transform of the cumulant, as in Cramér's theorem.
            best = maximise(
                lambda tilt: tilt * piece.edge - self.cumulant(tilt), piece.side, self.unit
            )
            self._rates[piece] = best
        return self._rates[piece]

    @functools.cached_property
    def _rates(self) -> dict[Piece, tuple[float, float]]:
        return {}

    def problem(self, event: Event) -> fk.Problem:
        """The problem that the mean is in the event, with a subsolution if it can be tilted."""
        regions = list(event) if isinstance(event, Iterable) else [event]
        pieces = pieces_of(regions)
        if any(region.score or region.bounds for region in regions):
            raise fk.ProblemError("The regions are of the mean itself, so give them no score.")
        for piece in pieces if self.can_tilt else ():
            # The search for the tilt ran to the end of its range, so the rate is infinite.
            if abs(self.rate(piece)[0]) > 2**19 * self.unit:
                raise fk.ProblemError(
                    f"The mean can never be {'above' if piece.side > 0 else 'below'} "
                    f"{piece.edge:g}. The regions are of the mean, not of the sum."
                )
        # A sum such as 0.1 + 0.1 + 0.1 must not miss an edge by round-off: on a lattice the
        # edge itself holds most of the probability.
        size = max(abs(piece.edge) for piece in pieces) + self.largest_term
        pieces = [Piece(p.edge - p.side * 1e-15 * (self.n + 100) * size, p.side) for p in pieces]
        reach: fk.Above | fk.Below | fk.Outside = (
            pieces[0].region() if len(pieces) == 1 else fk.Outside(pieces[1].edge, pieces[0].edge)
        )
        parts = (
            [self._subsolution(self.rate(p)[0], p.edge) for p in pieces] if self.can_tilt else []
        )
        importance = fk.Subsolution.minimum(*parts) if parts else None
        return self._problem(attrs.evolve(reach, score=self.score), importance)


def average_of(problem: fk.Problem) -> Average | None:
    """The average that the problem asks about, if it is still the question that was built."""
    average = problem.process.average if isinstance(problem.process, Averaging) else None
    if average is None or not isinstance(problem.reach, fk.Region):
        return None
    whole = problem.horizon is not None and abs(problem.horizon - average.n) <= 1
    plain = problem.at_horizon and problem.before is None and problem.reach.score is average.score
    return average if whole and plain else None


class Averaging:
    """Marks a process whose state ends with the total of an average."""

    __slots__ = ()
    average: Average


@attrs.frozen(eq=False)
class AveragingChain(fk.Chain, Averaging):
    average: Average


@attrs.frozen(eq=False)
class AveragingDiffusion(fk.Diffusion, Averaging):
    average: Average
