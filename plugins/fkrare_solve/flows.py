"""Values after a time that may be very long. The terms are those of `series`.

A series takes a term for each step. For few states, repeated squaring takes only the log of that.
For many, if they mix, every fate soon comes at a steady rate, which holds for the rest of the time.
"""

import math

import attrs
import numpy as np

from fkrare.compiled import cached
from fkrare.typing import Floats
from fkrare_solve.budget import Budget
from fkrare_solve.logs import LOST, ROUND_OFF, log
from fkrare_solve.series import Series

_PRODUCT, _WIDE_PRODUCT, _SQUARING = 0.06, 12.0, 3e4
"""The nominal nanoseconds of a product in a dense matrix, of one in logs, and of a call."""
_PARTS = 20
"""The shortest step of the squarings divides the time into this times a power of 2."""
_FIRST_STEPS, _SHARE = 64, 0.15
"""The steps before the first look for steady rates, and the share of the effort for looking."""
_STEADY = 1e-8
"""The spread of the logs at which a rate counts as steady."""


@attrs.frozen(eq=False)
class Flowed:
    """What `Series.after` gives, and the relative round-off in it."""

    final: Floats
    early: Floats
    slack: float


def flowed(
    series: Series, values: Floats, gains: Floats, durations: Floats, rows: int, budget: Budget
) -> Flowed:
    """As `Series.after`. A column that gains by a lost path bounds above, and others below."""
    terms = series.terms(durations[-1])
    plain = series.effort(terms, values.shape[1])
    dense = _squaring_effort(series, durations[-1], budget)
    allowed = _SHARE * min(plain, dense) if min(plain, dense) < budget.left else budget.left / 2
    if found := _at_steady_rates(series, values, gains, durations, rows, budget, allowed):
        return found
    if dense < plain:
        budget.require(dense)
        return _by_squaring(series, values, gains, durations, rows, budget)
    budget.require(plain)
    return Flowed(*series.after(values, gains, durations, rows, budget), _slack(series, terms))


def _slack(series: Series, terms: float) -> float:
    return 4 * ROUND_OFF * (terms + 1) * (1 - series.wide * series.log_floor)


def _squarings(series: Series, duration: float) -> int:
    return max(math.ceil(math.log2(series.pace * duration / _PARTS + 1)), 0) + _PARTS.bit_length()


def _finer(series: Series, duration: float) -> Series:
    """What its shortest step leaves out adds up over all of them."""
    return attrs.evolve(series, log_floor=series.log_floor - _squarings(series, duration))


def _squaring_effort(series: Series, duration: float, budget: Budget) -> float:
    size = len(series.rates) + 3
    count = _squarings(series, duration)
    if 8 * size**2 * (count + 6) > budget.room:
        return math.inf
    first = series.effort(_finer(series, duration).terms(1 / series.pace), size)
    return first + count * (
        _SQUARING + size**2 * (10 + size * (_WIDE_PRODUCT if series.wide else _PRODUCT))
    )


def _by_squaring(
    series: Series, values: Floats, gains: Floats, durations: Floats, rows: int, budget: Budget
) -> Flowed:
    count = _squarings(series, durations[-1])
    wide = series.wide
    size = len(values) + 3
    step = 1.0 if series.in_steps else durations[-1] / _PARTS / 2 ** (count - _PARTS.bit_length())
    native, logs = (np.asarray, np.asarray) if wide else (np.exp, log)
    product = _log_product if wide else np.matmul
    # The fates are three more states, which are never left.
    unit = np.eye(size)
    first = _finer(series, durations[-1]).after(
        log(unit[:-3]), unit[:, -3:], np.array([step]), 0, budget
    )
    powers = [native(np.vstack([first[0], log(unit[-3:])]))]
    for _ in range(count):
        budget.spend(_SQUARING + size**3 * (_WIDE_PRODUCT if wide else _PRODUCT))
        square = product(powers[-1], powers[-1])
        # An error in the sum of a row would else double with each squaring.
        totals = (np.logaddexp if wide else np.add).reduce(square, axis=1, keepdims=True)
        powers.append(square - totals if wide else square / totals)
    early = []
    for gap in np.diff(durations, prepend=0).tolist():
        # The rounding spares a gap of 2**n steps less round-off its n products.
        grain = 2 ** max(int(gap / step).bit_length() - 44, 0)
        steps = math.floor(gap / step / grain * (1 + 1e-14) + 0.5 * (grain > 1)) * grain
        whole = native(np.vstack([values, log(gains.T)]))
        for bit in (k for k in range(steps.bit_length()) if steps >> k & 1):
            whole = product(powers[bit], whole)
        values = logs(whole[:-3])
        if (rest := gap - steps * step) > 1e-13 * gap:
            values = series.after(values, gains, np.array([rest]), 0, budget)[0]
        early.append(values[:rows])
    slack = _slack(series, count * (size - series.log_floor)) + 1e-13 * -series.log_floor
    return Flowed(values, np.array(early)[:-1], slack)


