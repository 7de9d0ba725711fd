"""Numbers and arrays that record what NumPy does to them.

A `Traced` holds an ordinary array of *slots*, each of which names one element of one node. So
NumPy itself does all slicing, reshaping and stacking, views alias as they should, and none of it
costs anything until the elements are computed with.

An operation on constants is done at once (constant folding). So a result that is annotated as an
`Array` may be a `Traced`, an ordinary array, or a plain number where it has no axes.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, SupportsIndex, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fkrare.compiler.graph.nodes import Graph, Node, Untraceable
from fkrare.compiler.graph.operations import OPERATIONS, compute
from fkrare.typing import Array

Slots = NDArray[np.int64]
_SHIFT = 32
"""A slot is a node's index, shifted up by this much, plus a place in that node."""
_CHOICES = ("where", "maximum", "minimum")
"""The operations whose value is one of their last two operands."""
_AxisIndex = SupportsIndex | slice | EllipsisType | Array | Sequence[int] | None
Index = _AxisIndex | tuple[_AxisIndex, ...]

if TYPE_CHECKING:
    # A `Traced` goes wherever an array does, so the type checker is told that it is one.
    # Its methods that take less than an array's do are marked where they are defined.
    class _ActsAsArray(NDArrayOperatorsMixin, Array): ...  # type: ignore[misc]

else:
    _ActsAsArray = NDArrayOperatorsMixin


