"""The answer to a question as numbers, apart from the runs that it was read from."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.results.arrays import BY_VALUE
from fkrare.results.tables import as_frame
from fkrare.results.text import format_error, format_log, significant_digits
from fkrare.results.uncertainty import (
    Interval,
    Measurement,
    PlainInterval,
    exponential,
    student_quantile,
    without,
)
from fkrare.typing import Floats

_DEVIATIONS = np.linspace(-6, 6, 1201)
"""A grid for integrating over a standard normal, which has a mass of 2e-9 outside it."""
_NORMAL_QUANTILE = 1.96


@attrs.frozen
class Curve:
    """The probability at each of some `levels`, which are in the order of growing rarity."""

    levels: Floats = attrs.field(eq=BY_VALUE, hash=False)
    log_probabilities: Floats = attrs.field(eq=BY_VALUE, hash=False)
    rel_errors: Floats = attrs.field(eq=BY_VALUE, hash=False)

    @property
    def probabilities(self) -> Floats:
        """The estimated probability at each level."""
        return np.exp(self.log_probabilities)

    @property
    def log_band(self) -> tuple[Floats, Floats]:
        """The logs of the ends of each level's 95% interval."""
        logs = self.log_probabilities
        reach = _NORMAL_QUANTILE * self.rel_errors
        return logs - reach, np.minimum(logs + reach, 0.0)

    def to_frame(self) -> Any:
        """Make a table with pandas, which must be installed.

        Returns
        -------
        pandas.DataFrame
            A row for each `level`, with its `probability`, `log_probability` and `rel_error`.
        """
        return as_frame(table_of(self))


def table_of(curve: Curve, name: str = "level") -> list[Sequence[object]]:
    columns = curve.levels, curve.probabilities, curve.log_probabilities, curve.rel_errors
    rows = zip(*(each.tolist() for each in columns), strict=True)
    return [(name, "probability", "log_probability", "rel_error"), *rows]


@attrs.frozen(kw_only=True)
class Threshold:
    """What makes a reading that of a quantile. Its centre grows with the rarity.

    Attributes
    ----------
    sign : float
        -1 if lower levels are the rarer ones, so that the centre is minus the level.
    log_aim : float
        The log of the probability that was asked for.
    lattice : tuple of float
        If only some levels can be attained: two that are adjacent, and the spacing elsewhere.
    """

    sign: float
    log_aim: float
    curve: Curve
    lattice: tuple[float, ...] = ()

    def at(self, centre: Floats | float) -> Floats:
        """The level, which on a lattice is the first that is attained from there on."""
        place = np.asarray(centre)
        if self.lattice:
            low, high, step = self.lattice
            under = low - step * np.floor((low - place) / step)
            over = high + step * np.maximum(np.ceil((place - high) / step), 0)
            place = np.where(place <= low, under, over)
        return np.asarray(self.sign * place + 0.0)

    def bounds(self) -> Interval:
        """Of a solved curve: its first level that may be rare enough, and its first that is."""
        logs = self.curve.log_probabilities - self.log_aim
        errors = self.curve.rel_errors
        ends = (self.curve.levels[np.argmax(logs + x * errors <= 0)] for x in (-1, 1))
        return PlainInterval.between(*sorted(map(float, ends)))


@attrs.frozen
class Unseen:
    """What the audits of the parts add to a reading's errors, in squares.

    Attributes
    ----------
    error : float
        The part of `rel_error`.
    below, above : float
        The parts of `spread`, each of which counts on one side of the centre only. Paths that went
        unseen make a probability too low, but a mean time to the event too high.
    """

    error: float = 0.0
    below: float = 0.0
    above: float = 0.0


