"""The contract of an estimation algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Protocol

import attrs
import numpy as np

from fkrare.feynman_kac.backend import PathBackend
from fkrare.feynman_kac.kernel import Kernel
from fkrare.feynman_kac.particles import Indices
from fkrare.feynman_kac.population import Population
from fkrare.feynman_kac.twisting.twist import Twist
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem


@attrs.frozen(eq=False)
class Stage:
    """What a batch saw on its way to one level. The target's level is infinity."""

    level: float
    launched: int
    survived: int
    log_total: float
    """The log of the sum, over replicates, of the estimated probability of getting there."""


def merged_stages(left: tuple[Stage, ...], right: tuple[Stage, ...]) -> tuple[Stage, ...]:
    if [stage.level for stage in left] != [stage.level for stage in right]:
        return ()  # an algorithm whose levels vary has no table
    return tuple(
        Stage(
            a.level,
            a.launched + b.launched,
            a.survived + b.survived,
            float(np.logaddexp(a.log_total, b.log_total)),
        )
        for a, b in zip(left, right, strict=True)
    )


@attrs.frozen(eq=False)
class Batch:
    """Independent, unbiased estimates as logs of shape (replicates,), with -inf for a zero.

    Attributes
    ----------
    hits : Population, optional
        The particles that entered the target. Their weights add up to the estimates.
    peak_populations : array of shape (replicates,), optional
        The most particles that each replicate held at once.
    """

    log_estimates: Floats
    stages: tuple[Stage, ...] = ()
    hits: Population | None = None
    peak_populations: Indices | None = None


class Finding(Protocol):
    """What an analysis found. `str` gives it in words."""

    @property
    def passed(self) -> bool: ...


@attrs.frozen
class Algorithm(ABC):
    """An unbiased estimator. Subclass it as a frozen attrs class of options."""

    weighted: ClassVar[bool] = False
    """Whether replicates are likelihood ratios, whose tails are then watched."""

    def refusal(self, problem: Problem, backend: PathBackend) -> str | None:
        """Why the algorithm cannot run this, as a clause, or None if it can."""
        return None

    def prepare(self, kernel: Kernel) -> None:  # noqa: B027
        """Compile any code of the algorithm's own. Unlike the pilot, this is not timed."""

    def resolve(self, kernel: Kernel, rng: np.random.Generator) -> "Algorithm":
        """The algorithm that will run, with every option that was left open filled in.

        This is the place for a pilot: `rng` is independent of every replicate.
        """
        return self

    def effort(self, rel_error: float) -> float | None:
        """About the `Kernel.effort` that this error will take, if known. After `resolve`."""
        return None

    @property
    def importance(self) -> Twist | None:
        """What `resolve` learned, if anything. Results and checkpoints keep its `numbers`."""
        return None

    def recall(self, numbers: Mapping[str, Floats], problem: Problem | None = None) -> "Algorithm":
        """The resolved algorithm whose `importance` had these numbers.

        There is no `problem` when a result is read from a file.
        """
        return self

    def analysis(self, problem: Problem) -> Finding | None:
        """What theory says of the algorithm on this problem, for `fk.check`."""
        return None

    def doubts(self, kernel: Kernel, rng: np.random.Generator) -> tuple[str, ...]:
        """Reasons, known before any replicate, to distrust the result. After `resolve`."""
        return ()

    @abstractmethod
    def run(self, kernel: Kernel, replicates: int, rng: np.random.Generator) -> Batch:
        """Make `replicates` independent estimates. Several threads may call this at once."""
