"""A problem and a backend, compiled into two programs: one starts particles, one steps them."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NoReturn, cast

import attrs
import numpy as np

from fkrare.compiler.code.sweep import HIT, Outputs, Sweep
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import TOP, Node, Untraceable
from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.compiler.graph.uses import substituted
from fkrare.compiler.guard import Guard
from fkrare.compiler.recorder import Check, Recorder
from fkrare.compiler.routines import Routine
from fkrare.compiler.witness import Reader
from fkrare.errors import ProblemError
from fkrare.feynman_kac import endings
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.branching.rule import ARMED, Branching
from fkrare.feynman_kac.branching.step import Brancher
from fkrare.feynman_kac.endings import Truth
from fkrare.feynman_kac.jumping import Jumping
from fkrare.feynman_kac.jumps.resets import after_resets
from fkrare.feynman_kac.jumps.step import next_jump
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
    Layout,
)
from fkrare.feynman_kac.position import Move, Position
from fkrare.feynman_kac.rules import AtLevel, LaneRule
from fkrare.feynman_kac.taping.columns import CLOSENESS, Taping
from fkrare.feynman_kac.twisting.backend import Twisted
from fkrare.feynman_kac.twisting.foresight import is_negligible
from fkrare.problems.derived import has_origins, is_taped, patience_of, pauses
from fkrare.problems.descriptions import format_state
from fkrare.problems.diffusions import JumpDiffusion
from fkrare.problems.functions import UserFunction
from fkrare.problems.numbers import Array, Floats, Numeric, State, describe_shape
from fkrare.problems.problem import Problem
from fkrare.problems.processes import JumpProcess, releases, resets_of

_NOT = np.logical_not
_ROUND_OFF = 1e-13
"""A time this close to a pause, relative to its size, is taken to be at the pause."""
_TRAIL_FULL = (
    "The steps of one replicate are too many to keep as trajectories. Use restart, fewer "
    "particles or a longer time step."
)


@attrs.frozen(eq=False)
class Program:
    """A sweep over particles. The rows after a particle's columns are its rule's."""

    sweep: Sweep
    columns: int
    guard: Guard
    uncompiled: dict[str, str]
    called: dict[str, str]
    """Warnings about the functions that stay Python, and about the calls to numba's code."""
    streams: int
    """How many streams a tape must have for it to read."""
    draws: int
    """How many numbers it draws, but for those in loops."""
    _checks: list[Check]
    _before_step: tuple[Reader, Reader, Reader]
    """Readers of a record: the fate that the step gave, and the state and time that it was from."""

    def report(self, records: Floats, known: State, names: Sequence[str] | None) -> NoReturn:
        """Raise the error of a step that broke a check. A state that is an object is `known`."""
        column = self.guard.faulty_column(records)
        fate, state, time = (read(column) for read in self._before_step)
        check = self._checks[int(fate) - FIRST_FAULT]
        self.guard.explain(column, check.calls)
        if check.errors:
            raise check.errors[0]
        if check.place:
            state, time = (read(column) for read in check.place)
        cause, _, advice = check.message.partition(". ")
        place = f"state {format_state(state if known is None else known, names)}, time {time:.6g}"
        raise ProblemError(f"{cause} ({place}). {advice}".strip())

    def excuse_errors(self) -> bool:
        """Forget what the calls to Python raised, and say if any did. An interrupt is raised."""
        errors = [error for check in self._checks for error in check.errors]
        for check in self._checks:
            check.errors.clear()
        for error in errors:
            if isinstance(error, KeyboardInterrupt | SystemExit):
                raise error
        return bool(errors)


def draws_starts(problem: Problem) -> bool:
    """Whether the problem's own `start` function draws each particle's first state."""
    return callable(problem.start) and not has_origins(problem)


def starts_differ(problem: Problem) -> bool:
    """Whether particles may start at different states. A reset at time 0 may draw, too."""
    return draws_starts(problem) or any(0 in (each.at or ()) for each in resets_of(problem.process))


