"""Running a question: its survey, and then its parts in the order that its plan asks for."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from fkrare.errors import FkrareError, SimulationError
from fkrare.feynman_kac.algorithm import Algorithm
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.forks import compile_for_run, for_pilot
from fkrare.feynman_kac.kernel import Kernel
from fkrare.problems.derived import Derived
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import mismatches_of
from fkrare.questions import quantile
from fkrare.questions.combination import Combination
from fkrare.questions.parts import Errand, Plan
from fkrare.questions.search import Search
from fkrare.registry import lookup
from fkrare.results.reading import Reading
from fkrare.running.advancing import GRACE_SECONDS, advance, describe, listener, out_of_time
from fkrare.running.inquiry import Errands, Inquiry
from fkrare.running.job import PARTS, PILOT, SEED_BITS, Job, stream
from fkrare.running.request import Request
from fkrare.running.spreading import Spreader
from fkrare.running.step_bias import StepBias, TooCoarse, refinements
from fkrare.running.workers import WorkerLost

_PLAIN = "monte-carlo"
_TELLING = 20


class Inquirer:
    """It holds what a checkpoint cannot: the plan, and each part's compiled job."""

    def __init__(
        self,
        request: Request,
        kernel: Kernel,
        algorithm: Algorithm,
        spreader: Spreader,
        halved: int,
    ) -> None:
        """The kernel's steps have been `halved` so many times."""
        self._request, self._kernel, self._algorithm = request, kernel, algorithm
        self._spreader = spreader
        self._jobs: dict[float, Job] = {}
        self._halved, self._may_refine, self._began = halved, False, 0.0
        self._plan: Plan

    def refining(
        self, inquiry: Inquiry, finer: list[PathBackend], stage: Callable[[str], None]
    ) -> Iterator[Inquiry]:
        """As `advance`, but it starts again on a `finer` backend while the bias is too large."""
        while True:
            self._may_refine, self._began = bool(finer), inquiry.seconds
            try:
                for inquiry in self.advance(inquiry, stage):  # noqa: B020
                    yield inquiry
                return
            except TooCoarse as coarse:
                halvings = min(coarse.halvings, len(finer))
            (backend, *finer), problem = finer[halvings - 1 :], self._request.problem
            rule = self._request.rule.after(inquiry.seconds - self._began)
            self._request, self._halved = (
                attrs.evolve(self._request, rule=rule),
                self._halved + halvings,
            )
            self._kernel, self._jobs = compile_for_run(problem, backend), {}
            inquiry = inquiry.refined(lookup.spec_of(backend), backend.discretisation(problem))

    def advance(self, inquiry: Inquiry, stage: Callable[[str], None]) -> Iterator[Inquiry]:
        """The inquiry after the survey, and after each pilot and batch."""
        rule, question = self._request.rule, self._request.question
        deadline, stopped_by = inquiry.seconds + (rule.max_time or np.inf), "max_time"
        inquiry = attrs.evolve(inquiry, stopped_by="interrupt")
        try:
            if inquiry.found is None:
                yield (inquiry := self._surveyed(inquiry, stage))
            assert inquiry.found is not None
            searching = isinstance(question, quantile.Quantile)
            self._plan = (Search if searching else Combination)(question, inquiry.found)
            while errand := inquiry.errand or self._next_errand(inquiry):
                if inquiry.seconds >= deadline:
                    raise TimeoutError
                inquiry = attrs.evolve(inquiry, errand=errand)
                for latest in self._run(inquiry, errand, deadline - inquiry.seconds, stage):
                    yield (inquiry := latest)
                if inquiry.errand:
                    raise TimeoutError
            if inquiry.reading is None:
                raise SimulationError(
                    "No answer could be read from the runs. Allow more replicates."
                )
            stopped_by = "no_success" if np.isinf(inquiry.reading.centre) else "replicates"
        except TimeoutError:
            if inquiry.reading is None:
                raise out_of_time(rule, "there was an answer. Allow more time.") from None
        assert inquiry.reading is not None
        # With no limit met, there was nothing left to do: the answer is certain.
        certain = stopped_by == "replicates" and rule.replicates is None
        met = certain or (rule.rel_error and inquiry.reading.rel_error <= rule.rel_error)
        yield attrs.evolve(inquiry, stopped_by="rel_error" if met else stopped_by)

    def job(self, part: Errands, stage: Callable[[str], None]) -> Job:
        """Resolved, even if the part's run was done before a checkpoint was resumed."""
        job = self._jobs.get(part.key) or self._job(part.key, part.run.seed)
        rule = attrs.evolve(self._request.rule, max_time=None)
        return next(advance(job, part.run, rule, self._spreader, stage))[0]

    def _surveyed(self, inquiry: Inquiry, stage: Callable[[str], None]) -> Inquiry:
        request, pool, notes, began = (
            self._request,
            self._spreader.workers,
            list[str](),
            time.monotonic(),
        )
        rule, question = request.rule, request.question
        kernel = for_pilot(
            self._kernel, pool.cancelled, rule.rel_error, rule.max_time, listener(notes, stage)
        )
        survey = getattr(question, "survey", functools.partial(quantile.survey, question))
        pool.deadline = began + (rule.max_time or np.inf) + GRACE_SECONDS
        page = f"{request.seed} {kernel.backend} survey"

        def served() -> Mapping[str, Floats]:
            with self._spreader.serving(kernel, page):
                return survey(kernel, stream(request.seed, PILOT))

        found = pool.call(served)
        self._spreader.cover(page)
        opening = attrs.evolve(
            inquiry.opening,
            notes=(*inquiry.opening.notes, *notes),
            pilot_work=inquiry.opening.pilot_work + kernel.work,
            seconds=inquiry.opening.seconds + time.monotonic() - began,
        )
        numbers = {name: np.atleast_1d(np.asarray(x, dtype=float)) for name, x in found.items()}
        return attrs.evolve(inquiry, opening=opening, found=numbers)

    def _next_errand(self, inquiry: Inquiry) -> Errand | None:
        rule = self._request.rule
        aim = rule.left_by(inquiry.reading.step_bias if inquiry.reading else None)
        errand = self._plan.next_errand(inquiry.known(rule.replicates), aim)
        if errand is None and rule.rel_error is None and rule.replicates:
            short = (x for x in inquiry.known(rule.replicates).items() if not x[1].finished)
            return next((Errand(key, rule.replicates) for key, _ in short), None)
        return errand

    def _job(self, key: float, seed: int) -> Job:
        request, part = self._request, self._plan.part(key)
        problem, paths = part.problem, self._kernel.backend
        mismatches_of(problem).update(mismatches_of(request.problem))
        if not isinstance(problem, Derived):  # the legs of a cycle must all be of one scheme
            ladder = refinements(lookup.resolve_backend(problem, request.backend))
            paths = ladder[min(self._halved, len(ladder) - 1)]
        wanted = _PLAIN if part.plain else self._algorithm
        algorithm = lookup.resolve_algorithm(problem, wanted, paths)
        kernel = compile_for_run(problem, paths)
        algorithm.prepare(kernel.fork())
        return Job(kernel, algorithm, seed, request.hits_to_keep, part)

    def _run(
        self, inquiry: Inquiry, errand: Errand, seconds: float, stage: Callable[[str], None]
    ) -> Iterator[Inquiry]:
        """The errand is cleared once it is done."""
        request, key = self._request, errand.key
        part: Any = next((each for each in inquiry.parts if each.key == key), None)
        fresh = int(stream(request.seed, PARTS, len(inquiry.parts)).integers(2**SEED_BITS))
        job = self._jobs.get(key) or self._job(key, part.run.seed if part else fresh)
        if part is None:
            run = describe(job.kernel, request.backend, seed=job.seed, fingerprint="", settings="")
            part = Errands(key=key, run=attrs.evolve(run, cautions=(), notes=()))
        limit = None if np.isinf(seconds) else seconds
        rule = attrs.evolve(request.rule, max_time=limit, enough=errand.replicates)
        began, runs = time.monotonic(), advance(job, part.run, rule, self._spreader, stage)
        try:
            for resolved, run in runs:
                self._jobs[key], part = resolved, attrs.evolve(part, run=run)
                yield (
                    inquiry := self._with(
                        inquiry, part, run.stopped_by not in ("interrupt", "max_time")
                    )
                )
        except SimulationError as failure:
            if "max_time" in str(failure):  # a pilot that needs more time than is left says so
                raise TimeoutError from None
            if part.run.algorithm or not job.part.optional or isinstance(failure, WorkerLost):
                raise
            run = attrs.evolve(part.run, seconds=time.monotonic() - began)
            yield self._with(inquiry, Errands(key=key, run=run, failure=str(failure)), True)
        finally:
            runs.close()

    def _with(self, inquiry: Inquiry, part: Errands, done: bool) -> Inquiry:
        inquiry = attrs.evolve(inquiry.having(part), errand=None if done else inquiry.errand)
        # The first few replicates of a part say nothing of its error.
        if done or part.run.stopped_by == "max_time" or part.run.tally.nonzero >= _TELLING:
            return inquiry.read(self._reading(inquiry))
        return inquiry

    def _reading(self, inquiry: Inquiry) -> Reading | None:
        rule = self._request.rule
        reading = self._plan.reading(inquiry.known(rule.replicates))
        if reading is None or (bias := self._step_bias(inquiry, reading)) is None:
            return reading
        count = min(each.run.tally.replicates for each in inquiry.parts)
        so_far = reading.rel_error, count, inquiry.seconds - self._began
        if self._may_refine and (halvings := rule.halvings(bias, *so_far)):
            raise TooCoarse(halvings)
        return reading.with_bias(bias.value)

    def _step_bias(self, inquiry: Inquiry, reading: Reading) -> StepBias | None:
        """From the answer that the parts' rough replicates give."""
        if not np.isfinite(reading.spread):
            return None
        if reading.level:  # the rough answer may lie beyond the levels that were tried
            return next(x for x in inquiry.parts if x.key == reading.main).run.tally.step_bias
        if not any(each.run.tally.rough for each in inquiry.parts):
            return None
        try:
            rough = self._plan.reading(inquiry.rough().known(None))
        except FkrareError:
            rough = None
        gap = rough.centre - reading.centre if rough else np.inf
        return StepBias.of(gap, reading.spread, rough.spread if rough else np.inf)
