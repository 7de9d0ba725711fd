"""How large: the level that is passed with a given probability."""

from collections.abc import Mapping

import attrs
import numpy as np

from fkrare.contracts.question import Asked, problem_of
from fkrare.errors import SimulationError
from fkrare.kernels.pilot import Pilot
from fkrare.problems.problem import Problem
from fkrare.questions import heights
from fkrare.questions.composite import (
    NOMINAL,
    ROUGH,
    Asker,
    Composite,
    Outcome,
    tighter,
    warnings_of,
)
from fkrare.questions.long_run import SteadyState
from fkrare.questions.parts import Plan, Planned
from fkrare.questions.search import Search
from fkrare.results.readout import Readout
from fkrare.typing import Floats


@attrs.frozen(eq=False)
class Quantile(Asked):
    """The least level of a problem's `reach` at which its probability is at most a given one.

    Pass it to `fk.estimate`. For a `Below` target the answer is the greatest such level. If the
    score has only some values, as a queue's length has, the answer is one of them. `rel_error` is
    meant for the probability at the level, and the answer has the `curve` of the probability
    against the level.

    Parameters
    ----------
    problem : Problem or SteadyState
        Its `reach` or its `inside` is an `Above` or a `Below`, whose own level is only a first
        guess.
    probability : float
        The probability that is allowed, up to 0.5. For the 99th percentile it is 0.01.

    Examples
    --------
    The buffer that overflows in at most one busy period in 10,000. The chance for the size `n` is
    `1 / (2**n - 1)`.

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> overflow = fk.Problem(queue, start=1, reach=fk.Above(10), before=fk.Below(0))
    >>> fk.estimate(fk.Quantile(overflow, 1e-4), rng=1).value
    14.0
    """

    problem: Problem | SteadyState
    probability: float

    def __attrs_post_init__(self) -> None:
        heights.require_levels(self.problem, "Quantile")
        heights.require_probability(self.probability)


def as_run(question: Asked) -> Asked:
    """What the runner answers in its place. A quantile takes one of two forms."""
    if not isinstance(question, Quantile):
        return question
    if isinstance(question.problem, Problem):
        return QuantileOfProblem(question.problem, question.probability)
    return QuantileOfLongRun(question.problem, question.probability)


@attrs.frozen(eq=False)
class QuantileOfProblem(Planned):
    """Each level that is tried is a part."""

    problem: Problem
    probability: float

    def survey(self, kernel: Pilot, rng: np.random.Generator) -> Mapping[str, Floats]:
        return heights.survey(self.probability, kernel, rng)

    def plan(self, found: Mapping[str, Floats]) -> Plan:
        return Search(self.problem, self.probability, found, fills=True)


@attrs.frozen(eq=False)
class QuantileOfLongRun(Composite):
    """Each level that is tried is a question of its own."""

    problem: SteadyState
    probability: float

    def answer(self, asker: Asker, aim: float) -> Readout:
        return searched(self.problem, self.probability, asker, aim)[0]


def searched(
    question: Problem | SteadyState,
    probability: float,
    asker: Asker,
    aim: float,
    earlier_runs: Mapping[float, Outcome] | None = None,
) -> tuple[Readout, dict[float, Outcome]]:
    """The quantile, and by their heights the outcomes that it was found from."""
    survey = heights.survey if isinstance(question, Problem) else heights.survey_long_run
    found = survey(probability, *asker.pilot())
    search = Search(problem_of(question), probability, found, fills=False)
    outcomes = dict(earlier_runs or {})
    while quota := search.next_quota(known := {k: x.progress for k, x in outcomes.items()}, aim):
        height = quota.key
        earlier = outcomes.get(height)
        error = tighter(earlier, quota.replicates / NOMINAL) if earlier else max(aim, ROUGH)
        outcomes[height] = asker.ask(height, heights.at_height(question, height), error)
    if (reading := search.reading(known)) is None:
        raise SimulationError("No level could be read from the runs. Allow more replicates.")
    used = [each for height, each in outcomes.items() if height not in reading.unused]
    return attrs.evolve(reading, warnings=(*reading.warnings, *warnings_of(used))), outcomes
