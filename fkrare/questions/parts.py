"""What the runner and a question tell each other: parts to run, and what was found of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Asked
from fkrare.feynman_kac.batch import Batch
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.meter import charged
from fkrare.kernels.pilot import Pilot
from fkrare.problems.problem import Problem
from fkrare.results.readout import Readout
from fkrare.typing import Floats

Trial = tuple[float, ...]
_TRIAL_EFFORT = 1e9
"""The most nominal nanoseconds for a look at an algorithm's hits."""


@attrs.frozen(eq=False)
class Measured(Batch):
    """`log_numbers` has a row for each replicate: its estimate, and then its other numbers."""

    log_numbers: Floats = attrs.field(kw_only=True)


@attrs.frozen(eq=False)
class Part:
    """A mean that has a run of its own. Unless a subclass says otherwise, it is a probability.

    Attributes
    ----------
    optional : bool
        Whether it counts as 0, with a warning, if the pilot finds no way to its target.
    """

    problem: Problem
    optional: bool = attrs.field(default=False, kw_only=True)
    plain: ClassVar[bool] = False
    """Whether it is measured on plain paths, with no algorithm."""

    @property
    def others(self) -> int:
        """How many further numbers each replicate has."""
        return 0

    def for_pilot(self, kernel: Pilot, rng: np.random.Generator) -> Pilot:
        """The kernel that the algorithm is resolved on."""
        return kernel

    def try_out(self, algorithm: Algorithm, kernel: Pilot, rng: np.random.Generator) -> Trial:
        """Numbers from a trial of the resolved algorithm. A checkpoint keeps them."""
        return ()

    def run(
        self,
        algorithm: Algorithm,
        trial: Trial,
        kernel: Kernel,
        count: int,
        rng: np.random.Generator,
    ) -> Batch:
        return algorithm.run(kernel, count, rng)


@attrs.frozen(eq=False, kw_only=True)
class Progress:
    """What is known of one part. One whose pilot failed has no replicates, and a mean of 0.

    Attributes
    ----------
    log_means, covariance : arrays
        Of its estimate and its other numbers; the covariance is that of the logs.
    shortfall : float or None
        How far those logs are too low by the audit, if there is one. `covariance` has its square.
    effort : float
        The nominal nanoseconds of all its replicates.
    has_warnings : bool
        Whether it has a warning.
    finished : bool
        Whether it can have no more replicates, or would gain nothing by them.
    failure : str or None
        Why its pilot failed.
    """

    log_means: Floats
    covariance: Floats
    shortfall: float | None = None
    replicates: int = 0
    effort: float = 0.0
    freedom: float = 1.0
    has_warnings: bool = False
    finished: bool = True
    trial: Trial = ()
    failure: str | None = None


@attrs.frozen
class Quota:
    """To run a part until it has this many replicates, and enough for its error to be trusted."""

    key: float
    replicates: int = 1


class Plan(ABC):
    """How a question is answered. Its choices rest on the parts' progress, never on a clock."""

    @abstractmethod
    def part(self, key: float, known: Mapping[float, Progress]) -> Part: ...

    @abstractmethod
    def next_quota(self, known: Mapping[float, Progress], aim: float) -> Quota | None:
        """None if the relative error `aim` is met, or if no more can be done toward it."""

    @abstractmethod
    def reading(self, known: Mapping[float, Progress]) -> Readout | None:
        """The answer so far, if there is one."""


class Planned(Asked, ABC):
    """A question with a plan of its own, which chooses its parts as it goes."""

    __slots__ = ()

    def survey(self, kernel: Pilot, rng: np.random.Generator) -> Mapping[str, Floats]:
        """As `Question.survey`."""
        return {}

    @abstractmethod
    def plan(self, found: Mapping[str, Floats]) -> Plan: ...


def trial_batches(
    algorithm: Algorithm, kernel: Kernel, wanted: int, rng: np.random.Generator, first: int = 1
) -> Iterator[Batch]:
    """Batches that double, until so many replicates have hits or the trial has cost too much."""
    began = kernel.effort
    seen = 0
    launched = 0
    while seen < wanted and charged(kernel.effort - began, launched) < _TRIAL_EFFORT:
        count = min(launched + first, 2**16)
        yield (batch := algorithm.run(kernel, count, rng))
        seen += int(np.isfinite(batch.log_estimates).sum())
        launched += count


def neediest(variances: Floats, parts: Sequence[Progress], aim: float) -> tuple[int, float] | None:
    """The part to run next, and the factor on its replicates, for the variances to sum to aim².

    This is Neyman's allocation: each part's factor is in proportion to the root of its variance
    over its cost. It is None if the aim is met, or if no part can help.
    """
    going = np.array([not each.finished for each in parts]) & (variances > 0)
    if variances.sum() <= aim**2 or not going.any():
        return None
    costs = np.array([each.effort + 1.0 for each in parts])
    weights = np.where(going, np.sqrt(variances / costs), 0.0)
    allowed = aim**2 - variances[~going].sum()
    most = int(np.argmax(weights))
    return most, weights[most] * (weights @ costs) / max(allowed, 1e-200)


def freedom_of(variances: Floats, freedoms: Sequence[float]) -> float:
    """The degrees of freedom of a sum of variances, by Satterthwaite's formula."""
    weighted = np.square(variances) @ [1 / each for each in freedoms]
    return float(min(variances.sum() ** 2 / weighted, 1e6)) if weighted else 1e6


def more(key: float, progress: Progress, factor: float) -> Quota:
    """A quota for about `factor` times the replicates so far.

    It at most triples them, as a variance from few replicates may be far too high. The extra 2%
    saves a last round that would add almost nothing.
    """
    return Quota(key, int(progress.replicates * min(1.02 * factor, 3.0)) + 1)


def first_sentence(failure: str) -> str:
    return failure.partition(". ")[0].rstrip(".") + "."
