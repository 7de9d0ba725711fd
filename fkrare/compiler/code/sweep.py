"""The sweep: machine code that takes every active lane through a graph once.

Now and then it also writes down what it computed in a block, for the guard to replay. It does so
in the first block of some sweeps, ever further apart, and wherever a lane stops at a new height.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.compiler.code import streams, workspace
from fkrare.compiler.code.emit import Emitter, Frame, Memory
from fkrare.compiler.code.plan import Plan
from fkrare.compiler.code.vectors import DOUBLE, POINTER, WORD, Builder, Value, Vector, machine_code
from fkrare.compiler.code.workspace import LANES, WIDTH, Lanes, address_of, aligned
from fkrare.compiler.graph.nodes import TOP, Graph, Node
from fkrare.problems.numbers import Floats

FAULTY, HIGHEST, PERIODIC = range(3)
"""The records: of the last broken check, of the highest stop, and then a ring of the periodic."""
HIT = float(np.finfo(float).max)
"""The height of a lane in the target. That of one which broke a check is infinite."""
_RING = 8
_NOTES = 1024
"""Vectors of room for the draws that a block makes inside loops."""
_OVERHEAD = 400.0
"""Nominal nanoseconds of lanes that hide the cost of starting a sweep."""
_PADDING = 8
"""It keeps long rows from competing for the same cache sets."""

generators: dict[int, np.random.Generator] = {}
"""The generators of the kernels now running, by the address that routines are given."""


@attrs.frozen
class Outputs:
    """What a sweep writes, each from a row on, and the lanes that it marks as stopped.

    `rows_on_stop` are computed and written only in a block where some lane stops. A record has a
    flag for the lanes in use, the `recorded` nodes, the length of the notes, and the notes.
    """

    rows: Mapping[int, Node]
    stop: Node
    rows_on_stop: Mapping[int, Node]
    height: Node
    recorded: Sequence[Node]
    effects: Sequence[Node]


@attrs.frozen(eq=False)
class Sweep:
    """`cost` is a rough time per lane in nanoseconds, the same on every machine and every run."""

    address: int
    cost: float
    lanes: int
    """How many to fill. More would only delay noticing an endless path."""
    _stride: int
    _scratch_words: int
    _record_length: int
    _constants: NDArray[np.int64]
    _calls: bool
    _owners: object

    @classmethod
    def compile(cls, graph: Graph, outputs: Outputs) -> "Sweep":
        parts = (
            [outputs.stop, *outputs.rows.values(), *outputs.effects],
            [outputs.height, *outputs.rows_on_stop.values()],
            outputs.recorded,
        )
        plan = Plan(parts, graph.exact)
        group = streams.GROUP if plan.cost < _OVERHEAD / streams.GROUP else WIDTH
        lanes = min(LANES, math.ceil(_OVERHEAD / max(plan.cost, 0.5) / group) * group)
        # One length of row for all small problems, so that their numbers do not change the code.
        stride = LANES + _PADDING if group > WIDTH else lanes
        writer = _Writer(plan, outputs, stride)
        engine, address = machine_code(writer.code.finish())
        constants, calls = (
            writer.emitter.constants,
            any(n.operation == "call" for n in plan.parts[0]),
        )
        sizes = stride, writer.emitter.scratch_words, writer.record_length
        return cls(address, plan.cost, lanes, *sizes, constants.words(), calls, (engine, constants))

    @contextlib.contextmanager
    def workspace(self, rows: int, rng: np.random.Generator) -> Iterator[tuple[Lanes, Floats]]:
        """Fresh lanes, whose streams are seeded from `rng`, and their records."""
        generator = int(rng.bit_generator.ctypes.bit_generator.value) if self._calls else 0
        context, scratch = aligned(workspace.CONTEXT_WORDS, np.uint64), aligned(self._scratch_words)
        records = np.zeros((PERIODIC + _RING, self._record_length, WIDTH))
        context[: streams.SEED_WORDS] = rng.integers(
            2**64, size=streams.SEED_WORDS, dtype=np.uint64
        )
        addresses = address_of(self._constants), address_of(scratch), generator, address_of(records)
        context[workspace.CONSTANTS : workspace.RECORDS + 1] = addresses
        table = aligned(rows * self._stride).reshape(rows, self._stride)
        masks, stopped = np.zeros(LANES // 64, np.uint64), np.empty(LANES, np.int64)
        generators[generator] = rng
        try:
            yield Lanes(self.address, table, context, masks, stopped), records
        finally:
            generators.pop(generator, None)


def start_recording(lanes: Lanes, records: Floats) -> None:
    records[:, 0] = 0
    lanes.context[workspace.COUNTDOWN : workspace.HIGHEST] = 0
    lanes.context.view(float)[workspace.HIGHEST] = -math.inf


class _Writer:
    """Writes ``sweep(rows, active, context, stopped)``. The last has a bit for each lane."""

    def __init__(self, plan: Plan, outputs: Outputs, stride: int) -> None:
        self.code = code = Builder(WIDTH, [POINTER, WORD, POINTER, POINTER])
        self._rows, self._active, self._context, self._stopped = code.arguments
        self._rows.add_attribute("noalias")
        self._outputs, self._stride = outputs, stride
        constants, scratch, generator = (
            code.entry.load(
                code.entry.gep(self._context, [WORD(k)], source_etype=WORD), typ=POINTER
            )
            for k in (workspace.CONSTANTS, workspace.SCRATCH, workspace.GENERATOR)
        )
        self._frame = Frame(
            Memory(None, stride), constants, scratch, code.literal(True), self._context, generator
        )
        self.emitter = Emitter(code, plan, self._frame, workspace.Constants())
        notes = [_length(node.operands) + 1 for node in plan.parts[0] if node.operation == "note"]
        self._room = max(_NOTES, 8 * max(notes)) if notes else 0
        self._notes = self.emitter.scratch(
            self.emitter.reserve((self._room + max(notes, default=0) + 1) * WIDTH)
        )
        self.emitter.note = self._note
        self.record_length = 2 + _length(outputs.recorded) + self._room
        self._served = code.and_(code.add(self._active, WORD(WIDTH - 1)), WORD(-WIDTH))
        self._variates = self._make_variates([n for part in plan.parts for n in part])
        code.for_(self._active, self._block, self._is_due(), step=WIDTH)

    def _make_variates(self, nodes: list[Node]) -> dict[Node, Value]:
        """All that are not in a loop, for every block at once."""
        code, starts = self.code, {}
        for kind in streams.KINDS:
            own = [
                n
                for n in nodes
                if n.operation == "variate" and n.scope is TOP and n.detail[0] == kind
            ]
            if own:
                room = _length(own) * self._stride + streams.GROUP
                buffer, count = self.emitter.scratch(self.emitter.reserve(room)).start, 0
                for node in own:
                    starts[node], count = (
                        code.at(buffer, count, self._served),
                        count + (node.size or 1),
                    )
                self.emitter.fill_variates(kind, buffer, code.mul(self._served, WORD(count)))
        return starts

    def _is_due(self) -> Value:
        """1 if this sweep is to be recorded, and else 0."""
        code, context = self.code, self._context
        left, period = (code.read(context, k) for k in (workspace.COUNTDOWN, workspace.PERIOD))
        due = code.icmp_signed("==", left, WORD(0))
        code.write(code.select(due, period, code.sub(left, WORD(1))), context, workspace.COUNTDOWN)
        longer = code.add(code.mul(period, WORD(3)), WORD(1))
        code.write(code.select(due, longer, period), context, workspace.PERIOD)
        return code.zext(due, WORD)

    def _block(self, first: Value, due: Value) -> list[Value]:
        code, emitter, outputs = self.code, self.emitter, self._outputs
        rows = self._frame.inputs = Memory(code.at(self._rows, first), self._stride)
        emitter.ready = {
            n: Memory(code.at(start, first), self._served) for n, start in self._variates.items()
        }
        left = code.splat(code.sub(self._active, first)).value
        self._frame.live = Vector(code, code.icmp_signed("<", code.words(list(range(WIDTH))), left))
        if self._room:
            code.write(0, self._notes.start)
        emitter.run(0)
        # Arrays are read where they lie, so their rows are written last.
        self._write({row: node for row, node in outputs.rows.items() if node.size is None}, rows)
        stop = emitter.value(outputs.stop)
        with code.if_then(code.icmp_signed("!=", code.or_(stop.lanes_set(), due), WORD(0))):
            emitter.run(1)
            self._write(outputs.rows_on_stop, rows)
            masks = code.at(self._stopped, code.lshr(first, WORD(6)))
            placed = code.shl((stop & self._frame.live).lanes_set(), code.and_(first, WORD(63)))
            code.write(code.or_(code.read(masks), placed), masks)
            self._record_if_wanted(
                self._frame.live.where(emitter.value(outputs.height), -math.inf), due
            )
        self._write(
            {row: node for row, node in outputs.rows.items() if node.size is not None}, rows
        )
        return [WORD(0)]

    def _write(self, nodes: Mapping[int, Node], rows: Memory) -> None:
        for row, node in nodes.items():
            self.emitter.copy([node], rows, row)

    def _record_if_wanted(self, heights: Vector, due: Value) -> None:
        code, context = self.code, self._context
        highest = code.read(context, workspace.HIGHEST, DOUBLE)
        higher = (heights > code.splat(highest)).any()
        with code.if_then(code.or_(higher, code.trunc(due, higher.type)), likely=False):
            capped = heights.clipped(-math.inf, HIT)
            larger = functools.partial(code.call_named, "llvm.maxnum.f64", DOUBLE)
            code.write(
                functools.reduce(larger, map(capped.lane, range(WIDTH)), highest),
                context,
                workspace.HIGHEST,
            )
            count = code.read(context, workspace.RECORDED)
            code.write(code.add(count, due), context, workspace.RECORDED)
            slot = code.add(code.urem(count, WORD(_RING)), WORD(PERIODIC))
            slot = code.select(
                code.and_(higher, code.icmp_signed("==", due, WORD(0))), WORD(HIGHEST), slot
            )
            slot = code.select((heights > HIT).any(), WORD(FAULTY), slot)
            records = code.read(context, workspace.RECORDS, POINTER)
            self._record(Memory(code.at(records, slot, self.record_length * WIDTH), WIDTH))

    def _record(self, record: Memory) -> None:
        code, recorded = self.code, self._outputs.recorded
        self.emitter.run(2)
        code.put(self._frame.live, record.start)
        self.emitter.copy(recorded, record, 1)
        if self._room:
            target, length = (
                code.at(record.start, 1 + _length(recorded), WIDTH),
                code.read(self._notes.start),
            )
            words = code.mul(code.add(code.smaller(length, self._room), WORD(1)), WORD(WIDTH))
            code.for_(words, lambda k: code.write(code.read(self._notes.start, k), target, k))
            code.put(code.splat(code.sitofp(length, DOUBLE)), target)

    def _note(self, node: Node) -> None:
        """Append the note's number and operands. Once the room is full, only the length grows."""
        code, notes = self.code, self._notes.start
        length = code.read(notes)
        entry = Memory(
            code.at(code.at(notes, code.smaller(length, self._room), WIDTH), WIDTH), WIDTH
        )
        code.put(code.literal(float(node.detail)), entry.start)
        self.emitter.copy(node.operands, entry, 1)
        code.write(code.add(length, WORD(1 + _length(node.operands))), notes)


def _length(nodes: Sequence[Node]) -> int:
    return sum(node.size or 1 for node in nodes)
