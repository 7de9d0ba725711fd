"""Expressions as functions of the state, for fkrare to compile as it does any user's."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare.typing import Floats, Function
from fkrare_expressions.expressions import COMPARISONS, CONNECTIVES, Expression, below, function_of

Places = NDArray[np.intp]


@attrs.frozen(eq=False)
class VectorOperation:
    """One operation on many values at once. `places` has a row for each operand."""

    function: Function
    places: Places
    takes_flags: bool
    """Whether the operands are true or false. All values are kept as numbers."""

    def of(self, values: Floats) -> Floats:
        """Each count of operands is written out, since a loop is slow to compile."""
        first = values[self.places[0]]
        if self.places.shape[0] == 3:
            found: Floats = self.function(
                first > 0.5, values[self.places[1]], values[self.places[2]]
            )
        elif self.places.shape[0] == 1:
            found = self.function(first > 0.5 if self.takes_flags else first)
        elif self.takes_flags:
            found = self.function(first > 0.5, values[self.places[1]] > 0.5)
        else:
            found = self.function(first, values[self.places[1]])
        return found


@attrs.frozen(eq=False)
class VectorProgram:
    """All operations of one kind and depth are done together, so a large network makes short code.

    The values are the state, the time, the constants, and then what each stage gives.
    """

    constants: Floats
    stages: tuple[VectorOperation, ...]
    results: Places
    timed: bool

    @classmethod
    def of(cls, results: Sequence[Expression], size: int) -> "VectorProgram":
        """The program that computes `results` from a state with `size` coordinates."""
        parts = below(results)
        places = {each: int(each.detail) for each in parts if each.operation == "state"}
        places |= {each: size for each in parts if each.operation == "time"}
        constants = [each for each in parts if each.value is not None]
        operations = sorted((each for each in parts if each.operands), key=_kind)
        places |= {each: k for k, each in enumerate([*constants, *operations], size + 1)}
        stages = []
        for (_, name), group in itertools.groupby(operations, _kind):
            operands = np.array([[places[x] for x in each.operands] for each in group]).T
            stages.append(VectorOperation(function_of(name), operands, name in CONNECTIVES))
        return cls(
            np.array([each.detail for each in constants]),
            tuple(stages),
            np.array([places[each] for each in results], np.intp),
            any(each.timed for each in results),
        )

    def __call__(self, state: Floats, t: float) -> Floats:
        return self._run(np.concatenate([state, [t], self.constants]))

    def along(self, states: Floats, times: Floats) -> Floats:
        """The results, (results, n), for states (size, n) and times (n,)."""
        constants = np.broadcast_to(self.constants, (len(times), len(self.constants))).T
        with np.errstate(all="ignore"):
            return self._run(np.concatenate([states, [times], constants]))

    def _run(self, values: Floats) -> Floats:
        for stage in self.stages:
            values = np.concatenate([values, stage.of(values)])
        return values[self.results]


def _kind(expression: Expression) -> tuple[int, str]:
    return expression.depth, expression.operation


@attrs.frozen(eq=False)
class Assertion:
    """A condition that shows the model to be at fault, and what to say then."""

    fault: Expression
    message: str


class Fault(fk.ProblemError):
    """It picks its own message, since compiled code cannot choose among strings."""

    def __str__(self) -> str:
        messages, faults = self.args
        return str(messages[np.argmax(faults)])


@attrs.frozen(eq=False)
class Checked:
    """The program's first results are the values, and the rest are a fault for each message."""

    program: VectorProgram
    messages: tuple[str, ...]

    def __call__(self, state: Floats, t: float) -> Floats:
        results = self.program(state, t)
        count = len(self.program.results) - len(self.messages)
        faults = results[count:] > 0.5
        if self.messages and np.any(faults):
            raise Fault(self.messages, faults)
        return results[:count]


@attrs.frozen(eq=False)
class _Score:
    program: VectorProgram

    def __call__(self, state: Floats, t: float) -> float:
        return self.program(state, t)[0]  # type: ignore[no-any-return]


@attrs.frozen(eq=False)
class _Predicate:
    """Its comparisons stay apart from the program, so that fkrare sees how far each is from true.

    Each of the `steps` is a function and the places of its operands, which follow the program's.
    """

    program: VectorProgram
    steps: tuple[tuple[Function, tuple[int, ...]], ...]

    def __call__(self, state: Floats, t: float) -> bool:
        values = list(self.program(state, t))
        for function, places in self.steps:
            values.append(function(*[values[each] for each in places]))
        return values[-1]  # type: ignore[no-any-return]


@attrs.frozen(eq=False)
class _Timeless:
    """Hides the argument `t`, since a function without it is known not to change with time."""

    function: Function

    def __call__(self, state: Floats) -> object:
        return self.function(state, 0.0)


def checked(values: Sequence[Expression], checks: Sequence[Assertion], size: int) -> Function:
    """A function that gives these values, or raises the message of the first check that fails."""
    checks = [each for each in checks if each.fault.value != 0]
    program = VectorProgram.of([*values, *(each.fault for each in checks)], size)
    function = Checked(program, tuple(each.message for each in checks))
    return function if program.timed else _Timeless(function)


def score_of(expression: Expression, size: int) -> Function:
    score = _Score(VectorProgram.of([expression], size))
    return score if expression.timed else _Timeless(score)


def region(condition: Expression, size: int, *, of_counts: bool = False) -> fk.Region | Function:
    """A threshold if the condition is one, as that gives levels to split at, or else a predicate.

    With `of_counts` its first operand is known to be whole, so a strict bound is a threshold too.
    """
    side = {"greater": 1, "less": -1}.get(condition.operation.removesuffix("_equal"))
    if side and (level := condition.operands[1].value) is not None and np.isfinite(level):
        strict = not condition.operation.endswith("_equal")
        if of_counts or not strict:
            level = side * (np.floor(side * level) + 1) if strict else level
            kind = fk.Above if side > 0 else fk.Below
            return kind(level, score_of(condition.operands[0], size))
    logic = _logic(condition)
    numbers = list(dict.fromkeys(x for each in logic for x in each.operands if x not in logic))
    places = {each: k for k, each in enumerate([*numbers, *logic])}
    steps = tuple((function_of(x.operation), tuple(map(places.get, x.operands))) for x in logic)
    predicate = _Predicate(VectorProgram.of(numbers, size), steps)  # type: ignore[arg-type]
    return predicate if condition.timed else _Timeless(predicate)


def _logic(condition: Expression) -> dict[Expression, None]:
    """Its connectives and the comparisons that they join, each after its operands."""
    found = {condition}
    for part in reversed(parts := below([condition])):
        if part in found and part.operation not in COMPARISONS:
            found.update(each for each in part.operands if each.is_condition)
    return dict.fromkeys(each for each in parts if each in found)
