"""Sums, products of matrices and look-ups: unrolled for a small array, and a loop for a large one.

Sums are taken in NumPy's own order, since the last bit of ten times 0.1 may decide an event.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, apply, folded, graph_of, real, where
from fkrare.typing import Array, Numeric

_PAIRWISE_BLOCK, _PARTIAL_SUMS = 128, 8
"""The longest block in NumPy's pairwise summation, and the number of partial sums in a block."""
_UNROLLED_PRODUCTS = 256
"""The most multiplications to write out for a product of matrices. More take longer to compile."""
_CHOSEN_ENTRIES = 4
"""A table this short is quicker to choose from than to load from."""

Fold = Callable[[Traced], Array]
"""Reduces the last axis."""
Axes = int | tuple[int, ...] | None


def traced(*values: object) -> list[Traced]:
    """All the values as `Traced`. At least one of them must be traced already."""
    graph = graph_of(*values)
    assert graph is not None
    return [Traced.of(graph, value) for value in values]


def _array_node(name: str, shape: tuple[int, ...], detail: object, *operands: Array) -> Traced:
    """One node for a row of `ARRAY_OPERATIONS`, seen as an array of the given shape."""
    graph = cast(Traced, operands[0]).graph
    nodes = [Traced.of(graph, real(operand)).node for operand in operands]
    spread = name != "take" and any(node.continuous for node in nodes)
    size = math.prod(shape) if shape or name != "take" else None
    node = graph.node(name, *nodes, detail=detail, size=size, continuous=spread)
    return Traced(graph, Traced.of(graph, node).slots.reshape(shape))


def reduce(fold: Fold, values: ArrayLike, axis: Axes = None, keepdims: bool = False) -> Array:
    """Move the axes to the end, merge them into one, and fold it."""
    (x,) = traced(values)
    axes = (
        list(range(x.ndim)) if axis is None else sorted(np.ravel(axis) % max(x.ndim, 1))[: x.ndim]
    )
    rest = [length for k, length in enumerate(x.shape) if k not in axes]
    length = math.prod(x.shape[k] for k in axes)
    moved = np.moveaxis(x.slots, axes, range(-len(axes), 0)).reshape(*rest, length)
    slots = Traced.of(x.graph, fold(Traced(x.graph, moved))).slots.copy()
    return folded(Traced(x.graph, np.expand_dims(slots, tuple(axes)) if keepdims else slots))


def in_order(x: Traced) -> Array:
    """The sum from left to right."""
    if not x.shape[-1]:
        return np.zeros(x.shape[:-1])
    if x.shape[-1] > 1 and x.size > x.graph.unroll:
        return _array_node("sum", x.shape[:-1], x.shape[-1], x)
    return functools.reduce(operator.add, (real(x[..., k]) for k in range(x.shape[-1])))


def pairwise(x: Traced) -> Array:
    """The sum as NumPy takes it along memory: halved into blocks, each in eight partial sums."""
    length = x.shape[-1]
    graph = x.graph
    if length < _PARTIAL_SUMS:
        return in_order(x)
    whole = length - length % _PARTIAL_SUMS
    edges = [*_block_starts(0, length), whole]
    # All blocks at once, the shorter ones padded with slot 0, which is the constant 0.
    slots = np.zeros((*x.shape[:-1], len(edges) - 1, max(np.diff(edges))), np.int64)
    for block, (first, last) in enumerate(itertools.pairwise(edges)):
        slots[..., block, : last - first] = x.slots[..., first:last]
    columns = np.swapaxes(slots.reshape(*slots.shape[:-1], -1, _PARTIAL_SUMS), -1, -2)
    sums = Traced.of(graph, in_order(Traced(graph, columns)))
    # The eight partial sums of each block are added as a balanced tree.
    while sums.shape[-1] > 1:
        sums = sums[..., ::2] + sums[..., 1::2]
    blocks: list[Array] = [sums[..., block, 0] for block in range(len(edges) - 1)]
    # Fewer than eight elements are left over, and they go one by one onto the last block.
    blocks[-1] = sum((x[..., k] for k in range(whole, length)), blocks[-1])
    pending = iter(blocks)

    def joined(count: int) -> Array:
        if count <= _PAIRWISE_BLOCK:
            return next(pending)
        return joined(_first_half(count)) + joined(count - _first_half(count))

    return joined(length)


def _first_half(count: int) -> int:
    """Where NumPy splits a long sum: at the middle, rounded down to a multiple of eight."""
    return count // 2 - count // 2 % _PARTIAL_SUMS


def _block_starts(first: int, count: int) -> list[int]:
    if count <= _PAIRWISE_BLOCK:
        return [first]
    half = _first_half(count)
    return _block_starts(first, half) + _block_starts(first + half, count - half)


def total(x: ArrayLike, axis: Axes = None, keepdims: bool = False) -> Array:
    """As `np.sum`, which on a C-ordered array sums pairwise only along the last axis."""
    along_memory = axis is None or np.ndim(axis) or axis in (-1, np.ndim(x) - 1)
    return reduce(pairwise if along_memory else in_order, x, axis, keepdims)


def folding(name: str, empty: float | None = None) -> Fold:
    """The fold by an operation whose order matters little, so that a long axis can be halved.

    `empty` is its value on no elements, if it has one.
    """

    def fold(x: Traced) -> Array:
        if not x.shape[-1]:
            if empty is None:
                raise Untraceable(f"it takes the {name} of nothing")
            return np.full(x.shape[:-1], empty)
        while x.shape[-1] > x.graph.unroll:
            half = x.shape[-1] // 2
            paired = apply(name, x[..., :half], x[..., half : 2 * half])
            x = cast(Traced, np.concatenate([paired, x[..., 2 * half :]], axis=-1))
        return functools.reduce(functools.partial(apply, name), np.moveaxis(x, -1, 0))

    return fold


