"""A bound that an answer is said to keep, such as a requirement on a system."""

import math

import attrs

from fkrare.errors import ProblemError
from fkrare.functions.numbers import finite_number

_COMPARISONS = "<", "<=", ">", ">="


@attrs.frozen
class Claim:
    comparison: str
    bound: float

    def verdict(self, log_low: float, log_high: float) -> bool | None:
        """Whether it holds all over an interval, or nowhere in it. Otherwise it is None."""
        ends = {self._holds(log_low), self._holds(log_high)}
        return ends.pop() if len(ends) == 1 else None

    def _holds(self, log_value: float) -> bool:
        log_bound = math.log(self.bound) if self.bound else -math.inf
        if log_value == log_bound:
            return self.comparison.endswith("=")
        return (log_value < log_bound) == self.comparison.startswith("<")

    def describe(self, verdict: bool | None) -> str:
        stated = f"{self.comparison} {self.bound:g}"
        if verdict is None:
            return f"{stated} cannot be told, as the interval has values on both sides"
        side = "below" if verdict == self.comparison.startswith("<") else "above"
        return f"{stated} {'holds' if verdict else 'fails'}, as the whole interval is {side}"


def claim_of(value: Claim | tuple[str, float] | None) -> Claim | None:
    if value is None or isinstance(value, Claim):
        return value
    if not (isinstance(value, tuple | list) and len(value) == 2 and value[0] in _COMPARISONS):
        raise ProblemError(f'A claim is a pair such as ("<", 1e-9), not {value!r}.')
    if (bound := finite_number(value[1], "The bound of a claim")) < 0:
        raise ProblemError(f"The bound of a claim must not be negative, but is {bound:g}.")
    return Claim(value[0], bound)
