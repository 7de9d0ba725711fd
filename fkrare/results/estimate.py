"""The result of a run."""

import math
import os
from collections.abc import Mapping

import attrs

from fkrare.errors import OptionError
from fkrare.results import storage
from fkrare.results.text import columns, format_error, format_log, printable, shorten


@attrs.frozen
class Interval:
    """A confidence interval. The logs hold ends that are too small for a float."""

    log_low: float
    log_high: float

    @property
    def low(self) -> float:
        return math.exp(self.log_low)

    @property
    def high(self) -> float:
        return math.exp(self.log_high)

    def __str__(self) -> str:
        return f"[{format_log(self.log_low)}, {format_log(self.log_high)}]"

    def __repr__(self) -> str:
        return f"Interval(low={format_log(self.log_low, 6)}, high={format_log(self.log_high, 6)})"


@attrs.frozen
class Level:
    """A row of the table of levels, over all replicates. The target's `level` is infinity."""

    level: float
    launched: int
    survived: int
    log_probability: float
    """Of getting to this level, or to the target, before the path fails."""

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def survival(self) -> float:
        return self.survived / self.launched if self.launched else 0.0


@attrs.frozen(kw_only=True, repr=False)
class Estimate:
    """An estimated probability, its error, and what would repeat the run.

    Attributes
    ----------
    log_probability : float
        The natural log, which holds probabilities that are too small for a float.
    rel_error : float
        The standard error over the probability. It is infinite for an estimate of zero, and
        for a single replicate.
    replicates, nonzero : int
        The independent estimates that were averaged, and how many of them were not zero.
    work, pilot_work : int
        Steps taken by those replicates, and by the pilot.
    seconds : float
        Time for the pilot and the replicates, without compilation.
    stopped_by : str
        The argument of `estimate` that ended the run, or "no_success" if it gave up.
    problem : str or None
        The model and its options, if the problem was a registered model.
    algorithm, backend : str
        With every option as it was resolved.
    discretised : bool
        Whether the estimate is for an approximation of the process.
    execution : str
        As `Kernel.execution`.
    """

    log_probability: float
    rel_error: float
    replicates: int
    nonzero: int
    work: int
    pilot_work: int
    seconds: float = attrs.field(eq=False)
    stopped_by: str
    warnings: tuple[str, ...]
    levels: tuple[Level, ...]
    problem: str | None
    algorithm: str
    backend: str
    discretised: bool
    execution: str
    seed: int
    versions: Mapping[str, str] = attrs.field(hash=False)

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def std_error(self) -> float:
        """For an estimate of zero, what it would be had one replicate been a certain hit."""
        if not self.nonzero:
            return 1 / self.replicates
        return math.inf if math.isinf(self.rel_error) else self.probability * self.rel_error

    def confidence_interval(self, confidence: float = 0.95) -> Interval:
        """Student's interval on the log scale, which allows for the estimates' skew."""
        from scipy.special import stdtrit

        if not 0 < confidence < 1:
            raise OptionError(f"confidence must be between 0 and 1, as 0.95 is, not {confidence}.")
        tail = (1 - confidence) / 2
        if not self.nonzero:
            # A replicate finds the event at least as often as a plain path does.
            return Interval(-math.inf, math.log(-math.expm1(math.log(tail) / self.replicates)))
        reach = self.rel_error * float(stdtrit(max(self.nonzero - 1, 1), 1 - tail))
        return Interval(min(self.log_probability - reach, 0), min(self.log_probability + reach, 0))

    def level_table(self) -> str:
        """`levels`, for reading."""
        rows = [("level", "launched", "survived", "survival", "probability")]
        rows += [
            (
                "target" if math.isinf(row.level) else f"{row.level:.6g}",
                f"{row.launched:,}",
                f"{row.survived:,}",
                f"{row.survival:.3g}",
                format_log(row.log_probability),
            )
            for row in self.levels
        ]
        return columns(rows, align=">")

    def to_json(self) -> str:
        """The text that `save` writes."""
        interval = self.confidence_interval()
        derived = {
            "probability": self.probability,
            "std_error": self.std_error,
            "confidence_interval": {"confidence": 0.95, "low": interval.low, "high": interval.high},
        }
        return storage.dumps(derived | attrs.asdict(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for `fk.load`."""
        storage.write(path, self.to_json())

    def _headline(self) -> str:
        value = format_log(self.log_probability, _digits(self.rel_error))
        return value + format_error(self.rel_error)

    def __repr__(self) -> str:
        return f"<Estimate {self._headline()}, {len(self.warnings)} warnings>"

    def __str__(self) -> str:
        caveat = ", discretised: the interval leaves out its bias" if self.discretised else ""
        rows = [
            ("probability", self._headline()),
            ("95% interval", str(self.confidence_interval())),
            *([("problem", self.problem)] if self.problem else []),
            ("algorithm", shorten(self.algorithm)),
            ("backend", self.backend + caveat),
            ("replicates", f"{self.replicates:,} ({self.nonzero:,} nonzero), seed {self.seed}"),
            ("work", f"{self.work:.3g} steps in {self.seconds:.2f} s, {self._how()}"),
            *(("warning", warning) for warning in self.warnings),
        ]
        return columns([(label, printable(text)) for label, text in rows], align="<")

    def _how(self) -> str:
        return "on the lane kernel" if self.execution == "lanes" else f"with {self.execution} calls"


def _digits(rel_error: float) -> int:
    return max(3, 2 - math.floor(math.log10(rel_error))) if 0 < rel_error < 1 else 3


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a result that `Estimate.save` or ``fkrare run --json`` wrote."""
    return storage.read(path, Estimate)
