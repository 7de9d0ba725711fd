"""The record of a traced computation: straight-line arithmetic on one particle."""

import contextlib
import ctypes
import enum
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NoReturn

import attrs
import numpy as np


class Kind(enum.Enum):
    """What a node holds. The values are LLVM's names for the types."""

    REAL = "double"
    FLAG = "i1"
    BITS = "i64"


class Untraceable(Exception):
    """The function needs a concrete value, or is too large to trace."""


@attrs.frozen(eq=False)
class Node:
    """One operation. Its operands are earlier nodes, or constants."""

    index: int
    operation: str
    kind: Kind
    operands: tuple[Any, ...] = attrs.field(repr=False)  # written out, a graph is exponential
    detail: Any


@attrs.frozen(eq=False)
class Routine:
    """A C function that the lanes call one by one, for what cannot be traced.

    Its signature is ``void(double *inputs, double *outputs, void *data, bitgen_t *generator)``.
    `owner` keeps its code alive, and `cost` is a rough time per call in nanoseconds.
    """

    address: int
    owner: object
    data: np.ndarray[Any, Any]
    cost: float

    def __call__(self, inputs: Any, outputs: int, rng: np.random.Generator) -> Any:
        """Call it from Python, for an array of that many outputs."""
        arguments, results = np.array(inputs, dtype=float), np.zeros(outputs)
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(self.address)
        memory = (array.ctypes.data for array in (arguments, results, self.data))
        with np.errstate(all="ignore"):
            function(*memory, rng.bit_generator.ctypes.bit_generator)
        return results


@attrs.define(eq=False)
class Path:
    """One way through a function's branches: the decisions forced on it, and those it met."""

    forced: dict[Node, bool]
    met: list[Node] = attrs.Factory(list)


class Graph:
    """Nodes in the order of their making, each distinct computation once."""

    MAX_DECISIONS = 64

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Node] = {}
        self.routines: list[Routine] = []
        self.draws = 0
        self.path: Path | None = None
        self.node_limit: float = float("inf")
        self.refusal: str | None = None
        self.matches_libm = False
        self.normal: Callable[[int, Any], Any] | None = None
        self._steered_from: int | None = None

    def node(self, operation: str, kind: Kind, *operands: Any, detail: Hashable = None) -> Node:
        # repr tells 0.0 from -0.0, and makes NaN equal to itself.
        key = (operation, kind, detail, *(o if isinstance(o, Node) else repr(o) for o in operands))
        if key not in self._known:
            if len(self.nodes) >= self.node_limit:
                self.refuse("it has too many operations to unroll")
            self._known[key] = Node(len(self.nodes), operation, kind, operands, detail)
            self.nodes.append(self._known[key])
        return self._known[key]

    def next_draw(self) -> int:
        """A number that keeps a random node apart from every earlier one on its path."""
        self.draws += 1
        return self.draws

    @contextlib.contextmanager
    def steering(self, normal: Callable[[int, Any], Any]) -> Iterator[None]:
        """Pass normal draws through `normal`, numbering all draws as the first such block did."""
        if self._steered_from is None:
            self._steered_from = self.draws
        latest, self.draws, self.normal = self.draws, self._steered_from, normal
        try:
            yield
        finally:
            self.draws, self.normal = max(self.draws, latest), None

    def decide(self, condition: Node) -> bool:
        """Which way the path being traced takes at a branch on `condition`."""
        if self.path is None:
            self.refuse("a backend's step cannot branch on a traced value; use np.where")
        if condition in self.path.forced:
            return self.path.forced[condition]
        if condition not in self.path.met:
            if len(self.path.met) + len(self.path.forced) >= self.MAX_DECISIONS:
                self.refuse("it loops on a condition of the state")
            self.path.met.append(condition)
        return True

    def refuse(self, reason: str) -> NoReturn:
        """Give up the trace. The reason is kept, in case the traced code swallows the error."""
        self.refusal = self.refusal or reason
        raise Untraceable(reason)

    def needed_for(self, results: list[Any]) -> list[Node]:
        """The nodes that `results` depend on, in an order in which they can be computed."""
        needed = {result for result in results if isinstance(result, Node)}
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(operand for operand in node.operands if isinstance(operand, Node))
        return [node for node in self.nodes if node in needed]
