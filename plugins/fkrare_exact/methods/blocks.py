"""What the methods share: the sets, the length of a block, and how it becomes a move.

A *block* is the stretch of path that one step draws, and as a number it is its duration. Its length
affects the cost and the variance, but never the law of the path.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, Floats, Function, Numeric
from fkrare_exact.methods.charts import Chart
from fkrare_exact.regions import conditions, fates
from fkrare_exact.regions.conditions import Condition, HalfSpace, Inapplicable
from fkrare_exact.regions.frame import Frame
from fkrare_exact.regions.geometry import BEFORE, NEEDS_BOX, REACH, Geometry

DRIFT_SHARE = 0.2
"""A block's length times the squared drift, in units of the noise.

The odds of the event then change by a factor of about e in a block.
"""
MAX_POINTS = 1000
"""Room for the Poisson points of a block, which has about two."""
_SAMPLED_STARTS = 1000
"""Draws of a random start, to see how far it ranges."""
_FEWEST_BLOCKS, _MOST_BLOCKS = 16, 100_000
"""Up to a horizon. Levels are read only between blocks, but each block costs time."""
_LAYER = 6
"""The numbers in a layer. It is `operations.SIZE`, whose module would import numba."""
OVER_CEILING = (
    "The rate of jumps is above the bound that exact simulation worked out for it. Cap the rate, "
    "or use euler-adaptive."
)

Bridges = tuple[Floats, Floats]
"""The times at which some Brownian bridges end, and their layers in the shape (n, variables, 6)."""


@attrs.frozen
class Settings:
    """The backend's options, and the levels whose crossings are to be decided too."""

    block: float | None
    locate: bool
    levels: tuple[float, ...]
    thrifty: bool = False


class Method(ABC):
    """A way to draw blocks.

    It is made from a problem and settings, or refused with `Inapplicable`, without compiling.
    """

    chart: Chart
    ceiling: float | None
    """A bound on the rate of jumps, if that is a function."""

    @abstractmethod
    def step(self, here: fk.Position) -> fk.Move:
        """Draw a block."""

    @abstractmethod
    def bridges(self, start: Floats, longest: float, rng: np.random.Generator) -> Bridges:
        """A block from these values of the chart's variables, heedless of the sets and of jumps."""

    def shortened(self, here: fk.Position, block: Numeric) -> Numeric:
        """The block, cut off at the horizon and at the next time that the process may jump."""
        shocks = here.problem.dynamics.shocks
        horizon = here.problem.horizon
        if shocks and self.ceiling is not None:
            here.require(here.evaluate(shocks.rate, ()) <= self.ceiling, OVER_CEILING)
        block = np.minimum(block, here.until_jump(self.ceiling))
        return block if horizon is None else np.minimum(block, horizon - here.time)


def bridges_from(
    routine: fk.Routine, start: Floats, longest: float, rng: np.random.Generator
) -> Bridges:
    """Run a routine that gives a fate, a count, a length, and each bridge's duration and layers."""
    width = 1 + _LAYER * len(start)
    outputs = routine([longest, *start], 3 + MAX_POINTS * width, rng)
    if outputs[0] in fates.FAULTS:
        raise fk.SimulationError(fates.FAULTS[outputs[0]])
    rows = outputs[3:].reshape(-1, width)[: int(outputs[1])]
    ends = np.append(np.cumsum(rows[:-1, 0]), outputs[2])
    return ends, rows[:, 1:].reshape(len(rows), -1, _LAYER).copy()


def motion_of(problem: fk.Problem) -> fk.DiffusionTerm:
    """The process between its jumps."""
    motion = problem.dynamics.diffusion
    if motion is None or motion.walls is not None or motion.reflection is not None:
        raise Inapplicable("it simulates Brownian motion and diffusions only, without reflection")
    return motion


def varying_rate(problem: fk.Problem) -> Function | None:
    """The rate of the jumps, if that is a function."""
    shocks = problem.dynamics.shocks
    return shocks.rate if shocks and callable(shocks.rate) else None


