"""The compiled kernel of a problem, as algorithms are handed it."""

import math
import threading
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from fkrare.compiler.guard import Allowance
from fkrare.errors import OptionError
from fkrare.feynman_kac.kernel import MarkovKernel
from fkrare.feynman_kac.particles import Particles, layout_of
from fkrare.kernels.engine import Engine
from fkrare.kernels.slices import Slice
from fkrare.problems.derived import starts_differ
from fkrare.problems.problem import Problem
from fkrare.programs.rules import AtLevel, LaneRule
from fkrare.stepping.backend import PathBackend
from fkrare.twisting.backend import Twisted, may_leap
from fkrare.twisting.twist import Given, Twist
from fkrare.typing import Function


@attrs.frozen(eq=False, repr=False)
class Kernel(MarkovKernel):
    """Runs particles until each reaches a level of importance, or its path ends.

    Make one with `fk.kernel`. It counts its work, so each thread needs its own `fork`.
    """

    _engine: Engine

    def __repr__(self) -> str:
        return f"{type(self).__name__}(problem={self.problem!r}, backend={self.backend!r})"

    @property
    def problem(self) -> Problem:
        """The problem whose paths it simulates."""
        return self._engine.code.problem

    @property
    def backend(self) -> PathBackend:
        """The resolved backend that takes each step."""
        return self._engine.backend

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        if count < 0:
            raise OptionError(f"Cannot start {count} particles.")
        return self._engine.start(count, rng)

    def advance(self, particles: Particles, level: float, rng: np.random.Generator) -> Particles:
        if math.isnan(level):
            raise OptionError("A level must not be NaN.")
        return self._engine.move(AtLevel(), particles, level, level, rng)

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
        return self._engine.step(particles, count, rng)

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
        self._engine.drive(rule, loop, rng)

    def using(self, backend: PathBackend) -> Self:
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
        return attrs.evolve(self, engine=self._engine.variant(self.problem, backend))

    def twisted(self, twist: Twist | Function) -> Self:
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
        own = self._engine.layout
        other = layout_of(particles)
        backend = self.backend.backend if isinstance(self.backend, Twisted) else self.backend
        shared = attrs.evolve(own, memory=backend.memory).log_weight
        table = np.zeros((len(particles), self._engine.code.start.columns))
        table[:, :shared] = particles.table[:, :shared]
        table[:, own.log_weight :] = particles.table[:, other.log_weight :]
        return Particles(table, own)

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
        if trail := self._engine.code.trail:
            trail.clear()
        return Kernel(self._engine.fork(Allowance(0.0), cancelled))

    @property
    def is_decided(self) -> bool:
        """Whether every path ends at its start, so that there is nothing to search or learn."""
        if callable(self.problem.start) or starts_differ(self.problem):
            return False
        return not self.start(1, np.random.default_rng(0)).running[0]

    @property
    def work(self) -> int:
        """The steps taken so far."""
        return self._engine.meter.work

    @property
    def effort(self) -> float:
        """A nominal time for that work, in nanoseconds.

        Unlike a clock it is the same on every run, so a decision can rest on it and be repeatable.
        """
        return self._engine.meter.effort

    @property
    def execution(self) -> str:
        """How a step runs: in "lanes" throughout, or with "compiled" or "uncompiled" calls."""
        step = self._engine.code.step
        return "uncompiled" if step.uncompiled else "compiled" if step.called else "lanes"

    @property
    def draws(self) -> int:
        """The most scores that `Twist.mixture` is asked for at once."""
        code = self._engine.code
        mixes = may_leap(self.problem) or self.problem.dynamics.shocks is not None
        return max(code.start.draws, code.step.draws * mixes)


def engine_of(kernel: Kernel) -> Engine:
    return kernel._engine
