"""The level-stopping Markov kernel."""

import copy
import math
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.code.sweep import highest_recorded, start_recording
from fkrare.compiler.guard import Allowance
from fkrare.compiler.objects import Store, current_store
from fkrare.compiler.witness import Mismatch
from fkrare.errors import FkrareWarning, OptionError, SimulationError
from fkrare.feynman_kac import slices
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.particles import IMPORTANCE, STATE, TIME, Layout, Particles
from fkrare.feynman_kac.patience import measure_patience
from fkrare.feynman_kac.programs import Program, start_program, starts_differ, step_program
from fkrare.feynman_kac.rules import AtLevel, Countdown, LaneRule
from fkrare.feynman_kac.slices import Slice
from fkrare.feynman_kac.twisting.backend import Twisted
from fkrare.feynman_kac.twisting.foresight import settings_of
from fkrare.feynman_kac.twisting.twist import Given, Twist
from fkrare.problems.derived import derived, patience_of
from fkrare.problems.functions import Function, format_state
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.problems.processes import names_of

DEFAULT_REL_ERROR = 0.05
# Times are nominal nanoseconds (see `Kernel.effort`).
_SLICE = 2e7
_LAUNCH = 30.0
_GUARD_SHARE = 0.002
"""Of the nominal time in the lanes, for the guard. On cold caches it takes five times that."""
_FIRST_REPLAYS = 2e6
"""What the guard may spend before that on a new kernel, though not on a fork of it."""
_FIRST_BATCHES = 3
_OPENING_REPLAYS = _FIRST_REPLAYS / (1 + _FIRST_BATCHES)
"""A run spreads that over its pilot and its first batches."""
_PILOT_SHARE = 0.6
"""Of `max_time`."""
_MAX_STEPS = 10_000_000
_MAX_UNCOMPILED_STEPS = 100_000
_compiling = threading.RLock()


class EndlessPath(SimulationError):
    """`state` is where the path was."""

    state: Any


@attrs.define
class _Meter:
    work: int = 0
    effort: float = 0.0
    widest: int = 0
    store: Store = attrs.Factory(Store)
    allowance: Allowance = attrs.Factory(lambda: Allowance(0.0))
    rel_error: float = DEFAULT_REL_ERROR
    deadline: float = math.inf
    listener: Callable[[str, bool], None] = lambda text, lasting: None


