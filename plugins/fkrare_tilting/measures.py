"""Changes of measure as users describe them. Each becomes `Change`s once it meets a problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array
from fkrare_tilting import changes
from fkrare_tilting.averages import Average, Piece, average_of, pieces_of
from fkrare_tilting.chains import ChainSum
from fkrare_tilting.changes import Change
from fkrare_tilting.integrals import Integral
from fkrare_tilting.laws import Law
from fkrare_tilting.sums import OtherTerms, Sum

Parts = list[tuple[Change[Any], float]]
_LEAST_CHANCE = 0.1
"""A piece's least share of paths, against the likeliest one's, since rates ignore prefactors."""


class Measure(ABC):
    @abstractmethod
    def parts(self, problem: fk.Problem) -> Parts:
        """The changes of measure that this one mixes, for a problem.

        Parameters
        ----------
        problem : Problem
            The problem whose paths are to be drawn.

        Returns
        -------
        list of tuple
            Each change, with the chance that a path is drawn from it.

        Raises
        ------
        OptionError
            If the measure does not apply to the problem. The message gives the reason.
        """


def _tiltable(problem: fk.Problem) -> tuple[Average, list[Piece]]:
    average = average_of(problem)
    if average is None or not average.can_tilt:
        raise fk.OptionError(
            "A tilt needs a problem from sample_mean or chain_mean, or from time_average of a "
            "stationary diffusion on a line with constant noise."
        )
    assert isinstance(problem.reach, fk.Region)
    return average, pieces_of(problem.reach)


@attrs.frozen
class Tilt(Measure):
    """Exponential tilting of an average.

    Paths are drawn in proportion to their probability times `exp(tilt * total)`. For a chain or a
    diffusion, that holds up to a boundary term.

    Parameters
    ----------
    tilt : float, optional
        The coefficient of the total. By default it makes the edge of the likeliest piece of the
        event the typical mean.
    untilted : int, default 0
        For independent terms, how many of the last ones to leave as they are.
    transposed : bool, default False
        For a chain, whether to tilt each row by itself, and not by the leading eigenvector.
    """

    tilt: float | None = None
    untilted: int = attrs.field(default=0, kw_only=True)
    transposed: bool = attrs.field(default=False, kw_only=True)

    def parts(self, problem: fk.Problem) -> Parts:
        average, pieces = _tiltable(problem)
        return [
            (_toward(self, average, min(pieces, key=lambda piece: average.rate(piece)[1])), 1.0)
        ]


@attrs.frozen
class TiltPerPiece(Measure):
    """One tilt for each piece of the event, likelier pieces more often."""

    kind: Tilt

    def parts(self, problem: fk.Problem) -> Parts:
        average, pieces = _tiltable(problem)
        rates = np.array([average.rate(piece)[1] for piece in pieces])
        chances = np.maximum(np.exp(-average.n * (rates - rates.min())), _LEAST_CHANCE)
        tilts = (_toward(self.kind, average, piece) for piece in pieces)
        return list(zip(tilts, (chances / chances.sum()).tolist(), strict=True))


@attrs.frozen
class Terms(Measure):
    """For a sample mean: draw the terms from another law.

    Parameters
    ----------
    law : Law
        The law to draw from, which must be of the same family as the problem's.
    """

    law: Law

    def parts(self, problem: fk.Problem) -> Parts:
        average = average_of(problem)
        if not isinstance(average, Sum) or not isinstance(self.law, Law):
            raise fk.OptionError("Terms takes a Law, and is for a problem from sample_mean.")
        return [(OtherTerms(average, self.law, 0), 1.0)]


@attrs.frozen
class Drift(Measure):
    """For a diffusion, reflected or averaged too: simulate with another drift.

    The weight is the exact likelihood ratio of the two chains that the backend simulates.

    Parameters
    ----------
    drift : function
        The drift to use in place of the process's own, as a function of the state. It may differ
        from that only in directions that have noise.
    """

    drift: Callable[..., ArrayLike] = attrs.field(validator=attrs.validators.is_callable())

    def parts(self, problem: fk.Problem) -> Parts:
        average = average_of(problem)
        motion = problem.dynamics.diffusion
        if isinstance(average, Integral):
            return [(average.with_drift(self.drift), 1.0)]
        if motion is None or problem.dynamics.shocks:
            raise fk.OptionError("A change of drift is for a diffusion.")

        def extra(here: fk.Position) -> Array:
            shape = np.shape(here.state)
            return here.evaluate(self.drift, shape) - here.evaluate(motion.drift, shape)

        return [(changes.DriftChange(extra), 1.0)]


@attrs.frozen
class Proposal(Measure):
    """For a chain: draw each step by a function of one's own.

    It must be able to make every move that matters to the event, or the estimate is too low.

    Parameters
    ----------
    step : function
        `step(x, rng)` returns one flat tuple: the next state's coordinates, and then the log of
        that move's probability under the problem over its probability under the step.
    """

    step: Callable[..., ArrayLike] = attrs.field(validator=attrs.validators.is_callable())

    def parts(self, problem: fk.Problem) -> Parts:
        if problem.dynamics.step is None or not problem.has_numeric_state:
            raise fk.OptionError(
                "A Proposal is for a chain of numbers. For a diffusion, use Drift."
            )
        return [(changes.OwnStep(self.step), 1.0)]


@attrs.frozen
class SubsolutionMeasure(Measure):
    """The change of drift or of rates that the problem's subsolution gives."""

    def parts(self, problem: fk.Problem) -> Parts:
        if problem.subsolution is None:
            raise fk.OptionError(
                "Without a `measure`, the problem must be an average that can be tilted, or have "
                "a subsolution as its importance."
            )
        if (term := problem.dynamics.jumps) is None:
            return [(changes.SubsolutionShift(), 1.0)]
        watched = term.rates, problem.before, None if problem.at_horizon else problem.reach
        if problem.dynamics.resets or any(map(problem.depends_on_time, watched)):
            raise fk.OptionError(
                "It tilts a jump process only if it has no resets, and nothing changes with time."
            )
        return [(changes.SubsolutionRates(), 1.0)]


