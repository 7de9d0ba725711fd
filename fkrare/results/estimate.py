"""The result of a run."""

import functools
import math
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import attrs

from fkrare.errors import OptionError
from fkrare.identity.probes import Probes
from fkrare.problems.claims import Claim
from fkrare.registry import lookup
from fkrare.results import estimate_plots
from fkrare.results.bracket import Bracket, draw_rounds
from fkrare.results.figures import Destination
from fkrare.results.groups import Groups
from fkrare.results.hits import Hits
from fkrare.results.learned import StoredImportance
from fkrare.results.portrait import paths_in
from fkrare.results.tables import as_csv, as_frame, as_html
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
from fkrare.results.uncertainty import Interval, Measurement, student_quantile, tail_of, without
from fkrare.stepping.backend import Discretisation
from fkrare.storage import outputs, records
from fkrare.typing import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = "value", "std_error", "rel_error", "low", "high", "seconds", "warnings"
_NOTABLE = 1 / 3
"""The summary leaves out an unseen share below this part of the error, as it adds under 6%."""
_SPEEDS = {
    "lanes": "with the model compiled",
    "compiled": "with the model partly compiled",
    "uncompiled": "with the model run in Python",
}


@attrs.frozen
class Level:
    """A row of the table of levels, over all replicates.

    Parameters
    ----------
    level : float
        The value of the importance. The target's is infinity.
    launched : int
        The particles that set out for this level.
    survived : int
        How many of them got to it.
    log_probability : float
        The log of the probability of getting to the target, or to this level while the path can
        still go on.
    conditional : float, optional
        For a solved result, which counts no particles, the `survival`.
    """

    level: float
    launched: int
    survived: int
    log_probability: float
    conditional: float | None = None

    @property
    def probability(self) -> float:
        """The estimated probability of getting this far from the start."""
        return math.exp(self.log_probability)

    @property
    def survival(self) -> float:
        """The fraction of the launched particles that got to this level."""
        return self.survived / self.launched if self.launched else self.conditional or 0.0


@attrs.frozen
class PeakPopulation:
    """The mean, standard deviation and maximum, over replicates, of the most particles held."""

    mean: float
    deviation: float
    maximum: int


