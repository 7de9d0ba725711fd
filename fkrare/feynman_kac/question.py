"""The contract of a question whose answer follows from the probabilities of some problems."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from fkrare.feynman_kac.kernel import Kernel
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem


class Asked:
    """Anything but a `Problem` that `fk.estimate` takes. It has a `problem` of the same process."""

    __slots__ = ()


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

    def survey(self, kernel: Kernel, rng: np.random.Generator) -> Mapping[str, Floats]:
        """A pilot. The other methods get what it `found`, which a checkpoint keeps."""
        return {}

    @abstractmethod
    def parts(self, found: Mapping[str, Floats]) -> Sequence[Any]:
        """The problems whose probabilities are needed. They are estimated independently."""

    @abstractmethod
    def log_values(self, found: Mapping[str, Floats], log_means: Floats) -> Mapping[str, float]:
        """By name, the log of the answer, and then of any other quantities to report.

        Parameters
        ----------
        found : mapping of arrays
        log_means : array
            The log of the probability of each of the `parts`.
        """

    def notes(self, found: Mapping[str, Floats], log_means: Floats) -> tuple[str, ...]:
        """What a reader of the answer should know."""
        return ()

    def doubts(self, found: Mapping[str, Floats]) -> tuple[str, ...]:
        """Reasons to distrust the answer, which become its warnings."""
        return ()
