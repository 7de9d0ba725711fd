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
from fkrare.compiler.hidden_state import Watch
from fkrare.compiler.randomness import refuse_own_generators
from fkrare.compiler.routines import Routine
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

    def __init__(self, function: UserFunction, example: Any, scores: list[UserFunction]) -> None:
        self.errors: list[BaseException] = []
        self._function, self._scores = function, scores
        self.shape: tuple[int, ...] = ()
        if not function.gives_state:
            self.shape = function.evaluate(_copied(example), 0.0, np.random.default_rng(0)).shape
        elif not function.rng_first:
            refuse_own_generators(example, lambda state, rng: function.run(state, 0.0, rng))
        self._watch = Watch(function, self._outcome, _copied)
        self.routine = fallback.python_routine(self._call, self.errors)

    def _outcome(self, state: Any, time: float, rng: np.random.Generator) -> Any:
        """A state is judged by its scores, as it may hold serial numbers that change nothing."""
        if not self._function.gives_state:
            return self._function.numbers(state, time, rng, self.shape)
        moved = self._function.run(_copied(state), time, rng)
        return [score.evaluate(moved, time, None).sum() for score in self._scores]

    def _call(self, inputs: Any, rng: Any) -> Any:
        store, (time, handle), function = current_store.get(), inputs[:2], self._function
        with fallback.one_at_a_time:
            self._watch.before_call(store.get(handle), time)
            if not function.gives_state:
                return function.numbers(store.get(handle), time, rng, self.shape)
            if function.rng_first:
                return [store.add(function.run(None, time, rng))]
            state = _copied(store.get(handle)) if handle < 0 else store.pop(handle)
            return [store.add(function.run(state, time, rng))]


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
