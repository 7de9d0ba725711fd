"""Recording one step, with all that the kernel adds to it, and compiling the record."""

import functools
import math
import operator
from collections.abc import Callable
from typing import cast

import attrs
import numpy as np

from fkrare.compiler.code.sweep import HIT, Outputs, Sweep
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import TOP, Node, Untraceable
from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.compiler.graph.uses import substituted
from fkrare.compiler.guard import Guard
from fkrare.compiler.recorder import Recorder, Requirement
from fkrare.compiler.routines import Routine
from fkrare.errors import ProblemError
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
from fkrare.functions.numbers import describe_shape
from fkrare.functions.user_function import UserFunction
from fkrare.problems.derived import age_columns, draws_starts, is_taped, patience_of, pauses
from fkrare.problems.problem import Problem
from fkrare.programs.branching.rule import ARMED, Branching
from fkrare.programs.branching.step import Brancher
from fkrare.programs.program import Program
from fkrare.programs.rules import AtLevel, LaneRule
from fkrare.programs.taping import CLOSENESS, Taping
from fkrare.stepping import endings
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.jumps.resets import after_resets
from fkrare.stepping.jumps.step import next_jump
from fkrare.stepping.position import Move, Position, ages_of, pause_of
from fkrare.stepping.shocks import ShockStep
from fkrare.stepping.timers.copies import kept
from fkrare.stepping.timers.firing import next_firing
from fkrare.twisting.backend import Twisted
from fkrare.twisting.lookahead import can_foresee, is_negligible
from fkrare.typing import Array, Numeric, Truth

_NOT = np.logical_not
_ROUND_OFF = 1e-13
"""A time this close to a pause, relative to its size, is taken to be at the pause."""
_TRAIL_FULL = (
    "The steps of one replicate are too many to keep as trajectories. Use restart, fewer "
    "particles or a longer time step."
)


def compile_program(
    problem: Problem, backend: PathBackend, rule: LaneRule | None, trail: Routine | None = None
) -> Program:
    """The program that steps particles until the rule stops them, or with no rule starts them."""
    with np.errstate(all="ignore"):  # constants are folded, on branches not taken too
        if rule is None or rule == Branching("start"):
            return _Recording(problem, backend, rule or AtLevel(), trail, starting=True).program()
        recording = functools.partial(_Recording, problem, backend, rule, trail, starting=False)
        try:
            if _is_of_own_kind(problem) and recording().constants() != recording().constants():
                raise ProblemError(
                    f"{_subject(problem, backend)} is recorded once, and two recordings differ. "
                    "Draw from `here.rng` alone, and change nothing outside the step."
                )
            return recording().program()
        except Untraceable as reason:
            raise ProblemError(
                f"{_subject(problem, backend)} cannot be traced: {reason}. Write it with NumPy's "
                "functions and `np.where`, and call the problem's functions by `here.evaluate`."
            ) from reason


def _is_of_own_kind(problem: Problem) -> bool:
    """Whether it moves by a step that its user wrote, which is then checked for usual mistakes."""
    dynamics = problem.dynamics
    return dynamics.step is None and not (dynamics.all_jumps or dynamics.diffusion)


def _subject(problem: Problem, backend: PathBackend) -> str:
    if problem.dynamics.transition is not None:
        return f"The transition of {type(problem.process).__name__}"
    return f"The step of the backend {type(backend).__name__}"


@attrs.frozen
class _Ending:
    """How a step leaves its path. `log_weight` is what the step adds, if anything."""

    reached: Truth
    failed: Truth
    log_weight: Numeric | None


