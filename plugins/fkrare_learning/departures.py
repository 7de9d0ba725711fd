"""A long horizon: the way to the target may be taken at any time, and each time is a route.

A fit can come to push at some times only. Its paths then say nothing of the others, and the
estimate lacks their share. So paths also depart from the plain process, at times that are spread
over the horizon, under a guess that pushes alike at all of them.
"""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.ensemble import Ensemble
from fkrare_learning.kinds import Floats
from fkrare_learning.opening import Opening, depends_on_time
from fkrare_learning.scores import REACH
from fkrare_learning.trees import Tree, log_sum

_WANDERERS, _ROOTS = 64, 400
"""How many plain paths are run to the horizon, and how many roots are drawn from their states."""
_STOPS = 32
"""The plain paths are recorded whenever their steps have grown by one part in this many."""
_SPREADING = 2.6
"""Over 4 times the lag, the variance of a change grows 4-fold for a random walk, and not at all for
a stationary process that has mixed. This ratio divides the two."""
_BRIEF = 0.5
"""A share of the horizon. A way to the target that takes longer leaves little choice of time."""
_EARLY = 0.1
"""A share of the horizon. Earlier departures may belong to a transient, such as an outbreak."""
_MARGIN = 1.5
"""Nats by which the least value is below what waiting is worth, or paths would wait too long."""
_STRIDES, _GENERATIONS = 14, 30
"""The resamplings on the way to the target, and the most in an exploring round."""
OVERESTIMATE = 1.0
"""Nats by which an estimate from departures may be too high."""
_SUDDEN = 0.01
"""A share of the horizon. With a way as short as this, as when reliable parts fail together, hits
are counted far more often than `OVERESTIMATE` allows for, and the count is divided out."""
_SURPRISING, _CONTRADICTING = 3.0, 2.0
"""Nats. Departures that are the first number above the estimate so far are run again, and give way
to the second run if that is lower by the second number. Honest trees differ by about one nat."""
_NEGLIGIBLE, _MUCH = 5e-3, 0.1
"""Shares of the answer. If waiting has under the first, departures are not used. If it has over the
second, and the model does not depend on time, the fit ignores time."""
_HARDEST_PUSH = 3.0
"""A guess may put the start at most this many times as far down as the log of the answer."""


@attrs.frozen(eq=False)
class Departures:
    """A tree of paths that depart at all times, whose weights are shares of the answer.

    Attributes
    ----------
    opening : Opening
        It has the roots, which are the states of departure.
    part : float
        The share of the horizon that the way to the target takes.
    log_waiting : float
        The log of the probability of the departures that come after a wait.
    timeless : bool
        Whether the way is the same at nearly all times. A fit without time then has no gaps.
    """

    opening: Opening
    tree: Tree
    horizon: float
    part: float
    log_waiting: float
    timeless: bool

    @classmethod
    def of(
        cls, opening: Opening, log_probability: float, rng: np.random.Generator
    ) -> "Departures | None":
        """The departures, or None unless the event can be waited for and waiting matters."""
        first = cls._sampled(opening, log_probability, rng)
        if not first or first.tree.log_probability < log_probability + _SURPRISING:
            return first
        # One plain path that strayed far can make the tree a hundred times too high. `least` would
        # then lie above the answer, and leave the first part of the way with no twist at all.
        second = cls._sampled(opening, log_probability, rng)
        lower = second and second.tree.log_probability < first.tree.log_probability - _CONTRADICTING
        return second if lower else first

    @classmethod
    def _sampled(
        cls, opening: Opening, log_probability: float, rng: np.random.Generator
    ) -> "Departures | None":
        problem = opening.kernel.problem
        if not problem.horizon or problem.at_horizon:
            return None
        if not len(roots := _roots(opening, problem.horizon, rng)):
            return None
        opening = attrs.evolve(opening, roots=roots)
        if not (tree := opening.paths_by_gap(_HARDEST_PUSH * max(-log_probability, 5), rng)):
            return None
        # Slower hits have waited against the push, so they are few and heavy, and tell nothing.
        lags = _lags(tree, problem.horizon)
        if not (brief := tree.particles.reached & (lags > 0) & (lags < _BRIEF)).any():
            return None
        logs = np.where(brief, tree.log_weights, -math.inf)
        part = attrs.evolve(tree, log_weights=logs).quantile(lags)
        tree = _spread(tree, part, problem.horizon)
        late = tree.particles.times[tree.roots] > max(part, _EARLY) * problem.horizon
        log_waiting = log_sum(tree.log_weights[brief & late])
        if (log_share := log_waiting - log_probability) < math.log(_NEGLIGIBLE):
            return None
        timeless = log_share > math.log(_MUCH) and not depends_on_time(problem)
        return cls(opening, tree, problem.horizon, part, log_waiting, timeless)

    def least(self, log_probability: float) -> float:
        """A lower bound on the values, from what waiting is worth if the answer is about this."""
        own = self.tree.log_probability
        return self.log_waiting + max(log_probability - own, -OVERESTIMATE) - _MARGIN

    def explore(self, usual: Ensemble, twisted: fk.Kernel, rng: np.random.Generator) -> Tree:
        """In place of an exploring round from the start, whose strides would outlast the way."""
        stride = max(math.ceil(self.tree.quantile(self.tree.steps) / _STRIDES), 1)
        ensemble = attrs.evolve(
            usual, roots=self.opening.roots, stride=lambda _: stride, generations=_GENERATIONS
        )
        return _spread(ensemble.run(twisted, rng), self.part, self.horizon)


