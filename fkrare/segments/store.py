"""The objects that the particles of one kernel stand for."""

import contextlib
import weakref
from collections.abc import Callable, Iterable

from fkrare.errors import ProblemError
from fkrare.feynman_kac.particles import Particles
from fkrare.segments.simulator import Simulator
from fkrare.segments.snapshots import Snapshot
from fkrare.typing import Floats, State

_FIRST_HANDLE = 2.0**40
"""Far from any count or time, so that a search of an array for handles finds little else."""


class Store:
    """Snapshots by handle.

    If the chain has a `release`, states that no particle holds any more are released as the run
    goes. One that is wanted after all is made again from its seeds, so that is always safe.

    Attributes
    ----------
    collects : bool
        Whether to look for such states. It is turned off where handles are kept as bare numbers.
    on_release : function
        Is told of each snapshot just before its state is released.
    """

    def __init__(self, simulator: Simulator, *, recording: bool = False) -> None:
        self.simulator = simulator
        self.collects = simulator.releases and not recording
        self.on_release: Callable[[Snapshot], None] = lambda snapshot: None
        self._snapshots: dict[float, Snapshot] = {}
        # Of all the snapshots, `_held` has those that are still to be released.
        self._held: dict[float, Snapshot] = {}
        self._tables: weakref.WeakSet[Particles] = weakref.WeakSet()
        self._next = _FIRST_HANDLE
        if simulator.releases:  # for a kernel of the user's own, which no run will close
            weakref.finalize(self, _release_all, simulator, self._held.values())

    def new_handles(self, count: int) -> list[float]:
        self._next += count
        return [self._next - count + k for k in range(count)]

    def handle_of_fixed_start(self) -> float:
        (handle,) = self.new_handles(1)
        self.put(handle, self.simulator.fixed_start())
        return handle

    def put(self, handle: float, snapshot: Snapshot | None) -> None:
        """Keep a snapshot under a handle, and release any other that had that handle."""
        earlier = self._held.pop(handle, None)
        self._snapshots.pop(handle, None)
        if snapshot is not None:
            self._snapshots[handle] = snapshot
            if self.simulator.releases:
                self._held[handle] = snapshot
        if earlier is not None and earlier is not snapshot:
            self._release(earlier)

    def snapshot(self, handle: float) -> Snapshot | None:
        return self._snapshots.get(handle)

    def state(self, handle: float, *, lending: bool = True) -> State:
        """The object, rebuilt if need be. It is None for a failed path, whose state is not kept."""
        if (snapshot := self._snapshots.get(handle)) is None:
            return None
        snapshot.lent |= lending
        if snapshot.body is None or snapshot.restored:
            with self.simulator.running():
                if snapshot.body is None or not self.simulator.is_intact(snapshot):
                    snapshot.body = self.simulator.rebuilt(snapshot)
            snapshot.restored = False
            self.put(handle, snapshot)
        return snapshot.body.state

    def lasting_state(self, handle: float) -> State:
        """What a result keeps of a hit: the object itself if that can last, or its summary."""
        snapshot = self._snapshots[handle]
        transient = self.simulator.is_transient or snapshot.body is None
        return snapshot.summary if transient else self.state(handle)

    def give_away(self, handles: Iterable[float]) -> None:
        """Leave these states to the user, so that they are never released."""
        for handle in handles:
            if self.state(handle) is not None:
                self._snapshots[handle].owned = False

    def watch(self, particles: Particles) -> None:
        """Count the handles in these particles as in use, for as long as the particles live."""
        if self.collects:
            self._tables.add(particles)

    def collect(self, arrays: Iterable[Floats] = ()) -> None:
        """Release every state whose handle is neither in living particles nor in these arrays."""
        if not (self.collects and self._held):
            return
        tables = *arrays, *(each.table for each in self._tables)
        # This is conservative garbage collection: any number that could be a handle counts.
        alive = {handle for each in tables for handle in each[each >= _FIRST_HANDLE].tolist()}
        for handle in self._held.keys() - alive:
            self._release(self._held.pop(handle))

    def close(self) -> None:
        while self._held:
            self._release(self._held.popitem()[1])

    def abandon(self) -> None:
        """Release nothing more, as a journal refers to the states."""
        self._held.clear()

    def _release(self, snapshot: Snapshot) -> None:
        if snapshot.body is not None and snapshot.owned:
            self.on_release(snapshot)
        release(self.simulator, snapshot)


def release(simulator: Simulator, snapshot: Snapshot) -> None:
    if snapshot.body is None or not (snapshot.owned and simulator.releases):
        return
    body = snapshot.body
    snapshot.body = None
    try:
        with simulator.running():
            simulator.release(body.state)
    except ProblemError:
        if not snapshot.restored:  # else its files may be gone already
            raise


def _release_all(simulator: Simulator, snapshots: Iterable[Snapshot]) -> None:
    for snapshot in list(snapshots):
        with contextlib.suppress(ProblemError):  # there is nobody left to tell
            release(simulator, snapshot)