@cached
def _log_product(first: Floats, second: Floats) -> Floats:
    found = np.full((len(first), second.shape[1]), -math.inf)
    for i in range(len(first)):
        for k in range(len(second)):
            for j in range(second.shape[1] * (first[i, k] > -math.inf)):
                found[i, j] = np.logaddexp(found[i, j], first[i, k] + second[k, j])
    return found


def _at_steady_rates(
    series: Series,
    values: Floats,
    gains: Floats,
    durations: Floats,
    rows: int,
    budget: Budget,
    effort: float,
) -> Flowed | None:
    """None if the rates are not seen to become steady within that effort.

    Take what some steps make of a function, over what they make of 1. Further steps only average
    that ratio, so its least and greatest value over the states bound it for ever after.
    """
    count = values.shape[1]
    exits = series.rates.exits
    steps = 0
    if series.effort(_FIRST_STEPS, 2 * count + 2) > effort:
        return None
    probes = np.column_stack(
        [values, log(exits @ gains.T), log(exits.sum(axis=1)), np.zeros(len(values))]
    )
    while True:
        more = max(steps // 2, _FIRST_STEPS)
        steps += more
        if series.effort(steps, 2 * count + 2) > effort:
            return None
        probes = series.mixed(
            probes, np.zeros((2 * count + 2, 3)), [(more, np.zeros(1))], 0, budget
        )[0]
        alive = probes[probes[:, -1] > -math.inf]
        ratios = alive[:, :-1] - alive[:, -1:]
        least = ratios.min(axis=0, initial=0.0 if not len(alive) else math.inf)
        most = ratios.max(axis=0, initial=-math.inf)
        if np.all(most <= least + _STEADY) or probes[:, -1].max() < series.log_floor:
            break
    # By this time the chain has taken those steps, but for a negligible chance.
    depth = _squarings(series, durations[-1]) - series.log_floor
    settled = (
        steps
        if series.in_steps
        else (steps + 2 * depth + math.sqrt(2 * steps * depth)) / series.pace
    )
    if settled >= durations[-1]:
        return None
    soon = np.append(durations[durations <= settled], settled)
    early = series.after(values, gains, soon, rows, budget)[1]
    empty = np.column_stack([np.full(values.shape, -math.inf), np.zeros(len(values))])
    so_far = series.after(empty, np.vstack([gains, np.zeros(3)]), soon[-1:], 0, budget)[0]
    is_upper = gains[:, LOST] > 0
    worth, rate = np.where(is_upper, most[:-1].reshape(2, -1), least[:-1].reshape(2, -1))
    decay = np.maximum(np.exp(np.where(is_upper, least[-1], most[-1])), 1e-300)
    exponent = -np.log1p(-np.minimum(decay, 1 - ROUND_OFF)) if series.in_steps else decay

    def after(duration: float, rows: int) -> Floats:
        fall = exponent * (duration - settled)
        later = np.logaddexp(worth - fall, rate + log(-np.expm1(-fall)) - log(decay))
        return np.asarray(np.logaddexp(so_far[:rows, :-1], so_far[:rows, -1:] + later))

    early = np.array([*early, *(after(each, rows) for each in durations[len(early) :])])[:-1]
    return Flowed(after(durations[-1], len(values)), early, _slack(series, series.terms(settled)))
