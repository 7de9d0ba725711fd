"""What expressions can come to, by trying every value of the few variables that they read."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fkrare.typing import Floats
from fkrare_expressions.expressions import Expression, below, function_of

_MOST_VALUES = 2**22
"""In one try: the states, times the operations."""


def conjuncts(condition: Expression) -> list[Expression]:
    found = dict[Expression, None]()
    waiting = [condition]
    while waiting:
        each = waiting.pop()
        if each not in found:
            found[each] = None
            waiting += each.operands * (each.operation == "logical_and")
    return [each for each in found if each.operation != "logical_and"]


def _evaluated(expressions: Sequence[Expression], columns: dict[int, Floats], count: int) -> Floats:
    values: dict[Expression, Floats | float] = {}
    with np.errstate(all="ignore"):
        for each in below(expressions):
            if each.operands:
                operands = (values[x] for x in each.operands)
                values[each] = 1.0 * function_of(each.operation)(*operands)
            else:
                values[each] = columns[int(each.detail)] if each.value is None else each.value
    return np.array([np.broadcast_to(values[x], count) for x in expressions]).reshape(-1, count)


class Domain:
    """The range of each coordinate. Those that are `whole` and have two ends can be tried."""

    def __init__(self, lows: Floats, highs: Floats, whole: Iterable[int]) -> None:
        self.lows = lows
        self.highs = highs
        self.whole = frozenset(whole)

    def cases(self, expressions: Sequence[Expression], given: Expression) -> Floats | None:
        """Rows that have all that the expressions can be where `given` holds, and may have more.

        It is None if there are too many states to try.
        """
        read = frozenset[int]().union(*(each.coordinates for each in expressions))
        tests = [each for each in conjuncts(given) if each.coordinates <= read]
        most = _MOST_VALUES / (len(below([*expressions, *tests])) + 1)
        axes = {}
        for place in sorted(read):
            if place not in self.whole or self.highs[place] - self.lows[place] > most:
                return None
            values = np.arange(self.lows[place], self.highs[place] + 1)
            own = [each for each in tests if each.coordinates == {place}]
            axes[place] = values[_evaluated(own, {place: values}, len(values)).all(axis=0)]
        if not (count := math.prod(map(len, axes.values()))):
            return np.zeros((0, len(expressions)))
        if count > most:
            return None
        rows = np.arange(count)
        columns = {}
        for place, values in axes.items():
            rows, digits = np.divmod(rows, len(values))
            columns[place] = values[digits]
        holds = _evaluated(tests, columns, count).all(axis=0)
        return np.asarray(_evaluated(expressions, columns, count).T[holds])

    def allows(self, condition: Expression, given: Expression) -> bool:
        """False only if the two cannot both hold."""
        found = self.cases([condition], given)
        return found is None or bool(found.any())
