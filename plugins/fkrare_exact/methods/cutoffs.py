"""Where a diffusion on a line can be cut off, on a side that has no barrier.

A *cutoff* stands beyond every start and threshold, where a path's chance to get there in time is
lost in round-off. One that does get there stops the run. If instead the drift carries paths off,
the cutoff stands where their chance to return is as small, and they fail at it.
"""

import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_exact.methods.blocks import motion_of
from fkrare_exact.regions import fates
from fkrare_exact.regions.conditions import Inapplicable
from fkrare_exact.regions.geometry import Barrier

_NEGLIGIBLE, _BEYOND_FLOATS = 45.0, 1500.0
"""Minus the logs of probabilities: one lost in round-off, and one far below the least float."""
_ROOM = 2.0
"""A cutoff's least distance, in ranges of a random start, which a twist draws from its tails."""
_MOST_TRIALS, _JUMPS = 3000, 200
"""The most steps of a walk, and how many jumps are drawn to see how far one goes."""
_ENERGIES = np.append(0.0, np.geomspace(1e-2, 1e5, 36))
"""The values of E times the horizon, over which `_walk` maximises."""


@attrs.frozen
class _Waypoint:
    """A place, and minus the log of the chance to get out to it, and to get back from it."""

    place: float
    outward: float
    back: float


def cut_off(problem: fk.Problem, gap: tuple[Barrier, Barrier], starts: Floats) -> list[Barrier]:
    """The gap's two ends, with a cutoff for each that is missing."""
    known = [*starts, *(each.place for each in gap if each.fate)]
    return [
        end if end.fate else _cutoff(problem, float(outermost(known)), side, _ROOM * np.ptp(starts))
        for end, side, outermost in zip(gap, (-1, 1), (min, max), strict=True)
    ]


def _cutoff(problem: fk.Problem, place: float, side: int, room: float) -> Barrier:
    """Walk out from `place`, down if `side` is -1 and up if 1, until a cutoff may stand."""
    jumps = problem.dynamics.shocks is not None
    wanted = False
    # A target at the horizon is no barrier, so the walk starts from its outermost edge.
    if problem.at_horizon:
        waypoints = itertools.takewhile(
            lambda x: x.outward < _BEYOND_FLOATS, _walk(problem, place, side)
        )
        wanted = _in_target(problem, place)
        for waypoint in waypoints:
            if _in_target(problem, waypoint.place) != wanted:
                place = waypoint.place
                wanted = not wanted
    if jumps:
        place = _after_jumps(problem, place, side)
    cutoff = None
    for waypoint in _walk(problem, place, side):
        if waypoint.outward > _NEGLIGIBLE:
            cutoff = Barrier(waypoint.place, fates.CUT_OFF)
        elif waypoint.back > _NEGLIGIBLE and not (jumps or wanted):
            cutoff = Barrier(waypoint.place, fates.FAILED)
        if cutoff and (abs(waypoint.place - place) > room or waypoint.outward > 10 * _NEGLIGIBLE):
            break
    if cutoff is None:
        raise Inapplicable(
            f"paths are not kept from going {'up' if side > 0 else 'down'} to where the drift and "
            "the noise cannot be fitted (add a barrier on that side)"
        )
    return cutoff


def _in_target(problem: fk.Problem, place: float) -> bool:
    assert problem.horizon is not None
    try:
        return problem.contains(problem.reach, _state(problem, place), problem.horizon)
    except fk.FkrareError:
        return False


def _walk(problem: fk.Problem, place: float, side: int) -> Iterator[_Waypoint]:
    """Step outward, for as long as the drift is finite and the noise positive.

    With unit noise and an outward drift a, the least action to cover a distance within a time T is
    the greatest, over E, of the integral of sqrt(a^2 + 2E) - a, less ET.
    """
    time = problem.horizon or math.inf
    energies = _ENERGIES / time
    spent = _ENERGIES if time < math.inf else 0.0
    actions = np.zeros(len(energies))
    back = 0.0
    stride = 1e-3 * min(math.sqrt(time), 1e3)
    if (near := _coefficients(problem, place)) is None:
        return
    for _ in range(_MOST_TRIALS):
        step = side * stride * near[1]
        far = _coefficients(problem, place + step)
        outward = float(np.max(actions - spent))
        growth = math.inf if far is None else math.log(far[1] / near[1])
        pulls = [0.0] if far is None else [b / s / s * step for b, s in (near, far)]
        # A step is halved if the noise changes by a fifth, or the action by much, along it.
        if abs(growth) > 0.2 or max(map(abs, pulls)) > 1 + max(outward, back) / 20:
            stride /= 2
            continue
        assert far is not None
        # After Lamperti's transform, these are the step's length and the integral of a over it.
        length = abs(step) / math.sqrt(near[1] * far[1])
        rise = (sum(pulls) - growth) / 2
        actions += np.sqrt(rise * rise + 2 * energies * length * length) - rise
        place = place + step
        near = far
        back = max(back + 2 * rise, 0.0)
        if not 0 < abs(step) < 1e100 or place + step == place:
            return
        stride = min(
            1.5 * stride, math.sqrt(time * (1 + outward)) / 4 + abs(rise) * time / length / 20
        )
        # Steep places that come and go each take time, but are no lasting obstacle.
        actions[0] = max(actions[0] - max(2 * rise, 0.0), 0.0)
        yield _Waypoint(place, float(np.max(actions - spent)), back)


def _coefficients(problem: fk.Problem, place: float) -> tuple[float, float] | None:
    motion = motion_of(problem)
    state = _state(problem, place)
    try:
        with np.errstate(all="ignore"):
            drift = float(np.sum(problem.evaluate(motion.drift, state)))
            noise = float(np.linalg.norm(problem.evaluate(motion.noise, state)))
    except fk.FkrareError:
        return None
    return (drift, noise) if abs(drift) < math.inf and 1e-150 < noise < math.inf else None


def _after_jumps(problem: fk.Problem, place: float, side: int) -> float:
    """Where a path is after more long jumps in a row than it can be expected to make."""
    shocks = problem.dynamics.shocks
    rng = np.random.default_rng(0)
    assert shocks is not None
    jump = problem.bound(shocks.jump)

    def moves() -> Floats:
        ends = [jump.evaluate(_state(problem, place), 0.0, rng).item() for _ in range(_JUMPS)]
        outward: Floats = side * (np.array(ends) - place)
        return outward

    if (first := moves()).max() <= 0:
        return place
    time = problem.horizon if problem.horizon and problem.horizon < math.inf else 0.0
    count = time * max(problem.evaluate(shocks.rate, _state(problem, place)).item(), 0.0)
    # This is the net travel of `count` jumps in units of the longest, plus two standard deviations
    # of their number, plus a margin.
    in_a_row = 5 + 2 * math.sqrt(count) + count * max(first.mean(), 0.0) / first.max()
    for _ in range(min(math.ceil(in_a_row), _JUMPS)):
        place += side * max(moves().max(), 0.0)
    return place


def _state(problem: fk.Problem, place: float) -> Floats | float:
    return np.array([place]) if problem.state_shape else place
