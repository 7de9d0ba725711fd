"""Questions that are answered from the answers to others, each of which is solved if it can be."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import attrs
import numpy as np

from fkrare.contracts.question import Asked
from fkrare.kernels.kernel import Kernel
from fkrare.problems.problem import Problem
from fkrare.questions.parts import Progress, Trial
from fkrare.results.readout import Readout


@attrs.frozen(kw_only=True)
class Outcome:
    """What one run of an inner question gave. One that found no path has a `failure`, and is 0.

    Attributes
    ----------
    key : float
        What the outer question knows the inner one by.
    aim : float or None
        The relative error that was asked of it.
    log_size, error : float
        The log of the value's size, and its standard error.
    atom : tuple of float
        The lowest height of its hits, if several share that.
    """

    key: float
    aim: float | None
    log_size: float = -math.inf
    error: float = 0.0
    is_negative: bool = False
    freedom: float = 1e6
    effort: float = 0.0
    is_solved: bool = False
    finished: bool = True
    warnings: tuple[str, ...] = ()
    atom: Trial = ()
    failure: str | None = None

    @property
    def progress(self) -> Progress:
        """As a part's, with `NOMINAL` replicates."""
        return Progress(
            log_means=np.array([self.log_size]),
            covariance=np.array([[self.error**2]]),
            replicates=NOMINAL,
            effort=self.effort,
            freedom=self.freedom,
            has_warnings=bool(self.warnings),
            finished=self.finished,
            trial=self.atom,
            failure=self.failure,
        )


NOMINAL = 1000
ROUGH = 0.1
"""The relative error of a first look at an inner question."""


class Asker(Protocol):
    """The runner, as a composite question sees it. A resumed run is given the same outcomes."""

    def ask(self, key: float, question: Problem | Asked, aim: float) -> Outcome:
        """Run a question to that relative error. It goes on from any earlier run of that key."""

    def pilot(self) -> tuple[Kernel, np.random.Generator]:
        """The kernel of the outer question's problem, and the same stream at every call."""


class Composite(Asked, ABC):
    __slots__ = ()

    @abstractmethod
    def answer(self, asker: Asker, aim: float) -> Readout:
        """To the relative error `aim`. Its `main` is the key of an inner question."""


def warnings_of(outcomes: Sequence[Outcome]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for each in outcomes for text in each.warnings))


def tighter(outcome: Outcome, factor: float) -> float:
    """The error that `factor` times the work would give, but at least a third of the present."""
    return outcome.error / math.sqrt(min(max(1.02 * factor, 1.1), 9.0))
