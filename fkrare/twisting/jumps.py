"""A jump process that takes each jump in proportion to its rate times h after it.

Without a horizon the waits do not matter, and keep their law. With one, a wait of length s is
favoured by how h at the present state changes in that time. If the rates change with time, they are
multiplied by h(next) / h(here), and thinning makes the jump.
"""

import functools
import math

import attrs
import numpy as np

from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.choices import HOPELESS, favoured, pick, picked, with_floor
from fkrare.stepping.jumps.gillespie import checked_rates, jumps_of, landing
from fkrare.stepping.jumps.step import next_jump
from fkrare.stepping.jumps.stops import held_until, is_timed
from fkrare.stepping.jumps.thinning import Gains
from fkrare.stepping.position import Move, Position, clocks_of
from fkrare.twisting.lookahead import Lookahead
from fkrare.typing import Array

_LARGEST_GAIN = 60.0
"""The most that the log of a rate may rise or fall. It keeps the total positive and finite."""
_SLIGHT, _FAINTEST = 1e-4, -300.0
"""The least decay that is told from none, and the least log of a ratio of chances."""


def twisted_jump(backend: PathBackend, here: Position, lookahead: Lookahead) -> Move:
    """One twisted step of a jump process."""
    if is_timed(here.problem):
        gains = Gains(np.exp(_log_gains(here, lookahead)), lookahead.floor)
        return backend.step(attrs.evolve(here, jump=functools.partial(next_jump, gains=gains)))
    if here.problem.horizon is not None and backend.resets:
        return backend.step(
            attrs.evolve(here, jump=lambda here, leaping: _in_time(here, lookahead))
        )
    # The jump is chosen here, and the backend is given rates in which that one has the whole total.
    term = jumps_of(here)
    older = len(lookahead.graph.nodes)
    rates: Array = Traced.of(lookahead.graph, here.evaluate(term.rates, (len(term.jumps),)))
    values = _values_after(here, lookahead, term.jumps)
    twisted = favoured(rates, values, lookahead.floor)
    total = np.sum(rates)
    # Where the rates are all 0, or are the user's error, the backend must see them as they are.
    usable = np.all(rates >= 0) & (total > 0) & (total < math.inf)
    lookahead.graph.rough.update(lookahead.graph.nodes[older:])
    if clocks := clocks_of(here):
        move = backend.step(here)
        chosen = clocks.winner
    else:
        chosen = pick(twisted, here.rng.random())
        move = backend.step(
            here.replacing(term.rates, where(usable, where(chosen, total, 0.0), rates))
        )
    log_weight = np.log(picked(chosen, rates) / picked(chosen, twisted))
    jumped = usable & (move.time < (here.problem.horizon or math.inf))
    return attrs.evolve(move, log_weight=where(jumped, log_weight, 0.0))


def _in_time(here: Position, lookahead: Lookahead) -> Move:
    """A step to a jump, or to the end of a `hold` with none, each in proportion to its part of h.

    Over the hold, h is taken to change by the same exponential at every state. The value here is
    not used, so if the twist has it wrong the weight makes that up at once, and has no heavy tail.
    """
    rates = checked_rates(here)
    until = held_until(here)
    older = len(lookahead.graph.nodes)
    total = np.sum(rates)
    hold = until - here.time
    state = np.reshape(here.state, (1, -1))
    values = _values_after(
        here,
        lookahead,
        np.vstack([jumps_of(here).jumps.reshape(len(rates), -1), np.zeros(state.shape)]),
    )
    later = lookahead.smooth(state, until)
    fall = np.clip(values[-1] - later[0], -_LARGEST_GAIN, _LARGEST_GAIN)
    # The twisted wait has a density in proportion to exp(-decay * s), for a share s of the hold.
    decay = total * hold + where(fall == fall, fall, 0.0)
    decay = where(abs(decay) > _SLIGHT, decay, _SLIGHT)
    covered = 1 - np.exp(-decay)
    best = np.max(where(rates > 0, values[:-1], HOPELESS))
    parts = rates * np.exp(np.clip(values[:-1] - best, _FAINTEST, 0.0)) * (hold * covered / decay)
    staying = lookahead.with_ends(later, state, until)[0] - total * hold - best
    parts = np.append(parts, np.exp(np.clip(staying, _FAINTEST, -_FAINTEST)))
    chances = with_floor(parts / np.sum(parts), np.append(rates > 0, True), lookahead.floor)
    lookahead.graph.rough.update(lookahead.graph.nodes[older:])
    jumps: Array | np.bool_
    if clocks := clocks_of(here):
        clocks.race(rates)
        share = clocks.wait / hold
        jumps = here.time + clocks.wait < until
        chosen = np.append(clocks.winner & jumps, np.logical_not(jumps))
    else:
        chosen = pick(chances, here.rng.random())
        share = -np.log(1 - covered * here.rng.random()) / decay
        jumps = np.any(chosen[:-1])
    share = where(jumps, share, 1.0)
    density = picked(chosen, np.append(rates * (hold * covered / decay), 1.0)) / picked(
        chosen, chances
    )
    log_weight = np.log(density) + (where(jumps, decay, 0.0) - total * hold) * share
    landed = where(jumps, landing(here, np.cumsum(real(chosen[:-1])), 1.0), here.state)
    time = where(jumps, np.minimum(here.time + share * hold, until), until)
    return Move(landed, time, log_weight=where(total > 0, log_weight, 0.0))


def _log_gains(here: Position, lookahead: Lookahead) -> Array:
    """The log of h(next) / h(here) for each jump."""
    jumps = jumps_of(here).jumps.reshape(-1, np.size(here.state))
    # The last row is no jump at all, which gives the value here.
    older = len(lookahead.graph.nodes)
    states = np.vstack([jumps, 0 * jumps[0]])
    values = _values_after(here, lookahead, states)
    lookahead.graph.rough.update(lookahead.graph.nodes[older:])
    log_gains: Array = np.clip(values[:-1] - values[-1], -_LARGEST_GAIN, _LARGEST_GAIN)
    return log_gains


def _values_after(here: Position, lookahead: Lookahead, jumps: Array) -> Array:
    """The twist's value after each of the jumps, which have the shape (jumps, size)."""
    state = np.ravel(here.state)
    if not lookahead.is_linearised:
        return lookahead.bounded(_after(state, jumps), here.time)
    gradient, value = lookahead.gradient(state, here.time)
    # Each jump moves a few coordinates, so its product with the gradient has a few terms.
    moved = np.argsort(jumps == 0, axis=1, kind="stable")[:, : np.count_nonzero(jumps, 1).max()]
    changes = np.sum(gradient[moved] * np.take_along_axis(jumps, moved, 1), axis=1)
    return lookahead.with_ends(value + changes, _after(state, jumps), here.time)


def _after(state: Array, jumps: Array) -> Array:
    """The state after each jump, in the shape (jumps, size).

    A coordinate that a jump leaves alone stays the same node, so work on it is shared among rows.
    """
    rows, columns = np.nonzero(jumps)
    states = state[np.tile(np.arange(len(state)), (len(jumps), 1))]
    states[rows, columns] = state[columns] + jumps[rows, columns]
    return states
