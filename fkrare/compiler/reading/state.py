"""All that one reading of a function has found so far."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.draws import Draw
from fkrare.compiler.graph.nodes import Graph, Node, Untraceable
from fkrare.compiler.graph.traced import Traced, flag, where
from fkrare.compiler.reading.heap import Heap
from fkrare.compiler.reading.values import (
    EXACT_TYPES,
    NARROW_TYPES,
    Value,
    describe,
    is_number,
    types_of,
)
from fkrare.functions.integers import EXACT_INTEGERS
from fkrare.typing import Array, Numeric

Call = Callable[["Reading", object, Sequence[object], Mapping[str, object]], object]
"""The type of `calls.call`, which is passed in because that module imports this one."""


@attrs.define
class Choices:
    """What a reading that failed has taught the next attempt."""

    rolls_ranges: bool = False
    """Whether a long `range` becomes a loop of the graph, and is not unrolled."""
    called: set[object] = attrs.Factory(set)
    """The functions of numba's that are to be called, and not read."""


class Retry(Exception):
    """The reading is to start again with its new `Choices`."""


@attrs.frozen(eq=False)
class Site:
    """A draw, for the guard to replay.

    `order` is its position among the function's draws. Those in one loop all have the position of
    the first, and each has a `note` node, which logs it in every round.
    """

    draw: Draw
    order: int
    note: Node | None


@attrs.define(eq=False)
class Reading:
    """The state of one attempt to read a function.

    Attributes
    ----------
    when : flag
        The lanes for which the function is wanted at all.
    whole_floats : bool
        Whether the state is an array whose whole numbers also serve as integers.
    checks : list
        Flags that are false in a lane where Python might raise an error, or give another value.
    sites : list
        The function's draws.
    cost : float
        A rough time in nanoseconds for Python to run the function. Each rule adds its share, and
        the guard divides its budget by the total to decide how many steps it replays.
    called : list
        The place of each call to numba's code.
    """

    graph: Graph
    heap: Heap
    when: Numeric
    whole_floats: bool
    choices: Choices
    _call: Call
    checks: list[Array] = attrs.Factory(list)
    sites: list[Site] = attrs.Factory(list)
    called: list[str] = attrs.Factory(list)
    cost: float = 0.0
    instructions: int = 0
    first_node: int = attrs.Factory(lambda self: len(self.graph.nodes), takes_self=True)
    first_in_loop: int = 0
    """How many draws there were before the outermost loop."""
    place: tuple[str, int] = ("", 0)
    """The file and line of the user's that is being read."""

    def call(self, function: object, /, *args: object, **kwargs: object) -> Any:
        """Read a call to any function, method or class, and give its value."""
        return self._call(self, function, args, kwargs)

    @property
    def active(self) -> Array | bool:
        """The lanes that are at the present instruction, as a flag."""
        return self.heap.conditions.flag(self.heap.active)

    @property
    def sound(self) -> Array:
        """The active lanes that are wanted and have failed no check. Only they loop or call."""
        return cast(Array, np.all(Traced.of(self.graph, [self.when, self.active, *self.checks])))

    def require(self, condition: ArrayLike) -> None:
        """Add a check, which a lane fails if it is active and any element of this is false."""
        holds = np.logical_or(np.all(condition), np.logical_not(self.active))
        if isinstance(holds, Traced) or not holds:
            self.checks.append(holds)

    def require_range(self, numbers: ArrayLike, kinds: tuple[type, ...]) -> None:
        """Add a check that integers of these types would not wrap round."""
        for limits in (np.iinfo(kind) for kind in kinds if kind in NARROW_TYPES):
            traced = Traced.of(self.graph, numbers)
            self.require((traced >= limits.min) & (traced <= min(limits.max, EXACT_INTEGERS)))

    def typed(self, result: Any, examples: Sequence[Any], mask: Traced | None = None) -> object:
        """A new traced result, with the types that the real operation gave for examples."""
        if isinstance(examples[0], list | tuple):
            items = zip(result, *examples, strict=True)
            return type(examples[0])(self.typed(item, each) for item, *each in items)
        kinds = types_of(*examples)
        array = isinstance(examples[0], np.ndarray)
        if not set(kinds) <= set(EXACT_TYPES) or not (is_number(examples[0]) or array):
            odd = next((k.__name__ for k in kinds if k not in EXACT_TYPES), describe(examples[0]))
            raise Untraceable(f"it computes in {odd}", "Use float64 or int64.")
        if np.shape(result) != np.shape(examples[0]):
            raise Untraceable("it calls a function in a form that cannot be traced")
        if set(kinds) <= {bool, np.bool_}:
            result = flag(result)
        self.require_range(result if mask is None else where(mask, result, 0.0), kinds)
        # In the example's memory order, which decides whether a later reshape is a view.
        slots = np.empty_like(examples[0], dtype=np.int64)
        slots[...] = Traced.of(self.graph, result).slots
        return self.value(Traced(self.graph, slots), kinds, array, mask)

    def value(
        self,
        traced: object,
        kinds: tuple[type, ...],
        array: bool = False,
        mask: Traced | None = None,
    ) -> object:
        """Wrap traced numbers as a `Value`. A finite constant becomes an ordinary number."""
        traced = Traced.of(self.graph, traced)
        if array:
            return self.heap.own(Value(traced, kinds, True, mask))
        number = traced.plain()
        if isinstance(number, Traced) or len(kinds) > 1 or not np.isfinite(number):
            return Value(Traced(self.graph, traced.slots.copy()), kinds)
        return kinds[0](number)

    def adopt(self, result: Any) -> object:
        """Take over a real function's result, so that its new arrays and lists may be changed."""
        if (
            type(result) is np.ndarray
            and result.flags.writeable
            and result.dtype.type in EXACT_TYPES
        ):
            # Integers that doubles cannot hold stay in an ordinary array.
            exact = result.dtype.kind not in "iu" or (abs(result) < EXACT_INTEGERS).all()
            return self.typed(result, [result]) if exact else result
        if type(result) in (list, tuple):
            return self.heap.own(type(result)(map(self.adopt, result)))
        return result
