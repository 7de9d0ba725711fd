"""A chain in continuous time as a jump process.

Most moves add one of a few vectors to the state, and each of those is a jump. Any other move is a
jump that only notes its number in a last coordinate, and a reset then makes it.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

import fkrare as fk
from fkrare_expressions import vectorised
from fkrare_expressions.expressions import Expression, apart_from_constant
from fkrare_expressions.vectorised import Assertion
from fkrare_jani.network import Network, Outcome, Sync
from fkrare_jani.steps import reset_of

_MOST_JUMPS = 128
"""That one sync may be multiplied out into."""
_MOST_ENTRIES = 2e7
"""In the table of all the jumps."""
Change = tuple[tuple[int, float], ...]
"""The coordinates that a jump moves, and by how much."""


class _TooMany(Exception):
    pass


def jump_process_of(network: Network) -> fk.JumpProcess:
    pool, size = network.pool, len(network.names)
    rates = dict[Change, list[Expression]]()
    checks = list[Assertion]()
    deferred = list[Sync]()
    for sync in _apart(network.syncs):
        enabled = network.all(network.any(x.guard for x in commands) for commands in sync)
        others = enabled if len(sync) > 1 else pool.constant(1)
        checks += [x for command in itertools.chain(*sync) for x in network.faults(command, others)]
        try:
            jumps, faults = _multiplied_out(network, sync)
        except _TooMany:
            deferred.append(sync)
            totals = [network.sum(each.weight for each in commands) for commands in sync]
            rate = pool("where", enabled, pool.joined("multiply", totals, 1), 0)
            jumps, faults = [(((size, 1.0 * len(deferred)),), rate)], []
        checks += faults
        for change, rate in jumps:
            rates.setdefault(change, []).append(rate)
    # A move that changes nothing makes no difference in continuous time.
    rates = {change: each for change, each in rates.items() if change} or {(): []}
    names = [*network.names, *["(move)"] * bool(deferred)]
    if len(rates) * len(names) > _MOST_ENTRIES:
        raise fk.ProblemError(
            f"Its variables times its kinds of jump are over {_MOST_ENTRIES:,.0f}."
        )
    table = np.zeros((len(rates), len(names)))
    for row, change in zip(table, rates, strict=True):
        for place, amount in change:
            row[place] = amount
    function = vectorised.checked(
        [network.sum(each) for each in rates.values()], checks, len(names)
    )
    resets = [reset_of(network, deferred)] if deferred else []
    return fk.JumpProcess(table, function, resets=resets, names=names)


def _apart(syncs: list[Sync]) -> Iterator[Sync]:
    """With each command that is taken alone as a sync of its own."""
    for sync in syncs:
        yield from ([[each]] for each in sync[0]) if len(sync) == 1 else [sync]


def _multiplied_out(
    network: Network, sync: Sync
) -> tuple[list[tuple[Change, Expression]], list[Assertion]]:
    pool = network.pool
    options = [
        [(x, *pair) for x in commands for pair in zip(x.edge.branches, x.chances, strict=True)]
        for commands in sync
    ]
    if math.prod(map(len, options)) > _MOST_JUMPS:
        raise _TooMany
    jumps = list[tuple[Change, Expression]]()
    checks = list[Assertion]()
    for parts in itertools.product(*options):
        factors = [pool("multiply", command.rate, chance) for command, _, chance in parts]
        rate = pool.joined("multiply", factors, 1)
        guard = network.all(command.guard for command, _, _ in parts)
        new = network.applied([Outcome(x, branch, pool.constant(1)) for x, branch, _ in parts])
        is_possible = network.all([guard, pool("greater", rate, 0)])
        for place, value in new.items():
            checks += network.range_faults(place, value, is_possible, parts[0][0].edge.place)
        for change, condition in _changes(network, new, guard):
            jumps.append((change, pool("where", network.all([guard, condition]), rate, 0)))
        if len(jumps) > _MOST_JUMPS:
            raise _TooMany
    return jumps, checks


def _changes(
    network: Network, new: dict[int, Expression], guard: Expression
) -> Iterator[tuple[Change, Expression]]:
    """Each change that the new values may be, with the condition under which they are."""
    pool = network.pool
    split = {place: apart_from_constant(value) for place, value in new.items()}
    offsets = {
        k: constant if rest is pool.state(k) else None for k, (rest, constant) in split.items()
    }
    varying = {k: pool("subtract", new[k], pool.state(k)) for k in new if offsets[k] is None}
    found = network.domain.cases(list(varying.values()), guard)
    if found is None:
        raise _TooMany
    # A value that is not finite is the model's fault, which a check reports.
    rows = np.unique(found[np.isfinite(found).all(axis=1)], axis=0) if varying else found
    if len(rows) > _MOST_JUMPS:
        raise _TooMany
    for row in rows:
        amounts = offsets | dict(zip(varying, row.tolist(), strict=True))
        tests = (
            pool("equal", x, y)
            for x, y, z in zip(varying.values(), row, rows.T, strict=True)
            if np.ptp(z)
        )
        yield tuple((k, x) for k, x in sorted(amounts.items()) if x), network.all(tests)
