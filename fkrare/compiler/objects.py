"""States that are not numbers. The lanes hold a handle, and Python holds the object.

Splitting copies handles, so an object may have several owners. A handle is therefore made negative
whenever its lane stops, and a step from a negative handle works on a copy.
"""

import contextvars
import copy
import itertools
from typing import Any

import numpy as np

from fkrare.compiler import fallback
from fkrare.compiler.graph import Routine
from fkrare.compiler.randomness import refuse_own_generators
from fkrare.errors import ProblemError
from fkrare.problems.functions import UserFunction


class Store:
    """The objects of one kernel's particles. It is dropped with them."""

    def __init__(self) -> None:
        self._objects: dict[int, Any] = {}
        self._handles = itertools.count(1)

    def add(self, state: Any) -> int:
        self._objects[handle := next(self._handles)] = state
        return handle

    def get(self, handle: float) -> Any:
        return self._objects.get(abs(int(handle)))

    def pop(self, handle: float) -> Any:
        return self._objects.pop(abs(int(handle)), None)


current_store: contextvars.ContextVar[Store] = contextvars.ContextVar("current_store")


class ObjectCall:
    """A function of an object as a routine, from ``[time, handle]`` to ``[failed, *value]``.

    The value of a step, or of a start, is a new handle.
    """

    why_uncompiled = "the state is not made of numbers"

    def __init__(self, function: UserFunction, example: Any) -> None:
        self._function, self.name = function, function.subject
        self._makes_state = function.role in ("step", "start")
        self._errors: list[BaseException] = []
        if self._makes_state:
            self.shape: tuple[int, ...] = ()
            if not function.rng_first:
                refuse_own_generators(example, self._stepped)
        else:
            self.shape = function.evaluate(_copied(example), 0.0, np.random.default_rng(0)).shape
        self.routine = fallback.python_routine(self._call, self._errors)

    def explain_failure(self, state: Any, time: float) -> None:
        if self._errors:
            raise self._errors[0]

    def _stepped(self, state: Any, rng: Any, time: float = 0.0) -> Any:
        """A step that changes the state in place need not return it."""
        result = self._function.run(state, time, rng)
        return state if result is None else result

    def _call(self, inputs: Any, rng: Any) -> Any:
        store, (time, handle) = current_store.get(), inputs[:2]
        with fallback.one_at_a_time:
            if not self._makes_state:
                return self._function.numbers(store.get(handle), time, rng, self.shape)
            if self._function.rng_first:
                return [store.add(self._function.run(None, time, rng))]
            state = _copied(store.get(handle)) if handle < 0 else store.pop(handle)
            return [store.add(self._stepped(state, rng, time))]


def releasing() -> Routine:
    """A routine that forgets the object of a handle."""

    def release(inputs: Any, rng: Any) -> Any:
        current_store.get().pop(inputs[0])
        return []

    return fallback.python_routine(release, [])


def _copied(state: Any) -> Any:
    try:
        return copy.deepcopy(state)
    except Exception as error:
        raise ProblemError(
            f"Splitting must copy the state, but copy.deepcopy raised {type(error).__name__}: "
            f"{error}. Keep files, generators and the like out of it, or give it a __deepcopy__."
        ) from error
