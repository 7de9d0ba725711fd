"""One step in the making: its graph, the users' functions in it, and the checks on it."""

from typing import Any

import attrs
import numpy as np

from fkrare.compiler.fallback import Fallback
from fkrare.compiler.graph import Graph, Kind, Routine, Untraceable
from fkrare.compiler.objects import ObjectCall
from fkrare.compiler.randomness import only_given_rng
from fkrare.compiler.tracing import trace
from fkrare.compiler.values import Traced, boxed, flag, real, unwrapped, wrap
from fkrare.errors import OptionError
from fkrare.problems.functions import UserFunction


@attrs.frozen
class Check:
    """A condition that must hold in every lane, and what to say where it does not."""

    holds: Any
    message: str
    fallback: Fallback | ObjectCall | None = None


class Recorder:
    """Builds a graph over states shaped like `example`."""

    def __init__(self, example: Any, *, integer_start: bool, objects: bool) -> None:
        self._objects = objects
        self.graph = Graph()
        self.checks: list[Check] = []
        self.fallbacks: dict[int, Fallback | ObjectCall] = {}
        self._example, self._integer_start = example, integer_start
        self._values: dict[Any, Any] = {}

    def row(self, index: int) -> Traced:
        """What the lanes hold in one of their rows."""
        return Traced(self.graph, self.graph.node("row", Kind.REAL, detail=index))

    def require(self, condition: Any, message: str) -> None:
        self.checks.append(Check(flag(np.all(wrap(boxed(condition)))), message))

    def evaluate(self, function: UserFunction, state: Any, time: Any, when: Any = True) -> Any:
        """The function's value, which is arbitrary in the lanes where `when` is false."""
        arguments = [*boxed(state).flat, time]
        key = (id(function.function), *map(unwrapped, arguments))
        if key in self._values:
            return self._values[key][0]
        with only_given_rng(function):
            try:
                value = None if self._objects else trace(self.graph, function, state, time)
            except Untraceable:
                value = None
            if value is None and self.graph.normal and function.takes_rng:
                raise OptionError(
                    f"{function.subject} cannot be traced, so its normal draws cannot be shifted. "
                    "Use another algorithm, or write the change of measure yourself."
                )
            if value is None:
                value = self._call_fallback(function, state, time, when)
        if when is True and not function.takes_rng:
            self._values[key] = value, function  # kept, so that no other function takes its id
        return value

    def call(self, routine: Routine, inputs: list[Any], outputs: int, when: Any) -> list[Traced]:
        """Call a routine in the lanes where `when` holds. Elsewhere its outputs are arbitrary."""
        graph = self.graph
        graph.routines.append(routine)
        operands = map(unwrapped, [flag(when), *map(real, inputs)])
        call = graph.node("call", Kind.REAL, *operands, detail=(len(graph.routines) - 1, outputs))
        results = (graph.node("result", Kind.REAL, call, detail=k) for k in range(outputs))
        return [Traced(graph, result) for result in results]

    def _call_fallback(self, function: UserFunction, state: Any, time: Any, when: Any) -> Any:
        name, key = function.subject, id(function.function)
        if key not in self.fallbacks:
            example, integers = self._example, self._integer_start
            self.fallbacks[key] = (
                ObjectCall(function, example)
                if self._objects
                else Fallback(function, example, integer_start=integers)
            )
        fallback = self.fallbacks[key]
        size = int(np.prod(fallback.shape))
        failed, *value = self.call(fallback.routine, [time, *boxed(state).flat], size + 1, when)
        fine = (failed == 0.0) | np.logical_not(when)
        self.checks.append(Check(fine, f"{name} raised an error or changed length", fallback))
        return wrap(boxed(value).reshape(fallback.shape))
