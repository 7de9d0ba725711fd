"""The one generator that uncompiled functions draw from, seeded afresh for every segment."""

import contextlib
import hashlib
import random
import threading
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fkrare.compiler.fallback import one_at_a_time
from fkrare.compiler.randomness import AnyGenerator

SEED_BYTES = 16
"""The length of a segment's seed. Among 1e12 segments, two share one with a chance of 1e-15."""
_INCREMENT = 0x5851F42D4C957F2D14057B7EF767814F
"""The increment of PCG64's linear congruence. Any odd number will do."""


class _Shared(np.random.Generator):
    """A generator that is never copied, so every copy of a simulator that keeps it shares it."""

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> str:  # type: ignore[override]
        # A string tells pickle to refer to the global of that name.
        return "generator"

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """NumPy's own would count its children, and so ignore the seed of the segment."""
        return [np.random.default_rng(each) for each in self.integers(2**63, size=(n_children, 2))]


generator = _Shared(np.random.PCG64())
_bits = generator.bit_generator
_holder = threading.local()


@contextlib.contextmanager
def exclusively() -> Iterator[None]:
    """Have the generator, and the user's functions, to this thread alone."""
    with one_at_a_time:
        # A step may itself run an estimate, after which it must go on with its own draws.
        outer, _holder.inside = getattr(_holder, "inside", False) and _bits.state, True
        try:
            yield
        finally:
            _holder.inside = bool(outer)
            if outer:
                _bits.state = outer


def seed_segment(seed: bytes) -> None:
    """Put the generator into the state that the seed spells, with no hashing."""
    _bits.state = {
        "bit_generator": "PCG64",
        "state": {"state": int.from_bytes(seed), "inc": _INCREMENT},
        "has_uint32": 0,
        "uinteger": 0,
    }


def words_of(seed: bytes, count: int) -> NDArray[np.uint64]:
    """Seed words for the lanes' own streams, hashed to be independent of the generator's."""
    return np.frombuffer(hashlib.shake_128(seed).digest(8 * count), "<u8")


def reseed(other: AnyGenerator) -> None:
    """Give another generator a new stream, which follows from this one's."""
    seed = int(_bits.random_raw())
    if isinstance(other, np.random.Generator):
        other.bit_generator.state = type(other.bit_generator)(seed).state
    elif isinstance(other, random.Random):
        other.seed(seed)
    else:
        other.seed(divmod(seed, 2**32))
