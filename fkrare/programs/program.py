"""Compiled code that starts particles or steps them, and the checks that it makes."""

from collections.abc import Sequence
from typing import NoReturn

import attrs

from fkrare.compiler.code.sweep import Sweep
from fkrare.compiler.guard import Guard
from fkrare.compiler.recorder import Requirement
from fkrare.compiler.witness import Reader
from fkrare.errors import ProblemError
from fkrare.feynman_kac.particles import (
    FIRST_FAULT,
)
from fkrare.functions.descriptions import format_state
from fkrare.typing import Floats, State


@attrs.frozen(eq=False)
class Program:
    """A sweep over particles. The rows after a particle's columns are its rule's."""

    sweep: Sweep
    columns: int
    guard: Guard
    uncompiled: dict[str, str]
    called: dict[str, str]
    """Warnings about the functions that stay Python, and about the calls to numba's code."""
    streams: int
    """How many streams a tape must have for it to read."""
    draws: int
    """How many numbers it draws, but for those in loops."""
    _checks: list[Requirement]
    _before_step: tuple[Reader, Reader, Reader]
    """Readers of a record: the fate that the step gave, and the state and time that it was from."""

    def report(self, records: Floats, known: State, names: Sequence[str] | None) -> NoReturn:
        """Raise the error of a step that broke a check. A state that is an object is `known`."""
        column = self.guard.faulty_column(records)
        fate, state, time = (read(column) for read in self._before_step)
        check = self._checks[int(fate) - FIRST_FAULT]
        self.guard.explain(column, check.calls)
        if check.errors:
            raise check.errors[0]
        if check.place:
            state, time = (read(column) for read in check.place)
        cause, _, advice = check.message.partition(". ")
        place = f"state {format_state(state if known is None else known, names)}, time {time:.6g}"
        raise ProblemError(f"{cause} ({place}). {advice}".strip())

    def excuse_errors(self) -> bool:
        """Forget what the calls to Python raised, and say if any did. An interrupt is raised."""
        errors = [error for check in self._checks for error in check.errors]
        for check in self._checks:
            check.errors.clear()
        for error in errors:
            if isinstance(error, KeyboardInterrupt | SystemExit):
                raise error
        return bool(errors)
