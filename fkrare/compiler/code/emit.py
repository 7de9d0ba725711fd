"""The pass from a graph to LLVM instructions, which take one block of lanes through it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from llvmlite import ir

from fkrare.compiler.code import streams, workspace
from fkrare.compiler.code.plan import Plan, resolved
from fkrare.compiler.code.samplers import SAMPLERS
from fkrare.compiler.code.ufuncs import inner_loop
from fkrare.compiler.code.vectors import DOUBLE, POINTER, WORD, Builder, Value, Vector, machine_code
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import TOP, Graph, Node, Scope
from fkrare.compiler.graph.operations import OPERATIONS, function_of, whole_power
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.routines import Routine

_HOISTED_CONSTANTS = 48
"""The first few are loaded once for all blocks. More would only be spilled."""
_SIDE_BY_SIDE = 8
"""Sums that one loop takes at once, since each addition must wait for the one before."""
_C_NAMES = {"power": "pow", "gamma": "tgamma", "gammaln": "lgamma"}
_APART = 32
"""Words between a ufunc's arrays. NumPy takes other code, which rounds otherwise, if they are close."""


@attrs.frozen
class Memory:
    """An array whose element k is the vector at word ``k * step`` from `start`."""

    start: Value
    step: Any


@attrs.define(eq=False)
class Frame:
    """What the function was given, as LLVM values. `live` is false in a block's unused lanes."""

    inputs: Memory
    constants: Value
    scratch: Value
    live: Vector
    context: Value = None
    generator: Value = None


