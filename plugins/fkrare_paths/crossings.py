"""Which region the Brownian bridge between the ends of a step enters first, and where.

A bridge crosses a flat face with the chance exp(-2 a b / variance), where a and b are the gaps of
its ends. That is exact. For a curved face, each gap is measured in the noise across the face at its
own end (Gobet, "Weak approximation of killed diffusion using Euler schemes").
"""

import functools
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.edges import Edge
from fkrare_paths.faces import Face, Junction, Outline, faces_in, gap_of, outline_of
from fkrare_paths.motion import covariances, variance_along, variances
from fkrare_paths.walls import Reflected, walls_of

_MOST_DIFFERENCED = 8
"""Coordinates. A score that cannot be traced is called twice for each, to find its slope."""
_NEWTON_STEPS = 3
_NOT = np.logical_not


@attrs.frozen(eq=False)
class Sighting:
    """A face from the start of a step. The slope is 0 where none is known."""

    gap: Any
    slope: Any
    traced: bool


class Regions:
    """`reach` and `before`, as far as a path can enter them between two steps."""

    def __init__(self, here: fk.Position, scale: Any) -> None:
        """`scale` is a length for each coordinate, over which scores are smooth."""
        problem = here.problem
        self._here, self._start, self._scale = here, np.ravel(here.state), scale
        self.target, self.before = (outline_of(problem, x) for x in (problem.reach, problem.before))
        self.reach = None if problem.at_horizon else self.target
        flags = [outline for outline, region in self._pairs() if not isinstance(region, fk.Region)]
        self._flags = {face for each in flags for face in faces_in(each) if face.whole}
        self.sighting = functools.cache(self._sighting)

    def _pairs(self) -> list[tuple[Outline | None, Any]]:
        return [(self.target, self._here.problem.reach), (self.before, self._here.problem.before)]

    def _sighting(self, face: Face) -> Sighting:
        here, start = self._here, self._start
        gap = face.gap(here, start, here.time)
        traced = not face.whole or here.bounds(gap, here.state, here.state, here.time) is not None
        if face in self._flags or (not traced and len(start) > _MOST_DIFFERENCED):
            return Sighting(gap, np.zeros(len(start)), traced)
        return Sighting(gap, self._slope(face, start, here.time), traced)

    def _slope(self, outline: Outline, state: Any, time: Any) -> Any:
        if isinstance(outline, Face) and outline.normal is not None:
            return outline.normal
        return self._here.gradient(
            lambda point: gap_of(outline, self._here, point, time), state, self._scale
        )

    def wall_side(self, face: Face) -> int:
        """-1 or 1 if the face is parallel to a low or a high wall and is met on the way to it."""
        if face.normal is None or np.count_nonzero(face.normal) != 1:
            return 0
        axis = int(np.flatnonzero(face.normal)[0])
        side = -1 if face.normal[axis] > 0 else 1
        return side * bool(np.isfinite(walls_of(self._here.problem)[side > 0][axis]))

    def entered(
        self, step: Reflected, time: Any, noise: Any, sealed: list[tuple[Edge, Any]]
    ) -> tuple[Any, Any, Any]:
        """Whether the bridge enters `reach` first, or `before`; and the share of it until `reach`.

        `noise` is that of the whole step. Each edge in `sealed` comes with whether it holds this
        step back, so that a face is not met on it.
        """
        reached, share = self._meets(self.reach, step, time, noise, sealed)
        failed, other = self._meets(self.before, step, time, noise, sealed)
        reached = reached & (_NOT(failed) | (share < other))
        return reached, failed & _NOT(reached), share

    def _meets(self, outline: Outline | None, *bridge: Any) -> tuple[Any, Any]:
        """Whether it does, and after about what share of the step."""
        if outline is None:
            return False, 1.0
        if isinstance(outline, Face):
            return self._crosses(outline, *bridge)
        flags, shares = zip(*(self._meets(part, *bridge) for part in outline.parts), strict=True)
        if outline.every:
            return functools.reduce(np.logical_and, flags), functools.reduce(np.maximum, shares)
        first = (np.where(met, share, 1.0) for met, share in zip(flags, shares, strict=True))
        return functools.reduce(np.logical_or, flags), functools.reduce(np.minimum, first)

    def _crosses(
        self, face: Face, step: Reflected, time: Any, noise: Any, sealed: list[tuple[Edge, Any]]
    ) -> tuple[Any, Any]:
        here, start, seen = self._here, self._start, self.sighting(face)
        gap, variance = face.gap(here, step.end, time), variance_along(seen.slope, noise)
        share = np.where(seen.gap > 0, seen.gap / (seen.gap + abs(gap)), 0.0)
        if (side := self.wall_side(face)) and side in step.extremes:
            # The extremes are drawn already, and the pushes depend on them.
            between = face.holds(face.gap(here, step.extremes[side], time))
        else:
            blended = variance
            if face.normal is None and seen.traced and face not in self._flags:
                blended = np.sqrt(
                    variance * variance_along(self._slope(face, step.end, time), noise)
                )
            between = blended / 2 * here.rng.standard_exponential() > seen.gap * gap
        if face.whole and face not in self._flags:
            between = between | self._passes_fold(face, step.end - start, time)
        for edge, holds_back in sealed:
            fall = edge.along(covariances(seen.slope, noise)) / variance * seen.gap
            between = between & _NOT(holds_back & (fall >= (1 - 1e-6) * edge.gap(start)))
        return face.holds(seen.gap) | face.holds(gap) | between, share

    def _passes_fold(self, face: Face, move: Any, time: Any) -> Any:
        """Whether the straight line between the ends enters it, where the first slope points to."""
        seen, here = self.sighting(face), self._here
        fall = -np.sum(seen.slope * move)
        passes = (seen.gap > 0) & (fall > seen.gap)
        point = self._start + np.where(passes, seen.gap / fall, 0.0) * move
        return passes & (face.gap(here, point, time, when=passes) <= 1e-6 * seen.gap)

    def entry(self, end: Any, time: Any, noise: Any, share: Any) -> Any:
        """The point of the boundary of `reach` at which the bridge enters, to a first order."""
        outline, here = self.reach, self._here
        assert outline is not None
        point, faces = self._start + share * (end - self._start), list(faces_in(outline))
        if not all(self.sighting(face).traced for face in faces):
            return self._entry_by_first_slopes(faces, point, end, noise, share)
        corners = isinstance(outline, Junction) and outline.every and not outline.is_slab
        flat = all(face.normal is not None for face in faces) and not corners
        for _ in range(1 if flat else _NEWTON_STEPS):
            gap, slope = gap_of(outline, here, point, time), self._slope(outline, point, time)
            point = _projected(point, gap + 1e-15 * np.sum(abs(slope * point)), slope, noise)
        return point

    def _entry_by_first_slopes(
        self, faces: list[Face], point: Any, end: Any, noise: Any, share: Any
    ) -> Any:
        """It calls no function. The faces are the one or two sides of the same score."""
        first, last = self.sighting(faces[0]), self.sighting(faces[-1])
        moved = np.sum(first.slope * (point - self._start))
        gaps = first.gap + moved, last.gap - moved
        gap = gaps[0] if len(faces) == 1 else np.where(gaps[0] < gaps[1], gaps[0], -gaps[1])
        return np.where(np.any(first.slope != 0), _projected(point, gap, first.slope, noise), end)


def _projected(point: Any, gap: Any, slope: Any, noise: Any) -> Any:
    """To where the gap is 0, in the direction in which the noise would most likely take it."""
    noisy = variance_along(slope, noise) > 0
    direction = np.where(noisy, covariances(slope, noise), slope)
    length = gap / np.sum(slope * direction)
    return np.where(abs(length) < np.inf, point - length * direction, point)


def smooth_lengths(noise: Any) -> Any:
    """For `Regions`, from the noise of a whole step."""
    return np.sqrt(variances(noise))
