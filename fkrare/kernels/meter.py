"""What one fork of a kernel has counted, and what it holds of its run."""

import threading

import attrs

from fkrare.compiler.guard import Allowance
from fkrare.segments.dispatch import Dispatcher
from fkrare.segments.store import Store

_LAUNCH = 30.0
"""Nominal nanoseconds to put a particle into a lane, beside one for each of its columns."""


@attrs.define
class Meter:
    """The counts of a kernel, which it shares with its variants so that their work counts too.

    `work` and `effort` are those of `Kernel`. `widest` is the most particles that moved at once.
    """

    work: int = 0
    effort: float = 0.0
    widest: int = 0
    cancelled: threading.Event = attrs.Factory(threading.Event)
    allowance: Allowance = attrs.Factory(lambda: Allowance(0.0))
    dispatcher: Dispatcher = attrs.Factory(Dispatcher)
    store: Store | None = None
    """The objects that the particles stand for, or None if the states are numbers."""


def effort_of(steps: int, step_cost: float, launches: int, columns: int) -> float:
    """The `Kernel.effort` of some steps and launches, in nominal nanoseconds as `step_cost` is."""
    return steps * step_cost + launches * (_LAUNCH + columns)


def charged(effort: float, replicates: int) -> float:
    """The effort to hold against a budget, which replicates that never move must use up too."""
    return max(effort, _LAUNCH * replicates)
