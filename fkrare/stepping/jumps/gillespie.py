"""The rates at a state, and the state after the jump that they pick."""

import math

import numpy as np

from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.problems.dynamics import JumpTerm, rated_jumps
from fkrare.stepping.position import Position, clocks_of, recorder_of
from fkrare.typing import Array, Numeric

_DENSE_ENTRIES = 256
"""Up to this size, choosing among whole rows of the jumps is quicker than looking them up."""


def jumps_of(here: Position) -> JumpTerm:
    term = rated_jumps(here.problem.dynamics)
    assert term is not None
    return term


def checked_rates(here: Position) -> Array:
    """The rates here, (jumps,). The run stops if one is negative or not finite."""
    term = jumps_of(here)
    given = here.evaluate(term.rates, (len(term.jumps),))
    rates: Array = real(Traced.of(recorder_of(here).graph, given))
    here.require(abs(np.cumsum(rates)[-1]) < math.inf, "A rate is NaN or infinite")
    here.require(rates >= 0, "A rate is negative. Give a jump that cannot happen the rate 0.")
    return rates


def race(here: Position, rates: Array) -> tuple[Numeric, Array, Numeric]:
    """The wait for the first jump at these rates, and edges and a mark that pick it.

    This is the direct method: the wait is exponential at the total rate, and the jump is picked in
    proportion to its own. With no rate left the wait is infinite.
    """
    if clocks := clocks_of(here):
        clocks.race(rates)
        return clocks.wait, np.cumsum(real(clocks.winner)), 1.0
    edges = np.cumsum(rates)
    mark = here.rng.random() * edges[-1]
    return here.rng.standard_exponential() / abs(edges[-1]), edges, mark


def landing(here: Position, edges: Array, mark: Numeric) -> Array:
    """The state after the first jump whose edge, a running sum of the rates, covers the mark.

    The mark is in (0, total], so a jump of rate zero is never that one.
    """
    jumps = jumps_of(here).jumps.reshape(-1, *np.shape(here.state))
    flat = jumps.reshape(len(jumps), -1)
    most = int(np.count_nonzero(flat, axis=1).max())
    if jumps.size <= _DENSE_ENTRIES:
        chosen: Array = jumps[-1]
        for candidate, edge in zip(jumps[-2::-1], edges[-2::-1], strict=True):
            chosen = np.where(mark <= edge, candidate, chosen)
        landed: Array = here.state + chosen
        return landed
    graph = recorder_of(here).graph
    places = np.arange(flat.shape[1])
    index = Traced.of(graph, np.sum(real(mark > edges[:-1])))
    state = np.ravel(here.state)
    # If the jumps are dense, the whole row is looked up, and otherwise only its nonzero entries.
    if 4 * most > len(places):
        state = state + take(flat.ravel(), index * len(places) + places)
    else:
        for moved in np.argsort(flat == 0, axis=1, kind="stable").T[:most]:
            change = take(flat[np.arange(len(flat)), moved], index)
            state = state + where(places == take(1.0 * moved, index), change, 0.0)
    return np.reshape(state, np.shape(here.state))
