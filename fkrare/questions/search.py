"""The search for a quantile. Each level that it tries is an ordinary problem.

It closes in on the level, and finds the *decay*, which is how fast the log of the probability falls
with the level, from a *flank* on each side. Only the nearest level is run to the full precision.
Then it fills in the curve.
"""

import itertools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from fkrare.errors import SimulationError
from fkrare.problems.problem import Problem
from fkrare.questions.heights import AtHeight, at_height, sign_of
from fkrare.questions.parts import Part, Plan, Progress, Quota, first_sentence, more
from fkrare.results.readout import Readout, Threshold, Unseen, one_per_level
from fkrare.typing import Floats

_MOST_PARTS, _MOST_FAILURES = 60, 6
"""The search gives up after trying this many levels, or after this many pilots have failed."""
_NEAR = 0.3
"""Nats. Beyond this, a lattice's next level is measured, and a level is not extrapolated from."""
_FLANK, _FLANKS = 1.2, (0.5, 2.4)
"""Nats from the aim to a level that gives the decay: where it is put, and where one will do."""
_CURVE_STEPS, _CURVE_GAP, _CURVE_ERROR = 5, 1.5, 0.12
"""The curve has about this many points before the aim, so many nats apart, to that error."""
_FURTHEST_GUESS = 8.0
"""A new level is at most this many times as far from the usual height as any so far."""
_DECIDED = 6.0
"""Standard errors by which a level's probability is above the aim, to need no more work. A jump
between two levels must be as many times the error of each, to be believed."""
_CONTRADICTS = 4.5
"""Standard errors by which a rarer level must be likelier, for the curve to contradict itself."""
_STEEPEST = 4.0
"""The most that the decay can be, over the gentler secant. A steeper one would make the level seem
more precise, and may be only the noise between two levels that are close together."""


@attrs.frozen
class _Point:
    """`height` is the first that is attained from the `asked` one on, if it is `an_atom`."""

    key: float
    asked: float
    height: float
    an_atom: bool
    log: float
    error: float
    progress: Progress = attrs.field(eq=False)

    @property
    def shortfall(self) -> float:
        return self.progress.shortfall or 0.0

    def distance_to(self, height: float) -> float:
        return max(self.asked - height, height - self.height, 0.0)


