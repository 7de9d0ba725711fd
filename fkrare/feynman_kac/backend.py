"""The contract of a path backend: one step of one particle."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from fkrare.compiler import routines
from fkrare.compiler.graph import derivatives
from fkrare.compiler.graph.bounds import traced_bounds
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, folded
from fkrare.compiler.recorder import Recorder
from fkrare.compiler.routines import Routine
from fkrare.errors import ProblemError
from fkrare.problems.functions import Function
from fkrare.problems.numbers import Floats, describe_shape
from fkrare.problems.problem import Problem


@attrs.frozen
class Move:
    """Where a step ends, and whether the path was absorbed on the way.

    The end itself is always tested against `reach`, `before` and the horizon. A backend that
    sees between the ends of a step sets `reached` or `failed`, for whichever came first.
    It may also give a `peak`, an importance that the path is known to have had before that, which
    then counts toward levels as the end's importance does. A backend that simulates another law
    than the problem's gives `log_weight`, the log of the step's likelihood ratio, which is added
    to the particle's own. Under `Kernel.twisted`, the draws that the end depends on are twisted
    toward a better end. If the end comes from a routine, which cannot be previewed, `aim` is a
    simpler move to judge them by, such as the step before it is reflected.
    """

    state: Any
    time: Any
    reached: Any = False
    failed: Any = False
    peak: Any = None
    memory: Sequence[Any] | None = None
    log_weight: Any = None
    aim: "Move | None" = None


@attrs.frozen
class Discretisation:
    """A backend's time step, and the power of it to which the bias is proportional at first."""

    dt: float
    order: float


@attrs.frozen(eq=False)
class Position:
    """A particle at the start of a step. Its values are traced: see `PathBackend.step`."""

    problem: Problem
    state: Any
    time: Any
    peak: Any
    """The highest importance on the path so far."""
    memory: tuple[Any, ...]
    """The backend's own numbers, from 0 at the start: see `PathBackend.memory`."""
    _recorder: Recorder
    _replaced: tuple[tuple[Function, Any], ...] = ()
    twist: Callable[[Any, Any], Any] | None = None
    """Under `Kernel.twisted`, ``twist(state, time)``, for a backend that draws in a routine."""
    _armed: Any = True
    """Whether `before` counts. It does not until an excursion has left it."""
    _wait: Callable[[Any], Any] | None = None
    _pause: Any = None
    """A time that the step must not pass, as the path is to be looked at then."""
    _jump: Callable[..., Move] | None = None

    @property
    def rng(self) -> Any:
        """Draws as a NumPy Generator does: `random`, `standard_normal`, `exponential`..."""
        return self._recorder.rng

    def at(self, state: Any, time: Any = None) -> "Position":
        """The same particle at another state, to evaluate functions there."""
        state = folded(Traced.of(self._recorder.graph, state))
        time = self.time if time is None else time
        return attrs.evolve(self, state=state, time=time, replaced=())

    def replacing(self, function: Function, value: Any) -> "Position":
        """The same particle, at which `evaluate` gives `value` for that function."""
        value = folded(Traced.of(self._recorder.graph, value))
        return attrs.evolve(self, replaced=((function, value), *self._replaced))

    def gradient(self, function: Callable[[Any], Any], point: Any, scale: Any = 1.0) -> Any:
        """Of a function that gives one traced number, at a traced point, in the point's shape.

        It is exact, unless the function evaluates one that cannot be traced. It is then by finite
        differences, over a small part of `scale`.
        """
        graph = self._recorder.graph
        point = Traced.of(graph, point)
        try:
            return folded(derivatives.gradient(function, point))
        except Untraceable:
            lengths = np.ravel(np.broadcast_to(Traced.of(graph, scale), point.shape))
            slopes = derivatives.differences(
                lambda flat: function(np.reshape(flat, point.shape)), np.ravel(point), lengths
            )
            return np.reshape(Traced.of(graph, slopes), point.shape)

    def bounds(self, value: Any, low: Any, high: Any, until: Any) -> tuple[Any, Any] | None:
        """The least and the greatest that a value, which was computed here, could be nearby.

        The state ranges from `low` to `high`, and the time from now `until` then. The bounds are
        those of interval arithmetic, and may be NaN. They are None if the value cannot be traced.
        """
        graph, older = self._recorder.graph, len(self._recorder.graph.nodes)
        points, lows, highs = (
            [*Traced.of(graph, state).pieces, Traced.of(graph, time).node]
            for state, time in ((self.state, self.time), (low, self.time), (high, until))
        )
        box = {
            node: (Traced.of(graph, least), Traced.of(graph, most))
            for node, least, most in zip(points, lows, highs, strict=True)
        }
        try:
            least, most = traced_bounds(Traced.of(graph, value), box)
        except Untraceable:
            return None
        graph.rough.update(graph.nodes[older:])
        return folded(least), folded(most)

    def until_jump(self, ceiling: Any = None) -> Any:
        """The longest that a diffusion's step may be, for its jumps or for `fk.simulate`'s times.

        The backend moves the process between its jumps, and the kernel makes them. They are thinned
        from candidates at the rate `ceiling`, so they are exact if their own rate stays under that
        during the step. With None, they come at the rate that they have here.
        """
        wait = math.inf if self._wait is None else self._wait(ceiling)
        return wait if self._pause is None else np.minimum(wait, self._pause - self.time)

    def next_jump(self, *, leaping: bool = False) -> Move:
        """The exact step of a `JumpProcess`, whose rates and regions may change with time.

        It ends at a jump, or sooner with no change of state. The kernel makes the resets after it.
        With `leaping` it may go on through jumps that change nothing that a set or the importance
        reads, where that is quicker.
        """
        assert self._jump is not None
        return self._jump(self, leaping=leaping)

    def evaluate(
        self,
        function: Function | Floats | None,
        shape: tuple[int, ...] | None = None,
        *,
        when: Any = True,
    ) -> Any:
        """One of the problem's functions here, as `Problem.evaluate` gives it uncompiled.

        A function that does not return `shape`, if that is given, is the user's error. Where
        `when` is false the function need not be called, and the value is arbitrary.
        """
        if function is None:
            return np.ravel(self.state)[0]
        if not callable(function):
            return function.item() if shape == () else function[()]
        for replaced, value in self._replaced:
            if replaced is function:
                return value
        bound = self.problem.bound(function)
        value = self._recorder.evaluate(bound, self.state, self.time, when)
        found = np.shape(value)
        if shape is None or found == shape:
            return value
        if np.prod(found) == np.prod(shape) == 1:
            return folded(np.reshape(Traced.of(self._recorder.graph, value), shape))  # type: ignore[arg-type]
        raise ProblemError(
            f"{bound.subject} returned {describe_shape(found)}, but must return "
            f"{describe_shape(shape)}. The state, as `start` gives it, is "
            f"{describe_shape(np.shape(self.state))}."
        )

    def steered(
        self, step: Callable[["Position"], Move], normal: Callable[[int, Any], Any]
    ) -> Move:
        """Take a step with ``normal(k, draw)`` in place of its draw number k, if that is normal.

        Every call sees the same draws, so calls can differ in the normals alone.
        """
        with self._recorder.graph.steering(normal):
            return step(self)

    def call(self, routine: Routine, inputs: Iterable[Any], outputs: int, when: Any = True) -> Any:
        """A list of a routine's outputs, which are arbitrary where `when` is false."""
        return list(routines.call(self._recorder.graph, routine, list(inputs), outputs, when))

    def require(self, condition: Any, message: str) -> None:
        """Stop the run with `message`, and the state, if `condition` ever fails."""
        self._recorder.require(condition, message)


