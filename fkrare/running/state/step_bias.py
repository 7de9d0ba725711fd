"""The bias of a backend's steps: measured in the run, and refined away.

Beside each batch another is run with steps `ROUGHER` times as long, which adds little to the cost.
If the bias is of the first order, the two answers differ by `ROUGHER` - 1 times that of the run
itself. If it is of a higher order that overstates it, so it widens the interval, and is not
subtracted.
"""

import math

import attrs

from fkrare.results.estimate import Estimate, sampling_error
from fkrare.stepping.backend import PathBackend

ROUGHER = 8.0
"""A larger factor would cost less and show the bias more clearly, but sooner leave the range in
which the bias is proportional to the step."""
_LARGEST_GAP = 7.0
"""Nats. Answers further apart than this say only that the steps are far too long."""
_NEGLIGIBLE = 1 / 6
"""A bias that is surely over this part of the error aimed at is refined away. One at the limit adds
1.4% to that error, since the two add in squares."""
_SURE_EARLY, _SURE_LATE = 3.0, 2.0
"""Standard errors. Early looks are many, and a false alarm doubles the cost."""
_MOST_HALVINGS, _HALVINGS_AT_ONCE = 10, 3
"""The most times that the steps are halved in all, and at one restart."""


@attrs.frozen
class StepBias:
    """Relative to the answer. `error` is the standard error of `value`."""

    value: float
    error: float

    @classmethod
    def of(cls, log_gap: float, *errors: float) -> "StepBias":
        """From the log of the rough answer over the run's own, and the errors of the two."""
        gap = min(max(log_gap, -_LARGEST_GAP), _LARGEST_GAP)
        error = math.hypot(*(min(each, 1.0) for each in errors))
        return cls(gap / (ROUGHER - 1), error / (ROUGHER - 1))

    def halvings(self, rel_error: float, aim: float) -> int:
        """How often to halve the steps of a run that has this sampling error so far."""
        sure = _SURE_EARLY if rel_error > 1.5 * aim else _SURE_LATE
        if abs(self.value) - sure * self.error <= _NEGLIGIBLE * aim:
            return 0
        # It is hoped that the bias is of the second order. If not, the next run will show it.
        needed = math.log2(abs(self.value) / (_NEGLIGIBLE * aim)) / 2
        return min(max(round(needed), 1), _HALVINGS_AT_ONCE)


class TooCoarse(Exception):
    """The run must start again, with steps that are halved this many times."""

    def __init__(self, halvings: int) -> None:
        self.halvings = halvings


def refinements(backend: PathBackend) -> list[PathBackend]:
    """The backend, and all that a run may refine it to. Each has half the steps' length."""
    finer = (backend.scaled(0.5**count) for count in range(1, _MOST_HALVINGS + 1))
    return [backend, *filter(None, finer)]


def with_warning(result: Estimate) -> Estimate:
    """The result, which warns if the bias that is left is the larger part of its error."""
    if not result.step_bias or abs(result.step_bias) <= sampling_error(result):
        return result
    warning = (
        f"The time steps leave a bias of about {result.step_bias:+.1%}, which the run could not "
        "refine away. It is in the interval, but it is only roughly known. Allow more time, or "
        "give the backend a smaller tolerance."
    )
    return attrs.evolve(result, warnings=(*result.warnings, warning))
