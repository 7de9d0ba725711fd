"""The level-stopping Markov kernel."""

import copy
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.objects import Store, current_store
from fkrare.compiler.templates import LANES, VARIATES
from fkrare.errors import OptionError, SimulationError
from fkrare.feynman_kac import slices
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.particles import IMPORTANCE, STATE, TIME, Layout, Particles
from fkrare.feynman_kac.programs import Program, start_program, step_program
from fkrare.feynman_kac.rules import AtLevel, Countdown, LaneRule
from fkrare.feynman_kac.slices import Slice
from fkrare.problems.functions import format_state
from fkrare.problems.problem import Problem

# Times are nominal nanoseconds (see `Kernel.effort`).
_SLICE = 2e7
_SWEEP = 400.0
_LAUNCH = 30.0
_MAX_STEPS = 10_000_000
_MAX_UNCOMPILED_STEPS = 100_000
_compiling = threading.RLock()


@attrs.define
class _Meter:
    work: int = 0
    effort: float = 0.0
    widest: int = 0
    store: Store = attrs.Factory(Store)


@attrs.frozen(eq=False)
class Kernel:
    """Runs particles until each reaches a level of importance, or its path ends.

    Make one with `fk.kernel`. It counts its work, so each thread needs its own `fork`.
    """

    problem: Problem
    backend: PathBackend
    _start: Program = attrs.field(repr=False)
    _step: Program = attrs.field(repr=False)
    _trail: Any = attrs.field(default=None, repr=False)
    _cancelled: threading.Event = attrs.field(factory=threading.Event, repr=False)
    _meter: _Meter = attrs.field(factory=_Meter, repr=False)
    _programs: dict[LaneRule, Program] = attrs.field(factory=dict, repr=False)
    _variants: dict[PathBackend, "Kernel"] = attrs.field(factory=dict, repr=False)

    @classmethod
    def compile(cls, problem: Problem, backend: PathBackend, trail: Any = None) -> "Kernel":
        """Compile the problem for a backend that accepts it and is resolved."""
        append = trail and trail.routine
        programs = (
            start_program(problem, backend, append),
            step_program(problem, backend, AtLevel(), append),
        )
        kernel = cls(problem, backend, *programs, trail)
        steps = backend.steps_to_horizon(problem)
        if problem.before is None and steps and steps > kernel.max_steps:
            raise OptionError(
                f"A path takes {steps:,.0f} steps to the horizon, and the limit is "
                f"{kernel.max_steps:,}. Take longer steps, or raise the backend's option max_steps."
            )
        kernel.start(1, np.random.default_rng(0))  # loads the loop, and finds a bad start early
        return kernel.fork()

    def fork(self, cancelled: threading.Event | None = None) -> "Kernel":
        """A kernel on the same code with its own counts. Setting `cancelled` interrupts it."""
        if self._trail:
            self._trail.clear()
        return attrs.evolve(self, cancelled=cancelled or self._cancelled, meter=_Meter())

    def using(self, backend: PathBackend) -> "Kernel":
        """The kernel of the same problem on another resolved backend. Its work counts here."""
        with _compiling:
            if backend not in self._variants:
                self._variants[backend] = Kernel.compile(self.problem, backend, self._trail)
        return attrs.evolve(self._variants[backend], cancelled=self._cancelled, meter=self._meter)

    def recording(self) -> "Kernel":
        """A kernel, for one thread, that keeps every step for `paths` until it is next forked."""
        from fkrare.compiler.trails import Trail  # numba is slow to import

        return Kernel.compile(self.problem, self.backend, Trail(1 + self.problem.state_size))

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
        reasons = self._step.fallbacks.values()
        return "uncompiled" if any(reasons) else "compiled" if reasons else "lanes"

    @property
    def notices(self) -> list[str]:
        """One notice, of the functions that run uncompiled and why, if there are any."""
        fallbacks = self._start.fallbacks | self._step.fallbacks
        if not self.problem.has_numeric_state:
            return ["The step function runs uncompiled, which is slow: the state is an object."]
        slow = [
            f"{name} runs uncompiled ({reason})." for name, reason in fallbacks.items() if reason
        ]
        return [f"{' '.join(slow)} That is slow, but as accurate."] if slow else []

    @property
    def max_steps(self) -> int:
        """The steps in one `advance` after which a path counts as endless."""
        uncompiled = self.execution == "uncompiled"
        return self.backend.max_steps or (_MAX_UNCOMPILED_STEPS if uncompiled else _MAX_STEPS)

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        """`count` independent particles at time 0. Some may be absorbed already."""
        if count < 0:
            raise OptionError(f"Cannot start {count} particles.")
        random = callable(self.problem.start)
        example = self.problem.example_state()
        table = np.zeros((count if random else 1, self._start.columns))
        if not self.problem.has_numeric_state:
            example = self._meter.store.add(copy.deepcopy(example))
        table[:, STATE : STATE + np.size(example)] = example
        table[:, IMPORTANCE] = -math.inf
        particles = Particles(table, self._layout)
        self._run(self._start, particles, math.inf, math.inf, rng)
        return particles if random else particles[np.zeros(count, dtype=np.intp)]

    def advance(self, particles: Particles, level: float, rng: np.random.Generator) -> Particles:
        """Each particle, in the same order, when first its importance is at least `level`.

        One that is absorbed stops there instead. One that is there already does not move, and
        a level of infinity runs every path to its end.
        """
        if math.isnan(level):
            raise OptionError("A level must not be NaN.")
        return self._moved(self._step, particles, level, level, rng)

    def step(self, particles: Particles, count: int, rng: np.random.Generator) -> Particles:
        """Each particle, in the same order, after `count` more steps or where it was absorbed."""
        if not (count >= 1 and count % 1 == 0):
            raise OptionError(f"The number of steps must be a whole number from 1 up, not {count}.")
        return self._moved(self._program(Countdown()), particles, math.inf, count, rng)

    def drive(self, rule: LaneRule, loop: Callable[[Slice], int], rng: np.random.Generator) -> None:
        """Lend lanes that stop by `rule` to an algorithm's own loop, a slice at a time.

        The loop fills the lanes and sweeps them, with what `fkrare.compiled` offers.
        """
        self._drive(self._program(rule), rule.rows, loop, rng)

    def _program(self, rule: LaneRule) -> Program:
        with _compiling:
            if rule not in self._programs:
                append = self._trail and self._trail.routine
                self._programs[rule] = step_program(self.problem, self.backend, rule, append)
            return self._programs[rule]

    @property
    def _layout(self) -> Layout:
        store = None if self.problem.has_numeric_state else self._meter.store
        return Layout(self.problem.state_shape, self.backend.memory, store)

    def _moved(
        self, program: Program, particles: Particles, level: float, mark: float, rng: Any
    ) -> Particles:
        if particles.table.shape[1] != program.columns:
            raise OptionError("These particles come from the kernel of another problem.")
        moved = particles.with_table(np.array(particles.table, dtype=float, order="C"))
        self._run(program, moved, float(level), float(mark), rng)
        self._meter.widest = max(self.widest, len(moved))
        return moved

    def _run(
        self, program: Program, particles: Particles, level: float, mark: float, rng: Any
    ) -> None:
        from fkrare.feynman_kac.lanes import advance  # numba is slow to import

        given = particles.table, level, mark, np.zeros((LANES, 2), np.int64), np.zeros(3, np.int64)
        self._drive(program, 1, lambda work: advance(work, *given), rng)

    def _drive(
        self, program: Program, rows: int, loop: Callable[[Slice], int], rng: np.random.Generator
    ) -> None:
        cost = max(program.sweep.cost, 0.5)
        # Lanes beyond those that hide a sweep's overhead only delay noticing an endless path.
        width = min(LANES, math.ceil(_SWEEP / cost / VARIATES) * VARIATES if cost < _SWEEP else 1)
        status, report = slices.PAUSED, np.zeros(3, np.int64)
        with program.sweep.lanes(program.columns + rows, rng) as lanes, np.errstate(all="ignore"):
            current_store.set(self._meter.store)
            uncompiled = self.execution == "uncompiled"
            turn = 8 if uncompiled else math.ceil(_SLICE / cost)
            work = Slice(lanes, width, turn, min(self.max_steps, 2**62), report)
            while status == slices.PAUSED:
                if self._cancelled.is_set():
                    raise CancelledError
                began, status = time.perf_counter(), loop(work)
                # What Python takes for a step must be measured. It moves pauses, and no result.
                if uncompiled and time.perf_counter() - began < _SLICE / 1e9:
                    work = work._replace(steps=4 * work.steps)
        steps, moves, lane = report.tolist()
        if status != slices.FINISHED:
            culprit = Particles(lanes.rows[: program.columns, [lane]].T, self._layout)
            if status == slices.FAULT:
                program.report(culprit)
            raise self._endless(culprit)
        self._meter.work += 0 if program is self._start else steps
        self._meter.effort += steps * cost + moves * (_LAUNCH + program.columns)

    def _endless(self, particle: Particles) -> SimulationError:
        return SimulationError(
            f"A path may never end: after {self.max_steps:,} steps it had entered neither `reach` "
            f"nor `before`, and was at the state {format_state(particle.states[0])} at time "
            f"{particle.times[0]:.6g}. Check that `before` can be entered, or give a `horizon`. If "
            "paths really are this long, raise the backend's option max_steps."
        )
