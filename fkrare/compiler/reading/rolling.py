"""A Python loop whose number of rounds varies, as a loop of the graph.

Its first round has been read like any other code. The body is then read on trial, to find what it
changes and which types those things take. Once a trial finds nothing new, that reading is kept.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol

import numpy as np

from fkrare.compiler.graph.loops import Loop
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.compiler.reading.bytecode import bytecode_of
from fkrare.compiler.reading.heap import Holder, UndoLog, holder_of
from fkrare.compiler.reading.paths import Path, Raised, joined
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import (
    UNBOUND,
    Maybe,
    Value,
    describe,
    is_array,
    is_number,
    leaves,
    raw,
    rebuilt,
    types_of,
)
from fkrare.typing import Array

_MAX_TRIALS = 8
"""A new type may need a trial for each variable that it passes through. This bounds the time."""
_MAX_ROUNDS = 1e7
"""A lane fails a check after this many, so that an endless loop does not hang the machine code."""
Place = tuple[int, Hashable] | str
"""A key of `UndoLog.places`, or the name of a variable."""


class _Frame(Protocol):
    """The call that the loop is in."""

    reading: Reading
    function: Any

    def run(self, paths: list[Path], inside: range, loop: int | None = None) -> list[Path]: ...


def roll(frame: _Frame, path: Path) -> list[Path]:
    """Turn the loop that starts at this path into a loop of the graph, and give its exits."""
    if not frame.reading.graph.scope.depth:
        frame.reading.first_in_loop = len(frame.reading.sites)
    forms: dict[Place, object] = {}
    holders: dict[Place, Holder] = {}
    for _ in range(_MAX_TRIALS):
        trial = _Trial(frame, path, forms, holders)
        if trial.finds_nothing_new():
            return trial.leave()
        trial.discard()
    raise Untraceable("the types in one of its loops keep changing")


class _Trial:
    """One reading of a loop's body.

    `forms` has, for each place that changes, a value with all the types that it has taken so far.
    The trials share it and widen it until it reaches a fixed point.
    """

    def __init__(
        self, frame: _Frame, path: Path, forms: dict[Place, object], holders: dict[Place, Holder]
    ) -> None:
        self._frame = frame
        self._path = path
        self._forms = forms
        self._holders = holders
        self._reading = reading = frame.reading
        self._heap = reading.heap
        self._code = bytecode_of(frame.function.__code__)
        self._checks = len(reading.checks)
        self._sites = len(reading.sites)
        self._loop = Loop(reading.graph, reading.sound)
        self._journal = UndoLog(self._heap.size)
        self._heap.journals.append(self._journal)
        self._carries: dict[Place, list[Traced]] = {}

    def finds_nothing_new(self) -> bool:
        """Read the body, and say whether it changes only the known places, to known types."""
        heap = self._heap
        first = self._path.at
        start = self._path.copy(heap.conditions.of(self._loop.running))
        heap.active = start.condition
        start.looping = False
        # Each place that is known to change starts the round as a carry of the loop.
        for place, form in self._forms.items():
            self._carries[place] = list(
                map(self._loop.carry, self._flat(form, self._read(place, start)))
            )
            self._write(place, start, self._shaped(form, iter(self._carries[place])))
        before = dict(start.variables)
        inside = range(first, self._code.loop_ends[first] + 1)
        self._exits = self._frame.run([start], inside, first)
        again = [each for each in self._exits if each.looping and each.at == first]
        self._exits = [each for each in self._exits if each not in again]
        self._again = joined(
            heap, again or [Path(first, False, [], before, 0)], self._code.live[first]
        )
        changed: dict[Place, object] = {
            name: before.get(name, UNBOUND)
            for name in sorted(self._code.live[first])
            if self._read(name, self._again) is not before.get(name, UNBOUND)
        }
        for place, (holder, _, old) in self._journal.places.items():
            changed[place], self._holders[place] = old, holder
        signatures = {place: _signature(form) for place, form in self._forms.items()}
        for place, old in changed.items():
            self._forms[place] = self._widened(
                self._forms.get(place, old), self._read(place, self._again)
            )
        return signatures == {place: _signature(form) for place, form in self._forms.items()}

    def leave(self) -> list[Path]:
        """Close the loop, and give the paths that leave it, with their final values."""
        reading = self._reading
        loop = self._loop
        conditions = self._heap.conditions
        # A lane that has left the loop keeps its values while the others go on.
        for place, carries in self._carries.items():
            following = self._flat(self._forms[place], self._read(place, self._again))
            for carry, value in zip(carries, following, strict=True):
                loop.update(carry, where(loop.running, value, carry))
        rounds = loop.carry(0.0)
        loop.update(rounds, rounds + 1)
        # A check from inside the loop ends it for that lane, and becomes one check after it.
        sound = np.all(
            Traced.of(reading.graph, [rounds < _MAX_ROUNDS, *reading.checks[self._checks :]])
        )
        broken = loop.last(np.logical_not(sound))
        # Each lane records which exit it took. The last exit gets all the remaining lanes.
        taken = [loop.last(conditions.flag(each.condition)) for each in self._exits[:-1]]
        kept: dict[int, tuple[Traced, Traced]] = {}

        def keep(traced: Traced) -> None:
            if id(traced.slots) not in kept and any(n.scope is loop.scope for n in traced.sources):
                kept[id(traced.slots)] = traced, loop.last(traced)

        for each in self._exits:
            live = sorted(self._code.live[each.at] & each.variables.keys())
            each.variables = {name: self._kept(each.variables[name], keep) for name in live}
            each.stack = [self._kept(item, keep) for item in each.stack]
        notes = [site.note for site in reading.sites[self._sites :] if site.note]
        loop.close(
            conditions.flag(self._again.condition) & sound,
            [n for n in notes if n.scope is loop.scope],
        )
        self._restore()
        # Values from inside the loop are overwritten in place, so that their views follow.
        for traced, last in kept.values():
            traced[...] = loop.result(last)
        for place, carries in self._carries.items():
            old = self._read(place, self._path)
            final = self._shaped(self._forms[place], map(loop.result, carries))
            if isinstance(old, Maybe):
                reading.require(conditions.flag(old.condition))
            self._write(
                place, self._path, Maybe(old.condition, final) if isinstance(old, Maybe) else final
            )
        reading.require(np.logical_not(loop.result(broken)))
        if not self._exits:
            raise Raised
        rest = self._path.condition
        for each, last in zip(self._exits[:-1], taken, strict=True):
            each.condition = conditions.both(rest, conditions.of(loop.result(last)))
            rest = conditions.without(rest, each.condition)
        self._exits[-1].condition = rest
        return self._exits

    def discard(self) -> None:
        self._restore()
        del self._reading.sites[self._sites :]

    def _restore(self) -> None:
        """Undo the body's writes and checks, and go back to the scope outside the loop."""
        self._heap.journals.pop()
        for holder, key, value in self._journal.places.values():
            self._heap.put(holder, key, value)
        self._loop.abandon()
        self._heap.active = self._path.condition
        del self._reading.checks[self._checks :]

    def _read(self, place: Place, path: Path) -> object:
        if isinstance(place, str):
            return path.variables.get(place, UNBOUND)
        return self._heap.read(self._holders[place], place[1])

    def _write(self, place: Place, path: Path, value: object) -> None:
        if isinstance(place, str):
            path.variables[place] = value
        else:
            self._heap.put(self._holders[place], place[1], value)

    def _widened(self, *values: object) -> object:
        """A value with the types of both of two values. Its numbers are never used."""
        if any(each is UNBOUND for each in values):
            raise Untraceable(
                "a variable gets its first value in a loop", "Set it before the loop."
            )
        graph = self._reading.graph
        anything = self._heap.conditions.of(Traced.of(graph, graph.node("unknown", flag=True)))
        return self._heap.merge(anything, *map(_unwrapped, values))

    def _flat(self, form: object, value: Any) -> list[Array | bool]:
        """The numbers and arrays in a value of that form."""
        value = _unwrapped(value)
        if isinstance(form, list | tuple):
            pairs = zip(form, self._heap.items(value), strict=True)
            return [leaf for pair in pairs for leaf in self._flat(*pair)]
        if not (is_number(form) or isinstance(form, Value)):
            return []
        return [(flag if set(types_of(form)) <= {bool, np.bool_} else real)(raw(value))]

    def _shaped(self, form: object, flat: Iterator[Traced]) -> object:
        """The reverse of `_flat`."""
        if isinstance(form, list | tuple):
            value: object = rebuilt(form, [self._shaped(each, flat) for each in form])
        elif is_number(form) or isinstance(form, Value):
            value = Value(next(flat).copy(), types_of(form), is_array(form))
        else:
            return form
        return (
            self._heap.alias(value, form) if isinstance(value, list) or is_array(value) else value
        )

    def _kept(self, value: object, keep: Callable[[Traced], None]) -> object:
        """A value with which a path leaves the loop. `keep` makes an array last beyond it."""
        new = self._heap.owns(value, since=self._journal.serial)
        if isinstance(value, Value) and value.mask is None:
            value = value if value.is_array else Value(value.traced.copy(), value.types)
            if new or not value.is_array:
                keep(Traced(value.traced.graph, holder_of(value)))
        elif isinstance(value, tuple):
            value = rebuilt(value, [self._kept(each, keep) for each in value])
        elif isinstance(value, list) and new:
            value[:] = [self._kept(each, keep) for each in value]
        elif new or isinstance(value, Maybe | Value):
            raise Untraceable(f"it takes {describe(value)} out of a loop")
        return value


def _unwrapped(value: object) -> object:
    return value.value if isinstance(value, Maybe) else value


def _signature(form: object) -> list[object]:
    """What must stop changing from trial to trial: the types of a value and of its leaves."""
    return [type(form), *((type(leaf), types_of(leaf)) for leaf in leaves(form))]
