"""From a property to the question that fkrare is asked."""

import functools
import math

import numpy as np

import fkrare as fk
from fkrare_expressions import vectorised
from fkrare_expressions.expressions import Expression, Pool, apart_from_constant, is_whole
from fkrare_jani import terms
from fkrare_jani.jumps import jump_process_of
from fkrare_jani.network import Network
from fkrare_jani.source import Query, about, unanswered
from fkrare_jani.steps import chain_of

_OPPOSITES = {"less": "greater_equal", "greater": "less_equal", "equal": "not_equal"}
_OPPOSITES |= {"logical_and": "logical_or"}
_OPPOSITES |= {opposite: name for name, opposite in _OPPOSITES.items()}


def question_of(network: Network, query: Query) -> fk.Problem | fk.Question:
    scope, pool = network.symbols.main, network.pool
    is_continuous = network.symbols.source.is_continuous
    with about(query.place):
        found = terms.translated(query.target, scope)
        if query.kind == "fraction" and not found.is_truth:
            raise unanswered(query.place, "rewards")
        if is_continuous and (query.counts_steps or query.kind == "steps"):
            raise unanswered(query.place, "a count of the steps in continuous time")
        target = terms.expected(found, is_truth=True)
        left = pool("logical_not", terms.truth(query.staying, scope))
        horizon, at_horizon = _horizon(network, query)
        claim = None
        if query.threshold:
            claim = query.threshold[0], scope.fixed(query.threshold[1], "real", "A threshold")
    # A path must be seen to end, if it never moves again.
    is_marked = query.kind == "probability" and not (is_continuous or at_horizon)
    process = (
        jump_process_of(network) if is_continuous else chain_of(network, marks_the_end=is_marked)
    )
    size = len(process.dynamics().names or ())
    start = np.pad(network.start, (0, size - len(network.start)))
    reach = _region(network, target, size)
    if query.kind == "fraction":
        return fk.SteadyState(process, start=start, inside=reach, claim=claim)
    if query.kind != "probability":
        return fk.FirstPassage(process, start=start, reach=reach, claim=claim)
    if is_marked:
        left = network.any([left, pool("greater", pool.state(size - 1), 0.5)])
    if not at_horizon:
        left = network.all([left, pool("logical_not", target)])
    elif not (is_continuous and horizon):  # only the target must hold at the last instant
        left = network.all(
            [left, pool("less", pool.time, horizon) if horizon else pool.constant(0)]
        )
    return fk.Problem(
        process,
        start=start,
        reach=reach,
        before=None if left.value == 0 else _region(network, left, size),
        horizon=horizon,
        at_horizon=at_horizon,
        claim=claim,
    )


def _horizon(network: Network, query: Query) -> tuple[float, bool]:
    """The last time that counts, and whether it is the only one."""
    is_continuous = network.symbols.source.is_continuous
    kind = "real" if is_continuous else "int"
    first, last = (
        usual if term is None else network.symbols.main.fixed(term, kind, "A bound on the time")
        for term, usual in ((query.earliest, 0.0), (query.bound, math.inf))
    )
    if not 0 <= first <= last or (query.is_strict and first == last):
        raise fk.ProblemError("No time is within its bounds.")
    last -= query.is_strict and not is_continuous
    if 0 < first < last:
        raise unanswered(query.place, "a lower bound on the time")
    return last, first > 0


def _region(network: Network, condition: Expression, size: int) -> fk.Region:
    """With a score that says how far a state is from it, for the search and the learning."""
    pool = network.pool
    counts = network.domain.whole

    @functools.cache
    def distance(part: Expression, is_wanted: bool) -> Expression:
        """It is at most 0 just where the part is as wanted. Those that must all close add up."""
        name = part.operation if is_wanted else _OPPOSITES.get(part.operation)
        if part.operation == "logical_not":
            return distance(part.operands[0], not is_wanted)
        if name == "logical_or":
            return pool("minimum", *(distance(each, is_wanted) for each in part.operands))
        if name == "logical_and":
            return pool("add", *(positive(distance(each, is_wanted)) for each in part.operands))
        if name in _OPPOSITES.keys() - {"not_equal"} and all(
            is_whole(x, counts) for x in part.operands
        ):
            lesser, greater = part.operands[:: -1 if name.startswith("greater") else 1]
            excess = _excess(pool, lesser, greater, strictly=not name.endswith("equal"))
            return pool("absolute", excess) if name == "equal" else excess
        return pool("where", part, 1 - is_wanted, is_wanted)

    def positive(value: Expression) -> Expression:
        return pool("maximum", value, 0) if may_be_negative(value) else value

    @functools.cache
    def may_be_negative(value: Expression) -> bool:
        if value.operation in ("add", "minimum") and not any(map(may_be_negative, value.operands)):
            return False
        return network.domain.allows(pool("less", value, 0), pool.constant(1))

    is_level = condition.operation.startswith(("less", "greater")) and is_whole(
        condition.operands[0], counts
    )
    if is_level and isinstance(
        plain := vectorised.region(condition, size, of_counts=True), fk.Region
    ):
        return plain
    return fk.Below(0, vectorised.score_of(distance(condition, True), size))


def _excess(pool: Pool, lesser: Expression, greater: Expression, *, strictly: bool) -> Expression:
    """Of whole numbers, in as few operations as can be, since a twist reads it after each jump."""
    (first, own), (second, other) = map(apart_from_constant, (lesser, greater))
    constant = own - other + strictly
    if first.value is not None:
        return pool("subtract", first.value + constant, second)
    if second.value is not None:
        return pool("add", first, constant - second.value)
    return pool("add", pool("subtract", first, second), constant)
