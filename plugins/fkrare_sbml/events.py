"""A model's events as resets."""

from __future__ import annotations

import graphlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

import fkrare as fk
from fkrare_sbml import vectorised
from fkrare_sbml.cascades import UNRANKED, Cascade
from fkrare_sbml.expressions import Expression
from fkrare_sbml.symbols import ROUND_OFF, Symbols
from fkrare_sbml.vectorised import Assertion, VectorProgram

if TYPE_CHECKING:
    from libsbml import Event, Model

_FROM_THEN_ON = {"greater_equal": 0, "greater": 0, "less_equal": 1, "less": 1}
"""The place of the time in a comparison that turns true once."""


@attrs.frozen(eq=False)
class _Event:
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

    @property
    def read_late(self) -> frozenset[int]:
        """The coordinates that it may read again when its turn comes, after other events."""
        reads = [*self.writes.values()] * (not self.early) + [self.trigger] * (not self.persistent)
        return frozenset[int]().union(*(each.coordinates for each in reads))

    def may_coincide(self, other: _Event) -> bool:
        apart = None not in (self.at, other.at) and self.at != other.at
        return not apart or (self.fires_at_start and other.fires_at_start)

    def disturbs(self, other: _Event) -> bool:
        """Whether going first at one instant could change what the other does."""
        return self.may_coincide(other) and not other.read_late.isdisjoint(self.writes)

    def triggers(self, other: _Event) -> bool:
        return not other.trigger.coordinates.isdisjoint(self.writes)

    def affects(self, other: _Event) -> bool:
        ranked = self.priority and other.priority and self.may_coincide(other)
        competes = ranked and not self.writes.keys().isdisjoint(other.writes)
        return bool(competes or self.triggers(other) or self.disturbs(other))


@attrs.frozen
class Events:
    """A model's events: their resets, and by name the first value of each coordinate they add."""

    resets: list[fk.Reset]
    memory: dict[str, float]

    @classmethod
    def of(cls, model: Model, symbols: Symbols) -> Events:
        given = enumerate(model.getListOfEvents(), 1)
        events = [event for k, each in given if (event := _read(each, k, symbols)).writes]
        if any(first.affects(second) for first, second in itertools.permutations(events, 2)):
            return _in_turn(_ordered(events), symbols)
        return cls([reset for each in events for reset in _alone(each, symbols)], {})


def _alone(event: _Event, symbols: Symbols) -> Iterator[fk.Reset]:
    """The reset of an event. If it also fires at the start there is a second, at time 0."""
    size = len(symbols.places)
    state = [event.writes.get(k) or symbols.pool.state(k) for k in range(size)]
    to = vectorised.checked(state, list(event.checks.values()), size)
    if event.fires_at_start:
        yield fk.Reset(to, at=0)
    if event.at is None and event.trigger.value is None:
        yield fk.Reset(to, when=vectorised.region(event.trigger, size))
    elif event.at is not None and 0 < event.at < math.inf:
        yield fk.Reset(to, at=event.at)


def _in_turn(events: list[_Event], symbols: Symbols) -> Events:
    """One reset for them all, which is made whenever a trigger is not as it is remembered."""
    pool = symbols.pool
    first = len(symbols.places)
    size = first + len(events)
    triggers = [
        x.trigger if x.at is None else pool("greater_equal", pool.time, x.at) for x in events
    ]
    writes = [(k, event, place) for k, event in enumerate(events) for place in event.writes]
    checks = [
        event.checks.get(place, Assertion(pool.constant(0), "")) for _, event, place in writes
    ]
    values = [event.writes[place] for _, event, place in writes]
    cascade = Cascade(
        VectorProgram.of(triggers, size),
        VectorProgram.of([x.priority or pool.constant(UNRANKED) for x in events], size),
        VectorProgram.of([*values, *(each.fault for each in checks)], size),
        faults=tuple(each.message for each in checks),
        unclear=tuple(
            f"What the event {event.name} does depends on whether it goes before another of the "
            "same instant, which the model leaves open. Give them both priorities."
            for _, event, _ in writes
        ),
        owners=np.array([k for k, _, _ in writes]),
        targets=1.0 * (np.arange(size)[:, None] == [place for _, _, place in writes]),
        early=np.array([x.early is not False for x in events]),
        persistent=np.array([x.persistent is not False for x in events]),
        ranked=np.array([x.priority is not None for x in events]),
        repeated=tuple(
            f"The event {x.name} is triggered again before it is executed, which is not supported. "
            "Give it a higher priority."
            for x in events
        ),
    )
    changes = [pool("logical_xor", x, pool.state(first + k)) for k, x in enumerate(triggers)]
    changed = pool.joined("logical_or", changes, 0)
    to = cascade if cascade.is_timed else cascade.timeless
    resets = [fk.Reset(to, when=vectorised.region(changed, size))]
    resets += [fk.Reset(to, at=0)] * any(each.fires_at_start for each in events)
    held = (x.holds_at_start and not x.fires_at_start for x in events)
    names = (f"trigger of {each.name}" for each in events)
    return Events(resets, dict(zip(names, map(float, held), strict=True)))


def _ordered(events: list[_Event]) -> list[_Event]:
    """The order for those with no priority, as near as can be to their all reading one state."""
    events = sorted(events, key=lambda x: any(x.triggers(y) for y in events if y is not x))
    earlier = {x: [y for y in events if y is not x and x.disturbs(y)] for x in events}
    for other in (y for each in earlier.values() for y in each):
        for name, flag in (
            ("useValuesFromTriggerTime", other.early),
            ("persistent", other.persistent),
        ):
            if flag is None:
                raise fk.ProblemError(
                    f"The event {other.name} lacks the attribute {name}, which matters since "
                    'another event changes what it reads. Set that to "true" or "false".'
                )
    try:
        return list(graphlib.TopologicalSorter(earlier).static_order())
    except graphlib.CycleError:
        return events


def _read(event: Event, number: int, symbols: Symbols) -> _Event:
    name = event.getId() or f"number {number}"
    given = event.getTrigger()
    pool = symbols.pool
    delay = event.getDelay() and event.getDelay().getMath()
    if delay and symbols.formula(delay, f"The delay of the event {name}").value != 0:
        raise fk.ProblemError(
            f"The event {name} has a delay, which makes the process depend on its past. Let one "
            "event note the time in a parameter, and another fire that much later."
        )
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
    return _Event(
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
    )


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
