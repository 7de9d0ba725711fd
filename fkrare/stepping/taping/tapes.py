"""The standard normals that some paths are functions of."""

import math
import struct
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.code.workspace import address_of
from fkrare.stepping.taping.streams import CURSOR, FIELDS, SEEDS, START, STOP
from fkrare.typing import Floats, Integers

_HEADER = struct.Struct("ddqq")
"""Of a packed tape: the heat, the fuel, the key and the number of streams."""


@attrs.frozen(eq=False)
class Tapes:
    """A tape for each of some paths. A tape is a few endless streams of standard normals.

    `TapedKernel.blank` makes new ones, and `TapedKernel.play` gives them back as far as they were
    read. Indexing with a mask or with indices copies that much of some.
    """

    _values: Floats = attrs.field(repr=False)
    _keys: Integers = attrs.field(repr=False)
    """What the numbers that are not stored follow from."""
    _spans: Integers = attrs.field(repr=False)

    def __len__(self) -> int:
        return len(self._spans)

    @property
    def lengths(self) -> Integers:
        """How many numbers each path read from each stream, in the shape (tapes, streams).

        The numbers of the first stream serve as seeds, so no change to one of them is small.
        """
        return self._spans[..., CURSOR] - self._spans[..., START]

    @property
    def numbers(self) -> Floats:
        """All the numbers that were read, tape after tape and stream after stream."""
        return self[:]._values

    def __getitem__(self, which: ArrayLike | slice) -> "Tapes":
        from fkrare.stepping.taping.reading import copy_out  # numba is slow to import

        which = which if isinstance(which, slice) else np.asarray(which)
        keys = self._keys[which]
        spans = self._spans[which].copy()
        values = np.empty(np.sum(spans[..., CURSOR] - spans[..., START]))
        copy_out(self._values, np.ascontiguousarray(keys), spans, values)
        return Tapes(values, keys, spans)

    @classmethod
    def concatenate(cls, parts: Sequence["Tapes"]) -> "Tapes":
        """Join sets of tapes.

        Parameters
        ----------
        parts : sequence of Tapes
            One or more sets, all from the same kernel.

        Returns
        -------
        Tapes
            A copy of them all, in order.
        """
        offsets = np.cumsum([0, *(len(each._values) for each in parts)])
        return cls(
            np.concatenate([each._values for each in parts]),
            np.concatenate([each._keys for each in parts]),
            np.concatenate([x._spans + offset for x, offset in zip(parts, offsets, strict=False)]),
        )

    def padded(self, width: int) -> Floats:
        """The first numbers that were read from each stream, as one array.

        Parameters
        ----------
        width : int
            How many of them are wanted.

        Returns
        -------
        array of shape (tapes, streams, width)
            It has NaN for a number that was not read.
        """
        copy = self[:]
        places = copy._spans[..., START, np.newaxis] + np.arange(width)
        is_read = places < copy._spans[..., CURSOR, np.newaxis]
        return np.append(copy._values, math.nan)[np.where(is_read, places, -1)]

    @classmethod
    def beginning_with(cls, numbers: ArrayLike, rng: np.random.Generator) -> "Tapes":
        """Make tapes whose first numbers are given, and whose others are new.

        Parameters
        ----------
        numbers : array of shape (tapes, streams, width)
            The first of each stream.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Tapes
            The tapes.
        """
        count, streams, width = np.shape(numbers)
        starts = width * np.arange(count * streams).reshape(count, streams)
        spans = np.stack([starts, starts + width, starts + width], axis=2)
        return cls(np.array(numbers, float).ravel(), _keys(count, rng), spans)

    def scaled(self, factor: float) -> "tuple[Tapes, Floats]":
        """Multiply the numbers that were read, but for the seeds.

        A path stays about the same if the heat is divided by as much.

        Parameters
        ----------
        factor : float
            What they are multiplied by.

        Returns
        -------
        tapes : Tapes
            The other tapes.
        log_weights : array
            For each, the log of the weight that gives it the law of standard normals again.
        """
        copy = self[:]
        lengths = self.lengths
        tapes, streams = np.divmod(
            np.repeat(np.arange(lengths.size), lengths.ravel()), lengths.shape[1]
        )
        (places,) = np.nonzero(streams != SEEDS)
        logs = math.log(factor) - (factor**2 - 1) * copy._values[places] ** 2 / 2
        copy._values[places] *= factor
        return copy, np.bincount(tapes[places], logs, len(self)).astype(float)

    def shifted(self, counts: ArrayLike, rng: np.random.Generator) -> "Tapes":
        """Tapes whose numbers come later or earlier, so that a chain does the same at another time.

        As with `changed`, this makes a Metropolis step if opposite counts are equally likely.

        Parameters
        ----------
        counts : array of int, of shape (tapes, streams)
            So many new numbers are put before those that were read. If it is negative, as many of
            the first are dropped.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Tapes
            The other tapes.
        """
        copy = self[:]
        shifts = np.ravel(counts)
        lengths = np.maximum(self.lengths.ravel() + shifts, 0)
        stops = np.cumsum(lengths)
        streams = np.repeat(np.arange(len(lengths)), lengths)
        places = np.arange(len(streams)) - (stops - lengths + shifts)[streams]
        values = rng.standard_normal(len(places))
        old = places >= 0
        values[old] = copy._values[(copy._spans[..., START].ravel()[streams] + places)[old]]
        spans = np.stack([stops - lengths, stops, stops], axis=1).reshape(copy._spans.shape)
        return Tapes(values, _keys(len(self), rng), spans)

    def changed(
        self,
        rng: np.random.Generator,
        size: ArrayLike = 0.0,
        share: ArrayLike = 1.0,
    ) -> "Tapes":
        """Tapes that are like these as far as they were read, and new from there on.

        A random change of this kind is as likely as its reverse, and keeps the numbers standard
        normals. To accept it whenever the path stays in a set is thus a Metropolis step there.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all the randomness.
        size : float or array of shape (tapes,), default 0
            A number u becomes ``sqrt(1 - size**2) * u + size * z``, for a new normal z. Below 1,
            the numbers that serve as seeds are left alone.
        share : float or array of shape (tapes,), default 1
            The chance of each number to be changed so.

        Returns
        -------
        Tapes
            The other tapes.
        """
        from fkrare.stepping.taping.reading import perturb  # numba is slow to import

        copy = self[:]
        moves = np.empty((len(self), 2))
        moves[:, 0], moves[:, 1] = size, share
        perturb(copy._values, _keys(len(self), rng), copy._spans, moves)
        return Tapes(copy._values, _keys(len(self), rng), copy._spans)


