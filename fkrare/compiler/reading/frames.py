"""One call of a function, followed down all its branches at once.

A *path* is a place in the code and the condition for being there. The path that is furthest back
always goes first, so branches meet again as soon as they can, and each instruction is read once.
"""

import inspect
import sys
import sysconfig
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
from numpy.typing import ArrayLike

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.bytecode import Instruction, arguments, bytecode_of
from fkrare.compiler.reading.conditions import Condition
from fkrare.compiler.reading.iteration import Suspended, VaryingRange
from fkrare.compiler.reading.paths import Path, Raised, joined
from fkrare.compiler.reading.rolling import roll
from fkrare.compiler.reading.state import Reading, Retry

# Beyond these, the time to read and compile outweighs what the lanes would save.
_MAX_INSTRUCTIONS = 400_000
_MAX_NODES = 30_000
# Messages name a line of the user's, in preference to one in these files.
_NOT_USERS = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib")), plain.__file__)
_INSTRUCTION_COST = 30.0
"""Rough nanoseconds for Python to run one instruction."""

Handler = Callable[["CallFrame", Path, Instruction], list[Path] | None]
"""Applies an instruction to a path, which goes on. If it gives a list, those go on instead."""
HANDLERS: dict[str, Handler] = {}
"""The handler of each instruction, by name. The module `instructions` fills it."""


def interpret(
    reading: Reading,
    function: types.FunctionType,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    finish: Callable[[object], object] = lambda value: value,
) -> object:
    """Read a call to a Python function, and give its value.

    `finish` is applied to the value of each `return`, under that branch's own condition.
    """
    variables = arguments(function, args, kwargs)
    if function.__code__.co_flags & inspect.CO_GENERATOR:
        return Suspended(lambda visit: CallFrame(reading, function, finish, visit).call(variables))
    return CallFrame(reading, function, finish).call(variables)


@attrs.define(eq=False)
class CallFrame:
    """One call that is being read. In a generator, `visit` is called with each yielded item."""

    reading: Reading
    function: Any  # A plain function, which a type checker would take for a method here.
    finish: Callable[[object], object]
    visit: object = None
    first: object = None
    """Its first argument, which `super` needs."""
    _entered: dict[int, Condition] = attrs.Factory(dict)
    """For each instruction at which a path has started, the latest such path's condition."""

    @property
    def end(self) -> int:
        """Where a path goes when it returns."""
        return len(bytecode_of(self.function.__code__).instructions)

    def call(self, variables: dict[str, object]) -> object:
        """Read the whole function, and merge the values of its `return` statements."""
        reading = self.reading
        heap = self.reading.heap
        for each in bytecode_of(self.function.__code__).instructions:
            # Every exception handler begins with this instruction.
            if each.name == "PUSH_EXC_INFO":
                self._locate(each)
                raise Untraceable("it has a `try` or `with` block", "Test with `if` instead.")
        active = heap.active
        place = reading.place
        self.first = variables.get(next(iter(self.function.__code__.co_varnames), ""))
        try:
            returned = self.run(
                [Path(0, active, [], variables, reading.graph.draws)], range(self.end)
            )
        finally:
            heap.active = active
        if not returned:
            raise Raised
        path = joined(heap, returned, frozenset())
        reading.graph.draws = path.draws
        reading.place = place
        heap.active = active
        return path.stack[-1]

    def run(self, paths: list[Path], inside: range, loop: int | None = None) -> list[Path]:
        """Advance the paths until each has left `inside`, or is back at the start of `loop`."""
        heap = self.reading.heap
        code = bytecode_of(self.function.__code__)

        def priority(path: Path) -> tuple[float, int]:
            """The lowest goes first. A path that goes round again waits for the loop's body."""
            if not (path.looping or path.at in code.joins or path.at not in inside):
                return -1, path.at  # No other path can come there, so it need not wait.
            return (code.loop_ends[path.at] + 0.5, -path.at) if path.looping else (path.at, 0)

        def goes_on(path: Path) -> bool:
            return path.at in inside and not (path.looping and path.at == loop)

        while ready := list(filter(goes_on, paths)):
            first = min(map(priority, ready))
            group = [path for path in ready if priority(path) == first]
            paths = [path for path in paths if path not in group]
            path = joined(heap, group, code.live[group[0].at])
            heap.active = path.condition
            try:
                paths += (
                    roll(self, path) if path.looping and self._varies(path) else self._advance(path)
                )
            except Raised:
                self.reading.require(False)
                # Those lanes have failed a check, so their values no longer matter. Adding them to
                # the next path keeps the conditions simple.
                for successor in sorted(paths, key=priority)[:1]:
                    successor.condition = heap.conditions.either(successor.condition, heap.active)
        return paths

    def _varies(self, path: Path) -> bool:
        """Whether the number of rounds of the path's loop differs from lane to lane."""
        if bytecode_of(self.function.__code__).instructions[path.at].name == "FOR_ITER":
            return isinstance(path.iterator, VaryingRange)
        # If the condition is as it was a round ago, no lane has left, and unrolling goes on.
        return self._entered.get(path.at) is not path.condition

    def _advance(self, path: Path) -> list[Path]:
        """Run one path until it jumps, returns, or comes to where others may join it."""
        reading = self.reading
        code = bytecode_of(self.function.__code__)
        self._entered[path.at], path.looping = path.condition, False
        reading.graph.draws = path.draws
        while True:
            here = path.at
            instruction = code.instructions[path.at]
            self._locate(instruction)
            self._count()
            if instruction.name not in HANDLERS:
                version = ".".join(map(str, sys.version_info[:2]))
                raise Untraceable(f"it uses Python {version}'s instruction {instruction.name}")
            path.at += 1
            following = HANDLERS[instruction.name](self, path, instruction)
            if following is not None or path.at in code.joins:
                for each in (paths := [path] if following is None else following):
                    each.looping = each.at <= here
                    each.draws = reading.graph.draws
                return paths

    def _locate(self, instruction: Instruction) -> None:
        file = self.function.__code__.co_filename
        if not (file.startswith(_NOT_USERS) and self.reading.place[0]):
            self.reading.place = file, instruction.line

    def _count(self) -> None:
        """Count an instruction. If the function is too long, try once more with ranges as loops."""
        reading = self.reading
        reading.instructions, reading.cost = (
            reading.instructions + 1,
            reading.cost + _INSTRUCTION_COST,
        )
        nodes = len(reading.graph.nodes) - reading.first_node
        if reading.instructions > _MAX_INSTRUCTIONS or nodes > _MAX_NODES:
            if not reading.choices.rolls_ranges:
                reading.choices.rolls_ranges = True
                raise Retry
            raise Untraceable(
                "it has too many operations", "Work on whole arrays, not item by item."
            )

    def branch(self, path: Path, truth: Condition | ArrayLike) -> tuple[list[Path], list[Path]]:
        """The path where something is true and where it is not. Either list may be empty."""
        conditions = self.reading.heap.conditions
        test = truth if isinstance(truth, Condition) else conditions.of(truth)
        sides = conditions.both(path.condition, test), conditions.without(path.condition, test)
        yes, no = ([] if side is False else [path.copy(side)] for side in sides)
        return yes, no

    def returned(self, path: Path, value: object) -> Path:
        return Path(self.end, path.condition, [self.finish(value)], {}, path.draws)
