"""A move in which each automaton draws its own outcome, so that nothing is multiplied out.

The draws are further coordinates of the expressions, after those of the state.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Function
from fkrare_expressions import vectorised
from fkrare_expressions.expressions import Expression, Pool
from fkrare_expressions.vectorised import Assertion
from fkrare_jani.network import Command, Network, Outcome, Sync
from fkrare_jani.terms import first_that_holds

_FEW_MOVES = 6
"""If no more can be enabled at once, they are drawn as options, which a twist can try in turn."""


@attrs.frozen(eq=False)
class Drawn:
    """It draws a rank among the enabled moves, and an option from each stretch of `chances`."""

    count: Function | None
    most: float
    chances: Function
    stretches: tuple[tuple[int, int], ...]
    update: Function

    def __call__(self, state: Floats, rng: np.random.Generator) -> Floats:
        rank = 0.0
        if self.count is not None:
            count = self.count(state)
            if self.most <= _FEW_MOVES:
                options = np.arange(self.most)
                rank = rng.choice(options, p=np.where(options < count, 1 / count, 0.0))
            else:
                rank = 1.0 * rng.integers(int(count))
        values = np.append(state, rank)
        chances = self.chances(values)
        drawn = [
            1.0 * rng.choice(end - first, p=chances[first:end]) for first, end in self.stretches
        ]
        moved: Floats = self.update(np.concatenate([values, drawn]))
        return moved


@attrs.define
class Draws:
    """The draws of a move on states of some `size`, as they are laid out."""

    network: Network
    size: int
    checks: list[Assertion] = attrs.Factory(list)
    _chances: list[list[Expression]] = attrs.Factory(list)

    @property
    def rank(self) -> Expression:
        return self.network.pool.state(self.size)

    def among(self, weights: Sequence[Expression]) -> list[Expression]:
        """A condition for each option, of which one holds. It is the first if all weigh 0."""
        pool = self.network.pool
        if len(weights) < 2:
            return [pool.constant(1)]
        total = self.network.sum(weights)
        is_idle = pool("less_equal", total, 0)
        self._chances.append(
            [
                pool("where", is_idle, k == 0, pool("divide", x, total))
                for k, x in enumerate(weights)
            ]
        )
        drawn = pool.state(self.size + len(self._chances))
        return [pool("equal", drawn, k) for k in range(len(weights))]

    def function(
        self,
        outcomes: Sequence[Outcome],
        own: Sequence[Expression],
        count: Expression | None = None,
        most: float = 1,
    ) -> Drawn:
        """`own` are the new values of the coordinates after the model's."""
        network, pool = self.network, self.network.pool
        new = network.applied(outcomes)
        always = pool.constant(1)
        faults = [
            x for place, value in new.items() for x in network.range_faults(place, value, always)
        ]
        state = [new.get(k) or pool.state(k) for k in range(len(network.names))]
        edges = np.cumsum([0, *map(len, self._chances)]).tolist()
        return Drawn(
            vectorised.score_of(pool("maximum", count, 1), self.size) if count else None,
            most,
            vectorised.checked(
                [always, *itertools.chain(*self._chances)][len(edges) > 1 :],
                self.checks,
                self.size + 1,
            ),
            tuple(itertools.pairwise(edges)),
            vectorised.checked([*state, *own], faults, self.size + len(edges)),
        )


def chain_of(network: Network, *, marks_the_end: bool) -> fk.Chain:
    """Each enabled move is as likely as any other, and a state that has none stays as it is.

    If it `marks_the_end`, a last coordinate becomes 1 once no move can change the state.
    """
    pool = network.pool
    names = [*network.names, *["(ended)"] * marks_the_end]
    draws = Draws(network, len(names))
    limits = [[_most_enabled(network, each) for each in sync] for sync in network.syncs]
    most = sum(map(math.prod, limits))
    counts = [[network.sum(x.guard for x in each) for each in sync] for sync in network.syncs]
    *firsts, total = _running_sums(pool, [pool.joined("multiply", each, 1) for each in counts])
    taken = dict[Command, list[Expression]]()
    for sync, own_counts, own_limits, first, end in zip(
        network.syncs, counts, limits, firsts, [*firsts[1:], total], strict=False
    ):
        rank = pool("subtract", draws.rank, first)
        is_this = network.all([pool("greater_equal", rank, 0), pool("less", draws.rank, end)])
        # The rank within the sync has a digit for each automaton.
        for commands, count, limit in zip(sync, own_counts, own_limits, strict=True):
            earlier = _running_sums(pool, [x.guard for x in commands]) if limit > 1 else []
            for k, command in enumerate(commands):
                is_next = [
                    pool("equal", pool("remainder", rank, count), x) for x in earlier[k : k + 1]
                ]
                taken.setdefault(command, []).append(
                    network.all([is_this, command.guard, *is_next])
                )
            rank = pool("floor", pool("divide", rank, count)) if limit > 1 else rank
    chosen = {command: network.any(flags) for command, flags in taken.items()}
    outcomes = []
    for _, group in itertools.groupby(sorted(chosen, key=_owner), _owner):
        outcomes += _branches(draws, {each: chosen[each] for each in group})
    ended = [pool("logical_not", network.any(map(network.all, _moving(network))))] * marks_the_end
    return fk.Chain(draws.function(outcomes, ended, total if most > 1 else None, most), names=names)


