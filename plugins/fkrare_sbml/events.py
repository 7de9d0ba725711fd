"""A model's events as resets and timers."""

from __future__ import annotations

import graphlib
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np

import fkrare as fk
from fkrare_expressions import vectorised
from fkrare_expressions.vectorised import Assertion, VectorProgram
from fkrare_sbml.cascades import UNRANKED, Cascade
from fkrare_sbml.delays import Delays
from fkrare_sbml.event import Event, event_of
from fkrare_sbml.symbols import Symbols

if TYPE_CHECKING:
    from libsbml import Model


@attrs.frozen
class Events:
    """A model's events: their resets, and by name the first value of each coordinate they add."""

    resets: list[fk.Reset]
    memory: dict[str, float]
    timers: list[fk.Timer]

    @classmethod
    def of(cls, model: Model, symbols: Symbols) -> Events:
        given = enumerate(model.getListOfEvents(), 1)
        read = [event for k, each in given if (event := event_of(each, k, symbols)).writes]
        delays = Delays(symbols.pool, len(symbols.places))
        events = delays.without(read)
        size = len(symbols.places) + len(delays.names)
        memory = dict.fromkeys(delays.names, 0.0)
        if any(first.affects(second) for first, second in itertools.permutations(events, 2)):
            resets, triggers = _in_turn(_ordered(events), symbols, size)
            return cls(resets, memory | triggers, delays.timers(size + len(triggers)))
        resets = [reset for each in events for reset in _alone(each, symbols, size)]
        return cls(resets, memory, delays.timers(size))


def _alone(event: Event, symbols: Symbols, size: int) -> Iterator[fk.Reset]:
    """The reset of an event. If it also fires at the start there is a second, at time 0."""
    state = [event.writes.get(k) or symbols.pool.state(k) for k in range(size)]
    to = vectorised.checked(state, list(event.checks.values()), size)
    if event.fires_at_start:
        yield fk.Reset(to, at=0)
    if event.at is None and event.trigger.value is None:
        yield fk.Reset(to, when=vectorised.region(event.trigger, size))
    elif event.at is not None and 0 < event.at < math.inf:
        yield fk.Reset(to, at=event.at)


def _in_turn(
    events: list[Event], symbols: Symbols, first: int
) -> tuple[list[fk.Reset], dict[str, float]]:
    """One reset for them all, which is made whenever a trigger is not as it is remembered.

    Those memories are further coordinates, from the `first` on.
    """
    pool = symbols.pool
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
    return resets, dict(zip(names, map(float, held), strict=True))


def _ordered(events: list[Event]) -> list[Event]:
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
