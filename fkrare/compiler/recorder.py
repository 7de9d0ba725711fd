"""One step in the making: its graph, the users' functions in it, and the checks on it."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Literal, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler import ambiguity, routines
from fkrare.compiler.fallback import Fallback
from fkrare.compiler.graph import draws
from fkrare.compiler.graph.generator import Generator
from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.traced import Traced, flag, folded
from fkrare.compiler.objects import ObjectCall
from fkrare.compiler.randomness import only_given_rng
from fkrare.compiler.reading.tracing import trace
from fkrare.compiler.witness import Ledger, Reader, Witness
from fkrare.errors import OptionError
from fkrare.functions.user_function import UserFunction
from fkrare.typing import Array, Numeric, State

_KEEPING_INFINITY = {
    "add": 2,
    "subtract": 2,
    "multiply": 2,
    "divide": 1,
    "negative": 1,
    "sqrt": 1,
    "draw": 1,
}
"""If one of these operations has a finite result, this many of its first operands are finite."""


@attrs.frozen
class Requirement:
    """A condition that must hold in every lane, and what to say where it does not.

    A traced function's own checks have no message: Python is asked what they mean.
    """

    holds: Traced | Literal[False]
    message: str
    calls: int
    """How many traced calls came before it, its own included."""
    errors: list[BaseException]
    place: tuple[Reader, Reader] | None
    """Readers of the state and the time to name, if they are not those at the step's start."""


