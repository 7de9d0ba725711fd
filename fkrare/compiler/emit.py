"""A graph as LLVM vector code: the sweep, which takes every active lane through it once.

Real constants are not in the code but in an array beside it. Two problems that differ only in
their numbers therefore give the same text, and share one compilation.
"""

import functools
import struct
from collections.abc import Mapping
from typing import Any

import attrs

from fkrare.compiler import streams
from fkrare.compiler.graph import Graph, Kind, Node
from fkrare.compiler.templates import (
    EACH_LANE,
    PASS,
    POINTERS,
    STREAMS,
    STRIDE,
    SWEEP,
    VARIATES,
    WIDTH,
)
from fkrare.compiler.values import Traced, unwrapped

_HOISTED_CONSTANTS = 48


@attrs.frozen
class Outputs:
    """What a sweep writes, by row, and the lanes that it marks as stopped.

    `rows_on_stop` are computed and written only in a block where some lane stops.
    """

    rows: Mapping[int, Any]
    stop: Any
    rows_on_stop: Mapping[int, Any] = attrs.Factory(dict)


@attrs.frozen
class Module:
    """LLVM text, the constants that it reads, and a rough time per lane in nanoseconds."""

    text: str
    constants: list[float]
    cost: float


def emit(graph: Graph, outputs: Outputs) -> Module:
    constants: list[float] = []
    definitions: dict[str, str] = {}
    body = _Body(WIDTH, constants, definitions)
    stop = unwrapped(outputs.stop)
    nodes = graph.needed_for([stop, *map(unwrapped, outputs.rows.values())])
    later = graph.needed_for(list(map(unwrapped, outputs.rows_on_stop.values())))
    body.draw([node for node in dict.fromkeys(nodes + later) if node.operation == "draw"])
    # Rows are read before any is written.
    body.write(nodes + [node for node in later if node.operation == "row"], outputs.rows)
    stop_name, always = body.name(stop), len(body.lines)
    body.write(later, outputs.rows_on_stop)
    sweep = SWEEP.format(
        variates=VARIATES,
        width=WIDTH,
        pointers=POINTERS,
        entry="\n".join(body.entry),
        body="\n".join(body.lines[:always]),
        stopping="\n".join(body.lines[always:]),
        stop=stop_name,
    )
    cost = sum(_cost(graph, node) for node in nodes)
    return Module("\n".join([sweep, *definitions.values()]), constants, cost)


def _cost(graph: Graph, node: Node) -> float:
    if node.operation == "call":
        return graph.routines[int(node.detail[0])].cost
    return {"draw": 1.2, "library": 10.0, "frem": 10.0}.get(node.operation, 0.04)


