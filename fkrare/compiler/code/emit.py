"""The pass from a graph to LLVM instructions, which take one block of lanes through it."""

import functools
import math
from collections.abc import Callable, Sequence

from fkrare.compiler.code import streams
from fkrare.compiler.code.allocation import Allocation
from fkrare.compiler.code.arrays import ArrayCode
from fkrare.compiler.code.assembly import DOUBLE, POINTER, WORD, SSAValue, Word, machine_code
from fkrare.compiler.code.samplers import SAMPLERS
from fkrare.compiler.code.storage import Arguments, Memory
from fkrare.compiler.code.ufuncs import inner_loop
from fkrare.compiler.code.vectors import Builder, Vector
from fkrare.compiler.code.workspace import POOL, POOLS, WIDTH, address_of
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import TOP, Graph, Node, Scope
from fkrare.compiler.graph.operations import OPERATIONS, c_name, function_of, whole_power
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.routines import Routine

_APART = 32
"""Words between a ufunc's arrays. If they are close, NumPy takes code that rounds otherwise."""
_STACK = SSAValue(POINTER, "%scratch")


class Emitter(ArrayCode):
    """A node is computed by its method `_emit_...` if it has one, and else element by element.

    `note` writes the log of a draw in a loop.
    """

    def __init__(
        self,
        code: Builder,
        plan: Allocation,
        frame: Arguments,
        note: Callable[[Node], None] | None = None,
    ) -> None:
        super().__init__(code, plan, frame)
        self._emit_note = note
        self._bodies: dict[Scope, list[Node]] = {}
        for node in plan.parts[0]:
            self._bodies.setdefault(node.scope, []).append(node)

    def run(self, part: int) -> None:
        """Write one part of the plan. Nodes inside loops are written by their loop."""
        self._compute([node for node in self._plan.parts[part] if node.scope is TOP])

    def _compute(self, nodes: list[Node]) -> None:
        for node in nodes:
            # These are read where they are used, or set by their loop.
            if node.operation in ("constant", "setting", "carry"):
                continue
            if (whole := getattr(self, f"_emit_{node.operation}", None)) is not None:
                whole(node)
            elif node.size is None:
                self._values[node] = self._element(node, 0, {})
            elif node in self._plan.stored:
                self._store(node)

    def _element(self, node: Node, k: Word, seen: dict[Node, Vector]) -> Vector:
        name = node.operation
        if name == "gather":
            return self._gathered(node, k)
        if name == "take":
            return self._taken(node.operands[0], self.value(node.operands[1], k, seen))
        if self._plan.is_unrolled_power(node):
            return whole_power(self.value(node.operands[0], k, seen), node.operands[1].detail)
        operands = [self.value(each, k, seen) for each in node.operands]
        if name == "sample":
            return self._sampled(node.detail[0], *operands)
        if name == "ufunc":
            return self._from_ufunc(node.detail, operands)
        if name in ("maximum", "minimum") and _is_number(node.operands[1]):
            a, b = operands  # one instruction, as only the first can be NaN
            return (a < b if name == "maximum" else a > b).where(b, a)
        rule: Callable[..., Vector] | None = OPERATIONS[name].code
        if rule is not None and not self._plan.calls_library(node):
            return rule(*operands)
        return self._from_c(name, operands) if node.detail else self._from_ufunc(name, operands)

    def _emit_input(self, node: Node) -> None:
        if node.size is None:
            self._values[node] = self._load(self._frame.inputs, node.detail, node)

    def _emit_variate(self, node: Node) -> None:
        code = self.code
        kind, _ = node.detail
        # A sweep has made its variates beforehand, but for those in loops. There an array is filled
        # on the spot, and a single number comes from a pool that is refilled when empty.
        if node in self.ready:
            if node.size is None:
                self._values[node] = code.get(self.ready[node].start)
        elif node.size is not None:
            self.fill_variates(
                kind, self._allocate(node, streams.GROUP).start, node.size * code.width
            )
        else:
            pool = code.at(self._frame.context, POOLS[kind])
            with code.if_(code.compare("eq", code.read(pool, POOL), 0), rare=True):
                self.fill_variates(kind, pool, POOL)
                code.write(POOL, pool, POOL)
            left = code.sub(code.read(pool, POOL), code.width)
            code.write(left, pool, POOL)
            self._values[node] = code.get(code.at(pool, left))

    def fill_variates(self, kind: str, buffer: SSAValue, count: Word) -> None:
        fill = self._address(streams.filler(kind)[1])
        self.code.call_address(fill, self._frame.context, buffer, count)

    def _sampled(self, name: str, when: Vector, *parameters: Vector) -> Vector:
        """A draw by one of `SAMPLERS`, which is compiled once and called for a whole block."""
        code = self.code
        frame = self._frame
        sampler = sampler_routine(name, len(parameters))
        block = self.room((1 + len(parameters)) * code.width)
        when = when & frame.live
        with code.if_(when.any()):
            for row, vector in enumerate((when, *parameters)):
                code.put(vector, code.at(block.start, row, block.step))
            function, constants = map(self._address, (sampler.address, address_of(sampler.data)))
            code.call_address(function, block.start, block.start, constants, frame.context)
        return code.get(block.start)

    def _emit_call(self, node: Node) -> None:
        """Call a routine for each lane that wants it, on a flat copy of that lane's numbers."""
        code = self.code
        routine, _ = node.detail
        when, *given = node.operands
        counts = sum(each.size or 1 for each in given), node.size or 0
        blocks = self.room(counts[0] * code.width), self._allocate(node)
        flat = [Memory(self.room(count).start, 1) for count in counts]

        def move(source: Memory, target: Memory, count: int) -> None:
            def one(k: SSAValue) -> None:
                number = code.read(code.at(source.start, k, source.step))
                code.write(number, code.at(target.start, k, target.step))

            code.for_(count, one)

        def one_lane(left: SSAValue) -> list[SSAValue]:
            lane = code.call_named("llvm.cttz.i64", WORD, left, SSAValue("i1", "true"))
            columns = [Memory(code.at(block.start, lane), block.step) for block in blocks]
            move(columns[0], flat[0], counts[0])
            function = self._address(routine.address, routine)
            data = self._address(address_of(routine.data))
            code.call_address(function, flat[0].start, flat[1].start, data, self._frame.generator)
            move(flat[1], columns[1], counts[1])
            # `left` has a bit for each lane still to do, and this clears the lowest.
            return [code.binary("and", left, code.sub(left, 1))]

        wanted = self.value(when) & self._frame.live
        with code.if_(wanted.any()):
            self.copy(given, blocks[0])
            code.while_(lambda left: code.compare("ne", left, 0), one_lane, wanted.lanes_set())

    def _emit_loop(self, node: Node) -> None:
        """Repeat a loop's body for the whole block, for as long as any lane is running."""
        code = self.code
        scope, count = node.detail
        updates = dict(zip(node.operands[:count], node.operands[count:], strict=False))
        numbers = [carry for carry in updates if carry.size is None]
        arrays = [carry for carry in updates if carry.size is not None]
        for carry in arrays:
            self.copy(carry.operands, self._allocate(carry))
        initial = [self.value(carry.operands[0]) for carry in numbers]
        initial[0] &= self._frame.live  # the first carry is whether a lane is running

        def body(*values: SSAValue) -> list[SSAValue]:
            self._values |= {c: Vector(code, v) for c, v in zip(numbers, values, strict=True)}
            self._compute(self._bodies[scope])
            following = [self.value(updates[carry]).value for carry in numbers]
            for carry in arrays:
                self.copy([updates[carry]], self._scratch(self._offsets[carry]))
            return following

        code.while_(
            lambda running, *_: Vector(code, running).any(), body, *(v.value for v in initial)
        )

    def _emit_result(self, node: Node) -> None:
        if node.size is None:
            self._values[node] = self._values[node.operands[1]]
        else:
            self._offsets[node] = self._offsets[node.operands[1]]

    def _from_c(self, name: str, operands: list[Vector]) -> Vector:
        function = c_name(name)
        return self.code.from_lanes(
            lambda lane: self.code.call_named(function, DOUBLE, *(x.lane(lane) for x in operands))
        )

    def _from_ufunc(self, name: str, operands: list[Vector]) -> Vector:
        """Call a ufunc's inner loop on one block, with the arguments that NumPy would give it."""
        code = self.code
        pointers, strides, length, *arrays = (
            self.room(_APART).start for _ in range(4 + len(operands))
        )
        for k, array in enumerate(arrays):
            code.write(array, pointers, k)
            code.write(8, strides, k)
        for operand, array in zip(operands, arrays, strict=False):
            code.put(operand, array)
        code.write(code.width, length)
        loop, data = map(self._address, inner_loop(function_of(name)))
        code.call_address(loop, pointers, length, strides, data)
        return code.get(arrays[-1])


