"""The result of a run."""

import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs

from fkrare.errors import OptionError
from fkrare.feynman_kac.backend import Discretisation
from fkrare.registry import lookup
from fkrare.results import estimate_plots, files, storage
from fkrare.results.figures import Destination
from fkrare.results.groups import Groups
from fkrare.results.hits import Hits
from fkrare.results.learned import Learned
from fkrare.results.tables import as_csv, as_html
from fkrare.results.text import (
    columns,
    format_error,
    format_log,
    printable,
    shorten,
    significant_digits,
)
from fkrare.results.timing import Timing
from fkrare.results.trajectories import Trajectory
from fkrare.results.uncertainty import Interval, Measurement, student_quantile, tail_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen
class Level:
    """A row of the table of levels, over all replicates. The target's `level` is infinity."""

    level: float
    launched: int
    survived: int
    log_probability: float
    """Of getting to the target, or to this level while the path can still go on."""

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def survival(self) -> float:
        return self.survived / self.launched if self.launched else 0.0


@attrs.frozen
class PeakPopulation:
    """Of the most particles that a replicate held at once: statistics over the replicates."""

    mean: float
    deviation: float
    maximum: int


@attrs.frozen(kw_only=True, repr=False)
class Estimate:
    """An estimated probability, its error, and what would repeat the run.

    Attributes
    ----------
    log_probability : float
        The natural log, which holds probabilities that are too small for a float.
    rel_error : float
        The standard error over the probability. It is infinite for an estimate of zero, and
        for a single replicate. It includes `step_bias`.
    step_bias : float or None
        The relative bias that time steps leave in the answer, as measured by longer ones in the
        same run. It is None if there are no such steps, or if their bias was not measured.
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
    fingerprint : str
        A digest of the problem's code and values, by which `fk.merge` knows it.
    algorithm, backend : str
        With every option as it was resolved.
    discretised : bool
        Whether the estimate is for an approximation of the process.
    execution : str
        As `Kernel.execution`.
    notes : tuple of str
        What was chosen for the user, and why. Unlike `warnings`, they cast no doubt.
    largest_share : float
        The part of the estimate that comes from its largest replicate.
    tail_index : float or None
        The Pareto shape of the largest replicates. From 0.5 up their variance looks infinite.
    groups : Groups
        The replicates in at most 512 consecutive groups, for plots.
    rarity : float or None
        The large-deviation parameter n, if the importance is a subsolution.
    names : tuple of str, or None
        Of the coordinates in `hits` and `trajectories`, if the process names them.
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
    notes: tuple[str, ...]
    largest_share: float
    tail_index: float | None
    peak_population: PeakPopulation | None
    rarity: float | None
    problem: str | None
    fingerprint: str = attrs.field(eq=False)
    algorithm: str
    backend: str
    discretised: bool
    discretisation: Discretisation | None
    execution: str
    seed: int
    versions: Mapping[str, str] = attrs.field(hash=False)
    levels: tuple[Level, ...]
    groups: Groups
    _timing: Timing | None
    _hits: Hits | None
    why_no_hits: str | None
    trajectories: tuple[Trajectory, ...] = ()
    merged_seeds: tuple[int, ...] = ()
    _learned: Learned | None = None
    step_bias: float | None = None
    names: tuple[str, ...] | None = None
    _digest: str | None = None

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def value(self) -> float:
        """The answer to any question. For a `Problem` it is the probability."""
        return self.probability

    @property
    def std_error(self) -> float:
        """For an estimate of zero, what it would be had one replicate been a certain hit."""
        if not self.nonzero:
            return 1 / self.replicates
        return math.inf if math.isinf(self.rel_error) else self.probability * self.rel_error

    @property
    def effective_sample_size(self) -> float:
        """How many equal replicates would be as precise as these."""
        if math.isinf(self.rel_error):
            return float(self.nonzero)
        return self.replicates / (1 + (self.replicates - 1) * sampling_error(self) ** 2)

    @property
    def efficiency(self) -> float:
        """Relative variance times seconds. Smaller is better: 1% takes 10,000 times this."""
        return self.rel_error**2 * self.seconds

    @property
    def decay_rate(self) -> float | None:
        """``-log(probability) / n``."""
        return self.rarity and -self.log_probability / self.rarity

    @property
    def second_moment_rate(self) -> float | None:
        """The same of a replicate's second moment. At best it is twice `decay_rate`."""
        if self.rarity is None or not self.nonzero:
            return None
        excess = math.log(self.replicates / self.effective_sample_size)
        return -(2 * self.log_probability + excess) / self.rarity

    @property
    def hits(self) -> Hits:
        """Where and when the target is entered, given that it is."""
        if self._hits is None:
            raise OptionError(f"This result has no hitting states or times: {self.why_no_hits}.")
        return self._hits

    @property
    def importance(self) -> Any:
        """The function that the algorithm learned: about the log of the probability from a state.

        Call it on a state, with `t` if there is a horizon, `plot` it, or give it to a problem as
        its `importance`. A merged result has that of its first run.
        """
        name = self.algorithm.partition(":")[0]
        if self._learned is None:
            raise OptionError(
                f"This result has no importance function: the algorithm {name} learns none. Ask "
                "for the algorithm learned."
            )
        return (
            self._learned.function
            or lookup.algorithm(name).recall(self._learned.numbers).importance
        )

    @property
    def has_timing(self) -> bool:
        return self._timing is not None

    @property
    def timing(self) -> Timing:
        """The probability as a function of the horizon."""
        if self._timing is None:
            reason = self.why_no_hits or "the problem does not ask about entry within a horizon"
            raise OptionError(f"This result has no probabilities by time: {reason}.")
        return self._timing

    @property
    def mean_escape_time(self) -> Measurement:
        """The mean time to the target with no horizon, if it is entered at a steady rate."""
        return self.timing.mean_escape_time()

    def confidence_interval(self, confidence: float = 0.95) -> Interval:
        """Student's interval on the log scale, which allows for the estimates' skew."""
        tail = tail_of(confidence)
        if not self.nonzero:
            # A replicate finds the event at least as often as a plain path does.
            return Interval(-math.inf, math.log(-math.expm1(math.log(tail) / self.replicates)))
        reach = self.rel_error * student_quantile(tail, degrees_of_freedom(self))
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

    def plot(self, path: Destination = None, *, panels: Sequence[str] | None = None) -> "Figure":
        """The panels are convergence, levels, survival, timing and trajectories, if it has them."""
        return estimate_plots.plot(self._painters(), path, panels)

    def _painters(self) -> estimate_plots.Painters:
        own = self.log_probability, self.nonzero, self.groups, self.levels, self._timing
        return estimate_plots.painters(estimate_plots.Drawn(*own, self.trajectories, self.names))

    def to_csv(self) -> str:
        """The table of levels. Its last row is the target, and so the result."""
        names = "level", "launched", "survived", "survival", "probability", "log_probability"
        target = Level(math.inf, self.replicates, self.nonzero, self.log_probability)
        *rows, last = ([getattr(row, name) for name in names] for row in self.levels or [target])
        return as_csv(
            [
                [*names, "rel_error"],
                *([*row, None] for row in rows),
                ["target", *last[1:], self.rel_error],
            ]
        )

    def to_json(self) -> str:
        """The text that `save` writes."""
        return storage.dumps("estimate", saved_fields(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for `fk.load`."""
        files.write(path, self.to_json())

    @property
    def headline(self) -> str:
        """The probability and its error, as text."""
        value = format_log(self.log_probability, significant_digits(self.rel_error))
        return value + format_error(self.rel_error)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.headline}, {len(self.warnings)} warnings>"

    def __str__(self) -> str:
        return columns(self._rows(), align="<")

    def _repr_html_(self) -> str:
        return as_html(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        seeds = f"{len(self.merged_seeds)} seeds" if self.merged_seeds else f"seed {self.seed}"
        caveat = ", discretised: the interval leaves out its bias" if self.discretised else ""
        if self.step_bias is not None:
            caveat = f", with a step bias of about {self.step_bias:+.2%}, which is in the interval"
        rows = [
            *self._opening_rows(),
            *([("problem", self.problem)] if self.problem else []),
            *(
                [("state", textwrap.shorten(", ".join(self.names), 80, placeholder=" ..."))]
                if self.names
                else []
            ),
            ("algorithm", shorten(self.algorithm)),
            ("backend", self.backend + caveat),
            ("replicates", f"{self.replicates:,} ({self.nonzero:,} nonzero), {seeds}"),
            ("work", f"{self.work:.3g} steps in {self.seconds:.2f} s, {self._how()}"),
            *(("note", note) for note in self.notes),
            *(("warning", warning) for warning in self.warnings),
        ]
        return [(label, printable(text)) for label, text in rows]

    def _opening_rows(self) -> list[tuple[str, str]]:
        return [("probability", self.headline), ("95% interval", str(self.confidence_interval()))]

    def _how(self) -> str:
        return "on the lane kernel" if self.execution == "lanes" else f"with {self.execution} calls"


def stored_digest(result: Estimate) -> str | None:
    """The one that stands beside its `fingerprint`, unless it is from release 0.1.0."""
    return result._digest


def sampling_error(result: Estimate) -> float:
    """The relative error without the bias of the steps."""
    bias = result.step_bias
    return math.sqrt(max(result.rel_error**2 - bias**2, 0.0)) if bias else result.rel_error


def degrees_of_freedom(sample: Any) -> float:
    """Of the error of an estimate or a tally.

    It is known only as well as the few largest replicates allow: the more of the variance comes
    from the largest, the fewer they are.
    """
    excess = sample.largest_share - 1 / sample.replicates
    few = 3 * (sample.rel_error / excess) ** 2 if excess > 1e-12 else math.inf
    return float(max(min(sample.nonzero - 1, few), 1))


def headline_fields(result: Estimate) -> dict[str, Any]:
    """What a reader of the file looks for first. It follows from the rest."""
    interval = result.confidence_interval()
    return {
        "value": result.value,
        "std_error": result.std_error,
        "confidence_interval": {"confidence": 0.95, "low": interval.low, "high": interval.high},
    }


def saved_fields(result: Estimate) -> dict[str, Any]:
    """What is saved, by name."""
    return {"probability": result.probability} | headline_fields(result) | storage.fields_of(result)
