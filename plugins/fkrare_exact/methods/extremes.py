"""Bounds on a formula over a box, by interval arithmetic on ever smaller parts of it."""

import math

import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, Floats
from fkrare_exact.methods import blocks
from fkrare_exact.methods.blocks import motion_of, varying_rate
from fkrare_exact.regions import straight_line
from fkrare_exact.regions.conditions import Inapplicable, formula_of
from fkrare_exact.regions.geometry import BEFORE, NEEDS_BOX, REACH, Geometry

_ROUNDS, _PARTS = 100, 1024
"""At most this many times, this many of the worst parts are halved."""
REACHES = 1e3, 30.0
"""Half a box about the start, in `extent`s. The second is for a formula that overflows."""
MAX_LOOSENESS = 1e4
"""How many times shorter a global bound may make the blocks than they need be at the start."""


def least(
    formula: fk.Formula, low: Floats, high: Floats, centre: Floats, unit: Floats, slack: float
) -> float:
    """A lower bound on a formula of one number, over the box from `low` to `high`.

    This is branch and bound. The arrays have an item for each of the formula's variables. It stops
    once the bound is below the least value seen by no more than a quarter of that value's size plus
    `slack`. Parts are halved evenly within `unit` of the centre, and by orders of magnitude beyond.
    """
    bounds = formula.bounds()

    def lower(boxes: Floats) -> Floats:
        corners = (centre + unit * np.sinh(boxes)).reshape(len(boxes), -1)
        with np.errstate(all="ignore"):
            found = np.broadcast_to(bounds.evaluate(corners.T)[0], len(boxes))
        return np.where(np.isnan(found), -math.inf, found)

    # Boxes have the shape (n, 2, variables), on a scale that is logarithmic far from the centre.
    boxes = np.arcsinh((np.array([[low, high]]) - centre) / unit)
    values = lower(boxes)
    taken = math.inf
    for _ in range(_ROUNDS):
        order = np.argsort(values, kind="stable")
        worst = order[:_PARTS]
        middles = boxes[worst].mean(axis=1, keepdims=True)
        # A box of no width gives a value that is really taken, so the minimum is no higher.
        points = lower(np.concatenate([middles, middles], axis=1))
        taken = min(taken, points[np.isfinite(points)].min(initial=math.inf))
        enough = taken - (slack + abs(taken)) / 4 if taken < math.inf else math.inf
        if not len(worst := worst[values[worst] < enough]):
            break
        first = boxes[worst]
        second = boxes[worst]
        rows = np.arange(len(worst))
        axes = np.argmax(first[:, 1] - first[:, 0], axis=1)
        first[rows, 1, axes] = second[rows, 0, axes] = first[rows, :, axes].mean(axis=1)
        kept = order[len(worst) :]
        # A part whose bound is above such a value cannot hold the minimum.
        kept = kept[values[kept] < taken]
        halves = np.concatenate([first, second])
        boxes, values = (
            np.concatenate([boxes[kept], halves]),
            np.append(values[kept], lower(halves)),
        )
    return float(min(values.min(), taken))


def extent(problem: fk.Problem, geometry: Geometry) -> tuple[Floats, float]:
    """The middle of the starts in the frame's variables, and how far paths go from it, roughly."""
    starts = blocks.starts_of(problem) @ geometry.frame.forward[:-1, :-1].T
    centre = starts.mean(axis=0)
    horizon = problem.horizon or math.inf
    lengths = [1.0, np.abs(starts).max(), math.sqrt(horizon)]
    rows = geometry.program[
        np.isin(
            geometry.program[:, straight_line.OPERATION], (straight_line.ABOVE, straight_line.BELOW)
        )
    ]
    lengths += list(abs(rows[rows[:, straight_line.FIRST] < geometry.noisy, straight_line.VALUE]))
    return centre, max(length for length in lengths if length < math.inf)


def ceiling_around(problem: fk.Problem, geometry: Geometry) -> float | None:
    """A bound on the rate of jumps wherever paths may go, for a process with constant noise."""
    if varying_rate(problem) is None:
        return None
    centre, length = extent(problem, geometry)
    low = centre - REACHES[0] * length
    high = centre + REACHES[0] * length
    for number, variable in enumerate(geometry.variables[: geometry.noisy]):
        for code, side, ends in ((straight_line.BELOW, -1, low), (straight_line.ABOVE, 1, high)):
            for place in geometry.thresholds(number, code):
                if _walls_off(geometry, number, place) and side * (ends[variable] - place) > 0:
                    ends[variable] = place
    backward = geometry.frame.backward[:-1, :-1]
    middle, half = backward @ (low + high) / 2, abs(backward) @ (high - low) / 2
    return ceiling_within(problem, middle - half, middle + half)


def _walls_off(geometry: Geometry, variable: int, place: float) -> bool:
    """Whether a threshold absorbs a path by itself, whatever the other variables are."""
    point = [place if number == variable else math.nan for number in range(len(geometry.variables))]
    simple = [region for region in (BEFORE, REACH) if not geometry.spans[region, NEEDS_BOX]]
    return any(geometry.distance(region, point, np.fmin) <= 0 for region in simple)


def ceiling_within(problem: fk.Problem, low: ArrayLike, high: ArrayLike) -> float | None:
    """A bound on the rate of jumps in a box of states, up to the horizon, or None if not needed."""
    function = varying_rate(problem)
    shape = problem.state_shape
    if function is None:
        return None
    try:
        rate = formula_of(problem.bound(function), shape)
    except Inapplicable as reason:
        raise Inapplicable(f"the rate of jumps has no bound, as {reason}") from None

    def negated(state: Array, t: Array) -> object:
        return -np.sum(rate.evaluate(np.ravel(state), t))

    last = min(problem.horizon or math.inf, 1e9) * problem.depends_on_time(function)
    first, far = np.append(low, 0.0), np.append(high, last)
    centre = np.clip(np.append(problem.example_state(), 0.0), first, far)
    unit = np.maximum(far - first, 1e-300) / REACHES[0]
    ceiling = -least(fk.Formula.of(negated, shape), first, far, centre, unit, 0.0)
    usual = problem.evaluate(function, problem.example_state()).item()
    spread = np.linalg.norm(problem.evaluate(motion_of(problem).noise, problem.example_state()))
    # Thinning draws candidates at the ceiling, so it must not dwarf the rate at the start and the
    # rate at which paths end.
    pace = 1 / (problem.horizon or math.inf) + (spread / np.min((far - first)[:-1])) ** 2
    if not ceiling <= MAX_LOOSENESS / 10 * (usual + pace):
        raise Inapplicable("the rate of jumps has no useful bound (cap it with `min`)")
    return max(ceiling, 0.0) * (1 + 1e-9)
