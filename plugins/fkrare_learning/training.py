"""A network in training: the paths that it twists, and its fit to them."""

import functools
import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning import moves, spare_time, survey
from fkrare_learning.departures import OVERESTIMATE, Departures
from fkrare_learning.ensemble import Ensemble
from fkrare_learning.fitting import Evidence, Fit
from fkrare_learning.kinds import Floats
from fkrare_learning.layer import Layer
from fkrare_learning.network import Network
from fkrare_learning.opening import Opening
from fkrare_learning.plan import Plan, frozen
from fkrare_learning.returns import Returns, ceilings
from fkrare_learning.scores import Scores
from fkrare_learning.sides import Sides
from fkrare_learning.trees import Tree, log_sum

_PARTICLES, _FEWEST_PARTICLES, _GENERATIONS = 300, 60, 20
"""The usual and the least size of a round, and its resamplings along a typical path."""
_HOLDS = 1000
"""How many times along a path the gradient of a diffusion's twist is computed."""
_TEMPER = 0.4
"""An exploring twist is weaker by this part. At a half, a barrier would be flat."""
_IMPARTIAL, _TELLING = 0.85, 12.0
"""The strength of the twist that searches all sides alike. Its tree is ignored if its variance is
over the second number times a good one."""
QUIET = 0.03
"""A tree that finds less than this share of the probability underrated has found nothing new."""
_STATES, _REMEMBERED, _ENDS = 1400, 200, 300
"""How many states a fit has equations at, keeps from each tree for bounds, and has at the
horizon."""
_JUMPS_WEIGHT, _RUNS_WEIGHT, _ENDS_WEIGHT = 0.03, 0.003, 30.0
"""The weight of a whole path's equations against its targets, if they are exact and if they are
sampled; and the weight of the values at the horizon against the exact equations."""
_RAMP, _LONGEST_RAMP = 1.5, 6
"""The equations' weight grows by this factor in each fit, so many times at most. The nearer the fit
is to the truth, the less their false solutions attract it."""
_GOOD_VARIANCE = 2.5
"""A relative variance that is good enough, if the estimate will be quick."""
_RAISED = 1.0
"""A value counts as raised if it rose by this many nats more than the mean."""
_FLUKE = 10.0
"""Nats. By Markov's inequality, under one estimate in 20,000 is too high by this much."""
_LATE = 0.5
"""Time is used once the event is seen this far toward the horizon."""


@attrs.frozen(eq=False)
class Round:
    """A network, and the tree that it twisted.

    Attributes
    ----------
    underrated : float
        The share of the probability that the tree found the network to rate far too low.
    step_cost : float
        The cost of one step, in nominal nanoseconds.
    """

    number: int
    exploring: bool
    network: Network
    layer: Layer
    tree: Tree
    underrated: float
    step_cost: float

    @property
    def cost(self) -> float:
        """Steps times relative variance. A small tree cannot show a variance to be near 0."""
        judged = self.tree.hits and not self.exploring
        return self.tree.mean_steps * (self.tree.variance + 0.02) if judged else math.inf


