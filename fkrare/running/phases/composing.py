"""Answering any request. A composite question makes requests of its own, one after another."""

import itertools
import math
import struct
import time
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.witness import Mismatch
from fkrare.contracts.question import Asked, problem_of
from fkrare.errors import SimulationError, TimeLimitError
from fkrare.kernels.forks import compile_for_user
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.pilot import DEFAULT_REL_ERROR
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.problems.regions import Above, Below
from fkrare.questions import heights
from fkrare.questions.composite import ROUGH, Composite, Outcome
from fkrare.questions.quantile import as_run
from fkrare.registry import lookup
from fkrare.results.answer import Answer, answer_of, reading_of
from fkrare.results.estimate import Estimate, degrees_of_freedom
from fkrare.results.readout import Readout
from fkrare.running.checkpoints.checkpoint import (
    Checkpoint,
    InnerCheckpoint,
    estimate_so_far,
)
from fkrare.running.interrupts import Interrupted, leaving
from fkrare.running.phases.runner import Runner
from fkrare.running.phases.sampling import out_of_time
from fkrare.running.state.diagnostics import TOO_SMALL, Doubt, warning_fields
from fkrare.running.state.question_run import InnerRun, QuestionRun, learned_near
from fkrare.running.state.request import Request
from fkrare.running.state.run import Run
from fkrare.running.state.step_bias import with_warning
from fkrare.running.state.stopping import StoppingRule
from fkrare.running.workers.job import PARTS, PILOT, SEED_BITS, stream
from fkrare.running.workers.pool import WorkerLost, Workers
from fkrare.running.workers.scheduler import Scheduler
from fkrare.storage.records import fields_of

_HITS_READ = 300
"""The hits in which an inner question's lowest height is looked for."""


def answered(request: Request, checkpoint: Checkpoint, pools: Callable[[], Workers]) -> Estimate:
    """The result. `pools` makes the workers, which serve for one attempt."""
    mismatches = mismatches_of(request.problem)
    saved = checkpoint.header
    if saved and saved.mismatches and saved.fingerprint == request.fingerprint:
        mismatches |= saved.mismatches
    while True:
        try:
            return _attempt(request, checkpoint, pools)
        except Mismatch as mismatch:
            # The guard found that compiled code differs from the user's function. Nothing so far
            # can be trusted, so the run starts again with that function left to Python.
            role, reason = mismatch.args
            mismatches[role] = reason
            checkpoint.saved = None


def _attempt(request: Request, checkpoint: Checkpoint, pools: Callable[[], Workers]) -> Estimate:
    question = request.question and as_run(request.question)
    if isinstance(question, Composite):
        return _Composer(request, checkpoint, pools).result(question)
    scheduler = Scheduler(pools(), checkpoint.journal)
    return with_warning(Runner(request, checkpoint, scheduler).result())