@attrs.frozen(eq=False)
class Kernel:
    """Runs particles until each reaches a level of importance, or its path ends.

    Make one with `fk.kernel`. It counts its work, so each thread needs its own `fork`.
    """

    problem: Problem
    backend: PathBackend
    _trail: Any = attrs.field(default=None, repr=False)
    _cancelled: threading.Event = attrs.field(factory=threading.Event, repr=False)
    _meter: _Meter = attrs.field(factory=_Meter, repr=False)
    _programs: dict[LaneRule | None, Program] = attrs.field(factory=dict, repr=False)
    """By the rule that stops their lanes. The one with none starts particles."""
    _variants: dict[tuple[Problem, PathBackend], "Kernel"] = attrs.field(factory=dict, repr=False)
    _in_run: bool = attrs.field(default=False, repr=False)
    """Whether a `Mismatch` is left to the runner, which can discard all that came before it."""
    _origins: Floats | None = attrs.field(default=None, repr=False)
    """For a problem with an origin: the coordinates, a state to a row, that `start` draws from."""

    @classmethod
    def compile(cls, problem: Problem, backend: PathBackend, trail: Any = None) -> "Kernel":
        """Compile the problem for a backend that accepts it and is resolved."""
        return cls(_with_patience(problem, backend), backend, trail)._prepared()

    def _prepared(self) -> "Kernel":
        self._program(None)
        steps = self.backend.steps_to_horizon(self.problem)
        if self.problem.before is None and steps and steps > self.max_steps:
            raise OptionError(
                f"A path takes {steps:,.0f} steps to the horizon, and the limit is "
                f"{self.max_steps:,}. Take longer steps, or raise the backend's option max_steps."
            )
        self._program(self._usual_rule)
        self.start(1, np.random.default_rng(0))  # loads the loop, and finds a bad start early
        return attrs.evolve(self, meter=_Meter(allowance=Allowance(_FIRST_REPLAYS)))

    def fork(self, cancelled: threading.Event | None = None) -> "Kernel":
        """A kernel on the same code with its own counts. Setting `cancelled` interrupts it."""
        if self._trail:
            self._trail.clear()
        cancelled = cancelled or self._cancelled
        return attrs.evolve(self, cancelled=cancelled, meter=_Meter(), origins=None)

    def using(self, backend: PathBackend) -> "Kernel":
        """The kernel of the same problem on another resolved backend. Its work counts here."""
        return attrs.evolve(
            self._variant(self.problem, backend, self._trail), origins=self._origins
        )

    def _variant(self, problem: Problem, backend: PathBackend, trail: Any) -> "Kernel":
        with _compiling:
            if (problem, backend) not in self._variants:
                self._variants[problem, backend] = self._sibling(problem, backend, trail)
        variant = self._variants[problem, backend]
        return attrs.evolve(variant, backend=backend, cancelled=self._cancelled, meter=self._meter)

    def twisted(self, twist: Twist | Function) -> "Kernel":
        """The kernel that favours each move by ``exp(twist)`` at its end. Its work counts here.

        Jump rates, the draws of a chain, the noise of a diffusion and a random start are twisted,
        and `Particles.log_weights` has the exact likelihood ratio. What cannot be twisted keeps
        its law. The last column of `Particles.memory` is the twist's value where each stopped.

        Parameters
        ----------
        twist : Twist, or function of the state
            Best if it is the log of the probability of the event from there, and so 0 in `reach`.
        """
        if not callable(twist):
            raise OptionError(f"A kernel is twisted by a function of the state, not by {twist!r}.")
        twist = twist if isinstance(twist, Twist) else Given(twist, self.problem)
        return self.using(Twisted.of(self.backend, twist, self.problem))

    def report(self, text: str, *, lasting: bool = False) -> None:
        """Say what a pilot is doing, for the progress display, or if `lasting` for the notes."""
        self._meter.listener(text, lasting)

    @property
    def rel_error(self) -> float:
        """For a pilot, the error that its run aims at. It is the default if the run names none."""
        return self._meter.rel_error

    @property
    def time_left(self) -> float:
        """For a pilot, the seconds that it can still take and leave enough of `max_time`."""
        return self._meter.deadline - time.monotonic()

    def recording(self) -> "Kernel":
        """A kernel, for one thread, that keeps every step for `paths` until it is next forked."""
        from fkrare.compiler.trails import Trail  # numba is slow to import

        return self._sibling(self.problem, self.backend, Trail(1 + self.problem.state_size))

    def _sibling(self, problem: Problem, backend: PathBackend, trail: Any) -> "Kernel":
        return Kernel(problem, backend, trail, in_run=self._in_run)._prepared()

    def paths(self, particles: Particles) -> list[Particles]:
        """For each particle of a recording kernel, its time, importance and state at every step."""
        paths = []
        for last in particles.table[:, -1]:
            points = self._trail.path(last)
            table = np.zeros((len(points), particles.table.shape[1]))
            table[:, [TIME, IMPORTANCE, *range(STATE, STATE + self.problem.state_size)]] = points
            paths.append(particles.with_table(table))
        return paths

    @property
    def work(self) -> int:
        """The steps taken so far."""
        return self._meter.work

    @property
    def effort(self) -> float:
        """A nominal time for that work, in nanoseconds.

        Unlike a clock it is the same on every run, so a decision can rest on it and be repeatable.
        """
        return self._meter.effort

    @property
    def widest(self) -> int:
        """The most particles that were advanced at once."""
        return self._meter.widest

    @property
    def execution(self) -> str:
        """How a step runs: in "lanes" throughout, or with "compiled" or "uncompiled" calls."""
        step = self._program(self._usual_rule)
        return "uncompiled" if step.uncompiled else "compiled" if step.called else "lanes"

    @property
    def notices(self) -> list[str]:
        """One notice, if some function leaves the lanes: which, why, and how to keep it fast."""
        start, step = self._program(None), self._program(self._usual_rule)
        slow = (start.uncompiled | step.uncompiled) or (start.called | step.called)
        return [" ".join(slow.values())] if slow else []

    @property
    def max_steps(self) -> int:
        """The steps in one `advance` after which a path counts as endless."""
        if patience_of(self.problem):
            return 2**62  # roulette ends every path
        uncompiled = self.execution == "uncompiled"
        return self.backend.max_steps or (_MAX_UNCOMPILED_STEPS if uncompiled else _MAX_STEPS)

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        """`count` independent particles at time 0. Some may be absorbed already."""
        if count < 0:
            raise OptionError(f"Cannot start {count} particles.")
        if (origins := self._origins) is not None:
            return start_at(self, origins[rng.integers(len(origins), size=count)], rng)
        example = self.problem.example_state()
        if not self.problem.has_numeric_state:
            example = self._meter.store.add(copy.deepcopy(example))
        random = starts_differ(self.problem)
        particles = start_at(self, np.tile(np.ravel(example), (count if random else 1, 1)), rng)
        return particles if random else particles[np.zeros(count, dtype=np.intp)]

    def advance(self, particles: Particles, level: float, rng: np.random.Generator) -> Particles:
        """Each particle, in the same order, when first its importance is at least `level`.

        One that is absorbed stops there instead. One that is there already does not move, and
        a level of infinity runs every path to its end.
        """
        if math.isnan(level):
            raise OptionError("A level must not be NaN.")
        return self._moved(AtLevel(), particles, level, level, rng)

    def step(self, particles: Particles, count: int, rng: np.random.Generator) -> Particles:
        """Each particle, in the same order, after `count` more steps or where it was absorbed."""
        if not (count >= 1 and count % 1 == 0):
            raise OptionError(f"The number of steps must be a whole number from 1 up, not {count}.")
        return self._moved(Countdown(), particles, math.inf, count, rng)

    def drive(self, rule: LaneRule, loop: Callable[[Slice], int], rng: np.random.Generator) -> None:
        """Lend lanes that stop by `rule` to an algorithm's own loop, a slice at a time.

        `fkrare.compiled.lane_loop` makes such a loop from rules for what happens at a stop.
        """
        try:
            self._drive(rule, loop, rng)
        except Mismatch as mismatch:
            self._fall_back(mismatch)
            raise SimulationError(
                f"{self.notices[0]} Drive the kernel again, from the start."
            ) from None

    def _program(self, rule: LaneRule | None) -> Program:
        if (program := self._programs.get(rule)) is not None:
            return program
        with _compiling:
            if rule not in self._programs:
                given = self.problem, self.backend, self._trail and self._trail.routine
                self._programs[rule] = step_program(*given, rule) if rule else start_program(*given)
            return self._programs[rule]

    def _fall_back(self, mismatch: Mismatch) -> None:
        """Leave the function to Python from now on, in this kernel and all its forks."""
        if self._in_run:
            raise mismatch
        role, reason = mismatch.args
        mismatches_of(self.problem)[role] = reason
        with _compiling:
            self._programs.clear()
            self._variants.clear()
        if refusal := self.backend.refusal(self.problem):
            raise SimulationError(f"The backend cannot go on: {refusal}.") from None
        warnings.warn(self.notices[0], FkrareWarning, stacklevel=5)

    @property
    def _usual_rule(self) -> LaneRule:
        """A twisted step is slow to compile, and is mostly taken a few at a time."""
        return Countdown() if isinstance(self.backend, Twisted) else AtLevel()

    @property
    def _layout(self) -> Layout:
        store = None if self.problem.has_numeric_state else self._meter.store
        return Layout(self.problem.state_shape, self.backend.memory, store)

    def _moved(
        self, rule: LaneRule, particles: Particles, level: float, mark: float, rng: Any
    ) -> Particles:
        if particles.table.shape[1] != self._program(rule).columns:
            raise OptionError("These particles come from the kernel of another problem.")
        self._meter.widest = max(self.widest, len(particles))
        return self._run(rule, particles, float(level), float(mark), rng)

    def _run(
        self, rule: LaneRule | None, particles: Particles, level: float, mark: float, rng: Any
    ) -> Particles:
        from fkrare.feynman_kac.lanes import advance  # numba is slow to import

        data = np.array(particles.table, dtype=float, order="C"), level, mark, np.zeros(1, np.int64)
        try:
            self._drive(rule, lambda work: advance(work, data), rng)
        except Mismatch as mismatch:
            self._fall_back(mismatch)
            return self._run(rule, particles, level, mark, rng)
        return particles.with_table(data[0])

    def _drive(
        self, rule: LaneRule | None, loop: Callable[[Slice], int], rng: np.random.Generator
    ) -> None:
        program, meter = self._program(rule), self._meter
        cost, uncompiled = max(program.sweep.cost, 0.5), bool(program.uncompiled)
        status, report = slices.PAUSED, np.zeros(slices.REPORT_LENGTH, np.int64)
        rows, effort = program.columns + (rule or AtLevel()).rows + 1, 0.0
        settings = settings_of(self.backend.twist) if isinstance(self.backend, Twisted) else ()
        workspace = program.sweep.workspace(rows, rng, settings)
        with workspace as (lanes, records), np.errstate(all="ignore"):
            current_store.set(meter.store)
            width, turn = (1, 8) if uncompiled else (program.sweep.lanes, math.ceil(_SLICE / cost))
            work = Slice(lanes, width, turn, min(self.max_steps, 2**62), report)
            while status == slices.PAUSED:
                if self._cancelled.is_set():
                    raise CancelledError
                start_recording(lanes, records)
                began, earlier = time.perf_counter(), effort
                status = loop(work)
                # What Python takes for a step must be measured. It moves pauses, and no result.
                if uncompiled and time.perf_counter() - began < _SLICE / 1e9:
                    work = work._replace(steps=4 * work.steps)
                steps, moves, lane, *_ = report.tolist()
                effort = steps * cost + moves * (_LAUNCH + program.columns)
                meter.allowance.credit += _GUARD_SHARE * (effort - earlier)
                program.guard.review(records, highest_recorded(lanes), meter.allowance)
        if status == slices.FAULT:
            program.report(records, self._layout.store, names_of(self.problem.process))
        if status != slices.FINISHED:
            raise self._endless(Particles(lanes.rows[: program.columns, [lane]].T, self._layout))
        meter.work += steps if rule else 0
        meter.effort += effort

    def _endless(self, particle: Particles) -> SimulationError:
        state = format_state(particle.states[0], names_of(self.problem.process))
        error = EndlessPath(
            f"A path may never end: after {self.max_steps:,} steps it had entered neither `reach` "
            f"nor `before`, and was at the state {state} at time "
            f"{particle.times[0]:.6g}. Check that `before` can be entered, or give a `horizon`, "
            "which may be math.inf. If paths really are this long, raise the backend's option "
            "max_steps."
        )
        error.state = particle.states[0]
        return error


