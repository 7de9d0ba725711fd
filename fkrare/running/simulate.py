"""Plain paths of a process, seen at given times."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fkrare.errors import FkrareWarning, OptionError, SimulationError
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.kernel import EndlessPath, Kernel
from fkrare.feynman_kac.particles import handed_over
from fkrare.problems.derived import derived
from fkrare.problems.descriptions import format_state
from fkrare.problems.numbers import Floats, numeric
from fkrare.problems.problem import Problem
from fkrare.problems.processes import Process, names_of
from fkrare.problems.regions import Above
from fkrare.registry import lookup
from fkrare.running.estimate import seed_of

_MOST_NUMBERS = 2**28
"""Of the result: 2 GB."""


def simulate(
    process: Process,
    *,
    start: Any,
    times: ArrayLike,
    paths: int = 1,
    rng: int | np.random.Generator | np.random.SeedSequence | None = None,
    parameters: Mapping[str, Any] | None = None,
    backend: str | PathBackend = "auto",
) -> NDArray[Any]:
    """Independent paths of a process, for a look at a model before asking about its tail.

    Parameters
    ----------
    process : Chain, JumpProcess, Diffusion, JumpDiffusion or another Process
    start : number, vector, matrix, object, or function of `rng`
        The state at time 0.
    times : list of numbers
        When to look, in order, from 0 up. For a `Chain` they count steps.
    paths : int
    rng : int, Generator or SeedSequence, optional
    parameters : dict, optional
        Values that the functions take by name.
    backend : str or PathBackend
        The bias of a discretised one is not measured.

    Returns
    -------
    array of shape (paths, times, *state)
        The state at the time of a jump or a reset is the one after it.

    Examples
    --------
    >>> arrivals = fk.JumpProcess([1], lambda x: [2.0])
    >>> fk.simulate(arrivals, start=0, times=[0, 1, 2], paths=100, rng=1).shape
    (100, 3)
    """
    moments = _checked_times(times, process)
    if not isinstance(paths, numbers.Integral) or isinstance(paths, bool) or paths < 1:
        raise OptionError(f"paths must be a whole number from 1 up, not {paths!r}.")
    ending: Any = {"reach": Above(0, _clock), "horizon": moments[-1] or 1.0, "at_horizon": True}
    problem = derived(Problem(process, start=start, parameters=parameters, **ending), pauses=True)
    if paths * len(moments) * problem.state_size > _MOST_NUMBERS:
        raise OptionError(
            f"{paths:,} paths at {len(moments):,} times would take over 2 GB. Ask for fewer."
        )
    kernel, generator = lookup.kernel(problem, backend), np.random.default_rng(seed_of(rng))
    for warning in kernel.notices:
        warnings.warn(warning, FkrareWarning, stacklevel=2)
    return _states(kernel, moments, paths, generator)


def _clock(state: Any, t: float) -> float:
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


def _states(kernel: Kernel, times: Floats, paths: int, rng: np.random.Generator) -> NDArray[Any]:
    particles = kernel.start(paths, rng)
    seen = np.empty((paths, len(times), *kernel.problem.state_shape), particles.states.dtype)
    for column, time in enumerate(times):
        try:
            particles = kernel.advance(particles, time, rng)
        except EndlessPath as error:
            state = format_state(error.state, names_of(kernel.problem.process))
            raise SimulationError(
                f"After {kernel.max_steps:,} steps a path had not got to the time {time:g}, and "
                f"was at the state {state}. The process may explode. If it does not, raise the "
                "backend's option max_steps."
            ) from None
        seen[:, column] = handed_over(particles)
    return seen