class _Composer:
    """The `Asker` of a composite question.

    The checkpoint has the outcomes in the order of asking. A resumed run is given them again for as
    long as it asks the same, and so goes the same way.
    """

    def __init__(
        self, request: Request, checkpoint: Checkpoint, pools: Callable[[], Workers]
    ) -> None:
        self._request = request
        self._checkpoint = checkpoint
        self._pools = pools
        self._backend = lookup.resolve_backend(request.problem, request.backend, request.algorithm)
        runner = Runner(request, checkpoint, Scheduler(pools(), checkpoint.journal))
        self._fresh = QuestionRun(header=runner.begin(self._backend)[1])
        self._state = checkpoint.resumed(self._fresh, request)
        self._deadline = time.monotonic() + (request.rule.max_time or math.inf)
        self._asked = 0
        self._given = list[Outcome]()
        self._questions: dict[float, Problem | Asked] = {}

    def result(self, question: Composite) -> Estimate:
        rule = self._request.rule
        # With only a time to go by, the aim is lowered until that runs out.
        is_timed = rule.rel_error is None and rule.replicates is None
        aims = (ROUGH / 2**k for k in itertools.count()) if is_timed else [rule.rel_error]
        reading: Readout | None = None
        with self._checkpoint.saving(self._fresh):
            try:
                for aim in aims:
                    reading = question.answer(self, aim or DEFAULT_REL_ERROR)
                    self._keep(solution=self._answer(reading))
                    if all(each.finished for each in {x.key: x for x in self._given}.values()):
                        break
                result = self._with_trajectories(reading)
            except TimeLimitError:
                if reading is None:
                    raise out_of_time(rule, "there was an answer. Allow more time.") from None
                result = self._answer(reading)
            except (KeyboardInterrupt, WorkerLost) as error:
                # What the inner run left is the answer to another question.
                so_far = self._state.solution
                failure = error if isinstance(error, WorkerLost) else Interrupted(so_far)
                leaving(failure, so_far)
                raise failure from None
            self._keep(solution=result, stopped_by=result.stopped_by)
        return result

    def pilot(self) -> tuple[Kernel, np.random.Generator]:
        request = self._request
        return compile_for_user(request.problem, self._backend), stream(request.seed, PILOT)

    def ask(self, key: float, question: Problem | Asked, aim: float) -> Outcome:
        self._questions[key] = question
        self._given.append(self._outcome(key, aim))
        return self._given[-1]

    def _outcome(self, key: float, aim: float) -> Outcome:
        earlier = self._state.outcomes[: self._asked]
        if failed := [each for each in earlier if each.key == key and each.failure]:
            return failed[0]  # it would fail again, and a pilot is slow to give up
        logged = self._state.outcomes[self._asked : self._asked + 1]
        self._asked += 1
        if logged and (logged[0].key, logged[0].aim) == (key, aim):
            return logged[0]
        self._keep(outcomes=earlier, stopped_by="interrupt")
        try:
            result = self._run(key, aim)
            outcome = _outcome(key, aim, problem_of(self._questions[key]), result)
            if outcome.failure and result.stopped_by == "max_time":
                raise TimeLimitError  # it had no time for a hit, which is no sign of a zero
        except TimeLimitError:
            self._deadline = -math.inf
            if not (rougher := [each for each in self._given if each.key == key]):
                raise
            return attrs.evolve(rougher[-1], finished=True)
        except WorkerLost:
            raise
        except SimulationError as failure:
            if estimate_so_far(self._inner.get(key)):
                raise  # only a pilot may fail for want of a path
            outcome = Outcome(key=key, aim=aim, failure=str(failure))
        else:
            if result.stopped_by == "max_time":  # a later run may go on with it
                return outcome
        self._keep(outcomes=(*earlier, outcome))
        return outcome

    def _run(self, key: float, aim: float | None, trajectories: int | None = None) -> Estimate:
        outer, question = self._request, self._questions[key]
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeLimitError
        is_aimed = outer.rule.rel_error or not outer.rule.replicates
        rule = attrs.evolve(
            outer.rule,
            rel_error=aim if is_aimed else None,
            max_time=left if left < math.inf else None,
            final_error=outer.rule.pilot_error or DEFAULT_REL_ERROR,
        )
        number = int.from_bytes(struct.pack("<d", key + 0.0))
        request = attrs.evolve(
            outer,
            problem=problem_of(question),
            question=question if isinstance(question, Asked) else None,
            rule=rule,
            seed=int(stream(outer.seed, PARTS, number).integers(2**SEED_BITS)),
            trajectories=trajectories,
            nearby=learned_near(key, self._inner) or outer.nearby,
        )

        def keep(state: Run | QuestionRun) -> None:
            is_run = isinstance(state, Run)
            kinds: dict[str, Any] = {"run" if is_run else "question_run": state}
            runs = {each.key: each for each in (*self._state.inner, InnerRun(key=key, **kinds))}
            self._keep(inner=tuple(runs.values()))

        checkpoint = InnerCheckpoint(self._checkpoint, self._inner.get(key), keep)
        mismatches_of(request.problem).update(mismatches_of(outer.problem))
        return _attempt(request, checkpoint, self._pools)

    @property
    def _inner(self) -> dict[float, Run | QuestionRun]:
        return {x.key: run for x in self._state.inner if (run := x.run or x.question_run)}

    def _keep(self, **changes: Any) -> None:
        self._state = self._checkpoint.save(attrs.evolve(self._state, **changes), if_due=True)

    def _latest(self) -> list[Outcome]:
        return list({each.key: each for each in self._state.outcomes}.values())

    def _with_trajectories(self, reading: Readout | None) -> Answer:
        assert reading is not None
        answer = self._answer(reading)
        if not (count := self._request.trajectories):
            return answer
        aim = next((each.aim for each in self._latest() if each.key == reading.main), ROUGH)
        return attrs.evolve(answer, trajectories=self._run(reading.main, aim, count).trajectories)

    def _answer(self, reading: Readout) -> Answer:
        """With the details of the main inner run, and the work of them all."""
        header, rule = self._state.header, self._request.rule
        found = {key: estimate_so_far(each) for key, each in self._inner.items()}
        results = {key: each for key, each in found.items() if each}
        main = results.get(reading.main) or list(results.values())[-1]
        is_met = rule.rel_error is not None and reading.rel_error <= rule.rel_error
        is_late = time.monotonic() >= self._deadline
        stopped_by = "rel_error" if is_met else "max_time" if is_late else "replicates"
        is_short = stopped_by == "max_time" or (stopped_by == "replicates" and rule.replicates)
        doubts = [*map(Doubt, reading.warnings), *rule.shortfall(stopped_by, bool(is_short))]
        solved = sum(bool(each.solved) for each in results.values())
        note = f"It was put together from {len(results)} runs, of which {solved} were solved."
        totals = {
            name: sum(getattr(each, name) for each in results.values())
            for name in ("work", "pilot_work", "seconds")
        }
        return answer_of(
            main,
            reading,
            np.array(
                [totals["work"], reading.centre, reading.spread] * math.isfinite(reading.spread)
            ).reshape(-1, 3),
            fingerprint=header.fingerprint,
            probes=header.probes and header.probes.without_paths(),
            seed=header.seed,
            problem=header.problem,
            solved=None,
            stopped_by=stopped_by,
            notes=(*main.notes, note),
            **totals,
            **warning_fields(doubts),
        )


