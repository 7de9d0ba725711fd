"""What one fork of a kernel has counted, and what its run has told it."""

import math
import threading
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.guard import Allowance
from fkrare.feynman_kac.segments.dispatch import Dispatcher
from fkrare.feynman_kac.segments.store import Store

Advance = Callable[[Any], Any]
"""What `Kernel.iterate` calls."""
DEFAULT_REL_ERROR = 0.05
_LAUNCH = 30.0
"""Nominal nanoseconds to put a particle into a lane, beside one for each of its columns."""


@attrs.define
class Meter:
    """The counts of a kernel, which it shares with its variants so that their work counts too.

    The first fields are the properties of `Kernel` with the same names.
    """

    work: int = 0
    effort: float = 0.0
    widest: int = 0
    rel_error: float = DEFAULT_REL_ERROR
    deadline: float = math.inf
    listener: Callable[[str, bool], None] = lambda text, lasting: None
    cancelled: threading.Event = attrs.Factory(threading.Event)
    allowance: Allowance = attrs.Factory(lambda: Allowance(0.0))
    dispatcher: Dispatcher = attrs.Factory(Dispatcher)
    resumable: Callable[[str, Advance, np.random.Generator], Advance] | None = None
    """With a checkpoint, it wraps an iteration's function in one that saves and restores states."""
    store: Store | None = None
    """The objects that the particles stand for, or None if the states are numbers."""


def effort_of(steps: int, step_cost: float, launches: int, columns: int) -> float:
    """The `Kernel.effort` of some steps and launches, in nominal nanoseconds as `step_cost` is."""
    return steps * step_cost + launches * (_LAUNCH + columns)


def charged(effort: float, replicates: int) -> float:
    """The effort to hold against a budget, which replicates that never move must use up too."""
    return max(effort, _LAUNCH * replicates)
