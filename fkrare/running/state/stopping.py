"""When a run has done enough."""

import math
import numbers
from typing import Literal, overload

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.kernels.meter import charged
from fkrare.kernels.pilot import DEFAULT_REL_ERROR
from fkrare.running.state.diagnostics import Doubt
from fkrare.running.state.step_bias import StepBias
from fkrare.running.state.tally import DOMINANT_SHARE, Tally

_NONZERO, _NONZERO_RANGE = 10.0, (20, 100)
"""A small observed error may be luck. So a run waits for `_NONZERO / sqrt(rel_error)` nonzero
replicates, within that range: 20 at 25%, 45 at 5% and 100 at 1%. A small error needs more, as a
rare large replicate that has not been seen yet would be a larger part of it."""
# A run that has found nothing gives up after this many replicates and nominal nanoseconds.
_PATIENCE = (20, 4e9)
_IN_VAIN, _TOO_DEAR = 0.25, 1e10
"""A run stops waiting for what its audit foresaw once its sampling error is that part of the aim,
if to meet it would take more than so many nominal nanoseconds."""
_LATEST_REFINEMENT = 0.5
"""The part of `max_time` after which steps are not refined, since a new run would end with a larger
error than the bias that it removes."""


@overload
def positive(value: float | None, name: str, *, whole: Literal[True]) -> int | None: ...
@overload
def positive(value: float | None, name: str) -> float | None: ...
def positive(value: float | None, name: str, *, whole: bool = False) -> float | None:
    """An optional argument as a positive float or int, or an error that names it."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < value < math.inf and (not whole or value == int(value))):
        kind = "whole number" if whole else "finite number"
        raise OptionError(f"{name} must be a positive {kind}, not {value!r}.")
    return int(value) if whole else float(value)


@attrs.frozen
class StoppingRule:
    """Ends a run at the first of its limits to be met."""

    rel_error: float | None
    replicates: int | None
    max_time: float | None
    enough: int | None = None
    """For a part of a question: the replicates that stand for `rel_error`, at a batch's end."""
    final_error: float | None = None
    """For an inner question: the error that it may be taken on to, which its pilot aims at."""
    asked_time: float | None = attrs.Factory(lambda self: self.max_time, takes_self=True)
    """The `max_time` that the user gave, of which the one above is what is left."""

    @classmethod
    def of(
        cls, rel_error: float | None, replicates: int | None, max_time: float | None
    ) -> "StoppingRule":
        if rel_error is None and replicates is None and max_time is None:
            rel_error = DEFAULT_REL_ERROR
        rule = cls(
            positive(rel_error, "rel_error"),
            positive(replicates, "replicates", whole=True),
            positive(max_time, "max_time"),
        )
        if rule.rel_error is not None and rule.rel_error >= 1:
            raise OptionError(f"rel_error is a fraction, such as 0.05 for 5%, not {rel_error}.")
        return rule

    @property
    def pilot_error(self) -> float | None:
        return self.final_error or self.rel_error

    @property
    def fewest_nonzero(self) -> int:
        """The nonzero replicates from which the observed error is believed."""
        fewest, most = _NONZERO_RANGE
        wanted = _NONZERO / math.sqrt(self.rel_error or DEFAULT_REL_ERROR)
        return min(max(math.ceil(wanted), fewest), most)

    def met_by(self, tally: Tally, seconds: float, *, certain: bool) -> str | None:
        """The name of the limit that is met. A `certain` run has nothing random left in it."""
        if self.enough is not None:
            if tally.replicates >= self.enough and tally.nonzero >= (
                1 if certain else self.fewest_nonzero
            ):
                return "rel_error"
        elif self.rel_error is not None:
            aim = self.left_by(tally.step_bias.value if tally.step_bias else None)
            if tally.nonzero >= self.fewest_nonzero:
                if tally.audited_error <= aim and tally.largest_share <= DOMINANT_SHARE:
                    return "rel_error"
                if tally.rel_error <= _IN_VAIN * aim and _effort_to_meet(tally, aim) > _TOO_DEAR:
                    return "audit"
            if certain and tally.nonzero:
                return "rel_error"
        if self.replicates is not None and tally.replicates >= self.replicates:
            return "replicates"
        if self.max_time is not None and seconds >= self.max_time:
            return "max_time"
        if certain and self.replicates is None and not tally.nonzero:
            return "no_success"
        unbounded = self.replicates is None and (self.max_time is None or self.enough is not None)
        spent = charged(tally.effort, tally.replicates)
        tried = tally.replicates >= _PATIENCE[0] and spent >= _PATIENCE[1]
        return "no_success" if unbounded and not tally.nonzero and tried else None

    def left_by(self, bias: float | None) -> float:
        """The part of `rel_error` that a bias leaves for sampling. The two add in squares.

        At least half is left. A larger bias is refined away, or else is warned of.
        """
        aim = self.rel_error or 0.0
        return math.sqrt(max(aim**2 - bias**2, aim**2 / 4)) if bias else aim

    def after(self, seconds: float) -> "StoppingRule":
        """With the time that is left after so long."""
        return attrs.evolve(self, max_time=self.max_time and max(self.max_time - seconds, 1e-3))

    def halvings(self, bias: StepBias | None, error: float, count: int, seconds: float) -> int:
        """How often to halve the steps, at this sampling error after so many replicates."""
        timed = seconds / (self.max_time or math.inf)
        if bias is None or timed > _LATEST_REFINEMENT:
            return 0
        # The error falls as the root of the work, which predicts the run's final one.
        done = max(timed, count / (self.replicates or math.inf))
        return bias.halvings(error, max(self.rel_error or 0.0, error * math.sqrt(done)) or error)

    def shortfall(self, stopped_by: str, nonzero: int) -> list[Doubt]:
        """A warning, if the run ended before it had the error that was asked for."""
        if self.rel_error is None or stopped_by == "rel_error" or not nonzero:
            return []
        if stopped_by == "audit":
            text = (
                "The audit found paths to the event that a longer run would hardly meet, so the "
                "estimate is likely too low. The interval allows for them. Try another seed, or "
                "the algorithm cooling."
            )
            return [Doubt(text)]
        text = (
            f"The run stopped on {stopped_by}, before it had rel_error={self.rel_error:g} from "
            f"at least {self.fewest_nonzero} nonzero replicates."
        )
        return [Doubt(text, of_sample=True)]

    def progress(self, tally: Tally) -> float:
        """Roughly what part of the run's work is done, but for `max_time`."""
        by_error = min(
            self.progress_toward(tally.audited_error), tally.nonzero / self.fewest_nonzero
        )
        return min(max(by_error, tally.replicates / (self.replicates or math.inf)), 1.0)

    def progress_toward(self, error: float) -> float:
        """The same, by the relative error alone."""
        return ((self.rel_error or 0) / (error or 1e-100)) ** 2


def _effort_to_meet(tally: Tally, aim: float) -> float:
    """Of a run that meets all but the share `aim` of the audit's replicates, or is this long."""
    assert tally.audit is not None
    needed = float(np.quantile(tally.audit, 1 - aim, method="higher")) / aim
    return charged(tally.effort, tally.replicates) * max(needed / tally.replicates, 1)
