"""A set of particles: where each is, when, and how its path has gone."""

import math
from collections.abc import Iterable, Sequence
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.typing import Array, Flags, Floats, State

TIME, IMPORTANCE, PEAK, FATE, STATE = range(5)
"""A particle's columns. From `STATE` on come the state, any ages, the memory and the log-weight."""
RUNNING, REACHED, FAILED, FIRST_FAULT = range(4)
"""Fates. From `FIRST_FAULT` on, each stands for a check that the particle broke."""


class Objects(Protocol):
    """The states that are Python objects, for which particles hold handles."""

    def watch(self, particles: "Particles") -> None: ...
    def state(self, handle: float) -> State: ...
    def lasting_state(self, handle: float) -> State: ...
    def give_away(self, handles: Iterable[float]) -> None: ...


@attrs.frozen(eq=False)
class Layout:
    """What the columns from `STATE` on hold. With a `store`, the state is a handle into it.

    The `ages` of any timers are followed by as many columns that only the lanes use.
    """

    state_shape: tuple[int, ...]
    memory: int
    store: Objects | None = None
    ages: int = 0

    @property
    def after_state(self) -> int:
        return STATE + math.prod(self.state_shape)

    @property
    def log_weight(self) -> int:
        """The column of the log-weight."""
        return self.after_state + 2 * self.ages + self.memory


@attrs.frozen(eq=False)
class Particles:
    """Particles, one to a row of `table`. Indexing with a mask or with indices copies them.

    Attributes
    ----------
    table : array of shape (n, columns)
        The time, importance, peak and fate of each particle, then its state, its timers' ages, the
        backend's memory, its log-weight, and any columns of the kernel's own.
    """

    table: Floats
    _layout: Layout = attrs.field(repr=False)

    def __attrs_post_init__(self) -> None:
        if self._layout.store is not None:
            self._layout.store.watch(self)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, which: ArrayLike | slice) -> "Particles":
        which = np.arange(len(self))[which] if isinstance(which, slice) else np.atleast_1d(which)
        if which.dtype == bool:
            return self.with_table(self.table.compress(which, axis=0))
        return self.with_table(self.table.take(which, axis=0))

    def with_table(self, table: Floats) -> "Particles":
        """Other particles of the same kernel, from their rows.

        Parameters
        ----------
        table : array of shape (n, columns)
            Rows like those of `table`. They are not copied.

        Returns
        -------
        Particles
            The particles that those rows describe.
        """
        return Particles(table, self._layout)

    @classmethod
    def concatenate(cls, parts: Sequence["Particles"]) -> "Particles":
        """Join sets of particles.

        Parameters
        ----------
        parts : sequence of Particles
            One or more sets, all from the same kernel.

        Returns
        -------
        Particles
            A copy of them all, in order.
        """
        return parts[0].with_table(np.concatenate([part.table for part in parts]))

    @property
    def states(self) -> Array:
        """The states, of shape (n,) for numbers or objects, and else (n, *state_shape)."""
        shape, store = self._layout.state_shape, self._layout.store
        if store is not None:
            return np.fromiter(map(store.state, self.table[:, STATE].tolist()), dtype=object)
        return self.table[:, STATE : self._layout.after_state].reshape(len(self), *shape)

    @property
    def ages(self) -> Floats:
        """Those of each timer's copies in turn, oldest first, with 0 for any that do not run."""
        first = self._layout.after_state
        return self.table[:, first : first + self._layout.ages]

    @property
    def memory(self) -> Floats:
        """What the backend keeps with each particle, in the shape (n, PathBackend.memory)."""
        first = self._layout.log_weight - self._layout.memory
        return self.table[:, first : first + self._layout.memory]

    @property
    def log_weights(self) -> Floats:
        """The log of each path's likelihood ratio: 0 unless the backend changes the law."""
        return self.table[:, self._layout.log_weight]

    @property
    def times(self) -> Floats:
        """The time that each particle has got to."""
        return self.table[:, TIME]

    @property
    def importance(self) -> Floats:
        """The importance of each particle's state."""
        return self.table[:, IMPORTANCE]

    @property
    def peaks(self) -> Floats:
        """The highest importance on each particle's path so far."""
        return self.table[:, PEAK]

    @property
    def running(self) -> Flags:
        """Which have not been absorbed yet."""
        return np.equal(self.table[:, FATE], RUNNING)

    @property
    def reached(self) -> Flags:
        """Which have entered the target."""
        return np.equal(self.table[:, FATE], REACHED)

    @property
    def failed(self) -> Flags:
        """Which have entered `before`, or run out of time."""
        return np.equal(self.table[:, FATE], FAILED)


def layout_of(particles: Particles) -> Layout:
    return particles._layout


def coordinates_of(particles: Particles) -> Floats:
    """The columns of the state and any ages. An object has one, which holds its handle."""
    layout = particles._layout
    return particles.table[:, STATE : layout.after_state + layout.ages]


def lasting_states(hits: Particles) -> Array:
    """Their `states`, or plain data in place of objects that will not outlast the run."""
    if (store := hits._layout.store) is None:
        return hits.states
    return np.fromiter(map(store.lasting_state, hits.table[:, STATE].tolist()), dtype=object)


def handed_over(particles: Particles) -> Array:
    """A copy of their `states`. Objects are the user's from now on, and will not be released."""
    if (store := particles._layout.store) is not None:
        store.give_away(particles.table[:, STATE].tolist())
    return particles.states.copy()
