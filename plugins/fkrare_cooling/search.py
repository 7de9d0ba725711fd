"""The search: it heats the noise until the event is common, and finds rungs that lead back."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Indices
from fkrare_cooling.ensemble import BIN, Ensemble, bins_of
from fkrare_cooling.routes import has_one_route
from fkrare_cooling.rungs import Paths, Rung

MOVES = 3
"""The Metropolis steps of each path on each rung. With fewer, a population falls behind."""
_RENEWAL, _MOST_MOVES = 0.3, 9
"""Moves that have had to be very small are more, so that their sizes add up to the first number."""
_HOTTER, _HOTTEST = 1.5, 40.0
"""The ratio of the heats that are tried, and their limit, at which any draw takes any value."""
_COMMON = 0.05
"""A heat at which this share of the paths hit is hot enough."""
_SURVIVAL = 0.45
"""The share of a rung's paths that the next one aims to hold."""
_LONGER = 100
"""A hot path is given up at this many times the longest plain one's length, plus its square."""
_MOST_STALLS = 10
"""The search gives up after so many rungs in a row that got no further."""
_FEWEST, _SPAN = 30, 15
"""A rung has from 2 / rel_error paths to the second number times that, but at least the first."""
_ERRORS = 0.005, 0.02
"""The errors that a search is sized for. A slow model may have a smaller one."""
_EFFORT, _DEARER = 1e8, 4
"""A search for an error of 2% takes so many nominal nanoseconds, or up to this many times more to
have those paths."""
_LONG, _DEAR = 100, 1e9
"""Once cooling has taken both so many rungs and so many nominal nanoseconds, it goes on only while
its end is in sight."""
_HURRIED = 0.05
"""The survival on the ladder of levels that is then climbed instead."""
_NOT_FOUND = (
    "No path to `reach` was found, even with the noise amplified. Check that it can be entered. If "
    "it can, give the problem an `importance` that grows on the way there."
)
_BENEFIT = 2.0
"""An audit allows for a route to be likelier than its search found, by so many standard errors of
a route that had only one bin."""
_USUAL_RUNGS = 30
"""The rungs that a search is expected to take, until it knows better."""


@attrs.frozen(eq=False)
class Descent:
    """What a search found.

    Attributes
    ----------
    rungs : tuple
        From the hottest to the cold one. Each has its `heat`, and the `steps` that a path may take.
    samples : tuple of Tapes
        For each rung, tapes whose paths it holds. The last are paths to the event, among which
        the lesser routes have more than their share.
    log_probability : float
        A rough estimate, which is more often too low than too high.
    variance, effort, length : float
        For one path on each rung: what independent ones would give the estimate's log, their cost,
        and the most numbers on a mean tape.
    log_weights : array
        Those that give the last sample the law of the paths to the event, roughly.
    is_thorough : bool
        False if cooling stalled or was too dear, and the score that led instead may hide a route.
    lags : bool
        Whether plain cooling loses much of the probability. Levels of the score found far more, or
        a route passes through a window that hot paths overshoot.
    """

    rungs: tuple[Rung, ...] = ()
    samples: tuple[fk.Tapes, ...] = ()
    log_probability: float = 0.0
    variance: float = 0.0
    effort: float = 0.0
    length: float = 1.0
    log_weights: Floats = attrs.field(factory=lambda: np.zeros(0), repr=False)
    is_thorough: bool = True
    lags: bool = False

    def for_audit(self, most: int, rng: np.random.Generator) -> fk.Tapes:
        """Paths to the event by their weights, but with the benefit of the doubt for light ones.

        A route that had few paths on the way may be weighed far too low. So each path also counts
        as much as it could plausibly weigh, up to the mean weight.

        Parameters
        ----------
        most : int
            The most that are wanted.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Tapes
            Those of the paths. Some may be repeated.
        """
        count = len(self.log_weights)
        logs = self.log_weights - np.logaddexp.reduce(self.log_weights) + math.log(count)
        doubt = _BENEFIT * math.sqrt(self.variance / BIN)
        odds = np.exp(logs) + np.exp(np.minimum(logs + doubt, 0))
        rows = fk.resampler("systematic").resample(odds / odds.sum(), min(count, most), rng)
        return self.samples[-1][rows]


