"""Plain paths of a process, seen at given times."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import FkrareWarning, OptionError, SimulationError
from fkrare.feynman_kac.particles import handed_over
from fkrare.functions.descriptions import format_state
from fkrare.functions.numbers import numeric
from fkrare.kernels.engine import EndlessPath
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.problems.derived import derived
from fkrare.problems.problem import Problem
from fkrare.problems.processes import Process
from fkrare.problems.regions import Above
from fkrare.registry import lookup
from fkrare.running.estimate import seed_of
from fkrare.stepping.backend import PathBackend
from fkrare.typing import Array, Floats, Seed, State

_MOST_NUMBERS = 2**28
"""The most numbers in a result. They take 2 GB."""


def simulate(
    process: Process,
    *,
    start: State,
    times: ArrayLike,
    paths: int = 1,
    rng: Seed = None,
    parameters: Mapping[str, Any] | None = None,
    backend: str | PathBackend = "auto",
) -> Array:
    """Simulate independent paths of a process, and return their states at given times.

    Use it for a look at a model before asking about its tail.

    Parameters
    ----------
    process : Process
        The dynamics, such as a `Chain`, a `JumpProcess`, a `Diffusion` or a `JumpDiffusion`.
    start : number, vector, matrix, object, or function of `rng`
        The state at time 0, or a function that draws it.
    times : list of numbers
        When to record the state, in order, from 0 up. For a `Chain` they count steps.
    paths : int, default 1
        The number of paths.
    rng : int, Generator or SeedSequence, optional
        The seed. By default a fresh one is drawn.
    parameters : dict, optional
        Values that the functions take by name.
    backend : str or PathBackend, default "auto"
        How to simulate the process. By default one is chosen to suit it. The bias of a discretised
        one is not measured.

    Returns
    -------
    array
        The states, in the shape `(paths, len(times), *state_shape)`. The state at the time of a
        jump or a reset is the one after it.

    Raises
    ------
    OptionError
        If the times are not in order, or the result would take over 2 GB.
    SimulationError
        If a path does not get to one of the times within the backend's `max_steps`.

    Examples
    --------
    A Poisson process with the rate 2:

    >>> import fkrare as fk
    >>> arrivals = fk.JumpProcess([1], lambda x: [2.0])
    >>> counts = fk.simulate(arrivals, start=0, times=[0, 1, 2], paths=1000, rng=1)
    >>> counts.shape
    (1000, 3)
    >>> counts.mean(axis=0).round().tolist()
    [0.0, 2.0, 4.0]
    """
    moments = _checked_times(times, process)
    if not isinstance(paths, numbers.Integral) or isinstance(paths, bool) or paths < 1:
        raise OptionError(f"paths must be a whole number from 1 up, not {paths!r}.")
    timed = Problem(
        process,
        start=start,
        parameters=parameters,
        reach=Above(0, _clock),
        horizon=moments[-1] or 1.0,
        at_horizon=True,
    )
    problem = derived(timed, pauses=True)
    if paths * len(moments) * problem.state_size > _MOST_NUMBERS:
        raise OptionError(
            f"{paths:,} paths at {len(moments):,} times would take over 2 GB. Ask for fewer."
        )
    kernel = lookup.kernel(problem, backend)
    generator = np.random.default_rng(seed_of(rng))
    for warning in engine_of(kernel).code.notices:
        warnings.warn(warning, FkrareWarning, stacklevel=2)
    return _states(kernel, moments, paths, generator)


def _clock(state: State, t: float) -> float:
    """As the target's score it is the importance too, so the kernel's levels are times."""
    return t


def _checked_times(times: ArrayLike, process: Process) -> Floats:
    moments = numeric(times)
    if moments is None or moments.ndim != 1 or not moments.size:
        raise OptionError(f"times must be a list of numbers, not {times!r}.")
    if not ((np.diff(moments, prepend=0) >= 0).all() and moments[-1] < math.inf):
        raise OptionError("times must be finite, and in order from 0 up.")
    if getattr(process, "discrete_time", False) and (moments % 1).any():
        raise OptionError("A Chain's times count its steps, so they must be whole numbers.")
    return moments


def _states(kernel: Kernel, times: Floats, paths: int, rng: np.random.Generator) -> Array:
    particles = kernel.start(paths, rng)
    seen = np.empty((paths, len(times), *kernel.problem.state_shape), particles.states.dtype)
    for column, time in enumerate(times):
        try:
            particles = kernel.advance(particles, time, rng)
        except EndlessPath as error:
            state = format_state(error.state, kernel.problem.dynamics.names)
            raise SimulationError(
                f"After {error.steps:,} steps a path had not got to the time {time:g}, and "
                f"was at the state {state}. The process may explode. If it does not, raise the "
                "backend's option max_steps."
            ) from None
        seen[:, column] = handed_over(particles)
    return seen
