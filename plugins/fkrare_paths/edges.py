"""The edges of a diffusion's domain: flat faces at which its noise vanishes, or is undefined.

Square-root noise has them. They are found by trying the noise along each axis from the start.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Numeric
from fkrare_paths.motion import diffusion_of, plain_drift, plain_noise, variance_along

_SCANNED = np.geomspace(1e-2, 1e3, 11)
"""The distances from the start at which to look, in units of that coordinate's size."""
_MOST_SCANNED, _MOST_TRIED = 16, 1000
"""Numbers of coordinates. Above the first only round numbers are tried, and above the second
none."""
_HALVINGS = 64
"""Of the bisection. They are more than the 53 bits of a float."""
_FADED = 1e-2
"""At an edge some entry of the noise falls below this share of its size inside. Otherwise undefined
noise is taken for a fault of the model."""


@attrs.frozen(eq=False)
class Edge:
    """The domain has ``normal @ state >= offset``.

    Attributes
    ----------
    normal : array
        It points inward, and has the shape (size,).
    vanishes : bool
        Whether no noise acts across it. If some does, as in a chemical Langevin equation, it
        reflects.
    closed : bool
        Whether the noise is undefined beyond it. If not, the drift may carry a path over it.
    absorbs : bool
        Whether it is in `reach` or `before`.
    depth : float
        The gap of the start.
    """

    normal: Floats
    offset: float
    vanishes: bool
    closed: bool
    absorbs: bool
    depth: float

    def gap(self, state: Array) -> Array:
        return self.along(state) - self.offset

    def along(self, vector: Array) -> Array:
        (used,) = np.nonzero(self.normal)
        return cast(Array, np.sum(self.normal[used] * vector[used]))

    def placed(self, state: Array, gap: Numeric, when: Numeric) -> Array:
        """The state, moved along the normal to that gap. On an axis this has no round-off."""
        (used,) = np.nonzero(self.normal)
        moved = state.copy()
        if len(used) == 1:
            moved[used] = (gap + self.offset) * self.normal[used]
        else:
            # A margin of about two ulps keeps round-off from leaving the state outside.
            change = gap + 4e-16 * np.sum(abs(state[used])) - self.gap(state)
            moved[used] = state[used] + change * self.normal[used] / (self.normal @ self.normal)
        return np.where(when & (self.normal != 0), moved, state)


def mirrored(here: fk.Position, edges: tuple[Edge, ...], end: Array) -> Array:
    """The end, reflected in any closed edge that it is beyond."""
    closed = [edge for edge in edges if edge.closed]
    for edge in closed:
        end = edge.placed(end, -edge.gap(end), edge.gap(end) < 0)
    if all(np.count_nonzero(edge.normal) == 1 for edge in closed):
        return end
    # In a corner, one reflection may undo another.
    inside = np.all(np.stack([edge.gap(end) >= 0 for edge in closed]))
    return np.where(inside, end, np.ravel(here.state))


def edges_of(problem: fk.Problem) -> tuple[Edge, ...]:
    """The distinct edges that a search finds. Constant noise has none."""
    if not callable(diffusion_of(problem).noise) or problem.state_size > _MOST_TRIED:
        return ()
    found: dict[tuple[float, ...], Edge] = {}
    with contextlib.suppress(fk.ProblemError, ValueError), np.errstate(all="ignore"):
        for edge in _Search(problem).edges():  # compiling the step will say what is wrong
            found.setdefault((*edge.normal.round(6), round(edge.offset, 6)), edge)
    return tuple(found.values())


