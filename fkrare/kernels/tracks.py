"""A loop over the lanes that keeps each path's state every few steps."""

from typing import NamedTuple

import numpy as np

from fkrare.compiler.code.workspace import LANES
from fkrare.feynman_kac.particles import FATE, RUNNING, Particles
from fkrare.kernels.engine import Engine
from fkrare.kernels.lanes import lane_loop, load_lane, store_lane
from fkrare.kernels.slices import Slice
from fkrare.programs.rules import Countdown
from fkrare.typing import Floats, Indices, Integers

_LAUNCHED, _KEPT = range(2)


class _Tracks(NamedTuple):
    """The loop's data. `left` has the strides that each path may still take."""

    starts: Floats
    left: Floats
    kept: Floats
    owners: Integers
    counters: Integers
    stride: float


def tracked(
    engine: Engine, starts: Particles, stride: int, steps: float, rng: np.random.Generator
) -> tuple[Floats, Indices]:
    """The rows on the way, path after path, and the number of each one's path."""
    count = len(starts)
    room = 2 * (len(starts) + LANES)
    left = np.full(count, steps / stride)
    counters = np.array([0, count])
    kept = np.resize(starts.table, (room, starts.table.shape[1]))
    owners = np.arange(room)
    tracks = _Tracks(starts.table, left, kept, owners, counters, float(stride))

    def run_slice(work: Slice) -> int:
        nonlocal tracks
        if not _has_room(tracks):
            kept, owners = np.tile(tracks.kept, (2, 1)), np.tile(tracks.owners, 2)
            tracks = tracks._replace(kept=kept, owners=owners)
        return _loop(work, tracks)

    engine.drive(Countdown(), run_slice, rng)
    order = np.argsort(tracks.owners[: counters[_KEPT]], kind="stable")
    return tracks.kept[order], tracks.owners[order]


def _keep(rows: Floats, lane: int, now: int, tracks: _Tracks) -> bool:
    own = tracks.starts.shape[1]
    counters = tracks.counters
    owner = int(rows[own + 1, lane])
    store_lane(rows, lane, tracks.kept, counters[_KEPT])
    tracks.owners[counters[_KEPT]] = owner
    counters[_KEPT] += 1
    tracks.left[owner] -= 1
    rows[own, lane] = tracks.stride
    return bool(rows[FATE, lane] == RUNNING and tracks.left[owner] > 0)


def _launch(rows: Floats, lane: int, now: int, tracks: _Tracks) -> bool:
    starts = tracks.starts
    own = tracks.starts.shape[1]
    for owner in range(tracks.counters[_LAUNCHED], len(starts)):
        tracks.counters[_LAUNCHED] = owner + 1
        if starts[owner, FATE] == RUNNING:
            load_lane(rows, lane, starts, owner)
            rows[own, lane], rows[own + 1, lane] = tracks.stride, owner
            return True
    return False


def _has_room(tracks: _Tracks) -> bool:
    return bool(tracks.counters[_KEPT] + LANES <= len(tracks.kept))


_loop = lane_loop(_keep, _launch, _has_room)