def compile_program(
    problem: Problem, backend: PathBackend, rule: LaneRule | None, trail: Routine | None = None
) -> Program:
    """The program that steps particles until the rule stops them, or with no rule starts them."""
    with np.errstate(all="ignore"):  # constants are folded, on branches not taken too
        if rule is None or rule == Branching("start"):
            return _start_program(problem, backend, trail, rule or AtLevel())
        return _step_program(problem, backend, trail, rule)


def _start_program(
    problem: Problem, backend: PathBackend, trail: Routine | None, rule: LaneRule
) -> Program:
    def start(here: Position) -> Move:
        if not draws_starts(problem):
            return Move(here.state, 0.0)
        move = Move(here.evaluate(problem.start, problem.state_shape), 0.0)
        return backend.start(here, move) if isinstance(backend, Twisted) else move

    return _compile(problem, start, rule, backend, trail, starting=True)


def _step_program(
    problem: Problem, backend: PathBackend, trail: Routine | None, rule: LaneRule
) -> Program:
    try:
        return _compile(problem, backend.step, rule, backend, trail, starting=False)
    except Untraceable as reason:
        name = type(backend).__name__
        raise ProblemError(
            f"The step of the backend {name} cannot be traced: {reason}."
        ) from reason


def _compile(
    problem: Problem,
    step: Callable[[Position], Move],
    rule: LaneRule,
    backend: PathBackend,
    trail: Routine | None,
    *,
    starting: bool,
) -> Program:
    """Record one step, with all that the kernel adds to it, and compile the record.

    A particle's columns are rows in the lanes. `row(k)` is the value of row k before the step, and
    `rows[k]` is set to its value after it.
    """
    memory = backend.memory
    if problem.has_numeric_state:
        recorder = Recorder(problem.example_state())
    else:
        recorder = Recorder(None, functools.partial(_shape_of, problem))
    graph, weight = recorder.graph, Layout(problem.state_shape, memory).log_weight
    # After the weight come, where they are needed: two columns for roulette, whether an
    # excursion has left `before`, two for a jump that is due, and the path's place in the trail.
    row = functools.partial(inputs, graph)
    patience = None if isinstance(rule, Branching) else patience_of(problem)
    left = weight + 1 + 2 * bool(patience)
    jumps, jump_row = isinstance(problem.process, JumpDiffusion), left + problem.excursion
    columns = jump_row + 2 * jumps + bool(trail)
    brancher = Brancher(rule, graph, columns) if isinstance(rule, Branching) else None
    if brancher:
        left, step = columns + ARMED, functools.partial(brancher.step, backend, step)
    armed = not problem.excursion or row(left) > 0
    taping = Taping(problem, graph, columns, starting=starting) if is_taped(problem) else None
    columns = taping.columns if taping else columns
    kept = range(weight - memory, weight)
    state = row(STATE, problem.state_shape)
    held = tuple(map(row, kept))
    pause = row(columns) if pauses(problem) and not starting else None
    here = Position(
        problem,
        state,
        row(TIME),
        row(PEAK),
        held,
        recorder,
        armed=armed,
        pause=pause,
        jump=brancher.jump if brancher else next_jump,
        clocks=taping.clocks if taping else None,
    )
    rows: dict[int, Numeric] = {}
    # First the move itself: the backend's step, any jump or pause, and the resets.
    if jumps and not starting:
        jumping = Jumping(backend, here.at(state.copy()))
        move, (rows[jump_row], rows[jump_row + 1]) = jumping.step(row(jump_row), row(jump_row + 1))
    else:
        move = step(here.at(state.copy()))
    if pause is not None:
        move = _paused(here, move, pause)
    move = after_resets(here, move, starting=starting)
    there = _arrive(here, move, starting=starting)
    # Then whether the path ends there.
    reached, failed, in_before = endings.absorption(there, move, armed)
    log_weight = move.log_weight
    if jumps and not starting:  # a path that ends at a candidate pays now what it owes for that
        ends_early = (reached | failed) & (rows[jump_row] > 0)
        log_weight = where(ends_early, rows[jump_row + 1], 0.0) + cast(Numeric, log_weight)
    if problem.excursion:
        rows[left] = real(armed | _NOT(in_before))
        if starting:
            endings.require_excursions(there, in_before)
    if patience and not starting:
        lost, gain, rows[weight + 1], rows[weight + 2] = endings.roulette(
            there, _NOT(reached | failed), row(weight + 1), row(weight + 2), patience
        )
        failed, log_weight = failed | lost, gain if log_weight is None else log_weight + gain
    running = _NOT(reached | failed)
    importance = _importance(there, failed, running)
    seen = -math.inf if starting else here.peak
    if move.peak is not None:
        importance, seen = np.maximum(importance, move.peak), np.maximum(seen, move.peak)

    peak = importance if starting else where(importance > here.peak, importance, here.peak)
    rows |= {TIME: there.time, STATE: there.state, PEAK: peak}
    if move.memory is not None:
        given = zip(kept, move.memory, here.memory, strict=True)
        rows |= {number: new for number, new, old in given if new is not old}
    if log_weight is not None:
        rows[weight] = row(weight) + log_weight
    if trail:
        (rows[columns - 1],) = there.call(
            trail, [row(columns - 1), there.time, importance, there.state], 1
        )
        there.require(rows[columns - 1] > 0, _TRAIL_FULL)
    # The lane stops if its path has ended, a check has failed, or its rule says so.
    marks = {number: row(number) for number in range(columns, columns + rule.rows)}
    new_marks, at_level = rule.apply(importance, list(marks.values()))
    rows |= {r: new for r, new in zip(marks, new_marks, strict=True) if new is not marks[r]}
    checks = recorder.checks()
    fine = functools.reduce(operator.and_, (check.holds for check in checks), True)
    if taping:
        rows |= taping.rows(here, there, importance, failed, fine)
        at_level = cast(Truth, at_level) | (rows[columns + CLOSENESS] >= taping.tape.goal)
    stop = starting | _NOT(running & fine) | cast(Truth, at_level)
    on_stop: dict[int, Numeric] = {}
    due: Numeric = False
    if isinstance(backend, Twisted):
        occasional, due = backend.occasional(here, move, there, stop)
        on_stop = {kept[place]: value for place, value in occasional.items()}

    fate = where(reached, float(REACHED), where(failed, float(FAILED), float(RUNNING)))
    # In reverse, so that the fate names the first check that failed.
    for number, check in reversed(list(enumerate(checks))):
        fate = where(check.holds, fate, float(FIRST_FAULT + number))
    # Heat and a twist lead where the model need not make sense. A failure there only ends the path.
    if taping or isinstance(backend, Twisted):
        excused = (
            taping.tape.heat > 1 if taping else is_negligible(graph, rows.get(weight), row(weight))
        )
        fate = where(excused & _NOT(fine), float(FAILED), fate)
    importance = where(failed, -math.inf, importance)
    on_stop |= {FATE: fate, IMPORTANCE: importance, PEAK: where(failed, seen, peak)}
    # The sweep records the highest stops for the guard: a fault first, and then a hit.
    height = where(fine, where(reached, HIT, importance), math.inf)

    def nodes(values: dict[int, Numeric]) -> dict[int, Node]:
        pieces = {first: Traced.of(graph, real(value)).pieces for first, value in values.items()}
        return {first + k: piece for first in pieces for k, piece in enumerate(pieces[first])}

    if brancher:
        rows |= brancher.rows([*nodes(rows).values(), *nodes(on_stop).values()])
        recorder.replaced |= brancher.replaced
    ledger = recorder.ledger
    before_step = ledger.add(fate), ledger.add(here.state), ledger.add(here.time)
    guard = Guard(ledger, recorder.witnesses, ledger.add(height))
    stop_node, due_node, height_node = (Traced.of(graph, x).node for x in (flag(stop), due, height))
    recorded = list(ledger.offsets)
    outputs = Outputs(
        nodes(rows), stop_node, due_node, nodes(on_stop), height_node, recorded, recorder.effects
    )
    draws = sum(x.size or 1 for x in graph.nodes if x.operation == "draw" and x.scope is TOP)
    if taping:
        outputs = _remade(outputs, lambda old: taping.tape.taped(old, recorder.scores))
    elif recorder.replaced:
        outputs = _remade(outputs, lambda old: substituted(graph, old, recorder.replaced))
    # A fixed start is made once, and a twisted tape is only replayed, on a few paths.
    is_hot = not isinstance(backend, Twisted) if taping else not starting or callable(problem.start)
    sweep = Sweep.compile(graph, outputs, hot=is_hot)
    slow, streams = (recorder.uncompiled, recorder.called), taping.tape.last + 1 if taping else 0
    return Program(sweep, columns, guard, *slow, streams, draws, checks, before_step)