class _Search:
    """Scans each axis both ways from the start, and bisects where the noise stops."""

    def __init__(self, problem: fk.Problem) -> None:
        self._problem = problem
        self._start = np.ravel(problem.example_state())
        # Noise that is 0 at the start, in place or in time, is seldom 0 a little later.
        self._time = 0.37 * min(problem.horizon or 1.0, 1e3)
        drift = plain_drift(problem, self._start, self._time)
        self._scales = np.where(self._start == 0, 1.0, abs(self._start))
        self._inner = self._start + 1e-3 * np.sign(drift) * (self._start == 0)
        if self._noise(self._inner) is None:
            self._inner = self._start
        self._usual = plain_noise(problem, self._inner, self._time)
        regions = (each for each in (problem.reach, problem.before) if isinstance(each, fk.Region))
        self._round = [0.0, 1.0, *(x for each in regions for x in each.gap if math.isfinite(x))]

    def edges(self) -> Iterator[Edge]:
        for axis in range(len(self._start)):
            for side in (-1, 1):
                place = self._first_outside(self._inner, axis, side)
                if place is not None and (edge := self._edge(axis, side, place)):
                    yield edge

    def _noise(self, state: Floats) -> Floats | None:
        """None where it is undefined."""
        try:
            noise = plain_noise(self._problem, state, self._time)
        except fk.ProblemError:
            return None
        return None if np.isnan(noise).any() else noise

    def _is_inside(self, state: Floats, axis: int, place: float) -> bool:
        noise = self._noise(_with(state, axis, place))
        return noise is not None and bool(np.any(noise[axis]) or not np.any(self._usual[axis]))

    def _first_outside(self, state: Floats, axis: int, side: int) -> float | None:
        """Where the domain ends along an axis, downward if `side` is -1. None if it does not."""
        inside = float(state[axis])
        scale = self._scales[axis]
        far = inside + side * scale * _SCANNED[: len(_SCANNED) * (len(state) <= _MOST_SCANNED)]
        places = [*far, *(x + side * k * 1e-12 * scale for x in self._round for k in (0, 1))]
        for outside in sorted((x for x in places if side * (x - inside) > 0), reverse=side < 0):
            if not self._is_inside(state, axis, outside):
                break
            inside = outside
        else:
            return None
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if self._is_inside(state, axis, middle) else (inside, middle)
            )
        # The edge is one of the two, or between them, and is likely to be a round number.
        slack = abs(outside - inside) + 2 * np.spacing(abs(inside))
        rounded = (float(round(inside, digits)) for digits in range(-3, 30))
        for place in (x for x in rounded if abs(x - inside) <= slack):
            if self._noise(_with(state, axis, place)) is not None:
                return place + 0.0  # never -0.0
        return inside

    def _edge(self, axis: int, side: int, place: float) -> Edge | None:
        """The edge there, if it is flat and the noise vanishes across it or is undefined beyond."""
        problem = self._problem
        point = _with(self._inner, axis, place)
        noise = self._noise(point)
        normal = self._normal(axis, side, place)
        if noise is None or normal is None:
            return None
        if self._inner[axis] != place and not (abs(noise) < _FADED * abs(self._usual)).any():
            return None
        across, usual = (variance_along(normal, each) for each in (noise, self._usual))
        beyond = _with(point, axis, place + side * 1e-6 * self._scales[axis])
        closed = self._noise(beyond) is None
        vanishes = bool(across <= _FADED**2 * usual)
        if not (closed or vanishes):
            return None
        state = point.reshape(problem.state_shape)[()]
        watched = None if problem.at_horizon else problem.reach, problem.before
        absorbs = any(problem.contains(region, state, self._time) for region in watched)
        offset = float(normal @ point)
        return Edge(normal, offset, vanishes, closed, absorbs, float(normal @ self._inner) - offset)

    def _normal(self, axis: int, side: int, place: float) -> Floats | None:
        """The inward normal, from how the edge moves with the other coordinates.

        It is None if a second difference shows the edge to be curved.
        """
        normal: Floats = -side * (np.arange(len(self._start)) == axis).astype(float)
        if place == 0 or len(normal) > _MOST_SCANNED:
            return normal
        for other in np.flatnonzero(normal == 0).tolist():
            nudge = 0.01 * min(self._scales[other], abs(place - self._inner[axis]) or 1.0)
            states = (_with(self._inner, other, self._inner[other] + k * nudge) for k in (1, 2))
            near, far = (self._first_outside(state, axis, side) for state in states)
            if near is None or far is None or abs(far - 2 * near + place) > 1e-9 * abs(place):
                return None
            normal[other] = side * float(f"{(near - place) / nudge:.9g}")
        return normal


def _with(state: Floats, axis: int, place: float) -> Floats:
    moved = state.copy()
    moved[axis] = place
    return moved
