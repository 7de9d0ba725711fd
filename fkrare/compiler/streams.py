"""The random numbers of the lanes: xoshiro256++ streams, and samplers that turn words into reals.

Every sampler takes two words from each stream and gives two independent variates. It works in
passes over a buffer: a short loop lets the processor overlap its long chains of dependent steps.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fkrare.compiler.elementary import (
    ONE,
    as_bits,
    as_real,
    bitwise,
    log_of_normal,
    sine_and_cosine,
)
from fkrare.compiler.values import Traced

STATE_WORDS = 4


def next_word(state: Sequence[Traced]) -> tuple[Traced, list[Traced]]:
    """One output of Blackman and Vigna's xoshiro256++, and the state after it."""
    a, b, c, d = state
    word = bitwise("add", _rotate(bitwise("add", a, d), 23), a)
    c, d = bitwise("xor", c, a), bitwise("xor", d, b)
    mixed = bitwise("xor", c, bitwise("shl", b, 17))
    return word, [bitwise("xor", a, d), bitwise("xor", b, c), mixed, _rotate(d, 45)]


def _rotate(word: Traced, places: int) -> Traced:
    return bitwise("or", bitwise("shl", word, places), bitwise("lshr", word, 64 - places))


def _one_to_two(word: Traced) -> Any:
    return as_real(bitwise("or", bitwise("lshr", word, 12), ONE))


def _open_unit(word: Traced) -> Any:
    """The middle of one of 2**52 equal cells of (0, 1), so never 0 or 1."""
    return _one_to_two(word) - (1 - 2.0**-53)


def _uniform(first: Traced, second: Traced) -> tuple[Traced, Traced]:
    return _open_unit(first), _open_unit(second)


def _exponential(first: Traced, second: Traced) -> tuple[Traced, Traced]:
    return log_of_normal(_open_unit(first), -1.0), log_of_normal(_open_unit(second), -1.0)


def _squared_radius(first: Traced, second: Traced) -> tuple[Traced, Traced]:
    return log_of_normal(_open_unit(first), -2.0), second


def _rotated(square: Traced, second: Traced) -> tuple[Traced, Traced]:
    """Box-Muller on half a turn. A spare bit signs the radius, which gives the other half."""
    radius: Any = np.sqrt(as_real(square))
    signed = as_real(bitwise("xor", as_bits(radius), bitwise("shl", second, 63)))
    sine, cosine = sine_and_cosine(_one_to_two(second) - 1.5)
    return signed * cosine, signed * sine


Pass = Callable[[Traced, Traced], tuple[Traced, Traced]]
"""It is given the bits of the pair that the pass before left."""
SAMPLERS: dict[str, tuple[Pass, ...]] = {
    "uniform": (_uniform,),
    "exponential": (_exponential,),
    "normal": (_squared_radius, _rotated),
}
