"""Running a question: its survey, and then its parts in the order that its plan asks for."""

import time
from collections.abc import Callable, Iterator, Mapping

import attrs
import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Question
from fkrare.errors import FkrareError, SimulationError, TimeLimitError
from fkrare.kernels.forks import compile_for_run, for_pilot
from fkrare.kernels.kernel import Kernel
from fkrare.problems.derived import Derived
from fkrare.problems.problem import mismatches_of
from fkrare.questions.combination import Combination
from fkrare.questions.parts import Plan, Planned, Quota
from fkrare.questions.quantile import as_run
from fkrare.registry import lookup
from fkrare.results.readout import Readout
from fkrare.running.phases.sampling import GRACE_SECONDS, advance, describe, listener, out_of_time
from fkrare.running.state.question_run import PartRun, QuestionRun, learned_near
from fkrare.running.state.request import Request
from fkrare.running.state.step_bias import StepBias, TooCoarse, refinements
from fkrare.running.workers.job import PARTS, PILOT, SEED_BITS, Job, stream
from fkrare.running.workers.pool import WorkerLost
from fkrare.running.workers.scheduler import Scheduler
from fkrare.stepping.backend import PathBackend
from fkrare.typing import Floats

_PLAIN = "monte-carlo"
_FEWEST_NONZERO = 20
"""The nonzero replicates that a part needs before the answer is read while it still runs."""