def _remade(outputs: Outputs, remake: Callable[[list[Node]], list[Node]]) -> Outputs:
    """Put other draws in place of the originals, in the checks and the guard's records too."""
    written = *outputs.rows.values(), *outputs.rows_on_stop.values()
    old = [*written, outputs.stop, outputs.due, outputs.height, *outputs.recorded, *outputs.effects]
    new = dict(zip(old, remake(old), strict=True))
    return Outputs(
        {row: new[node] for row, node in outputs.rows.items()},
        new[outputs.stop],
        new[outputs.due],
        {row: new[node] for row, node in outputs.rows_on_stop.items()},
        new[outputs.height],
        [new[node] for node in outputs.recorded],
        [new[node] for node in outputs.effects],
    )


def _shape_of(problem: Problem, function: UserFunction) -> tuple[int, ...]:
    """The shape of a function's value on an object, without making an example if that is costly."""
    if releases(problem.process) and function.role != "given":
        return ()
    return function.evaluate(problem.example_state(), 0.0, None).shape


def _paused(here: Position, move: Move, pause: Array) -> Move:
    """Put a move that ends within round-off of the pause exactly on it."""
    slack = _ROUND_OFF * pause
    here.require(
        move.time <= pause + slack,
        "The backend stepped past one of the times. Use one that heeds `Position.until_jump`.",
    )
    if isinstance(here.problem.process, JumpProcess):
        return move
    return attrs.evolve(move, time=where(move.time >= pause - slack, pause, move.time))


def _arrive(here: Position, move: Move, *, starting: bool) -> Position:
    """The position at the end of a move, checked for its shape and for being finite."""
    there, shape = here.at(move.state, move.time), np.shape(here.state)
    if np.shape(there.state) != shape:
        raise ProblemError(
            f"A step gave {describe_shape(np.shape(there.state))} as the next state, but `start` "
            f"is {describe_shape(shape)}."
        )
    message = (
        "The start function returned a NaN or infinite state"
        if starting
        else "A step led to a NaN or infinite state. Check that the process's "
        "functions are finite there; a discretised process may need a smaller dt."
    )
    there.require(np.isfinite(there.state), message)
    return there.at(real(there.state))


def _importance(there: Position, failed: Truth, running: Truth) -> Array:
    """The importance there. The user's own function is not called on a failed path."""
    functions, combine = there.problem.importance_parts()
    own = there.problem.importance is not None
    when = _NOT(failed) if own else True
    value: Array = combine(
        [real(there.evaluate(function, (), when=when)) for function in functions]
    )
    if own:
        there.require(np.isfinite(value) | _NOT(running), "The importance is NaN or infinite")
    return value
