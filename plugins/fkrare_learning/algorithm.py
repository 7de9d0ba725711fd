"""Learn the log of the probability from each state, freeze it, and estimate with it."""

import math
from collections.abc import Callable, Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

import fkrare as fk
from fkrare_learning import plots, rounds
from fkrare_learning.errors import LEAST_SECONDS, NotLearned, require_time
from fkrare_learning.importance import Importance
from fkrare_learning.kinds import Floats
from fkrare_learning.plan import Plan, frozen
from fkrare_learning.scores import Scores
from fkrare_learning.training import Round, Training
from fkrare_learning.trees import Tree, coordinates

_LARGEST_STATE = 1000
"""Coordinates. The linear model of the process has a dense matrix of this size."""
_PATHS, _PATH_NUMBERS = 12, 6000
"""How many paths are kept for the figure, and the most numbers in them."""
UNCHECKED = (
    "max_time left too little time to look for routes to the target that the importance hides. If "
    "there is one, the estimate is too low, whatever its error. Allow more time."
)
_EFFORT, _MISSED, _STEP = 4, 5, 6
"""Places in the importance's "window", after the fields of its `Plan`: the cost of a relative error
of 1, the share of the answer that is underrated, and the backend's time step."""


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
        return self._knowing(Importance.recalled(numbers, problem, self.features))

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
        require_time(kernel, LEAST_SECONDS)
        # A sum that BLAS splits among threads rounds by their number, and a fit magnifies that.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            try:
                # Longer steps make learning cheaper, and their bias cannot enter the estimate.
                coarse, factor = kernel.backend.coarsened(kernel.problem)
                same = factor == 1 and type(coarse) is type(kernel.backend)
                learner = kernel if same else kernel.using(coarse)
                scores = Scores.of(kernel.problem, self.features)
                best, underrated = rounds.learn(lambda: Training(learner, scores, rng), kernel)
            except (NotLearned, np.linalg.LinAlgError) as reason:
                raise fk.SimulationError(
                    f"The importance could not be learned: {reason}. If `reach` can be entered, "
                    "give the problem an `importance` that grows on the way there."
                ) from None
            return self._knowing(_kept(best, factor, underrated, kernel, rng))

    def effort(self, rel_error: float) -> float:
        assert self._importance is not None
        return float(self._importance.numbers["window"][_EFFORT]) / rel_error**2

    def doubts(self, kernel: fk.Kernel, rng: np.random.Generator) -> tuple[str, ...]:
        assert self._importance is not None
        if (share := self._importance.numbers["window"][_MISSED]) == rounds.UNSEARCHED:
            return (UNCHECKED,)
        if not share:
            return ()
        advice = "give the algorithm `features` that tell those states apart"
        if math.isfinite(kernel.problem.horizon or math.inf) and not kernel.problem.at_horizon:
            advice += ". If paths wait for most of the horizon, ask `FirstPassage` for their rate"
        return (
            "The learned importance underrates a route to the target: in its last searches, about "
            f"{np.clip(share, 0.01, 1):.0%} of the probability went by states that it rates far "
            "too low. The estimate may be too low, whatever its error. Confirm it with other "
            f"seeds, or {advice}.",
        )

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        if self._importance is None:
            return self.resolve(kernel, rng).run(kernel, replicates, rng)
        importance, window = self._importance, self._importance.numbers["window"]
        plan = Plan(*window[:_EFFORT].tolist())
        # The stride and the hold are counted in steps, which a run may lengthen or shorten.
        if len(window) > _STEP and (finer := window[_STEP] / _step_of(kernel)) != 1:
            plan = attrs.evolve(plan, stride=math.ceil(plan.stride * finer))
            importance = attrs.evolve(importance, hold=math.ceil(importance.hold * finer))
        return plan.run(kernel.twisted(importance), replicates, rng)


def _step_of(kernel: fk.Kernel) -> float:
    found = kernel.backend.discretisation(kernel.problem)
    return found.dt if found else 1.0


def _kept(
    best: Round, factor: float, underrated: float, kernel: fk.Kernel, rng: np.random.Generator
) -> Importance:
    """The best round's network, with its plan and its figure among its numbers.

    `factor` is how many of the run's steps one of the learning's stood for.
    """
    plan = attrs.astuple(Plan.of(best.tree, best.step_cost, factor))
    window = *plan, best.cost * factor * best.step_cost, underrated, _step_of(kernel)
    network = frozen(best.network, best.tree, factor)
    names = plots.as_numbers(getattr(kernel.problem.process, "names", None))
    return Importance.of(network, window=window, paths=_paths(best.tree, rng), **names)


def _paths(tree: Tree, rng: np.random.Generator) -> Floats:
    """The ancestors of some hits, as rows with the columns that `plots` names."""
    particles, (hits,) = tree.particles, np.nonzero(tree.particles.reached)
    # The Gumbel top-k trick samples by weight, without replacement.
    priorities = tree.log_weights[hits] + rng.gumbel(size=len(hits))
    states = coordinates(particles)
    rows: list[list[float]] = []
    for number, node in enumerate(hits[np.argsort(-priorities)[:_PATHS]]):
        if len(rows) * states.shape[1] > _PATH_NUMBERS:
            break
        while node >= 0:
            rows.append([number, particles.times[node], tree.values[node], *states[node]])
            node = tree.parents[node]
    return np.array(rows[::-1])