def compile_for_run(problem: Problem, backend: PathBackend) -> Kernel:
    """A kernel that raises `Mismatch`, so that its run can start again."""
    return Kernel(_with_patience(problem, backend), backend, in_run=True)._prepared()


def _with_patience(problem: Problem, backend: PathBackend) -> Problem:
    if problem.horizon != math.inf:
        return problem
    plain = Kernel(derived(problem, importance=None, scales=()), backend)
    return derived(problem, patience=backend.max_steps or measure_patience(plain))


def for_problem(kernel: Kernel, problem: Problem, backend: PathBackend | None = None) -> Kernel:
    """Of another problem of the same process. It shares this one's counts and objects."""
    return kernel._variant(problem, backend or kernel.backend, None)


def start_at(kernel: Kernel, coordinates: Floats, rng: np.random.Generator) -> Particles:
    """A particle at time 0 for each row, unless the problem draws its own starts."""
    table = np.zeros((len(coordinates), kernel._program(None).columns))
    table[:, STATE : STATE + coordinates.shape[1]], table[:, IMPORTANCE] = coordinates, -math.inf
    return kernel._run(None, Particles(table, kernel._layout), math.inf, math.inf, rng)


def starting_among(kernel: Kernel, coordinates: Floats) -> Kernel:
    """One whose `start` draws from these rows. The problem must have an origin."""
    return attrs.evolve(kernel, origins=coordinates)


def for_pilot(
    kernel: Kernel,
    cancelled: threading.Event,
    rel_error: float | None,
    max_time: float | None,
    listener: Callable[[str, bool], None],
) -> Kernel:
    """A fork whose guard replays its first steps, and whose reports go to `listener`."""
    fork = kernel.fork(cancelled)
    fork._meter.allowance, fork._meter.listener = Allowance(_OPENING_REPLAYS), listener
    fork._meter.rel_error = rel_error or DEFAULT_REL_ERROR
    fork._meter.deadline = time.monotonic() + _PILOT_SHARE * (max_time or math.inf)
    return fork


def for_batch(
    kernel: Kernel, cancelled: threading.Event | None, index: int, *, has_hits: bool
) -> Kernel:
    """A fork. Once its run `has_hits`, the guard need not go out of its way to replay another."""
    fork = kernel.fork(cancelled)
    # The first batches are too short to earn a replay, and there may have been no pilot.
    credit = _OPENING_REPLAYS if index < _FIRST_BATCHES else 0.0
    fork._meter.allowance = Allowance(credit, has_hits, index)
    return fork


def runs_python(kernel: Kernel) -> bool:
    return any(kernel._program(rule).uncompiled for rule in (None, AtLevel()))