def _outcome(key: float, aim: float, problem: Problem, result: Estimate) -> Outcome:
    log_size, error, freedom = result.log_probability, result.rel_error, 1e6
    if isinstance(result, Answer):
        reading = reading_of(result)
        log_size, error, freedom = reading.centre, reading.spread, reading.freedom
        if reading.level or reading.log_unit is not None:
            size = abs(reading.value)
            log_size = math.log(size) if size else -math.inf
            error = reading.std_error / size if size else 0.0
    elif not result.solved:
        freedom = degrees_of_freedom(result)
    is_zero = log_size == -math.inf
    passing = {TOO_SMALL.text, *fields_of(result)["sample_warnings"]} if is_zero else set()
    if result.stopped_by == "max_time":
        passing |= {x.text for x in StoppingRule(aim, None, None).shortfall("max_time", 1)}
    return Outcome(
        key=key,
        aim=aim,
        log_size=log_size,
        error=0.0 if is_zero else min(error, 1e3),
        is_negative=result.value < 0,
        freedom=1e6 if result.solved else freedom,
        effort=float(result.work),
        is_solved=result.solved is not None,
        finished=is_zero or not error or result.stopped_by != "rel_error",
        warnings=tuple(each for each in result.warnings if each not in passing),
        atom=_atom(problem, result),
        failure="None of its replicates got there" if is_zero and not result.solved else None,
    )


def _atom(problem: Problem, result: Estimate) -> tuple[float, ...]:
    is_levelled = isinstance(problem.reach, Above | Below) and problem.process.piecewise_constant
    hits = fields_of(result)["hits"]
    if not (is_levelled and hits and problem.has_numeric_state):
        return ()
    some = slice(_HITS_READ)
    return heights.lowest_atom(heights.heights_of(problem, hits.states[some], hits.times[some]))
