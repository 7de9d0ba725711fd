"""The states of a compiled pilot's calls to `Pilot.iterate`, kept in the journal as it goes."""

import contextlib
import functools
import hashlib
import itertools
import time
from typing import Any

import attrs
import numpy as np

from fkrare.kernels.kernel import engine_of
from fkrare.kernels.meter import Meter
from fkrare.kernels.pilot import Advance, Pilot, supervisor_of
from fkrare.running.checkpoints.journal import Journal

_SAVE_SECONDS, _SAVE_SPACING = 2.0, 20
"""A save waits for the first, and for the second times the length of the last one."""


@attrs.frozen
class _Position:
    """What an iteration changes beside its state."""

    counts: tuple[int, float, int]
    stream: Any
    children: int
    """The generators that have been spawned, which the state of a stream leaves out."""

    @classmethod
    def of(cls, meter: Meter, rng: np.random.Generator) -> "_Position":
        children = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
        return cls((meter.work, meter.effort, meter.widest), rng.bit_generator.state, children)

    def restore(self, meter: Meter, rng: np.random.Generator) -> None:
        if missing := self.children - _Position.of(meter, rng).children:
            rng.spawn(missing)
        (meter.work, meter.effort, meter.widest), rng.bit_generator.state = self.counts, self.stream


class Iterations:
    """Those of one pilot. Its page has the latest state of each, and is replaced as a whole."""

    def __init__(self, journal: Journal, page: str, pilot: Pilot) -> None:
        self._journal = journal
        self._page = page
        self._meter = engine_of(pilot).meter
        self._supervisor = supervisor_of(pilot)
        self._numbers = itertools.count()
        self._due = time.monotonic() + _SAVE_SECONDS

    @functools.cached_property
    def _saved(self) -> dict[str, bytes]:
        return self._journal.read(self._page)

    def resumable(self, name: str, advance: Advance, rng: np.random.Generator) -> Advance:
        """As `advance`, but its first state is the latest that was saved, if any was."""
        meter, supervisor = self._meter, self._supervisor
        notes: list[str] = []
        finished = False
        # A state is reused only by a pilot that has got here in the same way, and has the same aim.
        origin = next(self._numbers), name, _Position.of(meter, rng), supervisor.rel_error
        key = hashlib.sha256(repr(origin).encode()).hexdigest()
        listener = supervisor.listener

        def noting(text: str, lasting: bool) -> None:
            notes.extend([text] * lasting)
            listener(text, lasting)

        def resumed(state: object) -> object:
            nonlocal finished
            if state is None and (saved := self._load(key)):
                state, finished, position, said = saved
                position.restore(meter, rng)
                for note in said:
                    noting(note, True)
                return state
            if finished:
                return None
            supervisor.listener = noting
            try:
                following = advance(state)
            finally:
                supervisor.listener = listener
            finished = following is None
            # A last state is pickled even if no save is due, as the pilot may go on to change it.
            if finished or time.monotonic() >= self._due:
                latest = state if finished else following
                self._keep(key, (latest, finished, _Position.of(meter, rng), notes))
            return following

        return resumed

    def _load(self, key: str) -> Any:
        with contextlib.suppress(Exception):  # what is missing or cannot be read is done again
            return self._journal.codec.loads(self._saved[key])
        return None

    def _keep(self, key: str, contents: object) -> None:
        began = time.monotonic()
        with contextlib.suppress(Exception):  # pickling runs the user's code, which may raise any
            self._saved[key] = self._journal.codec.dumps(contents)
        if began >= self._due:
            if self._saved:
                self._journal.write(self._page, self._saved)
            now = time.monotonic()
            self._due = now + max(_SAVE_SECONDS, _SAVE_SPACING * (now - began))