def noise_matrix(problem: fk.Problem) -> Floats:
    """A constant noise as a matrix, with a row for each coordinate."""
    motion = motion_of(problem)
    return motion.as_matrix(np.asarray(motion.noise), problem.state_shape)


def starts_of(problem: fk.Problem) -> Floats:
    """The start as a row, or many draws of it."""
    if not callable(problem.start):
        return np.reshape(problem.example_state(), (1, -1))
    start = problem.bound(problem.start)
    rng = np.random.default_rng(0)
    return np.array([start.evaluate(None, 0.0, rng).ravel() for _ in range(_SAMPLED_STARTS)])


def geometry_of(
    problem: fk.Problem, frame: Frame, levels: Sequence[float], *, keep_all: bool = False
) -> Geometry:
    """The problem's sets and levels, in the frame once it is turned to face their half-spaces."""
    before = condition(problem, problem.before)
    reach = False if problem.at_horizon else condition(problem, problem.reach)
    at_levels = (
        dict(zip(levels, map(_at_importance(problem), levels), strict=True)) if levels else {}
    )
    atoms = (
        atom for each in (before, reach, *at_levels.values()) for atom in conditions.atoms(each)
    )
    frame = frame.facing(atom.weights for atom in atoms if isinstance(atom, HalfSpace))
    return Geometry.of(frame, before, reach, at_levels, keep_all=keep_all)


def condition(problem: fk.Problem, region: conditions.Set) -> Condition:
    return conditions.condition_of(region, problem.state_shape, problem.bound)


def _at_importance(problem: fk.Problem) -> Callable[[float], Condition]:
    """From a level, to the condition that the importance is at least that."""
    shape = problem.state_shape
    reach = problem.reach
    functions, combine = problem.importance_parts()
    # The default importance is the target's own score, which may have the user's bounds.
    if not (problem.subsolution or problem.importance) and isinstance(reach, fk.Region):
        score = conditions.score_of(reach, shape, problem.bound)
        ends = zip(reach.gap, (-1, 1), strict=True)
        sides = [side for end, side in ends if math.isfinite(end)]
        middle = sum(reach.gap) / 2 if len(sides) == 2 else 0.0
        return lambda level: conditions.join(
            False, *(score.beyond(middle + side * level, side) for side in sides)
        )
    try:
        parts = [conditions.formula_of(problem.bound(each), shape) for each in functions]

        def importance(state: Array, t: Array) -> object:
            return combine([np.sum(part.evaluate(np.ravel(state), t)) for part in parts])

        return conditions.Score(fk.Formula.of(importance, shape), shape).beyond
    except Inapplicable as reason:
        raise Inapplicable(f"the importance has no bounds on a box, as {reason}") from None


def diffusive_block(to_before: Numeric, to_reach: Numeric, time: Numeric) -> Numeric:
    """A block in which unit noise covers a part of the way to either set.

    Near `before` the path's age sets the scale instead, so that a failing path is soon done with.
    """
    # The spread of a block is half of the way to `before`, or 0.7 of the way to `reach`.
    return np.minimum(0.25 * np.maximum(to_before * to_before, time), 0.5 * to_reach * to_reach)


def horizon_block(problem: fk.Problem, to_reach: float) -> float:
    """A block that resolves the speed which a path needs to get to the target in time."""
    if not problem.horizon:
        return math.inf
    # At the speed to_reach / horizon, a block times the squared speed is then 1/2.
    needed = 2 * to_reach**2 / problem.horizon if math.isfinite(to_reach) else 4 * _FEWEST_BLOCKS
    return problem.horizon / min(max(needed, _FEWEST_BLOCKS), _MOST_BLOCKS)


