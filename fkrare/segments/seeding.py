"""The one generator that uncompiled functions draw from, seeded afresh for every segment.

A taped segment's seed goes on with its packed tape, so whatever repeats a segment from its seed
repeats it on that tape. The generator's usual methods then read the tape. All else draws from its
bits, which are seeded from the tape, and again after each step that has used them.
"""

import contextlib
import hashlib
import random
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.compiler.fallback import one_at_a_time
from fkrare.compiler.graph.generator import Generator
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.randomness import AnyGenerator
from fkrare.stepping.taping.tapes import Playing

if TYPE_CHECKING:
    from fkrare.stepping.taping.generator import Reader

SEED_BYTES = 16
"""The length of a segment's seed. Among 1e12 segments, two share one with a chance of 1e-15."""
_INCREMENT = 0x5851F42D4C957F2D14057B7EF767814F
"""The increment of PCG64's linear congruence. Any odd number will do."""
_STATE: Any = np.random.PCG64.state
"""NumPy's own property, which knows nothing of a tape."""


class PCG64(np.random.PCG64):
    """To restore the state of the shared bits winds their tape back too. NumPy checks the name."""

    @property  # type: ignore[override]
    def state(self) -> Mapping[str, Any]:
        state: dict[str, Any] = _STATE.__get__(self)
        if _tape is not None and self is _bits:
            state["tape"] = _tape.reader.playing.spans.copy(), _tape.seeded
        return state

    @state.setter
    def state(self, state: Mapping[str, Any]) -> None:
        _STATE.__set__(self, state)
        if _tape is not None and self is _bits and "tape" in state:
            _tape.reader.playing.spans[:], _tape.seeded = state["tape"]


@attrs.define
class _Tape:
    """The tape in use, and the state that the bits were given by its next seed."""

    reader: "Reader"
    seeded: object = None

    def seed_bits(self) -> None:
        self.seeded = _seed_bits(hashlib.shake_128(self.reader.next_seed()).digest(SEED_BYTES))


@attrs.frozen
class _Method:
    """Stands for a method while there is a tape. A state may keep it, and be sent or go untaped."""

    name: str

    def __call__(self, *args: object, **keywords: object) -> object:
        try:
            if _tape is not None:
                return _tape.reader.call(self.name, args, keywords, sys._getframe(1))
        except Untraceable:
            pass
        return getattr(_untaped, self.name)(*args, **keywords)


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


_tape: _Tape | None = None
_bits = PCG64()
generator, _untaped = _Shared(_bits), np.random.Generator(_bits)
_METHODS = {name: _Method(name) for name in vars(Generator) if not name.startswith("_")}
_holder = threading.local()


@contextlib.contextmanager
def exclusively() -> Iterator[None]:
    """Have the generator, and the user's functions, to this thread alone."""
    with one_at_a_time:
        # A step may itself run an estimate, after which it must go on with its own draws.
        outer = getattr(_holder, "inside", False) and _bits.state
        _holder.inside = True
        tape = _tape
        _use(None)
        try:
            yield
        finally:
            _use(tape)
            _holder.inside = bool(outer)
            if outer:
                _bits.state = outer


def _use(tape: _Tape | None) -> None:
    """Only while there is a tape are NumPy's methods hidden, so they lose no time without one."""
    global _tape
    if tape is None:
        vars(generator).clear()
    elif _tape is None:
        vars(generator).update(_METHODS)
    _tape = tape


def seed_segment(seed: bytes) -> None:
    """Begin the draws of a segment."""
    if len(seed) > SEED_BYTES:
        from fkrare.stepping.taping.generator import Reader  # numba and SciPy are slow to import

        _use(tape := _Tape(Reader(Playing.unpacked(seed[SEED_BYTES:]))))
        tape.seed_bits()
        return
    if _tape is not None:
        _use(None)
    _seed_bits(seed)


def playing() -> Playing | None:
    """The tape of the present segment, if it has one."""
    return _tape.reader.playing if _tape else None


def end_step() -> None:
    """On a tape, leave the next step the same draws whether or not a new segment begins with it."""
    if _tape is not None:
        _tape.reader.fuel = _tape.reader.playing.fuel
        if _STATE.__get__(_bits) != _tape.seeded:
            _tape.reader.use_seed()
            _tape.seed_bits()


def _seed_bits(seed: bytes) -> object:
    """Put the bits into the state that the seed spells, with no hashing, and give that state."""
    state = {
        "bit_generator": "PCG64",
        "state": {"state": int.from_bytes(seed), "inc": _INCREMENT},
        "has_uint32": 0,
        "uinteger": 0,
    }
    _STATE.__set__(_bits, state)
    return state


def words_of(seed: bytes, count: int) -> NDArray[np.uint64]:
    """Seed words for the lanes' own streams, hashed to be independent of the generator's."""
    return np.frombuffer(hashlib.shake_128(seed[:SEED_BYTES]).digest(8 * count), "<u8")


def reseed(other: AnyGenerator) -> None:
    """Give another generator a new stream, which follows from this one's."""
    seed = int(_bits.random_raw())
    if isinstance(other, np.random.Generator):
        other.bit_generator.state = type(other.bit_generator)(seed).state
    elif isinstance(other, random.Random):
        other.seed(seed)
    else:
        other.seed(divmod(seed, 2**32))