class _Body:
    """The instructions of one function, on vectors of one width.

    With no list of `constants`, they are written into the code.
    """

    def __init__(
        self, width: int, constants: list[float] | None, definitions: dict[str, str]
    ) -> None:
        self._draws: dict[Node, tuple[str, int]] = {}
        self.entry: list[str] = []
        self.lines: list[str] = []
        self._width, self._constants, self._definitions = width, constants, definitions
        self._reals = self._vector(Kind.REAL)
        self._names: dict[Node, str] = {}
        self._masks: dict[Node, str] = {}

    def draw(self, nodes: list[Node]) -> None:
        """Fill a buffer with these variates for every block, before the first is advanced."""
        for sampler in streams.SAMPLERS:
            if not (own := [node for node in nodes if node.detail[0] == sampler]):
                continue
            count, buffer = f"%{sampler}.count", f"%{sampler}"
            self.entry.append(f"  {count} = mul i64 %helpings, {len(own)}")
            self.entry.append(f"  {buffer} = alloca [{VARIATES} x double], i64 {count}, align 64")
            for name, definitions in _passes(sampler):
                self._definitions.update(definitions)
                self.entry.append(f"  call void @{name}(ptr %context, ptr {buffer}, i64 {count})")
            self._draws |= {node: (buffer, index) for index, node in enumerate(own)}

    def write(self, nodes: list[Node], rows: Mapping[int, Any]) -> None:
        for node in nodes:
            if node not in self._names:
                self._add(node)
        for row, value in rows.items():
            self.store(self.typed(unwrapped(value)), self.address("%base", row * STRIDE))

    def _add(self, node: Node) -> None:
        operation = node.operation
        special = getattr(self, f"_emit_{operation}", None)
        if special is not None:
            self._names[node] = special(node)
            return
        if node.kind is Kind.FLAG and operation in ("and", "or", "xor"):
            left, right = map(self._mask, node.operands)
            words = self._vector(Kind.BITS)
            self._masks[node] = self.value(f"{operation} {words} {left}, {right}")
            self._names[node] = self.value(f"icmp slt {words} {self._masks[node]}, zeroinitializer")
            return
        operands = [self.typed(operand) for operand in node.operands]
        vector = self._vector(node.kind)
        if operation.startswith("llvm."):
            function = f"@{operation}.v{self._width}f64"
            self._declare(function, vector, len(operands))
            text = f"call {vector} {function}({', '.join(operands)})"
        elif operation == "bitcast":
            text = f"bitcast {operands[0]} to {vector}"
        elif operation == "select":
            text = f"select {', '.join(operands)}"
        else:  # these name their operands' type once
            rest = (operand.partition("> ")[2] for operand in operands[1:])
            text = f"{operation} {', '.join([operands[0], *rest])}"
        self._names[node] = self.value(text)

    def _mask(self, flag: Any) -> str:
        """A flag as whole words. Unless it is hidden behind a fence, LLVM packs and unpacks it."""
        if not isinstance(flag, Node):
            return f"splat (i64 {-int(flag)})"
        if flag not in self._masks:
            words, reals = self._vector(Kind.BITS), self._reals
            fence = f"@llvm.arithmetic.fence.v{self._width}f64"
            self._declare(fence, reals, 1)
            mask = self.value(f"sext {self.typed(flag)} to {words}")
            mask = self.value(f"bitcast {words} {mask} to {reals}")
            mask = self.value(f"call {reals} {fence}({reals} {mask})")
            self._masks[flag] = self.value(f"bitcast {reals} {mask} to {words}")
        return self._masks[flag]

    def value(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"  {name} = {instruction}")
        return name

    def name(self, operand: Any) -> str:
        if isinstance(operand, Node):
            return self._names[operand]
        if isinstance(operand, int):
            return f"splat ({_kind(operand).value} {int(operand)})"
        if self._constants is None:
            return f"splat (double 0x{struct.pack('>d', operand).hex()})"
        self._constants.append(operand)
        name, reals = f"%c{len(self._constants)}", self._reals
        # The first few are loaded once for all blocks. More would only be spilled.
        lines = self.entry if len(self._constants) <= _HOISTED_CONSTANTS else self.lines
        lines += [
            f"  {name}.at = getelementptr double, ptr %constants, i64 {len(self._constants) - 1}",
            f"  {name}.number = load double, ptr {name}.at",
            f"  {name}.one = insertelement {reals} poison, double {name}.number, i64 0",
            f"  {name} = shufflevector {reals} {name}.one, {reals} poison, "
            f"<{self._width} x i32> zeroinitializer",
        ]
        return name

    def typed(self, operand: Any) -> str:
        return f"{self._vector(_kind(operand))} {self.name(operand)}"

    def address(self, base: str, words: int) -> str:
        return self.value(f"getelementptr i64, ptr {base}, i64 {words}")

    def store(self, typed_value: str, address: str) -> None:
        # Volatile, or LLVM turns a running maximum into a masked store, which is slow on AMD.
        self.lines.append(f"  store volatile {typed_value}, ptr {address}, align 8")

    def _vector(self, kind: Kind) -> str:
        return f"<{self._width} x {kind.value}>"

    def _load(self, kind: Kind, base: str, words: int) -> str:
        return self.value(f"load {self._vector(kind)}, ptr {self.address(base, words)}, align 8")

    def _pointer(self, index: int) -> str:
        return self.value(f"load ptr, ptr {self.address('%context', POINTERS + index)}")

    def _declare(self, function: str, number: str, arity: int) -> None:
        self._definitions[function] = f"declare {number} {function}({', '.join([number] * arity)})"

    def _emit_row(self, node: Node) -> str:
        return self._load(Kind.REAL, "%base", node.detail * STRIDE)

    def _emit_bits(self, node: Node) -> str:
        return self._load(Kind.BITS, *node.detail)

    def _emit_draw(self, node: Node) -> str:
        buffer, index = self._draws[node]
        offset = self.value(f"add i64 %first, {self.value(f'mul i64 %served, {index}')}")
        return self._load(
            Kind.REAL, self.value(f"getelementptr double, ptr {buffer}, i64 {offset}"), 0
        )

    def _emit_library(self, node: Node) -> str:
        operands = [self.typed(operand) for operand in node.operands]
        self._declare(f"@{node.detail}", "double", len(operands))
        result = "poison"
        for lane in range(self._width):
            numbers = [self.value(f"extractelement {vector}, i64 {lane}") for vector in operands]
            arguments = ", ".join(f"double {number}" for number in numbers)
            number = self.value(f"call double @{node.detail}({arguments})")
            result = self.value(
                f"insertelement {self._reals} {result}, double {number}, i64 {lane}"
            )
        return result

    def _emit_call(self, node: Node) -> str:
        """Gives the address of the routine's outputs."""
        (routine, outputs), (when, *inputs) = node.detail, node.operands
        self._definitions["each_lane"] = EACH_LANE
        block = f"%block{len(self.entry)}"
        self.entry.append(f"  {block} = alloca {self._reals}, i64 {len(inputs) + outputs}")
        for position, operand in enumerate(inputs):
            self.store(self.typed(operand), self.address(block, position * WIDTH))
        flags = self.value(f"bitcast {self.typed(when)} to i{WIDTH}")
        mask = self.value(f"and i64 %live, {self.value(f'zext i{WIDTH} {flags} to i64')}")
        pointers = (self._pointer(index) for index in (2 + 2 * routine, 3 + 2 * routine, 1))
        arguments = f"ptr {block}, i64 {len(inputs)}, i64 {outputs}, i64 {mask}"
        self.lines.append(f"  call void @each_lane({', ptr '.join([arguments, *pointers])})")
        return self.address(block, len(inputs) * WIDTH)

    def _emit_result(self, node: Node) -> str:
        return self._load(Kind.REAL, self._names[node.operands[0]], node.detail * WIDTH)


