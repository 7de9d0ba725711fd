"""What is inside a kernel: its code, its counts, and the moves that it is made of."""

import math
import threading
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.compiler.guard import OPENING_CREDIT, Allowance
from fkrare.compiler.witness import Mismatch
from fkrare.errors import OptionError, SimulationError
from fkrare.feynman_kac.particles import IMPORTANCE, STATE, Layout, Particles
from fkrare.functions.descriptions import format_state
from fkrare.kernels.code import Code
from fkrare.kernels.driving import Endless, InLanes, InSegments, Loop
from fkrare.kernels.meter import Meter
from fkrare.problems.derived import age_columns, is_taped, starts_differ
from fkrare.problems.problem import Problem
from fkrare.programs.branching.rule import Branching
from fkrare.programs.rules import Countdown, LaneRule
from fkrare.programs.taping import ADDRESSES
from fkrare.segments.simulator import Simulator
from fkrare.segments.store import Store
from fkrare.segments.trial import simulator_of
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.taping.draws import settings_at
from fkrare.stepping.taping.tapes import Playing
from fkrare.twisting.backend import Twisted
from fkrare.twisting.lookahead import settings_of
from fkrare.typing import Floats, State


class EndlessPath(SimulationError):
    """`state` is where the path was, after so many `steps`."""

    state: State
    steps: int