class Search(Plan):
    """The plan for a quantile. A part's key is its height, a level signed to grow with rarity."""

    def __init__(
        self, problem: Problem, probability: float, found: Mapping[str, Floats], *, fills: bool
    ) -> None:
        """If it `fills` the curve, it tries some levels for that alone."""
        self._problem = problem
        self._aim = math.log(probability)
        self._fills = fills
        self._usual, self._first = found["heights"].tolist()
        self._atoms = found["atoms"]

    def part(self, key: float, known: Mapping[float, Progress]) -> Part:
        return AtHeight(at_height(self._problem, key), optional=True)

    def next_quota(self, known: Mapping[float, Progress], aim: float) -> Quota | None:
        if not known:
            return Quota(self._first)
        points = _points(known)
        failures = [x.failure for x in known.values() if x.failure]
        if len(known) > _MOST_PARTS or len(failures) > _MOST_FAILURES:
            raise SimulationError(
                f"The level was not found among the {len(known)} that were tried. "
                + (failures[-1] if failures else "Check that the probability falls as it grows.")
            )
        quota = self._toward_the_level(points, aim)
        if quota and (quota.replicates > 1 or quota.key not in known):
            return quota
        flanks = self._flanks(points)
        for point in points:
            rough = point.error > max(aim, _CURVE_ERROR) and point.log > self._aim - _FLANKS[1]
            # The curve can leave out a point that warns, but the answer needs its flanks.
            wanted = point in flanks or (self._fills and not point.progress.has_warnings)
            if rough and wanted and not point.progress.finished:
                return more(point.key, point.progress, (point.error / _CURVE_ERROR) ** 2)
        gaps = (height for height in self._curve_gaps(points) if height not in known)
        return next(map(Quota, gaps), None) if self._fills and len(known) < _MOST_PARTS else None

    def _toward_the_level(self, points: list[_Point], aim: float) -> Quota | None:
        low, high = self._bracket(points)
        if low and high and self._is_coarse(points, low, high):
            return self._on_a_lattice(points, low, high, aim)
        point = self._nearest(points)
        step = self._spacing(points)
        if point is None or abs(point.log - self._aim) > _NEAR:
            return Quota(self._height_at(points, self._aim))
        if (flank := self._missing_flank(points)) is not None:
            return Quota(flank)
        decay, decay_error = self._decay(points, point)
        # The miss is made up by the decay. Where that is the larger error, a nearer level is due.
        miss = point.log - self._aim
        error = point.error
        extrapolation_error = abs(miss) * decay_error
        movable = decay and abs(miss / decay) > step and abs(miss) > 2 * error
        if movable and extrapolation_error > max(aim, error) / 2:
            height = point.height + miss / decay - step / 2
            tried = min(points, key=lambda x: x.distance_to(height))
            if tried.distance_to(height) * abs(decay) > point.error:
                return Quota(height)
            # That level has been tried, and takes over once it is precise enough to be the nearest.
            if tried.error > point.error and not tried.progress.finished:
                return more(tried.key, tried.progress, (tried.error / point.error) ** 2)
        if error <= aim or point.progress.finished:
            return None
        return more(point.key, point.progress, (error / max(aim, 1e-100)) ** 2)

    def _on_a_lattice(
        self, points: list[_Point], low: _Point, high: _Point, aim: float
    ) -> Quota | None:
        """The answer is known once the very next level after one that is too likely is not."""
        just_above = self._just_above(low)
        if high.asked > just_above:
            step = self._spacing(points)
            wanted = min(self._height_at(points, self._aim), high.asked) - step
            # One step below a level is that level again, where the lattice is uneven.
            fresh = step > 0 and high.height - high.asked < step and wanted > low.height
            return Quota(wanted if fresh else just_above)
        for point, enough in ((high, aim), (low, max(aim, (low.log - self._aim) / _DECIDED))):
            wanted = min(enough, (low.log - high.log) / _DECIDED)
            if point.error > wanted and not point.progress.finished:
                return more(point.key, point.progress, (point.error / max(wanted, 1e-100)) ** 2)
        return None

    def reading(self, known: Mapping[float, Progress]) -> Readout | None:
        points = _points(known)
        sign = sign_of(self._problem)
        low, high = self._bracket(points)
        step = self._spacing(points)
        lattice: tuple[float, ...] = ()
        if low and high and self._is_coarse(points, low, high):
            if high.asked > self._just_above(low):
                return None
            seen = high.log > -math.inf
            top = high.height if seen else low.height + step
            point = high if seen else low
            lattice = (low.height, top, step or top - low.height)
            drop = low.log - high.log
            # The log is interpolated linearly between the two adjacent levels.
            share = (low.log - self._aim) / drop if seen else 0.5
            centre = low.height + share * (top - low.height)
            spread = (
                math.hypot((1 - share) * low.error, share * high.error) * (top - low.height) / drop
            )
            short = math.hypot((1 - share) * low.shortfall, share * high.shortfall)
            above = short * (top - low.height) / drop
            log_probability = high.log
            beside = [low, None]
        else:
            found = self._nearest(points)
            if found is None or abs(found.log - self._aim) > _NEAR:
                return None
            point = found
            decay, decay_error = self._decay(points, found)
            if not decay > 0:
                return None
            miss = point.log - self._aim
            centre = point.height + miss / decay
            spread = math.hypot(point.error, miss * decay_error) / decay
            lattice = (point.height - step, point.height, step) if step and point.an_atom else ()
            above = point.shortfall / decay
            log_probability = self._aim
            beside = self._flanks(points)
        used = [x for x in (point, *beside) if x and x.log > -math.inf]
        shown = (
            x for x in points if x in used or not (x.progress.has_warnings or x.progress.failure)
        )
        columns = np.transpose([(x.height, x.log, x.error) for x in shown])
        curve = one_per_level(columns[0], columns[1], columns[2], sign)
        level = Threshold(sign=sign, log_aim=self._aim, curve=curve, lattice=lattice)
        if lattice and log_probability == self._aim:
            log_probability -= (sign * float(level.at(centre)) - centre) * decay
        warnings = _unseen(high, sign) if high and log_probability == -math.inf else ()
        error = point.error
        if rises := _rises(points):
            # Each such pair shows an error that nothing allowed for, and the level may be any of
            # theirs.
            error = max(error, *(b.log - a.log for a, b in rises))
            spread = max(spread, *(abs(x.height - centre) for pair in rises for x in pair))
            warnings += (_contradiction(*rises[0], sign),)
        audited = any(each.progress.shortfall is not None for each in used)
        return Readout(
            name="level",
            centre=centre,
            spread=spread,
            freedom=point.progress.freedom,
            rel_error=error,
            log_probability=log_probability,
            main=point.key,
            unused=tuple(key for key in known if key not in [each.key for each in used]),
            warnings=warnings,
            level=level,
            unseen=Unseen(point.shortfall, above=above) if audited else None,
        )

    def _bracket(self, points: list[_Point]) -> tuple[_Point | None, _Point | None]:
        """The first point that is rare enough, and the one before it."""
        pairs = itertools.pairwise([None, *points, None])
        return next((a, b) for a, b in pairs if b is None or b.log <= self._aim)

    def _nearest(self, points: list[_Point]) -> _Point | None:
        """The point from which the level is best extrapolated: near the aim, and precise."""
        seen = (each for each in points if each.log > -math.inf)
        closest = min(seen, key=lambda x: abs(x.log - self._aim), default=None)
        near = [each for each in points if abs(each.log - self._aim) <= _NEAR]
        if len(near) > 1:  # a level that has just been tried is nearer, but has yet to be precise
            return min(near, key=lambda x: abs(x.log - self._aim) + x.error)
        return closest

    def _spacing(self, points: list[_Point]) -> float:
        """The least gap between heights that are attained, if those near the aim are a lattice."""
        nearest = self._nearest(points)
        atoms = np.unique([*self._atoms, *(each.height for each in points if each.an_atom)])
        gaps = np.diff(atoms)[np.diff(atoms) > 1e-9 * (self._first - self._usual)]
        return float(f"{gaps.min():.9g}") if len(gaps) and nearest and nearest.an_atom else 0.0

    def _just_above(self, point: _Point) -> float:
        return point.height + 1e-9 * max(abs(point.height), self._first - self._usual)

    def _is_coarse(self, points: list[_Point], low: _Point, high: _Point) -> bool:
        """Whether the probability may jump from the lower point's."""
        step = self._spacing(points) or math.inf
        if high.asked <= self._just_above(low):
            return low.log - high.log > _NEAR / 2
        certain = low.log == 0 and low.height <= self._usual  # the start is in the target
        fall = (low.log - high.log) * min(step / (high.height - low.height), 1)
        return (low.an_atom or certain) and fall > _NEAR

    def _flanks(self, points: list[_Point]) -> list[_Point | None]:
        """On each side, the first point that is far enough from the aim to give a decay.

        It must be as far from the nearest point, or the secant between them would be mostly noise.
        """
        near = self._nearest(points)
        log = near.log if near and abs(near.log - self._aim) <= _NEAR else self._aim
        bottom, top = sorted((self._aim, log))
        likelier = [x for x in points if x.log - top >= min(_FLANKS[0], -top / 3)]
        rarer = [x for x in points if bottom - x.log >= _FLANKS[0]]
        return [likelier[-1] if likelier else None, rarer[0] if rarer else None]

    def _missing_flank(self, points: list[_Point]) -> float | None:
        offsets = min(_FLANK, -self._aim * 2 / 3), -_FLANK
        for flank, offset in zip(self._flanks(points), offsets, strict=True):
            if flank is None or _FLANKS[1] < abs(flank.log - self._aim) < math.inf:
                height = self._height_at(points, self._aim + offset)
                if not any(each.asked <= height <= each.height for each in points):
                    return height
        return None

    def _decay(self, points: list[_Point], point: _Point) -> tuple[float, float]:
        """How fast the log falls at a point, from secants to its flanks, and the relative error."""
        ends = [x for x in self._flanks(points) if x and x.log > -math.inf and x != point]
        if not ends:
            return 0.0, math.inf
        lengths = np.array([each.height - point.height for each in ends])
        secants = np.array([point.log - each.log for each in ends]) / lengths
        # With these weights it is that of the parabola through the three.
        weights = 1 / abs(lengths) / np.sum(1 / abs(lengths))
        decay = float(min(weights @ secants, _STEEPEST * abs(secants).min()))
        noise = [
            *(weights / lengths * [x.error for x in ends]),
            weights @ (1 / lengths) * point.error,
        ]
        # The gap between the secants gives an allowance for curvature. With one, a fifth is
        # allowed.
        bend = np.ptp(secants) / 4 if len(ends) > 1 else 0.2 * decay
        return decay, math.hypot(*noise, bend) / abs(decay) if decay else math.inf

    def _height_at(self, points: list[_Point], log: float) -> float:
        """Guess the height at which the log of the probability has this value.

        Minus the log is taken to be a power of the distance from the usual height, fitted to two
        points. The guess is kept inside the bracket that the points give.
        """
        usual = self._usual
        low = next((x for x in points[::-1] if x.log > log), None)
        high = next(
            (x for x in points if x.log <= log and not (low and x.height < low.height)), None
        )
        usable = [x for x in points if x.height > usual and -math.inf < x.log < -0.02]
        floor = low.height if low else -math.inf
        ceiling = (
            high.asked if high else usual + _FURTHEST_GUESS * (max(floor, self._first) - usual)
        )
        if not low and ceiling <= usual + 1e-3 * (self._first - usual):
            return float(usual - 2 * max(usual - ceiling, 0))
        if not low and high and high.asked < high.height:  # the last guess fell between two atoms
            return float(usual)
        guess = (max(floor, usual) + ceiling) / 2
        if usable:
            first, *others = sorted(usable, key=lambda x: abs(math.log(x.log / log)))
            # Noise can put two near levels out of order, and then they give no power.
            falls = ((x, (first.log - x.log) * np.sign(x.height - first.height)) for x in others)
            other = next((x for x, fall in falls if fall > _FLANKS[0]), None)
            # With one point, the power is put between an exponential tail's and a Gaussian one's.
            power = 1.5
            if other:
                spans = (other.height - usual) / (first.height - usual)
                power = np.clip(math.log(other.log / first.log) / math.log(spans), 0.05, 20)
            # Far beyond what is known, the power may be another.
            wanted = log if high else max(log, 4 * first.log - 3)
            guess = usual + (first.height - usual) * (wanted / first.log) ** (1 / power)
        if not high:
            return float(np.clip(guess, floor + 0.01 * (floor - usual), ceiling))
        # The guess keeps off the ends, so that the bracket always shrinks.
        margin = (0.02 if high.log > -math.inf else 0.3) * (
            ceiling - max(floor, min(usual, ceiling))
        )
        return float(np.clip(guess, floor + margin, ceiling - margin))

    def _curve_gaps(self, points: list[_Point]) -> list[float]:
        """Heights at which the curve needs a point."""
        widest = max(-self._aim / _CURVE_STEPS, _CURVE_GAP)
        logs = [0.0, *sorted((x.log for x in points if x.log > self._aim - _NEAR), reverse=True)]
        wanted = [
            a + (b - a) / math.ceil((a - b) / widest)
            for a, b in itertools.pairwise(logs)
            if a - b > 1.3 * widest
        ]
        heights = [self._height_at(points, log) for log in wanted]
        step = self._spacing(points)
        return [
            height
            for height in heights
            if height > self._usual
            and not any(
                x.asked - step <= height <= x.height
                for x in points
                if x.an_atom or x.log == -math.inf
            )
        ]