def recorder_of(position: Position) -> Recorder:
    return position._recorder


def is_armed(position: Position) -> Any:
    return position._armed


def pause_of(position: Position) -> Any:
    return position._pause


def is_replaced(position: Position, function: Function) -> bool:
    return any(replaced is function for replaced, _ in position._replaced)


@attrs.frozen
class PathBackend(ABC):
    """A way to simulate a kind of process. Subclass it as a frozen attrs class of options."""

    max_steps: int | None = attrs.field(
        default=None,
        kw_only=True,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "steps between two levels after which a path counts as endless"},
    )
    discretised: ClassVar[bool] = False
    """Whether the backend simulates an approximation of the process."""
    steerable: ClassVar[bool] = False
    """Whether its step stays right under `Position.steered` and `Position.replacing`."""
    reflects: ClassVar[bool] = False
    """Whether it heeds a diffusion's `walls`. If not, it is never given one that has them."""
    resets: ClassVar[bool] = False
    """Whether it steps by `Position.next_jump`. If not, it is never given a process with resets."""

    @property
    def memory(self) -> int:
        """How many numbers of its own it keeps with each particle. A `Move` sets them."""
        return 0

    def discretisation(self, problem: Problem) -> Discretisation | None:
        """How the bias shrinks, if it does, for `fk.compare` to extrapolate. After `resolve`."""
        return None

    def coarsened(self, problem: Problem) -> tuple["PathBackend", float]:
        """A rougher variant that will do for a pilot, and how many times longer its steps are."""
        return self, 1.0

    def scaled(self, factor: float) -> "PathBackend | None":
        """The same scheme with steps `factor` times as long, if runs are to measure its bias.

        That bias must be of the first order in the factor, or of a higher one. After `resolve`.
        """
        return None

    def steps_to_horizon(self, problem: Problem) -> float | None:
        """How many steps a path takes to the horizon, if that is known."""
        return None

    def why_hits_are_blurred(self) -> str | None:
        """Why a path that enters the target does not stop where and when it does so, if not."""
        return None

    def watching(self, levels: tuple[float, ...]) -> "PathBackend | None":
        """A variant whose `Move.peak` decides these levels on the continuous path, if any."""
        return None

    def notes(self, problem: Problem) -> tuple[str, ...]:
        """What a reader of the result should know of the choices that `resolve` makes."""
        return ()

    @abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Why the backend cannot simulate this problem, as a clause, or None if it can."""

    def resolve(self, problem: Problem) -> "PathBackend":
        """The backend that will run, with every option that was left open filled in."""
        return self

    @abstractmethod
    def step(self, here: Position) -> Move:
        """Take one step, which must not pass the problem's horizon.

        It is called once, on values that record what is done to them, and that record is
        compiled. Write it with arithmetic and NumPy's functions, and with `np.where` for `if`.
        """