@attrs.frozen(eq=False)
class _Search:
    """A search under way, with its last rung's paths. 1 / heat^2 is next to rise by `cooling`."""

    found: Descent
    rung: Rung
    paths: Paths
    ensemble: Ensemble
    cooling: float = 0.0
    stalls: int = 0

    @property
    def is_over(self) -> bool:
        return self.rung.heat == 1 and self.rung.level == math.inf


def descend(kernel: fk.Pilot, rng: np.random.Generator, name: str = "search") -> Descent:
    """Search for the paths to the event, with as many as suit the kernel's `rel_error`.

    Parameters
    ----------
    kernel : Kernel
        The problem's kernel. Its backend must be `taped`.
    rng : numpy.random.Generator
        The source of all the randomness.
    name : str, optional
        What a checkpoint knows the search by, if a pilot makes several.

    Returns
    -------
    Descent
        The rungs, and tapes from each.

    Raises
    ------
    SimulationError
        If no path to the target is found, or `max_time` leaves no time to find one.
    """
    taped = fk.TapedKernel(kernel)
    slow = kernel.execution == "uncompiled"
    begun: _Search = kernel.iterate(name, lambda x: None if x else _heated(kernel, taped, rng), rng)
    climbed = None if slow else _climbed(kernel, rng, name)
    # Heat does little for many likely outcomes in a row, and the way may then be too long to cool.
    predicted = climbed.effort * math.log(_HURRIED, _SURVIVAL) * MOVES * _FEWEST if climbed else 0
    is_too_long = predicted > _DEAR and not begun.paths.ends.reached.any()
    cooled = None if is_too_long else _finished(kernel, begun, rng, name)
    if cooled and climbed:
        # A path that any change upsets is hard to cool, and the estimate is then far too low.
        least = climbed.log_probability - 3 * math.sqrt(climbed.variance / _FEWEST / MOVES)
        if least > cooled.log_probability:
            return attrs.evolve(cooled, log_probability=least, lags=True)
    if found := cooled or climbed or (slow and _climbed(kernel, rng, name)):
        return found
    raise fk.SimulationError(_NOT_FOUND)


def _climbed(kernel: fk.Pilot, rng: np.random.Generator, name: str) -> Descent | None:
    """By levels of the score alone, with no heat and no moves."""
    paths = Rung().play(fk.TapedKernel(kernel), fk.TapedKernel(kernel).blank(_FEWEST * MOVES, rng))
    begun = _Search(Descent(is_thorough=False), Rung(), paths, Ensemble.even(len(paths)))
    found = _finished(kernel, begun, rng, name)
    return found and attrs.evolve(found, is_thorough=has_one_route(kernel.problem))


def _finished(
    kernel: fk.Pilot, begun: _Search, rng: np.random.Generator, name: str
) -> Descent | None:
    """None if it stalls, or if its paths fall so far behind that cooling makes no headway."""
    taped = fk.TapedKernel(kernel)
    began = kernel.effort

    def advance(search: _Search | None) -> _Search | None:
        if search is None:
            return begun
        found = search.found
        is_dear = found.is_thorough and len(found.rungs) > _LONG and kernel.effort - began > _DEAR
        if search.is_over or (is_dear and _is_far(found.rungs)) or search.stalls > _MOST_STALLS:
            return None
        exponent = found.log_probability / math.log(10)
        kernel.report(f"{name}: at the heat {search.rung.heat:.3g}, near 1e{exponent:.1f}")
        _check_time(kernel)
        return _next_rung(kernel, taped, search, rng)

    last: _Search = kernel.iterate(name, advance, rng)
    if not last.is_over:
        return None
    return attrs.evolve(last.found, samples=(*last.found.samples[:-1], last.paths.tapes))