class _Recording:
    """A particle's columns are rows in the lanes.

    `_row(k)` is the value of row k before the step, and `_rows[k]` is set to its value after it.
    After the log-weight come, where they are needed: two columns for roulette, whether an excursion
    has left `before`, two for a shock that is due, the path's place in the trail, and its tape's.
    """

    def __init__(
        self,
        problem: Problem,
        backend: PathBackend,
        rule: LaneRule,
        trail: Routine | None,
        *,
        starting: bool,
    ) -> None:
        self._problem = problem
        self._backend = backend
        self._rule = rule
        self._trail = trail
        self._starting = starting
        if problem.has_numeric_state:
            self._recorder = Recorder(problem.example_state())
        else:
            self._recorder = Recorder(None, functools.partial(_shape_of, problem))
        self._graph = graph = self._recorder.graph
        self._row = functools.partial(inputs, graph)
        self._rows: dict[int, Numeric] = {}

        self._patience = None if isinstance(rule, Branching) else patience_of(problem)
        self._layout = Layout(problem.state_shape, backend.memory, ages=age_columns(problem))
        self._weight = self._layout.log_weight
        self._memory = range(self._weight - backend.memory, self._weight)
        self._left = self._weight + 1 + 2 * bool(self._patience)
        self._shock = self._left + problem.excursion
        self._place = self._shock + 2 * bool(problem.dynamics.shocks)
        columns = self._place + bool(trail)
        self._brancher = Brancher(rule, graph, columns) if isinstance(rule, Branching) else None
        if self._brancher:
            self._left = columns + ARMED
        self._armed = not problem.excursion or self._row(self._left) > 0
        self._taping = (
            Taping(problem, graph, columns, starting=starting) if is_taped(problem) else None
        )
        self._columns = self._taping.columns if self._taping else columns

    def program(self) -> Program:
        here = self._position()
        move = after_resets(here, self._move(here), starting=self._starting)
        there = _arrive(here, move, starting=self._starting)
        if move.ages is not None:
            ages = kept(there, move.ages) if self._problem.dynamics.resets else move.ages
            there = attrs.evolve(there, ages=ages)
        ending = self._ending(move, there)
        running = _NOT(ending.reached | ending.failed)
        importance, last_peak = self._keep(here, move, there, ending, running)

        # The lane stops if its path has ended, a check has failed, or its rule says so.
        at_level = self._apply_rule(importance)
        checks = self._recorder.checks()
        fine = functools.reduce(operator.and_, (check.holds for check in checks), True)
        if taping := self._taping:
            self._rows |= taping.rows(here, there, importance, ending.failed, fine)
            at_level = at_level | (self._rows[self._columns + CLOSENESS] >= taping.tape.goal)
        stop = self._starting | _NOT(running & fine) | at_level

        if move.ages is not None:
            self._keep_ages(cast(Array, ages_of(there)), stop)

        on_stop: dict[int, Numeric] = {}
        due: Numeric = False
        if isinstance(self._backend, Twisted):
            occasional, due = self._backend.occasional(here, move, there, stop)
            on_stop = {self._memory[place]: value for place, value in occasional.items()}
        on_stop[FATE] = self._fate(ending, checks, fine)
        on_stop[IMPORTANCE] = where(ending.failed, -math.inf, importance)
        on_stop[PEAK] = where(ending.failed, last_peak, self._rows[PEAK])
        # The sweep records the highest stops for the guard: a fault first, and then a hit.
        height = where(fine, where(ending.reached, HIT, on_stop[IMPORTANCE]), math.inf)
        return self._compiled(here, checks, on_stop, stop, due, height)

    def constants(self) -> list[bytes]:
        """Those of the move alone. A draw from a foreign generator would be among them."""
        self._move(self._position())
        return [np.asarray(x.detail).tobytes() for x in self._graph.nodes if x.is_constant]

    def _position(self) -> Position:
        state = self._row(STATE, self._problem.state_shape)
        memory = tuple(map(self._row, self._memory))
        is_paused = pauses(self._problem) and not self._starting
        pause = self._row(self._columns) if is_paused else None
        layout = self._layout
        return Position(
            self._problem,
            state,
            self._row(TIME),
            self._row(PEAK),
            memory,
            self._recorder,
            armed=self._armed,
            pause=pause,
            jump=self._brancher.jump
            if self._brancher
            else next_firing
            if layout.ages
            else next_jump,
            clocks=self._taping.clocks if self._taping else None,
            ages=self._row(layout.after_state, (2 * layout.ages,), continuous=True)
            if layout.ages
            else None,
            timer_clocks=self._taping.timer_clocks if self._taping else None,
        )

    @property
    def _has_shocks(self) -> bool:
        return self._problem.dynamics.shocks is not None and not self._starting

    def _move(self, here: Position) -> Move:
        """The start or the backend's step, with any shock or pause."""
        backend = self._backend
        own = here.at(here.state.copy())
        step = self._start if self._starting else backend.step
        if self._has_shocks:
            twist = None
            if isinstance(backend, Twisted) and can_foresee(backend.twist, self._problem):
                twist = backend.jump
            rows = self._shock, self._shock + 1
            move, values = ShockStep(backend, own, twist).step(*map(self._row, rows))
            self._rows.update(zip(rows, values, strict=True))
        elif self._brancher:
            move = self._brancher.step(backend, step, own)
        else:
            move = step(own)
        if _is_of_own_kind(self._problem) and not self._starting:
            _check_times(here, move, _subject(self._problem, backend))
        pause = pause_of(here)
        return move if pause is None else _paused(here, move, pause)

    def _start(self, here: Position) -> Move:
        problem, backend = self._problem, self._backend
        if not draws_starts(problem):
            return Move(here.state, 0.0)
        move = Move(here.evaluate(problem.start, problem.state_shape), 0.0)
        return backend.start(here, move) if isinstance(backend, Twisted) else move

    def _ending(self, move: Move, there: Position) -> _Ending:
        rows = self._rows
        reached, failed, in_before = endings.absorption(there, move, self._armed)
        log_weight = move.log_weight
        if self._has_shocks:  # a path that ends at a candidate pays now what it owes for that
            ends_early = (reached | failed) & (rows[self._shock] > 0)
            log_weight = where(ends_early, rows[self._shock + 1], 0.0) + cast(Numeric, log_weight)
        if self._problem.excursion:
            rows[self._left] = real(self._armed | _NOT(in_before))
            if self._starting:
                endings.require_excursions(there, in_before)
        if self._patience and not self._starting:
            age, reprieve = self._weight + 1, self._weight + 2
            lost, gain, rows[age], rows[reprieve] = endings.roulette(
                there, _NOT(reached | failed), self._row(age), self._row(reprieve), self._patience
            )
            failed = failed | lost
            log_weight = gain if log_weight is None else log_weight + gain
        return _Ending(reached, failed, log_weight)

    def _keep(
        self, here: Position, move: Move, there: Position, ending: _Ending, running: Truth
    ) -> tuple[Array, Numeric]:
        """Write the particle's own rows. It gives the importance, and a failed path's peak."""
        rows = self._rows
        importance = _importance(there, ending.failed, running)
        last_peak: Numeric = -math.inf if self._starting else here.peak
        if move.peak is not None:
            importance = np.maximum(importance, move.peak)
            last_peak = np.maximum(last_peak, move.peak)
        peak = importance
        if not self._starting:
            peak = where(importance > here.peak, importance, here.peak)
        rows |= {TIME: there.time, STATE: there.state, PEAK: peak}
        if move.memory is not None:
            given = zip(self._memory, move.memory, here.memory, strict=True)
            rows |= {number: new for number, new, old in given if new is not old}
        if ending.log_weight is not None:
            rows[self._weight] = self._row(self._weight) + ending.log_weight
        if self._trail:
            # A hot path is none of the process's own, and there would be no room for them all.
            is_kept = self._taping.tape.heat <= 1 if self._taping else True
            point = [self._row(self._place), there.time, importance, there.state]
            (place,) = there.call(self._trail, point, 1, when=is_kept)
            rows[self._place] = where(is_kept, place, 0.0)
            there.require((place > 0) | _NOT(is_kept), _TRAIL_FULL)
        return importance, last_peak

    def _keep_ages(self, ages: Array, stop: Truth) -> None:
        """Ends that were drawn are forgotten at a stop, where the particle may be copied."""
        first, count = self._layout.after_state, self._layout.ages
        self._rows[first] = ages[:count]
        if len(ages) > count:
            self._rows[first + count] = where(stop, 0.0, ages[count:])

    def _apply_rule(self, importance: Array) -> Truth:
        """Write the rule's rows, and say whether it stops the lane."""
        numbers = range(self._columns, self._columns + self._rule.rows)
        before = list(map(self._row, numbers))
        after, stops = self._rule.apply(importance, list(before))
        changes = zip(numbers, before, after, strict=True)
        self._rows |= {number: new for number, old, new in changes if new is not old}
        return cast(Truth, stops)

    def _fate(self, ending: _Ending, checks: list[Requirement], fine: Truth) -> Array:
        fate = where(ending.failed, float(FAILED), float(RUNNING))
        fate = where(ending.reached, float(REACHED), fate)
        # In reverse, so that the fate names the first check that failed.
        for number, check in reversed(list(enumerate(checks))):
            fate = where(check.holds, fate, float(FIRST_FAULT + number))
        # Heat and a twist lead where the model need not make sense. A failure there ends the path.
        if self._taping:
            excused = self._taping.tape.heat > 1
        elif isinstance(self._backend, Twisted):
            weight = self._weight
            excused = is_negligible(self._graph, self._rows.get(weight), self._row(weight))
        else:
            return fate
        return where(excused & _NOT(fine), float(FAILED), fate)

    def _compiled(
        self,
        here: Position,
        checks: list[Requirement],
        on_stop: dict[int, Numeric],
        stop: Truth,
        due: Numeric,
        height: Array,
    ) -> Program:
        recorder, graph, taping = self._recorder, self._graph, self._taping
        if brancher := self._brancher:
            written = [*self._nodes(self._rows).values(), *self._nodes(on_stop).values()]
            self._rows |= brancher.rows(written)
            recorder.replaced |= brancher.replaced
        ledger = recorder.ledger
        before_step = ledger.add(on_stop[FATE]), ledger.add(here.state), ledger.add(here.time)
        guard = Guard(ledger, recorder.witnesses, ledger.add(height))
        stops, is_due, highest = (Traced.of(graph, x).node for x in (flag(stop), due, height))
        rows, last_rows = self._nodes(self._rows), self._nodes(on_stop)
        recorded = list(ledger.offsets)
        outputs = Outputs(rows, stops, is_due, last_rows, highest, recorded, recorder.effects)
        draws = sum(x.size or 1 for x in graph.nodes if x.operation == "draw" and x.scope is TOP)
        if taping:
            outputs = _remade(outputs, lambda old: taping.tape.taped(old, recorder.scores))
        elif recorder.replaced:
            outputs = _remade(outputs, lambda old: substituted(graph, old, recorder.replaced))
        return Program(
            sweep=Sweep.compile(graph, outputs, hot=self._is_hot),
            columns=self._columns,
            guard=guard,
            uncompiled=recorder.uncompiled,
            called=recorder.called,
            streams=taping.tape.last + 1 if taping else 0,
            draws=draws,
            checks=checks,
            before_step=before_step,
        )

    @property
    def _is_hot(self) -> bool:
        """A fixed start is made once, and a twisted tape is only replayed, on a few paths."""
        if self._taping:
            return not isinstance(self._backend, Twisted)
        return not self._starting or callable(self._problem.start)

    def _nodes(self, values: dict[int, Numeric]) -> dict[int, Node]:
        """By row, since a value may take several."""
        pieces = {first: Traced.of(self._graph, real(x)).pieces for first, x in values.items()}
        return {first + k: piece for first in pieces for k, piece in enumerate(pieces[first])}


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
    if problem.dynamics.release and function.role != "given":
        return ()
    return function.evaluate(problem.example_state(), 0.0, None).shape


def _check_times(here: Position, move: Move, subject: str) -> None:
    if not isinstance(move, Move):
        raise ProblemError(f"{subject} must return an fk.Move, not a {type(move).__name__}.")
    here.require(
        move.time >= here.time,
        f"{subject} went back in time. A move has the time at its end, and not its length.",
    )
    here.require(
        move.time <= here.deadline * (1 + _ROUND_OFF),
        f"{subject} passed the horizon, or a time that was asked for. End it by `here.deadline`.",
    )


def _paused(here: Position, move: Move, pause: Array) -> Move:
    """Put a move that ends within round-off of the pause exactly on it."""
    slack = _ROUND_OFF * pause
    here.require(
        move.time <= pause + slack,
        "The backend stepped past one of the times. Use one that heeds `Position.until_jump`.",
    )
    if here.problem.dynamics.all_jumps:
        return move
    return attrs.evolve(move, time=where(move.time >= pause - slack, pause, move.time))


def _arrive(here: Position, move: Move, *, starting: bool) -> Position:
    """The position at the end of a move, checked for its shape and for being finite."""
    there = here.at(move.state, move.time)
    shape = np.shape(here.state)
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
