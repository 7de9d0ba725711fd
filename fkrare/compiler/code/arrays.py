"""The loops for `graph.operations.ARRAY_OPERATIONS`."""

import functools
from abc import ABC
from collections.abc import Callable

import numpy as np

from fkrare.compiler.code.allocation import resolved
from fkrare.compiler.code.assembly import DOUBLE, SSAValue, Word
from fkrare.compiler.code.storage import Memory, Storage
from fkrare.compiler.code.vectors import Vector
from fkrare.compiler.graph.nodes import Node

_SIDE_BY_SIDE = 8
"""Sums that one loop takes at once, since each addition must wait for the one before."""


class ArrayCode(Storage, ABC):
    """Writes gathers, sums and products of arrays. Each element is a vector over the lanes."""

    def _emit_gather(self, node: Node) -> None:
        if node.size is None:
            self._values[node] = self.value(node.operands[0], node.detail)
            return
        places = node.detail
        if _has_several_sources(node):  # its table then has words of the scratch memory
            vectors = (self.code.width * np.arange(each.size or 1) for each in node.operands)
            starts = map(self._in_scratch, node.operands)
            places = np.concatenate(list(map(np.add, starts, vectors)))[places]
        self._tables[node] = self.constants.add(places, np.int64)
        if node in self._plan.stored:
            self._store(node)

    def _gathered(self, node: Node, k: Word) -> Vector:
        place = self.code.read(self._table(node), k)
        if _has_several_sources(node):
            return self._load(Memory(self._frame.scratch, 1), place, node)
        return self.value(node.operands[0], place)

    def _taken(self, table: Node, index: Vector) -> Vector:
        """Each lane's own entry of a table. Plain loads are seldom slower than a gather."""
        code = self.code
        table = resolved(table)
        # The index is clipped, as an unused or faulty lane must not read outside the table.
        places = index.clipped(0.0, (table.size or 1) - 1.0).places()
        memory = self._memory(table)
        if memory is None:
            start = self._table(table)
            return code.from_lanes(lambda lane: code.read(start, places[lane], DOUBLE))
        return code.from_lanes(
            lambda lane: code.read(code.at(memory.start, places[lane], memory.step), lane, DOUBLE)
        )

    def _sums(self, node: Node, length: int, term: Callable[[SSAValue, SSAValue], Vector]) -> None:
        """Element j of the node is the sum of ``term(j, k)`` for k up to `length`, in order."""
        code = self.code
        target = self._allocate(node)
        size = node.size or 1
        together = min(size, _SIDE_BY_SIDE)

        def some_sums(first: SSAValue) -> None:
            # The last few overlap those before, rather than run past the end.
            rows = [code.add(code.smaller(first, size - together), j) for j in range(together)]

            def add_terms(k: SSAValue, *sums: SSAValue) -> list[SSAValue]:
                return [
                    (Vector(code, s) + term(j, k)).value for j, s in zip(rows, sums, strict=True)
                ]

            # Sums start from -0.0, which alone leaves every number unchanged when added.
            sums = code.for_(length, add_terms, *[code.literal(-0.0).value] * together)
            for j, total in zip(rows, sums, strict=True):
                code.put(Vector(code, total), code.at(target.start, j, target.step))

        code.for_(size, some_sums, step=together)

    def _entry(self, matrix: Node, row: SSAValue, length: int, column: SSAValue) -> Vector:
        return self.value(matrix, self.code.add(self.code.mul(row, length), column))

    def _emit_sum(self, node: Node) -> None:
        length = node.detail
        self._sums(node, length, lambda j, k: self._entry(node.operands[0], j, length, k))

    def _emit_matmul(self, node: Node) -> None:
        # `a` is (rows, inner) and `b` is (inner, columns), both flat and in row-major order.
        (a, b), inner = node.operands, node.detail
        columns = (b.size or 1) // inner
        if columns > 1:
            self._by_rows(node, inner, columns, 0)
        else:
            self._sums(node, inner, lambda j, k: self._entry(a, j, inner, k) * self.value(b, k))

    def _emit_row_products(self, node: Node) -> None:
        rows, inner = node.detail
        columns = (node.size or 1) // rows
        self._by_rows(node, inner, columns, inner * columns)

    def _by_rows(self, node: Node, inner: int, columns: int, apart: int) -> None:
        """A stretch of a row of the product stays in registers, and shares each load from `a`.

        The matrices that the rows are multiplied by lie so far `apart` in `b`.
        """
        code = self.code
        target = self._allocate(node)
        a, b = node.operands
        # AVX-512 has 32 vector registers in place of 16, so twice as many sums fit.
        together = min(columns, _SIDE_BY_SIDE * (2 if code.has_mask_registers else 1))

        def stretch(row: SSAValue, first: SSAValue) -> None:
            first = code.smaller(first, columns - together)
            corner = code.add(code.mul(row, apart), first)

            def add_terms(k: SSAValue, *sums: SSAValue) -> list[SSAValue]:
                left = self._entry(a, row, inner, k)
                start = code.add(code.mul(k, columns), corner)
                rights = (self.value(b, code.add(start, j)) for j in range(together))
                return [
                    left.intrinsic("fmuladd", right, Vector(code, total)).value
                    for right, total in zip(rights, sums, strict=True)
                ]

            sums = code.for_(inner, add_terms, *[code.literal(-0.0).value] * together)
            start = code.at(target.start, code.add(code.mul(row, columns), first), target.step)
            for j, total in enumerate(sums):
                code.put(Vector(code, total), code.at(start, j, target.step))

        def one_row(row: SSAValue) -> None:
            code.for_(columns, functools.partial(stretch, row), step=together)

        code.for_((a.size or 1) // inner, one_row)

    def _emit_cumsum(self, node: Node) -> None:
        code = self.code
        target = self._allocate(node)
        length = node.detail

        def add_term(first: SSAValue, k: SSAValue, total: SSAValue) -> list[SSAValue]:
            place = code.add(first, k)
            running = Vector(code, total) + self.value(node.operands[0], place)
            code.put(running, code.at(target.start, place, target.step))
            return [running.value]

        def one_row(first: SSAValue) -> None:
            code.for_(length, functools.partial(add_term, first), code.literal(-0.0).value)

        code.for_(node.size or 1, one_row, step=length)


def _has_several_sources(gather: Node) -> bool:
    return len(gather.operands) > 1 or gather.operands[0].size is None