def free_block(here: fk.Position, geometry: Geometry, values: list[Array]) -> Numeric:
    """The block that the sets and the horizon call for, in any number of dimensions."""
    origin = [*np.ravel(here.problem.example_state()), 0]
    start = list(geometry.frame.forward[geometry.variables] @ origin)
    distances: Sequence[Numeric]
    if geometry.spans[[BEFORE, REACH], NEEDS_BOX].any() or geometry.noisy < len(values):
        from fkrare_exact.regions.clearance import clearance

        routine = clearance(geometry)
        found = routine([1.0, 1.0, *start], 2, np.random.default_rng(0))
        to_reach = found[REACH]
        guesses = np.where((found > 1e-12) & (found < math.inf), found, 1.0).tolist()
        distances = here.call(routine, guesses + values, 2)
    else:
        to_reach = geometry.distance(REACH, start)
        distances = [geometry.distance(region, values) for region in (BEFORE, REACH)]
    block = np.minimum(
        diffusive_block(distances[BEFORE], distances[REACH], here.time),
        horizon_block(here.problem, to_reach),
    )
    # Some block must be drawn when no set is in sight, and the clock must move when one is near.
    return np.where(block < math.inf, np.maximum(block, 1e-15 * here.time + 1e-300), here.time + 1)


def twist_gradient(here: fk.Position) -> list[Numeric]:
    """The gradient of the twist in the state, with zeros if there is none or it is not finite."""
    twist = here.twist
    if twist is None:
        return [0.0] * np.size(here.state)
    gradient = np.ravel(here.gradient(lambda state: twist(state, here.time), here.state))
    return list(np.where(abs(gradient) < math.inf, gradient, 0.0))


def twisted_speed(drift: float, gradient: float, block: float) -> float:
    """The drift under a twist, in units of the noise.

    The twist moves a block's end by 1.5 standard deviations at most, and blocks are short enough to
    need no more. Beside `before` the gradient grows without bound, but a path that avoids that set
    only goes about 1.25 deviations, and a harder push gives the weights a heavy tail.
    """
    limit = 1.5 / math.sqrt(block)
    return drift + min(max(gradient, -limit), limit)


def finish(
    here: fk.Position,
    state: ArrayLike,
    elapsed: Numeric,
    fate: Numeric,
    peak: Numeric | None,
    log_weight: Numeric | None = None,
) -> fk.Move:
    """The move that a block makes. `peak` is None unless levels were watched."""
    for fault, message in fates.FAULTS.items():
        here.require(fate != fault, message)
    time = here.time + elapsed
    horizon = here.problem.horizon
    if horizon is not None:
        # The last block must end exactly on the horizon, whatever the round-off of the sum.
        time = np.where(elapsed >= horizon - here.time, horizon, time)
    for region in (here.problem.before, here.problem.reach):
        if isinstance(region, fk.Region) and region.bounds is not None:
            _check_bounds(here, here.at(state, time), region)
    return fk.Move(
        state, time, fate == fates.REACHED, fate == fates.FAILED, peak, log_weight=log_weight
    )


def _check_bounds(here: fk.Position, there: fk.Position, region: fk.Region) -> None:
    """Test the user's bounds against the score, on the box between a block's two ends."""
    assert region.bounds is not None
    ends = np.ravel(here.state), np.ravel(there.state)
    routine = conditions.bounds_routine(region.bounds, np.shape(here.state))
    failed, least, most = here.call(routine, [0.0, *np.minimum(*ends), *np.maximum(*ends)], 3)
    here.require(failed == 0, fates.FAULTS[fates.BAD_BOUNDS])
    for score in (here.evaluate(region.score, ()), there.evaluate(region.score, ())):
        slack = 1e-9 * (abs(score) + most - least)
        here.require(
            (least - slack <= score) & (score <= most + slack),
            "A score lies outside its `bounds`. They must hold at every point of the box.",
        )


def sparse_product(matrix: ArrayLike, vector: Iterable[Numeric]) -> list[Array]:
    """A matrix times a vector, in which zeros and ones cost nothing when it is traced."""
    products: list[Any] = []  # a row of zeros gives a plain 0.0
    for row in np.asarray(matrix).tolist():
        parts = [x if w == 1 else w * x for w, x in zip(row, vector, strict=True) if w]
        products.append(sum(parts[1:], parts[0]) if parts else 0.0)
    return products


def shaped(here: fk.Position, coordinates: list[Array]) -> Array | list[Array]:
    """The coordinates as a state: a number, if that is what the states are."""
    return coordinates if np.shape(here.state) else coordinates[0]