def _owner(command: Command) -> str:
    return command.scope.automaton.name


def _branches(draws: Draws, chosen: dict[Command, Expression]) -> list[Outcome]:
    """One draw serves all the commands of an automaton, since one at most is taken."""
    network, pool = draws.network, draws.network.pool
    zero = pool.constant(0)
    weights = [
        first_that_holds(
            pool, [(flag, x.chances[k]) for x, flag in chosen.items() if k < len(x.chances)], zero
        )
        for k in range(max(len(each.chances) for each in chosen))
    ]
    options = draws.among(weights)
    outcomes = []
    for command, flag in chosen.items():
        draws.checks += network.faults(command, flag)
        for branch, option in zip(command.edge.branches, options, strict=False):
            is_taken = network.all([flag, option]) if len(command.chances) > 1 else flag
            outcomes.append(Outcome(command, branch, is_taken))
    return outcomes


def _moving(network: Network) -> Iterable[list[Expression]]:
    """For each sync, the conditions under which it is enabled and may change the state."""
    for sync in network.syncs:
        enabled = [network.any(each.guard for each in commands) for commands in sync]
        changing = (x.guard for commands in sync for x in commands if _may_change(network, x))
        yield [*enabled, network.any(changing)]


def _may_change(network: Network, command: Command) -> bool:
    pool = network.pool
    for branch in command.edge.branches:
        if any(each.index for each in branch.assignments):  # it may read another's assignment
            return True
        for place, value in network.applied([Outcome(command, branch, pool.constant(1))]).items():
            if network.domain.allows(pool("not_equal", value, pool.state(place)), command.guard):
                return True
    return False


def _most_enabled(network: Network, commands: list[Command]) -> int:
    count = network.sum(each.guard for each in commands)
    found = network.domain.cases([count], network.pool.constant(1))
    return len(commands) if found is None else int(found.max())


def _running_sums(pool: Pool, values: Sequence[Expression]) -> list[Expression]:
    """The sums of none, of one and so on to all, by halves so that they are not deep."""
    if len(values) < 2:
        return [pool.constant(0), *values]
    early, late = (
        _running_sums(pool, x) for x in (values[: len(values) // 2], values[len(values) // 2 :])
    )
    return early + [pool("add", early[-1], each) for each in late[1:]]


def reset_of(network: Network, syncs: Sequence[Sync]) -> fk.Reset:
    """In continuous time: what makes the move whose number, from 1, a last coordinate holds."""
    pool, size = network.pool, len(network.names) + 1
    draws = Draws(network, size)
    due = pool.state(size - 1)
    options = dict[str, list[tuple[Outcome, Expression]]]()
    for number, sync in enumerate(syncs, 1):
        for command in itertools.chain(*sync):
            is_due = pool("equal", due, number)
            for branch, chance in zip(command.edge.branches, command.chances, strict=True):
                is_open = network.all([is_due, command.guard])
                weight = pool("where", is_open, pool("multiply", command.weight, chance), 0)
                options.setdefault(_owner(command), []).append(
                    (Outcome(command, branch, is_open), weight)
                )
    outcomes = []
    for own in options.values():
        count = network.sum(each.is_taken for each, _ in own)
        flags = [pool.constant(1)] * len(own)
        if not _is_at_most_one(network, count, due, len(syncs)):
            flags = draws.among([weight for _, weight in own])
        pairs = zip(own, flags, strict=True)
        outcomes += [
            attrs.evolve(x, is_taken=network.all([x.is_taken, flag])) for (x, _), flag in pairs
        ]
    to = draws.function(outcomes, [pool.constant(0)])
    return fk.Reset(to, when=fk.Above(1, vectorised.score_of(due, size)))


def _is_at_most_one(network: Network, count: Expression, due: Expression, syncs: int) -> bool:
    pool = network.pool
    counts = (pool.put(count, {due: pool.constant(number)}) for number in range(1, syncs + 1))
    return not any(network.domain.allows(pool("greater", x, 1), pool.constant(1)) for x in counts)
