"""The sweep: machine code that takes every active lane through a graph once.

Now and then it also writes down what it computed in a block, for the guard to replay. It does so
in the first block of some sweeps, ever further apart, and wherever a lane stops at a new height.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.compiler.code import streams, workspace
from fkrare.compiler.code.allocation import Allocation
from fkrare.compiler.code.assembly import (
    DOUBLE,
    POINTER,
    WORD,
    SSAValue,
    has_avx512,
    machine_code,
    word,
)
from fkrare.compiler.code.emit import Emitter
from fkrare.compiler.code.storage import NULL, Arguments, Memory
from fkrare.compiler.code.vectors import Builder
from fkrare.compiler.code.workspace import LANES, STRIDE, WIDEST, WIDTH, Lanes, address_of, aligned
from fkrare.compiler.graph.nodes import TOP, Graph, Node
from fkrare.typing import Floats

FAULTY, HIGHEST, PERIODIC = range(3)
"""The records: of the last broken check, of the highest stop, and then a ring of the periodic."""
HIT = float(np.finfo(float).max)
"""The height of a lane in the target. That of one which broke a check is infinite."""
_RING = 8
"""How many periodic records are kept before the oldest is overwritten."""
_NOTES = 1024
"""Vectors of room for the draws that a block makes inside loops."""
_OVERHEAD = 400.0
"""Nominal nanoseconds of lanes that hide the cost of starting a sweep."""
_COMMON_STOPS = 40
"""Stops are common if one lane in this many had one in the last sweep."""
_CHEAP_STOP = 5.0
"""Code for a stop that costs more nominal nanoseconds a lane runs only where it is needed."""
_RANDOM_WORDS = np.r_[: streams.SEED_WORDS, min(workspace.POOLS.values()) : workspace.CONTEXT_WORDS]
"""The words of the context that hold the streams' states and the pools of variates."""

generators: dict[int, np.random.Generator] = {}
"""The generators of the kernels now running, by the address that routines are given."""


@attrs.frozen
class Outputs:
    """What a sweep writes, each from a row on, and the lanes that it marks as stopped.

    `rows_on_stop` are computed and written only in a block where some lane stops, or is `due`.
    A record has a flag for the lanes in use, the `recorded` nodes, the length of the notes, and
    the notes.
    """

    rows: Mapping[int, Node]
    stop: Node
    due: Node
    rows_on_stop: Mapping[int, Node]
    height: Node
    recorded: Sequence[Node]
    effects: Sequence[Node]


