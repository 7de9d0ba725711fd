"""The whole tail: the probability at each of some levels."""

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.contracts.question import problem_of
from fkrare.errors import SimulationError, TimeLimitError
from fkrare.functions.numbers import finite_array
from fkrare.problems.problem import Problem
from fkrare.questions import heights
from fkrare.questions.composite import Asker, Composite, Outcome, warnings_of
from fkrare.questions.long_run import SteadyState
from fkrare.questions.parts import first_sentence
from fkrare.results.readout import Curve, Readout
from fkrare.typing import Floats


def _levels(values: ArrayLike) -> Floats:
    return np.unique(finite_array(values, "levels", "a list of numbers", 1))


@attrs.frozen(eq=False)
class Tail(Composite):
    """The probability against the level, with every level at the error that is asked for.

    Pass it to `fk.estimate`, and read the answer's `curve`. Its `value` is the probability at the
    rarest level.

    Parameters
    ----------
    problem : Problem or SteadyState
        Its `reach` or its `inside` is an `Above` or a `Below`, whose own level is not used.
    levels : list of numbers
        The levels, in any order. The curve has each once, in the order of growing rarity.

    Examples
    --------
    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> busy = fk.SteadyState(queue, start=0, inside=fk.Above(1))
    >>> fk.estimate(fk.Tail(busy, [1, 2, 3]), rng=1).curve.probabilities.round(3).tolist()
    [0.5, 0.25, 0.125]
    """

    problem: Problem | SteadyState
    levels: Floats = attrs.field(converter=_levels)

    def __attrs_post_init__(self) -> None:
        heights.require_levels(self.problem, "Tail")

    def answer(self, asker: Asker, aim: float) -> Readout:
        sign = heights.sign_of(problem_of(self))
        wanted = np.sort(sign * self.levels).tolist()
        # What is learned for a rare level has seen the way to the others, so it comes first.
        outcomes = list[Outcome]()
        try:
            for height in wanted[::-1]:
                outcomes.insert(0, asker.ask(height, heights.at_height(self.problem, height), aim))
        except TimeLimitError:
            if all(each.failure for each in outcomes):
                raise
        left_out = (
            f"Time ran out after {len(outcomes)} of the {len(wanted)} levels, so the curve lacks "
            "the likeliest ones. Allow more time."
        )
        is_whole = len(outcomes) == len(wanted)
        if failure := outcomes[0].failure:
            raise SimulationError(f"Not even the likeliest of the levels was reached. {failure}")
        logs = np.array([each.log_size for each in outcomes])
        errors = np.array([each.error for each in outcomes])
        rarest = outcomes[-1]
        failures = (
            f"The probability at the level {sign * each.key:.6g} was taken to be 0, and may not "
            f"be. {first_sentence(each.failure)}"
            for each in outcomes
            if each.failure
        )
        is_unknown = rarest.log_size == -math.inf and not rarest.is_solved
        return Readout(
            name="probability_at_the_rarest_level",
            centre=rarest.log_size,
            spread=math.inf if is_unknown else rarest.error,
            freedom=rarest.freedom,
            rel_error=float(errors.max()) if is_whole else math.inf,
            log_probability=rarest.log_size,
            main=rarest.key,
            warnings=(*warnings_of(outcomes), *failures, *[left_out] * (not is_whole)),
            tail=Curve(np.array([sign * each.key + 0.0 for each in outcomes]), logs, errors),
        )
