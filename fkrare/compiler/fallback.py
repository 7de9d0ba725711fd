"""Calling a function that cannot be traced, as the Python that it is."""

import contextvars
import ctypes
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol, overload

import numpy as np

from fkrare.compiler.code.sweep import generators
from fkrare.compiler.hidden_state import Watch
from fkrare.compiler.routines import Routine
from fkrare.functions.user_function import UserFunction
from fkrare.typing import State

_PYTHON_COST = 5000.0
"""Nominal nanoseconds for a call from the lanes into Python."""
_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES, ctypes.c_void_p, ctypes.c_void_p)

one_at_a_time = threading.RLock()  # nothing says that a user's function is thread-safe
watching = contextvars.ContextVar("watching", default=True)
"""Whether to make trial calls. At a state that only amplified draws lead to, one might not end."""


class Doubles(Protocol):
    """A C pointer to the inputs or the outputs of a routine."""

    @overload
    def __getitem__(self, index: int) -> float: ...

    @overload
    def __getitem__(self, index: slice) -> list[float]: ...

    def __setitem__(self, index: int, value: float) -> None: ...


class Fallback:
    """A function as a routine, from ``[time, *state]`` to ``[failed, *value]``."""

    def __init__(self, function: UserFunction, example: State) -> None:
        self.errors: list[BaseException] = []
        self._function = function
        self._state_shape = np.shape(example)
        with one_at_a_time:
            # One trial call shows the shape of the value, which every later call must keep.
            self.shape = function.evaluate(example, 0.0, np.random.default_rng(0)).shape
        self._watch = Watch(function, functools.partial(function.numbers, shape=self.shape))
        self.routine = python_routine(self._call, self.errors)

    def _call(self, inputs: Doubles, rng: np.random.Generator | None) -> list[float]:
        shape = self._state_shape
        state = np.reshape(inputs[1 : math.prod(shape) + 1], shape) if shape else inputs[1]
        with one_at_a_time:
            if watching.get():
                self._watch.before_call(state, inputs[0])
            began = time.perf_counter()
            numbers = self._function.numbers(state, inputs[0], rng, self.shape)
            self._watch.budget.earned += time.perf_counter() - began
            return numbers


def python_routine(
    function: Callable[[Doubles, np.random.Generator | None], Sequence[float]],
    errors: list[BaseException],
) -> Routine:
    """``function(inputs, rng)``, which lists numbers, as a routine. Output 0 is 1 if it failed."""

    def call(inputs: Doubles, outputs: Doubles, data: int, generator: int) -> None:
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
    return Routine(address, callback, np.zeros(1), _PYTHON_COST)
