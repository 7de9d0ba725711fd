"""A user's function as an expression, for plugins that must reason about it."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.code.emit import compile_routine
from fkrare.compiler.fallback import Fallback
from fkrare.compiler.graph import affine, derivatives, margins, tapes
from fkrare.compiler.graph.bounds import bounds_of, reading
from fkrare.compiler.graph.evaluation import from_inputs, inputs
from fkrare.compiler.graph.intervals import hull
from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS
from fkrare.compiler.graph.traced import Traced, apply, assembled, real
from fkrare.compiler.randomness import only_given_rng
from fkrare.compiler.reading.calls import takes_traced
from fkrare.compiler.reading.tracing import Trace, trace
from fkrare.compiler.routines import Routine
from fkrare.compiler.thresholds import Part, Thresholds
from fkrare.errors import ProblemError
from fkrare.problems.functions import Function, UserFunction
from fkrare.problems.numbers import Floats

Shape = tuple[int, ...]


def _with_numpy(name: str, *operands: Any) -> Any:
    if name == "take":
        return ARRAY_OPERATIONS[name].function(None, *operands)
    return apply(name, *operands) if name != "square" else np.square(*operands)


def _as_numbers(results: Traced) -> Traced:
    """With a node for each, even if they came from a constant array."""
    return assembled(results.graph, results.pieces, results.shape)


def bound(function: Function | UserFunction, parameters: Mapping[str, Any] | None) -> UserFunction:
    known = isinstance(function, UserFunction)
    return function if known else UserFunction.inspect(function, "given", parameters or {})  # type: ignore[return-value, arg-type]


def traced_alone(function: UserFunction, shape: Shape, graph: Graph) -> Trace:
    """In a graph whose inputs are the state's coordinates, and then the time."""
    if function.takes_rng:
        raise Untraceable("it draws random numbers")
    with only_given_rng(function):
        return trace(graph, function, inputs(graph, 0, shape), inputs(graph, math.prod(shape)))


def is_arithmetic(nodes: list[Node]) -> bool:
    return not any(node.operation in ("loop", "call") for node in nodes)


@attrs.frozen(eq=False, slots=False)  # a slot would make a digest work out what is cached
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
        parameters: Mapping[str, Any] | None = None,
    ) -> "Formula":
        """Trace a function of states of this shape, or raise `ProblemError` with the obstacle.

        For one of a problem's own functions give ``problem.bound(function)``, which has the
        parameters, and knows which numbers are integers.
        """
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
        return self._results.shape

    @takes_traced
    def evaluate(self, state: Any, time: Any = 0.0, apply: Callable[..., Any] = _with_numpy) -> Any:
        """The value, or a flat list of them, on a sequence with an item for each coordinate.

        ``apply(name, *operands)`` does each operation, which has the name of NumPy's or SciPy's
        function, so the items may be arrays, intervals or derivatives. Constants are floats and
        bools, and the table of a "take" is an array.
        """
        values: dict[Node, Any] = {}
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
        graph, rows = self._results.graph, []
        variables = inputs(graph, 0, (self._size + 1,)).pieces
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
        graph, count = Graph(unroll=math.inf), self._size + 1
        corners = map(from_inputs, inputs(graph, 0, (2, count)))
        found = bounds_of(needed_for(self._results.sources), *corners)
        # Round-off could otherwise leave the two ends of a narrow interval in the wrong order.
        ends = [hull(map(real, found[piece])) for piece in self._results.pieces]
        return Formula(Traced.of(graph, ends).T.reshape(2, *self.shape), 2 * count)

    def linear_parts(self) -> tuple["Formula", Floats, Floats]:
        """A formula g, a matrix and a vector that give this as ``g(matrix @ x + vector)``.

        The rows are the largest parts of the formula that are linear in its variables.
        """
        results, matrix = affine.factored(self._results, self._size + 1)
        return Formula(results, len(matrix)), matrix[:, :-1], matrix[:, -1]

    def margins(self) -> "Formula":
        """Of a predicate: for each alternative that its set is a union of, how well that holds.

        A margin is negative outside its own set, and grows toward it.
        """
        graph, (condition,) = self._results.graph, self._results.pieces
        return Formula(Traced.of(graph, margins.margins_of(graph, condition)), self._size)

    def compared(
        self,
        level: float,
        side: int,
        face: Callable[["Formula", float, int, bool], Part],
        join: Callable[[bool, tuple[Part, ...]], Part],
    ) -> Part | bool:
        """Take apart the set where the value is at least `level`, or at most if `side` is -1.

        Parameters
        ----------
        level, side : number
        face : function
            ``face(formula, level, side, strict)`` makes a threshold that comes apart no further.
        join : function
            ``join(every, parts)`` makes the intersection of some parts if `every`, or their union.

        Returns
        -------
        What those made, or a bool for the whole space or the empty set.
        """
        return Thresholds(face, join).compare(self, level, side, False)

    def to_numbers(self) -> Floats:
        """The formula as a flat array, which holds no code and can be saved."""
        head = self._size, len(self.shape), *self.shape
        return np.concatenate([head, tapes.written(self._results.pieces)])

    @classmethod
    def from_numbers(cls, numbers: Floats) -> "Formula":
        """The reverse of `to_numbers`. Other numbers raise `ValueError`."""
        size, axes = map(int, numbers[:2])
        shape = tuple(map(int, numbers[2 : 2 + axes]))
        return cls(np.reshape(tapes.read(numbers[2 + axes :], size + 1), shape), size)  # type: ignore[arg-type]

    @property
    def operation(self) -> tuple[Any, ...]:
        """Of a formula for one number: the name of its last operation, and then its operands.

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


def routine_of(function: Function | Formula, example: Any) -> Routine:
    """A function or a formula of states like `example` as a routine, for other routines to call.

    Its inputs are a time and the state. Its outputs are 1 if it failed, else 0, and the value.
    """
    graph, shape = Graph(), np.shape(example)
    time, state = inputs(graph, 0), inputs(graph, 1, shape)
    if isinstance(function, Formula):
        value, checks = function.evaluate(np.ravel(state), time), []
    else:
        given = bound(function, None)
        with only_given_rng(given, lambda: given.evaluate(example, 0.0, None)):
            try:
                found = trace(graph, given, state, time)
            except Untraceable:
                return Fallback(given, example).routine
        value, checks = found.value, found.reading.checks
    failed = np.logical_not(np.all(Traced.of(graph, [True, *checks])))
    return compile_routine(graph, [Traced.of(graph, failed).node, *Traced.of(graph, value).pieces])
