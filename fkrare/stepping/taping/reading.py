"""The compiled code that reads tapes.

A number that is not stored follows from its tape's key, its stream and its place. So a path gets
the same ones whichever lane or process it runs in.
"""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numba
import numpy as np
from llvmlite import ir

from fkrare.compiler.code.jit import Intrinsic, inlined, intrinsic, routine, without_allocation
from fkrare.stepping.taping.streams import CURSOR, FIELDS, SEEDS, START, STOP
from fkrare.typing import Floats, Integers

if TYPE_CHECKING:  # these are private to numba, so nothing depends on them at run time
    from numba.core.base import BaseContext
    from numba.core.typing import Signature
    from numba.core.typing.context import BaseContext as TypingContext

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
"""The constants of SplitMix64 (Steele, Lea and Flood 2014)."""
_OCTAVES, _CELL_BITS = 53, 5
"""The normal quantile is a cubic in each of 32 cells of every octave of chances, to within 1e-9."""
_LOW_BITS = 52 - _CELL_BITS
_FIRST_CELL = (1023 - _OCTAVES) << _CELL_BITS

_from_python = functools.partial(without_allocation, outermost=True)


def _cubics() -> Floats:
    """For each cell, the coefficients of the normal score of half a chance, in the cell's share."""
    cells = 2**_CELL_BITS
    knots = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    mantissas = 1 + (np.arange(cells)[:, np.newaxis] + knots) / cells
    chances = np.multiply.outer(2.0 ** np.arange(-_OCTAVES, 0), mantissas).reshape(-1, 4)
    scores = np.vectorize(statistics.NormalDist().inv_cdf)(chances / 2)
    return np.ascontiguousarray(np.linalg.solve(np.vander(knots), scores.T).T)


_CUBICS = _cubics()


@inlined
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _MIXERS[0]
    word = (word ^ (word >> np.uint64(27))) * _MIXERS[1]
    return word ^ (word >> np.uint64(31))


@inlined
def _unit(word: np.uint64) -> np.float64:
    return np.float64((np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52)


@inlined
def _normal(word: np.uint64) -> float:
    """By inversion, which has no branch to mispredict. The chance's own bits number its cell."""
    bits = np.float64(_unit(word)).view(np.int64)
    cell = np.uint64((bits >> _LOW_BITS) - _FIRST_CELL)
    t = (bits & (2**_LOW_BITS - 1)) * 2.0**-_LOW_BITS
    size = ((_CUBICS[cell, 0] * t + _CUBICS[cell, 1]) * t + _CUBICS[cell, 2]) * t + _CUBICS[cell, 3]
    return float(size * (2 * np.int64(word & np.uint64(1)) - 1))


@inlined
def _word(key: int, stream: int, place: int) -> np.uint64:
    seed = _mixed(np.uint64(key) + np.uint64(stream) * _MIXERS[0])
    return _mixed(seed + np.uint64(place) * _GOLDEN)


@inlined
def _number(values: Floats, key: int, span: Integers, stream: int, place: int) -> float:
    """The number at a place in the stream that has these fields."""
    if place < span[STOP]:
        return float(values[np.uint64(place)])
    return _normal(_word(key, stream, place - span[START]))


@intrinsic
def _at(
    typing_context: TypingContext, address: numba.types.Type, like: numba.types.Type
) -> Intrinsic:
    """``_at(address, like)`` is a pointer to numbers of the type of `like`."""
    pointer = numba.types.CPointer(numba.types.unliteral(like))

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(numba.int64, like), emit


@routine
def reader(inputs: Floats, outputs: Floats, data: int, generator: int) -> None:
    """From a tape's `Playing.columns`, a stream and a count, to that stream's next numbers."""
    values = _at(int(inputs[0]), 0.0)
    key = int(inputs[1])
    stream = int(inputs[3])
    span = _at(int(inputs[2]) + 8 * FIELDS * stream, 0)
    count = int(inputs[4])
    cursor = span[CURSOR]
    span[CURSOR], outputs[0] = cursor + count, _number(values, key, span, stream, cursor)
    for k in range(1, count):
        outputs[k] = _number(values, key, span, stream, cursor + k)


@_from_python
def read(values: Floats, keys: Integers, spans: Integers, stream: int, numbers: Floats) -> None:
    """Fill a row of `numbers` for each tape, with the next ones of a stream."""
    for tape in range(len(keys)):
        span = spans[tape, stream]
        for k in range(numbers.shape[1]):
            numbers[tape, k] = _number(values, keys[tape], span, stream, span[CURSOR] + k)
        span[CURSOR] += numbers.shape[1]


@_from_python
def copy_out(values: Floats, keys: Integers, spans: Integers, copies: Floats) -> None:
    """Write all that was read into `copies`, and make the streams those of that."""
    end = 0
    for tape in range(len(keys)):
        for stream in range(spans.shape[1]):
            span = spans[tape, stream]
            start = end
            first = span[START]
            count = span[CURSOR] - span[START]
            if span[CURSOR] <= span[STOP]:  # a loop that vectorises
                for k in range(count):
                    copies[np.uint64(start + k)] = values[np.uint64(first + k)]
            else:
                for k in range(count):
                    copies[start + k] = _number(values, keys[tape], span, stream, first + k)
            end += count
            span[START], span[STOP], span[CURSOR] = start, end, end


@_from_python
def excerpt(values: Floats, key: int, spans: Integers, ends: Integers, words: Floats) -> None:
    """Fill `words` with one tape's streams, and then their numbers from each cursor to its end."""
    fields = words.view(np.int64)
    place = spans.size
    for stream in range(len(spans)):
        span = spans[stream]
        first = FIELDS * stream
        fields[first + START], fields[first + CURSOR] = place + span[START] - span[CURSOR], place
        for k in range(span[CURSOR], ends[stream]):
            words[place] = _number(values, key, span, stream, k)
            place += 1
        fields[first + STOP] = place


@_from_python
def perturb(values: Floats, keys: Integers, spans: Integers, moves: Floats) -> None:
    """Change stored numbers in place. A row of `moves` has a tape's size and share of change."""
    for tape in range(len(keys)):
        size, share = moves[tape, 0], moves[tape, 1]
        kept = math.sqrt(1 - size * size)
        skip = 1 / math.log1p(-share) if share < 1 else 0.0
        place = spans[tape, SEEDS, START if size == 1 else STOP] - 1
        stop = spans[tape, -1, STOP]
        while size and share:
            word = _word(keys[tape], 0, place)
            # The gaps between the numbers that change are geometric.
            place += 1 + (int(min(math.log(_unit(_mixed(word))) * skip, stop)) if skip else 0)
            if place >= stop:
                break
            values[place] = kept * values[place] + size * _normal(word)
