"""A question so far: all that its answer, or its resumption, is made from."""

import itertools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from fkrare.questions.composite import Outcome
from fkrare.questions.parts import Progress, Quota
from fkrare.results.answer import Answer, answer_of
from fkrare.results.estimate import degrees_of_freedom, shortfall
from fkrare.results.learned import StoredImportance
from fkrare.results.readout import Readout
from fkrare.running.state.diagnostics import TOO_SMALL, Doubt, answer_warnings, warning_fields
from fkrare.running.state.run import Run
from fkrare.stepping.backend import Discretisation
from fkrare.storage.records import stored_as
from fkrare.typing import Floats

_UNKNOWN = 1e3
"""Stands for the relative error of a single replicate, as infinity cannot be multiplied by 0."""
_HISTORY_STEP = 1.05
"""The history has a row each time that the work has grown by this."""


@attrs.frozen(kw_only=True)
class PartRun:
    """What has been done for one part. `failure` is why its pilot failed, if it did."""

    key: float
    run: Run
    failure: str | None = None

    def progress(self, limit: int | None) -> Progress | None:
        run = self.run
        tally = self.run.tally
        if self.failure or not tally.replicates:
            if not self.failure:
                return None
            return Progress(
                log_means=np.array([-math.inf]), covariance=np.zeros((1, 1)), failure=self.failure
            )
        log_means = tally.moments.log_means if tally.moments else np.array([tally.log_mean])
        error = min(tally.rel_error, _UNKNOWN) if tally.nonzero and not run.certain else 0.0
        known = tally.moments.covariance if tally.moments and tally.replicates > 1 else None
        covariance = np.eye(len(log_means)) * error**2 if known is None else known
        missed = None if tally.unseen is None or run.certain else shortfall(tally.unseen)
        return Progress(
            log_means=log_means,
            covariance=tally.caution**2 * covariance + (missed or 0.0) ** 2,
            shortfall=missed,
            replicates=tally.replicates,
            effort=tally.effort,
            freedom=degrees_of_freedom(tally),
            has_warnings=bool(set(run.doubts()) - {TOO_SMALL}),
            finished=run.certain or not tally.nonzero or tally.replicates == limit,
            trial=run.trial or (),
        )


@attrs.frozen(kw_only=True)
class QuestionRun:
    """`header` describes the whole, and has the survey's work. It has no replicates of its own."""

    header: Run = attrs.field(metadata=stored_as("opening"))
    found: Mapping[str, Floats] | None = None
    parts: tuple[PartRun, ...] = ()
    quota: Quota | None = attrs.field(default=None, metadata=stored_as("errand"))
    """The one that is under way."""
    reading: Readout | None = None
    history: tuple[float, ...] = ()
    """The work, and the reading's centre and spread by then, as rows of three laid end to end."""
    stopped_by: str = "interrupt"
    solution: Answer | None = None
    """The answer, if the question was solved. It stands unless there is a reading."""
    inner: "tuple[InnerRun, ...]" = ()
    outcomes: tuple[Outcome, ...] = ()
    """For a composite question: the runs of its inner ones, and what each asking of them gave."""

    @property
    def seconds(self) -> float:
        return self.header.seconds + sum(each.run.seconds for each in self.parts)

    @property
    def work(self) -> int:
        return sum(each.run.tally.work for each in self.parts)

    def known(self, limit: int | None) -> dict[float, Progress]:
        found = {each.key: each.progress(limit) for each in self.parts}
        return {key: each for key, each in found.items() if each}

    def having(self, part: PartRun) -> "QuestionRun":
        """The same run, with this part added or brought up to date."""
        parts = {each.key: each for each in (*self.parts, part)}
        return attrs.evolve(self, parts=tuple(parts.values()))

    def rough(self) -> "QuestionRun":
        """With the replicates that took longer steps in place of each part's own."""
        runs = (attrs.evolve(x.run, tally=x.run.tally.rough or x.run.tally) for x in self.parts)
        parts = (attrs.evolve(each, run=run) for each, run in zip(self.parts, runs, strict=True))
        return attrs.evolve(self, parts=tuple(parts))

    def refined(self, backend: str, discretisation: Discretisation | None) -> "QuestionRun":
        """A fresh one on a finer backend, which keeps what the survey and the pilots found."""
        parts = (attrs.evolve(x, run=x.run.refined(backend, discretisation)) for x in self.parts)
        header = self.header.refined(backend, discretisation)
        return QuestionRun(header=header, found=self.found, parts=tuple(parts))

    @property
    def learned(self) -> StoredImportance | None:
        """That of the part which the answer depends on most."""
        main = (x for x in self.parts if self.reading and x.key == self.reading.main)
        return next((each.run.learned for each in main), None)

    def read(self, reading: Readout | None) -> "QuestionRun":
        """Record a new reading. If a search has lost its level for a while, the last one stands."""
        if reading is None:
            return self
        history = self.history
        if self.reading and reading.log_unit is not None:  # the history must stay in one unit
            reading = reading.in_units(self.reading.log_unit or 0.0)
        if math.isfinite(reading.spread) and self.work > _HISTORY_STEP * (0, *history[-3:-2])[-1]:
            history = (*history, float(self.work), reading.centre, reading.spread)
        return attrs.evolve(self, reading=reading, history=history)

    def estimate(self, *more: Doubt) -> Answer:
        assert self.reading is not None
        header, reading = self.header, self.reading
        runs = {each.key: each.run for each in self.parts if each.run.tally.replicates}
        main = runs[reading.main].estimate()
        counted = (run for key, run in runs.items() if key not in reading.unused)
        # Merging averages whole answers, which removes no doubt about their parts.
        warned = [
            *header.prior_warnings,
            *reading.warnings,
            *(each.text for run in counted for each in run.doubts() if each != TOO_SMALL),
            *answer_warnings(reading, [run.tally for run in runs.values()]),
        ]
        last = self.work, reading.centre, reading.spread
        return answer_of(
            main,
            reading,
            np.reshape([*self.history, *last * math.isfinite(reading.spread)], (-1, 3)),
            fingerprint=header.fingerprint,
            digest=header.digest,
            probes=header.probes and header.probes.without_paths(),
            seed=header.seed,
            problem=header.problem,
            work=self.work,
            pilot_work=header.pilot_work + sum(each.run.pilot_work for each in self.parts),
            seconds=self.seconds,
            stopped_by=self.stopped_by,
            notes=tuple(dict.fromkeys([*reading.notes, *header.all_notes, *main.notes])),
            **warning_fields([*map(Doubt, warned), *more]),
        )


@attrs.frozen(kw_only=True)
class InnerRun:
    """The state of one inner question, which is of one of the two kinds."""

    key: float
    run: Run | None = None
    question_run: QuestionRun | None = None


def learned_near(key: float, runs: Mapping[float, Run | QuestionRun]) -> StoredImportance | None:
    """What the nearest run has learned, of those that were begun before this key's.

    Later ones are left out, so that a pilot which is run again is told the same.
    """
    earlier = itertools.takewhile(lambda each: each != key, runs)
    nearest = sorted(earlier, key=lambda each: abs(each - key))
    return next(filter(None, (runs[each].learned for each in nearest)), None)


attrs.resolve_types(QuestionRun)  # files are read by the types of the fields