@attrs.frozen(eq=False)
class Engine:
    """The core uses it for what no algorithm needs, and `Kernel` for the rest.

    Attributes
    ----------
    backend : PathBackend
        It equals that of the `code`, but its twist may have other numbers.
    origins : array or None
        For a problem with an origin: the coordinates, a state to a row, that `start` draws from.
    playing : Playing or None
        For a taped problem: the tapes that its particles read, and the heat.
    """

    code: Code
    backend: PathBackend
    meter: Meter
    origins: Floats | None = None
    playing: Playing | None = None

    @classmethod
    def of(cls, code: Code, simulator: Simulator | None = None) -> "Engine":
        """One that has compiled nothing yet. States that are objects get a `simulator`."""
        if simulator is None and not code.problem.has_numeric_state:
            simulator = simulator_of(code.problem)
        return cls(code, code.backend, Meter(store=Store(simulator) if simulator else None))

    def prepared(self) -> "Engine":
        """Compile the usual programs and try them. The result has its counts at zero."""
        code = self.code
        problem = self.code.problem
        code.program(None)
        steps = self.backend.steps_to_horizon(problem)
        if problem.before is None and steps and steps > code.max_steps:
            raise OptionError(
                f"A path takes {steps:,.0f} steps to the horizon, and the limit is "
                f"{code.max_steps:,}. Take longer steps, or raise the backend's option max_steps."
            )
        code.program(code.usual_rule)
        # This loads the loop, and finds a bad start early. A simulator's own trial has done that.
        if problem.has_numeric_state and not is_taped(problem):
            self.start(1, np.random.default_rng(0))
        return self.fork(Allowance(OPENING_CREDIT))

    def fork(self, allowance: Allowance, cancelled: threading.Event | None = None) -> "Engine":
        """One on the same code, with its counts at zero."""
        old = self.meter
        meter = Meter(
            cancelled=cancelled or old.cancelled,
            allowance=allowance,
            dispatcher=old.dispatcher,
            store=old.store and Store(old.store.simulator, recording=bool(self.code.trail)),
        )
        return attrs.evolve(self, meter=meter, origins=None)

    def variant(self, problem: Problem, backend: PathBackend) -> "Engine":
        """That of the same process for another problem or backend, with this one's counts."""

        def prepare(code: Code) -> None:
            Engine.of(code, self.simulator).prepared()

        return Engine(
            self.code.variant(problem, backend, prepare), backend, self.meter, self.origins
        )

    @property
    def simulator(self) -> Simulator | None:
        return self.meter.store.simulator if self.meter.store else None

    @property
    def layout(self) -> Layout:
        problem = self.code.problem
        return Layout(
            problem.state_shape, self.backend.memory, self.meter.store, age_columns(problem)
        )

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        if (origins := self.origins) is not None:
            return self.start_at(origins[rng.integers(len(origins), size=count)], rng)
        if starts_differ(self.code.problem):
            return self.start_at(self.first_coordinates(count), rng)
        # A fixed start is evaluated once, and then copied.
        return self.start_at(self.first_coordinates(1), rng)[np.zeros(count, dtype=np.intp)]

    def first_coordinates(self, count: int) -> Floats:
        """What the program that starts particles is given, a row for each."""
        problem = self.code.problem
        if (store := self.meter.store) is None:
            start = problem.example_state()
        else:
            start = 0.0 if starts_differ(problem) else store.handle_of_fixed_start()
        return np.tile(np.ravel(start), (count, 1))

    def start_at(self, coordinates: Floats, rng: np.random.Generator) -> Particles:
        """A particle at time 0 for each row, unless the problem draws its own starts."""
        table = np.zeros((len(coordinates), self.code.start.columns))
        table[:, STATE : STATE + coordinates.shape[1]] = coordinates
        if self.playing:
            table[:, ADDRESSES] = self.playing.columns
        table[:, IMPORTANCE] = -math.inf  # below the level, so that every row is launched
        return self._run(None, Particles(table, self.layout), math.inf, math.inf, rng)

    def step(self, particles: Particles, count: int, rng: np.random.Generator) -> Particles:
        return self.move(Countdown(), particles, math.inf, count, rng)

    def move(
        self,
        rule: LaneRule,
        particles: Particles,
        level: float,
        mark: float,
        rng: np.random.Generator,
    ) -> Particles:
        """Move a copy of those below `level`. `mark` is the first value of the rule's first row."""
        if particles.table.shape[1] != self.code.program(rule).columns:
            raise OptionError("These particles come from the kernel of another problem.")
        self.meter.widest = max(self.meter.widest, len(particles))
        return self._run(rule, particles, float(level), float(mark), rng)

    def drive(self, rule: LaneRule, loop: Loop, rng: np.random.Generator) -> None:
        try:
            self._driver(rule).drive(loop, rng)
        except Endless as endless:
            raise self._endless(endless.row) from None
        except Mismatch as mismatch:
            self.code.fall_back(mismatch)
            raise SimulationError(
                f"{self.code.notices[0]} Drive the kernel again, from the start."
            ) from None

    def _run(
        self,
        rule: LaneRule | None,
        particles: Particles,
        level: float,
        mark: float,
        rng: np.random.Generator,
    ) -> Particles:
        table = np.array(particles.table, dtype=float, order="C")
        try:
            self._driver(rule).move(table, level, mark, rng)
        except Endless as endless:
            raise self._endless(endless.row) from None
        except Mismatch as mismatch:
            self.code.fall_back(mismatch)
            # Only the copy was moved, so the call can begin again with the function in Python.
            return self._run(rule, particles, level, mark, rng)
        return particles.with_table(table)

    def _driver(self, rule: LaneRule | None) -> InLanes | InSegments:
        code, meter, playing = self.code, self.meter, self.playing
        program = code.program(rule)
        if program.uncompiled or meter.store:
            stepper = code.stepper(rule, self.simulator)
            recording = code.trail is not None
            return InSegments(stepper, meter, code.max_steps, self._settings, recording, playing)
        guarded = not (playing and playing.heat > 1)
        most = 1 if isinstance(rule, Branching) else code.max_steps
        names = code.problem.dynamics.names
        return InLanes(program, rule, meter, most, self._settings, names, guarded)

    @property
    def _settings(self) -> Sequence[Floats]:
        """The constants that the code reads as it runs."""
        of_twist = settings_of(self.backend.twist) if isinstance(self.backend, Twisted) else []
        playing = self.playing
        return [*of_twist, settings_at(playing.heat, playing.goal)] if playing else of_twist

    def _endless(self, row: Floats) -> EndlessPath:
        particle = Particles(row[np.newaxis].copy(), self.layout)
        steps = self.code.max_steps
        state = format_state(particle.states[0], self.code.problem.dynamics.names)
        error = EndlessPath(
            f"A path may never end: after {steps:,} steps it had entered neither `reach` nor "
            f"`before`, and was at the state {state} at time {particle.times[0]:.6g}. Check that "
            "`before` can be entered, or give a `horizon`, which may be math.inf. If paths really "
            "are this long, raise the backend's option max_steps."
        )
        error.state = particle.states[0]
        error.steps = steps
        return error
