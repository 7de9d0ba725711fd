"""How long a step may be, judged by all that it could meet.

A trial length gives a box of states and times that the step will almost surely stay in. Interval
arithmetic bounds the coefficients and the regions over that box, so a pulse in time or a thin,
stiff layer is seen before the step could pass over it.
"""

import functools
import itertools
import math

import numpy as np

import fkrare as fk
from fkrare.typing import Array, Numeric, Truth
from fkrare_paths.crossings import FaceAtStart, Regions
from fkrare_paths.faces import Face, Junction, Outline, faces_in, gap_of, may_leap
from fkrare_paths.motion import diffusion_of, shaped, variances
from fkrare_paths.profile import Profile
from fkrare_paths.walls import walls_of

DEVIATIONS = 4.0
"""Half the box's width, in standard deviations. A coordinate leaves it in one step of 8,000."""
_PROBES = 8
"""The most directions in which a score with no bounds is tried. Each takes two calls of it."""
_TINY, _ABSURD = 1e-300, 1e30
"""One keeps a divisor from being 0. A range above the other counts as unbounded."""
_NOT = np.logical_not


class Control:
    """Finds `allowed`, the longest step, and `refused`: whether to try again with a shorter one.

    Each limit has a floor, so that no path takes endless steps toward a singular point. The floors
    are powers of the tolerance, so what they cost shows in the measured bias. `usual` is the length
    of a typical step, and `trial` is the length that is being tried.
    """

    def __init__(
        self,
        here: fk.Position,
        profile: Profile,
        tolerance: float,
        usual: Numeric,
        trial: Array,
        drift: Array,
        noise: Array,
    ) -> None:
        self._here = here
        self._profile = profile
        self._tolerance = tolerance
        self._trial = trial
        self._edge_floor, self._corner_floor, self._last_floor = (
            usual * tolerance**power for power in (1, 2, 4)
        )
        self._drift = drift
        self._noise = noise
        self._variances = variances(noise)
        self._widths = abs(drift) * trial + DEVIATIONS * np.sqrt(self._variances * trial)
        start = np.ravel(here.state)
        low, high = profile.box
        self._low, self._high = start - self._widths, start + self._widths
        if np.isfinite(low).any() or np.isfinite(high).any():
            self._low, self._high = np.maximum(self._low, low), np.minimum(self._high, high)
        self._touches: Truth = False
        self.allowed = trial
        self.refused: Truth = False

    def limit_by_regions(self, regions: Regions) -> None:
        """Near one flat face the bridge is exact. Near more, or a bent one, steps must shorten."""
        count = sum(self._near(regions, each)[1] for each in (regions.reach, regions.before))
        self._touches = count > 0
        if regions.reach is None and self._profile.edges:  # a level at the horizon, beside an edge
            self._touches = self._touches | (
                self._near(regions, regions.target, limits=False)[1] > 0
            )
        start = np.ravel(self._here.state)
        low, high = walls_of(self._here.problem)
        if np.isfinite(low).any() or np.isfinite(high).any():
            walled = (start - self._widths <= low) | (start + self._widths >= high)
            count = count + np.where(self._touches & np.any(walled), 0.5, 0.0)
        self._refuse(count > 1, self._corner_floor)

    def limit_by_drift(self, last_change: Array) -> None:
        """The drift's variation may move a coordinate by the tolerance times the box's half-width.

        `last_change` is as in `_spread`.
        """
        tolerance, trial, profile = self._tolerance, self._trial, self._profile
        spread, certain = self._spread(self._drift, last_change)
        if certain:
            # A quotient such as x / |x| or sin(x) / x has no bounds about 0, and yet is harmless.
            unknown = _NOT(spread < _ABSURD)
            self._refuse(np.any(unknown), self._edge_floor)
            spread = np.where(unknown, abs(self._drift), spread)
        lengths = self._widths + DEVIATIONS * profile.inherited * np.sqrt(trial)
        if profile.noiseless.any():
            # A coordinate with no noise may have no width, so its own size gives it a scale.
            sizes = profile.noiseless * abs(np.ravel(self._here.state))
            lengths = lengths + math.sqrt(tolerance) * sizes
        ratios = spread * (trial / tolerance) / (lengths + _TINY)
        # With no noise to carry it off, a coordinate can slide along a switch for ever.
        for which, floor in (
            (~profile.noiseless, self._last_floor),
            (profile.noiseless, self._corner_floor),
        ):
            if which.any():
                self._limit(np.max(ratios[which]), floor, certain)

    def limit_by_noise(self, last_change: Array) -> None:
        """Over one deviation of a step, a variance may change by the root of the tolerance."""
        here, noise = self._here, self._noise
        spread, certain = self._spread(noise, last_change)
        # A variance changes twice as fast as its noise, in relative terms. Hence the 4 = 2^2.
        room = self._tolerance * DEVIATIONS**2 / 4 * (self._variances + self._profile.inherited**2)
        urgent: Truth | np.bool_ = self._touches
        if certain and here.problem.depends_on_time(diffusion_of(here.problem).noise):
            least, most = self._over_time(noise)
            urgent = urgent | np.any(variances(most - least) > 4 * room)
        # Near a region, or in a pulse of noise, the steps may shorten much further.
        floor = np.where(urgent, self._last_floor, self._edge_floor)
        self._limit(np.max(variances(spread) / (room + _TINY)), floor, certain)

    def ceiling(self, rate: Numeric) -> Numeric:
        """A bound on the rate of jumps over the box, for thinning, or else twice the rate.

        A step is refused if the bound is so loose that it would likely end at a false candidate.
        """
        if (found := self._bounds(rate)) is None:
            return 2 * rate
        ceiling = found[1]
        self._refuse(_NOT((ceiling - 2 * rate) * self._trial <= 1), self._last_floor)
        return np.where(ceiling < math.inf, ceiling, 2 * rate)

    def _bounds(self, value: Numeric) -> tuple[Array, Array] | None:
        here = self._here
        corners = shaped(here, self._low), shaped(here, self._high)
        return here.bounds(value, *corners, here.time + self._trial)

    def _over_time(self, value: Array) -> tuple[Array, Array]:
        """Bounds at this state over the trial's times, on a value that can be traced."""
        here = self._here
        found = here.bounds(value, here.state, here.state, here.time + self._trial)
        assert found is not None
        return found

    def _spread(self, value: Array, last_change: Array) -> tuple[Array, bool]:
        """Half a coefficient's range over the box, and whether that is certain.

        For a function that cannot be traced it is guessed from `last_change`, the last step's
        change over the root of that step's length.
        """
        if (found := self._bounds(value)) is None:
            return DEVIATIONS * abs(last_change) * np.sqrt(self._trial), False
        return (found[1] - found[0]) / 2, True

    def _limit(self, ratio: Numeric, floor: Numeric, certain: bool) -> None:
        """Shorten `allowed` by `ratio`, which is 1 at the longest step and grows with the step."""
        longest = self._trial / np.maximum(ratio, 1.0)
        self.allowed = np.minimum(
            self.allowed, np.where(ratio * floor < self._trial, longest, floor)
        )
        # A larger ratio may come from one corner of the box, which a shorter step lacks.
        if certain:
            self._refuse(_NOT(ratio < 4), floor)

    def _refuse(self, condition: Truth | np.bool_, floor: Numeric) -> None:
        self.refused = self.refused | (condition & (self._trial > floor))

    def _near(
        self, regions: Regions, outline: Outline | None, *, limits: Truth = True
    ) -> tuple[Truth, Numeric]:
        """Whether the box may overlap the region, and how many of its faces may matter there.

        Where `limits` holds, a face that is not flat may refuse the step.
        """
        if outline is None:
            return False, 0.0
        if isinstance(outline, Junction):
            close = (
                self._is_close(regions, outline) if outline.every and may_leap(outline) else True
            )
            found = [self._near(regions, part, limits=limits & close) for part in outline.parts]
            join = np.logical_and if outline.every else np.logical_or
            overlaps = close & functools.reduce(join, (x[0] for x in found))
            count = sum(x[1] for x in found)
            return overlaps, np.where(
                overlaps, np.minimum(count, 1) if outline.is_slab else count, 0
            )
        initial = regions.at_start(outline)
        if outline.normal is not None:
            # Across a flat face the coordinates' widths add in quadrature.
            here = self._here
            widths = self._widths * outline.normal
            later = outline.gap(here, np.ravel(here.state), here.time + self._trial)
            span = np.sqrt(np.sum(widths * widths)) + abs(later - initial.gap)
            least = initial.gap - span
            most = initial.gap + span
        else:
            least, most = self._bounds(initial.gap) or self._probed(outline, initial)
        overlaps = _NOT(least > 0)
        if initial.traced and not outline.continuous:
            # Only the bounds see it, so it is a thin set that the score leaps into, or none at all.
            doubtful = overlaps & _NOT(self._is_close(regions, outline))
            self._refuse(doubtful & limits, self._edge_floor)
            overlaps = overlaps & _NOT(doubtful)
        near = overlaps & _NOT(most < 0)
        if limits is not False and outline.normal is None:
            self._limit_by_bend(outline, initial, near & limits)
        # A wall counts a half, and so does a face that is decided together with its push.
        return overlaps, np.where(near, 0.5 if regions.wall_side(outline) else 1.0, 0.0)

    def _limit_by_bend(self, face: Face, initial: FaceAtStart, near: Truth) -> None:
        """Refuse a step near a face that bends or moves much, as the bridge takes it to be flat."""
        gradients = self._bounds(initial.gradient) if initial.traced else None
        if gradients is None:
            self._refuse(near, self._corner_floor)
            return
        root = math.sqrt(self._tolerance)
        span = self._span(initial)
        # `bend` bounds the part of the gap's change over the box that is not linear.
        bend = np.sum((gradients[1] - gradients[0]) / 2 * self._widths)
        earliest, latest = self._over_time(initial.gap)
        shift = 2 * (latest - earliest)
        room = 3 * root * span
        if not face.continuous:  # no step is short enough to make a leap look flat
            self._refuse(near & _NOT(bend <= room), self._corner_floor)
        self._refuse(
            near & _NOT(shift + (bend if face.continuous else 0) <= room), self._last_floor
        )
        # Where the gradient cannot account for the face being near, the gap jumps.
        self._refuse(near & (abs(initial.gap) > 2 * span + bend), self._corner_floor)

    def _span(self, initial: FaceAtStart) -> Array:
        """The linear part of a gap's change over the box."""
        span: Array = np.sum(abs(initial.gradient) * self._widths)
        return span

    def _is_close(self, regions: Regions, outline: Outline) -> Truth:
        """Whether a set is near the state or a side of the box, by their own gaps.

        Across a leap the bounds of a score hold all that it leaps over, so they cannot tell.
        """
        here = self._here
        span = 0.0
        for initial in map(regions.at_start, faces_in(outline)):
            earliest, latest = self._over_time(initial.gap)
            span = np.maximum(span, 2 * self._span(initial) + (latest - earliest))
        points = np.ravel(here.state), *itertools.chain(*self._sides())
        gaps = (gap_of(outline, here, point, here.time) for point in points)
        return _NOT(functools.reduce(np.minimum, gaps) > span)

    def _probed(self, face: Face, initial: FaceAtStart) -> tuple[Array, Array]:
        """A guess at the gap's range, from its values at the sides of the box."""
        here = self._here
        gap = initial.gap
        pairs = [[face.gap(here, x, here.time) for x in pair] for pair in self._sides()]
        # A change on one side alone may be a leap, which says nothing of the other.
        changes = (np.minimum(abs(first - gap), abs(second - gap)) for first, second in pairs)
        change = functools.reduce(np.maximum, changes, self._span(initial))
        values = [gap - change, gap + change, *itertools.chain(*pairs)]
        return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)

    def _sides(self) -> list[list[Array]]:
        """Opposite points of the box: the middles of its sides, or points on a few diagonals."""
        start = np.ravel(self._here.state)
        signs = np.random.default_rng(0).choice([-0.5, 0.5], (_PROBES, len(start)))
        directions = np.eye(len(start)) if len(start) <= _PROBES else signs
        return [
            [np.clip(start + side * each * self._widths, self._low, self._high) for side in (-1, 1)]
            for each in directions
        ]
