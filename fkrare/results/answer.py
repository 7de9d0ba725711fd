"""The result of a question other than a probability."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs

from fkrare.errors import OptionError
from fkrare.results import answer_plots, estimate_plots
from fkrare.results.arrays import BY_VALUE
from fkrare.results.estimate import Estimate, headline_fields
from fkrare.results.readout import Curve, Readout, table_of
from fkrare.results.tables import as_csv
from fkrare.results.text import format_error, format_log, significant_digits
from fkrare.results.uncertainty import Interval, Measurement, tail_of
from fkrare.storage import records
from fkrare.typing import Floats

_OF_LONG_RUNS = "mean_time", "fraction_of_time"


@attrs.frozen(kw_only=True, repr=False)
class Answer(Estimate):
    """The `value` that a `Question` asked for, with its error.

    It was put together from several runs. `work` and `seconds` are of them all, while `algorithm`,
    `replicates`, `levels`, `hits` and `importance` are of the one that counts most. For a quantile,
    `rel_error` is that of the probability at the level. `unseen` is of all the runs, and widens the
    interval on the side where it would put the answer: a mean time to the event would be shorter.
    """

    log_probability: float | None  # type: ignore[assignment]
    _reading: Readout
    _history: Floats = attrs.field(eq=BY_VALUE, hash=False)
    """Rows of the steps taken so far, and the reading's centre and spread by then."""

    @property
    def value(self) -> float:
        """The answer: a fraction of the time, a mean time, a level or another number."""
        return self._reading.value

    @property
    def log_value(self) -> float:
        """The log of `value`, which holds an answer that is too large or too small for a float."""
        if self._reading.level:
            raise OptionError("The answer is a level, which may be negative. Read `value`.")
        if self._reading.log_unit is None:
            return self._reading.centre
        if self._reading.centre <= 0:
            raise OptionError("The answer is not positive, so it has no log. Read `value`.")
        return math.log(self._reading.centre) + self._reading.log_unit

    @property
    def probability(self) -> float:
        """The answer if it is a probability, or for a quantile the probability at its level."""
        if self.log_probability is None:
            raise OptionError(f"The answer is a {self._name}, not a probability. Read `value`.")
        return math.exp(self.log_probability)

    @property
    def std_error(self) -> float:
        """The standard error of `value`."""
        return self._reading.std_error

    @property
    def quantities(self) -> Mapping[str, Measurement]:
        """What else was measured, by name, such as "entry_rate", "mean_stay" or "rate"."""
        return self._reading.quantities

    @property
    def curve(self) -> Curve:
        """For a quantile, a shortfall or a tail, the probability against the level."""
        if self._reading.curve is None:
            raise OptionError("Only an fk.Quantile, an fk.Shortfall or an fk.Tail has a curve.")
        return self._reading.curve

    def confidence_interval(self, confidence: float = 0.95) -> Interval:
        """Compute a confidence interval for `value`.

        It is Student's interval, on the log scale unless the answer is a level. A solved answer
        gives its bracket, whatever the confidence.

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
        if self.solved and self._reading.level:
            return self._reading.level.bounds()
        return self.solved.interval if self.solved else self._reading.interval(tail)

    def _painters(self) -> estimate_plots.Painters:
        inherited = super()._painters()
        found = inherited | answer_plots.painters(self._reading, self._history)
        if self.solved:
            found["convergence"] = inherited["convergence"]
        if (paths := found["trajectories"]) and self._reading.name in _OF_LONG_RUNS:
            title = "The last stretch to the event, from a usual state"
            found["trajectories"] = functools.partial(paths, title=title)  # type: ignore[call-arg]
        return found

    def _band(self) -> None:
        return None  # the levels lead to a part's probability, and not to the answer

    def _leading_panels(self) -> list[str]:
        return ["curve", *["convergence"] * (not (self.solved and self._paths()))]

    def to_csv(self) -> str:
        """Format the answer as CSV.

        Returns
        -------
        str
            A row for the answer and for each other quantity, or for a quantile or a tail its curve.
        """
        if self._reading.curve and self._reading.log_unit is None:
            return as_csv(table_of(self.curve))
        rows = [(name, *attrs.astuple(each)) for name, each in self.quantities.items()]
        first = self._reading.name, self.value, self.std_error
        return as_csv([("quantity", "value", "std_error"), first, *rows])

    def to_json(self) -> str:
        """Format the answer as JSON.

        Returns
        -------
        str
            The text that `save` writes.
        """
        return records.dumps("answer", headline_fields(self) | records.fields_of(self))

    @property
    def headline(self) -> str:
        """The value and its error, as text."""
        return str(self._reading)

    @property
    def _name(self) -> str:
        return self._reading.name.replace("_", " ")

    def _headline_rows(self) -> list[tuple[str, str]]:
        rows = [(self._name, self.headline), self._interval_row()]
        if self._reading.level and self.log_probability is not None:
            chance = format_log(self.log_probability, significant_digits(self.rel_error))
            rows.append(("probability", chance + format_error(self.rel_error)))
        if (tail := self._reading.tail) and self._reading.log_unit is None:
            columns = tail.levels, tail.log_probabilities, tail.rel_errors
            rows += [
                (
                    f"at {level:.6g}",
                    format_log(log, significant_digits(error)) + format_error(error),
                )
                for level, log, error in zip(*columns, strict=True)
            ]
        return rows + [(n.replace("_", " "), str(each)) for n, each in self.quantities.items()]


def answer_of(main: Estimate, reading: Readout, history: Floats, **changes: Any) -> Answer:
    """An answer with the details of its `main` run, apart from the fields in `changes`."""
    fields: Any = {field.alias: getattr(main, field.name) for field in attrs.fields(Estimate)}
    own = {"log_probability": reading.log_probability, "rel_error": reading.rel_error}
    own["step_bias"] = reading.step_bias
    own["unseen"] = -math.expm1(-reading.unseen.error) if reading.unseen else None
    return Answer(**fields | own | {"rarity": None} | changes, reading=reading, history=history)


def reading_of(answer: Answer) -> Readout:
    return answer._reading
