"""Numbers with their errors."""

import math
import sys

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.results.text import format_log


@attrs.frozen
class Interval:
    """A confidence interval, held as logs so that its ends may be too small for a float.

    Parameters
    ----------
    log_low : float
        The natural log of the lower end.
    log_high : float
        The natural log of the upper end.
    """

    log_low: float
    log_high: float

    @property
    def low(self) -> float:
        """The lower end."""
        return exponential(self.log_low)

    @property
    def high(self) -> float:
        """The upper end."""
        return exponential(self.log_high)

    def __str__(self) -> str:
        width = self.log_high - self.log_low  # relative, and the digits must show it
        digits = min(1 + math.ceil(-math.log10(width)), 15) if 0 < width < 0.01 else 3
        return f"[{format_log(self.log_low, digits)}, {format_log(self.log_high, digits)}]"

    def __repr__(self) -> str:
        return f"Interval(low={format_log(self.log_low, 6)}, high={format_log(self.log_high, 6)})"


@attrs.frozen(repr=False)
class PlainInterval(Interval):
    """An interval whose ends may be negative. They then have no logs."""

    _ends: tuple[float, float]

    @classmethod
    def between(cls, low: float, high: float) -> "PlainInterval":
        with np.errstate(all="ignore"):
            return cls(float(np.log(low)), float(np.log(high)), (low, high))

    @property
    def low(self) -> float:
        return self._ends[0]

    @property
    def high(self) -> float:
        return self._ends[1]

    def __str__(self) -> str:
        size = max(map(abs, self._ends))
        width = self.high - self.low
        digits = min(3 + math.ceil(math.log10(size / width)), 15) if 0 < width < size else 10
        return f"[{self.low:.{digits}g}, {self.high:.{digits}g}]"

    def __repr__(self) -> str:
        return f"Interval(low={self.low:.10g}, high={self.high:.10g})"


@attrs.frozen
class Measurement:
    """A value and its standard error.

    Parameters
    ----------
    value : float
        The estimate.
    std_error : float
        Its standard error, in the same units.
    """

    value: float
    std_error: float

    def __str__(self) -> str:
        if not 0 < self.std_error < math.inf or not self.value:
            return f"{self.value:.6g} ± {self.std_error:.2g}"
        digits = math.floor(math.log10(abs(self.value))) - math.floor(math.log10(self.std_error))
        return f"{self.value:.{min(max(digits + 2, 2), 15)}g} ± {self.std_error:.2g}"


def exponential(log_value: float) -> float:
    """`exp`, but infinite where that would overflow."""
    return math.exp(log_value) if log_value < math.log(sys.float_info.max) else math.inf


def without(error: float, *parts: float) -> float:
    """An error less some of its parts, which add in squares."""
    return math.sqrt(max(error**2 - math.hypot(*parts) ** 2, 0.0)) if any(parts) else error


def tail_of(confidence: float) -> float:
    """The probability that a two-sided interval leaves out on each side."""
    if not 0 < confidence < 1:
        raise OptionError(f"confidence must be between 0 and 1, as 0.95 is, not {confidence}.")
    return (1 - confidence) / 2


def student_quantile(tail: float, freedom: float) -> float:
    """The value that Student's t exceeds with this chance."""
    from scipy.special import stdtrit  # a fifth of a second, which `import fkrare` should not take

    return -float(stdtrit(freedom, tail))
