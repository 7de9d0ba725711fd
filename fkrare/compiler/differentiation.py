"""`differentiate`: the derivatives of a user's function at a point."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.formulas import bound, is_arithmetic, traced_alone
from fkrare.compiler.graph import derivatives
from fkrare.compiler.graph.evaluation import from_inputs, values_of
from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.traced import Traced, graph_of, real
from fkrare.compiler.reading.calls import takes_traced
from fkrare.functions.user_function import UserFunction
from fkrare.typing import Array, Floats, Function, Numeric


@attrs.frozen(eq=False)
class Jacobian:
    """What `differentiate` gives. Without a `result`, the function could not be traced."""

    _function: UserFunction
    _shape: tuple[int, ...]
    _result: Traced | None

    @takes_traced
    def __call__(
        self, state: ArrayLike, time: Numeric = 0.0, scale: ArrayLike | None = None
    ) -> Array:
        graph = graph_of(state, time)
        point = np.append(Traced.of(graph, state) if graph else np.asarray(state, float), time)
        if self._result is not None:
            with np.errstate(all="ignore"):
                rows = self._rows(self._result.node, point)
            return np.reshape(Traced.of(graph, rows) if graph else rows, (*self._result.shape, -1))
        if graph:
            raise Untraceable(f"it differentiates {self._function}, which cannot be traced")
        lengths = np.broadcast_to(point if scale is None else scale, point.shape)
        # The derivative in the time is 0 for a function that does not take it.
        count = len(point) - (not self._function.takes_time)
        partials = derivatives.differences(
            lambda x: self._value(np.append(x, point[count:])), point[:count], lengths[:count]
        )
        return np.stack([*partials, np.zeros_like(partials[0])][: len(point)], -1)

    def _value(self, point: Floats) -> Floats:
        state = point[:-1].reshape(self._shape) if self._shape else float(point[0])
        return self._function.evaluate(state, float(point[-1]), None)

    def _rows(self, result: Node, point: Array) -> Array:
        """The Jacobian, of shape (values, variables), by automatic differentiation.

        Reverse mode takes a pass for each value, and forward mode one for each variable, so the
        mode with fewer passes is used.
        """
        nodes = needed_for([result])
        values = values_of(nodes, from_inputs(point))
        size = result.size or 1
        variables = {
            node: slice(node.detail, node.detail + node.size) if node.size else node.detail
            for node in nodes
            if node.operation == "input"
        }
        rows: Array = np.zeros((size, len(point)))
        rows = Traced.of(point.graph, rows) if isinstance(point, Traced) else rows
        if size <= len(point):
            for k in range(size):
                seed = 1.0 * (np.arange(size) == k) if result.size else 1.0
                adjoints = derivatives.reverse(nodes, values, {result: seed}, variables)
                for node, place in variables.items():
                    rows[k, place] = adjoints.get(node, 0.0)
        else:
            for k, direction in enumerate(np.eye(len(point))):
                seeds = {node: direction[place] for node, place in variables.items()}
                rows[:, k] = derivatives.forward(nodes, values, seeds).get(result, 0.0)
        return rows


@takes_traced
def differentiate(
    function: Function | UserFunction,
    shape: tuple[int, ...] = (),
    parameters: Mapping[str, object] | None = None,
) -> Jacobian:
    """The derivatives of a function of the state.

    They are exact for a function that can be traced, and otherwise are finite differences.

    Parameters
    ----------
    function : callable
        It takes the state, and by name `t` and any of `parameters`. For one of a problem's own,
        give `problem.bound(function)`.
    shape : tuple of int, default ()
        The shape of the state, which by default is a single number.
    parameters : dict, optional
        Values for the function's other arguments, by name.

    Returns
    -------
    callable
        `jacobian(state, time=0, scale=None)` gives an array with the shape of the function's value
        and one more axis, which has the derivative in each coordinate and then in the time. Finite
        differences are over a small part of `scale`, which by default is the size of each
        coordinate.
    """
    given = bound(function, parameters)
    graph = Graph()
    try:
        result = Traced.of(graph, real(traced_alone(given, shape, graph).value))
    except Untraceable:
        return Jacobian(given, shape, None)
    return Jacobian(given, shape, result if is_arithmetic(needed_for(result.sources)) else None)