class Emitter:
    """`ready` may give the memory of variates that were made beforehand."""

    def __init__(
        self, code: Builder, plan: Plan, frame: Frame, constants: workspace.Constants
    ) -> None:
        self.code, self.constants, self.scratch_words = code, constants, 0
        self.ready: dict[Node, Memory] = {}
        self.note: Callable[[Node], None] | None = None
        self._plan, self._frame, self._hoisted = plan, frame, 0
        self._values: dict[Node, Vector] = {}
        self._offsets: dict[Node, int] = {}
        self._tables: dict[Node, int] = {}
        self._bodies: dict[Scope, list[Node]] = {}
        for node in plan.parts[0]:
            self._bodies.setdefault(node.scope, []).append(node)

    def run(self, part: int) -> None:
        self._compute([node for node in self._plan.parts[part] if node.scope is TOP])

    def reserve(self, words: int) -> int:
        """Room in the scratch memory, on a cache line of its own."""
        offset, self.scratch_words = self.scratch_words, self.scratch_words + -(-words // 8) * 8
        return offset

    def scratch(self, offset: int) -> Memory:
        return Memory(self.code.at(self._frame.scratch, offset), self.code.width)

    def copy(self, nodes: Sequence[Node], target: Memory, first: int = 0) -> None:
        """Write the nodes' elements one after another."""
        for node in nodes:
            self._fill(target, first, node.size, functools.partial(self.value, node))
            first += node.size or 1

    def address(self, address: int, owner: object = None) -> Value:
        return self.code.read(self._frame.constants, self.constants.add(address, np.uint64, owner))

    def value(self, node: Node, k: Any = 0, seen: dict[Node, Vector] | None = None) -> Vector:
        """A number, or element k of an array. `seen` has the elements k that are made already."""
        node, seen = resolved(node), {} if seen is None else seen
        if node.is_constant:
            return self._constant(node, k)
        if node.size is None:
            return self._values[node]
        if node not in seen:
            memory = self._memory(node)
            seen[node] = self._load(memory, k, node) if memory else self._element(node, k, seen)
        return seen[node]

    def _compute(self, nodes: list[Node]) -> None:
        for node in nodes:
            if (whole := getattr(self, f"_emit_{node.operation}", None)) is not None:
                whole(node)
            elif node.size is None:
                self._values[node] = self._element(node, 0, {})
            elif node in self._plan.stored:
                self._store(node, functools.partial(self._element, node, seen=None))

    def _memory(self, node: Node) -> Memory | None:
        if node.operation == "input":
            rows = self._frame.inputs
            return Memory(self.code.at(rows.start, node.detail, rows.step), rows.step)
        return self.scratch(self._offsets[node]) if node in self._offsets else self.ready.get(node)

    def _load(self, memory: Memory, k: Any, node: Node) -> Vector:
        vector = self.code.get(self.code.at(memory.start, k, memory.step))
        return vector != 0 if node.flag else vector

    def _fill(
        self, target: Memory, first: int, size: int | None, element: Callable[[Any], Vector]
    ) -> None:
        code, start = self.code, self.code.at(target.start, first, target.step)
        if size is None:
            code.put(element(0), start)
        else:
            code.for_(size, lambda k: code.put(element(k), code.at(start, k, target.step)))

    def _allocate(self, node: Node, spare: int = 0) -> Memory:
        self._offsets[node] = self.reserve((node.size or 1) * self.code.width + spare)
        return self.scratch(self._offsets[node])

    def _store(self, node: Node, element: Callable[[Any], Vector]) -> None:
        self._fill(self._allocate(node), 0, node.size, element)

    def _in_scratch(self, node: Node) -> int:
        """The offset of the node in the scratch memory, or of a copy that is made now."""
        if (node := resolved(node)) in self._offsets:
            return self._offsets[node]
        offset = self.reserve((node.size or 1) * self.code.width)
        self.copy([node], self.scratch(offset))
        return offset

    def _table(self, node: Node) -> Value:
        if node not in self._tables:
            self._tables[node] = self.constants.add(node.detail, np.float64)
        return self.code.at(self._frame.constants, self._tables[node])

    def _constant(self, node: Node, k: Any) -> Vector:
        code = self.code
        if node.size is not None:
            vector = code.splat(code.read(self._table(node), k, DOUBLE))
            return vector != 0 if node.flag else vector
        if node.flag:
            return code.literal(node.detail)
        self._hoisted += 1
        writer = code.entry if self._hoisted <= _HOISTED_CONSTANTS else code
        index = WORD(self.constants.add(node.detail, np.float64))
        address = writer.gep(self._frame.constants, [index], source_etype=WORD)
        return code.splat(writer.load(address, typ=DOUBLE), writer)

    def _element(self, node: Node, k: Any, seen: dict[Node, Vector] | None) -> Vector:
        name, seen = node.operation, {} if seen is None else seen
        if name == "gather":
            return self._gathered(node, k)
        if name == "take":
            return self._taken(node.operands[0], self.value(node.operands[1], k, seen))
        if name == "power" and self._plan.is_unrolled_power(node):
            base = self.value(node.operands[0], k, seen)
            return whole_power(base, node.operands[1].detail)  # type: ignore[no-any-return]
        operands = [self.value(each, k, seen) for each in node.operands]
        if name == "sample":
            return self._sampled(node.detail[0], *operands)
        if self._plan.calls_library(node):
            return self._from_c(name, operands) if node.detail else self._from_ufunc(name, operands)
        return OPERATIONS[name].code(*operands)  # type: ignore[misc, no-any-return]

    # Sources of values

    def _emit_constant(self, node: Node) -> None:
        """It is read where it is used."""

    _emit_carry = _emit_constant

    def _emit_input(self, node: Node) -> None:
        if node.size is None:
            self._values[node] = self._load(self._frame.inputs, node.detail, node)

    def _emit_variate(self, node: Node) -> None:
        code, (kind, _) = self.code, node.detail
        if node in self.ready:
            if node.size is None:
                self._values[node] = code.get(self.ready[node].start)
        elif node.size is not None:
            self.fill_variates(
                kind, self._allocate(node, streams.GROUP).start, node.size * code.width
            )
        else:
            pool = code.at(self._frame.context, workspace.POOLS[kind])
            with code.if_then(
                code.icmp_signed("==", code.read(pool, workspace.POOL), WORD(0)), False
            ):
                self.fill_variates(kind, pool, workspace.POOL)
                code.write(workspace.POOL, pool, workspace.POOL)
            left = code.sub(code.read(pool, workspace.POOL), WORD(code.width))
            code.write(left, pool, workspace.POOL)
            self._values[node] = code.get(code.at(pool, left))

    def fill_variates(self, kind: str, buffer: Value, count: Any) -> None:
        self.code.call_address(
            self.address(streams.filler(kind)[1]), self._frame.context, buffer, count
        )

    def _sampled(self, name: str, when: Vector, *parameters: Vector) -> Vector:
        code, frame = self.code, self._frame
        _, address, constants = _sampler(name, len(parameters))
        block, when = self.scratch(self.reserve(3 * code.width)), when & frame.live
        with code.if_then(when.any()):
            for row, vector in enumerate((when, *parameters)):
                code.put(vector, code.at(block.start, row, block.step))
            its_constants = self.address(workspace.address_of(constants))
            code.call_address(self.address(address), block.start, its_constants, frame.context)
        return code.get(block.start)

    def _emit_call(self, node: Node) -> None:
        code, (routine, _), (when, *given) = self.code, node.detail, node.operands
        counts = sum(each.size or 1 for each in given), node.size or 0
        blocks = self.scratch(self.reserve(counts[0] * code.width)), self._allocate(node)
        flat = [self.scratch(self.reserve(count)).start for count in counts]

        def move(
            source: Value, source_step: int, target: Value, target_step: int, count: int
        ) -> None:
            code.for_(
                count,
                lambda k: code.write(
                    code.read(code.at(source, k, source_step)), code.at(target, k, target_step)
                ),
            )

        def one_lane(left: Value) -> list[Value]:
            lane = code.cttz(left, ir.IntType(1)(True))
            move(code.at(blocks[0].start, lane), code.width, flat[0], 1, counts[0])
            data = self.address(workspace.address_of(routine.data))
            code.call_address(
                self.address(routine.address, routine), *flat, data, self._frame.generator
            )
            move(flat[1], 1, code.at(blocks[1].start, lane), code.width, counts[1])
            return [code.and_(left, code.sub(left, WORD(1)))]

        wanted = self.value(when) & self._frame.live
        with code.if_then(wanted.any()):
            self.copy(given, blocks[0])
            code.while_(
                lambda left: code.icmp_signed("!=", left, WORD(0)), one_lane, wanted.lanes_set()
            )

    def _emit_note(self, node: Node) -> None:
        if self.note is not None:
            self.note(node)

    # Loops

    def _emit_loop(self, node: Node) -> None:
        code, (scope, count) = self.code, node.detail
        pairs = list(zip(node.operands[:count], node.operands[count : 2 * count], strict=True))
        numbers = [(carry, update) for carry, update in pairs if carry.size is None]
        arrays = [(carry, update) for carry, update in pairs if carry.size is not None]
        for carry, _ in arrays:
            self.copy(carry.operands, self._allocate(carry))
        initial = [self.value(carry.operands[0]) for carry, _ in numbers]
        initial[0] &= self._frame.live  # the first carry is whether a lane is running

        def body(*values: Value) -> list[Value]:
            self._values |= {c: Vector(code, v) for (c, _), v in zip(numbers, values, strict=True)}
            self._compute(self._bodies[scope])
            following = [self.value(update).value for _, update in numbers]
            for carry, update in arrays:
                self.copy([update], self.scratch(self._offsets[carry]))
            return following

        code.while_(
            lambda running, *_: Vector(code, running).any(), body, *(v.value for v in initial)
        )

    def _emit_result(self, node: Node) -> None:
        if node.size is None:
            self._values[node] = self._values[node.operands[1]]
        else:
            self._offsets[node] = self._offsets[node.operands[1]]

    # Arrays

    def _emit_gather(self, node: Node) -> None:
        if node.size is None:
            self._values[node] = self.value(node.operands[0], node.detail)
            return
        places = node.detail
        if len(node.operands) > 1 or node.operands[0].size is None:
            width = self.code.width
            words = [
                self._in_scratch(each) + width * np.arange(each.size or 1) for each in node.operands
            ]
            places = np.concatenate(words)[places]
        self._tables[node] = self.constants.add(places, np.int64)
        if node in self._plan.stored:
            self._store(node, functools.partial(self._gathered, node))

    def _gathered(self, node: Node, k: Any) -> Vector:
        place = self.code.read(self._table(node), k)
        if len(node.operands) > 1 or node.operands[0].size is None:
            return self._load(Memory(self._frame.scratch, 1), place, node)
        return self.value(node.operands[0], place)

    def _taken(self, table: Node, index: Vector) -> Vector:
        code, table = self.code, resolved(table)
        assert table.size
        places = index.clipped(0.0, table.size - 1.0).places()
        if table.is_constant:
            return code.from_lanes(lambda lane: code.read(self._table(table), places[lane], DOUBLE))
        memory = self._memory(table)
        assert memory is not None
        return code.from_lanes(
            lambda lane: code.read(code.at(memory.start, places[lane], memory.step), lane, DOUBLE)
        )

    def _sums(self, node: Node, length: int, term: Callable[[Value, Value], Vector]) -> None:
        """Element j of the node is the sum of ``term(j, k)`` for k up to `length`, in order."""
        code, target = self.code, self._allocate(node)
        assert node.size
        size, together = node.size, min(node.size, _SIDE_BY_SIDE)

        def some_sums(first: Value) -> None:
            # The last few overlap those before, rather than run past the end.
            rows = [
                code.add(code.smaller(first, size - together), WORD(j)) for j in range(together)
            ]

            def add_terms(k: Value, *sums: Value) -> list[Value]:
                return [code.fadd(s, term(j, k).value) for j, s in zip(rows, sums, strict=True)]

            sums = code.for_(length, add_terms, *[code.literal(-0.0).value] * together)
            for j, total in zip(rows, sums, strict=True):
                code.put(Vector(code, total), code.at(target.start, j, target.step))

        code.for_(size, some_sums, step=together)

    def _place(self, row: Value, length: int, column: Value) -> Value:
        return self.code.add(self.code.mul(row, WORD(length)), column)

    def _emit_sum(self, node: Node) -> None:
        (x,), length = node.operands, node.detail
        self._sums(node, length, lambda j, k: self.value(x, self._place(j, length, k)))

    def _emit_matmul(self, node: Node) -> None:
        code, (a, b), inner = self.code, node.operands, node.detail
        columns = (b.size or 1) // inner

        def term(j: Value, k: Value) -> Vector:
            row, column = code.udiv(j, WORD(columns)), code.urem(j, WORD(columns))
            return self.value(a, self._place(row, inner, k)) * self.value(
                b, self._place(k, columns, column)
            )

        self._sums(node, inner, term)

    def _emit_cumsum(self, node: Node) -> None:
        code, target, length = self.code, self._allocate(node), node.detail

        def add_term(first: Value, k: Value, total: Value) -> list[Value]:
            place = code.add(first, k)
            running = Vector(code, total) + self.value(node.operands[0], place)
            code.put(running, code.at(target.start, place, target.step))
            return [running.value]

        def one_row(first: Value) -> None:
            code.for_(length, functools.partial(add_term, first), code.literal(-0.0).value)

        code.for_(node.size, one_row, step=length)

    # Libraries

    def _from_c(self, name: str, operands: list[Vector]) -> Vector:
        function = _C_NAMES.get(name, name.replace("arc", "a"))
        return self.code.from_lanes(
            lambda lane: self.code.call_named(function, DOUBLE, *(x.lane(lane) for x in operands))
        )

    def _from_ufunc(self, name: str, operands: list[Vector]) -> Vector:
        code, count = self.code, len(operands) + 1
        pointers, strides, length, *arrays = (
            self.scratch(self.reserve(_APART)).start for _ in range(3 + count)
        )
        for k, array in enumerate(arrays):
            code.write(array, pointers, k)
            code.write(8, strides, k)
        for operand, array in zip(operands, arrays, strict=False):
            code.put(operand, array)
        code.write(code.width, length)
        loop, data = map(self.address, inner_loop(function_of(name)))
        code.call_address(loop, pointers, length, strides, data)
        return code.get(arrays[-1])


def _emit_function(
    code: Builder, graph: Graph, results: Sequence[Node], frame: Frame, target: Memory
) -> tuple[object, int, workspace.Constants, float]:
    """A function with no lanes to keep full: its engine, address, constants and cost."""
    plan, constants = Plan([results], graph.exact), workspace.Constants()
    frame.scratch = code.entry.alloca(WORD, WORD(1))
    frame.scratch.type = POINTER
    emitter = Emitter(code, plan, frame, constants)
    emitter.run(0)
    emitter.copy(results, target)
    frame.scratch.operands = (WORD(emitter.scratch_words),)  # known only now
    return *machine_code(code.finish()), constants, plan.cost


@functools.cache
def _sampler(name: str, parameters: int) -> tuple[object, int, Any]:
    """``sample(block, constants, context)``. The block has the mask, which becomes the draw."""
    graph, code = Graph(), Builder(workspace.WIDTH, [POINTER] * 3)
    when, *given = inputs(graph, 0, (1 + parameters,))
    result = Traced.of(graph, SAMPLERS[name](when != 0, *given)).node
    block, constants, context = code.arguments
    frame = Frame(Memory(block, code.width), constants, None, code.literal(True), context)
    engine, address, numbers, _ = _emit_function(code, graph, [result], frame, frame.inputs)
    return engine, address, numbers.words()


def compile_routine(graph: Graph, results: Sequence[Node]) -> Routine:
    """A graph with no draws, as a routine from its inputs to these results."""
    code = Builder(1, [POINTER] * 4)
    given, outputs, constants, generator = code.arguments
    frame = Frame(Memory(given, 1), constants, None, code.literal(True), None, generator)
    engine, address, numbers, cost = _emit_function(code, graph, results, frame, Memory(outputs, 1))
    return Routine(address, (engine, numbers), numbers.words(), 5.0 + workspace.WIDTH * cost)
