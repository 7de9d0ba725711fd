"""A problem and a backend, compiled into two programs: one starts particles, one steps them."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import attrs
import numpy as np

from fkrare.compiler.emit import Outputs
from fkrare.compiler.graph import Kind, Routine, Untraceable
from fkrare.compiler.objects import releasing
from fkrare.compiler.recorder import Check, Recorder
from fkrare.compiler.sweep import Sweep
from fkrare.compiler.values import boxed, flag, kind_of, real, select, wrap
from fkrare.errors import ProblemError
from fkrare.feynman_kac.backend import Move, PathBackend, Position
from fkrare.feynman_kac.particles import (
    FAILED,
    FATE,
    FIRST_FAULT,
    IMPORTANCE,
    PEAK,
    REACHED,
    RUNNING,
    STATE,
    TIME,
    Particles,
)
from fkrare.feynman_kac.rules import AtLevel, LaneRule
from fkrare.problems.functions import Function, format_state
from fkrare.problems.numbers import describe_shape
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Region

_NOT = np.logical_not
_TRAIL_FULL = (
    "The steps of one replicate are too many to keep as trajectories. Use restart, fewer "
    "particles or a longer time step."
)


@attrs.frozen(eq=False)
class Program:
    """A sweep over particles. The rows after a particle's columns are its rule's."""

    sweep: Sweep
    columns: int
    checks: list[Check]
    fallbacks: dict[str, str | None]
    """The functions that were not traced, each with the reason if it was not compiled either."""

    def report(self, particle: Particles) -> NoReturn:
        """Raise the error of a particle that broke a check."""
        check = self.checks[int(particle.table[0, FATE]) - FIRST_FAULT]
        state, time = particle.states[0], float(particle.times[0])
        if check.fallback is not None:
            check.fallback.explain_failure(
                float(state) if isinstance(state, float) else state, time
            )
        cause, _, advice = check.message.partition(". ")
        where = f"state {format_state(state)}, time {time:.6g}"
        raise ProblemError(f"{cause} ({where}). {advice}".strip())


def start_program(problem: Problem, backend: PathBackend, trail: Routine | None) -> Program:
    def start(here: Position) -> Move:
        if callable(problem.start):
            return Move(here.evaluate(problem.start, problem.state_shape), 0.0)
        return Move(here.state, 0.0)

    return _compile(problem, start, AtLevel(), backend.memory, trail, starting=True)


def step_program(
    problem: Problem, backend: PathBackend, rule: LaneRule, trail: Routine | None
) -> Program:
    try:
        return _compile(problem, backend.step, rule, backend.memory, trail, starting=False)
    except Untraceable as reason:
        name = type(backend).__name__
        raise ProblemError(
            f"The step of the backend {name} cannot be traced: {reason}."
        ) from reason


def _compile(
    problem: Problem,
    step: Callable[[Position], Move],
    rule: LaneRule,
    memory: int,
    trail: Routine | None,
    *,
    starting: bool,
) -> Program:
    objects, size = not problem.has_numeric_state, problem.state_size
    recorder = Recorder(
        problem.example_state(), integer_start=problem.starts_on_integers, objects=objects
    )
    kept, columns = range(STATE + size, STATE + size + memory), STATE + size + memory + bool(trail)
    state = wrap(boxed([recorder.row(STATE + k) for k in range(size)]).reshape(problem.state_shape))
    here = Position(
        problem,
        state,
        recorder.row(TIME),
        recorder.row(PEAK),
        tuple(map(recorder.row, kept)),
        recorder,
    )
    move = step(here)
    there = _arrive(here, move, starting=starting)
    moved = _all_hold(recorder.checks)
    recorder.graph.matches_libm = True
    reached, failed = _absorption(there, move)
    running = _NOT(reached | failed)
    importance = _importance(there, failed, running)
    seen = -math.inf if starting else here.peak
    if move.peak is not None:
        importance, seen = np.maximum(importance, move.peak), np.maximum(seen, move.peak)

    peak = importance if starting else select(importance > here.peak, importance, here.peak)
    rows = _columns(there) | {PEAK: peak}
    if move.memory is not None:
        rows |= dict(zip(kept, map(real, move.memory), strict=True))
    if trail:
        point = [recorder.row(columns - 1), there.time, importance, *boxed(there.state).flat]
        (rows[columns - 1],) = there.call(trail, point, 1)
        there.require(rows[columns - 1] > 0, _TRAIL_FULL)
    marks = {row: recorder.row(row) for row in range(columns, columns + rule.rows)}
    new_marks, at_level = rule.apply(importance, list(marks.values()))
    rows |= {r: real(new) for r, new in zip(marks, new_marks, strict=True) if new is not marks[r]}
    fine = _all_hold(recorder.checks)
    stop = starting | _NOT(running & fine) | at_level
    if objects:
        (forgotten,) = there.call(releasing(), [there.state], 1, when=failed & fine)
        # The call's result is used, though it changes nothing, so that the call is kept.
        shared = stop | bool(trail) | (failed & (forgotten == 2))
        rows[STATE] = select(shared, -abs(there.state), there.state)

    fate = select(reached, REACHED, select(failed, FAILED, RUNNING))
    for number, check in reversed(list(enumerate(recorder.checks))):
        fate = select(check.holds, fate, FIRST_FAULT + number)
    # A step that breaks a check leaves the particle where it was, for the error to name.
    on_stop = {row: select(moved, rows[row], old) for row, old in _columns(here).items()}
    on_stop |= {
        FATE: real(fate),
        IMPORTANCE: select(failed, -math.inf, importance),
        PEAK: select(failed, seen, peak),
    }
    sweep = Sweep.compile(recorder.graph, Outputs(rows, flag(stop), on_stop))
    fallbacks = {each.name: each.why_uncompiled for each in recorder.fallbacks.values()}
    return Program(sweep, columns, recorder.checks, fallbacks)


def _columns(position: Position) -> dict[int, Any]:
    state = boxed(position.state).flat
    return {TIME: real(position.time)} | dict(enumerate(state, start=STATE))


def _all_hold(checks: list[Check]) -> Any:
    return functools.reduce(operator.and_, (check.holds for check in checks), True)


def _arrive(here: Position, move: Move, *, starting: bool) -> Position:
    state, shape = boxed(move.state), np.shape(here.state)
    if state.shape != shape:
        raise ProblemError(
            f"A step gave {describe_shape(state.shape)} as the next state, but `start` is "
            f"{describe_shape(shape)}."
        )
    there = here.at(wrap(boxed(np.frompyfunc(real, 1, 1)(state))), move.time)
    message = (
        "The start function returned a NaN or infinite state"
        if starting
        else "A step led to a NaN or infinite state. Check that the process's "
        "functions are finite there; a discretised process may need a smaller dt."
    )
    there.require(np.isfinite(there.state), message)
    return there


def _absorption(there: Position, move: Move) -> tuple[Any, Any]:
    """Whether the path has reached the target, and whether it has failed."""
    problem = there.problem
    in_reach, in_before = _inside(there, "reach"), _inside(there, "before")
    expired = problem.horizon is not None and there.time >= float(problem.horizon)
    if problem.at_horizon:
        in_reach = in_reach & expired & _NOT(in_before)
    else:
        there.require(
            _NOT(in_reach & in_before) | move.reached | move.failed,
            "`reach` and `before` overlap: a path is in both. Make them disjoint.",
        )
    reached = move.reached | (in_reach & _NOT(move.failed))
    return reached, _NOT(reached) & (move.failed | in_before | expired)


def _inside(there: Position, role: str) -> Any:
    region: Region | Function | None = getattr(there.problem, role)
    if region is None:
        return False
    if not isinstance(region, Region):
        verdict = there.evaluate(region, ())
        there.require(
            kind_of(verdict) is Kind.FLAG or (verdict == 0.0) | (verdict == 1.0),
            f"The predicate `{role}` returned NaN or a number, not True or False. For a threshold "
            "on a score, use fk.Above or fk.Below.",
        )
        return flag(verdict)
    score = real(there.evaluate(region.score, ()))
    if region.score is not None:
        there.require(np.isfinite(score), f"The score of `{role}` is NaN or infinite")
    return region.contains(score)


def _importance(there: Position, failed: Any, running: Any) -> Any:
    functions, combine = there.problem.importance_parts()
    own = there.problem.importance is not None
    when = _NOT(failed) if own else True
    value = combine([real(there.evaluate(function, (), when=when)) for function in functions])
    if own:
        there.require(np.isfinite(value) | _NOT(running), "The importance is NaN or infinite")
    return value