@attrs.frozen(kw_only=True)
class Readout:
    """An answer whose log is about normal, with the mean `centre` and the deviation `spread`.

    Attributes
    ----------
    freedom : float
        The degrees of freedom of `spread`.
    rel_error : float
        The error that is compared with the `rel_error` which was asked for.
    log_probability : float or None
        The log of the answer if that is a probability, or for a quantile of that at its level.
    main : float
        The key of the part that counts most.
    unused : tuple of float
        The keys of parts that it does not rest on, whose warnings do not concern it.
    """

    name: str
    centre: float
    spread: float
    freedom: float
    rel_error: float
    log_probability: float | None
    main: float
    unused: tuple[float, ...] = ()
    quantities: Mapping[str, Measurement] = attrs.field(factory=dict, hash=False)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    level: Threshold | None = None
    """If the answer is a level. It is then the answer itself that is normal, and not its log."""
    step_bias: float | None = None
    """As `Estimate.step_bias`. It is a part of `rel_error`, and so of `spread`."""
    unseen: Unseen | None = None
    log_unit: float | None = None
    """If the answer may have either sign. It is then itself normal, in units of this one's exp."""
    tail: Curve | None = None
    """The probability against the level, for an answer that is not itself a level."""

    @property
    def curve(self) -> Curve | None:
        return self.level.curve if self.level else self.tail

    def in_units(self, log_unit: float) -> "Readout":
        """The same answer in another unit, if it has one."""
        if self.log_unit is None:
            return self
        factor = math.exp(self.log_unit - log_unit)
        centre, spread = factor * self.centre, factor * self.spread
        return attrs.evolve(self, centre=centre, spread=spread, log_unit=log_unit)

    def with_unseen(self, unseen: Unseen | None) -> "Readout":
        """The same reading, with this in place of the `unseen` that it has."""
        old = self.unseen or Unseen()
        new = unseen or Unseen()
        spread = math.hypot(without(self.spread, old.below, old.above), new.below, new.above)
        error = math.hypot(without(self.rel_error, old.error), new.error)
        return attrs.evolve(self, spread=spread, rel_error=error, unseen=unseen)

    def with_bias(self, bias: float) -> "Readout":
        """The same reading, with this step bias in place of the one that it has."""
        error = math.hypot(without(self.rel_error, self.step_bias or 0.0), bias)
        factor = error / self.rel_error if 0 < self.rel_error < math.inf else 1.0
        spread, error = factor * self.spread, factor * self.rel_error
        return attrs.evolve(self, spread=spread, rel_error=error, step_bias=bias)

    @property
    def value(self) -> float:
        if self.log_unit is not None:
            return self.centre * exponential(self.log_unit)
        return float(self.level.at(self.centre)) if self.level else exponential(self.centre)

    @property
    def std_error(self) -> float:
        if self.log_unit is not None:
            return self.spread * exponential(self.log_unit)
        if self.level is None or math.isinf(self.spread):
            return math.inf if math.isinf(self.spread) else self.spread and self.value * self.spread
        # On a lattice the level is a step function of the centre, so its root mean square error is
        # found by quadrature.
        weights = np.exp(-(_DEVIATIONS**2) / 2)
        errors = self.level.at(self.centre + self.spread * _DEVIATIONS) - self.value
        return math.sqrt(weights @ errors**2 / weights.sum())

    def interval(self, tail: float) -> Interval:
        quantile = student_quantile(tail, self.freedom)
        unseen = self.unseen or Unseen()
        low = self.centre - quantile * without(self.spread, unseen.above)
        high = self.centre + quantile * without(self.spread, unseen.below)
        if self.log_unit is not None:
            unit = exponential(self.log_unit)
            return PlainInterval.between(low * unit, high * unit)
        if self.level:
            return PlainInterval.between(*sorted(float(self.level.at(x)) for x in (low, high)))
        highest = math.inf if self.log_probability is None else 0.0
        if math.isinf(self.spread):
            return Interval(-math.inf, highest)
        return Interval(min(low, highest), min(high, highest))

    def __str__(self) -> str:
        if self.log_unit is not None:
            return str(Measurement(self.value, self.std_error))
        if self.level:
            error = self.std_error
            return str(Measurement(self.value, error)) if error > 1e-9 else f"{self.value:.10g}"
        return format_log(self.centre, significant_digits(self.spread)) + format_error(self.spread)


def pooled(readings: Sequence[Readout], weights: Floats) -> Readout:
    """The weighted mean of independent runs' readings. The weights add up to 1."""
    if any(each.step_bias is not None for each in readings):  # a bias does not average out
        bias = float(weights @ [each.step_bias or 0.0 for each in readings])
        sampled = [attrs.evolve(each.with_bias(0.0), step_bias=None) for each in readings]
        return pooled(sampled, weights).with_bias(bias)
    if any(each.unseen for each in readings):  # nor does what went unseen
        parts = weights @ [attrs.astuple(each.unseen or Unseen()) for each in readings]
        sampled = [each.with_unseen(None) for each in readings]
        return pooled(sampled, weights).with_unseen(Unseen(*parts.tolist()))
    readings = [each.in_units(readings[0].log_unit or 0.0) for each in readings]
    first = readings[0]
    centres, spreads, errors = np.transpose([(r.centre, r.spread, r.rel_error) for r in readings])
    centre = float(weights @ centres)
    shares = weights
    level = first.level
    # The values are averaged, and not their logs, which would bias the mean downward.
    if level is None and first.log_unit is None and (scale := centres.max()) > -math.inf:
        shares = weights * np.exp(centres - scale)
        centre = scale + math.log(shares.sum())
        shares = shares / shares.sum()
    names = [name for name in first.quantities if all(name in r.quantities for r in readings)]
    merged = attrs.evolve(
        first,
        centre=float(centre),
        spread=_error(shares, spreads),
        rel_error=_error(shares, errors),
        freedom=sum(each.freedom for each in readings),
        log_probability=None if first.log_probability is None else float(centre),
        quantities={n: _mean([r.quantities[n] for r in readings], weights) for n in names},
    )
    if first.tail is not None:
        sign = math.copysign(1, first.tail.levels[-1] - first.tail.levels[0])
        return attrs.evolve(merged, tail=_joined([x.tail for x in readings if x.tail], sign))
    if level is None:
        return merged
    curve = _joined([each.level.curve for each in readings if each.level], level.sign)
    log_probability = level.log_aim
    if level.lattice:
        places = level.sign * merged.value, level.sign * curve.levels
        log_probability = float(np.interp(*places, curve.log_probabilities))
    level = attrs.evolve(level, curve=curve)
    return attrs.evolve(merged, level=level, log_probability=log_probability)


def _error(shares: Floats, errors: Floats) -> float:
    return math.hypot(*(shares[shares > 0] * errors[shares > 0]))


def _mean(found: Sequence[Measurement], weights: Floats) -> Measurement:
    values, errors = np.transpose([attrs.astuple(each) for each in found])
    return Measurement(float(weights @ values), _error(weights, errors))


def _joined(curves: Sequence[Curve], sign: float) -> Curve:
    levels, logs, errors = map(np.concatenate, zip(*map(attrs.astuple, curves), strict=True))
    return one_per_level(sign * levels, logs, errors, sign)


def one_per_level(places: Floats, logs: Floats, errors: Floats, sign: float) -> Curve:
    """Estimates at the same place are averaged, by their precisions."""
    distinct, which = np.unique(places, return_inverse=True)
    precisions = 1 / (errors**2 + 1e-200)
    totals = np.bincount(which, precisions).astype(float)
    return Curve(
        sign * distinct + 0.0, np.bincount(which, precisions * logs) / totals, 1 / np.sqrt(totals)
    )
