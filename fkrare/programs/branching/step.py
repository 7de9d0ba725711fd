"""A recorded step, with each draw replaced by the outcome that a lane's choices name.

The choices count up as an odometer does, with the last draw as its fastest wheel.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from fkrare.compiler.graph import draws
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import TOP, Graph, Node, needed_for
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.compiler.graph.uses import substituted
from fkrare.programs.branching import outcomes
from fkrare.programs.branching.cuts import Uncountable, Uses
from fkrare.programs.branching.outcomes import Outcome
from fkrare.programs.branching.rule import (
    CHANCE,
    CHOICES,
    FLOOR,
    LOST,
    MORE,
    MOST_DRAWS,
    SLACK,
    TOTAL,
    UNTIL,
    Branching,
)
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.jumps.gillespie import checked_rates, landing
from fkrare.stepping.position import Move, Position
from fkrare.typing import Array, Numeric

_LEAST = 1e-300
"""Stands for a chance that underflowed, since 0 would say that the outcome cannot happen."""
_LARGEST_WHOLE = 2.0**40
"""Beyond this, the points at which a rounded number changes cannot be told apart for sure."""


class Brancher:
    """For one program, whose rule has its rows from `first` on.

    Attributes
    ----------
    replaced : dict
        The value of each draw that has been listed.
    """

    def __init__(self, rule: Branching, graph: Graph, first: int) -> None:
        self._rule = rule
        self._graph = graph
        self._first = first
        self.replaced: dict[Node, Node] = {}
        self._begun: set[Node] = set()
        self._wheels: list[tuple[Numeric, Numeric]] = []
        """For each draw, its next choice and whether it has one."""
        self._jump: Node | None = None
        self._rate: Numeric = 1.0
        self._total: Numeric = 1.0
        self._chance: Numeric = 1.0
        self._slack: Numeric = 0.0
        self._is_unsure: Array | bool = False

    def step(self, backend: PathBackend, step: Callable[[Position], Move], here: Position) -> Move:
        """The program's own `step`, unless this is a chain's wait."""
        if self._rule.kind == "wait" and here.problem.process.discrete_time:
            return self.jump(here)
        move = step(here)
        if backend.memory or move.log_weight is not None:
            raise Uncountable("its backend keeps numbers of its own, or changes the law")
        return move

    def jump(self, here: Position, *, leaping: bool = False) -> Move:
        """In place of `Position.next_jump`."""
        if self._rule.kind == "wait":
            return Move(here.state, self._row(UNTIL))
        rates = checked_rates(here)
        which = draws.draw(draws.Source(self._graph), "categorical", rates).value
        self._jump = which.node
        self._total = np.sum(rates)
        landed = landing(here, np.arange(len(rates)) + 0.5, which)
        return Move(where(np.any(rates > 0), landed, here.state), here.time)

    def rows(self, results: Sequence[Node]) -> dict[int, Numeric]:
        """List the draws that the results depend on, and give the rule's new rows."""
        for node in [self._jump] * bool(self._jump) + _draws_in(results):
            assert node is not None
            self._list(node, results)
        for node in needed_for(substituted(self._graph, results, self.replaced)):
            if node.operation == "variate" or (node.operation == "call" and node.detail[0].draws):
                raise Uncountable("it draws in code that cannot be read")
        rows: dict[int, Numeric] = {}
        more: Numeric = False
        for number, (following, has_more) in reversed(list(enumerate(self._wheels, CHOICES))):
            rows[number] = where(more, self._row(number), where(has_more, following, -math.inf))
            more = np.logical_or(more, has_more)
        rows[CHANCE] = self._rate * np.maximum(self._chance, _LEAST)
        rows |= {TOTAL: self._total, LOST: self._is_lost, SLACK: self._slack, MORE: more}
        return {self._first + number: value for number, value in rows.items()}

    @property
    def _is_lost(self) -> Array:
        lost: Array = (self._chance < self._row(FLOOR)) | self._is_unsure
        return lost

    def _row(self, number: int) -> Array:
        return inputs(self._graph, self._first + number)

    def _value(self, node: Node, also: dict[Node, Node] | None = None) -> Traced:
        """As the draws that are listed so far make it."""
        return Traced.of(
            self._graph, *substituted(self._graph, [node], self.replaced | (also or {}))
        )

    def _list(self, node: Node, results: Sequence[Node]) -> None:
        """Give a draw its outcome, after those that it needs."""
        if node in self.replaced:
            return
        if node in self._begun:
            raise Uncountable("a continuous draw is compared with another, or with itself")
        if node.size or node.scope is not TOP:
            raise Uncountable("it draws a long array, or in a loop")
        if node.detail not in outcomes.COUNTABLE | outcomes.CONTINUOUS:
            raise Uncountable(f"it makes a {node.detail} draw")
        self._begun.add(node)
        uses = Uses.of(node, results) if node.detail in outcomes.CONTINUOUS else None
        for earlier in _draws_in([*node.operands[1:], *(uses.others if uses else ())]):
            self._list(earlier, results)
        if len(self._wheels) == MOST_DRAWS:
            raise Uncountable(f"it makes over {MOST_DRAWS} draws in a step")
        when, *parameters = map(self._value, node.operands[1:])
        choice = self._row(CHOICES + len(self._wheels))
        negligible = self._row(FLOOR) / self._chance
        is_made = when & np.logical_not(self._is_lost)
        if uses:
            outcome = self._cell(uses, is_made, choice, negligible, parameters)
        else:
            outcome = outcomes.COUNTABLE[node.detail](choice, negligible, *parameters)
        self.replaced[node] = Traced.of(self._graph, real(outcome.value)).node
        self._wheels.append((outcome.following, is_made & outcome.more))
        self._slack = self._slack + where(is_made, outcome.slack, 0.0)
        if node is self._jump:
            self._rate = outcome.chance
        else:
            self._chance = self._chance * where(is_made, outcome.chance, 1.0)

    def _cell(
        self, uses: Uses, when: Array, choice: Array, negligible: Array, parameters: list[Traced]
    ) -> Outcome:
        law = outcomes.CONTINUOUS[uses.draw.detail]
        origin, unit = law.placed(*parameters)
        low = np.maximum(choice, law.ends[0])
        edge = {uses.draw: Traced.of(self._graph, origin + unit * low).node}
        cuts = uses.cuts(self._value, lambda node: self._value(node, edge))
        cuts = [(each - origin) / unit for each in cuts]
        if uses.rounded:  # they may be infinite at the law's end, which a first cell must cut off
            cuts.append(law.quantile(negligible / 2, np.array(False)))
        found = outcomes.cell(law, low, negligible, cuts)
        for node in uses.rounded:
            self._is_unsure |= when & np.logical_not(abs(self._value(node, edge)) < _LARGEST_WHOLE)
        return attrs.evolve(found, value=origin + unit * found.value)


def _draws_in(results: Sequence[Node]) -> list[Node]:
    return [node for node in needed_for(results) if node.operation == "draw"]