def _is_far(rungs: tuple[Rung, ...]) -> bool:
    """Whether twice as many again would not get to the end, at the pace of their second half."""
    now, halfway = rungs[-1].heat ** -2, rungs[len(rungs) // 2].heat ** -2
    return 1 - now >= 4 * (now - halfway)


def _check_time(kernel: fk.Pilot) -> None:
    if kernel.time_left < 0:
        raise fk.TimeLimitError(
            "max_time ran out in the search for paths to `reach`. Allow more time."
        )


def _next_rung(
    kernel: fk.Pilot, taped: fk.TapedKernel, search: _Search, rng: np.random.Generator
) -> _Search:
    found = search.found
    earlier = search.rung
    began = kernel.effort
    ensemble = search.ensemble
    if earlier.level < math.inf:
        paths = search.paths
        cooling = earlier.heat**-2 / 2
        if found.rungs:
            paths = attrs.evolve(earlier, level=math.inf).play(taped, paths.tapes.changed(rng))
        survival = _SURVIVAL if found.is_thorough else _HURRIED
        rung = attrs.evolve(earlier, level=_next_level(paths, survival))
    else:
        rung, paths, cooling = _cooler(taped, search, rng)
        paths, ensemble = _with_lost_bins(taped, search, rung, paths, rng)
    is_rescued = ensemble.rescues > search.ensemble.rescues
    (kept,) = np.nonzero(rung.holds(paths))
    stalls = (search.stalls + 1) * (rung.heat == earlier.heat and rung.level <= earlier.level)
    if not len(kept):
        return attrs.evolve(search, stalls=_MOST_STALLS + 1)
    share = len(kept) / len(paths)
    done = len(found.rungs)
    rungs = max(done + (1 - rung.heat**-2) / cooling * (earlier.level == math.inf), _USUAL_RUNGS)
    resized = done and found.is_thorough
    count = _affordable(kernel, found.effort / done, rungs) if resized else len(paths)
    parents, ensemble = ensemble.renewed(paths, kept, count, rng)
    is_rescued = is_rescued[parents]
    if rung.level < math.inf:  # to cut off what they read beyond the level
        originals, parents = np.unique(parents, return_inverse=True)
        paths = rung.play(taped, paths.tapes[originals])
    paths = paths[parents]
    moves = int(np.clip(_RENEWAL / rung.sizes[0], MOVES, _MOST_MOVES))
    for _ in range(moves * found.is_thorough):
        paths, accepted, renews = rung.moved(taped, paths, rng)
        rung = rung.tuned(paths, accepted, renews)
    problem = kernel.problem
    if problem.process.discrete_time and not problem.at_horizon and found.is_thorough:
        horizon = problem.horizon or math.inf
        longest = horizon if horizon < math.inf else paths.ends.times.max()
        paths = rung.shifted(taped, paths, longest, rng) if longest > 1 else paths
    few = paths.tapes[rng.permutation(count)[: max(_FEWEST, count // 8)]]
    warm = 1.0
    if rung.heat < earlier.heat:  # some of its paths may be outside the earlier rung
        inside = earlier.holds(earlier.play(taped, paths.tapes.changed(rng))) | is_rescued
        ensemble = ensemble.enlarged(inside)
        warm = (inside.sum() + 1) / (count + 1)
    found = Descent(
        (*found.rungs, rung),
        (*found.samples, few),
        ensemble.log_total,
        found.variance + 1 / share + 1 / warm - 2,
        found.effort + (kernel.effort - began) / count,
        max(found.length, few.lengths.sum() / len(few)),
        ensemble.log_weights,
        found.is_thorough,
        ensemble.overshoots,
    )
    return _Search(found, rung, paths, ensemble, cooling, stalls)


def _cooler(
    taped: fk.TapedKernel, search: _Search, rng: np.random.Generator
) -> tuple[Rung, Paths, float]:
    """A cooler rung that holds enough of the paths, those paths on it, and the next `cooling`."""
    cooling = search.cooling
    for _ in range(_MOST_STALLS):
        rung = attrs.evolve(search.rung, heat=min(search.rung.heat**-2 + cooling, 1.0) ** -0.5)
        paths = rung.play(taped, search.paths.tapes.changed(rng))
        share = rung.holds(paths).mean()
        # The log of the share is about proportional to the cooling.
        cooling *= math.log(_SURVIVAL) / math.log(np.clip(share, _SURVIVAL**4, _SURVIVAL**0.5))
        if share >= _SURVIVAL / 2:
            break
    return rung, paths, cooling


def _with_lost_bins(
    taped: fk.TapedKernel, search: _Search, rung: Rung, paths: Paths, rng: np.random.Generator
) -> tuple[Paths, Ensemble]:
    """Rescue the bins that cooling has emptied, with paths near theirs that the new rung holds."""
    bins = bins_of(search.paths, np.arange(len(paths)), len(paths))
    ensemble = search.ensemble
    for rescue in (_scaled, _jostled):
        (lost,) = np.nonzero(~np.isin(bins, bins[rung.holds(paths)]))
        if len(lost):
            others, log_weights = rescue(taped, search, rung, lost, rng)
            (found,) = np.nonzero(log_weights > -math.inf)
            rows = np.arange(len(paths))
            rows[lost[found]] = len(paths) + found
            paths = Paths.concatenate([paths, others])[rows]
            ensemble = ensemble.rescued(lost[found], log_weights[found], rescue is _scaled)
    return paths, ensemble


def _scaled(
    taped: fk.TapedKernel, search: _Search, rung: Rung, lost: Indices, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    """With tapes that go up as the heat goes down. A weight is 0 if that has not helped.

    A hot path through a narrow window misses it when cooled, however likely that route still is.
    """
    tapes, log_weights = search.paths.tapes[lost].scaled(search.rung.heat / rung.heat)
    others = rung.play(taped, tapes.changed(rng))
    # Those that the hotter rung holds too are counted already.
    new = ~search.rung.holds(search.rung.play(taped, others.tapes.changed(rng)))
    helps = new & rung.holds(others) & (log_weights > math.log(_SURVIVAL) * _MOST_STALLS)
    return others, np.where(helps, np.minimum(log_weights, 0), -math.inf)


def _jostled(
    taped: fk.TapedKernel, search: _Search, rung: Rung, lost: Indices, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    """The same, from several moves of each. The few copies on a long route may all be unlucky."""
    tries = math.ceil(MOVES * _FEWEST / len(lost))
    others, held, _ = rung.moved(taped, search.paths[lost.repeat(tries)], rng)
    held = held.reshape(len(lost), tries)
    with np.errstate(divide="ignore"):
        log_weights = np.log(held.sum(axis=1) / (tries + 1))
    return others[tries * np.arange(len(lost)) + held.argmax(axis=1)], log_weights


def _affordable(kernel: fk.Pilot, effort: float, rungs: float) -> int:
    """How many paths a rung has, if each takes this effort and the search has so many rungs."""
    roughest = 1 if kernel.execution == "uncompiled" else _ERRORS[1]
    fewest = 2 / np.clip(kernel.rel_error, _ERRORS[0], roughest)
    paid = _EFFORT * fewest / 100 / rungs / (effort + 1)
    return max(int(np.clip(paid, min(_DEARER * paid, fewest), _SPAN * fewest)), _FEWEST)


def _next_level(paths: Paths, survival: float) -> float:
    closeness = np.where(paths.ends.reached, math.inf, paths.closeness)
    level = np.quantile(closeness, 1 - survival, method="higher")
    if level <= closeness.min() < closeness.max():
        level = closeness[closeness > level].min()
    return float(level)


def _heated(kernel: fk.Pilot, taped: fk.TapedKernel, rng: np.random.Generator) -> _Search:
    """Paths at the least heat that makes hits common, or else at that which does best."""
    rung = Rung()
    count = _affordable(kernel, math.inf, 1)
    best = None
    merit = (0.0, -math.inf)
    while rung.heat < _HOTTEST and merit[0] < _COMMON:
        _check_time(kernel)
        began = kernel.effort
        paths = rung.play(taped, taped.blank(count, rng))
        if rung.heat == 1:
            rung = attrs.evolve(
                rung, steps=_LONGER * (_LONGER + paths.tapes.lengths.sum(axis=1).max())
            )
        # A few hits may be luck, and then the score judges.
        hits = paths.ends.reached.sum()
        own = (
            hits * (hits > 2) / count,
            np.quantile(paths.closeness, 1 - 2 * _COMMON, method="higher"),
        )
        if best is None or own[0] > _HOTTER * merit[0] or (not merit[0] and own > merit):
            best = _Search(Descent(), rung, paths, Ensemble.even(count))
            merit = own
        elif merit[0]:
            break
        count = 2 * _affordable(kernel, MOVES * (kernel.effort - began) / count, _USUAL_RUNGS)
        rung = attrs.evolve(rung, heat=rung.heat * _HOTTER)
    assert best is not None
    return best
