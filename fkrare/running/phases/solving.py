"""The try at solving that comes before any simulation, and the result that it makes."""

import math
import time
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fkrare.contracts.question import Question
from fkrare.contracts.solution import Solution
from fkrare.errors import OptionError
from fkrare.kernels.forks import for_pilot
from fkrare.kernels.pilot import untimed_compilation
from fkrare.problems.problem import Problem
from fkrare.questions.heights import sign_of
from fkrare.questions.quantile import Quantile
from fkrare.registry import lookup
from fkrare.results.answer import answer_of
from fkrare.results.bracket import Bracket
from fkrare.results.estimate import Estimate, Level
from fkrare.results.groups import Groups
from fkrare.results.hits import independent_hits
from fkrare.results.learned import StoredImportance
from fkrare.results.readout import Curve, Readout, Threshold
from fkrare.results.timing import Timing
from fkrare.results.trajectories import Trajectory
from fkrare.results.uncertainty import Measurement, exponential
from fkrare.running.phases.sampling import listener
from fkrare.running.state.diagnostics import TOO_SMALL, Doubt, answer_warnings, warning_fields
from fkrare.running.state.request import Request
from fkrare.running.state.run import Run
from fkrare.running.workers.job import HITS, Job, stream
from fkrare.running.workers.pool import Workers

_NO_HITS = "its paths to the event are too long to sample, or there are none"
_TOO_SMALL_LOG = math.log(np.finfo(float).tiny)


def may_solve(request: Request, job: Job, *, has_simulated: bool) -> bool:
    """A run simulates if it is given replicates or a backend, or has begun to."""
    if job.algorithm.simulates:
        is_open = request.rule.replicates is None and lookup.backend(
            request.backend
        ) == lookup.backend("auto")
        return is_open and not has_simulated
    if request.rule.replicates:
        name = lookup.spec_of(job.algorithm).partition(":")[0]
        raise OptionError(f"The algorithm {name} makes no replicates. Leave them out, or use auto.")
    return True


def suffices(saved: Estimate, request: Request) -> bool:
    """Whether a checkpoint's solution is all that is asked for now."""
    is_precise = saved.rel_error <= (request.rule.rel_error or 0.0) or not request.rule.rel_error
    return is_precise and len(saved.trajectories) == (request.trajectories or 0)


def tried(
    request: Request, job: Job, header: Run, pool: Workers, stage: Callable[[str], None]
) -> tuple[Estimate | None, float]:
    """The solved result, if the algorithm has one, and the seconds that trying took."""
    rule = request.rule
    notes = list[str]()
    kernel = for_pilot(
        job.kernel,
        pool.cancelled,
        rule.rel_error,
        rule.max_time,
        listener(notes, stage),
        is_all=not job.algorithm.simulates,
    )
    asked = request.question or request.problem
    rng = stream(request.seed, HITS)
    began = time.monotonic()
    with untimed_compilation(kernel) as compiling:
        found = pool.call(
            job.algorithm.solution,
            asked,
            kernel,
            rng,
            request.hits_to_keep,
            request.trajectories or 0,
        )
    seconds = time.monotonic() - began - compiling.seconds
    if found is None:
        return None, seconds
    header = attrs.evolve(header, notes=(*header.notes, *notes, *found.notes), seconds=seconds)
    header = header.having_asked(lookup.spec_of(job.algorithm), found.algorithm)
    result = _estimate(found, request.problem, header, kernel.work)
    if request.question:
        return _answer(found, request, result), seconds
    is_too_small = -math.inf < result.log_probability < _TOO_SMALL_LOG
    return attrs.evolve(result, notes=result.notes + (TOO_SMALL.text,) * is_too_small), seconds


def _estimate(found: Solution, problem: Problem, header: Run, work: int) -> Estimate:
    log_value, error = found.middle(*found.brackets[-1, 1:])
    is_possible = log_value > -math.inf
    shared = attrs.fields_dict(Estimate).keys() & attrs.fields_dict(Run).keys()
    fields: dict[str, Any] = {name: getattr(header, name) for name in shared} | {
        "stopped_by": "solved",
        "pilot_work": 0,
        "why_no_hits": None if found.hits else _NO_HITS,
    }
    has_timing = found.log_timing is not None and is_possible
    return Estimate(
        **fields,
        solved=Bracket(found.is_proved, found.brackets),
        log_probability=log_value,
        rel_error=error,
        replicates=1,
        nonzero=int(is_possible),
        work=work,
        **warning_fields(map(Doubt, header.prior_warnings)),
        picked=header.picked,
        largest_share=1.0 * is_possible,
        tail_index=None,
        peak_population=None,
        levels=_levels(found),
        groups=Groups.of(np.array([log_value]), 0),
        timing=Timing.solved(found.log_timing, error, problem)
        if found.log_timing is not None and has_timing
        else None,
        hits=found.hits and independent_hits(*found.hits),
        trajectories=_trajectories(found),
        learned=StoredImportance(found.importance.numbers, found.importance)
        if found.importance
        else None,
        probes=header.probes and header.probes.without_paths(),
    )


def _levels(found: Solution) -> tuple[Level, ...]:
    rows = found.levels[found.levels[:, 1] > -math.inf]
    survivals = np.minimum(np.exp(np.diff(rows[:, 1], prepend=0.0)), 1.0)
    return tuple(
        Level(x, 0, 0, log, survival)
        for x, log, survival in np.column_stack([rows, survivals]).tolist()
    )


def _trajectories(found: Solution) -> tuple[Trajectory, ...]:
    total = np.logaddexp.reduce([log for *_, log in found.paths])
    return tuple(Trajectory(*each[:3], math.exp(each[3] - total)) for each in found.paths)


def _answer(found: Solution, request: Request, main: Estimate) -> Estimate:
    question = request.question
    error = main.rel_error
    assert question is not None
    is_probability = not isinstance(question, Question) or question.is_probability
    reading = Readout(
        name=found.name,
        centre=main.log_probability,
        spread=error,
        freedom=1.0,
        rel_error=error,
        log_probability=main.log_probability if is_probability else None,
        main=0.0,
        quantities={
            name: Measurement(exponential(log), error * exponential(log))
            for name, log in found.log_quantities.items()
            if math.isfinite(log)
        },
    )
    if isinstance(question, Quantile):
        assert found.curve is not None
        logs, errors = np.transpose([found.middle(*ends) for ends in found.curve[:, 1:]])
        curve = Curve(found.curve[:, 0], logs, errors)
        sign = sign_of(request.problem)
        level = Threshold(sign=sign, log_aim=math.log(question.probability), curve=curve)
        bounds = level.bounds()
        first = min(sign * bounds.low, sign * bounds.high)
        reading = attrs.evolve(
            reading, centre=first, spread=(bounds.high - bounds.low) / 2, level=level
        )
    notes = (*main.notes, *answer_warnings(reading, []))
    return answer_of(main, reading, np.zeros(0), notes=notes)
