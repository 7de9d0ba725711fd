"""A graph as LLVM vector code: the sweep, which takes every active lane through it once.

Real constants are not in the code but in an array beside it. Two problems that differ only in
their numbers therefore give the same text, and share one compilation.
"""

from collections.abc import Mapping
from typing import Any

import attrs

from fkrare.compiler import streams
from fkrare.compiler.graph import Graph, Kind, Node
from fkrare.compiler.values import Traced, unwrapped

WIDTH = 16
"""Lanes in a block, which advances as one vector."""
STREAMS = WIDTH // 2
"""Random streams. Each gives two lanes their variates."""
LANES = 256
STRIDE = LANES + 8
"""Length of a row. The padding keeps rows from competing for the same cache sets."""
POINTERS = streams.STATE_WORDS * STREAMS
"""Where the context's addresses begin: constants, generator, then each routine and its data."""

_SWEEP = """
define void @sweep(ptr noalias %rows, i64 %active, ptr %context, ptr noalias %stopped) {{
entry:
{entry}
  %active.one = insertelement <{width} x i64> poison, i64 %active, i64 0
  %active.all = shufflevector <{width} x i64> %active.one, <{width} x i64> poison, \
<{width} x i32> zeroinitializer
  br label %block
block:
  %first = phi i64 [0, %entry], [%next, %onward]
  %lanes = phi <{width} x i64> [<{indices}>, %entry], [%lanes.next, %onward]
  %live = icmp slt <{width} x i64> %lanes, %active.all
  %base = getelementptr double, ptr %rows, i64 %first
{body}
  %stop = and <{width} x i1> {stop}, %live
  %stop.bits = bitcast <{width} x i1> %stop to i{width}
  %any = icmp ne i{width} %stop.bits, 0
  br i1 %any, label %stopping, label %onward
stopping:
{stopping}
  %byte = lshr i64 %first, 3
  %stop.at = getelementptr i8, ptr %stopped, i64 %byte
  store i{width} %stop.bits, ptr %stop.at, align 1
  br label %onward
onward:
  %next = add i64 %first, {width}
  %lanes.next = add <{width} x i64> %lanes, splat (i64 {width})
  %more = icmp slt i64 %next, %active
  br i1 %more, label %block, label %done
done:
  ret void
}}
"""

