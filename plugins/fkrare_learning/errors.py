"""Why learning ends early."""

import fkrare as fk

LEAST_SECONDS = 2.0
"""With less time than this, learning is not begun."""


class NotLearned(fk.SimulationError):
    """No way to the target was found, or it was lost again. The message is a clause."""


class OutOfTime(fk.SimulationError):
    """The pilot's share of `max_time` is used up."""


def require_time(kernel: fk.Kernel, seconds: float = 0.0) -> None:
    if kernel.time_left < seconds:
        raise OutOfTime(
            "max_time leaves too little time to learn the importance. Allow 10 seconds or more."
        )
