"""The level-stopping Markov kernel."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, TypeVar

import attrs
import numpy as np

from fkrare.compiler.guard import OPENING_CREDIT, Allowance
from fkrare.compiler.reading.bytecode import unknown_python
from fkrare.compiler.witness import Mismatch
from fkrare.errors import FkrareWarning, OptionError, SimulationError
from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.branching.rule import Branching
from fkrare.feynman_kac.driving import Endless, InLanes, InSegments
from fkrare.feynman_kac.meter import Meter
from fkrare.feynman_kac.particles import IMPORTANCE, STATE, TIME, Layout, Particles, layout_of
from fkrare.feynman_kac.patience import measure_patience
from fkrare.feynman_kac.programs import Program, compile_program, starts_differ
from fkrare.feynman_kac.rules import AtLevel, Countdown, LaneRule
from fkrare.feynman_kac.segments.simulator import Simulator
from fkrare.feynman_kac.segments.stepper import Stepper
from fkrare.feynman_kac.segments.store import Store
from fkrare.feynman_kac.slices import Slice
from fkrare.feynman_kac.taping.columns import ADDRESSES
from fkrare.feynman_kac.taping.draws import settings_at
from fkrare.feynman_kac.taping.tapes import Playing
from fkrare.feynman_kac.twisting.backend import Twisted
from fkrare.feynman_kac.twisting.foresight import settings_of
from fkrare.feynman_kac.twisting.twist import Given, Twist
from fkrare.problems.derived import derived, is_taped, patience_of
from fkrare.problems.descriptions import format_state
from fkrare.problems.diffusions import JumpDiffusion
from fkrare.problems.functions import Function
from fkrare.problems.numbers import Floats, State
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.problems.processes import names_of

if TYPE_CHECKING:
    from fkrare.compiler.trails import Trail
    from fkrare.feynman_kac.taping.kernel import TapedKernel

_MAX_STEPS, _MAX_UNCOMPILED_STEPS = 10_000_000, 100_000
"""Each is some seconds of one path, after which it is more likely endless than long."""
_compiling = threading.RLock()
Iterate = TypeVar("Iterate")


class EndlessPath(SimulationError):
    """`state` is where the path was."""

    state: State


@attrs.frozen(eq=False)
class Kernel:
    """Runs particles until each reaches a level of importance, or its path ends.

    Make one with `fk.kernel`. It counts its work, so each thread needs its own `fork`.

    Attributes
    ----------
    problem : Problem
        The problem whose paths it simulates.
    backend : PathBackend
        The resolved backend that takes each step.
    """

    problem: Problem
    backend: PathBackend
    _trail: "Trail | None" = attrs.field(default=None, repr=False)
    _meter: Meter = attrs.field(factory=Meter, repr=False)
    _steppers: dict[Program, Stepper] = attrs.field(factory=dict, repr=False)
    """Of the programs that call Python."""
    _programs: dict[LaneRule | None, Program] = attrs.field(factory=dict, repr=False)
    """By the rule that stops their lanes. The one with none starts particles."""
    _variants: dict[tuple[Problem, PathBackend], "Kernel"] = attrs.field(factory=dict, repr=False)
    _taped: list[Problem] = attrs.field(factory=list, repr=False)
    """The problem's taped copy, once it has one. Forks share it, and so its code."""
    _in_run: bool = attrs.field(default=False, repr=False)
    """Whether a `Mismatch` is left to the runner, which can discard all that came before it."""
    _origins: Floats | None = attrs.field(default=None, repr=False)
    """For a problem with an origin: the coordinates, a state to a row, that `start` draws from."""
    _playing: Playing | None = attrs.field(default=None, repr=False)
    """For a taped problem: the tapes that its particles read, and the heat."""

    @classmethod
    def compile(
        cls, problem: Problem, backend: PathBackend, trail: "Trail | None" = None
    ) -> "Kernel":
        """Compile a problem for a backend. `fk.kernel` also chooses and resolves the backend.

        Parameters
        ----------
        problem : Problem
            The problem to simulate.
        backend : PathBackend
            A resolved backend that accepts the problem.
        trail : Trail, optional
            Where to keep every step, as a kernel from `recording` does. By default none is kept.

        Returns
        -------
        Kernel
            The kernel, with its counts at zero.
        """
        return cls(with_patience(problem, backend), backend, trail)._prepared()

    def _prepared(self) -> "Kernel":
        """Compile the usual programs and try them. The result has its counts at zero."""
        if self._meter.store is None and not self.problem.has_numeric_state:
            self._meter.store = Store(Simulator(self.problem))
        self._program(None)
        steps = self.backend.steps_to_horizon(self.problem)
        if self.problem.before is None and steps and steps > self.max_steps:
            raise OptionError(
                f"A path takes {steps:,.0f} steps to the horizon, and the limit is "
                f"{self.max_steps:,}. Take longer steps, or raise the backend's option max_steps."
            )
        self._program(self._usual_rule)
        # This loads the loop, and finds a bad start early. A simulator's own trial has done that.
        if self.problem.has_numeric_state and not is_taped(self.problem):
            self.start(1, np.random.default_rng(0))
        return attrs.evolve(self, meter=self._new_meter(allowance=Allowance(OPENING_CREDIT)))

    def _new_meter(self, allowance: Allowance, cancelled: threading.Event | None = None) -> Meter:
        old = self._meter
        return Meter(
            cancelled=cancelled or old.cancelled,
            allowance=allowance,
            dispatcher=old.dispatcher,
            store=old.store and Store(old.store.simulator, recording=bool(self._trail)),
        )

    def fork(self, cancelled: threading.Event | None = None) -> "Kernel":
        """A kernel on the same code with its own counts, as each thread needs.

        Parameters
        ----------
        cancelled : threading.Event, optional
            Setting it interrupts the fork with `CancelledError`. By default it is this kernel's.

        Returns
        -------
        Kernel
            The fork, with its counts at zero.
        """
        if self._trail:
            self._trail.clear()
        return attrs.evolve(self, meter=self._new_meter(Allowance(0.0), cancelled), origins=None)

    def using(self, backend: PathBackend) -> "Kernel":
        """The kernel of the same problem on another backend.

        Parameters
        ----------
        backend : PathBackend
            A resolved backend that accepts the problem.

        Returns
        -------
        Kernel
            The other kernel, whose work is counted as this one's.
        """
        variant = self._variant(self.problem, backend, self._trail)
        return attrs.evolve(variant, origins=self._origins)

    def asking(self, problem: Problem) -> "Kernel":
        """The kernel of another problem of the same process, which compiles only what is used.

        Parameters
        ----------
        problem : Problem
            The other problem, such as `attrs.evolve` makes from this kernel's.

        Returns
        -------
        Kernel
            The other kernel, whose work is counted as this one's.
        """
        return Kernel(problem, self.backend, meter=self._meter, in_run=self._in_run)

    def _variant(
        self, problem: Problem, backend: PathBackend, trail: "Trail | None" = None
    ) -> "Kernel":
        with _compiling:
            if (problem, backend) not in self._variants:
                self._variants[problem, backend] = self._sibling(problem, backend, trail)
        return attrs.evolve(self._variants[problem, backend], backend=backend, meter=self._meter)

    def twisted(self, twist: Twist | Function) -> "Kernel":
        """The kernel that favours each move by `exp(twist)` at its end. Its work counts here.

        Jump rates, the draws of a chain, the noise of a diffusion and a random start are twisted,
        and `Particles.log_weights` has the exact likelihood ratio. What cannot be twisted keeps
        its law. The last column of `Particles.memory` is the twist's value where each stopped.

        Parameters
        ----------
        twist : Twist or callable
            A function of the state. It is best if it is the log of the probability of the event
            from there, and so 0 in `reach`.

        Returns
        -------
        Kernel
            The twisted kernel.
        """
        if not callable(twist):
            raise OptionError(f"A kernel is twisted by a function of the state, not by {twist!r}.")
        twist = twist if isinstance(twist, Twist) else Given(twist, self.problem)
        return self.using(Twisted.of(self.backend, twist, self.problem, self.draws))

    @property
    def draws(self) -> int:
        """The most scores that `Twist.mixture` is asked for at once."""
        process, start, step = (
            self.problem.process,
            self._program(None),
            self._program(self._usual_rule),
        )
        mixes = process.discrete_time or isinstance(process, JumpDiffusion)
        return max(start.draws, step.draws * mixes)

    def taped(self) -> "TapedKernel":
        """The same process, with each path a function of a tape of standard normals.

        The paths of a twisted kernel are those of the plain one, but they get the log-weights that
        the twist would have given them.

        Returns
        -------
        TapedKernel
            It runs the paths, and its work counts here.
        """
        from fkrare.feynman_kac.taping.kernel import TapedKernel  # it is built on this class

        with _compiling:
            if not self._taped:
                self._taped.append(derived(self.problem, taped=True))
        variant = self._variant(self._taped[0], self.backend)
        return TapedKernel(attrs.evolve(variant, origins=self._origins), self)

    def adopt(self, particles: Particles) -> Particles:
        """Copy particles of the same problem from a kernel with another twist, or with none.

        Parameters
        ----------
        particles : Particles
            The other kernel's particles.

        Returns
        -------
        Particles
            The same for this one. What a twist keeps with them is 0 until their next step.
        """
        own, other = self._layout, layout_of(particles)
        backend = self.backend.backend if isinstance(self.backend, Twisted) else self.backend
        shared = Layout(own.state_shape, backend.memory).log_weight
        table = np.zeros((len(particles), self._program(None).columns))
        table[:, :shared] = particles.table[:, :shared]
        table[:, own.log_weight :] = particles.table[:, other.log_weight :]
        return Particles(table, own)

    def iterate(
        self,
        name: str,
        advance: Callable[[Iterate | None], Iterate | None],
        rng: np.random.Generator,
    ) -> Iterate:
        """Do a pilot's long work in stages, so that a resumed run need not repeat them.

        With a checkpoint, the state is pickled every few seconds, with the counts of the kernel and
        the state of `rng`. A run that is resumed goes on from there, to the same result. So
        `advance` must change nothing but those three, and must not itself call `iterate`.

        Parameters
        ----------
        name : str
            What the work is known by. A pilot may use a name more than once.
        advance : callable
            `advance(None)` gives the first state. `advance(state)` gives the next, which may be the
            same object, or None if that was the last. A state holds no kernel and no generator. One
            that cannot be pickled is not saved.
        rng : numpy.random.Generator
            The source of all the randomness in `advance`.

        Returns
        -------
        object
            The last state.

        Raises
        ------
        OptionError
            If `advance` gives no first state.
        """
        if self._meter.resumable:
            advance = self._meter.resumable(name, advance, rng)
        if (state := advance(None)) is None:
            raise OptionError(f"The iteration {name!r} gave None in place of its first state.")
        while (following := advance(state)) is not None:
            state = following
        return state

    def report(self, text: str, *, lasting: bool = False) -> None:
        """Say what a pilot is doing. If its run has been interrupted, it ends here.

        Parameters
        ----------
        text : str
            The message.
        lasting : bool, default False
            Whether it goes into the result's notes. By default it is for the progress display.
        """
        if self._meter.cancelled.is_set():
            raise CancelledError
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

    def _sibling(self, problem: Problem, backend: PathBackend, trail: "Trail | None") -> "Kernel":
        store = self._meter.store and Store(self._meter.store.simulator)
        made = Kernel(problem, backend, trail, Meter(store=store), in_run=self._in_run)
        # A variant of a variant may have been compiled already.
        shares = trail is None and self._trail is None
        return (attrs.evolve(made, variants=self._variants) if shares else made)._prepared()

    def paths(self, particles: Particles) -> list[Particles]:
        """The whole paths that led to some particles.

        Parameters
        ----------
        particles : Particles
            Particles of this kernel, which must come from `recording`.

        Returns
        -------
        list of Particles
            For each particle, a row for every step, with the time, the importance and the state.
        """
        if self._trail is None:
            raise OptionError("Only a kernel that `recording` gave has kept the paths.")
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
        """A warning, if some function leaves the lanes: which, why, and how to keep it fast."""
        if unknown := unknown_python():
            return [unknown]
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
        """Start independent particles at time 0.

        Parameters
        ----------
        count : int
            How many to start.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Particles
            The particles, of which some may be absorbed already.
        """
        if count < 0:
            raise OptionError(f"Cannot start {count} particles.")
        if (origins := self._origins) is not None:
            return self._start_at(origins[rng.integers(len(origins), size=count)], rng)
        # A fixed start is evaluated once, and then copied.
        random = starts_differ(self.problem)
        particles = self._start_at(self._first_coordinates(count if random else 1), rng)
        return particles if random else particles[np.zeros(count, dtype=np.intp)]

    def _first_coordinates(self, count: int) -> Floats:
        """What the program that starts particles is given, a row for each."""
        if (store := self._meter.store) is None:
            start = self.problem.example_state()
        else:
            start = 0.0 if starts_differ(self.problem) else store.handle_of_fixed_start()
        return np.tile(np.ravel(start), (count, 1))

    def _start_at(self, coordinates: Floats, rng: np.random.Generator) -> Particles:
        table = np.zeros((len(coordinates), self._program(None).columns))
        table[:, STATE : STATE + coordinates.shape[1]] = coordinates
        if self._playing:
            table[:, ADDRESSES] = self._playing.columns
        table[:, IMPORTANCE] = -math.inf  # below the level, so that every row is launched
        return self._run(None, Particles(table, self._layout), math.inf, math.inf, rng)

    def advance(self, particles: Particles, level: float, rng: np.random.Generator) -> Particles:
        """Run each particle until its importance is first at least a level.

        One that is absorbed stops there instead, and one that is at the level already does not
        move.

        Parameters
        ----------
        particles : Particles
            The particles to move, which are left unchanged.
        level : float
            The importance to stop at. Infinity runs every path to its end.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Particles
            Where each stopped, in the same order.

        Raises
        ------
        SimulationError
            If a path takes more than `max_steps` steps.
        """
        if math.isnan(level):
            raise OptionError("A level must not be NaN.")
        return self._moved(AtLevel(), particles, level, level, rng)

    def step(self, particles: Particles, count: int, rng: np.random.Generator) -> Particles:
        """Move each particle by a number of steps, or until it is absorbed.

        Parameters
        ----------
        particles : Particles
            The particles to move, which are left unchanged.
        count : int
            The number of steps, which is at least 1.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Particles
            Where each stopped, in the same order.
        """
        if not (count >= 1 and count % 1 == 0):
            raise OptionError(f"The number of steps must be a whole number from 1 up, not {count}.")
        return self._moved(Countdown(), particles, math.inf, count, rng)

    def drive(self, rule: LaneRule, loop: Callable[[Slice], int], rng: np.random.Generator) -> None:
        """Lend the lanes to an algorithm's own compiled loop, a slice at a time.

        Parameters
        ----------
        rule : LaneRule
            When a lane stops, short of the end of its path.
        loop : callable
            `loop(work)` runs one `Slice`, and is called again for as long as it gives `PAUSED`.
            `fkrare.compiled.lane_loop` makes one from rules for what happens at a stop.
        rng : numpy.random.Generator
            The source of all the randomness.

        Raises
        ------
        OptionError
            If the rule is `Branching`, and the step's outcomes cannot be listed. The message is a
            clause that says why.
        SimulationError
            If a path is endless, or if the guard finds that a function must run uncompiled. In the
            second case, drive the kernel again from the start.
        """
        try:
            self._driver(rule).drive(loop, rng)
        except Endless as endless:
            raise self._endless(endless.row) from None
        except Mismatch as mismatch:
            self._fall_back(mismatch)
            raise SimulationError(
                f"{self.notices[0]} Drive the kernel again, from the start."
            ) from None

    def _program(self, rule: LaneRule | None) -> Program:
        # Most calls find the program, and need not wait for the lock.
        if (program := self._programs.get(rule)) is not None:
            return program
        with _compiling:
            if rule not in self._programs:
                trail = self._trail.routine if self._trail else None
                self._programs[rule] = compile_program(self.problem, self.backend, rule, trail)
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
        counts = isinstance(self.backend, Twisted) or is_taped(self.problem)
        return Countdown() if counts else AtLevel()

    @property
    def _layout(self) -> Layout:
        return Layout(self.problem.state_shape, self.backend.memory, self._meter.store)

    def _moved(
        self,
        rule: LaneRule,
        particles: Particles,
        level: float,
        mark: float,
        rng: np.random.Generator,
    ) -> Particles:
        if particles.table.shape[1] != self._program(rule).columns:
            raise OptionError("These particles come from the kernel of another problem.")
        self._meter.widest = max(self.widest, len(particles))
        return self._run(rule, particles, float(level), float(mark), rng)

    def _run(
        self,
        rule: LaneRule | None,
        particles: Particles,
        level: float,
        mark: float,
        rng: np.random.Generator,
    ) -> Particles:
        """Move a copy of the particles. `mark` is the first value of the rule's first row."""
        table = np.array(particles.table, dtype=float, order="C")
        try:
            self._driver(rule).move(table, level, mark, rng)
        except Endless as endless:
            raise self._endless(endless.row) from None
        except Mismatch as mismatch:
            self._fall_back(mismatch)
            # Only the copy was moved, so the call can begin again with the function in Python.
            return self._run(rule, particles, level, mark, rng)
        return particles.with_table(table)

    def _driver(self, rule: LaneRule | None) -> InLanes | InSegments:
        program, meter, settings = self._program(rule), self._meter, self._settings
        if not (program.uncompiled or meter.store):
            names = names_of(self.problem.process)
            guarded = not (self._playing and self._playing.heat > 1)
            most = 1 if isinstance(rule, Branching) else self.max_steps
            return InLanes(program, rule, meter, most, settings, names, guarded)
        if program not in self._steppers:
            simulator = meter.store.simulator if meter.store else None
            self._steppers[program] = Stepper(self.problem, self.backend, rule, simulator, program)
        stepper, recording = self._steppers[program], self._trail is not None
        return InSegments(stepper, meter, self.max_steps, settings, recording, self._playing)

    @property
    def _settings(self) -> Sequence[Floats]:
        of_twist = settings_of(self.backend.twist) if isinstance(self.backend, Twisted) else []
        playing = self._playing
        return [*of_twist, settings_at(playing.heat, playing.goal)] if playing else of_twist

    def _endless(self, row: Floats) -> SimulationError:
        particle = Particles(row[np.newaxis].copy(), self._layout)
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


def with_patience(problem: Problem, backend: PathBackend) -> Problem:
    """The problem, with the age at which paths play roulette if its horizon is infinite."""
    if problem.horizon != math.inf:
        return problem
    if backend.max_steps:
        return derived(problem, patience=backend.max_steps)
    # With no importance of its own, a problem has the score of its target as one.
    plain = derived(problem, importance=None, scales=())
    store = None if plain.has_numeric_state else Store(Simulator(plain))
    patience = measure_patience(Kernel(plain, backend, meter=Meter(store=store)))
    return derived(problem, patience=patience)
