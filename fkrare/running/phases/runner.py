"""One attempt at a request: compile, resume, solve or sample, and make the result."""

import contextlib
import math
import warnings
from collections.abc import Iterator

import attrs

from fkrare.compiler.digests import Digest
from fkrare.errors import FkrareWarning
from fkrare.identity.probes import probes_of
from fkrare.kernels.forks import compile_for_run
from fkrare.questions.parts import Part
from fkrare.registry import lookup
from fkrare.results.estimate import Estimate
from fkrare.running.checkpoints.checkpoint import (
    Checkpoint,
    estimate_so_far,
    has_simulated,
    header_of,
    with_header,
)
from fkrare.running.interrupts import Interrupted, leaving, orderly_interrupts
from fkrare.running.phases import solving
from fkrare.running.phases.answering import QuestionRunner
from fkrare.running.phases.sampling import chosen_algorithm, describe, out_of_time, refining
from fkrare.running.phases.trajectories import follow
from fkrare.running.progress import Display, headline_of, progress_display
from fkrare.running.state.question_run import QuestionRun
from fkrare.running.state.request import Request
from fkrare.running.state.run import Run
from fkrare.running.state.step_bias import refinements
from fkrare.running.state.stopping import StoppingRule
from fkrare.running.workers.job import Job
from fkrare.running.workers.pool import WorkerLost
from fkrare.running.workers.scheduler import Scheduler
from fkrare.stepping.backend import PathBackend


