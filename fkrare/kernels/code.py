"""A problem's programs on one backend, each of which is compiled when it is first needed."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs

from fkrare.compiler.reading.bytecode import unknown_python
from fkrare.compiler.witness import Mismatch
from fkrare.errors import FkrareWarning, SimulationError
from fkrare.problems.derived import derived, is_taped, patience_of
from fkrare.problems.problem import Problem, mismatches_of
from fkrare.programs.program import Program
from fkrare.programs.recording import compile_program
from fkrare.programs.rules import AtLevel, Countdown, LaneRule
from fkrare.segments.simulator import Simulator
from fkrare.segments.stepper import Stepper
from fkrare.stepping.backend import PathBackend
from fkrare.twisting.backend import Twisted

if TYPE_CHECKING:  # numba is slow to import
    from fkrare.compiler.trails import Trail

_MAX_STEPS, _MAX_UNCOMPILED_STEPS = 10_000_000, 100_000
"""Each is some seconds of one path, after which it is more likely endless than long."""
_compiling = threading.RLock()


@attrs.frozen(eq=False)
class Code:
    """What a kernel shares with its forks, on any thread.

    Attributes
    ----------
    in_run : bool
        Whether a `Mismatch` is left to the runner, which can discard all that came before it.
    trail : Trail or None
        Where every step is kept, if it is.
    variants : dict
        The code of the same process for other problems and backends, which they share too.
    """

    problem: Problem
    backend: PathBackend
    in_run: bool = False
    trail: "Trail | None" = None
    variants: dict[tuple[Problem, PathBackend], "Code"] = attrs.Factory(dict)
    _programs: dict[LaneRule | None, Program] = attrs.field(factory=dict, init=False)
    _steppers: dict[Program, Stepper] = attrs.field(factory=dict, init=False)

    def program(self, rule: LaneRule | None) -> Program:
        """The one whose lanes that rule stops. The one with no rule starts particles."""
        # Most calls find the program, and need not wait for the lock.
        if (program := self._programs.get(rule)) is not None:
            return program
        with _compiling:
            if rule not in self._programs:
                trail = self.trail.routine if self.trail else None
                self._programs[rule] = compile_program(self.problem, self.backend, rule, trail)
            return self._programs[rule]

    @property
    def start(self) -> Program:
        return self.program(None)

    @property
    def step(self) -> Program:
        return self.program(self.usual_rule)

    @property
    def usual_rule(self) -> LaneRule:
        """A twisted step is slow to compile, and is mostly taken a few at a time."""
        counts = isinstance(self.backend, Twisted) or is_taped(self.problem)
        return Countdown() if counts else AtLevel()

    def stepper(self, rule: LaneRule | None, simulator: Simulator | None) -> Stepper:
        """What runs a program that calls Python."""
        program = self.program(rule)
        if program not in self._steppers:
            self._steppers[program] = Stepper(self.problem, self.backend, rule, simulator, program)
        return self._steppers[program]

    def variant(
        self, problem: Problem, backend: PathBackend, prepare: Callable[["Code"], None]
    ) -> "Code":
        """The code of another problem or backend. If it is new, it is given to `prepare`."""
        with _compiling:
            if (problem, backend) not in self.variants:
                variant = attrs.evolve(self, problem=problem, backend=backend)
                prepare(variant)
                self.variants[problem, backend] = variant
            return self.variants[problem, backend]

    @functools.cached_property
    def taped_problem(self) -> Problem:
        """It is made once, since variants are known by their problem's identity."""
        return derived(self.problem, taped=True)

    def fall_back(self, mismatch: Mismatch) -> None:
        """Leave the function to Python from now on."""
        if self.in_run:
            raise mismatch
        role, reason = mismatch.args
        mismatches_of(self.problem)[role] = reason
        with _compiling:
            self._programs.clear()
            self.variants.clear()
        if refusal := self.backend.refusal(self.problem):
            raise SimulationError(f"The backend cannot go on: {refusal}.") from None
        warnings.warn(self.notices[0], FkrareWarning, stacklevel=5)

    @property
    def runs_python(self) -> bool:
        """Whether starting or stepping a particle calls an uncompiled function."""
        return bool(self.start.uncompiled or self.step.uncompiled)

    @property
    def notices(self) -> list[str]:
        """A warning, if some function leaves the lanes: which, why, and how to keep it fast."""
        if unknown := unknown_python():
            return [unknown]
        start, step = self.start, self.step
        slow = (start.uncompiled | step.uncompiled) or (start.called | step.called)
        return [" ".join(slow.values())] if slow else []

    @property
    def max_steps(self) -> int:
        """The steps in one `advance` after which a path counts as endless."""
        if patience_of(self.problem):
            return 2**62  # roulette ends every path
        usual = _MAX_UNCOMPILED_STEPS if self.step.uncompiled else _MAX_STEPS
        return self.backend.max_steps or usual