def any_true(x: Traced) -> Array:
    x = Traced.of(x.graph, x if x.is_flag else x != 0)
    # A large array's flags are counted, since there is a loop for sums and none for logic.
    return in_order(x) > 0 if x.size > x.graph.unroll else folding("logical_or", False)(x)


def all_true(x: Traced) -> Array:
    x = Traced.of(x.graph, x if x.is_flag else x != 0)
    if x.size > x.graph.unroll:
        none_false: Array = in_order(cast(Traced, apply("logical_not", x))) == 0
        return none_false
    return folding("logical_and", True)(x)


def accumulate(name: str, x: ArrayLike, axis: int | None = None) -> Array:
    """The running values of an operation along an axis, as `np.cumsum` gives for "add"."""
    (x,) = traced(x)
    if axis is None:
        x = cast(Traced, np.ravel(x))
        axis = 0
    last = np.moveaxis(real(x), axis, -1)
    if name == "add" and x.size > x.graph.unroll:
        return np.moveaxis(_array_node("cumsum", last.shape, last.shape[-1], last), -1, axis)
    steps = itertools.accumulate(np.moveaxis(last, -1, 0), functools.partial(apply, name))
    return np.moveaxis(traced(x, list(steps))[1], 0, axis)


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    a, b = traced(left, right)
    if not (0 < a.ndim <= 2 and 0 < b.ndim <= 2):
        raise Untraceable("it multiplies arrays that are neither vectors nor matrices")
    if a.shape[-1] != len(b):
        raise ValueError(f"matrices of the shapes {a.shape} and {b.shape} cannot be multiplied")
    shape = (*a.shape[:-1], *b.shape[1:])
    inner = len(b)
    graph = a.graph
    if graph.rows_alike and a.ndim == 2 and (shared := _from_common_row(a, b)) is not None:
        return np.reshape(shared, shape)
    few = math.prod(shape) * inner <= _UNROLLED_PRODUCTS and inner <= graph.unroll
    few = few and not any(node.operation == "setting" for node in (*a.sources, *b.sources))
    if not (few or graph.is_scalar):
        return _array_node("matmul", shape, inner, a, b)
    rows = np.reshape(a, (-1, inner))
    columns = np.reshape(b, (inner, -1)).T
    entries = [in_order(row * column) for row in rows for column in columns]
    return folded(Traced(graph, Traced.of(graph, entries).slots.reshape(shape)))


def _from_common_row(a: Traced, b: Array) -> Array | None:
    """`a @ b` as the product for one common row, plus that for each row's differences from it.

    `a` has the shape (m, k). The common row has each column's majority slot, or else 0. The result
    has the shape (m, n), or is None if this would save less than a third of the multiplications.
    """
    graph = a.graph
    b = np.reshape(b, (len(b), -1))
    common = np.zeros(len(b), np.int64)  # slot 0 is the constant 0
    for column, slots in enumerate(a.slots.T):
        distinct, counts = np.unique(slots, return_counts=True)
        common[column] = distinct[counts.argmax()] if 2 * counts.max() > len(a) else 0
    changed = a.slots != common
    if 3 * (changed.sum() + len(b)) > 2 * a.size:
        return None
    row = Traced(graph, common)
    counts = changed.sum(axis=1)
    changes = Traced(graph, np.zeros((len(a), b.shape[1]), np.int64))
    # Rows with equally many differences make a rectangular array, and so one node.
    for count in np.unique(counts[counts > 0]).tolist():
        (rows,) = np.nonzero(counts == count)
        columns = np.nonzero(changed[rows])[1].reshape(len(rows), count)
        differences = a[rows[:, np.newaxis], columns]
        shared = common[columns] != 0
        differences[shared] = differences[shared] - row[columns[shared]]
        shape = len(rows), b.shape[1]
        changes[rows] = _array_node("row_products", shape, columns.shape, differences, b[columns])
    (used,) = np.nonzero(common)
    return changes + matmul(row[used], b[used]) if len(used) else changes


def take(table: ArrayLike, index: ArrayLike) -> Array:
    """Entries of a flat table. A place outside it gives its nearest end."""
    table, index = traced(table, index)
    if not isinstance(places := index.plain(), Traced):
        entries: Array = table[np.clip(places, 0, len(table) - 1).astype(int)]
        return entries
    constant = not isinstance(table.plain(), Traced)
    if len(table) <= _CHOSEN_ENTRIES or (table.graph.is_scalar and not constant):
        entry = np.broadcast_to(table[:1], (*index.shape, 1))[..., 0]
        for place in range(1, len(table)):
            entry = where(index >= place, table[place], entry)
        return entry
    if not index.ndim or index.size > index.graph.unroll:
        return _array_node("take", index.shape, None, table, index)
    return np.reshape(
        Traced.of(table.graph, [take(table, each) for each in index.flat]), index.shape
    )


def count_below(edges: Array, x: Numeric, *, strictly: bool) -> Array:
    """How many of some increasing edges are below x, by bisection if they are many."""
    beyond = np.less if strictly else np.less_equal
    if len(edges) <= 2 * _CHOSEN_ENTRIES:
        return sum((real(beyond(edge, x)) for edge in edges), np.zeros(np.shape(x))[()])
    count: Numeric = 0.0
    # The count's binary digits are found from the highest down, so every lane does the same work.
    for power in reversed(range(len(edges).bit_length())):
        trial = count + 2.0**power
        edge = edges[int(trial) - 1] if isinstance(trial, float) else take(edges, trial - 1)
        count = where((trial <= len(edges)) & beyond(edge, x), trial, count)
    return cast(Array, count)
