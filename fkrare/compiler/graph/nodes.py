"""The graph itself: nodes in the order of their making, each distinct computation once."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.typing import Array, Numeric

_UNROLLED = 16
"""Arrays up to this size get a node for each element, which keeps them in registers."""

Steering = Callable[[int, Array], Numeric]
"""From a draw's number and its standard normal value, to the value to use instead."""


class Untraceable(Exception):
    """The graph cannot express something. The message is a clause that says what.

    `advice` is a sentence on what to write instead, and `place` names the line.
    """

    def __init__(self, clause: str, advice: str = "") -> None:
        super().__init__(clause)
        self.advice = advice
        self.place = ""


@attrs.frozen(eq=False)
class Scope:
    """The body of a loop, whose nodes have a new value in each round."""

    depth: int


TOP = Scope(0)


@attrs.frozen(eq=False)
class Node:
    """One operation on earlier nodes. Its value is a number, or a flat array of `size` of them.

    Most operations are rows of `operations.OPERATIONS`. The others are the sources of values:
    constant, input, variate and sample (see `draws`), call, and carry, loop and result (see
    `loops`). A setting is a constant that is given only when the code is run: its detail is the
    number of an array, and the places in it.

    `detail` is whatever else the operation needs, such as a constant's value or an input's number.
    If `flag` is set the value is true or false, and otherwise it is a double.
    """

    index: int
    operation: str
    operands: tuple["Node", ...] = attrs.field(repr=False)  # written out, a graph is exponential
    detail: Any
    size: int | None
    flag: bool
    scope: Scope
    continuous: bool
    """Whether a draw gives it a continuous law, so that its last bit almost never matters."""

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"


class Graph:
    """The nodes of a computation, in which equal subexpressions are shared (hash consing).

    Node 0 is the constant 0. Arrays of up to `unroll` elements get a node for each, so with
    `unroll=math.inf` every node is a single number.
    """

    def __init__(self, unroll: float = _UNROLLED) -> None:
        self.nodes: list[Node] = []
        self.unroll = unroll
        self.scope = TOP
        self.exact: set[Node] = set()
        """Nodes that must round as Python's do, since a decision may hang on their last bit."""
        self.rough: set[Node] = set()
        """Nodes that may round differently, even if they are in `exact` too."""
        self.draws = 0
        """The number of the last draw on the path that is being traced."""
        self.normal: Steering | None = None
        self.rows_alike = False
        """Whether to look for work that the rows of an array share. See `with_rows_alike`."""
        self._known: dict[Hashable, Node] = {}
        self._steered_from: int | None = None
        self.constant(0.0)

    @property
    def is_scalar(self) -> bool:
        return math.isinf(self.unroll)

    def node(
        self,
        operation: str,
        *operands: Node,
        detail: object = None,
        size: int | None = None,
        flag: bool = False,
        scope: Scope | None = None,
        continuous: bool = False,
    ) -> Node:
        """The node for this computation, which is made only if there is none yet.

        By default it is in the innermost loop that an operand is in.
        """
        scope = scope or max((each.scope for each in operands), key=_depth, default=TOP)
        key = (operation, operands, _key(detail), size, flag, scope)
        if key not in self._known:
            node = Node(len(self.nodes), operation, operands, detail, size, flag, scope, continuous)
            self._known[key] = node
            self.nodes.append(node)
        return self._known[key]

    def constant(self, value: ArrayLike) -> Node:
        if type(value) in (bool, float):
            return self.node("constant", detail=value, flag=type(value) is bool)
        array: Array = np.asarray(value)
        flag = array.dtype == bool
        flat = array.astype(bool if flag else float).ravel()
        if array.ndim:
            return self.node("constant", detail=flat, size=flat.size, flag=flag)
        return self.node("constant", detail=flat.item(), flag=flag)

    def setting(self, number: int, places: ArrayLike) -> Node:
        """The elements at `places` of array `number`, which is given when the code is run."""
        flat = tuple(np.ravel(places).tolist())
        return self.node(
            "setting", detail=(number, flat), size=len(flat) if np.ndim(places) else None
        )

    @contextlib.contextmanager
    def with_rows_alike(self) -> Iterator[None]:
        """Compute only once what rows have in common, which may change the rounding."""
        self.rows_alike = True
        try:
            yield
        finally:
            self.rows_alike = False

    @contextlib.contextmanager
    def steering(self, normal: Steering) -> Iterator[None]:
        """Pass normal draws through `normal`, numbering all draws as the first such block did."""
        if self._steered_from is None:
            self._steered_from = self.draws
        latest = self.draws
        self.draws = self._steered_from
        self.normal = normal
        try:
            yield
        finally:
            self.draws = max(self.draws, latest)
            self.normal = None


def needed_for(
    results: Iterable[Node], operands: Callable[[Node], Iterable[Node]] = lambda node: node.operands
) -> list[Node]:
    """The nodes that `results` depend on, in an order in which they can be computed."""
    found = set(results)
    pending = list(found)
    while pending:
        fresh = set(operands(pending.pop())) - found
        found |= fresh
        pending += fresh
    # A node is made after its operands, so the order of making is a topological order.
    return sorted(found, key=lambda node: node.index)


def _depth(scope: Scope) -> int:
    return scope.depth


def _key(detail: object) -> Hashable:
    """A node's detail in a form that is equal only for identical values."""
    if isinstance(detail, np.ndarray):
        return detail.tobytes()
    # repr tells 0.0 from -0.0, and makes NaN equal to itself.
    return repr(detail) if isinstance(detail, float) else detail
