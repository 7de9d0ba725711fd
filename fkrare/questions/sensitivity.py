"""What matters most: the elasticity of an answer to a parameter."""

import math
import numbers

import attrs
import numpy as np

from fkrare.contracts.question import Asked
from fkrare.errors import ProblemError, SimulationError
from fkrare.problems.problem import Problem
from fkrare.questions.changes import require_parameter, with_parameters
from fkrare.questions.composite import ROUGH, Asker, Composite, Outcome, tighter, warnings_of
from fkrare.questions.parts import first_sentence, freedom_of, neediest
from fkrare.results.readout import Readout

_FIRST_STEP, _LONGEST_STEP, _SOLVED_STEP = 0.03, 0.15, 1e-3
"""Steps in the log of the parameter. A solved answer has the digits for a short one."""
_GAP = 2.0
"""Nats between the answers on the two sides. A wider gap drowns more noise, but bends more."""
_MOST_TRIES = 4
_OFFSETS = np.array([-1.0, 1.0, -2.0, 2.0])
_SLOPE = np.array([-8, 8, 1, -1]) / 12
"""The central difference of the fourth order."""
_BEND = _SLOPE - np.array([-1, 1, 0, 0]) / 2
"""How far that is from the one of the second order, which is allowed for as its bias."""


@attrs.frozen(eq=False)
class Sensitivity(Composite):
    """The elasticity `d log(value) / d log(parameter)` of any question's value.

    Pass it to `fk.estimate`. An elasticity of 3 says that 1% more of the parameter gives 3% more of
    the value. `rel_error` is relative to the elasticity, or to 1 if that is larger.

    Parameters
    ----------
    problem : Problem or any other question
        The question whose value is meant.
    parameter : str
        The name of one of its `parameters`, which is a number other than 0.

    Examples
    --------
    A queue at the load r holds 10 customers or more for the fraction `r**10` of the time.

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x, load: [load, 1.0 * (x > 0)])
    >>> full = fk.SteadyState(queue, start=0, inside=fk.Above(10), parameters={"load": 0.5})
    >>> round(fk.estimate(fk.Sensitivity(full, "load"), rng=1).value, 2)
    10.0
    """

    problem: Problem | Asked
    parameter: str

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.problem, Problem | Asked):
            raise ProblemError(
                f"A Sensitivity is of a problem or a question, not {self.problem!r}."
            )
        value = require_parameter(self.problem, self.parameter)
        if not isinstance(value, numbers.Real) or isinstance(value, bool) or not value:
            raise ProblemError(
                f"An elasticity is to a number other than 0, but {self.parameter} is {value!r}."
            )

    def answer(self, asker: Asker, aim: float) -> Readout:
        step = self._step(asker)
        outcomes = [self._at(asker, step * each, ROUGH) for each in _OFFSETS.tolist()]
        while True:
            logs = np.array([each.log_size for each in outcomes]) / step
            squares = np.square([each.error / step for each in outcomes])
            slope = float(_SLOPE @ logs)
            scale = max(abs(slope), 1.0)
            variances = _SLOPE**2 * squares
            # Of the bend, only what its own noise cannot explain is counted.
            bias = math.sqrt(max((_BEND @ logs) ** 2 - _BEND**2 @ squares, 0.0))
            allowed = math.sqrt(max((aim * scale) ** 2 - bias**2, (aim * scale) ** 2 / 4))
            if (needed := neediest(variances, [x.progress for x in outcomes], allowed)) is None:
                break
            rough = outcomes[needed[0]]
            outcomes[needed[0]] = self._at(asker, rough.key, tighter(rough, needed[1]))
        if len({each.is_negative for each in outcomes}) > 1:
            raise SimulationError("The value changes its sign nearby, so it has no elasticity.")
        spread = math.hypot(math.sqrt(variances.sum()), bias)
        uneven = (
            f"The value does not change smoothly with {self.parameter}, so its elasticity is only "
            "roughly defined. Use fk.scan to see how it changes."
        )
        return Readout(
            name="elasticity",
            centre=slope,
            spread=spread,
            freedom=freedom_of(variances, [each.freedom for each in outcomes]),
            rel_error=spread / scale,
            log_probability=None,
            main=outcomes[1].key,
            warnings=(*warnings_of(outcomes), *[uneven] * (bias > 2 * aim * scale)),
            log_unit=0.0,
        )

    def _step(self, asker: Asker) -> float:
        """One that parts the answers by about `_GAP`, from rough looks at both sides."""
        step = _FIRST_STEP
        for _ in range(_MOST_TRIES):
            low, high = (self._at(asker, side * step, ROUGH) for side in (-1, 1))
            if low.is_solved and high.is_solved:
                return _SOLVED_STEP
            gap = abs(high.log_size - low.log_size) + math.hypot(low.error, high.error)
            wanted = min(step * _GAP / (gap + 1e-9), _LONGEST_STEP)
            if 0.5 <= wanted / step <= 2:
                break
            step = wanted
        return step

    def _at(self, asker: Asker, shift: float, aim: float) -> Outcome:
        value = require_parameter(self.problem, self.parameter) * math.exp(shift)
        outcome = asker.ask(shift, with_parameters(self.problem, {self.parameter: value}), aim)
        if outcome.log_size == -math.inf:
            raise SimulationError(
                f"The value is 0 at {self.parameter}={value:.6g}, so it has no elasticity. "
                f"{first_sentence(outcome.failure or 'No path to the event was found')}"
            )
        return outcome
