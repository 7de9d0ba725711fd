"""The two ends of a backend's step: the `Position` that it is given, and the `Move` it gives."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler import ambiguity, routines
from fkrare.compiler.graph import derivatives
from fkrare.compiler.graph.bounds import traced_bounds
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, folded, where
from fkrare.compiler.recorder import Recorder
from fkrare.compiler.routines import Routine
from fkrare.errors import ProblemError
from fkrare.functions.numbers import describe_shape
from fkrare.problems.derived import ByAge, room_of
from fkrare.problems.problem import Problem
from fkrare.stepping.taping.clocks import Clocks, TimerClocks
from fkrare.typing import Array, Floats, Function, Numeric


@attrs.frozen
class Move:
    """Where a step ends, and whether the path was absorbed on the way.

    The kernel always tests the end itself against `reach`, `before` and the horizon, so a simple
    backend gives only `state` and `time`.

    Parameters
    ----------
    state : array_like
        The state at the end of the step, in the shape of the problem's start.
    time : float
        The time at the end of the step.
    reached, failed : bool, default False
        Whether the path entered `reach`, or `before`, between the ends of the step. A backend that
        can see this sets the one that came first.
    peak : float, optional
        An importance that the path is known to have had during the step, before any absorption. It
        counts toward levels as the end's importance does. By default only the end counts.
    memory : sequence of float, optional
        New values for the backend's own numbers, of which there are `PathBackend.memory`. By
        default they are unchanged.
    log_weight : float, optional
        The log of the step's likelihood ratio, if the backend simulates another law than the
        problem's. It is added to the particle's log-weight.
    aim : Move, optional
        Under `Kernel.twisted`, the draws that the end depends on are twisted toward a better end.
        An end that comes from a routine cannot be previewed, and `aim` is then a simpler move to
        judge the draws by, such as the step before it is reflected.
    ages : array, optional
        Those of the timers at the end of the step, as `Position.next_jump` gives them.
    """

    state: ArrayLike
    time: Numeric
    reached: Numeric = False
    failed: Numeric = False
    peak: Numeric | None = None
    memory: Sequence[Numeric] | None = None
    log_weight: Numeric | None = None
    aim: "Move | None" = None
    ages: Array | None = None


@attrs.frozen(eq=False)
class Position:
    """A particle at the start of a step, as `PathBackend.step` is given it.

    Its values are traced: they act as NumPy arrays, and record what is done to them.

    Attributes
    ----------
    problem : Problem
        The problem that is being simulated.
    state : array
        The particle's state, in the shape of the problem's start.
    time : float
        The particle's time.
    peak : float
        The highest importance on the path so far.
    memory : tuple of float
        The backend's own numbers, which are 0 at the start. See `PathBackend.memory`.
    twist : callable or None
        Under `Kernel.twisted` it is `twist(state, time)`, for a backend that draws in a routine.
    """

    problem: Problem
    state: Array
    time: Array
    peak: Array
    memory: tuple[Array, ...]
    _recorder: Recorder
    _replaced: tuple[tuple[Function, Array], ...] = ()
    twist: Callable[[ArrayLike, Numeric], Array] | None = None
    _armed: Numeric = True
    """Whether `before` counts. It does not until an excursion has left it."""
    _wait: Callable[[Numeric | None], Array] | None = None
    """For a `JumpDiffusion`, the time to the next candidate jump, given a bound on the rate."""
    _pause: Array | None = None
    """A time that the step must not pass, as the path is to be looked at then."""
    _jump: Callable[..., Move] | None = None
    _clocks: Clocks | None = None
    """What times the jumps, if the path reads a tape."""
    _ages: Array | None = None
    _timer_clocks: TimerClocks | None = None

    @property
    def rng(self) -> np.random.Generator:
        """Draws as a NumPy Generator does: `random`, `standard_normal`, `exponential`..."""
        return cast(np.random.Generator, self._recorder.rng)  # a stand-in that records its draws

    @property
    def deadline(self) -> Numeric:
        """The time that a step must not pass: the horizon, or the next of `fk.simulate`'s times."""
        horizon = math.inf if self.problem.horizon is None else float(self.problem.horizon)
        return horizon if self._pause is None else np.minimum(self._pause, horizon)

    def at(self, state: ArrayLike, time: Numeric | None = None) -> "Position":
        """The same particle at another state, to evaluate functions there.

        Parameters
        ----------
        state : array_like
            The other state.
        time : float, optional
            The time there. By default it is unchanged.

        Returns
        -------
        Position
            A new position, without the values that `replacing` set.
        """
        state = folded(Traced.of(self._recorder.graph, state))
        time = self.time if time is None else time
        return attrs.evolve(self, state=state, time=cast(Array, time), replaced=())

    def replacing(self, function: Function, value: ArrayLike) -> "Position":
        """The same particle, at which one of the problem's functions has another value.

        Parameters
        ----------
        function : callable
            The function, as the problem holds it. It is recognised by identity.
        value : array_like
            What `evaluate` is to give for it.

        Returns
        -------
        Position
            A new position, at the same state and time.
        """
        value = folded(Traced.of(self._recorder.graph, value))
        return attrs.evolve(self, replaced=((function, value), *self._replaced))

    def gradient(
        self, function: Callable[[Array], Numeric], point: ArrayLike, scale: ArrayLike = 1.0
    ) -> Array:
        """The gradient of a function of traced values.

        It is exact, by reverse-mode differentiation, unless the function evaluates one that cannot
        be traced. It is then by finite differences.

        Parameters
        ----------
        function : callable
            It takes an array like `point`, and gives one number.
        point : array_like
            Where to differentiate.
        scale : array_like, default 1.0
            A length over which the function is smooth, for each coordinate or for all. Finite
            differences are taken over a small part of it.

        Returns
        -------
        array
            The gradient, in the shape of `point`.
        """
        graph = self._recorder.graph
        point = Traced.of(graph, point)
        try:
            return folded(derivatives.gradient(function, point))
        except Untraceable:
            lengths = np.ravel(np.broadcast_to(Traced.of(graph, scale), point.shape))
            partials = derivatives.differences(
                lambda flat: cast(Array, function(np.reshape(flat, point.shape))),
                np.ravel(point),
                lengths,
            )
            return np.reshape(Traced.of(graph, partials), point.shape)

    def bounds(
        self, value: ArrayLike, low: ArrayLike, high: ArrayLike, until: Numeric
    ) -> tuple[Array, Array] | None:
        """Bounds on a value over a box of states and times, by interval arithmetic.

        Parameters
        ----------
        value : array_like
            A value that was computed from this position's state and time.
        low, high : array_like
            The lowest and the highest corner of the box, in the shape of the state.
        until : float
            The end of the box's interval of time, which begins now.

        Returns
        -------
        tuple of two arrays, or None
            The lower and the upper bound, which may be NaN. It is None if the value cannot be
            traced.
        """
        graph = self._recorder.graph
        older = len(self._recorder.graph.nodes)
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
        # A bound need not round as the C library does, so it may use the faster vector code.
        graph.rough.update(graph.nodes[older:])
        return folded(least), folded(most)

    def until_jump(self, ceiling: Numeric | None = None) -> Numeric:
        """The longest that a diffusion's step may be, for its jumps or for `fk.simulate`'s times.

        The backend moves the process between its jumps, and the kernel makes them by thinning.

        Parameters
        ----------
        ceiling : float, optional
            The rate of the candidates from which jumps are thinned. The jumps are exact if their
            own rate stays under it during the step. By default they come at the rate that they have
            here.

        Returns
        -------
        float
            The time left, which is infinite if nothing interrupts the path.
        """
        wait = math.inf if self._wait is None else self._wait(ceiling)
        return wait if self._pause is None else np.minimum(wait, self._pause - self.time)

    def next_jump(self, *, leaping: bool = False) -> Move:
        """The exact step of a `JumpProcess`, whose rates and regions may change with time.

        Parameters
        ----------
        leaping : bool, default False
            Whether the step may go on through jumps that change nothing that a set or the
            importance reads, where that is quicker.

        Returns
        -------
        Move
            It ends at a jump, or sooner with no change of state. The kernel makes the resets after
            it.
        """
        assert self._jump is not None
        return self._jump(self, leaping=leaping)

    def evaluate(
        self,
        function: Function | Floats | None,
        shape: tuple[int, ...] | None = None,
        *,
        when: Numeric = True,
    ) -> Array:
        """One of the problem's functions here, as `Problem.evaluate` gives it uncompiled.

        Parameters
        ----------
        function : callable, array or None
            The function, or a constant that stands for one. None stands for the state's first
            coordinate.
        shape : tuple of int, optional
            The shape that the function must return. By default any will do.
        when : bool, default True
            Where it is false the function need not be called, and the value is arbitrary.

        Returns
        -------
        array
            The traced value, or a plain number if it is constant.

        Raises
        ------
        ProblemError
            If the function returns another shape.
        """
        if function is None:
            return cast(Array, np.ravel(self.state)[0])
        if not callable(function):
            return cast(Array, function.item() if shape == () else function[()])
        if isinstance(function, ByAge) and (ages := self._ages) is not None:
            is_old = function.is_old(self.problem, ages, ages[sum(room_of(self.problem))])
            old, young = (
                self.evaluate(x, shape, when=when) for x in (function.old, function.young)
            )
            return where(is_old, old, young)
        for replaced, value in self._replaced:
            if replaced is function:
                return value
        bound = self.problem.bound(function)
        value = self._recorder.evaluate(bound, self.state, self.time, when)
        found = np.shape(value)
        if shape is None or found == shape:
            return value
        # A number and an array of one number may stand for each other.
        if np.prod(found) == np.prod(shape) == 1:
            return folded(np.reshape(Traced.of(self._recorder.graph, value), shape))  # type: ignore[arg-type]
        ambiguity.check_shape(bound, self.problem.example_state(), shape)
        raise ProblemError(
            f"{bound.subject} returned {describe_shape(found)}, but must return "
            f"{describe_shape(shape)}. The state, as `start` gives it, is "
            f"{describe_shape(np.shape(self.state))}."
        )

    def steered(
        self, step: Callable[["Position"], Move], normal: Callable[[int, Array], Numeric]
    ) -> Move:
        """Take a step with other values in place of its normal draws.

        Every call sees the same draws, so calls can differ in the normals alone.

        Parameters
        ----------
        step : callable
            The step to take from here, such as another backend's `step`.
        normal : callable
            `normal(k, draw)` gives the value to use for draw number k, if that draw is normal.

        Returns
        -------
        Move
            What `step` gave.
        """
        with self._recorder.graph.steering(normal):
            return step(self)

    def call(
        self, routine: Routine, inputs: Iterable[ArrayLike], outputs: int, when: Numeric = True
    ) -> list[Array]:
        """Call a routine, which the lanes do one at a time.

        Parameters
        ----------
        routine : Routine
            The compiled function, as from `fkrare.compiled.routine`.
        inputs : iterable of array_like
            Its inputs, which are flattened and joined in order.
        outputs : int
            How many numbers it writes.
        when : bool, default True
            Where it is false the call is skipped, and the outputs are arbitrary.

        Returns
        -------
        list
            A traced number for each output.
        """
        return list(routines.call(self._recorder.graph, routine, list(inputs), outputs, when))

    def require(self, condition: Numeric, message: str) -> None:
        """Stop the run with a `ProblemError` if a condition ever fails.

        Parameters
        ----------
        condition : bool or array of bool
            What must hold, in every element, at every step.
        message : str
            The error's text. The state and the time are added after its first sentence.
        """
        self._recorder.require(condition, message)


def recorder_of(position: Position) -> Recorder:
    return position._recorder


def clocks_of(position: Position) -> Clocks | None:
    return position._clocks


def ages_of(position: Position) -> Array | None:
    return position._ages


def timer_clocks_of(position: Position) -> TimerClocks | None:
    return position._timer_clocks


def is_armed(position: Position) -> Numeric:
    """Whether `before` counts. It does not until an excursion has left it."""
    return position._armed


def pause_of(position: Position) -> Array | None:
    """The next of `fk.simulate`'s times, which the step must not pass, if there are any."""
    return position._pause


def is_replaced(position: Position, function: Function) -> bool:
    return any(replaced is function for replaced, _ in position._replaced)
