"""The random numbers of the lanes: xoshiro256++ streams, and the standard variates from them.

Each kind of variate takes two words from each stream and gives two independent values. It is made
in passes over a buffer: a short loop lets the processor overlap its long chains of dependent steps.
"""

import functools
from collections.abc import Callable, Sequence

from fkrare.compiler.code.assembly import POINTER, WORD, SSAValue, machine_code
from fkrare.compiler.code.vectors import ONE, Builder, Vector, log_of_normal, sine_and_cosine

STREAMS, _STATE_WORDS = 8, 4
SEED_WORDS = STREAMS * _STATE_WORDS
GROUP = 2 * STREAMS
"""Variates are made this many at a time."""
_CHUNK = 32 * GROUP
"""The passes go over this many at a time, which stay in the fastest cache."""


def _next_word(state: Sequence[Vector]) -> tuple[Vector, list[Vector]]:
    """One output of Blackman and Vigna's xoshiro256++, and the state after it."""
    a, b, c, d = state
    word = _rotate(a + d, 23) + a
    c, d = c ^ a, d ^ b
    return word, [a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45)]


def _rotate(word: Vector, places: int) -> Vector:
    return (word << places) | (word >> (64 - places))


def _one_to_two(word: Vector) -> Vector:
    """A uniform number in [1, 2), whose mantissa is the word's top 52 bits."""
    return ((word >> 12) | ONE).as_real()


def _open_unit(word: Vector) -> Vector:
    """The middle of one of 2**52 equal cells of (0, 1), so never 0 or 1."""
    return _one_to_two(word) - (1 - 2.0**-53)


def _uniform(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    return _open_unit(first), _open_unit(second)


def _exponential(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    return log_of_normal(_open_unit(first), -1.0), log_of_normal(_open_unit(second), -1.0)


def _squared_radius(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """The first pass of Box-Muller: -2 log U. The second word is kept for the angle."""
    return log_of_normal(_open_unit(first), -2.0), second


def _rotated(square: Vector, second: Vector) -> tuple[Vector, Vector]:
    """Box-Muller on half a turn. A spare bit signs the radius, which gives the other half."""
    signed = (square.as_real().intrinsic("sqrt").as_bits() ^ (second << 63)).as_real()
    sine, cosine = sine_and_cosine(_one_to_two(second) - 1.5)
    return signed * cosine, signed * sine


Pass = Callable[[Vector, Vector], tuple[Vector, Vector]]
"""One pass over the buffer. It is given the bits of the pair that the pass before it left."""
KINDS: dict[str, tuple[Pass, ...]] = {
    "uniform": (_uniform,),
    "exponential": (_exponential,),
    "normal": (_squared_radius, _rotated),
}


@functools.cache
def filler(kind: str) -> tuple[object, int]:
    """``fill(streams, buffer, count)``, which rounds the count up to a whole `GROUP`."""
    code = Builder(STREAMS, [POINTER, POINTER, WORD])
    streams, buffer, count = code.arguments

    def fill_chunk(first: SSAValue) -> None:
        length = code.smaller(code.sub(count, first), _CHUNK)
        halves = code.at(buffer, first), code.at(code.at(buffer, first), STREAMS)
        places = [code.at(streams, k, STREAMS) for k in range(_STATE_WORDS)]

        def words(k: SSAValue, *values: SSAValue) -> list[SSAValue]:
            state = [Vector(code, value) for value in values]
            for half in halves:
                word, state = _next_word(state)
                code.put(word, code.at(half, k))
            return [each.value for each in state]

        def convert(function: Pass, k: SSAValue) -> None:
            pair = [code.at(half, k) for half in halves]
            results = function(*(code.get(each, code.words) for each in pair))
            for result, address in zip(results, pair, strict=True):
                code.put(result, address)

        # First fill the chunk with raw words, with the streams' state in registers. Each pass then
        # converts the chunk in place.
        state = code.for_(
            length, words, *(code.get(p, code.words).value for p in places), step=GROUP
        )
        for value, place in zip(state, places, strict=True):
            code.put(Vector(code, value), place)
        for function in KINDS[kind]:
            code.for_(length, functools.partial(convert, function), step=GROUP)

    code.for_(count, fill_chunk, step=_CHUNK)
    return machine_code(code.finish())
