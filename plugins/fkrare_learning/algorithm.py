"""Learn the log of the probability from each state, freeze it, and estimate with it."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

import fkrare as fk
from fkrare.typing import Floats
from fkrare_cooling import UNCHECKED, Descent, descend, searcher, step_of
from fkrare_learning.importance import LearnedImportance, moved_to
from fkrare_learning.migration import Earlier, is_earlier
from fkrare_learning.scores import Scores

if TYPE_CHECKING:
    from fkrare_learning.rounds import Lesson

_LARGEST_STATE = 1000
"""Coordinates. The linear model of the process has a dense matrix of this size."""
_NEGLIGIBLE = -30.0
"""A path whose weight is this many nats below the answer cannot matter, even if the model fails."""
_PATHS, _REPLICATE_EFFORT = 16, 1e6
"""The most paths in a replicate, and the most nominal nanoseconds if it has more than one."""


class _Tuning(NamedTuple):
    """How the learned function is run. It is saved among that function's numbers.

    The `stride` counts steps of the length `step`. `effort` is that for a relative error of 1.
    """

    log_answer: float
    stride: float
    paths: float
    step: float
    effort: float


@attrs.frozen
class Learned(fk.Algorithm):
    """Learns the importance function, twists the process by it, and splits on what is left.

    A small network is fitted to the log of the probability of the event from each state, using
    the model and the event alone. It is then frozen, and the estimate uses fresh random numbers,
    so a poor fit costs time and adds no bias. The function is returned as `Estimate.importance`.

    Parameters
    ----------
    features : function, optional
        It takes a state and gives numbers that matter for the event, as further inputs of the
        network. It is meant for states that are objects. By default the network sees a numeric
        state's coordinates and the scores of `reach` and `before`, and for an object the scores
        and the problem's importance.
    """

    features: Callable[..., ArrayLike] | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.is_callable()),
        metadata={"help": "a function that gives numbers which matter in a state; for objects"},
    )
    _importance: LearnedImportance | None = attrs.field(
        default=None, init=False, eq=False, repr=False
    )

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        if problem.state_size > _LARGEST_STATE:
            return f"it learns on states of up to {_LARGEST_STATE:,} coordinates"
        if not (problem.has_numeric_state or problem.has_importance or self.features):
            return "it has no numbers to learn from (give it `features`, or the problem a score)"
        return None

    @property
    def importance(self) -> LearnedImportance | None:
        """The learned function, once there is one."""
        return self._importance

    def prepare(self, kernel: fk.Kernel) -> None:
        from fkrare_learning.window import compile_loop  # numba is slow to import

        compile_loop(kernel)

    def recall(self, numbers: Mapping[str, Floats], problem: fk.Problem | None = None) -> "Learned":
        kind = Earlier if is_earlier(numbers) else LearnedImportance
        return self._knowing(kind.recalled(numbers, problem, self.features))

    def can_resume(self, numbers: Mapping[str, Floats]) -> bool:
        return not is_earlier(numbers)

    def _knowing(self, importance: LearnedImportance) -> "Learned":
        """A copy that has this function, and so learns nothing more."""
        made = attrs.evolve(self)
        object.__setattr__(made, "_importance", importance)
        return made

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        if self._importance is not None:
            return self
        if kernel.is_decided:
            return fk.algorithm("monte-carlo")
        return self.following(kernel, descend(searcher(kernel), rng), rng)

    def following(
        self, kernel: fk.Pilot, descent: Descent, rng: np.random.Generator, rival: float = math.inf
    ) -> "Learned":
        """Learn from the paths that a search has found.

        Parameters
        ----------
        kernel : Kernel
            The pilot's kernel.
        descent : Descent
            What `descend` found on `searcher(kernel)`.
        rng : numpy.random.Generator
            The source of all the randomness.
        rival : float, optional
            The effort of another way to the answer. Learning ends early if it is far behind that.

        Returns
        -------
        Learned
            A copy that is resolved.
        """
        from fkrare_learning.rounds import learn  # numba is slow to import

        scores = Scores.of(kernel.problem, self.features)
        # A sum that BLAS splits among threads rounds by their number, and a fit magnifies that.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            return self._knowing(
                _kept(learn(searcher(kernel), scores, descent, rng, rival), kernel)
            )

    def carrying(
        self, kernel: fk.Pilot, descent: Descent, rng: np.random.Generator
    ) -> "Learned | None":
        """Take over what was learned at a near level or point, and audit it on this problem.

        Parameters
        ----------
        kernel : Pilot
            The pilot's kernel, whose `nearby` has what was learned.
        descent : Descent
            What `descend` found on `searcher(kernel)`.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Learned or None
            A copy that is resolved, and whose `effort` says how well the function does here. It
            is None if there is no function that fits this problem.
        """
        # The numbers may be another algorithm's, as when the point before was solved.
        numbers = kernel.nearby or {}
        if "plan" not in numbers or is_earlier(numbers) or not descent.is_thorough:
            return None
        from fkrare_learning.rounds import carried  # numba is slow to import

        scores = Scores.of(kernel.problem, self.features)
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            network = moved_to(searcher(kernel), scores, numbers, rng)
            lesson = network and carried(searcher(kernel), network, descent, rng)
        return self._knowing(_kept(lesson, kernel)) if lesson and lesson.is_audited else None

    def effort(self, rel_error: float) -> float:
        assert self._importance is not None
        return _Tuning(*self._importance.numbers["plan"].tolist()).effort / rel_error**2

    def doubts(self, kernel: fk.Pilot, rng: np.random.Generator) -> tuple[str, ...]:
        assert self._importance is not None
        return () if "audit" in self._importance.numbers else (UNCHECKED,)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        if self._importance is None:
            return self.resolve(fk.Pilot.of(kernel), rng).run(kernel, replicates, rng)
        from fkrare_learning.estimator import Estimator  # numba is slow to import

        network, numbers = self._importance.network, self._importance.numbers
        tuning = _Tuning(*numbers["plan"].tolist())
        # The stride and the hold are counted in steps, which a run may lengthen or shorten.
        finer = tuning.step / step_of(kernel) if kernel.backend.discretised else 1.0
        twisted = kernel.twisted(attrs.evolve(network, hold=math.ceil(network.hold * finer)))
        estimator = Estimator(tuning.log_answer, math.ceil(tuning.stride * finer), tuning.paths)
        # A replicate that is drawn by its size has one such path, and the others are ordinary.
        audit = 1 + (numbers["audit"] - 1) / tuning.paths if "audit" in numbers else None
        return attrs.evolve(estimator.run(twisted, replicates, rng), audit=audit)


def _kept(lesson: "Lesson", kernel: fk.Pilot) -> LearnedImportance:
    """The network, with its plan, its audit and its figure among its numbers."""
    best = lesson.verdict
    error = kernel.rel_error
    step = step_of(searcher(kernel))
    finer = step / step_of(kernel) if kernel.backend.discretised else 1.0
    log_answer = best.window.centre
    stride = best.window.stride if kernel.backend.taped else 1
    paths = int(np.clip(_REPLICATE_EFFORT / (finer * best.effort), 1, _PATHS))
    more: dict[str, ArrayLike] = {
        "plan": _Tuning(log_answer, stride, paths, step, finer * best.cost(error) * error**2),
        **fk.Portrait.of(lesson.paths.points).numbers,
        **({"audit": best.sizes} if lesson.is_audited else {}),
    }
    return LearnedImportance.of(
        attrs.evolve(best.network, negligible=log_answer + _NEGLIGIBLE), **more
    )
