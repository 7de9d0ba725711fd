"""Which region the Brownian bridge between the ends of a step enters first, and where.

A bridge crosses a flat face with the chance exp(-2 a b / variance), where a and b are the gaps of
its ends. That is exact. For a curved face, each gap is measured in the noise across the face at its
own end (Gobet, "Weak approximation of killed diffusion using Euler schemes").

Both rest on a gap that is continuous. One that may leap, as at the seam of an angle, is continued
smoothly from the step's start, and a crossing counts only if the region is found where that says. A
path that gets in by a leap is seen by the kernel, at the end of the step.
"""

import functools

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Function, Numeric, Truth
from fkrare_paths.edges import Edge
from fkrare_paths.faces import (
    Face,
    Junction,
    Outline,
    faces_in,
    gap_of,
    may_leap,
    outline_of,
)
from fkrare_paths.motion import covariances, variance_along, variances
from fkrare_paths.walls import ReflectedStep, walls_of

_MOST_DIFFERENCED = 8
"""The most coordinates for a gradient by finite differences, which calls the score twice for
each."""
_NEWTON_STEPS = 3
"""To put a hit on a curved boundary. It starts close, and the convergence is quadratic."""
_FURTHEST = 8.0
"""Standard deviations of a step. A point that is further off was not on the path."""
_NOT = np.logical_not


@attrs.frozen(eq=False)
class FaceAtStart:
    """A face's gap and its gradient, (size,), at the start of a step. An unknown gradient is 0."""

    gap: Array
    gradient: Array
    traced: bool


