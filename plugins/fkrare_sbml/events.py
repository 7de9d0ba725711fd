"""A model's events as resets."""

from __future__ import annotations

import graphlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import attrs

import fkrare as fk
from fkrare_sbml import tapes
from fkrare_sbml.expressions import Expression
from fkrare_sbml.symbols import ROUND_OFF, Symbols
from fkrare_sbml.tapes import Check

if TYPE_CHECKING:
    from libsbml import Event, Model

MOST_EVENTS = 200
"""There is a limit because each event adds to the code of every step."""
_FROM_THEN_ON = {"greater_equal": 0, "greater": 0, "less_equal": 1, "less": 1}
"""The place of the time in a comparison that turns true once."""


@attrs.frozen(eq=False)
class _Event:
    """`at` is its time if the trigger is one, and `writes` are by the coordinate of the state.

    `sensitive` are the coordinates whose change by another event at its instant would alter it.
    """

    name: str
    trigger: Expression
    at: float | None
    fires_at_start: bool
    writes: Mapping[int, Expression]
    checks: list[Check]
    sensitive: frozenset[int]
    ranked: bool


def resets_of(model: Model, symbols: Symbols) -> Iterator[fk.Reset]:
    """The resets of the events. One that also fires at the start gives a second, at time 0."""
    given, size = list(model.getListOfEvents()), len(symbols.places)
    if len(given) > MOST_EVENTS:
        raise fk.ProblemError(f"It has {len(given):,} events, and may have {MOST_EVENTS}.")
    events = [_read(each, number, symbols) for number, each in enumerate(given, 1)]
    _check_order(events)
    for event in (each for each in events if each.writes):
        state = [event.writes.get(k) or symbols.pool.state(k) for k in range(size)]
        to = tapes.checked(state, event.checks, size)
        if event.fires_at_start:
            yield fk.Reset(to, at=0)
        if event.at is None and event.trigger.value is None:
            yield fk.Reset(to, when=tapes.region(event.trigger, size))
        elif event.at is not None and 0 < event.at < math.inf:
            yield fk.Reset(to, at=event.at)


def _read(event: Event, number: int, symbols: Symbols) -> _Event:
    name, given, pool = event.getId() or f"number {number}", event.getTrigger(), symbols.pool
    delay = event.getDelay() and event.getDelay().getMath()
    if delay and symbols.formula(delay, f"The delay of the event {name}").value != 0:
        raise fk.ProblemError(
            f"The event {name} has a delay, which makes the process depend on its past. Let one "
            "event note the time in a parameter, and another fire that much later."
        )
    node, owner = given and given.getMath(), f"The trigger of the event {name}"
    trigger = pool.condition(symbols.formula(node, owner))
    at, holds = _time_of(trigger), bool(symbols.formula(node, owner, start=True).value)
    writes, checks = {}, list[Check]()
    keys = [each.getVariable() for each in event.getListOfEventAssignments()]
    for key, assignment in zip(keys, event.getListOfEventAssignments(), strict=True):
        value = symbols.formula(assignment.getMath(), f"What the event {name} gives {key}")
        volume = symbols.volume(key)
        if keys.count(key) > 1 or volume.coordinates & {symbols.places[each] for each in keys}:
            raise fk.ProblemError(
                f"The event {name} sets {key} twice, or both its concentration and its volume. "
                "Let it set the amount once."
            )
        amount = pool("multiply", value, volume)
        if key in symbols.counted:
            amount, check = _as_count(amount, symbols, f"The event {name}", symbols.labels[key])
            checks.append(check)
        writes[symbols.places[key]] = amount
    # SBML may evaluate the assignments, and test the trigger again, after other events have fired.
    reads = [*writes.values()] * (not event.getUseValuesFromTriggerTime())
    reads += [trigger] * (not given.getPersistent())
    sensitive = frozenset[int]().union(*(each.coordinates for each in reads))
    # A trigger that holds at the start fires only if it is declared false just before.
    fires = not given.getInitialValue() if holds else at == 0
    return _Event(name, trigger, at, fires, writes, checks, sensitive, event.isSetPriority())


def _time_of(trigger: Expression) -> float | None:
    """The time at which a trigger such as ``time >= 5`` turns true, or None for any other kind."""
    for place, operand in enumerate(trigger.operands):
        turns = trigger.operation == "equal" or _FROM_THEN_ON.get(trigger.operation) == place
        if turns and operand.operation == "time":
            return trigger.operands[1 - place].value
    return None


def _as_count(
    amount: Expression, symbols: Symbols, owner: str, label: str
) -> tuple[Expression, Check]:
    """The amount rounded to a count, and the check that this removed only round-off."""
    pool, count = symbols.pool, symbols.pool("rint", amount)
    # The margin is negative for a negative count.
    error, margin = pool("subtract", amount, count), pool("multiply", ROUND_OFF, amount)
    check = Check(
        pool("logical_not", pool("less_equal", pool("absolute", error), margin)),
        f"{owner} gives {label} an amount that is negative or not whole. Round it with floor().",
    )
    if check.fault.value:
        raise fk.ProblemError(check.message)
    return count, check


def _check_order(events: list[_Event]) -> None:
    """Events of one instant all read one state, so there must be an order in which that is right.

    With no priorities SBML allows any order. With them, the order must make no difference.
    """
    later: dict[str, set[str]] = {}
    for first, second in itertools.permutations(events, 2):
        apart = None not in (first.at, second.at) and first.at != second.at
        if apart and not (first.fires_at_start and second.fires_at_start):
            continue
        disturbs = second.sensitive.intersection(first.writes)
        if first.ranked and second.ranked and (disturbs or {*first.writes} & {*second.writes}):
            raise fk.ProblemError(
                f"The events {first.name} and {second.name} have priorities and affect each other, "
                "which is not supported. Write them as one, or remove the priorities."
            )
        if disturbs:
            later.setdefault(first.name, set()).add(second.name)
    try:
        graphlib.TopologicalSorter(later).prepare()
    except graphlib.CycleError as error:
        raise fk.ProblemError(
            f"The events {' and '.join(sorted(set(error.args[1])))} would affect each other "
            'at one instant. Set useValuesFromTriggerTime="true" and persistent="true" on them.'
        ) from None
