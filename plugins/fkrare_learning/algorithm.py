"""Learn the log of the probability from each state, freeze it, and estimate with it."""

import math
from collections.abc import Callable, Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

import fkrare as fk
from fkrare_cooling import Descent, descend
from fkrare_learning import plots, rounds
from fkrare_learning.importance import Importance
from fkrare_learning.kinds import Floats
from fkrare_learning.migration import Earlier, is_earlier
from fkrare_learning.plan import Plan
from fkrare_learning.scores import Scores
from fkrare_learning.training import Verdict

_LARGEST_STATE = 1000
"""Coordinates. The linear model of the process has a dense matrix of this size."""
_NEGLIGIBLE = -30.0
"""A path whose weight is this many nats below the answer cannot matter, even if the model fails."""
_PATHS, _REPLICATE_EFFORT = 16, 1e6
"""The most paths in a replicate, and the most nominal nanoseconds if it has more than one."""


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
    _importance: Importance | None = attrs.field(default=None, init=False, eq=False, repr=False)

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        if problem.state_size > _LARGEST_STATE:
            return f"it learns on states of up to {_LARGEST_STATE:,} coordinates"
        if not (problem.has_numeric_state or problem.has_importance or self.features):
            return "it has no numbers to learn from (give it `features`, or the problem a score)"
        return None

    @property
    def importance(self) -> Importance | None:
        return self._importance

    def prepare(self, kernel: fk.Kernel) -> None:
        from fkrare_learning import window  # numba is slow to import

        window.compile_loop(kernel)

    def recall(self, numbers: Mapping[str, Floats], problem: fk.Problem | None = None) -> "Learned":
        kind = Earlier if is_earlier(numbers) else Importance
        return self._knowing(kind.recalled(numbers, problem, self.features))

    def can_resume(self, numbers: Mapping[str, Floats]) -> bool:
        return not is_earlier(numbers)

    def _knowing(self, importance: Importance) -> "Learned":
        """A copy that has this function, and so learns nothing more."""
        made = attrs.evolve(self)
        object.__setattr__(made, "_importance", importance)
        return made

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        if self._importance is not None:
            return self
        # A path that ends at its fixed start leaves nothing to learn.
        if not kernel.start(1, rng).running[0] and not callable(kernel.problem.start):
            return fk.algorithm("monte-carlo")
        return self.following(kernel, descend(searcher(kernel), rng), rng)

    def following(self, kernel: fk.Kernel, descent: Descent, rng: np.random.Generator) -> "Learned":
        """A copy that has learned from the paths which a search of `searcher(kernel)` found."""
        # A sum that BLAS splits among threads rounds by their number, and a fit magnifies that.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            best = rounds.learn(
                searcher(kernel), Scores.of(kernel.problem, self.features), descent, rng
            )
            return self._knowing(_kept(best, kernel, rng))

    def effort(self, rel_error: float) -> float:
        assert self._importance is not None
        return float(self._importance.numbers["effort"][0]) / rel_error**2

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        if self._importance is None:
            return self.resolve(kernel, rng).run(kernel, replicates, rng)
        importance, numbers = self._importance, self._importance.numbers
        log_answer, stride, paths, step = numbers["plan"].tolist()
        # The stride and the hold are counted in steps, which a run may lengthen or shorten.
        finer = step / _step_of(kernel) if kernel.backend.discretised else 1.0
        twisted = kernel.twisted(attrs.evolve(importance, hold=math.ceil(importance.hold * finer)))
        batch = Plan(log_answer, math.ceil(stride * finer), paths).run(twisted, replicates, rng)
        return attrs.evolve(batch, audit=1 + (numbers["audit"] - 1) / paths)


def searcher(kernel: fk.Kernel) -> fk.Kernel:
    """The kernel to search and learn on. It may take longer steps, as their bias cannot enter the estimate."""
    problem, backend = kernel.problem, kernel.backend
    if not backend.taped:
        backend = fk.backend("euler-adaptive", max_steps=backend.max_steps).resolve(problem)
    coarse = backend.coarsened(problem)[0]
    return kernel if coarse is kernel.backend else kernel.using(coarse)


def _step_of(kernel: fk.Kernel) -> float:
    found = kernel.backend.discretisation(kernel.problem)
    return found.dt if found else 1.0


def _kept(best: Verdict, kernel: fk.Kernel, rng: np.random.Generator) -> Importance:
    """The network, with its plan, its audit and its figure among its numbers."""
    log_answer, step = best.window.centre, _step_of(searcher(kernel))
    effort = best.effort * (step / _step_of(kernel) if kernel.backend.discretised else 1.0)
    stride = best.window.stride if kernel.backend.taped else 1
    plan = log_answer, stride, int(np.clip(_REPLICATE_EFFORT / effort, 1, _PATHS)), step
    network = attrs.evolve(best.network, negligible=log_answer + _NEGLIGIBLE)
    names = plots.as_numbers(getattr(kernel.problem.process, "names", None))
    cost = [best.replicates * effort * kernel.rel_error**2]
    return Importance.of(
        network, plan=plan, effort=cost, audit=best.sizes, paths=best.paths, **names
    )