class Recorder:
    """Builds a graph over states like `example`. With `shape_of`, they are objects."""

    def __init__(
        self, example: State, shape_of: Callable[[UserFunction], tuple[int, ...]] | None = None
    ) -> None:
        self.graph = Graph()
        self.ledger = Ledger(self.graph)
        self.witnesses: list[Witness] = []
        self.effects: list[Node] = []
        self.replaced: dict[Node, Node] = {}
        """Draws that are to give way to others, wherever they were used."""
        self.scores: dict[Node, Node] = {}
        """For a taped step: normal variates that stand for the normal scores of some draws."""
        self.uncompiled: dict[str, str] = {}
        self.obstacles: dict[str, Untraceable] = {}
        """For each function that stays Python, a warning that says why."""
        self.called: dict[str, str] = {}
        """The same for each that calls numba's code lane by lane."""
        self._checks: list[Requirement] = []
        self._example = example
        self._shape_of = shape_of
        self._fallbacks: dict[int, tuple[Fallback | ObjectCall, UserFunction]] = {}
        self._values: dict[tuple[int, bytes, bytes], tuple[Traced, UserFunction]] = {}

    @property
    def rng(self) -> Generator:
        """A stand-in for a NumPy Generator, which records a backend's own draws."""
        message = "A backend gave a draw an invalid argument"

        def draw(law: str, shape: tuple[int, ...], *parameters: Array) -> Traced:
            if parameters:
                self.require(draws.LAWS[law].valid(*parameters), message)
            return draws.draw(draws.Source(self.graph, shape), law, *parameters).value

        return Generator(draw, lambda condition: self.require(condition, message))

    def require(
        self,
        condition: ArrayLike,
        message: str,
        errors: list[BaseException] | None = None,
        place: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        """Add a check, unless the condition is known to hold while recording."""
        holds = cast(Traced | bool, flag(np.all(Traced.of(self.graph, condition))))
        if holds is not True:
            readers = place and (self.ledger.add(place[0]), self.ledger.add(place[1]))
            causes = [] if errors is None else errors
            self._checks.append(Requirement(holds, message, len(self.witnesses), causes, readers))

    def checks(self) -> list[Requirement]:
        """The checks, less any test that a number is finite which a backend's check implies."""
        own = (
            check.holds.node for check in self._checks if check.message and check.holds is not False
        )
        finite = set(
            needed_for(
                (number for node in own for number in _finite_numbers(node, "logical_and")),
                lambda node: node.operands[: _KEEPING_INFINITY.get(node.operation, 0)],
            )
        )

        def is_implied(check: Requirement) -> bool:
            return check.holds is not False and not finite.isdisjoint(
                _finite_numbers(check.holds.node, "logical_or")
            )

        return [check for check in self._checks if check.message or not is_implied(check)]

    def evaluate(
        self, function: UserFunction, state: ArrayLike, time: Numeric, when: Numeric = True
    ) -> Array:
        """The function's value, which is arbitrary in the lanes where `when` is false."""
        state, time = Traced.of(self.graph, state), Traced.of(self.graph, time)
        key = (id(function.function), state.slots.tobytes(), time.slots.tobytes())
        if key not in self._values:
            with only_given_rng(function, functools.partial(self._try, function)):
                value = Traced.of(self.graph, self._value(function, state, time, flag(when)))
            # A value can be used again only if it is right in every lane, and is not random.
            if when is not True or function.takes_rng:
                return folded(value)
            self._values[key] = value, function  # kept, so that no other function takes its id
        return folded(self._values[key][0].copy())

    def _try(self, function: UserFunction, seed: int) -> None:
        if self._shape_of is None:
            function.evaluate(self._example, 0.0, np.random.default_rng(seed))

    def _value(self, function: UserFunction, state: Traced, time: Traced, when: Numeric) -> Array:
        """Trace the function into the graph if that can be done, and else record a call to it."""
        if self._shape_of is not None:
            warning = "The step function runs uncompiled, which is slow: the state is an object."
            self.uncompiled["The step function"] = warning
            return self._call_python(function, state, time, when)
        first_draw = self.graph.draws
        try:
            found = trace(self.graph, function, state, time, when)
        except Untraceable as reason:
            if self.graph.normal and function.takes_rng:
                raise OptionError(
                    f"{function.subject} cannot be traced, so its normal draws cannot be shifted: "
                    f"{reason}. Use another algorithm, or write the change of measure yourself."
                ) from None
            self.uncompiled[function.role] = _warning(function, reason)
            self.obstacles[function.role] = reason
            return self._call_python(function, state, time, when)
        self.witnesses.append(Witness(self.ledger, function, state, time, found))
        # A draw that nothing uses is made all the same, or a record would change the streams.
        self.effects += [site.draw.value.node for site in found.reading.sites if not site.note]
        for holds in found.reading.checks:
            self.require(holds | np.logical_not(when), "")
        if function.as_typed and function.role == "step":
            agrees = ambiguity.agreement(self.graph, function, state, time, found, first_draw)
            self.require(agrees, ambiguity.refusal(function))
        for place in found.reading.called:
            self.called[place] = (
                f"{function.subject} calls {place}, for one path at a time. Written as arithmetic "
                "on floats, it would run in the lanes."
            )
        return found.value

    def _call_python(
        self, function: UserFunction, state: Traced, time: Traced, when: Numeric
    ) -> Array:
        if (key := id(function.function)) not in self._fallbacks:
            shape_of = self._shape_of
            made = ObjectCall(function, shape_of) if shape_of else Fallback(function, self._example)
            self._fallbacks[key] = made, function
        fallback = self._fallbacks[key][0]
        outputs = routines.call(
            self.graph, fallback.routine, [time, state], 1 + math.prod(fallback.shape), when
        )
        fine = (outputs[0] == 0.0) | np.logical_not(when)
        self.require(fine, f"{function.subject} raised an error", fallback.errors)
        return np.reshape(outputs[1:], fallback.shape)


def _finite_numbers(condition: Node, joined_by: str) -> Iterator[Node]:
    """The numbers x for which ``abs(x) < inf`` is one part of a condition."""
    for node in needed_for([condition], lambda node: node.operands * (node.operation == joined_by)):
        if node.operation == "less" and node.size is None:
            size, limit = node.operands
            if size.operation == "absolute" and limit.is_constant and limit.detail == math.inf:
                yield size.operands[0]


def _warning(function: UserFunction, reason: Untraceable) -> str:
    if function.mismatch:
        return (
            f"{function.subject} runs uncompiled, since {function.mismatch}. What had been "
            "simulated with the compiled version was discarded. That is slow, but as accurate."
        )
    return f"{function.subject} runs uncompiled, which is slow but as accurate: {explained(reason)}"


def explained(reason: Untraceable) -> str:
    """What could not be read and where, and then any advice."""
    place = f" ({reason.place})" if reason.place else ""
    advice = f" {reason.advice}" if reason.advice else ""
    return f"{reason}{place}.{advice}"
