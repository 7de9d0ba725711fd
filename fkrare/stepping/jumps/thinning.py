"""Jumps whose rates change with time, by thinning (Lewis and Shedler 1979).

Over a *window*, interval arithmetic gives each rate r a floor and a ceiling. Candidates come at
the ceilings, and each is a jump with the chance r / ceiling. So no pulse is too short to be seen.

Under a twist the rates are g r. The likelihood ratio then has exp of the integral of D, the sum of
(g - 1) r, which is not known. A straight line L between the window's ends stands in for D, and
each candidate that is no jump weighs 1 + (D - L) / (the rate of such candidates). The mean of the
product is the missing factor: this is the Poisson estimator (Wagner 1988).
"""

import math
from collections.abc import Callable
from typing import cast

import attrs
import numpy as np

from fkrare.compiler.graph.loops import repeat
from fkrare.compiler.graph.traced import Traced, where
from fkrare.compiler.graph.uses import substituted
from fkrare.functions.instants import LAST_GAP
from fkrare.stepping.choices import covering, picked, with_floor
from fkrare.stepping.jumps import stops
from fkrare.stepping.jumps.gillespie import checked_rates, jumps_of, landing, race
from fkrare.stepping.position import Move, Position, clocks_of, recorder_of
from fkrare.typing import Array, Floats, Function, Numeric

_WASTE = 0.25
"""The most candidates that a window may waste on average. It also bounds the weights' variance."""
_SPARE = 2.0
"""Idle candidates come at this many times the most that D - L can be, so they weigh 1/2 to 3/2."""
_RATIO, _STEEPEST = 1024, 0.75
"""A rate may grow as (horizon - t)^-a for a up to the second, which leaves out a thousandth of its
integral at most. That is judged at two distances from the horizon, which have the first ratio."""
_GAUSS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
"""The points of Gauss's rule, which integrates D on a tape. Only an audit uses those weights."""
_FAINTEST = 1e-200
"""A lower rate, as in the tail of a smooth pulse, is not twisted: its factor could overflow."""


@attrs.frozen(eq=False)
class Gains:
    """A twist's `factors` on the rates, (jumps,), and its floor."""

    factors: Array
    floor: Numeric


def thinned(here: Position, gains: Gains | None) -> Move:
    """A step to the next candidate, which may be a jump, or else to the end of the window."""
    rates = checked_rates(here)
    stop = stops.next_stop(here)
    factors = 1.0 if gains is None else gains.factors
    taped = clocks_of(here) is not None
    if gains is not None or taped:
        stop = np.minimum(stop, stops.held_until(here))
    until, low, high = _window(here, rates, stop, 1.0 if taped else factors)
    require_integrable(here, jumps_of(here).rates, until, lambda time: _at(here, rates, time))
    # Candidates come at the rates `offered`, with a last one for those that never jump.
    offered = high
    if gains is not None:
        raised = high > _FAINTEST
        twisted = where(raised, with_floor(factors * high, raised, gains.floor), high)
        factors = where(raised, twisted / high, 1.0)
        if not taped:
            offered = np.append(twisted, _SPARE * np.sum(abs(factors - 1) * (high - low)))
    wait, edges, mark = race(here, offered)
    total = edges[-1]
    edges = edges[: len(high)]
    arrival = here.time + wait
    time = np.minimum(arrival, until)

    # Where the rates are known to be constant, the window may be too short to look into.
    then = where(high > low, np.clip(checked_rates(here.at(here.state, time)), low, high), high)
    chosen = covering(edges, mark)
    candidate = arrival < until
    jumps = candidate & (here.rng.random() * picked(chosen, high) <= picked(chosen, then))
    jumps = jumps & np.any(chosen)
    state = where(jumps, landing(here, edges, mark), here.state)
    end, failed = stops.end_of_step(here, time)
    if gains is None:
        return Move(state, end, failed=failed)

    def excess(values: Array) -> Numeric:
        """D, for these rates."""
        return np.sum((factors - 1) * values)

    length = time - here.time
    unexplained = cast(Numeric, 0.0)
    if taped:  # it has no idle candidates, and its windows are those of the plain path
        inner = (_at(here, rates, here.time + length * each) for each in _GAUSS)
        integral = sum(excess(np.clip(each, low, high)) for each in inner) / 2 * length
    else:
        first, last = (excess(np.clip(x, low, high)) for x in (rates, _at(here, rates, until)))
        line = first + (last - first) * (length / (until - here.time))
        # A window of no length gives NaN.
        line = where(line == line, line, first)
        unexplained = (excess(then) - line) / (total - np.sum(factors * then))
        integral = (first + line) / 2 * length
    weight = where(jumps, 1 / picked(chosen, factors), 1 + where(candidate, unexplained, 0.0))
    log_weight = integral + np.log(weight)
    return Move(state, end, failed=failed, log_weight=where(failed, 0.0, log_weight))


def require_integrable(
    here: Position, function: Function | Floats, end: Numeric, rates_at: Callable[[float], Array]
) -> None:
    """Stop a step that ends at the horizon, if its rates matter in the instant that is left out."""
    horizon = here.problem.horizon
    if not (horizon and here.problem.depends_on_time(function)):
        return
    last, earlier = rates_at(float(horizon)), rates_at(horizon * (1 - _RATIO * LAST_GAP))
    here.require(
        (end < horizon)
        | np.logical_not((last > _RATIO**_STEEPEST * earlier) & (last * horizon > 1e-6)),
        "A rate grows so fast toward the horizon that jumps would come closer to it than floats "
        "can tell. Give a horizon that is a little earlier.",
    )


def _window(
    here: Position, rates: Array, stop: Numeric, factors: Numeric
) -> tuple[Array, Array, Array]:
    """The window's end, and the floors and ceilings of the rates over it, each (jumps,).

    It is halved until the mean number of wasted candidates is at most `_WASTE`.
    """
    graph = recorder_of(here).graph
    time = here.time
    function = jumps_of(here).rates
    total = cast(Array, np.sum(factors * rates))
    until = stops.first_change(here, stops.look_ahead(here, stop, total))
    if not here.problem.depends_on_time(function):
        return until, rates, rates

    def halve(running: Array, end: Array, *_: Array) -> tuple[Array, ...]:
        low, high = stops.over_time(here, Traced.of(graph, rates), time, end, function)
        low = np.maximum(low, 0.0)
        close = np.sum(np.maximum(factors, 1.0) * (high - low)) * (end - time) <= _WASTE
        middle = time + (end - time) / 2
        again = np.logical_not(close) & (middle > time) & (middle < end)
        # With no float left between the ends, the rates are those of the first.
        bounds = (where(close, each, rates) for each in (low, np.maximum(high, low)))
        return again, where(again, middle, end), *bounds

    until, low, high = repeat(Traced.of(graph, time < math.inf), halve, until, rates, rates)
    return until, low, high


def _at(here: Position, rates: Array, time: Numeric) -> Array:
    """The rates at another time, unchecked, as the path may never get there."""
    graph = recorder_of(here).graph
    moved = {cast(Traced, here.time).node: Traced.of(graph, time).node}
    pieces = substituted(graph, Traced.of(graph, rates).pieces, moved)
    return np.concatenate([np.ravel(Traced.of(graph, each)) for each in pieces])