def compile_routine(graph: Graph, results: Sequence[Node], width: int = 1) -> Routine:
    """A graph as a function from its inputs to these results, with its constants as the data.

    One that draws is for a block, and takes the lanes' context in place of a generator.
    """
    code = Builder(width, [POINTER] * 4)
    plan = Allocation([results], graph.exact)
    given, outputs, constants, last = code.arguments
    frame = Arguments(Memory(given, width), constants, _STACK, code.literal(True), last, last)
    emitter = Emitter(code, plan, frame)
    emitter.run(0)
    emitter.copy(results, Memory(outputs, width))
    engine, address = machine_code(
        code.finish(f"{_STACK.name} = alloca i64, i64 {emitter.scratch_words}")
    )
    # The plan's cost is for a lane that shares a block, but a routine's caller pays for all of it.
    # The 5 ns stand for the call itself.
    return Routine(
        address, (engine, emitter.constants), emitter.constants.words(), 5.0 + WIDTH * plan.cost
    )


@functools.cache
def sampler_routine(name: str, parameters: int) -> Routine:
    """The routine that takes the lanes that want a draw, and the parameters, to the draw."""
    graph = Graph()
    when, *given = inputs(graph, 0, (1 + parameters,))
    return compile_routine(graph, [Traced.of(graph, SAMPLERS[name](when != 0, *given)).node], WIDTH)


def _is_number(node: Node) -> bool:
    return node.is_constant and node.size is None and not math.isnan(node.detail)