def _points(known: Mapping[float, Progress]) -> list[_Point]:
    """In order, one to a height. Of several runs at one height, the most precise counts."""
    runs: dict[float, list[_Point]] = {}
    for key, each in known.items():
        height = (*each.trial, key)[0]
        error = math.sqrt(each.covariance[0, 0])
        point = _Point(key, key, height, bool(each.trial), float(each.log_means[0]), error, each)
        runs.setdefault(height, []).append(point)
    return [
        attrs.evolve(min(same, key=lambda x: x.error), asked=min(x.key for x in same))
        for _, same in sorted(runs.items())
    ]


def _rises(points: list[_Point]) -> list[tuple[_Point, _Point]]:
    """The pairs whose higher point was found to be likelier, beyond any doubt from their errors."""
    pairs = itertools.combinations((each for each in points if each.log > -math.inf), 2)
    return [(a, b) for a, b in pairs if b.log - a.log > _CONTRADICTS * math.hypot(a.error, b.error)]


def _contradiction(low: _Point, high: _Point, sign: float) -> str:
    return (
        f"The level {sign * high.height:.6g} was found to be likelier than "
        f"{sign * low.height:.6g}, which cannot be. One of the two has missed a way there, so the "
        "interval takes in both. Confirm the answer with the algorithm cooling."
    )


def _unseen(point: _Point, sign: float) -> tuple[str, ...]:
    failure = point.progress.failure
    return (
        f"No path was found to get beyond the level {sign * point.key:.6g}, so the probability "
        "there was taken to be 0. If a path can, the answer may be too near. "
        + first_sentence(failure or "None of its replicates did"),
    )