class Training:
    """The state of learning. `rounds` decides when to `sample`, to search and to `improve`.

    Attributes
    ----------
    log_probability : float
        The highest estimate so far.
    length : float
        The steps of a typical hit.
    overlooked : float
        The underrated share that the last search of the random starts found. No round can see it.
    """

    overlooked = 0.0

    def __init__(self, kernel: fk.Kernel, scores: Scores, rng: np.random.Generator) -> None:
        self._kernel, self._rng, opening = kernel, rng, Opening.of(kernel, scores, rng)
        (tree, guess), rare = opening.first_paths(rng), opening.paths_from_rare_starts(rng)
        self._departures = Departures.of(opening, tree.log_probability, rng)
        self._timeless = bool(self._departures and self._departures.timeless)
        self._scaling, self._guess, layer = opening.begin(tree, guess, rng, timeless=self._timeless)
        self.log_probability, self.length = tree.log_probability, tree.quantile(tree.steps)
        self.rounds, self._ramp, self._estimates = 0, 0, [tree.log_probability]
        self._variance, self._floors = math.inf, list[float]()
        self._budget, self._step_cost = opening.budget, kernel.effort / max(kernel.work, 1)
        # The anchor is the latest tree that got to the target well. `_trees` has the recent ones,
        # and `_elsewhere` those of searches that found something.
        self._fit, self._anchor = Fit(layer), self._returns(tree)
        self._trees, self._elsewhere = [self._anchor], list[Returns]()
        self._sides, self._impartiality = Sides.of(kernel, scores), 1.0
        self._survey: survey.Survey | None = None
        self._remembered = opening.wandered, opening.wandered.log_weights - 2.0
        # If every likelihood ratio is 1, the process cannot be twisted and is only split.
        self._twisted = bool(tree.log_ratios[tree.edges[1] :].any())
        self._jumps = moves.Jumps.of(kernel.problem, scores)
        if self._departures:
            self._include(self._departures.tree)
        if rare:
            self._include(rare)
        self.improve()

    @property
    def nonlinear(self) -> bool:
        return self._fit.layer.nonlinear

    @property
    def good_variance(self) -> float:
        """A relative variance to aim for. With no twist it grows with rarity, as in splitting."""
        return _GOOD_VARIANCE * (1 if self._twisted else 2 * self._depth)

    @property
    def is_near(self) -> bool:
        """Whether the fit is nearly good. Until then it pays to fit longer to fewer paths."""
        return self._variance < 4 * self.good_variance

    @property
    def usual(self) -> float:
        """Estimates are often too low and seldom too high: this is the second highest of late.

        Earlier ones count too, less their noise, or it would follow a fit that loses its way.
        """
        if not self.rounds:
            return self.log_probability
        late, ever = np.sort(self._estimates[-6:]), np.sort([-math.inf] * 2 + self._floors)
        return float(max(late[-2:][0], ever[-2], self.log_probability - _FLUKE))

    @property
    def round_cost(self) -> float:
        """Nominal nanoseconds, as the lanes count them, for the next round and its fit."""
        sampling = self._ensemble(1.0).size * self.length * self._step_cost
        return 1.5 * sampling + 3e7 + 500.0 * len(self._fit.layer.flat) ** 2

    @property
    def _depth(self) -> float:
        return max(-self.log_probability, 1.0)

    @property
    def _least(self) -> float:
        return self._departures.least(self.usual) if self._departures else -math.inf

    @property
    def _stride(self) -> int:
        return math.ceil(self.length / _GENERATIONS)

    def _read(self, particles: fk.Particles) -> tuple[Floats, Floats]:
        return self._scaling.read(particles, self.log_probability)

    def _returns(self, tree: Tree) -> Returns:
        return Returns(tree, *self._read(tree.particles))

    def _network(self, strays: float, factor: float = 1.0, layer: Layer | None = None) -> Network:
        """The network with its values times `factor`, as a twist.

        `strays` is the chance that a stride has a move which ignores the twist.
        """
        network = (layer or self._fit.layer).put_in(self._scaling, factor)
        if self._departures:
            network = network.having(least=np.array([factor * self._least]))
        spans = spare_time.stand_ins(
            self._kernel.problem, self._anchor.tree, waits=bool(self._departures)
        )
        if self._scaling.timed and spans is not None:
            network = network.having(stand_ins=spans)
        return attrs.evolve(
            network, floor=strays / self._stride, hold=math.ceil(self.length / _HOLDS)
        )

    def sample(self, *, exploring: bool) -> Round:
        """Run one round. An exploring one has a weaker twist, under which paths stray further."""
        kernel, layer = self._kernel, self._fit.layer
        # For a very small probability, even a slightly weaker twist spreads the weights widely.
        factor = 1 - exploring * _TEMPER * min(1, 4 / math.sqrt(self._depth))
        network = self._network(0.4 if exploring else 0.03, factor)
        began, work = kernel.effort, kernel.work
        ensemble, twisted = self._ensemble(factor), kernel.twisted(network)
        if exploring and self._departures:
            tree = self._departures.explore(ensemble, twisted, self._rng)
        else:
            tree = ensemble.run(twisted, self._rng)
        self._step_cost = (kernel.effort - began) / max(kernel.work - work, 1)
        self.rounds += 1
        self._variance = self._variance if exploring else tree.variance
        self._keep(tree, OVERESTIMATE * bool(exploring and self._departures))
        if tree.hits and not exploring and tree.log_probability > self.usual - 5:
            self.length = max(tree.quantile(tree.steps), 1)
        return Round(
            self.rounds, exploring, network, layer, tree, self.underrated_by(layer), self._step_cost
        )

    def survey(self) -> None:
        """Search the state space under a very weak twist. All later fits use what it finds."""
        factor = 1 - survey.TEMPER * min(1, 6 / math.sqrt(self._depth))
        twist, ensemble = self._network(0.4, factor), self._ensemble(factor)
        self._survey = survey.Survey.of(
            self._kernel, twist, ensemble, self._stride, self.log_probability, self._rng
        )

    def seek_sides(self) -> None:
        """Seek the target's sides that no tree has entered. All later fits use any that matter."""
        trees = [each.tree for each in self._trees]
        for tree in self._sides.seek(trees, self.usual, self._rng) if self._sides else ():
            self._include(tree)

    def missed_sides(self, found: Round) -> float:
        """The share of the answer in sides of the target that a round's estimate would miss."""
        if not self._sides:
            return 0.0
        self.seek_sides()

        plan = attrs.evolve(Plan.of(found.tree, found.step_cost, 1.0), paths=1)
        twisted = self._kernel.twisted(frozen(found.network, found.tree, 1.0))
        run = functools.partial(plan.run, twisted, rng=self._rng)
        if share := self._sides.missed(run, self._budget / 2):
            self._impartiality /= 10  # the sides differ, and the fit must be free to say so
        return share

    def look_around(self) -> float:
        """Search all sides, times and starts alike, as the fit may have come to favour some.

        It gives the share of the answer that the fit then underrates. If that is large enough to
        be a finding, all later fits use it.
        """
        sides, times, starts = self._all_sides(), self._depart(), self._all_starts()
        shares = [self._finding(tree) if tree else 0.0 for tree in (sides, times, starts)]
        self.overlooked = shares[-1]
        return max(shares)

    def _finding(self, tree: Tree) -> float:
        """The share that a search's tree finds underrated. If that is large, the tree is kept."""
        found, level = self._returns(tree), max(self.usual, tree.log_probability)
        values = self._values(self._fit.layer, found.features)
        share = found.underrated(
            values, found.targets(self._fit.layer(found.features), level), level
        )
        if share >= QUIET:
            self._include(tree)
        return share

    def _depart(self) -> Tree | None:
        again = self._departures and Departures.of(self._departures.opening, self.usual, self._rng)
        return again.tree if again else None

    def _all_starts(self) -> Tree | None:
        if not callable(self._kernel.problem.start):
            return None
        twisted, flat = (self._kernel.twisted(self._network(0.4, factor)) for factor in (1.0, 0.0))
        return survey.neglected_starts(twisted, flat, self._ensemble(1.0), self.usual, self._rng)

    def _include(self, tree: Tree) -> None:
        """Make a search's tree a part of all later fits."""
        self._elsewhere.append(self._returns(tree))
        self.log_probability = max(self.log_probability, tree.log_probability)

    def _all_sides(self) -> Tree | None:
        """For a curved target, a tree under a twist that favours none of its sides."""
        known, scaling = self._anchor, self._scaling
        if not scaling.network.scores.is_curved:
            return None
        layer = self._fit.layer.impartial(known.features[known.tree.particles.running], scaling)
        twist = self._network(0.4, _IMPARTIAL, layer)
        tree = self._ensemble(_IMPARTIAL).run(self._kernel.twisted(twist), self._rng)
        return tree if tree.variance <= _TELLING * self.good_variance else None

    def _ensemble(self, factor: float) -> Ensemble:
        stride, length, exploring = self._stride, int(self.length), factor < 1
        # Short paths have few generations, and can afford more particles in each.
        most = _PARTICLES * (1 if self.nonlinear else 2 / 3) * max(_GENERATIONS / (length + 4), 1)
        path = length * self._step_cost
        size = int(np.clip(self._budget / (1 + (not self.is_near)) / path, _FEWEST_PARTICLES, most))
        return Ensemble(
            size=size,
            # Short at first, to see the edge of `before`, and long at last, to outlast a well.
            stride=lambda steps: min(1 + length // 200 + steps, max(stride, steps // 10)),
            exploring=0.75 if exploring else 0.4,
            budget=max(self._budget, size * path / 2),  # or dear paths would be dropped half way
            scale=1 / factor,
            patience=int(2 * length + 20 if exploring else 0.7 * length),
            rise=max(1.0, 1.5 * self._depth / _GENERATIONS),
            ceiling=self.log_probability + 1,
        )

    def _keep(self, tree: Tree, overestimate: float) -> None:
        """Take in a round's tree, whose estimate may be too high by `overestimate` nats."""
        self._estimates.append(tree.log_probability - overestimate)
        self._floors.append(tree.log_probability - overestimate - 2 * tree.noise)
        self.log_probability = max(self.log_probability, tree.log_probability)
        latest, horizon = self._returns(tree), self._scaling.network.horizon
        # A tree that got to the target stays in the fit, or a bad round could lose the way there.
        if tree.log_probability > self.usual - 1.5 and tree.hits >= 20:
            self._anchor = latest
        recent = [*self._trees[-2:], latest]
        self._trees = recent if self._anchor in recent else [self._anchor, *recent[1:]]
        kept = self._rng.permutation(np.flatnonzero(tree.particles.running))[:_REMEMBERED]
        self._remembered = (
            fk.Particles.concatenate([self._remembered[0], tree.particles[kept]]),
            np.append(self._remembered[1], tree.log_weights[kept]),
        )
        times = tree.particles.times
        if horizon and not (self._scaling.timed or self._timeless):
            last = tree.quantile(times, 0.95) if tree.hits else np.quantile(times, 0.8)
            if last > _LATE * horizon:
                self._use_time()
        latest, level = self._trees[-1], max(self.usual, tree.log_probability)
        self._latest_targets = latest.targets(self._fit.layer(latest.features), level), level

    def _use_time(self) -> None:
        self._scaling = attrs.evolve(self._scaling, timed=True)
        trees = {each: self._returns(each.tree) for each in self._trees}
        self._trees, self._anchor = list(trees.values()), trees[self._anchor]
        self._elsewhere = [self._returns(each.tree) for each in self._elsewhere]
        self._fit.layer = self._widened(self._fit.layer)

    def _widened(self, layer: Layer) -> Layer:
        """The same function, of the features that are now used."""
        return layer.padded(self._anchor.features.shape[1])

    def _values(self, layer: Layer, features: Floats) -> Floats:
        """The values with their lower bound. That is too high near the horizon, so no target has
        it.
        """
        return np.maximum(self._widened(layer)(features), self._least)

    def underrated_by(self, layer: Layer) -> float:
        """The share of the probability that a layer rates far too low, by the latest tree."""
        latest = self._trees[-1]
        return latest.underrated(self._values(layer, latest.features), *self._latest_targets)

    def raised_over(self, layer: Layer) -> float:
        """The share of the likely paths' time that the fit now rates well above a layer."""
        latest = self._trees[-1]
        running, layers = latest.tree.particles.running, (self._fit.layer, layer)
        new, old = (np.minimum(self._values(each, latest.features[running]), 0) for each in layers)
        logs = latest.tree.log_weights[running] + new
        shares = np.exp(logs - log_sum(logs))
        return float(shares[new - old > _RAISED + shares @ (new - old)].sum())

    def go_back(self, to: Round | None) -> None:
        """Undo a fit that lost the way, as the equations' false solutions can make it do.

        With no round to go back to, it begins again from the first guess.
        """
        self._fit.layer = attrs.evolve(
            self._widened(to.layer if to else self._guess), nonlinear=self.nonlinear
        )
        self._fit.damping, self._ramp = max(self._fit.damping, 0.1), min(self._ramp, 0) - 3

    def improve(self, *, with_units: bool = False) -> None:
        """Fit the layer to the last trees. From `with_units` on, its units are fitted too."""
        self._fit.layer = attrs.evolve(self._fit.layer, nonlinear=self.nonlinear or with_units)
        self._ramp = min(self._ramp + self.nonlinear, _LONGEST_RAMP)
        found, pieces = self._moves()
        weight = (_JUMPS_WEIGHT if self._jumps else _RUNS_WEIGHT) * _RAMP**self._ramp
        remembered, log_weights = self._remembered
        successes = self._survey.successes if self._survey else None
        evidence = Evidence(
            [*self._elsewhere, *self._trees],
            found,
            weight * max(pieces, 30) ** 2,  # at worst, the residuals along a path all add up
            self._ends(),
            weight * _ENDS_WEIGHT,
            (self._read(remembered)[0], ceilings(log_weights, self.log_probability) + 0.5),
            self._read(successes)[0] if successes else self._anchor.features[:0],
            self.log_probability,
            self._scaling.partial.astype(float) * self._impartiality,
        )
        self._fit.improve(evidence, 4 if self.is_near else 6, self._rng)

    def _ends(self) -> tuple[Floats, Floats]:
        """Features and values at the horizon. Only exact equations need these to be added."""
        horizon = self._scaling.network.horizon if self._jumps else None
        pairs = []
        for each in self._trees:
            there = (each.tree.particles.times >= (horizon or math.inf)) & (each.ends > -math.inf)
            pairs.append((each.features[there], each.ends[there]))
        features, values = map(np.concatenate, zip(*pairs, strict=True))
        kept = self._rng.permutation(len(values))[:_ENDS]
        return features[kept], values[kept]

    def _moves(self) -> tuple[moves.Moves, float]:
        """The equations, and how many of them a path is made of."""
        if not self._twisted:  # the runs would be too noisy, and their noise would flatten the fit
            return moves.Moves.none(self._anchor.features.shape[1]), 1.0
        kernel, rng = self._kernel, self._rng
        trees = [each.tree for each in (*self._elsewhere, *self._trees, self._survey) if each]
        count = int(_STATES * (1 if self._jumps else 0.6)) // len(trees)
        picks = [(each, each.sample_by_error(count, self.log_probability, rng)) for each in trees]
        particles = moves.on_the_way(kernel.twisted(self._network(0.3)), picks, rng)
        if self._jumps:
            if self._scaling.timed:
                spare_time.scatter(particles, kernel.problem, rng)
            return self._jumps.equations(particles, self._scaling, self._fit.layer), self.length
        if self._scaling.timed:
            late = spare_time.at_the_last_minute(kernel.problem, self._anchor.tree, rng)
            particles = fk.Particles.concatenate([particles, *late])
        # Over a run the twist should do about as much as the noise, or the noise would dominate.
        steps = math.ceil(self.length / (3 * max(self._depth, 10)))
        kernels = kernel.twisted(self._network(1e-6)), kernel
        found = moves.runs(kernels, particles, steps, self._read, self._fit.layer, rng)
        return found, self.length / steps
