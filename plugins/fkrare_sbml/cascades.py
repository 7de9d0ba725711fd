"""Events that affect one another, executed one at a time as SBML Level 3 lays down.

The state has a last coordinate for each event, which remembers whether its trigger held.
"""

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Flags, Floats
from fkrare_expressions.vectorised import Fault, Places, VectorProgram

_MOST_EXECUTIONS = 10_000
"""At one instant. More are taken to go on for ever."""
UNRANKED = -1e300
"""The priority of an event that has none."""


@attrs.frozen(eq=False)
class Cascade:
    """The reset that executes every event that is due, and those that they set off.

    With n events, which make w assignments in all to a state of d coordinates:

    Attributes
    ----------
    triggers, priorities : Tape
        Each gives n numbers.
    assignments : Tape
        It gives the w values, and then for each whether it is at fault.
    faults, unclear : tuple of str
        What to say of each assignment then, and if it depends on an order that is left open.
    owners : array of shape (w,)
        The event that makes each assignment.
    targets : array of shape (d, w)
        It is 1 at the coordinate that each assigns to.
    early, persistent, ranked : array of shape (n,)
        Whether each takes its values when it is triggered, is persistent, and has a priority.
    repeated : tuple of str
        What to say of each event if it is triggered again while it waits.
    """

    triggers: VectorProgram
    priorities: VectorProgram
    assignments: VectorProgram
    faults: tuple[str, ...]
    unclear: tuple[str, ...]
    owners: Places
    targets: Floats
    early: Flags
    persistent: Flags
    ranked: Flags
    repeated: tuple[str, ...]

    def __call__(self, state: Floats, t: float, rng: np.random.Generator) -> Floats:
        events, count = len(self.early), len(self.owners)
        holds = self.triggers(state, t) > 0.5
        waiting = holds & (state[-events:] < 0.5)
        # Each assignment has two results, its value and its fault.
        owners = np.concatenate([self.owners, self.owners])
        results = self.assignments(state, t)
        executions = 0
        while np.any(waiting):
            chosen = np.arange(events) == self._next(waiting, state, t, rng)
            made = chosen[self.owners]
            values = results[:count]
            _refuse(made & (results[count:] > 0.5), self.faults)
            changed = self.targets @ np.where(made, 1.0, 0.0) > 0.5
            state = np.where(changed, self.targets @ np.where(made, values, 0.0), state)

            now = self.triggers(state, t) > 0.5
            others = waiting & ~chosen
            turned = now & ~holds
            results = np.where((turned | ~self.early)[owners], self.assignments(state, t), results)
            waiting = others & (self.persistent | now)
            _refuse(waiting & turned, self.repeated)
            # Only priorities on both sides fix an order. Without one, it must not matter.
            places = np.argmax(self.targets, axis=0)
            undoes = changed[places] & (results[:count] != state[places])
            upset = undoes | (results[:count] != values) | ~waiting[self.owners]
            unordered = others & ~(self.ranked & np.any(self.ranked & chosen))
            _refuse(unordered[self.owners] & upset, self.unclear)

            waiting = waiting | turned
            holds = now
            executions += 1
            if executions > _MOST_EXECUTIONS:
                raise fk.ProblemError("The events set each other off for ever, at one instant.")
        return np.concatenate([state[:-events], np.where(holds, 1.0, 0.0)])

    @property
    def is_timed(self) -> bool:
        return self.triggers.timed or self.priorities.timed or self.assignments.timed

    def timeless(self, state: Floats, rng: np.random.Generator) -> Floats:
        """The same with no argument `t`, so that fkrare knows it not to change with time."""
        return self(state, 0.0, rng)

    def _next(self, waiting: Flags, state: Floats, t: float, rng: np.random.Generator) -> np.intp:
        """The event of the highest priority. Equal priorities are chosen among at random."""
        ranks = np.where(waiting, self.priorities(state, t), -np.inf)
        highest = ranks == np.max(ranks)
        if np.count_nonzero(self.ranked) < 2:
            return np.argmax(highest)
        return np.argmax(
            np.where(highest, np.where(self.ranked, rng.random(len(ranks)), 0.0), -1.0)
        )


def _refuse(faults: Flags, messages: tuple[str, ...]) -> None:
    if np.any(faults):
        raise Fault(messages, faults)
