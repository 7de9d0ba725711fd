"""Ever more states, until the answer is bracketed closely."""

import math
from abc import ABC, abstractmethod

import attrs
import numpy as np

from fkrare.typing import Floats
from fkrare_solve.budget import TooDear, Unsolved
from fkrare_solve.space import Space

_FIRST_ROWS, _GROWTH = 256, 4
GOAL = 4e-7
"""The relative width that a bracket aims at, if a smaller error is not asked for."""
_MARGIN = 37.0
"""The floor is kept this many nats below the answer, since it may be met at each of many steps."""
_LOWEST_FLOOR = -20_000.0
_DEARER = 8.0
"""About the most that a round costs, as a multiple of the one before."""


@attrs.frozen
class Ends:
    """The logs of a bracket's ends, apart from a relative round-off of `slack`."""

    low: float
    high: float
    slack: float = 0.0
    is_proved: bool = True

    @property
    def gap(self) -> float:
        """The width, over the upper end."""
        return 0.0 if self.high <= self.low else -math.expm1(self.low - self.high)

    @property
    def widened(self) -> tuple[float, float]:
        return min(self.low, self.high) - self.slack, max(self.low, self.high) + self.slack


class Equations(ABC):
    """A question on a space. After `bracket`, it holds what the details of the answer need."""

    space: Space
    is_probability = True

    @abstractmethod
    def grow(self, count: int) -> None:
        """Give the space so many rows, if it has that many states."""

    @abstractmethod
    def bracket(self) -> Ends | None:
        """On the present rows. It is None if it would clearly say nothing."""

    def polished(self, ends: Ends) -> Ends:
        """The last bracket, with any error that more states would not remove."""
        return ends


def closed_in(equations: Equations) -> tuple[Floats, bool]:
    """The brackets as `fk.Solution` has them, and whether the last is proved."""
    space = equations.space
    budget = equations.space.budget
    error = budget.kernel.rel_error
    count = _FIRST_ROWS
    rounds = list[tuple[int, Ends]]()
    while True:
        began = budget.spent
        budget.stage = f"solving: up to {count:,} states"
        equations.grow(count)
        budget.is_sure |= not len(space.frontier)
        try:
            ends = equations.bracket()
        except TooDear:
            if budget.is_sure:
                raise
            equations.grow(2**31)  # if the states end, the answer is sure, and is worth more effort
            continue
        is_closed = not len(space.frontier)
        count = max(count, _GROWTH * len(space))
        if ends is None:
            continue
        rounds.append((len(space), ends))
        if ends.gap <= min(GOAL, error):
            break
        budget.is_sure |= ends.gap <= error
        if ends.gap <= error and not budget.allows(_DEARER * (budget.spent - began)):
            break
        budget.has_answer |= ends.gap <= error
        floor = _next_floor(ends, space.log_floor, is_closed=is_closed)
        if is_closed and floor >= space.log_floor:
            break
        space.lower_floor(floor)
    if ends.gap > error:
        space.raise_any_fault()
        raise Unsolved("paths whose chances cannot be listed may hold too much of the answer")
    budget.is_sure = budget.has_answer = True
    rounds[-1] = len(space), (ends := equations.polished(ends))
    brackets = np.array([(states, *each.widened) for states, each in rounds])
    if np.ptp(brackets[-1, 1:]) > 2 * error and ends.high > -math.inf:
        raise Unsolved(f"its numerical error is over rel_error={error:g}")
    brackets[:, 1:] = np.minimum(brackets[:, 1:], 0.0 if equations.is_probability else math.inf)
    return brackets, ends.is_proved


def _next_floor(ends: Ends, floor: float, *, is_closed: bool) -> float:
    """With no frontier left, only the floor can be at fault, unless the gap is far above it."""
    if is_closed:
        is_at_fault = floor > _LOWEST_FLOOR and (
            not ends.is_proved or ends.high + math.log(ends.gap) < floor + 2 * _MARGIN
        )
        return (
            min(2 * floor, -abs(ends.low) - _MARGIN if ends.low > -math.inf else 0.0)
            if is_at_fault
            else floor
        )
    if math.isfinite(ends.low):
        return -abs(ends.low) - _MARGIN
    return max(2 * floor, _LOWEST_FLOOR) if ends.high < floor + _MARGIN / 2 else floor
