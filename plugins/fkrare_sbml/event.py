"""One event of a model, as it is read."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs

import fkrare as fk
from fkrare_expressions.expressions import Expression
from fkrare_expressions.vectorised import Assertion
from fkrare_sbml.symbols import ROUND_OFF, Symbols

if TYPE_CHECKING:
    import libsbml

_FROM_THEN_ON = {"greater_equal": 0, "greater": 0, "less_equal": 1, "less": 1}
"""The place of the time in a comparison that turns true once."""


@attrs.frozen(eq=False)
class Event:
    """`at` is its time if the trigger is one, and `writes` are by the coordinate of the state.

    `early` and `persistent` are SBML's useValuesFromTriggerTime and persistent, or None if the file
    lacks them.
    """

    name: str
    trigger: Expression
    at: float | None
    holds_at_start: bool
    fires_at_start: bool
    writes: Mapping[int, Expression]
    checks: Mapping[int, Assertion]
    early: bool | None
    persistent: bool | None
    priority: Expression | None
    delay: float = 0.0

    @property
    def read_late(self) -> frozenset[int]:
        """The coordinates that it may read again when its turn comes, after other events."""
        reads = [*self.writes.values()] * (not self.early) + [self.trigger] * (not self.persistent)
        return frozenset[int]().union(*(each.coordinates for each in reads))

    def may_coincide(self, other: Event) -> bool:
        apart = None not in (self.at, other.at) and self.at != other.at
        return not apart or (self.fires_at_start and other.fires_at_start)

    def disturbs(self, other: Event) -> bool:
        """Whether going first at one instant could change what the other does."""
        return self.may_coincide(other) and not other.read_late.isdisjoint(self.writes)

    def triggers(self, other: Event) -> bool:
        return not other.trigger.coordinates.isdisjoint(self.writes)

    def affects(self, other: Event) -> bool:
        ranked = self.priority and other.priority and self.may_coincide(other)
        competes = ranked and not self.writes.keys().isdisjoint(other.writes)
        return bool(competes or self.triggers(other) or self.disturbs(other))


def event_of(event: libsbml.Event, number: int, symbols: Symbols) -> Event:
    name = event.getId() or f"number {number}"
    given = event.getTrigger()
    pool = symbols.pool
    delay = _delay_of(event, name, symbols)
    node = given and given.getMath()
    owner = f"The trigger of the event {name}"
    trigger = pool.condition(symbols.formula(node, owner))
    at = _time_of(trigger)
    holds = bool(symbols.formula(node, owner, start=True).value)
    writes, checks = {}, {}
    keys = [each.getVariable() for each in event.getListOfEventAssignments()]
    for key, assignment in zip(keys, event.getListOfEventAssignments(), strict=True):
        value = symbols.formula(assignment.getMath(), f"What the event {name} gives {key}")
        volume = symbols.volume(key)
        if keys.count(key) > 1 or volume.coordinates & {symbols.places[each] for each in keys}:
            raise fk.ProblemError(
                f"The event {name} sets {key} twice, or both its concentration and its volume. "
                "Let it set the amount once."
            )
        if delay and volume.value is None:
            raise fk.ProblemError(
                f"The event {name} has a delay, and sets the concentration {key} in a volume that "
                "changes. Let it set an amount."
            )
        amount = pool("multiply", value, volume)
        if key in symbols.counted:
            amount, checks[symbols.places[key]] = _as_count(
                amount, symbols, f"The event {name}", symbols.labels[key]
            )
        writes[symbols.places[key]] = amount
    omitted = symbols.document.omitted
    if holds and (number, "initialValue") in omitted:
        raise fk.ProblemError(
            f"{owner} holds at the start, and lacks the attribute initialValue. Set that to "
            '"false" if the event is to fire then, or else to "true".'
        )
    rank = event.getPriority() and event.getPriority().getMath()
    return Event(
        name,
        trigger,
        at,
        holds_at_start=holds if at is None else at <= 0,
        # A trigger that holds at the start fires only if it is declared false just before.
        fires_at_start=not given.getInitialValue() if holds else at == 0,
        writes=writes,
        checks=checks,
        early=None
        if (number, "useValuesFromTriggerTime") in omitted
        else event.getUseValuesFromTriggerTime(),
        persistent=None if (number, "persistent") in omitted else given.getPersistent(),
        priority=symbols.formula(rank, f"The priority of the event {name}") if rank else None,
        delay=delay,
    )


def _delay_of(event: libsbml.Event, name: str, symbols: Symbols) -> float:
    if not (node := event.getDelay() and event.getDelay().getMath()):
        return 0.0
    delay = symbols.formula(node, f"The delay of the event {name}").value
    if delay is None or not 0 <= delay < math.inf:
        raise fk.ProblemError(
            f"The delay of the event {name} must be a constant that is not negative. For one that "
            "varies, let one event note the time in a parameter, and another fire that much later."
        )
    return delay


def _time_of(trigger: Expression) -> float | None:
    """The time at which a trigger such as ``time >= 5`` turns true, or None for any other kind."""
    for place, operand in enumerate(trigger.operands):
        turns = trigger.operation == "equal" or _FROM_THEN_ON.get(trigger.operation) == place
        if turns and operand.operation == "time":
            return trigger.operands[1 - place].value
    return None


def _as_count(
    amount: Expression, symbols: Symbols, owner: str, label: str
) -> tuple[Expression, Assertion]:
    """The amount rounded to a count, and the check that this removed only round-off."""
    pool = symbols.pool
    count = symbols.pool("rint", amount)
    if symbols.molecules != 1:  # an amount in another unit is seldom a whole number of molecules
        amount = count
    # The margin is negative for a negative count.
    error, margin = pool("subtract", amount, count), pool("multiply", ROUND_OFF, amount)
    check = Assertion(
        pool("logical_not", pool("less_equal", pool("absolute", error), margin)),
        f"{owner} gives {label} an amount that is negative or not whole. Round it with floor().",
    )
    if check.fault.value:
        raise fk.ProblemError(check.message)
    return count, check