@attrs.frozen(kw_only=True, repr=False)
class Estimate:
    """An estimated probability, its error, and what would repeat the run.

    `fk.estimate` returns it. Print it for a summary, and read its `warnings` before you rely on it.

    Attributes
    ----------
    log_probability : float
        The natural log, which holds probabilities that are too small for a float.
    rel_error : float
        The standard error over the probability. It is infinite for an estimate of zero, and
        for a single replicate. It includes `unseen` and `step_bias`.
    solved : Bracket or None
        If the answer was solved and not simulated: on how many `states`, and whether its interval
        `is_proved`. Such a result counts as one replicate, and its error is half its interval.
    unseen : float or None
        The share of the probability that, by the algorithm's audit, is on paths which the run was
        too short to meet. It is None if the algorithm has no audit, or the estimate is zero.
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
        The argument of `estimate` that ended the run, or "no_success" or "audit" if it gave up.
    problem : str or None
        The model and its options, if the problem was a registered model.
    fingerprint : str
        A digest of what the problem's functions compute, by which `fk.merge` knows it.
    algorithm, backend : str
        Their names, with every option as it was resolved.
    discretised : bool
        Whether the estimate is for an approximation of the process.
    execution : str
        How the problem's functions were run, as in `Kernel.execution`.
    seed : int
        The seed that repeats the run, when it is given as `rng`.
    merged_seeds : tuple of int
        The seeds of the runs that `fk.merge` pooled. It is empty for a single run.
    versions : mapping
        The versions of fkrare, Python and the numerical libraries.
    levels : tuple of Level
        The counts and the probability at each level. `level_table` formats them.
    trajectories : tuple of Trajectory
        Whole paths to the event, if they were asked for.
    peak_population : PeakPopulation or None
        The most particles that a replicate held at once, if the algorithm reports it.
    discretisation : Discretisation or None
        The time step and the order of its bias, if the backend has them.
    why_no_hits : str or None
        The reason, if the result has no `hits`.
    warnings : tuple of str
        Reasons to distrust the estimate or its error.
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
        The names of the coordinates in `hits` and `trajectories`, if the process names them.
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
    _learned: StoredImportance | None = None
    step_bias: float | None = None
    unseen: float | None = None
    names: tuple[str, ...] | None = None
    solved: Bracket | None = None
    _claim: Claim | None = None
    _digest: str | None = None
    """What release 0.2.0 saved beside the fingerprint, and what `fk.merge` knows its results by."""
    _sample_warnings: tuple[str, ...] | None = attrs.field(default=None, eq=False)
    """Those of the `warnings` that more replicates may remove. Earlier releases do not say."""
    _picked: bool | None = attrs.field(default=None, eq=False)
    """Whether another algorithm chose this one. Nor do they say this."""
    _probes: Probes | None = attrs.field(default=None, eq=False)

    @property
    def probability(self) -> float:
        """The estimated probability. Below about 1e-308, read `log_probability` instead."""
        return math.exp(self.log_probability)

    @property
    def value(self) -> float:
        """The answer to any question. For a `Problem` it is the probability."""
        return self.probability

    @property
    def std_error(self) -> float:
        """The standard error of `probability`.

        For an estimate of zero, it is what it would be had one replicate been a certain hit.
        """
        if not (self.nonzero or self.solved):
            return 1 / self.replicates
        return math.inf if math.isinf(self.rel_error) else self.probability * self.rel_error

    @property
    def verdict(self) -> bool | None:
        """Whether the question's `claim` holds over the interval, or None if that cannot tell."""
        if self._claim is None:
            raise OptionError("The question had no `claim`, so the result has no verdict.")
        interval = self.confidence_interval()
        return self._claim.verdict(interval.log_low, interval.log_high)

    @property
    def effective_sample_size(self) -> float:
        """How many equal replicates would be as precise as these."""
        if math.isinf(self.rel_error):
            return float(self.nonzero)
        return self.replicates / (1 + (self.replicates - 1) * sampling_error(self) ** 2)

    @property
    def efficiency(self) -> float:
        """The relative variance times the seconds that the run took.

        Smaller is better. A relative error of 1% takes about 10,000 times this many seconds.
        """
        return self.rel_error**2 * self.seconds

    @property
    def decay_rate(self) -> float | None:
        """`-log(probability) / n`, or None unless the importance is a subsolution."""
        return self.rarity and -self.log_probability / self.rarity

    @property
    def second_moment_rate(self) -> float | None:
        """The decay rate of a replicate's second moment. At best it is twice `decay_rate`."""
        if self.rarity is None or not self.nonzero:
            return None
        excess = math.log(self.replicates / self.effective_sample_size)
        return -(2 * self.log_probability + excess) / self.rarity

    @property
    def hits(self) -> Hits:
        """Where and when the target is entered, given that it is."""
        if self._hits is None:
            raise OptionError(f"This result has no hitting states or times: {self.why_no_hits}.")
        return attrs.evolve(self._hits, names=self.names)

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
        numbers = self._learned.numbers
        function = self._learned.function or lookup.algorithm(name).recall(numbers).importance
        return attrs.evolve(function, names=self.names) if function and self.names else function

    @property
    def has_timing(self) -> bool:
        """Whether the result has a `timing`."""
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
        """Compute a confidence interval for the probability.

        It is Student's interval on the log scale, which allows for the estimates' skew. `unseen`
        raises only its upper end. For an estimate of zero it is the binomial upper bound for no
        success. A solved result gives its bracket, whatever the confidence.

        Parameters
        ----------
        confidence : float, default 0.95
            The chance that such an interval holds the true value.

        Returns
        -------
        Interval
            Its ends are `low` and `high`.
        """
        tail = tail_of(confidence)
        if self.solved:
            return self.solved.interval
        if not self.nonzero:
            # A replicate finds the event at least as often as a plain path does.
            return Interval(-math.inf, math.log(-math.expm1(math.log(tail) / self.replicates)))
        seen = attrs.evolve(self, rel_error=without(self.rel_error, shortfall(self.unseen)))
        # The audit adds no degrees of freedom, or it could narrow the interval.
        centre = self.log_probability
        quantile = student_quantile(tail, degrees_of_freedom(seen))
        low = centre - quantile * seen.rel_error
        high = centre + quantile * self.rel_error
        return Interval(min(low, 0), min(high, 0))

    def level_table(self) -> str:
        """Format `levels` as a table.

        Returns
        -------
        str
            A row for each level, with its counts and its probability.
        """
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
        return columns([row[:1] + row[3:] for row in rows] if self.solved else rows, align=">")

    def plot(
        self,
        path: Destination = None,
        *,
        panels: Sequence[str] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the answer, and some typical paths to the event.

        Parameters
        ----------
        path : path, optional
            The image file to write. By default the figure is only returned.
        panels : list of str, optional
            Any of "curve", "timing", "levels", "hits", "trajectories", and the diagnostics
            "convergence" and "survival". Give "all" for all that the result has data for.
        ax : matplotlib.axes.Axes, optional
            Axes of your own to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Raises
        ------
        OptionError
            If a panel is unknown or has nothing to show, or `ax` is given several.
        """
        headline = ",   ".join(" ".join(row) for row in self._headline_rows()[:2])
        headline += ",   with warnings" * bool(self.warnings)
        painters = self._painters()
        return estimate_plots.plot(painters, self._leading_panels(), headline, path, panels, ax)

    def _painters(self) -> estimate_plots.Painters:
        own = self.nonzero, self.groups, self.levels, self._timing, self._hits, self._paths()
        found = estimate_plots.painters(
            estimate_plots.PlotData(
                self.log_probability, self._band(), *own, self.names, bool(self.solved)
            )
        )
        return found | (
            {"convergence": functools.partial(draw_rounds, self.solved)} if self.solved else {}
        )

    def _band(self) -> Interval | None:
        return self.confidence_interval()

    def _leading_panels(self) -> list[str]:
        # The levels of a learned function are in its own values, which say nothing of the model.
        has_own_levels = bool(self.solved or not self._learned)
        return ["timing", *["levels"] * has_own_levels, "hits", "convergence"]

    def _paths(self) -> Sequence[Trajectory]:
        return self.trajectories or (paths_in(self._learned.numbers) if self._learned else ())

    def __float__(self) -> float:
        return self.value

    def to_frame(self) -> Any:
        """Make a table of one row with pandas, which must be installed.

        Returns
        -------
        pandas.DataFrame
            Its columns are `value`, `std_error`, `rel_error`, the 95% interval's `low` and `high`,
            `seconds` and the number of `warnings`.
        """
        return as_frame([MEASURES, measures_of(self)])

    def to_csv(self) -> str:
        """Format the table of levels as CSV.

        Returns
        -------
        str
            A row for each level. The last is the target, and so the result.
        """
        names = "level", "launched", "survived", "survival", "probability", "log_probability"
        target = Level(math.inf, self.replicates, self.nonzero, self.log_probability)
        blank = names[1:3] if self.solved else ()  # no paths were run
        *rows, last = (
            [None if name in blank else getattr(row, name) for name in names]
            for row in self.levels or [target]
        )
        return as_csv(
            [
                [*names, "rel_error"],
                *([*row, None] for row in rows),
                ["target", *last[1:], self.rel_error],
            ]
        )

    def to_json(self) -> str:
        """Format the result as JSON.

        Returns
        -------
        str
            The text that `save` writes.
        """
        return records.dumps("estimate", saved_fields(self))

    def save(self, path: FilePath) -> None:
        """Write the result as JSON, which `fk.load` reads back.

        Parameters
        ----------
        path : path
            The file to write. An earlier result there is replaced.

        Raises
        ------
        StorageError
            If the file cannot be written, or is something else that would be lost: a checkpoint,
            a model's data, or a finished result when this one was interrupted.
        """
        outputs.save(path, self.to_json(), finished=self.stopped_by != "interrupt")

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
        simulated = [
            ("backend", self.backend + caveat),
            ("replicates", f"{self.replicates:,} ({self.nonzero:,} nonzero), {seeds}"),
            ("work", f"{self.work:.3g} steps in {self.seconds:.2f} s, {self._how()}"),
        ]
        rows = [
            *self._headline_rows(),
            *([("claim", self._claim.describe(self.verdict))] if self._claim else []),
            *self._audit_rows(),
            *([("problem", self.problem)] if self.problem else []),
            *(
                [("state", textwrap.shorten(", ".join(self.names), 80, placeholder=" ..."))]
                if self.names
                else []
            ),
            ("algorithm", shorten(self.algorithm)),
            *(
                [("solved", f"in {self.seconds:.2f} s, {self.solved}")]
                if self.solved
                else simulated
            ),
            *(("note", note) for note in self.notes),
            *(("warning", warning) for warning in self.warnings),
        ]
        return [(label, printable(text)) for label, text in rows]

    def _headline_rows(self) -> list[tuple[str, str]]:
        return [("probability", self.headline), self._interval_row()]

    def _interval_row(self) -> tuple[str, str]:
        return "interval" if self.solved else "95% interval", str(self.confidence_interval())

    def _audit_rows(self) -> list[tuple[str, str]]:
        if not self.unseen or shortfall(self.unseen) < _NOTABLE * self.rel_error:
            return []
        share = f"{100 * self.unseen:.2g}%" if self.unseen < 0.99 else "100%"
        text = f"about {share} of the probability is on paths that the run was too short to meet"
        return [("unseen", f"{text}, which the interval allows for")]

    def _how(self) -> str:
        return _SPEEDS.get(self.execution, self.execution)


def are_of_one_problem(first: Estimate, second: Estimate) -> bool:
    """Whether their digests agree, and nothing that their models were seen to do differs."""
    if first._probes and second._probes and first._probes.contradict(second._probes):
        return False
    if first._digest and second._digest:
        return first._digest == second._digest
    return first.fingerprint == second.fingerprint


def measures_of(result: Estimate) -> list[float]:
    """Those that `MEASURES` names."""
    interval = result.confidence_interval()
    errors = result.std_error, result.rel_error, interval.low, interval.high
    return [result.value, *errors, result.seconds, len(result.warnings)]


def shortfall(unseen: float | None) -> float:
    """How far the log of an estimate is too low, if it has missed this share of the answer."""
    return -math.log1p(-min(unseen or 0.0, 1 - sys.float_info.epsilon))


def sampling_error(result: Estimate) -> float:
    """The relative error without the bias of the steps, or the share that went unseen."""
    return without(result.rel_error, result.step_bias or 0.0, shortfall(result.unseen))


class _Sample(Protocol):
    """An estimate or a tally."""

    @property
    def replicates(self) -> int: ...
    @property
    def nonzero(self) -> int: ...
    @property
    def rel_error(self) -> float: ...
    @property
    def largest_share(self) -> float: ...


def degrees_of_freedom(sample: _Sample) -> float:
    """The degrees of freedom of a sample's error, for Student's interval.

    The error is known only as well as the few largest replicates allow. `(excess / rel_error)**2`
    is about the largest one's share of the variance, and the greater that is, the fewer they are.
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
    } | ({"verdict": result.verdict} if result._claim else {})


def saved_fields(result: Estimate) -> dict[str, Any]:
    """What is saved, by name."""
    return {"probability": result.probability} | headline_fields(result) | records.fields_of(result)
