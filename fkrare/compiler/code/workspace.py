"""The memory that compiled code runs on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fkrare.compiler.code import streams
from fkrare.typing import Array, Floats

WIDTH, WIDEST = 4, 8
"""Lanes in a block, which advances as one vector. Without AVX-512, more than 4 would spill."""
LANES = 256
"""The most lanes that a sweep has."""
STRIDE = LANES + 8
"""The length of a row, for a cheap step. The padding keeps rows out of the same cache sets."""
POOL = 4 * streams.GROUP
"""Variates of each kind that are kept in hand for loops."""

# The words of the context, after the state of the streams.
CONSTANTS, SCRATCH, GENERATOR, RECORDS, STOPS, COUNTDOWN, PERIOD, RECORDED, HIGHEST = range(
    streams.SEED_WORDS, streams.SEED_WORDS + 9
)
POOLS = {kind: HIGHEST + 8 + k * (POOL + 8) for k, kind in enumerate(streams.KINDS)}
"""Each pool is followed by the number of variates that are left in it."""
CONTEXT_WORDS = max(POOLS.values()) + POOL + 8
_CACHE_LINE = 64


class Lanes(NamedTuple):
    """A sweep's workspace, in a form that numba takes.

    Attributes
    ----------
    address : int
        The address of the sweep's code.
    rows : array of shape (rows, stride)
        The particles, with a column for each lane.
    context : array of words
        The random streams, and the addresses and counters that are named above.
    masks : array of words
        A bit for each lane, which the sweep sets if that lane stops.
    stopped : array of int
        Room to list those lanes.
    """

    address: int
    rows: Floats
    context: NDArray[np.uint64]
    masks: NDArray[np.uint64]
    stopped: NDArray[np.int64]


def aligned(size: int, dtype: type[np.generic] = np.float64) -> Array:
    """Zeros that begin on a cache line, so that no vector load straddles two."""
    memory = np.zeros(size + _CACHE_LINE // 8, dtype)
    return memory[-address_of(memory) % _CACHE_LINE // 8 :][:size]


def address_of(array: Array) -> int:
    return int(array.__array_interface__["data"][0])


class Constants:
    """The numbers, tables and addresses that code reads, as words.

    They are not in the code itself, so two problems that differ only in their numbers share one
    compilation. `owners` keeps alive what the addresses point to.
    """

    def __init__(self) -> None:
        self._parts: list[NDArray[np.int64]] = []
        self._length = 0
        self.owners: list[object] = []

    def add(self, values: ArrayLike, dtype: type[np.generic], owner: object = None) -> int:
        """Append some numbers, and give the index of the first."""
        self._parts.append(np.array(values, dtype, ndmin=1).view(np.int64))
        self._length += len(self._parts[-1])
        self.owners.append(owner)
        return self._length - len(self._parts[-1])

    def words(self) -> NDArray[np.int64]:
        return np.concatenate([*self._parts, np.zeros(1, np.int64)])
