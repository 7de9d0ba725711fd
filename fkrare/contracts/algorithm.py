"""The contract of an estimation algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Protocol

import attrs
import numpy as np

from fkrare.contracts.solution import Solution
from fkrare.feynman_kac.batch import Batch
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.pilot import Pilot
from fkrare.problems.problem import Problem
from fkrare.stepping.backend import PathBackend
from fkrare.twisting.twist import Twist
from fkrare.typing import Floats


class Finding(Protocol):
    """What an analysis found. `str` gives it in words."""

    @property
    def passed(self) -> bool: ...


@attrs.frozen
class Algorithm(ABC):
    """An unbiased estimator. Subclass it as a frozen attrs class of options."""

    weighted: ClassVar[bool] = False
    """Whether replicates are likelihood ratios, whose tails are then watched."""

    simulates: ClassVar[bool] = True
    """False if it has only a `solution`. It is then refused a number of `replicates`."""

    def refusal(self, problem: Problem, backend: PathBackend) -> str | None:
        """Why the algorithm cannot run a problem on a backend.

        Parameters
        ----------
        problem : Problem
            The problem to estimate.
        backend : PathBackend
            The backend that would simulate it.

        Returns
        -------
        str or None
            The reason as a clause, or None if it can.
        """
        return None

    def backend_for(self, problem: Problem, asked: PathBackend) -> PathBackend:
        """Narrow down a backend that stands for several, if the algorithm cannot run on them all.

        Parameters
        ----------
        problem : Problem
            The problem to estimate.
        asked : PathBackend
            The backend as the user gave it, before it is resolved.

        Returns
        -------
        PathBackend
            By default, that backend itself.
        """
        return asked

    def prepare(self, kernel: Kernel) -> None:  # noqa: B027
        """Compile any code of the algorithm's own. Unlike the pilot, this is not timed.

        Parameters
        ----------
        kernel : Kernel
            The problem's compiled kernel.
        """

    def solution(
        self, question: object, kernel: Pilot, rng: np.random.Generator, hits: int, paths: int
    ) -> Solution | None:
        """Solve a question outright. It is asked before any pilot, unless a run is to simulate.

        Parameters
        ----------
        question : Problem, Question or Quantile
            What was asked.
        kernel : Pilot
            The compiled kernel of its problem.
        rng : numpy.random.Generator
            The randomness of its samples.
        hits, paths : int
            How many hits are wanted, and how many whole paths.

        Returns
        -------
        Solution or None
            By default None, and the run then simulates.
        """
        return None

    def resolve(self, kernel: Pilot, rng: np.random.Generator) -> "Algorithm":
        """The algorithm that will run, with every option that was left open filled in.

        This is the place for a pilot.

        Parameters
        ----------
        kernel : Pilot
            The problem's compiled kernel.
        rng : numpy.random.Generator
            The pilot's randomness, which is independent of every replicate.

        Returns
        -------
        Algorithm
            By default, this algorithm itself.
        """
        return self

    def effort(self, rel_error: float) -> float | None:
        """Predict the cost of a run. It is asked after `resolve`.

        Parameters
        ----------
        rel_error : float
            The relative error that the run aims at.

        Returns
        -------
        float or None
            About the `Kernel.effort` that it will take, or None if that is not known.
        """
        return None

    @property
    def importance(self) -> Twist | None:
        """What `resolve` learned, if anything. Results and checkpoints keep its `numbers`."""
        return None

    def recall(self, numbers: Mapping[str, Floats], problem: Problem | None = None) -> "Algorithm":
        """Restore what `resolve` learned, from a checkpoint or a saved result.

        Parameters
        ----------
        numbers : mapping of str to array
            The `numbers` of the `importance` that was saved.
        problem : Problem, optional
            The problem that it was learned for. There is none when a result is read from a file.

        Returns
        -------
        Algorithm
            The resolved algorithm whose `importance` had these numbers.
        """
        return self

    def can_resume(self, numbers: Mapping[str, Floats]) -> bool:
        """Whether a run can go on from what a checkpoint has learned. By default it can.

        If not, the checkpoint is kept under another name, and the run begins afresh. `recall` is
        then asked only for the `importance` of those numbers, when the file is loaded.

        Parameters
        ----------
        numbers : mapping of str to array
            The `numbers` of the `importance` that was saved, perhaps by an earlier release.

        Returns
        -------
        bool
            Whether the algorithm that `recall` gives for them can run.
        """
        return True

    def analysis(self, problem: Problem) -> Finding | None:
        """What theory says of the algorithm on a problem, for `fk.check`.

        Parameters
        ----------
        problem : Problem
            The problem to analyse.

        Returns
        -------
        object or None
            A finding, whose `passed` gives the verdict and whose `str` gives it in words. It is
            None if there is nothing to say.
        """
        return None

    def doubts(self, kernel: Pilot, rng: np.random.Generator) -> tuple[str, ...]:
        """Reasons to distrust the result that are known before any replicate.

        It is asked after `resolve`.

        Parameters
        ----------
        kernel : Pilot
            The problem's compiled kernel.
        rng : numpy.random.Generator
            The randomness for any trial runs.

        Returns
        -------
        tuple of str
            Sentences, which become the result's warnings.
        """
        return ()

    @abstractmethod
    def run(self, kernel: Kernel, replicates: int, rng: np.random.Generator) -> Batch:
        """Make independent, unbiased estimates. Several threads may call this at once.

        Parameters
        ----------
        kernel : Kernel
            A fork of the problem's kernel, for this call alone.
        replicates : int
            How many estimates to make.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Batch
            The estimates, as logs.
        """