def _kind(operand: Any) -> Kind:
    if isinstance(operand, Node):
        return operand.kind
    return {bool: Kind.FLAG, int: Kind.BITS}.get(type(operand), Kind.REAL)


@functools.cache
def _passes(sampler: str) -> list[tuple[str, dict[str, str]]]:
    """The functions that fill a buffer with variates, in order, each with its definitions."""
    halves = [("%base", 0), ("%base", STREAMS)]
    words = [("%context", word * STREAMS) for word in range(streams.STATE_WORDS)]

    def next_words(*state: Traced) -> list[Traced]:
        first, after = streams.next_word(state)
        second, after = streams.next_word(after)
        return [first, second, *after]

    passes = [_pass("next_words", next_words, words, halves + words)]
    return passes + [_pass(f.__name__, f, halves, halves) for f in streams.SAMPLERS[sampler]]


def _pass(
    name: str, function: Any, sources: list[Any], targets: list[Any]
) -> tuple[str, dict[str, str]]:
    graph, definitions = Graph(), dict[str, str]()
    values = function(*(Traced(graph, graph.node("bits", Kind.BITS, detail=at)) for at in sources))
    body = _Body(STREAMS, None, definitions)
    body.write(graph.needed_for([value.node for value in values]), {})
    for value, target in zip(values, targets, strict=True):
        body.store(body.typed(value.node), body.address(*target))
    return name, definitions | {name: PASS.format(name=name, body="\n".join(body.lines))}
