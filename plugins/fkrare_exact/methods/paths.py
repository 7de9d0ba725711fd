"""A whole path of a process, as pieces of layered bridges between its jumps."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_exact.methods.blocks import OVER_CEILING, Bridges, Method


def pieces_of(problem: fk.Problem, method: Method, rng: np.random.Generator) -> Iterator[Bridges]:
    """Up to the horizon. A jump is drawn only when the next piece is asked for."""
    shocks = problem.dynamics.shocks
    chart = method.chart
    horizon = problem.horizon
    assert horizon is not None
    ceiling = method.ceiling
    if ceiling is None:
        ceiling = float(cast(Floats, shocks.rate)) if shocks else 0.0
    time = 0.0
    values = chart.variables(np.ravel(problem.example_state()))
    while True:
        # Jumps are drawn by thinning: candidates come at the ceiling, and each is kept with the
        # chance rate / ceiling.
        stop = min(time + rng.exponential(1 / ceiling) if ceiling else math.inf, horizon)
        while time < stop:
            ends, layers = method.bridges(values, stop - time, rng)
            # A block that runs to the stop must end exactly on it, whatever the round-off.
            ends = np.append(time + ends[:-1], stop if ends[-1] == stop - time else time + ends[-1])
            time = float(ends[-1])
            values = layers[-1, :, 1].copy()
            yield ends, layers
        if time >= horizon:
            return
        assert shocks is not None
        flat = chart.states(values[np.newaxis])[0]
        state = flat if problem.state_shape else float(flat[0])
        if not 0 <= (rate := problem.evaluate(shocks.rate, state, time).item()) <= ceiling:
            raise fk.SimulationError(OVER_CEILING if rate > 0 else "The rate is negative or NaN.")
        if rng.random() * ceiling < rate:
            landing = problem.bound(shocks.jump).evaluate(state, time, rng).ravel()
            if landing.shape != flat.shape or not np.isfinite(landing).all():
                raise fk.ProblemError(
                    f"The jump from {state} gave {landing}, which is not a state."
                )
            values = chart.variables(landing)
