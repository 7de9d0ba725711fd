"""A model's automata, with their terms as expressions of the state."""

import collections
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_expressions.expressions import Expression, is_whole
from fkrare_expressions.vectorised import Assertion
from fkrare_jani import terms
from fkrare_jani.domain import Domain
from fkrare_jani.scopes import Scope, Symbols
from fkrare_jani.source import Branch, Edge, Source, about, refusal
from fkrare_jani.terms import Typed

_SUM_ERROR = 1e-5
"""Probabilities may miss a sum of 1 by this much, as PRISM allows."""
_MOST_VARIABLES = 5000


@attrs.frozen(eq=False)
class Command:
    """An edge. In discrete time its `rate` is 1."""

    edge: Edge
    scope: Scope
    guard: Expression
    rate: Expression
    chances: tuple[Expression, ...]

    @property
    def weight(self) -> Expression:
        """The rate, or 0 where it is not enabled."""
        return self.scope.pool("where", self.guard, self.rate, 0)


@attrs.frozen(eq=False)
class Outcome:
    """A branch of a command, and the condition under which it is the one that is taken."""

    command: Command
    branch: Branch
    is_taken: Expression


Sync = list[list[Command]]
"""For each automaton that takes part in a move, the commands that it may do so by."""


class Network:
    """`syncs` has every way to move. The commands of an automaton that have no action are one."""

    def __init__(self, source: Source, values: Mapping[str, float]) -> None:
        self.symbols = symbols = Symbols(source, values)
        self.pool = symbols.pool
        self.names = list(symbols.places)
        if not 0 < len(self.names) <= _MOST_VARIABLES:
            raise fk.ProblemError(f"A model must have from 1 to {_MOST_VARIABLES:,} variables.")
        self._declared = [symbols.variables[name][0] for name in self.names]
        ranges = np.array([self._ranges(name) for name in self.names])
        whole = [k for k, each in enumerate(self._declared) if each.kind != "real"]
        self.domain = Domain(ranges[:, 0], ranges[:, 1], whole)
        self.start = self._started(Domain(ranges[:, 2], ranges[:, 3], whole))
        by_action = collections.defaultdict[tuple[int, str | None], list[Command]](list)
        for number, automaton in enumerate(source.automata):
            for edge in automaton.edges:
                command = self._command(edge, symbols.scopes[automaton])
                by_action[number, edge.action] += [command] * (command.guard.value != 0)
        syncs = [[by_action[number, None]] for number in range(len(source.automata))]
        syncs += [[by_action[each] for each in sync.items()] for sync in source.syncs]
        self.syncs: list[Sync] = list(filter(all, syncs))
        for sync in self.syncs:
            _check_writes(sync, symbols)
        symbols.built_in = {'"init"': self._is_start, '"deadlock"': self._is_deadlock}

    def any(self, conditions: Iterable[Expression]) -> Expression:
        return self.pool.joined("logical_or", list(conditions), 0)

    def all(self, conditions: Iterable[Expression]) -> Expression:
        return self.pool.joined("logical_and", list(conditions), 1)

    def sum(self, values: Iterable[Expression]) -> Expression:
        return self.pool.joined("add", list(values), 0)

    def _is_start(self) -> Expression:
        return self.all(self.pool("equal", self.pool.state(k), x) for k, x in enumerate(self.start))

    def _is_deadlock(self) -> Expression:
        enabled = (self.all(self.any(x.guard for x in own) for own in each) for each in self.syncs)
        return self.pool("logical_not", self.any(enabled))

    def _ranges(self, name: str) -> tuple[float, float, float, float]:
        """A variable's range, and that of its initial values."""
        declared, automaton = self.symbols.variables[name]
        scope = self.symbols.scopes[automaton]
        with about(declared.place):
            low, high = scope.range_of(declared)
            first = low
            if declared.value is not None:
                first = scope.fixed(declared.value, declared.kind, f"The initial value of {name}")
            if not low <= first <= high:
                raise fk.ProblemError(f"{name} starts outside its range, {low:g} to {high:g}.")
        return low, high, first, high if declared.value is None else first

    def _started(self, firsts: Domain) -> Floats:
        """The one state that the initial values and the restrictions leave."""
        pool = self.pool
        free = np.flatnonzero(firsts.lows < firsts.highs).tolist()
        known = {
            pool.state(k): pool.constant(x) for k, x in enumerate(firsts.lows) if k not in free
        }
        place = self._declared[free[0] if free else 0].place
        conditions = []
        for automaton, scope in self.symbols.scopes.items():
            for each in automaton.restrictions:
                with about(each.place):
                    conditions.append(pool.put(terms.truth(each.term, scope), known))
                place = place if conditions[-1].value == 1 else each.place
        found = firsts.cases([pool.state(k) for k in free], self.all(conditions))
        if found is None or len(found) != 1:
            many = (
                "no initial state"
                if found is not None and not len(found)
                else "several initial states"
            )
            raise refusal(place, f"The model has {many}. Give each variable one initial value.")
        start = firsts.lows.copy()
        start[free] = found[0]
        return start

    def _command(self, edge: Edge, scope: Scope) -> Command:
        with about(edge.place):
            guard = terms.truth(edge.guard, scope)
            rate = terms.number(edge.rate, scope)
            chances = tuple(terms.number(each.chance, scope) for each in edge.branches)
        return Command(edge, scope, guard, rate, chances)

    def faults(self, command: Command, when: Expression) -> Iterator[Assertion]:
        """Of a command's rate and probabilities, in the states where it can be taken `when`."""
        pool, place = self.pool, command.edge.place
        given = self.all([command.guard, when])
        is_sum = pool(
            "less_equal", pool("absolute", pool("add", self.sum(command.chances), -1)), _SUM_ERROR
        )
        are_chances = self.all([is_sum, *(pool("greater_equal", x, 0) for x in command.chances)])
        yield from self.check(
            pool("greater_equal", command.rate, 0),
            given,
            f"{place}: The rate is negative or undefined.",
        )
        yield from self.check(
            are_chances, given, f"{place}: The probabilities are negative, or do not add up to 1."
        )

    def check(self, holds: Expression, given: Expression, message: str) -> Iterator[Assertion]:
        """One that is made as paths go, unless it can be seen that it is sure to hold."""
        fails = self.pool("logical_not", holds)
        if fails.value != 0 and self.domain.allows(fails, given):
            yield Assertion(self.all([given, fails]), message)

    def range_faults(
        self, place: int, value: Expression, given: Expression, where: str | None = None
    ) -> Iterator[Assertion]:
        pool, domain = self.pool, self.domain
        low, high = domain.lows[place], domain.highs[place]
        if self._declared[place].kind == "bool":
            return
        where = where or self._declared[place].place
        message = f"{where}: {self.names[place]} would leave its range, {low:g} to {high:g}."
        for comparison, end in (("greater_equal", low), ("less_equal", high)):
            if np.isfinite(end):
                yield from self.check(pool(comparison, value, end), given, message)
        if place in domain.whole and not is_whole(value, domain.whole):
            message = f"{where}: {self.names[place]} would be given a number that is not whole."
            yield from self.check(pool("equal", value, pool("floor", value)), given, message)

    def applied(self, outcomes: Sequence[Outcome]) -> dict[int, Expression]:
        """By coordinate, the new values that those outcomes give which are taken."""
        symbols = self.symbols
        made = [(x, each) for each in outcomes for x in each.branch.assignments]
        made.sort(key=lambda pair: pair[0].index)
        written = dict[str, Typed]()
        for index, level in itertools.groupby(made, lambda pair: pair[0].index):
            scope_of = functools.cache(functools.partial(Scope.after, written=dict(written)))
            cases = dict[str, dict[Expression, list[Expression]]]()
            for assignment, outcome in level:
                scope = scope_of(outcome.command.scope)
                name = scope.automaton.aliases.get(assignment.name, assignment.name)
                if name in symbols.places or index < made[-1][0].index:  # or nothing reads it
                    is_truth = symbols.variables[name][0].kind == "bool"
                    with about(outcome.command.edge.place):
                        found = terms.translated(assignment.value, scope)
                        value = terms.expected(found, is_truth=is_truth)
                    cases.setdefault(name, {}).setdefault(value, []).append(outcome.is_taken)
            for name, values in cases.items():
                old = written.get(name) or symbols.main.meaning(name)
                choices = [(self.any(flags), value) for value, flags in values.items()]
                new = terms.first_that_holds(self.pool, choices, old.expression)
                written[name] = Typed(new, old.is_truth)
        return {symbols.places[k]: x.expression for k, x in written.items() if k in symbols.places}


def _check_writes(sync: Sync, symbols: Symbols) -> None:
    """Refuse a move that gives a variable two values at once."""
    by_others = set[tuple[str, int]]()
    for commands in sync:
        own = set[tuple[str, int]]()
        for command in commands:
            aliases, place = command.scope.automaton.aliases, command.edge.place
            for branch in command.edge.branches:
                writes = [(aliases.get(x.name, x.name), x.index) for x in branch.assignments]
                for (name, index), count in collections.Counter(writes).items():
                    if name not in symbols.variables:
                        raise refusal(place, f"{name[:40]} is assigned to, but is no variable.")
                    if name in symbols.places and (count > 1 or (name, index) in by_others):
                        raise refusal(place, f"{name} is given two values in one move.")
                own.update(writes)
        by_others |= own
