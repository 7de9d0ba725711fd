"""The conditions under which a piece of code runs, as binary decision diagrams (Bryant 1986).

A condition has one form only. So when both sides of an `if` meet again, their condition is seen
to be the one from before it, and later code pays nothing for the branch.
"""

from typing import Any

import attrs

from fkrare.compiler.graph.nodes import Graph, Node
from fkrare.compiler.graph.traced import Traced, flag, where


@attrs.frozen(eq=False)
class Fork:
    """``yes if test else no``. The tests below it were met earlier, and have a lower `rank`."""

    test: Node
    rank: int
    yes: "Condition"
    no: "Condition"


Condition = Fork | bool


class Conditions:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._ranks: dict[Node, int] = {}
        self._forks: dict[tuple[Node, Condition, Condition], Fork] = {}
        self._choices: dict[tuple[Condition, ...], Condition] = {}
        self._flags: dict[Fork, Any] = {}

    def of(self, truth: Any) -> Condition:
        if not isinstance(truth := flag(truth), Traced):
            return bool(truth)
        test = truth.node
        if test.operation == "logical_not":
            return self._fork(test.operands[0], False, True)
        return self._fork(test, True, False)

    def flag(self, condition: Condition) -> Any:
        """The condition as a traced flag, or a bool."""
        if isinstance(condition, bool):
            return condition
        if condition not in self._flags:
            test, sides = Traced.of(self._graph, condition.test), (condition.yes, condition.no)
            self._flags[condition] = where(test, *map(self.flag, sides))
        return self._flags[condition]

    def both(self, first: Condition, second: Condition) -> Condition:
        return self.choose(first, second, False)

    def either(self, first: Condition, second: Condition) -> Condition:
        return self.choose(first, True, second)

    def without(self, first: Condition, second: Condition) -> Condition:
        return self.choose(second, False, first)

    def choose(self, test: Condition, yes: Condition, no: Condition) -> Condition:
        if isinstance(test, bool) or yes is no:
            return yes if test else no
        yes, no = True if yes is test else yes, False if no is test else no
        if yes is True and no is False:
            return test
        if (key := (test, yes, no)) not in self._choices:
            top = _top(*key)
            sides = zip(*(_sides(each, top) for each in key), strict=True)
            self._choices[key] = self._fork(top.test, *(self.choose(*side) for side in sides))
        return self._choices[key]

    def given(self, condition: Condition, known: Condition) -> Condition:
        """A simple condition that is the same wherever `known` holds (Coudert and Madre 1990)."""
        if isinstance(condition, bool) or isinstance(known, bool):
            return condition
        if condition is known:
            return True
        if (key := (condition, known)) not in self._choices:
            top = _top(*key)
            (yes, no), (if_yes, if_no) = _sides(condition, top), _sides(known, top)
            if if_yes is False or if_no is False or yes is no:
                found = self.given(no if if_yes is False else yes, self.either(if_yes, if_no))
            else:
                found = self._fork(top.test, self.given(yes, if_yes), self.given(no, if_no))
            self._choices[key] = found
        return self._choices[key]

    def _fork(self, test: Node, yes: Condition, no: Condition) -> Condition:
        if yes is no:
            return yes
        rank = self._ranks.setdefault(test, len(self._ranks))
        return self._forks.setdefault((test, yes, no), Fork(test, rank, yes, no))


def _top(*conditions: Condition) -> Fork:
    return max((each for each in conditions if isinstance(each, Fork)), key=lambda each: each.rank)


def _sides(condition: Condition, top: Fork) -> tuple[Condition, Condition]:
    if isinstance(condition, Fork) and condition.test is top.test:
        return condition.yes, condition.no
    return condition, condition
