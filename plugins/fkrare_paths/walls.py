"""Reflection in one step, at a diffusion's walls or at the faces of the orthant."""

import math
from typing import cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats
from fkrare_paths.motion import diffusion_of, variances


@attrs.frozen(eq=False)
class ReflectedStep:
    """A step's end and its extremes, after the pushes. The key -1 is the lowest, 1 the highest."""

    end: Array
    extremes: dict[int, Array]


def walls_of(problem: fk.Problem) -> tuple[Floats, Floats]:
    """The low and the high wall of each coordinate, which are infinite where there is none."""
    motion = diffusion_of(problem)
    low, high = motion.walls or (-math.inf if motion.reflection is None else 0.0, math.inf)
    size = problem.state_size
    return np.broadcast_to(np.ravel(low), size), np.broadcast_to(np.ravel(high), size)


def reflected(here: fk.Position, end: Array, noise: Array | None) -> ReflectedStep:
    """The end is pushed back by as much as the step went beyond a wall.

    With the step's `noise`, that is judged by each coordinate's extreme over its Brownian bridge,
    which is exact for one wall (Lépingle 1995). With None it is judged by the end alone.
    """
    reflection = diffusion_of(here.problem).reflection
    walls = walls_of(here.problem)
    start = np.ravel(here.state)
    sides = [side for side, wall in zip((-1, 1), walls, strict=True) if np.isfinite(wall).any()]
    if not sides:
        return ReflectedStep(end, {})
    here.require(
        (start >= walls[0]) & (start <= walls[1]),
        f"A path starts outside the {'walls' if reflection is None else 'orthant'}",
    )
    pushed = end
    extremes = {}
    move = end - start
    for side in sides:
        free = end
        if noise is not None:
            # A bridge's extreme is (move +- sqrt(move^2 + 2 variance E)) / 2, for an exponential E.
            spreads = 2 * variances(noise) * here.rng.standard_exponential(len(start))
            free = start + (move + side * np.sqrt(move * move + spreads)) / 2
        if reflection is not None:
            extremes[side] = _in_orthant(here, free, reflection)
        else:
            extremes[side] = (np.maximum if side < 0 else np.minimum)(free, walls[side > 0])
        pushed = pushed - free + extremes[side]
    return ReflectedStep(np.clip(pushed, *walls), extremes)


def _in_orthant(here: fk.Position, point: Array, reflection: Floats) -> Array:
    """The point, (size,), pushed into the orthant along the columns of `reflection`."""
    from fkrare_paths.skorokhod import reflect  # numba is slow to import

    outside = cast(Array, np.any(point < 0))
    size = len(reflection)
    routine = reflect(reflection / np.diag(reflection), cost=1.5 * size)
    failed, *pushed = here.call(routine, point, 1 + size, when=outside)
    here.require((failed == 0) | np.logical_not(outside), "The reflection is too near singular")
    return np.where(outside, pushed, point)
