"""A network in training. Each round tries it, and fits it to where the trial found it wanting."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_cooling import Descent
from fkrare_learning import audit, trials
from fkrare_learning.evidence import Comparing, scatter
from fkrare_learning.experts import Experts, Steps
from fkrare_learning.features import Features
from fkrare_learning.fitting import Evidence, Fit
from fkrare_learning.layer import HiddenLayer
from fkrare_learning.network import ValueNetwork
from fkrare_learning.proposal import INPUTS
from fkrare_learning.scaling import Scaling
from fkrare_learning.scores import Scores
from fkrare_learning.tracks import Tracks
from fkrare_learning.trials import TrialResult
from fkrare_learning.window import MOST_COPIES, Window

_NUMBERS = 2e6
"""The most numbers in one set of tracks, which is then 16 MB."""
_STATES, _HOT_RUNGS = 2000, 4
"""How many states of cold paths are kept, and as many from so many of the hotter rungs."""
_ROAMING = 3
"""Hot paths that need not hit go on for this many times the length of a cold one."""
_FIRST_STEPS, _STEPS = 8, 3
"""The steps of the fit at first, and in each round."""
_HOPE, _LEAST_HOPE = 0.7, 0.1
"""Each round, the weight of the hot paths' contrasts falls by the first, until it is the second.

They overrate every route that hot paths take. An overrated route is soon tried and put right, where
an underrated one never is."""
_AHEAD, _UNDERRATED = 8, 10
"""Hot states are tried for that part of a path's length, and that part of them are fitted more."""
_DOUBT = 3.0
"""The standard errors by which a search's answer may be off."""
_KEPT = 0.7
"""Once the fit has settled, this share of a round's evidence is remembered in the next."""
_STRAYS = 0.05
"""How many of a path's steps come from the wide law that bounds the weights."""
_STOPS, _UPDATES = 300, 1000
"""The most stops at the window on a usual path, and the most times that its twist is worked out."""
LONGEST = 20 * _STOPS
"""A poor network may hold paths in a loop, so a replicate is given so many stops at most."""
_TRIAL = 5e6
"""The nominal nanoseconds for each of a trial's two samples."""
_FIT = 3e7
"""About the nominal nanoseconds that the arithmetic of a round takes."""
FIRST_COPIES, _GROWTH = 5, 3
"""A young network could make the window explode, so its limit on copies grows round by round. It
falls again after a trial that was cut short, which says little of the answer."""


