"""A user's function as an expression, for plugins that must reason about it."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.code.emit import compile_routine
from fkrare.compiler.fallback import Fallback
from fkrare.compiler.graph import affine, derivatives, encoding, margins
from fkrare.compiler.graph.bounds import bounds_of, reading
from fkrare.compiler.graph.evaluation import from_inputs, inputs
from fkrare.compiler.graph.intervals import hull
from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS, OPERATIONS
from fkrare.compiler.graph.traced import Traced, apply, assembled, real
from fkrare.compiler.randomness import only_given_rng
from fkrare.compiler.reading.calls import takes_traced
from fkrare.compiler.reading.tracing import Trace, trace
from fkrare.compiler.routines import Routine
from fkrare.compiler.thresholds import Part, Thresholds
from fkrare.errors import ProblemError
from fkrare.functions.user_function import UserFunction
from fkrare.typing import Floats, Function, Numeric, Shape, State

_LEAPING = {"where", "copysign", "fmod", "take", "arctan2", "tan", "gamma", "psi"}
"""The operations that can leap or have poles, beside those that change only in steps."""


def _with_numpy(name: str, *operands: Numeric) -> ArrayLike:
    if name == "take":
        return ARRAY_OPERATIONS[name].function(None, *operands)
    return apply(name, *operands) if name != "square" else np.square(operands[0])


def _as_numbers(results: Traced) -> Traced:
    """The results with a node for each, even if they came from a constant array."""
    return assembled(results.graph, results.pieces, results.shape)


def _may_leap(node: Node) -> bool:
    name, operands = reading(node)
    if name in ("divide", "power"):
        second = operands[1]
        return not (second.is_constant and (name == "divide" or second.detail > 0))
    return name in _LEAPING or (name in OPERATIONS and OPERATIONS[name].partials is None)


def _switch(graph: Graph, node: Node) -> tuple[ArrayLike | None, bool]:
    """What changes where a node leaps or bends, if it can, and whether it is level between."""
    name = node.operation
    operands = [Traced.of(graph, each) for each in node.operands]
    if name in OPERATIONS and OPERATIONS[name].partials is None:
        return Traced.of(graph, node), True
    match name:
        case "maximum" | "minimum":
            return operands[0] < operands[1], False
        case "absolute" | "copysign" | "arctan2":
            return sum(2.0**k * (each < 0) for k, each in enumerate(operands)), False
        case "fmod":
            return np.trunc(operands[0] / operands[1]), False
        case "take":
            return np.floor(operands[1]), True
    return None, False


def bound(
    function: Function | UserFunction, parameters: Mapping[str, object] | None
) -> UserFunction:
    """The function with its parameters, unless it has them already."""
    known = isinstance(function, UserFunction)
    return function if known else UserFunction.inspect(function, "given", parameters or {})  # type: ignore[return-value, arg-type]


def traced_alone(function: UserFunction, shape: Shape, graph: Graph) -> Trace:
    """Trace a function into a graph whose inputs are the coordinates, and then the time."""
    if function.takes_rng:
        raise Untraceable("it draws random numbers")
    with only_given_rng(function):
        return trace(graph, function, inputs(graph, 0, shape), inputs(graph, math.prod(shape)))


def is_arithmetic(nodes: list[Node]) -> bool:
    """Whether there is no loop or routine among the nodes, as the passes on formulas need."""
    return not any(node.operation in ("loop", "call") for node in nodes)


@attrs.frozen(eq=False, slots=False)
class Formula:
    """A deterministic function of the state and the time, with its branches written as `where`.

    Its *variables* are the state's coordinates, and then the time.
    """

    _results: Traced = attrs.field(repr=False, converter=_as_numbers)
    _size: int = attrs.field(repr=False)

    @classmethod
    def of(
        cls,
        function: Function | UserFunction,
        shape: tuple[int, ...],
        parameters: Mapping[str, object] | None = None,
    ) -> "Formula":
        """Trace a function into a formula.

        Parameters
        ----------
        function : callable
            A function of the state, and by name of `t` and any of `parameters`. For one of a
            problem's own give `problem.bound(function)`, which has the parameters, and knows which
            numbers are integers.
        shape : tuple of int
            The shape of the state.
        parameters : dict, optional
            Values for the function's other arguments, by name.

        Returns
        -------
        Formula
            The function as an expression.

        Raises
        ------
        ProblemError
            If the function draws, loops on the state, or cannot be traced. The message names the
            obstacle.
        """
        # Every array is unrolled, so that each node of a formula is a single number.
        graph = Graph(unroll=math.inf)
        try:
            results = Traced.of(
                graph, traced_alone(bound(function, parameters), shape, graph).value
            )
            if not is_arithmetic(needed_for(results.sources)):
                raise Untraceable("it loops on a condition of the state, or calls compiled code")
        except Untraceable as reason:
            raise ProblemError(str(reason)) from None
        return cls(results, math.prod(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the formula's value."""
        return self._results.shape

    @property
    def is_continuous(self) -> bool:
        """Whether it has no operation that can leap, such as `%`, a branch or a pole."""
        nodes = needed_for(self._results.sources, lambda node: reading(node)[1])
        return not any(map(_may_leap, nodes))

    @takes_traced
    def evaluate(
        self, state: State, time: object = 0.0, apply: Callable[..., Any] = _with_numpy
    ) -> Any:
        """The formula's value, in NumPy's arithmetic or in another.

        Parameters
        ----------
        state : sequence
            An item for each coordinate. The items may be numbers or arrays, or anything else that
            `apply` takes, such as intervals.
        time : float, default 0.0
            The time, which may be of the same kind as those items.
        apply : callable, optional
            `apply(name, *operands)` does each operation, which has the name of NumPy's or SciPy's
            function. Constants are floats and bools, and the table of a "take" is an array. By
            default those functions themselves are used.

        Returns
        -------
        object or list
            The value, or a flat list of them if `shape` is not ().
        """
        values: dict[Node, object] = {}
        for node in needed_for(self._results.sources, lambda node: reading(node)[1]):
            if node.operation == "input":
                values[node] = time if node.detail == self._size else state[node.detail]
            elif node.is_constant:
                values[node] = node.detail
            else:
                name, operands = reading(node)
                values[node] = apply(name, *(values[each] for each in operands))
        results = [values[piece] for piece in self._results.pieces]
        return results if self.shape else results[0]

    def jacobian(self) -> "Formula":
        """The derivatives in the variables, which are along a new last axis."""
        graph = self._results.graph
        rows = []
        variables = inputs(graph, 0, (self._size + 1,)).pieces
        # Each row of the Jacobian is one pass of reverse-mode differentiation.
        for result in self._results.pieces:
            nodes = needed_for([result])
            adjoints = derivatives.reverse(
                nodes, derivatives.as_values(graph, nodes), {result: 1.0}, variables
            )
            rows.append([adjoints.get(each, 0.0) for each in variables])
        return Formula(np.reshape(Traced.of(graph, rows), (*self.shape, -1)), self._size)  # type: ignore[arg-type]

    def bounds(self) -> "Formula":
        """The least and the greatest value over a box, along a new first axis.

        Its state is the box's lowest corner and then its highest, each with all the variables.
        The bounds may be wider than need be, but close in on the value as the box shrinks.
        """
        graph = Graph(unroll=math.inf)
        count = self._size + 1
        corners = map(from_inputs, inputs(graph, 0, (2, count)))
        found = bounds_of(needed_for(self._results.sources), *corners)
        # Round-off could otherwise leave the two ends of a narrow interval in the wrong order.
        ends = [hull(map(real, found[piece])) for piece in self._results.pieces]
        return Formula(cast(Traced, Traced.of(graph, ends).T.reshape(2, *self.shape)), 2 * count)

    def linear_parts(self) -> tuple["Formula", Floats, Floats]:
        """A formula g, a matrix and a vector that give this as ``g(matrix @ x + vector)``.

        The rows are the largest parts of the formula that are linear in its variables.
        """
        results, matrix = affine.factored(self._results, self._size + 1)
        return Formula(results, len(matrix)), matrix[:, :-1], matrix[:, -1]

    def margins(self) -> "Formula":
        """For a predicate whose set is a union, how well the condition of each member holds.

        A margin is negative outside its own set, and grows toward it.
        """
        graph, (condition,) = self._results.graph, self._results.pieces
        return Formula(Traced.of(graph, margins.margins_of(graph, condition)), self._size)

    def switches(self) -> "Formula":
        """Numbers that change with time only in steps. While they hold, it is smooth in time."""
        graph = self._results.graph
        timed = set[Node]()
        found: list[ArrayLike] = [0.0]
        for node in needed_for(self._results.sources):
            is_time = node.operation == "input" and node.detail == self._size
            if is_time or not timed.isdisjoint(node.operands):
                switch, is_stepwise = _switch(graph, node)
                found += [] if switch is None else [real(switch)]
                timed |= set() if is_stepwise else {node}
        return Formula(Traced.of(graph, found), self._size)

    def compared(
        self,
        level: float,
        side: int,
        face: Callable[["Formula", float, int, bool], Part],
        join: Callable[[bool, tuple[Part, ...]], Part],
    ) -> Part | bool:
        """Take apart the set where the value is beyond a level, into unions and intersections.

        Parameters
        ----------
        level : float
            The threshold on the formula, which must be for one number.
        side : int
            It is 1 for the set where the value is at least `level`, and -1 for at most.
        face : callable
            `face(formula, level, side, strict)` makes a threshold that comes apart no further.
        join : callable
            `join(every, parts)` makes the intersection of some parts if `every`, or their union.

        Returns
        -------
        object or bool
            What those made, or True for the whole space and False for the empty set.
        """
        return Thresholds(face, join).compare(self, level, side, False)

    def to_numbers(self) -> Floats:
        """The formula as a flat array, which holds no code and can be saved."""
        head = self._size, len(self.shape), *self.shape
        return np.concatenate([head, encoding.written(self._results.pieces)])

    @classmethod
    def from_numbers(cls, numbers: Floats) -> "Formula":
        """Read back a formula that was saved.

        Parameters
        ----------
        numbers : array
            What `to_numbers` gave.

        Returns
        -------
        Formula
            The same formula.

        Raises
        ------
        ValueError
            If the numbers are not those of a formula.
        """
        size, axes = map(int, numbers[:2])
        shape = tuple(map(int, numbers[2 : 2 + axes]))
        return cls(np.reshape(encoding.read(numbers[2 + axes :], size + 1), shape), size)  # type: ignore[arg-type]

    @property
    def operation(self) -> tuple[Any, ...]:
        """The name of the last operation of a formula for one number, and then its operands.

        Each is a formula or a constant. A variable is ``("input", k)``, and a constant
        ``("constant", value)``.
        """
        return self._operation

    @functools.cached_property  # so that every level meets the same parts
    def _operation(self) -> tuple[Any, ...]:
        (node,), graph = self._results.pieces, self._results.graph
        if not node.operands:
            return node.operation, node.detail
        name, operands = reading(node)
        return name, *(
            x.detail if x.is_constant else Formula(Traced.of(graph, x), self._size)
            for x in operands
        )


def routine_of(function: Function | Formula, example: State) -> Routine:
    """Compile a function or a formula as a routine, for other routines to call.

    A function that cannot be traced gives a routine that calls it in Python.

    Parameters
    ----------
    function : callable or Formula
        A deterministic function of the state.
    example : array_like
        A state at which it can be called, which gives the shape of all states.

    Returns
    -------
    Routine
        Its inputs are a time and the state. Its outputs are 1 if it failed, else 0, and the value.
    """
    graph = Graph()
    shape = np.shape(example)
    time, state = inputs(graph, 0), inputs(graph, 1, shape)
    if isinstance(function, Formula):
        value = function.evaluate(np.ravel(state), time)
        checks = []
    else:
        given = bound(function, None)
        with only_given_rng(given, lambda seed: given.evaluate(example, 0.0, None)):
            try:
                found = trace(graph, given, state, time)
            except Untraceable:
                return Fallback(given, example).routine
        value = found.value
        checks = found.reading.checks
    failed = np.logical_not(np.all(Traced.of(graph, [True, *checks])))
    return compile_routine(graph, [Traced.of(graph, failed).node, *Traced.of(graph, value).pieces])