class Regions:
    """`reach` and `before`, as far as a path can enter them between two steps."""

    def __init__(self, here: fk.Position, scale: Array) -> None:
        """`scale` is a length for each coordinate, over which scores are smooth."""
        problem = here.problem
        self._here = here
        self._start = np.ravel(here.state)
        self._scale = scale
        self.target, self.before = (outline_of(problem, x) for x in (problem.reach, problem.before))
        self.reach = None if problem.at_horizon else self.target
        tested = [outline for outline, region in self._pairs() if not isinstance(region, fk.Region)]
        # A predicate that was not taken apart is only true or false, and so has no gradient.
        self._predicates = {face for each in tested for face in faces_in(each) if face.whole}
        self.at_start = functools.cache(self._at_start)

    def _pairs(self) -> list[tuple[Outline | None, fk.Region | Function | None]]:
        return [(self.target, self._here.problem.reach), (self.before, self._here.problem.before)]

    def _at_start(self, face: Face) -> FaceAtStart:
        here, start = self._here, self._start
        gap = face.gap(here, start, here.time)
        traced = not face.whole or here.bounds(gap, here.state, here.state, here.time) is not None
        if face in self._predicates or (not traced and len(start) > _MOST_DIFFERENCED):
            return FaceAtStart(gap, np.zeros(len(start)), traced)
        return FaceAtStart(gap, self._gradient(face, start, here.time), traced)

    def _gradient(self, outline: Outline, state: Array, time: Array) -> Array:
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
        self, step: ReflectedStep, time: Array, noise: Array, sealed: list[tuple[Edge, Array]]
    ) -> tuple[Truth, Truth, Numeric]:
        """Whether the bridge enters `reach` first, whether `before`, and the share until `reach`.

        The share is of the step's length. `noise` is that of the whole step. Each edge in `sealed`
        comes with whether it holds this step back, in which case no face that lies on it is
        crossed.
        """
        reached, share = self._meets(self.reach, step, time, noise, sealed)
        failed, other = self._meets(self.before, step, time, noise, sealed)
        reached = reached & (_NOT(failed) | (share < other))
        return reached, failed & _NOT(reached), share

    def _meets(
        self,
        outline: Outline | None,
        step: ReflectedStep,
        time: Array,
        noise: Array,
        sealed: list[tuple[Edge, Array]],
    ) -> tuple[Truth, Numeric]:
        """Whether the bridge enters the outline, and after about what share of the step."""
        if outline is None:
            return False, 1.0
        bridge = step, time, noise, sealed
        met: Truth
        if isinstance(outline, Face):
            met, share = self._crosses(outline, *bridge)
        else:
            flags, shares = zip(*(self._meets(x, *bridge) for x in outline.parts), strict=True)
            if not outline.every:
                first = (np.where(*each, 1.0) for each in zip(flags, shares, strict=True))
                return functools.reduce(np.logical_or, flags), functools.reduce(np.minimum, first)
            met = functools.reduce(np.logical_and, flags)
            share = functools.reduce(np.maximum, shares)
        if may_leap(outline) and outline not in self._predicates:
            met = self._is_found(outline, noise, met)
        return met, share

    def _is_found(self, outline: Outline, noise: Array, met: Truth) -> Truth:
        """Whether it was `met`, and has a boundary about where the start's gradient says."""
        here, start = self._here, self._start
        gap = gap_of(outline, here, start, here.time)
        if isinstance(outline, Face):
            gradient = self.at_start(outline).gradient
        else:
            gradient = self._gradient(outline, start, here.time)
        # A little beyond, since a score may come up to the level only to leap away from it.
        point = _projected(start, (1 + 1e-6) * gap, gradient, noise)
        if isinstance(outline, Face) and outline.whole:
            left = outline.gap(here, point, here.time, when=met)
        else:
            left = gap_of(outline, here, point, here.time)
        # Beside a pole, a step of Newton's leaves more than 1/e of the gap.
        return met & ((gap <= 0) | (left <= gap / 4))

    def _crosses(
        self,
        face: Face,
        step: ReflectedStep,
        time: Array,
        noise: Array,
        sealed: list[tuple[Edge, Array]],
    ) -> tuple[Array, Array]:
        """As `_meets`, for one face. The share is interpolated between the gaps of the ends."""
        here = self._here
        start = self._start
        initial = self.at_start(face)
        gap = face.gap(here, step.end, time)
        variance = variance_along(initial.gradient, noise)
        leapt: Truth = False
        if not (face.continuous or face in self._predicates):
            change = np.sum(initial.gradient * (step.end - start))
            leapt = abs(gap - initial.gap - change) > abs(change) + np.sqrt(variance)
            gap = np.where(leapt, initial.gap + change, gap)
        share = np.where(initial.gap > 0, initial.gap / (initial.gap + abs(gap)), 0.0)
        if (side := self.wall_side(face)) and side in step.extremes:
            # The extremes are drawn already, and the pushes depend on them.
            between = face.holds(face.gap(here, step.extremes[side], time))
        else:
            blended = variance
            if face.normal is None and initial.traced and face not in self._predicates:
                final = variance_along(self._gradient(face, step.end, time), noise)
                blended = np.where(leapt, variance, np.sqrt(variance * final))
            # An exponential exceeds 2 a b / variance with just the chance of a crossing.
            between = blended / 2 * here.rng.standard_exponential() > initial.gap * gap
        if face.whole and face not in self._predicates:
            between = between | self._passes_fold(face, step.end - start, time)
        for edge, holds_back in sealed:
            # On the likeliest way to the face, the gap to the edge falls by this much.
            drop = edge.along(covariances(initial.gradient, noise)) / variance * initial.gap
            between = between & _NOT(holds_back & (drop >= (1 - 1e-6) * edge.gap(start)))
        return face.holds(initial.gap) | face.holds(gap) | between, share

    def _passes_fold(self, face: Face, move: Array, time: Array) -> Array:
        """Whether the line between the ends goes in and out again, as across abs(x) <= level.

        One point is tested: that at which the gradient at the start predicts a gap of 0.
        """
        initial = self.at_start(face)
        here = self._here
        drop = -np.sum(initial.gradient * move)
        passes = (initial.gap > 0) & (drop > initial.gap)
        point = self._start + np.where(passes, initial.gap / drop, 0.0) * move
        enters: Array = passes & (face.gap(here, point, time, when=passes) <= 1e-6 * initial.gap)
        return enters

    def entry(self, end: Array, time: Array, noise: Array, share: Numeric) -> Array:
        """The point of the boundary of `reach` at which the bridge enters, to a first order."""
        assert self.reach is not None
        point = self._on_boundary(self.reach, end, time, noise, share)
        if not may_leap(self.reach):
            return point
        # Newton's method may have gone over a leap, and from there to a boundary that is far off.
        reach = abs(end - self._start) + _FURTHEST * smooth_lengths(noise)
        return np.where(np.all(abs(point - self._start) <= reach), point, end)

    def _on_boundary(
        self, outline: Outline, end: Array, time: Array, noise: Array, share: Numeric
    ) -> Array:
        here = self._here
        point: Array = self._start + share * (end - self._start)
        faces = list(faces_in(outline))
        if not all(self.at_start(face).traced for face in faces):
            return self._entry_by_first_gradients(faces, point, end, noise, share)
        corners = isinstance(outline, Junction) and outline.every and not outline.is_slab
        flat = all(face.normal is not None for face in faces) and not corners
        for _ in range(1 if flat else _NEWTON_STEPS):
            gap = gap_of(outline, here, point, time)
            gradient = self._gradient(outline, point, time)
            # Newton's method aims a few ulps inside, so that round-off leaves it in the region.
            point = _projected(point, gap + 1e-15 * np.sum(abs(gradient * point)), gradient, noise)
        return point

    def _entry_by_first_gradients(
        self, faces: list[Face], point: Array, end: Array, noise: Array, share: Numeric
    ) -> Array:
        """As `entry`, with no call of the score. The faces are its one or two thresholds."""
        first, last = self.at_start(faces[0]), self.at_start(faces[-1])
        moved = np.sum(first.gradient * (point - self._start))
        gaps = first.gap + moved, last.gap - moved
        gap = gaps[0] if len(faces) == 1 else np.where(gaps[0] < gaps[1], gaps[0], -gaps[1])
        return np.where(
            np.any(first.gradient != 0), _projected(point, gap, first.gradient, noise), end
        )


def _projected(point: Array, gap: Array, gradient: Array, noise: Array) -> Array:
    """One Newton step to a gap of 0, in the direction that the noise would most likely take."""
    noisy = variance_along(gradient, noise) > 0
    direction = np.where(noisy, covariances(gradient, noise), gradient)
    length = gap / np.sum(gradient * direction)
    return np.where(abs(length) < np.inf, point - length * direction, point)


def smooth_lengths(noise: Array) -> Array:
    """The `scale` of `Regions`: each coordinate's standard deviation over a whole step."""
    return np.sqrt(variances(noise))
