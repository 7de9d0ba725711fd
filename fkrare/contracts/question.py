"""The contract of a question whose answer follows from the probabilities of some problems."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from fkrare.kernels.pilot import Pilot
from fkrare.problems.problem import Problem
from fkrare.typing import Floats


class Asked:
    """Anything but a `Problem` that `fk.estimate` takes. It has a `problem` of the same process."""

    __slots__ = ()


def problem_of(asked: Any) -> Any:
    """The problem at the bottom of a question, which may be about another question."""
    while isinstance(asked, Asked):
        asked = asked.problem  # type: ignore[attr-defined]
    return asked


@attrs.frozen(eq=False)
class Question(Asked, ABC):
    """A positive number that is a smooth function of probabilities.

    Subclass it as a frozen attrs class. `fk.estimate` gives each of its `parts` to the algorithm
    as an ordinary problem, shares the work among them, and carries their errors to the answer.
    """

    is_probability: ClassVar[bool] = False
    """Whether the answer is one, and so is at most 1."""

    @property
    @abstractmethod
    def problem(self) -> Problem:
        """A problem of the same process, whose kernel `survey` gets. It is read more than once."""

    def survey(self, kernel: Pilot, rng: np.random.Generator) -> Mapping[str, Floats]:
        """Run a pilot, whose findings the other methods are given.

        Parameters
        ----------
        kernel : Pilot
            The compiled kernel of `problem`.
        rng : numpy.random.Generator
            The pilot's randomness.

        Returns
        -------
        mapping of str to array
            What it found, which a checkpoint keeps. By default it is empty.
        """
        return {}

    @abstractmethod
    def parts(self, found: Mapping[str, Floats]) -> Sequence[object]:
        """The problems whose probabilities are needed. They are estimated independently.

        Parameters
        ----------
        found : mapping of str to array
            What `survey` gave.

        Returns
        -------
        sequence of Problem
            The problems, in the order that `log_means` will have.
        """

    @abstractmethod
    def log_values(self, found: Mapping[str, Floats], log_means: Floats) -> Mapping[str, float]:
        """The answer, from the probabilities of the parts.

        Parameters
        ----------
        found : mapping of str to array
            What `survey` gave.
        log_means : array of shape (parts,)
            The log of the estimated probability of each of the `parts`.

        Returns
        -------
        mapping of str to float
            By name, the log of the answer, and then of any other quantities to report.
        """

    def notes(self, found: Mapping[str, Floats], log_means: Floats) -> tuple[str, ...]:
        """What a reader of the answer should know.

        Parameters
        ----------
        found : mapping of str to array
            What `survey` gave.
        log_means : array of shape (parts,)
            The log of the estimated probability of each of the `parts`.

        Returns
        -------
        tuple of str
            Sentences for the answer's notes.
        """
        return ()

    def doubts(self, found: Mapping[str, Floats]) -> tuple[str, ...]:
        """Reasons to distrust the answer.

        Parameters
        ----------
        found : mapping of str to array
            What `survey` gave.

        Returns
        -------
        tuple of str
            Sentences, which become its warnings.
        """
        return ()
