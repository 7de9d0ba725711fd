"""`Position.next_jump`."""

import math

import numpy as np

from fkrare.compiler.graph.traced import where
from fkrare.errors import OptionError
from fkrare.problems.problem import mismatches_of
from fkrare.stepping.jumps import stops
from fkrare.stepping.jumps.dependencies import leaping_routine
from fkrare.stepping.jumps.gillespie import checked_rates, jumps_of, landing, race
from fkrare.stepping.jumps.thinning import Gains, thinned
from fkrare.stepping.position import Move, Position, clocks_of, is_replaced


def next_jump(here: Position, gains: Gains | None = None, *, leaping: bool = False) -> Move:
    """By Gillespie's direct method, or by thinning if the rates change."""
    problem = here.problem
    function = jumps_of(here).rates
    if is_replaced(here, function) and stops.is_timed(problem):
        raise OptionError(
            "This algorithm holds the rates of a jump process from one jump to the next, but the "
            "problem changes with time. Use the algorithm learned, or one that splits."
        )
    # A tape must give the same path with a twist as without one.
    taped = clocks_of(here) is not None
    if (
        gains is not None
        or problem.depends_on_time(function)
        or (taped and stops.is_timed(problem))
    ):
        return thinned(here, gains)
    rates = checked_rates(here)
    stop = stops.next_stop(here)
    leaping = leaping and not (
        taped or is_replaced(here, function) or stops.has_moving_sets(problem)
    )
    if leaping and not mismatches_of(problem) and (routine := leaping_routine(problem)):
        inputs = [here.time, stop, np.ravel(here.state), rates]
        time, *moved = here.call(routine, inputs, 1 + problem.state_size)
        time, failed = stops.end_of_step(here, time)
        return Move(np.reshape(np.stack(moved), problem.state_shape), time, failed=failed)
    if stops.has_moving_sets(problem):
        stop = stops.first_change(here, stops.look_ahead(here, stop, np.cumsum(rates)[-1]))
    wait, edges, mark = race(here, rates)
    state = landing(here, edges, mark)
    arrival = here.time + wait
    in_time = arrival < stop
    endless = isinstance(stop, float) and stop == math.inf
    time, failed = stops.end_of_step(here, arrival if endless else where(in_time, arrival, stop))
    return Move(where(in_time, state, here.state), time, failed=failed)
