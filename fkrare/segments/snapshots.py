"""A state that is an object, as it is kept between two segments."""

from typing import NamedTuple

import attrs

from fkrare.compiler.randomness import AnyGenerator
from fkrare.typing import State


class Body(NamedTuple):
    """The user's object, and the generators inside it that each step must seed afresh."""

    state: State
    generators: tuple[AnyGenerator, ...] = ()


@attrs.frozen(eq=False, repr=False)
class History:
    """All that is needed to make a state again: so many `steps` from the state of `earlier`.

    The first of a path has no `earlier` and no steps, and its seed is that of the start.
    """

    earlier: "History | None"
    seed: bytes
    time: float = 0.0
    steps: int = 0
    length: int = attrs.field(init=False)
    """The steps since the start."""

    @length.default
    def _length(self) -> int:
        return self.steps + (self.earlier.length if self.earlier else 0)

    def pieces(self) -> list[tuple[bytes, float, int]]:
        """The seed, time and steps of each segment, from the start on."""
        found = []
        history = self
        while True:
            found.append((history.seed, history.time, history.steps))
            if history.earlier is None:
                return found[::-1]
            history = history.earlier

    @classmethod
    def of(cls, pieces: list[tuple[bytes, float, int]]) -> "History":
        history = cls(None, *pieces[0])
        for piece in pieces[1:]:
            history = cls(history, *piece)
        return history

    def __reduce__(self) -> tuple[object, ...]:
        """As a flat list, since a long chain would overflow the stack."""
        return History.of, (self.pieces(),)


@attrs.define(eq=False)
class Snapshot:
    """A kept state. Several particles may share one, so a step works on a copy of it.

    Attributes
    ----------
    body : Body or None
        None if it is gone, or could not be sent here. It is then made again from its history.
    history : History or None
        None in a worker that was not sent it.
    scores : tuple of float, or None
        The problem's scores, to show whether the state has changed since it was kept. It is
        None if the state is not to be checked.
    summary : plain data
        What a result keeps of a hit whose state it cannot keep.
    owned : bool
        Whether it is ours to release. A start that the user gave is not.
    lent : bool
        Whether it has been handed to other code, and so must not be stepped in place.
    restored : bool
        Whether it comes from a journal, so that its files may have been lost since.
    uses : int
        How many segments have begun at it.
    """

    body: Body | None
    history: History | None
    scores: tuple[float, ...] | None = None
    summary: State = None
    owned: bool = True
    lent: bool = False
    restored: bool = False
    uses: int = 0