# Calls a routine for each lane in a mask. `block` holds a vector per input, then per output.
_EACH_LANE = f"""
define internal void @copy(ptr %from, i64 %from.step, ptr %to, i64 %to.step, i64 %count) \
alwaysinline {{
entry:
  br label %item
item:
  %k = phi i64 [0, %entry], [%next, %item]
  %from.k = mul i64 %k, %from.step
  %to.k = mul i64 %k, %to.step
  %from.at = getelementptr double, ptr %from, i64 %from.k
  %to.at = getelementptr double, ptr %to, i64 %to.k
  %value = load double, ptr %from.at
  store double %value, ptr %to.at
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %item, label %done
done:
  ret void
}}
define internal void @each_lane(ptr %block, i64 %inputs, i64 %outputs, i{WIDTH} %mask, \
ptr %routine, ptr %data, ptr %generator) {{
entry:
  %in = alloca double, i64 %inputs
  %out = alloca double, i64 %outputs
  br label %test
test:
  %left = phi i{WIDTH} [%mask, %entry], [%rest, %lane]
  %none = icmp eq i{WIDTH} %left, 0
  br i1 %none, label %done, label %lane
lane:
  %zeros = call i{WIDTH} @llvm.cttz.i{WIDTH}(i{WIDTH} %left, i1 true)
  %index = zext i{WIDTH} %zeros to i64
  %column = getelementptr double, ptr %block, i64 %index
  %results = getelementptr <{WIDTH} x double>, ptr %column, i64 %inputs
  call void @copy(ptr %column, i64 {WIDTH}, ptr %in, i64 1, i64 %inputs)
  call void %routine(ptr %in, ptr %out, ptr %data, ptr %generator)
  call void @copy(ptr %out, i64 1, ptr %results, i64 {WIDTH}, i64 %outputs)
  %lower = sub i{WIDTH} %left, 1
  %rest = and i{WIDTH} %left, %lower
  br label %test
done:
  ret void
}}
declare i{WIDTH} @llvm.cttz.i{WIDTH}(i{WIDTH}, i1)
"""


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
    # Draws come first, while no vector is live to be saved across their calls. Rows are read
    # before any is written.
    early = [node for node in later if node.operation == "row"]
    body.write(sorted(nodes + early, key=lambda node: node.operation != "draw"), outputs.rows)
    stop_name, always = body.name(stop), len(body.lines)
    body.write(later, outputs.rows_on_stop)
    sweep = _SWEEP.format(
        width=WIDTH,
        indices=", ".join(f"i64 {lane}" for lane in range(WIDTH)),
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
    """The instructions of one function, on vectors of one width."""

    def __init__(self, width: int, constants: list[float], definitions: dict[str, str]) -> None:
        self.entry: list[str] = []
        self.lines: list[str] = []
        self._width, self._constants, self._definitions = width, constants, definitions
        self._reals = self._vector(Kind.REAL)
        self._names: dict[Node, str] = {}
        self._constants_at = self._pointer(0)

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

    def value(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"  {name} = {instruction}")
        return name

    def name(self, operand: Any) -> str:
        if isinstance(operand, Node):
            return self._names[operand]
        if isinstance(operand, int):
            return f"splat ({_kind(operand).value} {int(operand)})"
        self._constants.append(operand)
        address = self.address(self._constants_at, len(self._constants) - 1)
        number = self.value(f"load double, ptr {address}")
        one = self.value(f"insertelement {self._reals} poison, double {number}, i64 0")
        everywhere = f"<{self._width} x i32> zeroinitializer"
        return self.value(f"shufflevector {self._reals} {one}, {self._reals} poison, {everywhere}")

    def typed(self, operand: Any) -> str:
        return f"{self._vector(_kind(operand))} {self.name(operand)}"

    def address(self, base: str, words: int) -> str:
        return self.value(f"getelementptr i64, ptr {base}, i64 {words}")

    def store(self, typed_value: str, address: str) -> None:
        self.lines.append(f"  store {typed_value}, ptr {address}, align 8")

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

    def _emit_stream(self, node: Node) -> str:
        return self._load(Kind.BITS, "%context", node.detail * STREAMS)

    def _emit_draw(self, node: Node) -> str:
        sampler = node.detail[0]
        if sampler not in self._definitions:
            self._definitions[sampler] = _sampler(sampler, self._constants, self._definitions)
        return self.value(f"call {self._reals} @draw_{sampler}(ptr %context)")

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
        self._definitions["each_lane"] = _EACH_LANE
        block = f"%block{len(self.entry)}"
        self.entry.append(f"  {block} = alloca {self._reals}, i64 {len(inputs) + outputs}")
        for position, operand in enumerate(inputs):
            self.store(self.typed(operand), self.address(block, position * WIDTH))
        flags = self.value(f"and {self.typed(when)}, %live")
        mask = self.value(f"bitcast {self._vector(Kind.FLAG)} {flags} to i{WIDTH}")
        pointers = (self._pointer(index) for index in (2 + 2 * routine, 3 + 2 * routine, 1))
        arguments = f"ptr {block}, i64 {len(inputs)}, i64 {outputs}, i{WIDTH} {mask}"
        self.lines.append(f"  call void @each_lane({', ptr '.join([arguments, *pointers])})")
        return self.address(block, len(inputs) * WIDTH)

    def _emit_result(self, node: Node) -> str:
        return self._load(Kind.REAL, self._names[node.operands[0]], node.detail * WIDTH)


def _kind(operand: Any) -> Kind:
    if isinstance(operand, Node):
        return operand.kind
    return {bool: Kind.FLAG, int: Kind.BITS}.get(type(operand), Kind.REAL)


def _sampler(name: str, constants: list[float], definitions: dict[str, str]) -> str:
    """The function that advances the streams, and returns a variate for each lane of a block."""
    graph = Graph()
    words = range(streams.STATE_WORDS)
    state = [Traced(graph, graph.node("stream", Kind.BITS, detail=word)) for word in words]
    first, state = streams.next_word(state)
    second, state = streams.next_word(state)
    halves = [half.node for half in streams.SAMPLERS[name](first, second)]
    body = _Body(STREAMS, constants, definitions)
    body.write(graph.needed_for([word.node for word in state] + halves), {})
    for index, word in enumerate(state):
        body.store(body.typed(word.node), body.address("%context", index * STREAMS))
    order = ", ".join(f"i32 {lane}" for lane in range(WIDTH))
    both = ", ".join(map(body.typed, halves))
    joined = body.value(f"shufflevector {both}, <{WIDTH} x i32> <{order}>")
    reals, lines = f"<{WIDTH} x double>", "\n".join(body.lines)
    head = f"define internal {reals} @draw_{name}(ptr %context)"
    return f"{head} {{\n{lines}\n  ret {reals} {joined}\n}}"
