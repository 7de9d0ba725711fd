"""One traced call of a user's function, and its replay in Python from a record of the lanes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler import ambiguity
from fkrare.compiler.fallback import one_at_a_time
from fkrare.compiler.graph.nodes import Graph, Node
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.reading.drawing import logged
from fkrare.compiler.reading.tracing import Trace, as_written
from fkrare.compiler.replaying import OtherDraws, RecordedDraw, ReplayedGenerator
from fkrare.errors import ProblemError
from fkrare.functions.descriptions import format_state
from fkrare.functions.user_function import UserFunction
from fkrare.typing import Floats, Numeric

_CALL_COST = 60_000.0
"""Nominal nanoseconds to replay a call, beside the function's own time."""
_RELATIVE, _ROUND_OFF = 1e-9, 1e-13
"""The tolerance: this much of a value, and this much of the numbers that it was made from."""
_NUDGE = 1e-6
"""The relative change of the state by which the sensitivity of a value is measured."""

Reader = Callable[[Floats], Any]
"""From one lane's column of a record, to a number or an array in it."""


class Mismatch(Exception):
    """Compiled code differs from Python. Its arguments are the function's role, and how.

    It is no `FkrareError`, so that an algorithm which forgives those lets it through.
    """


class Ledger:
    """The nodes that a record holds, after its flag for the lanes in use."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.length = 1
        self.offsets: dict[Node, int] = {}

    def add(self, value: ArrayLike) -> Reader:
        """Have the value recorded, unless it is constant, and give the function that reads it."""
        traced = Traced.of(self._graph, value)
        if not isinstance(known := traced.plain(), Traced):
            return lambda column: known
        for piece in traced.pieces:
            if piece not in self.offsets:
                self.offsets[piece], self.length = self.length, self.length + (piece.size or 1)
        runs = [self.offsets[piece] + np.arange(piece.size or 1) for piece in traced.pieces]
        places = np.concatenate(runs).reshape(traced.shape)
        return lambda column: column[places]


class Witness:
    """One traced call of a function, with what the records hold of it."""

    def __init__(
        self, ledger: Ledger, function: UserFunction, state: Traced, time: Traced, trace: Trace
    ) -> None:
        reading = trace.reading
        self.role = function.role
        self.cost = _CALL_COST + reading.cost
        self.cost *= 3 if function.as_typed else 1  # for the two calls of `check_ambiguity`
        self._function = as_written(function)
        self._when, self._state, self._time, self._value = map(
            ledger.add, (reading.when, state, time, trace.value)
        )
        self._sound = ledger.add(np.all(Traced.of(reading.graph, [True, *reading.checks])))
        self._sites = [
            (site, [] if site.note else list(map(ledger.add, logged(site.draw))))
            for site in reading.sites
        ]
        self.notes = {site.note.detail: site for site in reading.sites if site.note}

    def replay(self, column: Floats, notes: Sequence[tuple[int, Floats]] | None) -> None:
        """Raise what the function raises, or `Mismatch` if it gives something else."""
        if not self._when(column):
            return
        state, time = self._arguments(column)
        # `at` is empty unless the lanes flagged this call. Python should then raise the user's own
        # error, and it is a mismatch if it does not.
        at = f"at the state {format_state(state)}" if not self._sound(column) else ""
        unsure = Mismatch(
            self.role,
            f"{at} its numbers left the range in which compiled code is known to agree with Python",
        )
        if notes is None and self.notes:  # there was no room for all its draws
            if at:
                raise unsure
            return
        draws = list(self._draws(column, notes or ()))
        try:
            expected, value = self._in_python(state, time, draws)
        except OtherDraws:
            raise unsure if at else self._differs(state, "other draws", "") from None
        if at:
            raise unsure
        found = self._value(column)
        lanes = np.concatenate(
            [np.ravel(x) for x in (found, *(p for d in draws for p in d.parameters))]
        )
        if np.shape(value) != np.shape(found) or lanes.shape != expected.shape:
            raise self._differs(state, value, found)
        if not (
            np.array_equal(lanes, expected)
            or self._is_round_off(lanes, expected, state, time, draws)
        ):
            same_value = np.allclose(value, found, _RELATIVE, 0)
            raise self._differs(state, "other draws" if same_value else value, found)

    def check_ambiguity(self, column: Floats, notes: Sequence[tuple[int, Floats]] | None) -> None:
        """Raise if the call means something else for the start's own types."""
        if self._function.as_typed and self._when(column):
            draws = list(self._draws(column, notes or ()))
            with one_at_a_time:
                ambiguity.check_call(
                    self._function,
                    *self._arguments(column),
                    lambda: cast(np.random.Generator, ReplayedGenerator(draws)),
                )

    def _arguments(self, column: Floats) -> tuple[Numeric, float]:
        state = self._state(column)
        return state if np.ndim(state) else float(state), float(self._time(column))

    def _in_python(
        self, state: Numeric, time: float, draws: list[RecordedDraw]
    ) -> tuple[Floats, Floats]:
        """Its value followed by the parameters of its draws, and then its value alone."""
        rng = ReplayedGenerator(draws)
        try:
            with one_at_a_time:
                value = self._function.evaluate(state, time, cast(np.random.Generator, rng))
        except ProblemError as error:
            raise error.__cause__ if isinstance(error.__cause__, OtherDraws) else error  # noqa: B904
        return np.concatenate([np.ravel(x) for x in (value, *rng.parameters())]), value

    def _is_round_off(
        self,
        lanes: Floats,
        expected: Floats,
        state: Numeric,
        time: float,
        draws: list[RecordedDraw],
    ) -> bool:
        """Whether the two differ by no more than round-off could explain."""
        numbers = np.abs(np.append(state, expected))
        slack = _ROUND_OFF * numbers[np.isfinite(numbers)].max(initial=0)
        if np.allclose(lanes, expected, _RELATIVE, slack, equal_nan=True):
            return True
        # Larger terms may have cancelled. If so, a nudge to the state moves the value as much more.
        # The cosines make the nudge irregular, so that it does not cancel in a difference.
        nudged = state * (
            1 + _NUDGE * np.cos(np.arange(np.size(state)) ** 2).reshape(np.shape(state))
        )
        with contextlib.suppress(ProblemError, OtherDraws, ValueError):
            moved = self._in_python(nudged if np.ndim(state) else float(nudged), time, draws)[0]
            slack += _ROUND_OFF / _NUDGE * np.nan_to_num(abs(moved - expected), posinf=0).max()
        return np.allclose(lanes, expected, _RELATIVE, slack, equal_nan=True)

    def _draws(self, column: Floats, notes: Sequence[tuple[int, Floats]]) -> Iterator[RecordedDraw]:
        """The draws that the lane made, in Python's order. Those in loops are in `notes`."""
        found = [
            (site, [read(column) for read in readers]) for site, readers in self._sites if readers
        ]
        for number, numbers in notes:
            if site := self.notes.get(number):
                shapes = [each.shape for each in logged(site.draw)]
                parts = np.split(
                    numbers, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
                )
                found.append((site, list(map(np.reshape, parts, shapes))))
        for site, (when, value, *varying) in sorted(found, key=lambda pair: pair[0].order):
            if when:
                given = (Traced.of(site.draw.value.graph, p).plain() for p in site.draw.parameters)
                parameters = [varying.pop(0) if isinstance(p, Traced) else p for p in given]
                yield RecordedDraw(site.draw.law, value, parameters)

    def _differs(self, state: Numeric, expected: Numeric | str, found: Numeric | str) -> Mismatch:
        where = "" if self._function.rng_first else f"at the state {format_state(state)} "
        if isinstance(expected, str):
            return Mismatch(
                self._function.role, f"{where}compiled code made {expected} than Python"
            )
        values = f"{format_state(found)} where Python gives {format_state(expected)}"
        return Mismatch(self._function.role, f"{where}compiled code gave {values}")
