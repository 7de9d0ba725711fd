"""An event with a delay, as a timer and some events that have none.

One event counts the executions that wait, and a copy of the timer runs for each. The timer raises a
flag, on which another event makes the assignments.
"""

from collections.abc import Iterator

import attrs
import numpy as np

import fkrare as fk
from fkrare_expressions import vectorised
from fkrare_expressions.expressions import Pool
from fkrare_expressions.vectorised import Assertion
from fkrare_sbml.event import Event

_MOST_WAITING = 100
"""The executions of one event that may wait at once."""


@attrs.define
class Delays:
    """`names` are those of the coordinates that it adds, from the `first` on."""

    pool: Pool
    first: int
    names: list[str] = attrs.Factory(list)
    _waits: list[tuple[int, float, int]] = attrs.Factory(list)

    def without(self, events: list[Event]) -> list[Event]:
        """The events, with others in the place of each that has a delay."""
        if len(ranked := [each.name for each in events if each.delay and each.priority]) > 1:
            raise fk.ProblemError(
                f"The events {ranked[0]} and {ranked[1]} have both delays and priorities. Those "
                "whose delays end together go in the order of the file, so give none."
            )
        return [x for each in events for x in (self._parts(each) if each.delay else [each])]

    def timers(self, size: int) -> list[fk.Timer]:
        unit = np.eye(size) if self._waits else np.zeros(0)
        return [
            fk.Timer(
                unit[place + 1] - unit[place],
                after=delay,
                running=vectorised.checked([self.pool.state(place)], [], size),
                most=most,
            )
            for place, delay, most in self._waits
        ]

    def _added(self, name: str) -> int:
        self.names.append(name)
        return self.first + len(self.names) - 1

    def _parts(self, event: Event) -> Iterator[Event]:
        pool = self.pool
        zero = pool.constant(0)
        varying = [place for place, value in event.writes.items() if value.value is None]
        is_lasting = event.at is not None and event.trigger.operation != "equal"
        _require(event, "useValuesFromTriggerTime", not varying or event.early is not None)
        _require(event, "persistent", is_lasting or event.persistent is not None)
        if not (is_lasting or event.persistent) and event.at is not None:
            return  # its trigger holds for one instant, so it is always cancelled
        count, flag = (self._added(f"{event.name} {word}") for word in ("waiting", "due"))
        is_single = event.at is not None or not event.persistent or (varying and event.early)
        self._waits.append((count, event.delay, 1 if is_single else _MOST_WAITING))
        stores = {
            place: self._added(f"value {k} of {event.name}")
            for k, place in enumerate(varying if event.early else [], 1)
        }
        plain = attrs.evolve(
            event, checks={}, early=True, persistent=True, priority=None, delay=0.0
        )

        writes = {stores[place]: event.writes[place] for place in stores}
        checks = {stores[place]: check for place, check in event.checks.items() if place in stores}
        if stores:
            checks[count] = Assertion(
                pool("greater", pool.state(count), 0),
                f"The event {event.name} is triggered again during its delay, but only one set of "
                'values is kept for it. Set its useValuesFromTriggerTime to "false".',
            )
        writes[count] = pool("add", pool.state(count), 1)
        yield attrs.evolve(plain, name=f"{event.name} begun", writes=writes, checks=checks)

        later = attrs.evolve(plain, at=None, holds_at_start=False, fires_at_start=False)
        if not (is_lasting or event.persistent):
            yield attrs.evolve(
                later,
                name=f"{event.name} cancelled",
                trigger=pool("logical_not", event.trigger),
                holds_at_start=not event.holds_at_start,
                writes={count: zero},
            )
        writes = {**event.writes, **{place: pool.state(kept) for place, kept in stores.items()}}
        yield attrs.evolve(
            later,
            trigger=pool("greater", pool.state(flag), 0),
            writes=writes | {flag: zero},
            checks={place: check for place, check in event.checks.items() if place not in stores},
            early=bool(stores) or not varying,
            priority=event.priority,
        )


def _require(event: Event, attribute: str, is_known: bool) -> None:
    if not is_known:
        raise fk.ProblemError(
            f"The event {event.name} lacks the attribute {attribute}, which matters since it has a "
            'delay. Set that to "true" or "false".'
        )