@attrs.frozen
class Mixture(Measure):
    """Draw each path from one of several measures, and weight it by the whole mixture's density.

    An event that can happen in several ways needs a measure for each of them.

    Parameters
    ----------
    measures : sequence of Tilt, Terms or Drift
        The measures to mix.
    chances : sequence of float, optional
        How often each is drawn from. They are positive and add up to 1. By default they are equal.
    """

    measures: Sequence[Measure] = attrs.field(converter=tuple)
    chances: Sequence[float] | None = None

    def parts(self, problem: fk.Problem) -> Parts:
        count = len(self.measures)
        chances = [1 / max(count, 1)] * count if self.chances is None else list(self.chances)
        if len(chances) != count or not math.isclose(sum(chances), 1) or min(chances) <= 0:
            raise fk.OptionError(
                "A mixture needs measures, with positive chances that add up to 1."
            )
        if not all(isinstance(each, Tilt | Terms | Drift) for each in self.measures):
            raise fk.OptionError("A mixture is of Tilt, Terms and Drift.")
        pairs = zip(self.measures, chances, strict=True)
        return [(measure.parts(problem)[0][0], chance) for measure, chance in pairs]


def _toward(kind: Tilt, average: Average, piece: Piece) -> Change[Any]:
    """The tilt of this kind for one piece of the event."""
    if kind.untilted and not isinstance(average, Sum):
        raise fk.OptionError("Only independent terms can be left untilted.")
    if kind.transposed:
        if not isinstance(average, ChainSum):
            raise fk.OptionError("The transposed tilt is for the mean of a chain.")
        return average.transposed(
            average.transposed_tilt(piece) if kind.tilt is None else kind.tilt
        )
    tilt = average.rate(piece)[0] if kind.tilt is None else kind.tilt
    if isinstance(average, Sum):
        return OtherTerms(average, average.law.tilted(tilt), kind.untilted)
    return average.tilted(tilt)