def _lags(tree: Tree, horizon: float) -> Floats:
    """The time since each particle's root, as a part of the horizon."""
    return (tree.particles.times - tree.particles.times[tree.roots]) / horizon


def _spread(tree: Tree, part: float, horizon: float) -> Tree:
    """Turn weights that are averages over the time of departure into sums over it.

    A root stands for all departures within `part` of the horizon, or within its own path's duration
    if that is longer. A hit is then counted once from the roots just before it, and again from all
    earlier ones whose paths waited: 1 + log(longest / part) times in all, if the longest hit took
    that part of the horizon.
    """
    spans = np.maximum(_lags(tree, horizon), part)
    if part < _SUDDEN:
        spans = spans * (1 + math.log(spans[tree.particles.reached].max(initial=part) / part))
    return attrs.evolve(tree, log_weights=tree.log_weights - np.log(spans))


def _roots(opening: Opening, horizon: float, rng: np.random.Generator) -> fk.Particles:
    """States of the plain process at times that are uniform up to the horizon, with their weights.

    There are none unless the process looks stationary. If it adds up its past, time spent waiting
    is lost.
    """
    kernel, began = opening.kernel.twisted(opening.network), opening.kernel.effort
    stops, steps = [kernel.start(_WANDERERS, rng)], 0
    while stops[-1].running.any() and kernel.effort - began < opening.budget:
        stops.append(kernel.step(stops[-1], stride := 1 + steps // _STOPS, rng))
        steps += stride
    seen = fk.Particles.concatenate(stops)
    times = seen.times.reshape(len(stops), -1)
    # A recorded state stands for the time until the next one of its path.
    spans = np.diff(times, axis=0, append=times[-1:]).ravel() / horizon
    logs = np.where(seen.running, seen.log_weights + np.log(spans), -math.inf)
    if (total := log_sum(logs)) == -math.inf or not _is_stationary(opening, seen):
        return seen[:0]
    roots = seen[fk.resampler("systematic").resample(np.exp(logs - total), _ROOTS, rng)]
    roots.log_weights[:] = total - math.log(_WANDERERS)
    return roots


def _is_stationary(opening: Opening, seen: fk.Particles) -> bool:
    """Whether plain paths' gaps to the target stop spreading, by their variogram at two lags."""
    network, going = opening.network, seen[seen.running]
    gaps = network.scores.gap(network.values(going.states, going.times), REACH)
    owners, grid = np.flatnonzero(seen.running) % _WANDERERS, np.linspace(0, seen.times.max(), 17)
    masks = (owners == each for each in np.unique(owners))
    paths = np.array([np.interp(grid, going.times[each], gaps[each]) for each in masks])
    short, long = (np.var(paths[:, lag:] - paths[:, :-lag], axis=0).mean() for lag in (2, 8))
    return bool(long <= _SPREADING * short)