class QuestionRunner:
    """Runs a question. It holds what a checkpoint cannot: the plan, and the compiled jobs."""

    def __init__(
        self,
        request: Request,
        kernel: Kernel,
        algorithm: Algorithm,
        scheduler: Scheduler,
        halved: int,
    ) -> None:
        """The kernel's steps have been `halved` so many times."""
        self._request = request
        self._kernel = kernel
        self._algorithm = algorithm
        self._scheduler = scheduler
        self._jobs: dict[float, Job] = {}
        self._halved = halved
        self._may_refine = False
        self._began = 0.0
        self._plan: Plan
        assert request.question is not None
        question = as_run(request.question)
        assert isinstance(question, Question | Planned)
        self._question = question

    def refining(
        self, so_far: QuestionRun, finer: list[PathBackend], stage: Callable[[str], None]
    ) -> Iterator[QuestionRun]:
        """As `advance`, but it starts again on a `finer` backend while the bias is too large."""
        while True:
            self._may_refine = bool(finer)
            self._began = so_far.seconds
            try:
                for so_far in self.advance(so_far, stage):  # noqa: B020
                    yield so_far
                return
            except TooCoarse as coarse:
                halvings = min(coarse.halvings, len(finer))
            backend, *finer = finer[halvings - 1 :]
            problem = self._request.problem
            rule = self._request.rule.after(so_far.seconds - self._began)
            self._request, self._halved = (
                attrs.evolve(self._request, rule=rule),
                self._halved + halvings,
            )
            self._kernel = compile_for_run(problem, backend)
            self._jobs = {}
            so_far = so_far.refined(lookup.spec_of(backend), backend.discretisation(problem))

    def advance(self, so_far: QuestionRun, stage: Callable[[str], None]) -> Iterator[QuestionRun]:
        """The run after the survey, and after each pilot and batch."""
        rule = self._request.rule
        question = self._question
        deadline = so_far.seconds + (rule.max_time or np.inf)
        stopped_by = "max_time"
        so_far = attrs.evolve(so_far, stopped_by="interrupt")
        try:
            if so_far.found is None:
                yield (so_far := self._surveyed(so_far, stage))
            assert so_far.found is not None
            if isinstance(question, Planned):
                self._plan = question.plan(so_far.found)
            else:
                self._plan = Combination(question, so_far.found)
            while quota := so_far.quota or self._next_quota(so_far):
                if so_far.seconds >= deadline:
                    raise TimeoutError
                so_far = attrs.evolve(so_far, quota=quota)
                for latest in self._run(so_far, quota, deadline - so_far.seconds, stage):
                    yield (so_far := latest)
                if so_far.quota:
                    raise TimeoutError
            if so_far.reading is None:
                raise SimulationError(
                    "No answer could be read from the runs. Allow more replicates."
                )
            stopped_by = "no_success" if np.isinf(so_far.reading.centre) else "replicates"
        except TimeoutError:
            if so_far.reading is None:
                raise out_of_time(rule, "there was an answer. Allow more time.") from None
        assert so_far.reading is not None
        # With no limit met, there was nothing left to do: the answer is certain.
        certain = stopped_by == "replicates" and rule.replicates is None
        met = certain or (rule.rel_error and so_far.reading.rel_error <= rule.rel_error)
        yield attrs.evolve(so_far, stopped_by="rel_error" if met else stopped_by)

    def job(self, so_far: QuestionRun, part: PartRun, stage: Callable[[str], None]) -> Job:
        """A part's resolved job, even if its run was done before a checkpoint was resumed."""
        job = self._jobs.get(part.key) or self._job(so_far, part.key, part.run.seed)
        rule = attrs.evolve(self._request.rule, max_time=None)
        return next(advance(job, part.run, rule, self._scheduler, stage))[0]

    def _surveyed(self, so_far: QuestionRun, stage: Callable[[str], None]) -> QuestionRun:
        request = self._request
        pool = self._scheduler.workers
        notes = list[str]()
        began = time.monotonic()
        rule = request.rule
        kernel = for_pilot(
            self._kernel, pool.cancelled, rule.rel_error, rule.max_time, listener(notes, stage)
        )
        pool.deadline = began + (rule.max_time or np.inf) + GRACE_SECONDS
        page = f"{request.seed} {kernel.backend} survey"

        def served() -> Mapping[str, Floats]:
            with self._scheduler.serving(kernel, page):
                return self._question.survey(kernel, stream(request.seed, PILOT))

        found = pool.call(served)
        self._scheduler.cover(page)
        header = attrs.evolve(
            so_far.header,
            notes=(*so_far.header.notes, *notes),
            pilot_work=so_far.header.pilot_work + kernel.work,
            seconds=so_far.header.seconds + time.monotonic() - began,
        )
        numbers = {name: np.atleast_1d(np.asarray(x, dtype=float)) for name, x in found.items()}
        return attrs.evolve(so_far, header=header, found=numbers)

    def _next_quota(self, so_far: QuestionRun) -> Quota | None:
        rule = self._request.rule
        aim = rule.left_by(so_far.reading.step_bias if so_far.reading else None)
        quota = self._plan.next_quota(so_far.known(rule.replicates), aim)
        if quota is None and rule.rel_error is None and rule.replicates:
            short = (x for x in so_far.known(rule.replicates).items() if not x[1].finished)
            return next((Quota(key, rule.replicates) for key, _ in short), None)
        return quota

    def _job(self, so_far: QuestionRun, key: float, seed: int) -> Job:
        request = self._request
        part = self._plan.part(key, so_far.known(None))
        problem = part.problem
        paths = self._kernel.backend
        mismatches_of(problem).update(mismatches_of(request.problem))
        if not isinstance(problem, Derived):  # the legs of a cycle must all be of one scheme
            backends = refinements(
                lookup.resolve_backend(problem, request.backend, request.algorithm)
            )
            paths = backends[min(self._halved, len(backends) - 1)]
        wanted = _PLAIN if part.plain else self._algorithm
        algorithm = lookup.resolve_algorithm(problem, wanted, paths)
        kernel = compile_for_run(problem, paths, self._kernel)
        algorithm.prepare(kernel.fork())
        # The parts of a plan's own choosing are of one kind, as a quantile's levels are.
        alike = so_far.parts if isinstance(self._question, Planned) else ()
        nearby = learned_near(key, {each.key: each.run for each in alike}) or request.nearby
        return Job(kernel, algorithm, seed, request.hits_to_keep, part, None, nearby)

    def _run(
        self, so_far: QuestionRun, quota: Quota, seconds: float, stage: Callable[[str], None]
    ) -> Iterator[QuestionRun]:
        """Run one part toward its quota, which is cleared once it is met."""
        request = self._request
        key = quota.key
        part = next((each for each in so_far.parts if each.key == key), None)
        fresh = int(stream(request.seed, PARTS, len(so_far.parts)).integers(2**SEED_BITS))
        job = self._jobs.get(key) or self._job(so_far, key, part.run.seed if part else fresh)
        if part is None:
            run = describe(job.kernel, request.backend, seed=job.seed, fingerprint="", settings="")
            part = PartRun(key=key, run=attrs.evolve(run, prior_warnings=(), notes=()))
        limit = None if np.isinf(seconds) else seconds
        rule = attrs.evolve(request.rule, max_time=limit, enough=quota.replicates)
        began = time.monotonic()
        runs = advance(job, part.run, rule, self._scheduler, stage)
        try:
            for resolved, run in runs:
                self._jobs[key], part = resolved, attrs.evolve(part, run=run)
                yield (
                    so_far := self._with(
                        so_far, part, run.stopped_by not in ("interrupt", "max_time")
                    )
                )
        except TimeLimitError:
            raise TimeoutError from None
        except SimulationError as failure:
            if part.run.algorithm or not job.part.optional or isinstance(failure, WorkerLost):
                raise
            run = attrs.evolve(part.run, seconds=time.monotonic() - began)
            yield self._with(so_far, PartRun(key=key, run=run, failure=str(failure)), True)
        finally:
            runs.close()

    def _with(self, so_far: QuestionRun, part: PartRun, done: bool) -> QuestionRun:
        so_far = attrs.evolve(so_far.having(part), quota=None if done else so_far.quota)
        # The first few replicates of a part say nothing of its error.
        if done or part.run.stopped_by == "max_time" or part.run.tally.nonzero >= _FEWEST_NONZERO:
            return so_far.read(self._reading(so_far))
        return so_far

    def _reading(self, so_far: QuestionRun) -> Readout | None:
        rule = self._request.rule
        reading = self._plan.reading(so_far.known(rule.replicates))
        if reading is None or (bias := self._step_bias(so_far, reading)) is None:
            return reading
        count = min(each.run.tally.replicates for each in so_far.parts)
        spent = reading.rel_error, count, so_far.seconds - self._began
        if self._may_refine and (halvings := rule.halvings(bias, *spent)):
            raise TooCoarse(halvings)
        return reading.with_bias(bias.value)

    def _step_bias(self, so_far: QuestionRun, reading: Readout) -> StepBias | None:
        """The bias of the steps, from the answer that the replicates with longer steps give."""
        if not np.isfinite(reading.spread):
            return None
        if reading.level:  # the rough answer may lie beyond the levels that were tried
            return next(x for x in so_far.parts if x.key == reading.main).run.tally.step_bias
        if not any(each.run.tally.rough for each in so_far.parts):
            return None
        try:
            rough = self._plan.reading(so_far.rough().known(None))
        except FkrareError:
            rough = None
        if rough and reading.log_unit is not None:  # a bias is relative to what the error is
            scale = reading.spread / reading.rel_error if reading.spread else np.inf
            gap = (rough.in_units(reading.log_unit).centre - reading.centre) / scale
            return StepBias.of(gap, reading.rel_error, rough.rel_error)
        gap = rough.centre - reading.centre if rough else np.inf
        return StepBias.of(gap, reading.spread, rough.spread if rough else np.inf)
