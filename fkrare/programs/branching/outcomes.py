"""One outcome of one draw, by its law.

Each function takes the *choice* that names the outcome, which is -inf for the first, and a
`negligible` chance. A tail that has less than that is one outcome, with a bound as its chance.
"""

import math
import sys
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import apply, where
from fkrare.twisting.cells import STANDARDS, Standard
from fkrare.typing import Array, Numeric

_ROUND_OFF = 4 * sys.float_info.epsilon
CONTINUOUS = {
    "uniform": STANDARDS["uniform"],
    "normal": attrs.evolve(STANDARDS["normal"], ends=(-math.inf, math.inf)),
    "exponential": attrs.evolve(
        STANDARDS["exponential"], tails=lambda z: (-np.expm1(-z), np.exp(-z)), ends=(0.0, math.inf)
    ),
}
"""With their true ends, and tails that are exact where a twist's need only be quick."""


@attrs.frozen(eq=False)
class Outcome:
    """`following` is the next choice, if there is `more`. `slack` bounds the chance's round-off."""

    value: Numeric
    chance: Numeric
    following: Numeric
    more: Numeric
    slack: Numeric = _ROUND_OFF


def integers(choice: Array, negligible: Array, count: Array) -> Outcome:
    value = np.maximum(choice, 0.0)
    return Outcome(value, 1 / count, value + 1, value + 1 < count)


def categorical(choice: Array, negligible: Array, chances: Array) -> Outcome:
    """Options of chance 0 are passed over. If all are, the one outcome has the chance 0."""
    options = np.arange(len(chances), dtype=float)
    none = float(len(chances))
    possible = where(chances > 0, options, none)
    value = np.min(where(options >= choice, possible, none))
    following = np.min(where(options > value, possible, none))
    chance = where(value < none, take(chances, value), 0.0)
    return Outcome(where(value < none, value, 0.0), chance, following, following < none)


def poisson(choice: Array, negligible: Array, mean: Array) -> Outcome:
    first = _first_count(mean, negligible)
    count = np.maximum(choice, first)
    terms = [_power(count, np.log(mean)), -mean, -apply("gammaln", count + 1)]
    return _count(count, terms, mean / (count + 1), (count == first) & (first > 0), negligible)


def binomial(choice: Array, negligible: Array, trials: Array, chance: Array) -> Outcome:
    first = where(chance < 1, _first_count(trials * chance, negligible), trials)
    count = np.maximum(choice, first)
    failures = trials - count
    terms = [_power(count, np.log(chance)), _power(failures, np.log1p(-chance))]
    terms += [apply("gammaln", trials + 1), *(-apply("gammaln", x + 1) for x in (count, failures))]
    ratio = where(failures > 0, failures / (count + 1) * chance / (1 - chance), 0.0)
    return _count(count, terms, ratio, (count == first) & (first > 0) & (chance < 1), negligible)


def _first_count(mean: Array, negligible: Array) -> Array:
    """By Chernoff's bound, either law has at most half the negligible chance up to this."""
    first: Array = np.maximum(np.floor(mean - np.sqrt(-2 * mean * np.log(negligible / 2))), 0.0)
    return first


def _power(exponent: Array, log: Array) -> Array:
    return where(exponent > 0, exponent * log, 0.0)


def _count(
    count: Array, terms: Sequence[Array], ratio: Array, is_lower_tail: Array, negligible: Array
) -> Outcome:
    """From the terms of its chance's log, and the `ratio` of the next chance, which only falls."""
    chance = np.exp(sum(terms))
    tail = chance / (1 - ratio)
    is_upper_tail = (ratio < 1) & (tail < negligible)
    chance = where(is_lower_tail, negligible / 2, where(is_upper_tail, tail, chance))
    more = (ratio > 0) & np.logical_not(is_upper_tail)
    return Outcome(count, chance, count + 1, more, _ROUND_OFF * (1 + sum(map(abs, terms))))


def cell(law: Standard, low: Array, negligible: Array, cuts: Sequence[Numeric]) -> Outcome:
    """The cell from `low` to the next of the cuts, all in the law's standard units."""
    end = law.ends[1]
    high: Numeric = end
    for each in cuts:
        high = np.minimum(high, where(each > low, each, end))
    (below, rest), (within, above) = law.tails(low), law.tails(high)
    is_tail = rest < negligible
    # It is measured from the nearer end, so that a small chance keeps its digits.
    whole = where(is_tail | (below > above), rest, within)
    chance = whole - where(is_tail, 0.0, where(below > above, above, below))
    middle = where(
        low > -math.inf, low + np.minimum((high - low) / 2, 1.0), np.minimum(high - 1, 0)
    )
    more = (high < end) & np.logical_not(is_tail)
    slack = _ROUND_OFF * whole / chance * (1 - np.log(whole)) if end == math.inf else _ROUND_OFF
    return Outcome(middle, chance, high, more, slack)


COUNTABLE = {each.__name__: each for each in (integers, categorical, poisson, binomial)}
