"""How a traced step ends a path: in the target, in `before`, at the horizon, or by roulette."""

import math
from typing import cast

import numpy as np

from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.problems.derived import Derived
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Region
from fkrare.stepping.position import Move, Position
from fkrare.typing import Array, Function, Truth

_NOT = np.logical_not
_LENGTHENING = math.sqrt(2)
"""Half the paths go each time that their age grows by this, so n steps have a chance of about
1/n^2. The cost is then finite, and so is the variance unless late hits are as common as 1/n^3."""
_NUDGE = 1e-6
"""The multiple of the noise by which the start is moved, to see if a score changes."""


def absorption(there: Position, move: Move, armed: Truth) -> tuple[Truth, Truth, Truth]:
    """Whether the path has reached the target, has failed, and is in `before`.

    Unless it is `armed`, as an excursion is once it has left `before`, that set does not count.
    """
    problem = there.problem
    in_reach, in_before = inside(there, problem.reach), inside(there, problem.before, "before")
    reached_within, failed_within = cast(Truth, move.reached), cast(Truth, move.failed)
    barred, crossed = in_before & armed, failed_within & armed
    expired = problem.horizon is not None and there.time >= float(problem.horizon)
    if problem.at_horizon:
        in_reach = in_reach & expired & _NOT(barred)
    else:
        there.require(
            _NOT(in_reach & in_before) | reached_within | failed_within,
            "`reach` and `before` overlap: a path is in both. Make them disjoint.",
        )
    reached = reached_within | (in_reach & _NOT(crossed))
    if isinstance(problem, Derived) and problem.least_payoff:
        payoff = there.evaluate(problem.payoff, (), when=reached)
        crossed = crossed | reached
        reached = reached & (abs(payoff) >= problem.least_payoff)
    # A backend also fails a path that can move no more, which would otherwise never end.
    stuck = problem.excursion and there.time >= math.inf
    return reached, _NOT(reached) & (crossed | barred | expired | stuck), in_before | failed_within


def inside(there: Position, region: Region | Function | None, role: str = "reach") -> Truth:
    """Whether the position is in a set, with a check that the user's function makes sense."""
    if region is None:
        return False
    if not isinstance(region, Region):
        verdict = there.evaluate(region, ())
        there.require(
            (isinstance(verdict, Traced) and verdict.is_flag)
            or (verdict == 0.0) | (verdict == 1.0),
            f"The predicate `{role}` returned NaN or a number, not True or False. For a threshold "
            "on a score, use fk.Above or fk.Below.",
        )
        return flag(verdict)
    score = real(there.evaluate(region.score, ()))
    if region.score is not None:
        there.require(np.isfinite(score), f"The score of `{role}` is NaN or infinite")
    return cast(Truth, region.contains(score))


def require_excursions(start: Position, in_before: Truth) -> None:
    """Refuse an excursion from inside `before` if the noise crosses the edge of that set.

    Such a path is back in the set as soon as it has left.
    """
    if _noise_crosses_before(start.problem):
        start.require(
            _NOT(in_before),
            "An excursion starts inside `before`, but a diffusion that leaves a set is back in it "
            "at once. The probability would be 0, or an effect of the time step: start a little "
            "outside `before`.",
        )


def _noise_crosses_before(problem: Problem) -> bool:
    """Whether the noise at the start moves the score of `before`, or may do so."""
    motion = problem.dynamics.diffusion
    before = problem.before
    if motion is None:
        return False
    if motion.reflection is not None or not isinstance(before, Region):
        return True
    start = problem.example_state()
    # Each row is the direction of one Brownian motion.
    shocks = motion.as_matrix(problem.evaluate(motion.noise, start), problem.state_shape).T
    nudged = (start + _NUDGE * np.reshape(each, np.shape(start)) for each in (*shocks, *-shocks))
    score = problem.evaluate(before.score, start)
    return not shocks.any() or any(problem.evaluate(before.score, x) != score for x in nudged)


def roulette(
    there: Position, running: Truth, age: Array, reprieve: Array, patience: int
) -> tuple[Truth, Array, Array, Array]:
    """Russian roulette, which ends long paths without bias: half go, and the rest weigh double.

    A path plays when its age, in steps, gets to `patience` plus its reprieve, which starts at 0.
    The results are whether it loses, the log of its weight's factor, and its new age and reprieve.
    """
    age = age + 1.0
    due = running & (age >= patience + reprieve)
    loses = due & (there.rng.random() <= 0.5)
    reprieve = where(due, _LENGTHENING * age - patience, reprieve)
    return loses, where(due, math.log(2), 0.0), age, reprieve