class Traced(_ActsAsArray):
    """A number or an array, in every lane at once, that is not known until the code runs."""

    __slots__ = ("graph", "slots")
    rules: ClassVar[dict[str, Callable[..., object]]] = {}
    """How to record NumPy's functions, by name. `array_functions` fills it."""

    def __init__(self, graph: Graph, slots: ArrayLike) -> None:
        self.graph = graph
        self.slots = np.asarray(slots)

    @classmethod
    def of(cls, graph: Graph, value: object) -> "Traced":
        """From a node, or from any rectangular nest of numbers, traced or not."""
        return value if isinstance(value, Traced) else cls(graph, _slots(graph, value))

    @property  # type: ignore[misc]
    def shape(self) -> tuple[int, ...]:
        return tuple(self.slots.shape)

    @property
    def ndim(self) -> int:
        return self.slots.ndim

    @property
    def size(self) -> int:
        return self.slots.size

    @property
    def flat(self) -> Iterator[Any]:  # type: ignore[override]
        return iter(Traced(self.graph, self.slots.ravel()))

    @property
    def sources(self) -> list[Node]:
        """The nodes that its elements are in."""
        if not self.slots.ndim:
            return [self.graph.nodes[int(self.slots) >> _SHIFT]]
        indices = sorted(set((self.slots.ravel() >> _SHIFT).tolist()))
        return [self.graph.nodes[index] for index in indices]

    @property
    def is_flag(self) -> bool:
        return all(node.flag for node in self.sources)

    @property
    def node(self) -> Node:
        """One node with all its elements in order."""
        graph, sources = self.graph, self.sources
        if not self.ndim and sources[0].size is None:
            return sources[0]
        flat = self.slots.ravel()
        size = flat.size if self.ndim else None
        if len(sources) == 1 and np.array_equal(flat, _slots(graph, sources[0])) and self.ndim:
            return sources[0]
        # Each element's place in the sources, if those are laid end to end.
        starts = np.cumsum([0, *(node.size or 1 for node in sources)])
        which = np.searchsorted([node.index for node in sources], flat >> _SHIFT)
        places = starts[which] + (flat & ((1 << _SHIFT) - 1))
        if all(node.is_constant for node in sources):
            values = [np.ravel(node.detail) for node in sources] or [np.zeros(0)]
            joined = values[0] if len(values) == 1 else np.concatenate(values)
            return graph.constant(joined[places if self.ndim else places[0]])
        if len(sources) == 1 and sources[0].operation == "setting":
            number, own = sources[0].detail
            return graph.setting(number, np.take(own, places if self.ndim else places[0]))
        return graph.node(
            "gather",
            *sources,
            detail=places if self.ndim else int(places[0]),
            size=size,
            flag=all(node.flag for node in sources),
            continuous=all(node.continuous for node in sources),
        )

    @property
    def pieces(self) -> list[Node]:
        """Its elements in order: a node for each if they are few, and else one for them all."""
        if self.size > self.graph.unroll:
            return [self.node]
        return [Traced(self.graph, slot).node for slot in self.slots.flat]

    def plain(self) -> Any:
        """A float, a bool or an ordinary array if it is constant, and else itself."""
        if not all(node.is_constant for node in self.sources):
            return self
        value = self.node.detail
        return value.reshape(self.shape).copy() if self.ndim else value

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Index) -> Any:  # type: ignore[override]
        return folded(Traced(self.graph, self.slots[key]))

    def __setitem__(self, key: Index, value: object) -> None:  # type: ignore[override]
        self.slots[key] = _slots(self.graph, value)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:  # type: ignore[override]
        """An array of objects, on which NumPy can do plain arithmetic element by element."""
        if dtype is not None and np.dtype(dtype) != object:
            self._refuse_concrete()
        objects = np.empty(self.size, dtype=object)
        for index, item in enumerate(self.flat):
            objects[index] = item
        return objects.reshape(self.shape)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any
    ) -> object:
        (out,) = options.pop("out", (None,))
        result = self.rules["ufunc"](ufunc, method, *inputs, **options)
        if out is None or not np.ndim(out) or not isinstance(out, Traced):
            return result
        out[...] = result
        return out

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        args: Iterable[object],
        kwargs: Mapping[str, object],
    ) -> object:
        rule = self.rules.get(function.__name__)
        return rule(*args, **kwargs) if rule else self.rules["objects"](function, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return self.rules["attribute"](self, name)

    def __bool__(self) -> NoReturn:
        raise Untraceable("a backend's step cannot branch on a traced value; use np.where")

    def _refuse_concrete(self, *_: object) -> NoReturn:
        raise Untraceable("it needs a traced value as a plain number")

    __float__ = __int__ = __index__ = __hash__ = _refuse_concrete  # type: ignore[assignment]

    def __round__(self) -> Array:
        return apply("rint", self)

    def __deepcopy__(self, memo: object) -> "Traced":
        return Traced(self.graph, self.slots.copy())


# Checks such as `isinstance(x, numbers.Real)` then accept a traced number.
numbers.Real.register(Traced)


def _slots(graph: Graph, value: object) -> Slots:
    """The slots of a node, or of a nest of numbers, whose plain ones become constant nodes."""
    if isinstance(value, Traced):
        return value.slots
    if isinstance(value, Node):
        first = value.index << _SHIFT
        return np.asarray(first if value.size is None else first + np.arange(value.size))
    if isinstance(value, int | float):
        return _slots(graph, graph.constant(value))
    if graph_of(value) is not None:
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(items, Traced):
            return items.slots
        return np.array([_slots(graph, item) for item in cast("Iterable[object]", items)])
    array = np.asarray(value)
    if array.dtype.kind not in "biufO" or (array.dtype == object and not _are_real(array)):
        raise Untraceable(f"it computes with {type(value).__name__}, which is not a real number")
    if not array.size:
        return np.zeros(array.shape, np.int64)
    return _slots(graph, graph.constant(array)).reshape(array.shape)


def _are_real(objects: Array) -> bool:
    return all(isinstance(item, int | float | np.number | np.bool_) for item in objects.flat)


def graph_of(*values: object) -> Graph | None:
    """The graph of the first traced value in a nest of lists, tuples and arrays of objects."""
    for value in values:
        if isinstance(value, Traced):
            return value.graph
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.ravel().tolist()
        if isinstance(value, list | tuple) and (graph := graph_of(*value)) is not None:
            return graph
    return None


def folded(value: Traced) -> Array:
    """The value as a plain number if it is a single constant, and otherwise unchanged."""
    return value if value.ndim else value.plain()


def assembled(graph: Graph, pieces: list[Node], shape: tuple[int, ...]) -> Traced:
    """The reverse of `Traced.pieces`."""
    slots = [np.ravel(_slots(graph, piece)) for piece in pieces] or [np.zeros(0, np.int64)]
    return Traced(graph, np.concatenate(slots).reshape(shape).copy())


def apply(name: str, *operands: ArrayLike, library: str | None = None) -> Array:
    """One of `OPERATIONS`, broadcast as in NumPy. `library` is as in `compute`."""
    graph = graph_of(*operands)
    if graph is None:
        return compute(name, *operands, library=library)
    arrays = [_slots(graph, operand) for operand in operands]
    if not any(array.ndim for array in arrays):
        node = _operate(graph, name, [Traced(graph, each).node for each in arrays], library)
        return node.detail if node.is_constant else Traced(graph, node.index << _SHIFT)
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    # A large array is one node, with single numbers left unexpanded. A small one is unrolled.
    if math.prod(shape) > graph.unroll:
        arrays = [a.reshape(()) if a.size == 1 else np.broadcast_to(a, shape) for a in arrays]
        if graph.rows_alike and (shared := _once_each(graph, name, arrays, library)) is not None:
            return np.reshape(shared, shape)
        groups: Iterable[list[Node]] = [[Traced(graph, array).node for array in arrays]]
    else:
        groups = ([Traced(graph, slot).node for slot in each] for each in _zipped(arrays))
    pieces = [_operate(graph, name, nodes, library) for nodes in groups]
    if len(pieces) == 1 and pieces[0].size is None and shape:  # a choice of one number for all
        return Traced(graph, np.full(shape, _slots(graph, pieces[0])))
    return folded(assembled(graph, pieces, shape))


def _once_each(graph: Graph, name: str, arrays: list[Slots], library: str | None) -> Array | None:
    """The flat result from the distinct operands alone, or None if few are repeated."""
    table = np.stack([each.ravel() for each in arrays if each.ndim], axis=1)
    _, firsts, places = np.unique(table, return_index=True, return_inverse=True, axis=0)
    # Spreading the results out again has a cost, so at least half the work must be saved.
    if 2 * len(firsts) > len(table):
        return None
    distinct = (Traced(graph, each.ravel()[firsts] if each.ndim else each) for each in arrays)
    result: Array = Traced.of(graph, apply(name, *distinct, library=library))[places.ravel()]
    return result


def _zipped(arrays: list[Slots]) -> Iterable[tuple[np.int64, ...]]:
    """The operands' slots for each element of the broadcast result."""
    return np.broadcast(*arrays) if len(arrays) > 1 else ((slot,) for slot in arrays[0].flat)


def _operate(graph: Graph, name: str, nodes: list[Node], library: str | None) -> Node:
    """The node for one operation, after type conversion, constant folding and simplification."""
    flags = OPERATIONS[name].flags
    # A choice between flags is a flag. Their maximum is `or`, and their minimum is `and`.
    if name in _CHOICES and nodes[-1].flag and nodes[-2].flag:
        flags = "takes"
        name = {"maximum": "logical_or", "minimum": "logical_and"}.get(name, name)
    nodes = [
        _converted(graph, node, flag=flags == "takes" or (name == "where" and k == 0))
        for k, node in enumerate(nodes)
    ]
    if all(node.is_constant for node in nodes):
        with np.errstate(all="ignore"):
            return graph.constant(compute(name, *(node.detail for node in nodes), library=library))
    if (simpler := _simplified(graph, name, nodes)) is not None:
        return simpler
    # A choice has a continuous law only if both sides do: max(x, 0) has an atom at 0.
    spread = all(n.continuous for n in nodes[-2:]) if name in _CHOICES else _any_continuous(nodes)
    return graph.node(
        name,
        *nodes,
        detail=library,
        size=max((node.size for node in nodes if node.size is not None), default=None),
        flag=bool(flags),
        continuous=spread and OPERATIONS[name].partials is not None,
    )


def _any_continuous(nodes: list[Node]) -> bool:
    return any(node.continuous for node in nodes)


def _converted(graph: Graph, node: Node, *, flag: bool) -> Node:
    """A flag counts 0 or 1, and a number is true unless it is 0."""
    if node.flag == flag:
        return node
    if node.is_constant:
        return graph.constant(np.asarray(node.detail, dtype=bool if flag else float))
    zero = graph.nodes[0]
    if flag:
        return graph.node("not_equal", node, zero, size=node.size, flag=True)
    return graph.node("where", node, graph.constant(1.0), zero, size=node.size)


def _simplified(graph: Graph, name: str, nodes: list[Node]) -> Node | None:
    """A simpler node by the laws of logic, or None.

    Arithmetic such as 1 * x is left alone, so that other constants give the same code.
    """
    known = [node.detail if node.flag and isinstance(node.detail, bool) else None for node in nodes]
    if name == "where":
        condition, first, second = nodes
        if known[0] is not None or first is second:
            return second if known[0] is False else first
        # Python's `and` and `or` arrive as choices, which would hide the shape of a set.
        if first.flag and (second is condition or known[2] is False):
            return _operate(graph, "logical_and", [condition, first], None)
        if first.flag and (first is condition or known[1] is True):
            return _operate(graph, "logical_or", [condition, second], None)
        # The mirror images of those two forms are found by swapping the sides.
        negated = condition.operation == "logical_not" and condition.operands[0] in (first, second)
        if known[1] is False or known[2] is True or negated:
            opposite = _operate(graph, "logical_not", [condition], None)
            return _operate(graph, name, [opposite, second, first], None)
    if name in ("logical_and", "logical_or"):
        # A constant either decides the result, or leaves it to the other operand.
        for k in (0, 1):
            if known[k] is not None:
                return nodes[k if known[k] == (name == "logical_or") else 1 - k]
        return nodes[0] if nodes[0] is nodes[1] else None
    if name == "logical_not" and nodes[0].operation == name:
        return nodes[0].operands[0]
    return None


def real(value: ArrayLike) -> Array:
    """Numbers as doubles: a truth value counts 0 or 1."""
    if not isinstance(value, Traced):
        return cast(Array, np.asarray(value, dtype=float) if np.ndim(value) else float(value))  # type: ignore[arg-type]
    if not any(node.flag for node in value.sources):
        return value
    pieces = [_converted(value.graph, piece, flag=False) for piece in value.pieces]
    return folded(assembled(value.graph, pieces, value.shape))


def flag(value: ArrayLike) -> Array | bool:
    """Numbers as truth values."""
    if not isinstance(value, Traced):
        return np.asarray(value, dtype=bool) if np.ndim(value) else bool(value)
    return folded(value) if value.is_flag else apply("not_equal", value, 0.0)


def where(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Array:
    """As `np.where`, but a single number stays one."""
    if isinstance(condition, bool | np.bool_) and np.shape(if_true) == np.shape(if_false):
        return cast(Array, if_true if condition else if_false)
    return apply("where", condition, if_true, if_false)
