"""A jump process whose rates are multiplied by h(next) / h(here)."""

import functools
import math
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.traced import Traced, where
from fkrare.feynman_kac.backend import Move, PathBackend, Position
from fkrare.feynman_kac.jumps.choice import process_of
from fkrare.feynman_kac.jumps.step import next_jump
from fkrare.feynman_kac.jumps.stops import is_timed
from fkrare.feynman_kac.jumps.thinning import Gains
from fkrare.feynman_kac.twisting.foresight import Foresight, favoured, pick, picked, with_floor

_LARGEST_GAIN = 60.0
"""Of the log of a rate, either way. It keeps the total positive and finite."""
_HOLD, _SHORTEST_HOLD = 1 / 8, 1 / 1024
"""h changes ever faster toward the horizon, so rates are held for this part of the time left, but
for at least that part of the horizon."""


def twisted_jump(backend: PathBackend, here: Position, sight: Foresight) -> Move:
    """The jump is chosen here. The backend is given that one alone, at the total rate.

    If anything changes with time, the jump is left to thinning.
    """
    process, horizon = process_of(here), here.problem.horizon
    if is_timed(here.problem):
        gains = Gains(np.exp(_log_gains(here, sight)), _held_until(here), sight.floor)
        return backend.step(attrs.evolve(here, jump=functools.partial(next_jump, gains=gains)))
    jumps = process.jumps.reshape(len(process.jumps), -1)
    rates: Any = Traced.of(sight.graph, here.evaluate(process.rates, (len(jumps),)))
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
        move, jumped = _cut_short(here, move, until), move.time < until
        waiting = (twisted_total - total) * (move.time - here.time)
        log_weight = waiting + where(jumped, log_weight, 0.0)
    return attrs.evolve(move, log_weight=where(usable, log_weight, 0.0))


def _log_gains(here: Position, sight: Foresight) -> Any:
    jumps = process_of(here).jumps.reshape(-1, np.size(here.state))
    older, states = len(sight.graph.nodes), np.vstack([jumps, 0 * jumps[0]])
    values = _values_after(here, sight, states)
    sight.graph.rough.update(sight.graph.nodes[older:])
    return np.clip(values[:-1] - values[-1], -_LARGEST_GAIN, _LARGEST_GAIN)


def _values_after(here: Position, sight: Foresight, jumps: Any) -> Any:
    """Of the twist, after each jump."""
    state = np.ravel(here.state)
    if not sight.is_linearised:
        return sight.bounded(_after(state, jumps), here.time)
    slope, value = sight.slope(state, here.time)
    # Each jump moves a few coordinates, so its product with the slope has a few terms.
    moved = np.argsort(jumps == 0, axis=1, kind="stable")[:, : np.count_nonzero(jumps, 1).max()]
    changes = np.sum(slope[moved] * np.take_along_axis(jumps, moved, 1), axis=1)
    return sight.with_ends(value + changes, _after(state, jumps), here.time)


def _held_until(here: Position) -> Any:
    if (horizon := here.problem.horizon) is None:
        return math.inf
    hold = np.maximum(_HOLD * (horizon - here.time), _SHORTEST_HOLD * horizon)
    return np.minimum(here.time + hold, horizon)


def _after(state: Any, jumps: Any) -> Any:
    """The states, in which a coordinate that a jump leaves alone is the very same number."""
    rows, columns = np.nonzero(jumps)
    states = state[np.tile(np.arange(len(state)), (len(jumps), 1))]
    states[rows, columns] = state[columns] + jumps[rows, columns]
    return states


def _cut_short(here: Position, move: Move, until: Any) -> Move:
    """A wait has no memory, so it may be broken off and drawn again."""
    whole = (move.time < until) | (until >= here.problem.horizon)
    return attrs.evolve(
        move,
        state=where(whole, move.state, here.state),
        time=where(whole, move.time, until),
        reached=whole & move.reached,
        failed=whole & move.failed,
    )
