"""The conditions under which a piece of code runs, as binary decision diagrams (Bryant 1986).

The diagrams are reduced and ordered, so equal conditions are the same object. When both sides of an
`if` meet again, their condition is thus seen to be the one from before it, and later code pays
nothing for the branch.
"""

import attrs
from numpy.typing import ArrayLike

from fkrare.compiler.graph.nodes import Graph, Node
from fkrare.compiler.graph.traced import Traced, flag, where
from fkrare.typing import Array


@attrs.frozen(eq=False)
class Decision:
    """A node of a diagram, ``yes if test else no``.

    `rank` orders the tests by when they were first met. Those below a node have lower ranks.
    """

    test: Node
    rank: int
    yes: "Condition"
    no: "Condition"


Condition = Decision | bool


class Conditions:
    """Makes and combines the conditions of one reading."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._ranks: dict[Node, int] = {}
        self._decisions: dict[tuple[Node, Condition, Condition], Decision] = {}
        self._choices: dict[tuple[Condition, ...], Condition] = {}
        self._flags: dict[Decision, Array] = {}

    def of(self, truth: ArrayLike) -> Condition:
        """The condition that a number or a flag is true."""
        if not isinstance(truth := flag(truth), Traced):
            return bool(truth)
        test = truth.node
        # A test and its negation share one variable, so that they are seen to be opposites.
        if test.operation == "logical_not":
            return self._decision(test.operands[0], False, True)
        return self._decision(test, True, False)

    def flag(self, condition: Condition) -> Array | bool:
        """The condition as a traced flag, or a bool."""
        if isinstance(condition, bool):
            return condition
        if condition not in self._flags:
            test = Traced.of(self._graph, condition.test)
            sides = (condition.yes, condition.no)
            self._flags[condition] = where(test, *map(self.flag, sides))
        return self._flags[condition]

    def both(self, first: Condition, second: Condition) -> Condition:
        return self.choose(first, second, False)

    def either(self, first: Condition, second: Condition) -> Condition:
        return self.choose(first, True, second)

    def without(self, first: Condition, second: Condition) -> Condition:
        """``first and not second``."""
        return self.choose(second, False, first)

    def choose(self, test: Condition, yes: Condition, no: Condition) -> Condition:
        """``yes if test else no``, by Shannon expansion on the test of highest rank."""
        if isinstance(test, bool) or yes is no:
            return yes if test else no
        yes, no = True if yes is test else yes, False if no is test else no
        if yes is True and no is False:
            return test
        if (key := (test, yes, no)) not in self._choices:
            top = _top(*key)
            sides = zip(*(_sides(each, top) for each in key), strict=True)
            self._choices[key] = self._decision(top.test, *(self.choose(*side) for side in sides))
        return self._choices[key]

    def given(self, condition: Condition, known: Condition) -> Condition:
        """A simpler condition that is the same wherever `known` holds.

        This is the restrict operator of Coudert and Madre (1990).
        """
        if isinstance(condition, bool) or isinstance(known, bool):
            return condition
        if condition is known:
            return True
        if (key := (condition, known)) not in self._choices:
            top = _top(*key)
            (yes, no), (if_yes, if_no) = _sides(condition, top), _sides(known, top)
            # The top test is dropped if `known` decides it, or if the condition does not use it.
            if if_yes is False or if_no is False or yes is no:
                found = self.given(no if if_yes is False else yes, self.either(if_yes, if_no))
            else:
                found = self._decision(top.test, self.given(yes, if_yes), self.given(no, if_no))
            self._choices[key] = found
        return self._choices[key]

    def _decision(self, test: Node, yes: Condition, no: Condition) -> Condition:
        """The one node with these parts. A test that makes no difference is left out."""
        if yes is no:
            return yes
        rank = self._ranks.setdefault(test, len(self._ranks))
        return self._decisions.setdefault((test, yes, no), Decision(test, rank, yes, no))


def _top(*conditions: Condition) -> Decision:
    return max(
        (each for each in conditions if isinstance(each, Decision)), key=lambda each: each.rank
    )


def _sides(condition: Condition, top: Decision) -> tuple[Condition, Condition]:
    """The cofactors: what the condition becomes if the top test is true, and if it is false."""
    if isinstance(condition, Decision) and condition.test is top.test:
        return condition.yes, condition.no
    return condition, condition
