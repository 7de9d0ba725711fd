"""The values of a continuous draw at which a step's outcome can change.

The step may compare functions of the draw with thresholds, or round them. Each such function is
undone, from the threshold back to the draw. A cut too many only splits a cell in two.
"""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import TOP, Node, needed_for
from fkrare.errors import OptionError
from fkrare.typing import Numeric

Values = Callable[[Node], Numeric]
_COMPARISONS = "less", "less_equal", "greater", "greater_equal", "equal", "not_equal"
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "rint": 0.5}
"""Each changes at the whole numbers plus this."""
_CHOICES = "where", "maximum", "minimum"
_INVERSES: dict[str, Callable[..., Sequence[Numeric]]] = {
    "add": lambda y, other, first: [y - other],
    "subtract": lambda y, other, first: [y + other if first else other - y],
    "multiply": lambda y, other, first: [y / other],
    "divide": lambda y, other, first: [y * other] if first else [other / y, 0.0],
    "power": lambda y, other, first: (
        [abs(y) ** (1 / other), -(abs(y) ** (1 / other)), 0.0]
        if first
        else [np.log(y) / np.log(other)]
    ),
    "negative": lambda y: [-y],
    "absolute": lambda y: [y, -y],
    "sqrt": lambda y: [y * y, 0.0],
    "exp": lambda y: [np.log(y)],
    "expm1": lambda y: [np.log1p(y)],
    "log": lambda y: [np.exp(y), 0.0],
    "log1p": lambda y: [np.expm1(y), -1.0],
}
"""The operands that give the result y, and any at which the operation has a pole or an end."""


class Uncountable(OptionError):
    """A step's outcomes cannot be listed. The message is a clause that says why."""


@attrs.frozen
class Uses:
    """How a step uses one continuous draw.

    Attributes
    ----------
    varying : set of Node
        Those that vary continuously with it.
    tests : list of Node
        The comparisons and roundings of those.
    """

    draw: Node
    varying: set[Node]
    tests: list[Node]

    @classmethod
    def of(cls, draw: Node, results: Sequence[Node]) -> "Uses":
        varying = {draw}
        tests = []
        refusal = Uncountable(f"it does more with a {draw.detail} draw than to compare or round it")
        for node in needed_for(results):
            if not (count := sum(each in varying for each in node.operands)):
                continue
            is_test = node.operation in (*_COMPARISONS, *_ROUNDINGS)
            is_known = node.operation in _CHOICES or (
                count == 1 and (is_test or node.operation in _INVERSES)
            )
            if not is_known or node.size or node.scope is not TOP:
                raise refusal
            if is_test:
                tests.append(node)
            else:
                varying.add(node)
        if not varying.isdisjoint(results):
            raise refusal
        return cls(draw, varying, tests)

    @property
    def others(self) -> list[Node]:
        """All else that the cuts depend on."""
        users = (node for node in (*self.varying, *self.tests) if node is not self.draw)
        found = {each for node in users for each in node.operands} - self.varying
        return sorted(found, key=lambda node: node.index)

    @property
    def rounded(self) -> list[Node]:
        """The functions of the draw that are rounded."""
        return [each.operands[0] for each in self.tests if each.operation in _ROUNDINGS]

    def cuts(self, value_of: Values, present: Values) -> list[Numeric]:
        """For a rounding they are only those next to the `present` value of what it rounds."""
        found: list[Numeric] = []
        for test in self.tests:
            (own,) = (each for each in test.operands if each in self.varying)
            levels: list[Numeric]
            if test.operation in _ROUNDINGS:
                offset = _ROUNDINGS[test.operation]
                levels = [np.rint(present(own) - offset) + offset + k for k in (-1, 0, 1)]
            else:
                levels = [value_of(each) for each in test.operands if each is not own]
            found += [cut for level in levels for cut in self._undone(own, level, value_of)]
        return found

    def _undone(self, node: Node, level: Numeric, value_of: Values) -> list[Numeric]:
        """The values of the draw at which a node has that level."""
        if node is self.draw:
            return [level]
        owns = [each for each in node.operands if each in self.varying]
        levels = [level]
        if node.operation not in _CHOICES:
            others = [value_of(each) for each in node.operands if each not in self.varying]
            more = (*others, node.operands[0] is owns[0]) if others else ()
            levels = list(_INVERSES[node.operation](np.add(level, 0.0), *more))
        return [cut for own in owns for y in levels for cut in self._undone(own, y, value_of)]