@attrs.frozen(eq=False)
class Sweep:
    """The compiled code of one step, for all lanes.

    `cost` is a rough time per lane in nanoseconds, the same on every machine and every run.
    """

    address: int
    cost: float
    lanes: int
    """How many lanes to fill. More would only delay noticing an endless path."""
    seed_words: int
    """How many words `reseed` takes. It is 0 if all draws are made by the routines it calls."""
    _stride: int
    _scratch_words: int
    _record_shape: tuple[int, int]
    _constants: NDArray[np.int64]
    _settings: list[tuple[int, int, NDArray[np.intp]]]
    _calls: bool
    _owners: object

    @classmethod
    def compile(cls, graph: Graph, outputs: Outputs, *, hot: bool) -> "Sweep":
        """Write and compile a sweep. One that is not `hot` runs too seldom to be optimised."""
        # The three parts run at every step, at a stop, and for a record.
        parts = (
            [outputs.stop, outputs.due, *outputs.rows.values(), *outputs.effects],
            [outputs.height, *outputs.rows_on_stop.values()],
            outputs.recorded,
        )
        plan = Allocation(parts, graph.exact - graph.rough)
        # Use just enough lanes to hide the sweep's overhead, in whole groups.
        group = streams.GROUP if plan.cost < _OVERHEAD / streams.GROUP else WIDEST
        lanes = min(LANES, math.ceil(_OVERHEAD / max(plan.cost, 0.5) / group) * group)
        # One length of row for all small problems, so that their numbers do not change the code.
        stride = STRIDE if group > WIDEST else lanes
        # What draws a block at a time has one width, so that a seed means the same on any machine.
        by_block = any(
            node.operation in ("loop", "sample")
            or (node.operation == "call" and node.detail[0].draws)
            for node in plan.parts[0]
        )
        width = WIDEST if has_avx512() and not by_block else WIDTH
        writer = _Writer(plan, outputs, stride, width)
        engine, address = machine_code(writer.code.finish(), hot=hot)
        constants = writer.emitter.constants
        calls = any(n.operation == "call" for n in plan.parts[0])
        sizes = stride, writer.emitter.scratch_words, (writer.record_length, width)
        numbers = constants.words(), writer.emitter.settings
        draws = any(n.operation in ("variate", "sample", "loop") for n in plan.parts[0])
        words = streams.SEED_WORDS * draws
        return cls(address, plan.cost, lanes, words, *sizes, *numbers, calls, (engine, constants))

    @contextlib.contextmanager
    def workspace(
        self, rows: int, rng: np.random.Generator, settings: Sequence[Floats] = ()
    ) -> Iterator[tuple[Lanes, Floats]]:
        """Fresh lanes, whose streams are seeded from `rng`, and their records."""
        constants = self._constants.copy() if self._settings else self._constants
        for first, number, places in self._settings:
            constants.view(float)[first : first + len(places)] = settings[number].take(places)
        generator = int(rng.bit_generator.ctypes.bit_generator.value) if self._calls else 0
        context, scratch = aligned(workspace.CONTEXT_WORDS, np.uint64), aligned(self._scratch_words)
        records = np.zeros((PERIODIC + _RING, *self._record_shape))
        context[: streams.SEED_WORDS] = rng.integers(
            2**64, size=streams.SEED_WORDS, dtype=np.uint64
        )
        addresses = address_of(constants), address_of(scratch), generator, address_of(records)
        context[workspace.CONSTANTS : workspace.RECORDS + 1] = addresses
        table = aligned(rows * self._stride).reshape(rows, self._stride)
        masks = np.zeros(LANES // 64, np.uint64)
        stopped = np.empty(LANES, np.int64)
        # An outer workspace may have the same generator, and then still needs the entry.
        nested = generator in generators
        generators[generator] = rng
        try:
            yield Lanes(self.address, table, context, masks, stopped), records
        finally:
            if not nested:
                generators.pop(generator, None)


def reseed(lanes: Lanes, words: NDArray[np.uint64]) -> None:
    """Begin new streams, with none of the old ones' variates left in hand."""
    lanes.context[: streams.SEED_WORDS] = words
    for first in workspace.POOLS.values():
        lanes.context[first + workspace.POOL] = 0


def streams_of(lanes: Lanes) -> NDArray[np.uint64]:
    """The streams' states and the variates in hand, for `resume_streams`."""
    return lanes.context[_RANDOM_WORDS]


def resume_streams(lanes: Lanes, saved: NDArray[np.uint64]) -> None:
    lanes.context[_RANDOM_WORDS] = saved


def start_recording(lanes: Lanes, records: Floats) -> None:
    """Mark all records as empty, and begin the schedule of recording afresh."""
    records[:, 0] = 0
    lanes.context[workspace.COUNTDOWN : workspace.HIGHEST] = 0
    lanes.context.view(float)[workspace.HIGHEST] = -math.inf


def highest_recorded(lanes: Lanes) -> float:
    return float(lanes.context.view(float)[workspace.HIGHEST])


class _Writer:
    """Writes ``sweep(rows, active, context, stopped)``. The last has a bit for each lane."""

    def __init__(self, plan: Allocation, outputs: Outputs, stride: int, width: int) -> None:
        self.code = code = Builder(
            width, [f"{POINTER} noalias", WORD, POINTER, f"{POINTER} noalias"]
        )
        self._rows, self._active, self._context, self._stopped = code.arguments
        self._outputs = outputs
        self._stride = stride
        with code.at_entry():
            places = workspace.CONSTANTS, workspace.SCRATCH, workspace.GENERATOR
            constants, scratch, generator = (code.read(self._context, k, POINTER) for k in places)
        self._frame = Arguments(
            Memory(NULL, stride), constants, scratch, code.literal(True), self._context, generator
        )
        self.emitter = Emitter(code, plan, self._frame, self._note)
        longest = max(
            (_length(n.operands) + 1 for n in plan.parts[0] if n.operation == "note"), default=0
        )
        self._room = longest and max(_NOTES, 8 * longest)
        self._notes = self.emitter.room((1 + self._room + longest) * code.width).start
        self.record_length = 2 + _length(outputs.recorded) + self._room
        # The active lanes are rounded up to the widest block, so that each lane gets the same
        # variates whatever the machine's width.
        self._padded = code.binary("and", code.add(self._active, WIDEST - 1), -WIDEST)
        self._variates = self._make_variates([node for part in plan.parts for node in part])
        # Where stops are common, the code for them runs in every block: a branch that is hard to
        # predict, at the end of a step's long chain of arithmetic, would cost more.
        stops = code.mul(code.read(self._context, workspace.STOPS), _COMMON_STOPS)
        common = code.cast("zext", code.compare("sgt", stops, self._active), WORD)
        self._common = common if plan.cost_of_stop < _CHEAP_STOP else word(0)
        code.write(0, self._context, workspace.STOPS)
        code.for_(self._active, self._block, self._is_due(), step=code.width)

    def _make_variates(self, nodes: list[Node]) -> dict[Node, SSAValue]:
        """Draw the variates that are not in a loop, for every block at once."""
        code = self.code
        starts = {}
        variates = [node for node in nodes if node.operation == "variate" and node.scope is TOP]
        for kind in streams.KINDS:
            if own := [node for node in variates if node.detail[0] == kind]:
                buffer = self.emitter.room(_length(own) * self._stride + streams.GROUP).start
                count = 0
                for node in own:
                    starts[node] = code.at(buffer, count, self._padded)
                    count += node.size or 1
                self.emitter.fill_variates(kind, buffer, code.mul(self._padded, count))
        return starts

    def _is_due(self) -> SSAValue:
        """1 if this sweep is to be recorded, and else 0. Each wait is thrice the one before."""
        code, context = self.code, self._context
        left, period = (code.read(context, k) for k in (workspace.COUNTDOWN, workspace.PERIOD))
        due = code.compare("eq", left, 0)
        longer = code.add(code.mul(period, 3), 1)
        code.write(code.select(due, period, code.sub(left, 1)), context, workspace.COUNTDOWN)
        code.write(code.select(due, longer, period), context, workspace.PERIOD)
        return code.cast("zext", due, WORD)

    def _block(self, first: SSAValue, due: SSAValue) -> list[SSAValue]:
        """Step the block that begins at lane `first`. Only the first block can be `due`."""
        code, emitter, outputs = self.code, self.emitter, self._outputs
        self._frame.inputs = Memory(code.at(self._rows, first), self._stride)
        self._frame.live = code.first_lanes(left := code.sub(self._active, first))
        for node, start in self._variates.items():
            emitter.ready[node] = Memory(code.at(start, first), self._padded)
        if self._room:
            code.write(0, self._notes)
        emitter.run(0)
        self._write(outputs.rows, arrays=False)
        stop = emitter.value(outputs.stop).lanes_set()
        wanted = code.binary("or", stop, emitter.value(outputs.due).lanes_set())
        with code.if_(
            code.compare("ne", code.binary("or", wanted, code.binary("or", due, self._common)), 0)
        ):
            emitter.run(1)
            count = code.add(
                code.read(self._context, workspace.STOPS),
                code.call_named("llvm.ctpop.i64", WORD, stop),
            )
            code.write(count, self._context, workspace.STOPS)
            self._write(outputs.rows_on_stop, arrays=False)
            # Set the bits of the live lanes that stopped, in masks of 64 lanes to a word.
            live = code.sub(code.binary("shl", 1, code.smaller(left, code.width)), 1)
            placed = code.binary(
                "shl", code.binary("and", stop, live), code.binary("and", first, 63)
            )
            masks = code.at(self._stopped, code.binary("lshr", first, 6))
            code.write(code.binary("or", code.read(masks), placed), masks)
            highest = code.read(self._context, workspace.HIGHEST, DOUBLE)
            higher = code.binary(
                "and", (emitter.value(outputs.height) > code.splat(highest)).lanes_set(), live
            )
            with code.if_(code.compare("ne", code.binary("or", higher, due), 0), rare=True):
                self._record(self._next_record(highest, due))
        # Arrays are read where they lie, so their rows are written last.
        self._write(outputs.rows, arrays=True)
        return [word(0)]

    def _write(self, nodes: Mapping[int, Node], *, arrays: bool) -> None:
        for row, node in nodes.items():
            if arrays == (node.size is not None):
                self.emitter.copy([node], self._frame.inputs, row)

    def _next_record(self, highest: SSAValue, due: SSAValue) -> Memory:
        """The slot for this block's record: that of a fault, the next periodic, or the highest."""
        code, context = self.code, self._context
        heights = self._frame.live.where(self.emitter.value(self._outputs.height), -math.inf)
        for number in map(heights.clipped(-math.inf, HIT).lane, range(code.width)):
            highest = code.call_named("llvm.maxnum.f64", DOUBLE, highest, number)
        code.write(highest, context, workspace.HIGHEST)
        count = code.read(context, workspace.RECORDED)
        code.write(code.add(count, due), context, workspace.RECORDED)
        slot = code.add(code.binary("urem", count, _RING), PERIODIC)
        slot = code.select(code.compare("eq", due, 0), HIGHEST, slot)
        slot = code.select((heights > HIT).any(), FAULTY, slot)
        records = code.read(context, workspace.RECORDS, POINTER)
        return Memory(code.at(records, slot, self.record_length * code.width), code.width)

    def _record(self, record: Memory) -> None:
        code = self.code
        recorded = self._outputs.recorded
        self.emitter.run(2)
        code.put(self._frame.live, record.start)
        self.emitter.copy(recorded, record, 1)
        if self._room:
            target = code.at(record.start, 1 + _length(recorded), code.width)
            length = code.read(self._notes)
            words = code.mul(code.add(code.smaller(length, self._room), 1), code.width)
            code.for_(words, lambda k: code.write(code.read(self._notes, k), target, k))
            code.put(code.splat(code.cast("sitofp", length, DOUBLE)), target)

    def _note(self, node: Node) -> None:
        """Append the note's number and operands. Once the room is full, only the length grows."""
        code = self.code
        length = self.code.read(self._notes)
        entry = code.at(self._notes, code.add(code.smaller(length, self._room), 1), code.width)
        code.put(code.literal(float(node.detail)), entry)
        self.emitter.copy(node.operands, Memory(entry, code.width), 1)
        code.write(code.add(length, 1 + _length(node.operands)), self._notes)


def _length(nodes: Sequence[Node]) -> int:
    return sum(node.size or 1 for node in nodes)