class Runner:
    """Takes a request through its phases, and keeps the checkpoint up to date."""

    def __init__(self, request: Request, checkpoint: Checkpoint, scheduler: Scheduler) -> None:
        self._request = request
        self._checkpoint = checkpoint
        self._scheduler = scheduler
        self._workers = scheduler.workers

    def result(self) -> Estimate:
        request, checkpoint = self._request, self._checkpoint
        coarsest = lookup.resolve_backend(request.problem, request.backend, request.algorithm)
        backend, *finer = _backends_left(coarsest, checkpoint.header)
        job, header = self.begin(backend)
        fresh: Run | QuestionRun = QuestionRun(header=header) if request.question else header
        state = checkpoint.resumed(fresh, request)
        if not request.question:
            job.algorithm.prepare(job.kernel.fork())
        with self._running(fresh) as display:
            solution, seconds = self._solved(job, state, display)
            if solution:
                return solution
            rule = request.rule.after(seconds)
            header = header_of(state)
            state = with_header(state, attrs.evolve(header, seconds=header.seconds + seconds))
            if isinstance(state, Run):
                return self._sampled(job, state, finer, rule, display)
            halved = len(refinements(coarsest)) - 1 - len(finer)
            left = attrs.evolve(request, rule=rule)
            runner = QuestionRunner(left, job.kernel, job.algorithm, self._scheduler, halved)
            return self._answered(runner, state, finer, rule, display)

    def begin(self, backend: PathBackend) -> tuple[Job, Run]:
        """Compile the problem, and describe a run that has done nothing yet."""
        request = self._request
        chosen = chosen_algorithm(request, backend)
        kernel = compile_for_run(request.problem, backend)
        fresh = describe(
            kernel,
            request.backend,
            seed=request.seed,
            settings=Digest([chosen, request.hits]).hexdigest,
            fingerprint=request.fingerprint,
            probes=probes_of(kernel),
        )
        self._scheduler.prepare(kernel)
        part = Part(kernel.problem)
        return Job(
            kernel, chosen, request.seed, request.hits_to_keep, part, None, request.nearby
        ), fresh

    def _solved(
        self, job: Job, state: Run | QuestionRun, display: Display
    ) -> tuple[Estimate | None, float]:
        """The solved result if there is to be one, and the seconds that trying took."""
        request = self._request
        if not solving.may_solve(request, job, has_simulated=has_simulated(state)):
            return None, 0.0
        if state.solution and solving.suffices(state.solution, request):
            return state.solution, 0.0
        header = header_of(state)
        solution, seconds = solving.tried(request, job, header, self._workers, display.stage)
        if solution:
            self._checkpoint.save(attrs.evolve(state, solution=solution, stopped_by="solved"))  # type: ignore[arg-type]
        return solution, seconds

    def _sampled(
        self, job: Job, run: Run, finer: list[PathBackend], rule: StoppingRule, display: Display
    ) -> Estimate:
        """Estimate a probability."""
        try:
            for latest in refining(job, run, finer, rule, self._scheduler, display.stage):
                job, run = latest
                self._checkpoint.save(run, if_due=True)
                display.show(headline_of(run.tally), rule.progress(run.tally), run.tally.work)
        except TimeoutError:
            raise out_of_time(
                rule,
                f"the pilot and the first replicate were done. {self._how_far(display)} Allow more "
                "time, or give the algorithm its levels.",
            ) from None
        notes = tuple(dict.fromkeys([*run.notes, *self._workers.notes]))
        run = self._checkpoint.save(attrs.evolve(run, notes=notes), if_due=True)
        result = run.estimate(*rule.shortfall(run.stopped_by, run.tally.nonzero))
        return self._with_trajectories(result, job, run)

    def _answered(
        self,
        runner: QuestionRunner,
        asked: QuestionRun,
        finer: list[PathBackend],
        rule: StoppingRule,
        display: Display,
    ) -> Estimate:
        """Answer any other question."""
        for latest in runner.refining(asked, finer, display.stage):
            asked = self._checkpoint.save(latest, if_due=True)
            error = asked.reading.rel_error if asked.reading else math.inf
            so_far = f"{asked.reading}, " * bool(asked.reading)
            done = rule.progress_toward(error)
            display.show(f"{so_far}{len(asked.parts)} parts", done, asked.work)
        assert asked.reading is not None
        main = next(each for each in asked.parts if each.key == asked.reading.main)
        result = asked.estimate(*rule.shortfall(asked.stopped_by, main.run.tally.nonzero))
        result = attrs.evolve(result, notes=(*result.notes, *self._workers.notes))
        if not self._request.trajectories:
            return result
        return self._with_trajectories(result, runner.job(asked, main, display.stage), main.run)

    def _with_trajectories(self, result: Estimate, job: Job, run: Run) -> Estimate:
        count = self._request.trajectories
        workers = self._workers
        if not (count and run.tally.nonzero):
            return result
        found = workers.call(follow, job, count, run.tally, workers.cancelled)
        return attrs.evolve(result, trajectories=found)

    @contextlib.contextmanager
    def _running(self, fresh: Run | QuestionRun) -> Iterator[Display]:
        """Show progress inside the block, and keep the work however the block ends.

        The checkpoint gets the latest state, and an interrupt or a lost worker the estimate so far.
        """
        request, checkpoint, workers = self._request, self._checkpoint, self._workers
        early = filter(None, [*header_of(fresh).prior_warnings, checkpoint.warning])
        for warning in (each for each in early if each not in request.issued):
            request.issued.append(warning)
            warnings.warn(warning, FkrareWarning, stacklevel=8)
        signals = orderly_interrupts() if checkpoint.journal else contextlib.nullcontext()
        with signals, progress_display(request.progress, request.rule.max_time) as display:
            workers.while_waiting = lambda: display.refresh(self._scheduler.steps)
            try:
                with workers, checkpoint.saving(fresh):
                    yield display
            except KeyboardInterrupt:
                so_far = estimate_so_far(checkpoint.latest, "The run was interrupted.")
                leaving(interrupt := Interrupted(so_far), so_far)
                if so_far is None:
                    interrupt.args = (f"No batch had finished. {self._how_far(display)}",)
                raise interrupt from None
            except WorkerLost as error:
                so_far = estimate_so_far(
                    checkpoint.latest, "The run lost a worker, and ended early."
                )
                known = f" The batches before it give {so_far.headline}." if so_far else ""
                kept = " The checkpoint has them." * bool(so_far and checkpoint.journal)
                error.args = (f"{error}{known}{kept}",)
                leaving(error, so_far)
                raise

    def _how_far(self, display: Display) -> str:
        journal = self._checkpoint.journal
        kept = " Running again goes on from there." * bool(journal and journal.has_pages)
        return f"Its last stage was {display.text!r}.{kept}"


def _backends_left(backend: PathBackend, saved: Run | None) -> list[PathBackend]:
    """The backend as far as a checkpoint has refined it, and then the finer ones."""
    backends = refinements(backend)
    specs = [lookup.spec_of(each) for each in backends] if saved else []
    return backends[specs.index(saved.backend) :] if saved and saved.backend in specs else backends
