"""Segments as bytes: on their way to a worker, and on their way back or to a journal."""

import time
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.functions.descriptions import plain
from fkrare.running.pickling import shipping
from fkrare.running.pickling.shipping import Codec
from fkrare.segments.snapshots import Snapshot
from fkrare.segments.stepper import Quantum, Segment, Stepper
from fkrare.segments.store import release

_LONGEST_HISTORY = 5000
"""Steps. A longer history is sent only if the state must be made again from it."""


def encode(segments: Sequence[Segment], stepper: Stepper, codec: Codec, *, outward: bool) -> bytes:
    """A state that cannot be pickled is left out. Histories go only `outward`, to a worker."""
    replays = bool(stepper.simulator and stepper.simulator.habits.replays)

    def record(segment: Segment, *, with_body: bool) -> tuple[object, ...]:
        state, past = None, None
        if (snapshot := segment.snapshot) is not None:
            body = snapshot.body if with_body else None
            summary = snapshot.summary
            if snapshot.body and not (body or replays or outward):
                summary = plain(snapshot.body.state)
            state = body, snapshot.scores, summary, snapshot.restored
            needed = body is None or snapshot.restored
            if outward and segment.past and (needed or segment.past.length <= _LONGEST_HISTORY):
                past = segment.past
        numbers = segment.row.tobytes(), segment.seed, segment.steps, segment.done
        return *numbers, segment.handle, segment.time, segment.streams, past, state

    try:
        return codec.dumps([record(each, with_body=not replays) for each in segments])
    except Exception:
        return codec.dumps([record(each, with_body=_can_pickle(each, codec)) for each in segments])


def _can_pickle(segment: Segment, codec: Codec) -> bool:
    try:
        return bool(codec.dumps(segment.snapshot and segment.snapshot.body))
    except Exception:
        return False


def decode(data: bytes, codec: Codec) -> list[Segment]:
    """Their snapshots have no history yet."""
    segments = []
    for row, seed, steps, done, handle, began, streams, past, state in codec.loads(data):
        snapshot = state and Snapshot(state[0], None, state[1], state[2], restored=state[3])
        rest = snapshot, handle, past, began, streams
        segments.append(Segment(np.frombuffer(row), seed, steps, done, *rest))
    return segments


def rejoined(moved: Segment, sent: Segment, stepper: Stepper) -> Segment:
    """What was decoded, with the history that the segment which was sent gives it."""
    moved = attrs.evolve(moved, past=sent.past)
    if moved.snapshot is not None:
        moved.snapshot.history = stepper.history_of(moved)
    return moved


def run_quantum(parcel: bytes, data: bytes, quantum: Quantum) -> tuple[bytes, float, set[str]]:
    """On a worker. It gives where the segments got to, the seconds taken, and the files read."""
    stepper: Stepper
    with shipping.opened(parcel) as (stepper, codec, paths):
        began = time.perf_counter()
        segments = decode(data, codec)
        for each in segments:
            if each.snapshot is not None:
                history = stepper.history_of(each) if each.steps else each.past
                each.snapshot.history = history
                each.snapshot.lent = True
        moved = stepper.run(segments, quantum)
        outcome = encode(moved, stepper, codec, outward=False)
        if (simulator := stepper.simulator) and simulator.releases:
            for each in moved:  # nobody else will see a state that stays behind
                if each.snapshot and (simulator.habits.replays or not _can_pickle(each, codec)):
                    release(simulator, each.snapshot)
        return outcome, time.perf_counter() - began, paths
