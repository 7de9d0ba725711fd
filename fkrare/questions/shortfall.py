"""How bad: the mean of the score beyond a quantile.

It is the quantile plus the integral of the tail beyond it, over the probability (Rockafellar and
Uryasev 2002). That form holds on a lattice too, and a small error in the quantile hardly moves it.
The tail is found at heights that go out until what is left of the integral no longer matters.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.contracts.question import problem_of
from fkrare.errors import SimulationError
from fkrare.problems.problem import Problem
from fkrare.questions import heights
from fkrare.questions.composite import ROUGH, Asker, Composite, Outcome, tighter, warnings_of
from fkrare.questions.long_run import SteadyState
from fkrare.questions.parts import freedom_of, neediest
from fkrare.questions.quantile import searched
from fkrare.results.readout import Readout
from fkrare.results.uncertainty import Measurement
from fkrare.typing import Floats

_FALL = 1.5
"""Nats between two heights, unless the integral needs them closer."""
_LONGEST_GAP = 60.0
"""The furthest that a new height is put, in the lengths over which the tail has fallen by a nat."""
_DEEPEST, _MOST_HEIGHTS = 25.0, 60
"""A tail that still matters so many nats beyond the quantile is taken to have no mean."""
_SHARE = 0.25
"""The part of the error aimed at that the integral's own error may take."""
_POINTS = 64
"""Between two heights, for the integral."""
_NUDGE = 1e-4
"""The step of the forward differences in the logs."""


@attrs.frozen(eq=False)
class Shortfall(Composite):
    """The mean of the score in the worst `probability` of cases, which is the expected shortfall.

    Pass it to `fk.estimate`. The score is that at the horizon, its peak along the path, or its
    value in the long run, as the question has it. The answer's quantity "quantile" is the value at
    risk. A mean that seems infinite is refused.

    Parameters
    ----------
    problem : Problem or SteadyState
        Its `reach` or its `inside` is an `Above` or a `Below`, whose level is only a first guess.
    probability : float
        The share of the cases that count as the worst, up to 0.5.

    Examples
    --------
    An exponential loss has no memory, so its shortfall is its quantile, 6.9, plus its mean.

    >>> import fkrare as fk
    >>> loss = fk.Problem.static(lambda rng: rng.exponential(), reach=fk.Above(5))
    >>> round(fk.estimate(fk.Shortfall(loss, 1e-3), rel_error=0.01, rng=1).value)
    8
    """

    problem: Problem | SteadyState
    probability: float

    def __attrs_post_init__(self) -> None:
        heights.require_levels(self.problem, "Shortfall")
        heights.require_probability(self.probability)

    def answer(self, asker: Asker, aim: float) -> Readout:
        quantile, outcomes = searched(self.problem, self.probability, asker, max(aim, ROUGH))
        assert quantile.level is not None
        sign = heights.sign_of(problem_of(self))
        step = quantile.level.lattice[2] if quantile.level.lattice else 0.0
        tail = _Tail(math.log(self.probability), step, outcomes)

        def ask(height: float, error: float) -> None:
            outcomes[height] = asker.ask(height, heights.at_height(self.problem, height), error)

        while True:
            mean, doubts, variances = tail.measured()
            scale = max(abs(mean), mean - tail.heights[0])
            doubt = float(doubts.sum())
            if doubt > _SHARE * aim * scale and (height := tail.next_height(doubts)) is not None:
                ask(height, max(aim, ROUGH))
                continue
            allowed = math.sqrt(max((aim * scale) ** 2 - doubt**2, (aim * scale) ** 2 / 4))
            if (needed := neediest(variances, [x.progress for x in tail.points], allowed)) is None:
                break
            rough = tail.points[needed[0]]
            ask(rough.key, tighter(rough, needed[1]))
        spread = math.hypot(math.sqrt(variances.sum()), doubt)
        # The first search was rough. The tail's better numbers near the quantile sharpen it.
        quantile = searched(self.problem, self.probability, asker, aim, outcomes)[0]
        assert quantile.level is not None
        warnings = [*quantile.warnings, *warnings_of(tail.seen)]
        if (last := tail.points[-1]).failure and tail.cut_off() > aim * scale:
            warnings.append(
                f"No path was found to get beyond the level {sign * last.key:.6g}, so the tail was "
                "taken to end there. If a path can, the shortfall is further out."
            )
        return Readout(
            name="shortfall",
            centre=sign * mean,
            spread=spread,
            freedom=freedom_of(variances, [each.freedom for each in tail.points]),
            rel_error=spread / scale if spread else 0.0,
            log_probability=None,
            main=quantile.main,
            quantities={"quantile": Measurement(quantile.value, quantile.std_error)},
            warnings=tuple(dict.fromkeys(warnings)),
            tail=quantile.level.curve,
            log_unit=0.0,
        )


