"""Where the nodes' values are while a function is written: in registers, or in memory."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.compiler.code.allocation import Allocation, resolved
from fkrare.compiler.code.assembly import DOUBLE, POINTER, SSAValue, Word
from fkrare.compiler.code.vectors import Builder, Vector
from fkrare.compiler.code.workspace import Constants
from fkrare.compiler.graph.nodes import Node

_HOISTED_CONSTANTS = 48
"""This many constants are loaded once for all blocks. More would only spill from registers."""
NULL = SSAValue(POINTER, "null")


@attrs.frozen
class Memory:
    """An array whose element k is the vector at word ``k * step`` from `start`."""

    start: SSAValue
    step: Word


@attrs.define(eq=False)
class Arguments:
    """What the function was given. `live` is false in a block's unused lanes."""

    inputs: Memory
    constants: SSAValue
    scratch: SSAValue
    live: Vector
    context: SSAValue = NULL
    generator: SSAValue = NULL


class Storage(ABC):
    """Keeps track of where each node's value is, and loads or computes it on demand.

    A single number is a vector in a register. An array is in the input rows, in scratch memory or
    among the constants, or else is computed an element at a time where it is used. `ready` may give
    the memory of variates that were made beforehand.
    """

    def __init__(self, code: Builder, plan: Allocation, frame: Arguments) -> None:
        self.code = code
        self.constants = Constants()
        self.scratch_words = 0
        self.ready: dict[Node, Memory] = {}
        self.settings: list[tuple[int, int, NDArray[np.intp]]] = []
        """For each setting: its index among the constants, its array's number, and its places."""
        self._plan = plan
        self._frame = frame
        self._hoisted = 0
        self._values: dict[Node, Vector] = {}
        self._offsets: dict[Node, int] = {}
        self._tables: dict[Node, int] = {}

    @abstractmethod
    def _element(self, node: Node, k: Word, seen: dict[Node, Vector]) -> Vector:
        """Compute a number, or element k of an array, from the node's operands."""

    def value(self, node: Node, k: Word = 0, seen: dict[Node, Vector] | None = None) -> Vector:
        """A number, or element k of an array. `seen` has the elements k that are made already."""
        node = resolved(node)
        seen = {} if seen is None else seen
        if node.operation in ("constant", "setting"):
            return self._constant(node, k)
        if node.size is None:
            return self._values[node]
        if node not in seen:
            memory = self._memory(node)
            seen[node] = self._load(memory, k, node) if memory else self._element(node, k, seen)
        return seen[node]

    def copy(self, nodes: Sequence[Node], target: Memory, first: int = 0) -> None:
        """Write the nodes' elements one after another."""
        for node in nodes:
            self._fill(target, first, node.size, functools.partial(self.value, node))
            first += node.size or 1

    def room(self, words: int) -> Memory:
        """New scratch memory."""
        return self._scratch(self._reserve(words))

    def _reserve(self, words: int) -> int:
        offset = self.scratch_words
        self.scratch_words += -(-words // 8) * 8  # whole cache lines
        return offset

    def _scratch(self, offset: int) -> Memory:
        return Memory(self.code.at(self._frame.scratch, offset), self.code.width)

    def _allocate(self, node: Node, spare: int = 0) -> Memory:
        self._offsets[node] = self._reserve((node.size or 1) * self.code.width + spare)
        return self._scratch(self._offsets[node])

    def _store(self, node: Node) -> None:
        self._fill(self._allocate(node), 0, node.size, lambda k: self._element(node, k, {}))

    def _in_scratch(self, node: Node) -> int:
        """The offset of the node in the scratch memory, or of a copy that is made now."""
        if (node := resolved(node)) in self._offsets:
            return self._offsets[node]
        offset = self._reserve((node.size or 1) * self.code.width)
        self.copy([node], self._scratch(offset))
        return offset

    def _memory(self, node: Node) -> Memory | None:
        if node.operation == "input":
            rows = self._frame.inputs
            return Memory(self.code.at(rows.start, node.detail, rows.step), rows.step)
        return self._scratch(self._offsets[node]) if node in self._offsets else self.ready.get(node)

    def _load(self, memory: Memory, k: Word, node: Node) -> Vector:
        # Memory holds only doubles, so a flag is stored as 0 or 1.
        vector = self.code.get(self.code.at(memory.start, k, memory.step))
        return vector != 0 if node.flag else vector

    def _fill(
        self, target: Memory, first: int, size: int | None, element: Callable[[Word], Vector]
    ) -> None:
        code = self.code
        start = self.code.at(target.start, first, target.step)
        if size is None:
            code.put(element(0), start)
        else:
            code.for_(size, lambda k: code.put(element(k), code.at(start, k, target.step)))

    def _address(self, address: int, owner: object = None) -> SSAValue:
        """An address, read from the constants so that the code is the same for any address."""
        index = self.constants.add(address, np.uint64, owner)
        return self.code.read(self._frame.constants, index, POINTER)

    def _table(self, node: Node) -> SSAValue:
        if node not in self._tables:
            self._tables[node] = self._placed(node)
        return self.code.at(self._frame.constants, self._tables[node])

    def _placed(self, node: Node) -> int:
        """The index of a constant or a setting, which is added to the constants."""
        if node.is_constant:
            return self.constants.add(node.detail, np.float64)
        first = self.constants.add(np.zeros(node.size or 1), np.float64)
        self.settings.append((first, node.detail[0], np.array(node.detail[1])))
        return first

    def _constant(self, node: Node, k: Word) -> Vector:
        code = self.code
        if node.size is not None:
            vector = code.splat(code.read(self._table(node), k, DOUBLE))
            return vector != 0 if node.flag else vector
        if node.flag:
            return code.literal(node.detail)
        self._hoisted += 1
        with code.at_entry() if self._hoisted <= _HOISTED_CONSTANTS else contextlib.nullcontext():
            return code.splat(code.read(self._frame.constants, self._placed(node), DOUBLE))
