"""Calling a function that cannot be traced: compiled by numba if possible, else as it is."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from fkrare.compiler.graph import Routine, Untraceable
from fkrare.errors import ProblemError
from fkrare.problems.functions import Function, UserFunction

PYTHON_COST = 5000.0
_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES, ctypes.c_void_p, ctypes.c_void_p)
_REPLAYS = 20_000

generators: dict[int, np.random.Generator] = {}
"""The generators of the kernels now running, by the address that routines are given."""
one_at_a_time = threading.RLock()  # nothing says that a user's function is thread-safe


class Fallback:
    """A function as a routine, from ``[time, *state]`` to ``[failed, *value]``.

    States are floats. A function that needs integers, to index with, gets them if the problem's
    start is made of integers.
    """

    def __init__(self, function: UserFunction, example: Any, *, integer_start: bool) -> None:
        self._function, self.name = function, function.subject
        self._state_shape = np.shape(example)
        self._integers = integer_start and not self._state_shape
        self._errors: list[BaseException] = []
        try:
            self.shape = self._shape_at(example)
        except ProblemError:
            if self._integers or not integer_start:
                raise
            self._integers = True
            self.shape = self._shape_at(example)
        self.why_uncompiled: str | None = None
        self.routine = self._compiled(integer_start) or self._uncompiled()

    def explain_failure(self, state: Any, time: float) -> None:
        """Raise what the function raised. Compiled code keeps no exception, so call it again."""
        if self._errors:
            raise self._errors[0]
        rng = np.random.default_rng(0)
        for _ in range(_REPLAYS if self._function.takes_rng else 1):
            with np.errstate(all="ignore"):
                self._call(state, time, rng)

    def _compiled(self, integer_start: bool) -> Routine | None:
        from fkrare.compiler.numba_routines import compile_routine

        size = int(np.prod(self.shape))
        for integers in (False, True)[: 1 + integer_start]:
            try:
                routine = compile_routine(
                    self._function, self._state_shape, size, integers=integers
                )
            except (Untraceable, ValueError) as reason:
                self.why_uncompiled = str(reason)
            else:
                self._integers, self.why_uncompiled = integers, None
                return routine
        return None

    def _uncompiled(self) -> Routine:
        size = int(np.prod(self._state_shape))

        def call(inputs: Any, rng: Any) -> Any:
            state = np.array(inputs[1 : size + 1]) if self._state_shape else inputs[1]
            return self._call(state, inputs[0], rng)

        return python_routine(call, self._errors)

    def _shape_at(self, state: Any) -> tuple[int, ...]:
        with one_at_a_time:
            return self._function.evaluate(self._typed(state), 0.0, np.random.default_rng(0)).shape

    def _call(self, state: Any, time: float, rng: np.random.Generator | None) -> Any:
        with one_at_a_time:
            return self._function.numbers(self._typed(state), time, rng, self.shape)

    def _typed(self, state: Any) -> Any:
        if not self._integers:
            return state
        if not self._state_shape:
            return int(state) if state % 1 == 0 else state
        whole = state.astype(np.int64)
        return whole if (whole == state).all() else state


def python_routine(function: Callable[[Any, Any], Any], errors: list[BaseException]) -> Routine:
    """``function(inputs, rng)``, which lists numbers, as a routine. Output 0 is 1 if it failed."""

    def call(inputs: Any, outputs: Any, data: int, generator: int) -> None:
        try:
            for position, item in enumerate(function(inputs, generators.get(generator)), start=1):
                outputs[position] = item
            outputs[0] = 0.0
        except BaseException as error:  # ctypes would print it and carry on
            outputs[0] = 1.0
            errors.append(error)

    callback = _CALLBACK(call)
    address = ctypes.cast(callback, ctypes.c_void_p).value
    assert address is not None
    return Routine(address, callback, np.zeros(1), PYTHON_COST)


def routine_of(function: Function, example: Any) -> Routine:
    """A function of states like `example` as a routine, for other routines to call.

    Its inputs are a time and the state. Its outputs are 1 if it failed, else 0, and the value.
    """
    return Fallback(
        UserFunction.inspect(function, "given", {}), example, integer_start=False
    ).routine