@attrs.define
class _Tail:
    """The outcomes from the last before the quantile on. `step` is a lattice's, or else 0."""

    log_aim: float
    step: float
    outcomes: dict[float, Outcome]

    @property
    def points(self) -> list[Outcome]:
        """One to a height, and none after the first that is 0."""
        by_error = sorted(self.outcomes.values(), key=lambda each: -each.error)
        points = [each for _, each in sorted({self._height(x): x for x in by_error}.items())]
        first = max((k for k, x in enumerate(points) if x.log_size > self.log_aim), default=0)
        last = next((k for k, x in enumerate(points) if x.log_size == -math.inf), len(points))
        return points[first : last + 1]

    @property
    def seen(self) -> list[Outcome]:
        return [each for each in self.points if each.log_size > -math.inf]

    @property
    def heights(self) -> Floats:
        return np.array([self._height(each) for each in self.points])

    def _height(self, outcome: Outcome) -> float:
        return outcome.atom[0] if outcome.atom and self.step else outcome.key

    def measured(self) -> tuple[float, Floats, Floats]:
        """The shortfall, the doubt in the integral after each point, and each point's variance."""
        logs = np.array([each.log_size for each in self.points]) - self.log_aim
        mean, doubts = self._integral(logs)
        nudged = [self._integral(each)[0] for each in logs + _NUDGE * np.eye(len(logs))]
        errors = (np.array(nudged) - mean) / _NUDGE * [each.error for each in self.points]
        return mean, doubts, errors**2

    def cut_off(self) -> float:
        """What the tail would add, if it went on from the last point that was reached."""
        logs = np.array([each.log_size for each in self.seen]) - self.log_aim
        places = self.heights[: len(logs)]
        return math.exp(logs[-1]) * _far_end(places, logs)[0] if len(logs) > 1 else math.inf

    def _integral(self, logs: Floats) -> tuple[float, Floats]:
        """The first height plus the integral of the tail, in units of the aim and capped at 1."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        places = self.heights
        seen = int(np.isfinite(logs).sum())
        areas, doubts = np.zeros((2, len(places)))
        for k in range(seen - 1):
            grid, width = self._grid(places[k], places[k + 1])
            smooth = PchipInterpolator(places[:seen], logs[:seen])(grid)
            straight = np.interp(grid, places[:seen], logs[:seen])
            areas[k], rough = (np.exp(np.minimum(x, 0)).sum() * width for x in (smooth, straight))
            # The cubic is of a higher order, so its error is a small part of the line's.
            doubts[k] = abs(areas[k] - rough) / 4 if seen > 2 else areas[k] * (len(grid) > 1)
        last = math.exp(min(logs[seen - 1], 0.0))
        if seen < len(places):  # the tail ends somewhere before the next point
            gap = places[seen] - places[seen - 1]
            areas[seen - 1] = doubts[seen - 1] = last * max(gap - self.step, 0.0) / 2
        else:
            rest = _rest(places, logs)
            areas[-1] = last * rest if rest < math.inf else 0.0
            doubts[-1] = last * rest
        return float(places[0] + areas.sum()), doubts

    def _grid(self, low: float, high: float) -> tuple[Floats, float]:
        """Where to take the tail between two heights, and the width of each place."""
        count = round((high - low) / self.step) if self.step else 0
        if 0 < count <= _POINTS:  # it is constant up to each point of the lattice
            return np.linspace(low, high, count + 1)[1:], (high - low) / count
        width = (high - low) / _POINTS
        return low + width * (np.arange(_POINTS) + 0.5) + min(self.step, width) / 2, width

    def next_height(self, doubts: Floats) -> float | None:
        """The one that would lessen the doubt most, or None if no other lies there."""
        places = self.heights
        logs = [each.log_size for each in self.points]
        worst = int(np.argmax(doubts))
        is_last = worst == len(places) - 1
        if (is_last and logs[-1] < self.log_aim - _DEEPEST) or len(self.outcomes) > _MOST_HEIGHTS:
            raise SimulationError(
                f"The mean seems infinite: the tail falls so slowly that even the level with the "
                f"probability {math.exp(self.seen[-1].log_size):.1e} leaves much of it out. Ask "
                "for an fk.Quantile, or cap the score."
            )
        if is_last:
            height = places[-1] + max(_next_gap(places, logs), self.step)
        else:
            height = (places[worst] + places[worst + 1]) / 2
            height = min(height, places[worst + 1] - self.step)
        return None if height in self.outcomes or height <= places[worst] else float(height)


def _far_end(places: Floats, logs: Sequence[float] | Floats) -> tuple[float, float, int]:
    """The length over which the tail falls by a nat, its growth in a nat, and the points used.

    That growth is 1 / the index of a Pareto tail. Both are from the last few points that are a nat
    apart, since those of nearer ones would be mostly noise.
    """
    kept = [len(places) - 1]
    for k in reversed(range(len(places) - 1)):
        if logs[k] - logs[kept[-1]] >= 1 and len(kept) < 4:
            kept.append(k)
    kept += [0] * (len(kept) == 1)
    ends, falls = places[kept], np.take(logs, kept)
    lengths = -np.diff(ends) / np.maximum(np.diff(falls), 0.1)
    if len(kept) < 3:
        return float(lengths[0]), 0.0, len(kept)
    apart = (falls[-2:].sum() - falls[:2].sum()) / 2
    return float(lengths[0]), max(math.log(lengths[0] / lengths[-1]) / apart, 0.0), len(kept)


def _rest(places: Floats, logs: Floats) -> float:
    """The mean excess over the last point, of the generalised Pareto law that the last few fit."""
    length, growth, count = _far_end(places, logs)
    return math.inf if count < 3 or growth >= 1 else length / (1 - growth)


def _next_gap(places: Floats, logs: Sequence[float]) -> float:
    """One over which the tail should fall by `_FALL`, or more where it is heavy."""
    length, growth, _ = _far_end(places, logs)
    fall = _FALL * (1 + growth)
    return length * min(fall * math.exp(min(growth, 2) * fall), _LONGEST_GAP)
