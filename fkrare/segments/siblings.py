"""A check, made as a run goes, that copies of a state have futures of their own."""

from collections.abc import Hashable

from fkrare.errors import ProblemError

_PAIRS, _ORIGINS = 40, 4
"""It takes this many copies that ended alike, of this many states, to prove a shared future."""


class Siblings:
    """Watches the segments that begin at one state, until two of them have differed."""

    def __init__(self) -> None:
        self.have_differed = False
        self._outcomes: dict[Hashable, Hashable] = {}
        self._repeated: dict[Hashable, Hashable] = {}
        self._pairs = 0

    def __reduce__(self) -> tuple[object, ...]:
        """Another process begins afresh."""
        return Siblings, ()

    def add(self, origin: Hashable, outcome: Hashable, *, ended: bool) -> None:
        """Note how a segment from `origin` came out, and whether its path `ended` there."""
        if origin not in self._outcomes:
            self._outcomes[origin] = outcome
        elif self._outcomes[origin] != outcome:
            self.have_differed = True
            self._outcomes = {}
            self._repeated = {}
        elif ended:
            self._repeated[origin], self._pairs = outcome, self._pairs + 1

    def check(self, *, must_draw: bool) -> None:
        """Raise if copies always end alike, though other states end otherwise.

        Where every path is the same, the chain may simply be deterministic. That is an error only
        if it `must_draw`.
        """
        varied = len(self._repeated) >= _ORIGINS and len(set(self._repeated.values())) > 1
        if not self.have_differed and self._pairs >= _PAIRS and (varied or must_draw):
            raise ProblemError(
                f"Copies of a state share their future: all {self._pairs} that were followed to "
                "their end went exactly as another copy did. The state must hold its randomness, "
                "as a restart file with a generator's state does. Take a new seed from `rng` in "
                "each step. If only the start is random, use the algorithm monte-carlo."
            )
