"""Calls to the functions of a chain whose states are objects.

The lanes cannot hold an object, so they hold a number that stands for it, its *handle*. Such a
chain is stepped one path at a time, and the calls act on the state of that path.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from fkrare.compiler import fallback
from fkrare.functions.user_function import UserFunction
from fkrare.typing import State


class CurrentPath(Protocol):
    """The path that is in the lane. `start` and `step` give the handle of its new state."""

    @property
    def state(self) -> State: ...

    def start(self) -> float: ...

    def step(self, time: float) -> float: ...


current_path: contextvars.ContextVar[CurrentPath] = contextvars.ContextVar("current_path")


class ObjectCall:
    """A function of an object as a routine, from ``[time, handle]`` to ``[failed, *value]``."""

    def __init__(
        self, function: UserFunction, shape_of: Callable[[UserFunction], tuple[int, ...]]
    ) -> None:
        self.errors: list[BaseException] = []
        self._function = function
        self.shape = () if function.gives_state else shape_of(function)
        self.routine = fallback.python_routine(self._call, self.errors)

    def _call(self, inputs: fallback.Doubles, rng: np.random.Generator | None) -> Sequence[float]:
        path = current_path.get()
        time = inputs[0]
        function = self._function
        if not function.gives_state:
            return function.numbers(path.state, time, rng, self.shape)
        return [path.start() if function.rng_first else path.step(time)]
