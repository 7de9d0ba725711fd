"""The algorithm, as it is named and as `auto` tries it."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

import fkrare as fk
from fkrare.typing import Floats
from fkrare_solve.budget import Budget, Unsolved
from fkrare_solve.importance import SolvedImportance

_MOST_EFFORT = 1e12
"""Nominal nanoseconds, which are about a quarter of an hour."""
_SIMULATE = "Use the algorithm auto, which simulates what it cannot solve."


@attrs.frozen
class Solve(fk.Algorithm):
    """Computes the answer on the states that matter, with no simulation.

    It lists the states of a jump process or a chain from the start, the likeliest first, until
    those that are left out cannot matter. The interval is then a pair of bounds on the answer.

    Parameters
    ----------
    memory : float, default 2
        The gigabytes that it may use.
    """

    memory: float = attrs.field(
        default=2.0,
        validator=attrs.validators.gt(0),
        metadata={"help": "the gigabytes that it may use"},
    )
    _importance: SolvedImportance | None = attrs.field(
        default=None, init=False, eq=False, repr=False
    )
    simulates: ClassVar[bool] = False

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        if problem.dynamics.timers:
            return "it solves a process with timers only if they are all exponential"
        if problem.dynamics.step is None and problem.dynamics.jumps is None:
            return "it solves chains and jump processes only"
        return None if problem.has_numeric_state else "its states must be numbers"

    @property
    def importance(self) -> SolvedImportance | None:
        """The function that `recall` was given the numbers of."""
        return self._importance

    def recall(self, numbers: Mapping[str, Floats], problem: fk.Problem | None = None) -> "Solve":
        made = attrs.evolve(self)
        importance = SolvedImportance(numbers=numbers)
        try:
            importance(numbers["box"][0])  # so that numbers which do not fit each other show now
        except (LookupError, ValueError, TypeError) as error:
            raise fk.StorageError(f"The saved importance function is damaged: {error}.") from error
        object.__setattr__(made, "_importance", importance)
        return made

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        raise fk.OptionError(f"The algorithm solve makes no replicates. {_SIMULATE}")

    def solution(
        self, question: object, kernel: fk.Pilot, rng: np.random.Generator, hits: int, paths: int
    ) -> fk.Solution:
        try:
            return self._within(_MOST_EFFORT, _MOST_EFFORT, question, kernel, rng, hits, paths)
        except Unsolved as reason:
            raise fk.SimulationError(
                f"The algorithm solve cannot solve this problem: {reason}. {_SIMULATE}"
            ) from None

    def attempt(
        self,
        trying: float,
        doing: float,
        question: object,
        kernel: fk.Pilot,
        rng: np.random.Generator,
        hits: int,
        paths: int,
    ) -> fk.Solution | None:
        """Solve a question if that takes little effort.

        Parameters
        ----------
        trying, doing : float
            The most `Kernel.effort` while there may be no answer, and once there is sure to be one.
        question, kernel, rng, hits, paths
            As for `Algorithm.solution`.

        Returns
        -------
        Solution or None
            None if it cannot be solved, or not within that effort.
        """
        if self.refusal(kernel.problem, kernel.backend):
            return None
        try:
            return self._within(trying, doing, question, kernel, rng, hits, paths)
        except Unsolved:
            return None

    def _within(
        self,
        trying: float,
        doing: float,
        question: object,
        kernel: fk.Pilot,
        rng: np.random.Generator,
        hits: int,
        paths: int,
    ) -> fk.Solution:
        if kernel.execution == "uncompiled":
            raise Unsolved("some of its functions run in Python")
        from fkrare_solve.questions import solved  # numba and SciPy are slow to import

        budget = Budget(kernel, trying, doing, 1e9 * self.memory)
        # A sum that BLAS splits among threads rounds by their number.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            fields = solved(question, budget, rng, hits, paths)
        option = f":memory={self.memory:g}" * (self != Solve())
        return fk.Solution(algorithm=f"solve{option}", **fields)
