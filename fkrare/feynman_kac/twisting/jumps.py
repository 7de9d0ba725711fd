"""A jump process whose rates are multiplied by h(next) / h(here).

If the rates r become r', a wait of length t that ends in jump j has the likelihood ratio
``exp((sum(r') - sum(r)) t) r[j] / r'[j]``. Without a horizon the waits do not matter, so the total
rate is kept and only the choice of the jump is twisted.
"""

import functools
import math
from typing import cast

import attrs
import numpy as np

from fkrare.compiler.graph.traced import Traced, where
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.endings import Truth
from fkrare.feynman_kac.jumps.choice import process_of
from fkrare.feynman_kac.jumps.step import next_jump
from fkrare.feynman_kac.jumps.stops import is_timed
from fkrare.feynman_kac.jumps.thinning import Gains
from fkrare.feynman_kac.position import Move, Position
from fkrare.feynman_kac.twisting.foresight import Foresight, favoured, pick, picked, with_floor
from fkrare.problems.numbers import Array, Numeric

_LARGEST_GAIN = 60.0
"""The most that the log of a rate may rise or fall. It keeps the total positive and finite."""
_HOLD, _SHORTEST_HOLD = 1 / 8, 1 / 1024
"""h changes ever faster toward the horizon, so twisted rates are held for the first share of the
time left. They are held for at least the second share of the horizon, so that it is reached."""


def twisted_jump(backend: PathBackend, here: Position, sight: Foresight) -> Move:
    """One twisted step of a jump process.

    The jump is chosen here, and the backend is given rates in which that jump has the whole total.
    If anything changes with time, the factors are handed to thinning, which makes the jump.
    """
    process, horizon = process_of(here), here.problem.horizon
    if is_timed(here.problem):
        gains = Gains(np.exp(_log_gains(here, sight)), _held_until(here), sight.floor)
        return backend.step(attrs.evolve(here, jump=functools.partial(next_jump, gains=gains)))
    jumps = process.jumps.reshape(len(process.jumps), -1)
    rates: Array = Traced.of(sight.graph, here.evaluate(process.rates, (len(jumps),)))
    total, older = np.sum(rates), len(sight.graph.nodes)
    if horizon is None:  # h is harmonic, so its transform leaves the total rate as it was
        twisted = favoured(rates, _values_after(here, sight, jumps), sight.floor)
    else:
        twisted = with_floor(rates * np.exp(_log_gains(here, sight)), rates > 0, sight.floor)
    chosen, twisted_total = pick(twisted, here.rng.random()), np.sum(twisted)
    # Where the rates are all 0, or are the user's error, the backend must see them as they are.
    usable = np.all(rates >= 0) & (twisted_total > 0) & (twisted_total < math.inf)
    given = where(usable, where(chosen, twisted_total, 0.0), rates)
    sight.graph.rough.update(sight.graph.nodes[older:])
    move = backend.step(here.replacing(process.rates, given))
    log_weight = np.log(picked(chosen, rates) / picked(chosen, twisted))
    if horizon is not None:
        until = where(usable, _held_until(here), horizon)
        # A wait that is cut short has no jump, so only its length counts in the weight.
        move, jumped = _cut_short(here, move, until), move.time < until
        waiting = (twisted_total - total) * (move.time - here.time)
        log_weight = waiting + where(jumped, log_weight, 0.0)
    return attrs.evolve(move, log_weight=where(usable, log_weight, 0.0))


def _log_gains(here: Position, sight: Foresight) -> Array:
    """The log of h(next) / h(here) for each jump."""
    jumps = process_of(here).jumps.reshape(-1, np.size(here.state))
    # The last row is no jump at all, which gives the value here.
    older, states = len(sight.graph.nodes), np.vstack([jumps, 0 * jumps[0]])
    values = _values_after(here, sight, states)
    sight.graph.rough.update(sight.graph.nodes[older:])
    log_gains: Array = np.clip(values[:-1] - values[-1], -_LARGEST_GAIN, _LARGEST_GAIN)
    return log_gains


def _values_after(here: Position, sight: Foresight, jumps: Array) -> Array:
    """The twist's value after each of the jumps, which have the shape (jumps, size)."""
    state = np.ravel(here.state)
    if not sight.is_linearised:
        return sight.bounded(_after(state, jumps), here.time)
    gradient, value = sight.gradient(state, here.time)
    # Each jump moves a few coordinates, so its product with the gradient has a few terms.
    moved = np.argsort(jumps == 0, axis=1, kind="stable")[:, : np.count_nonzero(jumps, 1).max()]
    changes = np.sum(gradient[moved] * np.take_along_axis(jumps, moved, 1), axis=1)
    return sight.with_ends(value + changes, _after(state, jumps), here.time)


def _held_until(here: Position) -> Numeric:
    """The time at which the twisted rates must be computed again, if no jump comes first."""
    if (horizon := here.problem.horizon) is None:
        return math.inf
    hold = np.maximum(_HOLD * (horizon - here.time), _SHORTEST_HOLD * horizon)
    until: Numeric = np.minimum(here.time + hold, horizon)
    return until


def _after(state: Array, jumps: Array) -> Array:
    """The state after each jump, in the shape (jumps, size).

    A coordinate that a jump leaves alone stays the same node, so work on it is shared among rows.
    """
    rows, columns = np.nonzero(jumps)
    states = state[np.tile(np.arange(len(state)), (len(jumps), 1))]
    states[rows, columns] = state[columns] + jumps[rows, columns]
    return states


def _cut_short(here: Position, move: Move, until: Numeric) -> Move:
    """An exponential wait has no memory, so it may be broken off at `until` and drawn again."""
    assert here.problem.horizon is not None
    whole = (move.time < until) | (until >= here.problem.horizon)
    return attrs.evolve(
        move,
        state=where(whole, move.state, here.state),
        time=where(whole, move.time, until),
        reached=whole & cast(Truth, move.reached),
        failed=whole & cast(Truth, move.failed),
    )