@attrs.frozen(eq=False)
class Playing:
    """Tapes that some particles are reading, with their parts, and the heat.

    `fuel` is how many numbers one step may read in Python. A path stops at the closeness `goal`.
    """

    values: Floats
    keys: Integers
    spans: Integers
    heat: float
    fuel: float = math.inf
    goal: float = math.inf

    @classmethod
    def of(cls, tapes: Tapes, heat: float, fuel: float, goal: float = math.inf) -> "Playing":
        """From the beginning of each."""
        spans = tapes._spans.copy()
        spans[..., CURSOR] = spans[..., START]
        return cls(tapes._values, tapes._keys, spans, float(heat), fuel, goal)

    def packed(self, tape: int, ends: Integers) -> bytes:
        """One tape for another process, with each stream stored from its cursor up to its end."""
        from fkrare.stepping.taping.reading import excerpt  # numba is slow to import

        spans = self.spans[tape]
        key = self.keys.item(tape)
        words = np.empty(spans.size + sum((ends - spans[:, CURSOR]).tolist()))
        excerpt(self.values, key, spans, ends, words)
        return _HEADER.pack(self.heat, self.fuel, key, len(spans)) + words.tobytes()

    @classmethod
    def unpacked(cls, data: bytes) -> "Playing":
        """The one tape that was `packed`."""
        heat, fuel, key, streams = _HEADER.unpack_from(data)
        words = bytearray(data[_HEADER.size :])
        spans = np.ndarray((1, streams, FIELDS), np.int64, words)
        return cls(np.frombuffer(words), np.array([key], np.int64), spans, heat, fuel)

    def lend(self, addresses: Floats) -> tuple[Integers, list[bytes]]:
        """The tapes that some particles' `columns` refer to, and what is left of each, packed."""
        offsets = addresses[:, -1].astype(np.int64) - address_of(self.spans)
        tapes = offsets // (8 * math.prod(self.spans.shape[1:]))
        ends = np.maximum(self.spans[tapes, :, STOP], self.spans[tapes, :, CURSOR])
        return tapes, list(map(self.packed, tapes.tolist(), ends))

    def take_back(self, tapes: Integers, read: Sequence[bytes]) -> None:
        """Move the cursors of some tapes past what was read from each, which comes packed."""
        shape = len(tapes), *self.spans.shape[1:]
        fields = slice(_HEADER.size, _HEADER.size + 8 * math.prod(shape[1:]))
        spans = np.frombuffer(b"".join(each[fields] for each in read), np.int64).reshape(shape)
        self.spans[tapes, :, CURSOR] += spans[..., STOP] - spans[..., CURSOR]

    @property
    def tapes(self) -> Tapes:
        return Tapes(self.values, self.keys, self.spans)

    @property
    def columns(self) -> Floats:
        """For each tape: the address of the values, its key, and the address of its streams."""
        columns = np.empty((len(self.keys), 3))
        columns[:, 0], columns[:, 1] = address_of(self.values), self.keys
        columns[:, 2] = address_of(self.spans) + self.spans.strides[0] * np.arange(len(self.keys))
        return columns


def _keys(count: int, rng: np.random.Generator) -> Integers:
    return rng.integers(2**53, size=count)  # so that a column of doubles can hold them


def blank(count: int, streams: int, rng: np.random.Generator) -> Tapes:
    spans = np.zeros((count, streams, FIELDS), np.int64)
    return Tapes(np.zeros(0), _keys(count, rng), spans)