@attrs.define(eq=False)
class Training:
    """It holds no kernel and no generator, so that a checkpoint can hold it.

    Attributes
    ----------
    tapes : Tapes
        The cooled paths that it learns from.
    hot, roaming : Particles
        States of hot paths that hit, and of ones that need not. They take routes that the cold ones
        may have lost.
    contrasts, hot_contrasts : Evidence
        Those of the two kinds of path.
    limits : array of shape (2,)
        The logs of the least and the most that the answer can be, by the search and the trials.
    leasts : list of float
        The log of a lower bound on the answer, from each trial so far that had hits.
    verdicts : list of TrialResult
        Of each round's network, since paths were last added.
    round_cost : float
        The effort of the last round.
    """

    comparing: Comparing
    fit: Fit
    experts: dict[str, Experts]
    tapes: fk.Tapes
    hot: fk.Particles
    roaming: fk.Particles
    contrasts: Evidence
    hot_contrasts: Evidence
    limits: Floats
    leasts: list[float]
    verdicts: list[TrialResult] = attrs.Factory(list)
    rounds: int = 0
    round_cost: float = _FIT
    _audited: int = trials.FEWEST
    _copies: int = FIRST_COPIES
    _tried: tuple[Tracks, Floats, fk.Particles] = attrs.field(init=False)
    """The last trial's cooled paths, the urgency of their states, and states of its own paths."""

    @classmethod
    def begun(
        cls,
        kernel: fk.Kernel,
        scores: Scores,
        descents: list[Descent],
        leasts: list[float],
        rng: np.random.Generator,
    ) -> "Training":
        """With a first fit to the contrasts alone, and its trial.

        It takes the cold paths of the first search only, and the hot ones of all.
        """
        descent = descents[0]
        tapes = descent.samples[-1]
        length = length_of(kernel, tapes)
        cold = _plain_tracks(kernel, tapes, length)
        warm = [x for each in descents for x in _hot_tracks(kernel, each, cold.stride)]
        hot = _states_of(warm, rng)
        roaming = _roaming(kernel, descent, cold.stride, length, rng)
        near = cold.particles[cold.sample(_STATES, rng)]
        if not len(near):  # the paths hit at their start, so any other state must serve
            near = kernel.start(_STATES, rng)
        features, numbers = Features.suited(kernel, scores, near, cold, rng)
        moved = kernel.step(near, 2, rng)
        scatter(moved, kernel.problem, rng)
        scaling = Scaling.of(
            features, numbers, fk.Particles.concatenate([near, moved[moved.running]]), hot, roaming
        )
        comparing = Comparing(scaling, length, descent.log_probability)
        # As a first guess, the value rises evenly as the gap closes.
        gaps = scaling(cold.particles[cold.is_first])[0], -scaling.centre[0] / scaling.spread[0]
        slope = descent.log_probability / max(np.median(gaps[0]) - gaps[1], 1) * bool(gaps[1])
        value = -slope * gaps[1] or descent.log_probability / 2
        layer = HiddenLayer.sloping(len(scaling.centre) + 1, value, slope, rng)
        fit = Fit(layer, -descent.log_probability)
        experts = {site: Experts.plain(kernel.draws) for site in ("start", "step") if kernel.draws}
        contrasts = [comparing.contrasts(kernel, each, rng) for each in ([cold], warm)]
        spread = _DOUBT * math.sqrt(descent.variance / len(tapes))
        limits = descent.log_probability + np.array([-spread, spread])
        made = cls(
            comparing,
            fit,
            experts,
            tapes,
            hot,
            roaming,
            contrasts[0],
            contrasts[1],
            limits,
            [*leasts],
        )
        # Plain draws of a random start say nothing of the mean of h over it.
        anchors = [] if callable(kernel.problem.start) else [comparing.anchor(kernel, rng, 0.5)]
        fit.improve(Evidence.joined([*contrasts, *anchors]), _FIRST_STEPS)
        made._fit_experts(kernel, rng)
        made._try(kernel, rng)
        return made

    def include(self, kernel: fk.Kernel, descent: Descent, rng: np.random.Generator) -> None:
        """Learn from another search's paths too, from now on."""
        self.tapes = fk.Tapes.concatenate([self.tapes, descent.samples[-1]])
        cold = _plain_tracks(kernel, self.tapes, self.comparing.length)
        warm = _hot_tracks(kernel, descent, cold.stride)
        roaming = _roaming(kernel, descent, cold.stride, self.comparing.length, rng)
        self.hot = fk.Particles.concatenate([self.hot, _states_of(warm, rng)])
        self.roaming = fk.Particles.concatenate([self.roaming, roaming])
        self.verdicts = []
        self.contrasts = self.comparing.contrasts(kernel, [cold], rng)
        self.hot_contrasts = self.comparing.contrasts(kernel, warm, rng)
        self.experts = {site: Experts.plain(kernel.draws) for site in self.experts}
        self._fit_experts(kernel, rng)
        self._try(kernel, rng)

    def improve(self, kernel: fk.Kernel, rng: np.random.Generator) -> None:
        """One round."""
        began = kernel.effort
        twisted = kernel.twisted(self.verdicts[-1].network)
        (cold, urgency, visited), comparing = self._tried, self.comparing
        # With no hit to confirm it, the search's answer may be far off, and the fit knows better.
        is_confirmed = bool(self.leasts)
        # Until then nothing holds the values down, and guesses at far states would raise them all.
        hot = fk.Particles.concatenate([self.hot, *[self.roaming] * is_confirmed])
        elsewhere = [hot, _underrated(twisted, hot, comparing.length, rng), visited]
        equations = comparing.equations(twisted, self.fit.layer, cold, urgency, elsewhere, rng)
        # A fit that has risen as far as the search allows is held there, until a hit shows more.
        is_free = not is_confirmed and comparing.log_probability < self.limits[1]
        anchor = comparing.anchor(twisted, rng, is_free * np.ptp(self.limits) / 2 / _DOUBT)
        evidence = [*equations, self.contrasts, anchor]
        if (hope := _HOPE ** len(self.verdicts)) > _LEAST_HOPE:
            evidence.append(
                attrs.evolve(self.hot_contrasts, weights=hope * self.hot_contrasts.weights)
            )
        self.fit.improve(Evidence.joined(evidence), _STEPS, _KEPT * (hope < _KEPT**3))
        self._fit_experts(kernel, rng)
        if not is_confirmed:
            answer = float(
                np.clip(trials.predicted(kernel.twisted(self._network), rng), *self.limits)
            )
            self.comparing = attrs.evolve(comparing, log_probability=answer)
        self.rounds += 1
        self._try(kernel, rng)
        self.round_cost = kernel.effort - began + _FIT

    def note(self, verdict: TrialResult) -> None:
        """Hold the trials against what this one shows the answer to be at least."""
        if (least := verdict.log_bound(-trials.SURE)) > -math.inf:
            self.leasts.append(least)
        self.verdicts = [each.against(self.leasts) for each in self.verdicts]

    @property
    def _network(self) -> ValueNetwork:
        scaling = self.comparing.scaling
        layer = self.fit.layer
        length = self.comparing.length
        numbers = {**scaling.numbers, "bounds": scaling.bounds}
        numbers |= {"weights": scaling.undone(layer.weights), "outputs": layer.outputs}
        for site, experts in self.experts.items():
            numbers |= experts.numbers(site)
        floor = _STRAYS / length
        hold = math.ceil(length / _UPDATES)
        return ValueNetwork(
            scaling.features, numbers=numbers, floor=floor, hold=hold, negligible=math.inf
        )

    def _try(self, kernel: fk.Kernel, rng: np.random.Generator) -> None:
        network, comparing = self._network, self.comparing
        twisted = kernel.twisted(network)
        began = kernel.effort
        stride = stride_for(comparing.length)
        window = Window(comparing.log_probability, stride, self._copies, LONGEST)
        cold = Tracks.of(twisted, some(self.tapes, self._audited, rng), window.stride)
        log_sizes = audit.log_sizes(twisted, window, cold, rng)
        affordable = int(_TRIAL * len(log_sizes) / (kernel.effort - began))
        self._audited = min(max(affordable, trials.FEWEST), _STATES // _HOT_RUNGS)
        verdict, visited = trials.tried(kernel, network, window, _TRIAL, rng)
        self.verdicts.append(attrs.evolve(verdict, log_sizes=audit.known(log_sizes)))
        self.note(verdict)
        self.limits = self.limits + max(verdict.log_least - self.limits[0], 0)
        grown = self._copies * _GROWTH if verdict.is_whole else self._copies // _GROWTH
        self._copies = min(max(grown, FIRST_COPIES), MOST_COPIES)
        self.comparing = attrs.evolve(comparing, log_probability=self.verdicts[-1].log_probability)
        self._tried = cold, trials.urgency_of(cold, log_sizes), visited

    def _fit_experts(self, kernel: fk.Kernel, rng: np.random.Generator) -> None:
        """To the draws of cooled paths, which a twisted kernel keeps in its particles' memory."""
        if not self.experts:
            return
        own = kernel.backend.memory
        width = 2 * kernel.draws + INPUTS
        columns = self.hot.table.shape[1] + width
        tapes = some(self.tapes, math.ceil(_NUMBERS / columns / self.comparing.length), rng)
        cold = Tracks.of(kernel.twisted(self._network), tapes, 1)
        record = cold.particles.memory[:, own : own + width]
        # What matters in a step is how far it took the path, and the last one took it all the way.
        rises = np.where(cold.left > 0, abs(np.diff(cold.values, prepend=0)), math.inf)
        for site, rows in (("start", cold.is_first), ("step", ~cold.is_first)):
            self.experts[site].fit(Steps.sampled(record[rows], rises[rows], rng), rng)


def length_of(kernel: fk.Kernel, tapes: fk.Tapes) -> float:
    """The mean number of steps in their paths."""
    work = kernel.work
    fk.TapedKernel(kernel).play(tapes)
    return max((kernel.work - work) / len(tapes), 1)


def stride_for(length: float) -> int:
    return math.ceil(length / _STOPS)


def _underrated(
    twisted: fk.Kernel, states: fk.Particles, length: float, rng: np.random.Generator
) -> fk.Particles:
    """Those from which twisted paths soon gain much, so that the value there is too low."""
    count = min(_STATES, math.ceil(_NUMBERS / length))
    firsts = twisted.step(twisted.adopt(states[rng.permutation(len(states))[:count]]), 1, rng)
    firsts = firsts[firsts.running]
    firsts.log_weights[:] = 0
    ends = twisted.step(firsts, math.ceil(length / _AHEAD), rng)
    values = np.where(ends.running, ends.memory[:, -1], np.where(ends.reached, 0, -math.inf))
    gains = values + ends.log_weights - firsts.memory[:, -1]
    return firsts[np.argsort(-gains)[: len(gains) // _UNDERRATED]]


def some(tapes: fk.Tapes, count: int, rng: np.random.Generator) -> fk.Tapes:
    return tapes[rng.permutation(len(tapes))[:count]]


def _plain_tracks(kernel: fk.Kernel, tapes: fk.Tapes, length: float) -> Tracks:
    columns = fk.TapedKernel(kernel).play(tapes[:1]).ends.table.shape[1]
    return Tracks.of(kernel, tapes, math.ceil(length * len(tapes) * columns / _NUMBERS))


def _hot_tracks(kernel: fk.Kernel, descent: Descent, stride: int) -> list[Tracks]:
    first = next(k for k, rung in enumerate(descent.rungs) if rung.level == math.inf)
    chosen = np.linspace(first, len(descent.rungs) - 1, _HOT_RUNGS + 2)[1:-1].astype(int)
    pairs = ((descent.samples[k], descent.rungs[k]) for k in chosen)
    return [Tracks.of(kernel, tapes, stride, rung.heat, rung.steps) for tapes, rung in pairs]


def _roaming(
    kernel: fk.Kernel, descent: Descent, stride: int, length: float, rng: np.random.Generator
) -> fk.Particles:
    """States of the hottest paths, whether or not those hit.

    A route of many stages may be rare at every heat but the lowest, so that no search keeps it.
    Some of these states lie on it all the same, and the equations there find its value.
    """
    tapes = fk.TapedKernel(kernel).blank(len(descent.samples[-1]), rng)
    return _states_of(
        [Tracks.of(kernel, tapes, stride, descent.rungs[0].heat, _ROAMING * length)], rng
    )


def _states_of(sets: list[Tracks], rng: np.random.Generator) -> fk.Particles:
    count = _STATES // len(sets)
    return fk.Particles.concatenate([each.particles[each.sample(count, rng)] for each in sets])
