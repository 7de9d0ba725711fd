"""The first paths to the target, before anything has been learned.

The process is twisted by a multiple of a first guess, and the multiple is raised until some paths
arrive. The guess is the user's importance if there is one, and then the gap to the target.
"""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning import forecast
from fkrare_learning.clock import clock_of
from fkrare_learning.ensemble import STARTS, Ensemble
from fkrare_learning.errors import NotLearned
from fkrare_learning.kinds import Array, Numeric, Readable
from fkrare_learning.layer import UNITS, Layer, ridge
from fkrare_learning.moves import count_of_jumps, has_many_jumps
from fkrare_learning.network import FORECASTS, GAP, GAUSSIAN, MOST_COORDINATES, Network
from fkrare_learning.scaling import Scaling
from fkrare_learning.scores import BEFORE, REACH, Scores, read
from fkrare_learning.timetable import Timetable
from fkrare_learning.trees import Tree

_BUDGET, _UNCOMPILED_BUDGET = 1e8, 1e9
"""Nominal nanoseconds for one ensemble."""
_JUMPS_IN_BUDGET, _HOLD = 25, 4
"""A process with many kinds of jump gets a budget for every so many. The second is a guess's
`Twist.hold`."""
_WANDERERS, _DOUBLINGS = 48, 11
"""The plain paths that are run first, and how often their number of steps is doubled at most."""
_FIRST_DROP, _RISE, _ATTEMPTS = 5.0, 1.6, 17
"""A guess first puts the start this many nats down, and then that many times further at each
attempt, for at most so many attempts."""
_PARTICLES, _ENOUGH_HITS, _FLOOR = 200, 60, 0.02
"""The size of an attempt, the hits after which no harder push is tried, and a guess's floor, which
is large since the guess may be far off."""
_OVERSHOT = 3.0
"""Nats by which an estimate falls when the push has become too hard."""
_DEEP, _BISECTIONS = 100.0, 3
"""Beyond so many nats, two attempts are so far apart that the first to arrive may be far too gentle
or far too hard. The next is then tried too, and the gap to the one before is halved so many times.
"""
_GOOD_ENOUGH = 10.0
"""A relative variance at which no other kind of guess is tried."""
_SLIGHT = 4.0
"""A start that is this many nats rarer than the event can hold at most 2% of its probability."""
_LINEARISED = 150
"""States that the linear model is fitted to. A chain's noisy steps need 20 times more."""
_EARLY = 0.25
"""If nearly all hits come within this part of the horizon, the fit begins without time."""


@attrs.frozen
class _Guess(fk.Twist):
    """A multiple of the problem's importance, less its value at the start and a drop."""

    parts: tuple[Readable, ...] = attrs.field(eq=False)
    problem: fk.Problem

    @property
    def functions(self) -> Sequence[Any]:
        return self.parts

    def log_values(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        importance = self.problem.importance_parts()[1](list(np.transpose(values)))
        guess: Array = numbers["line"][0] * importance + numbers["line"][1]
        return guess


@attrs.define
class Opening:
    """Finds the first paths to the target, and sets up the network's features.

    Attributes
    ----------
    wandered : Particles
        Running particles of the process as it is, except that it avoids `before`.
    start_gap : float
        The gap from the start to the target, which sets the scale of the score.
    budget : float
        Nominal nanoseconds for one ensemble.
    roots : Particles, optional
        Its trees grow from these if there are any, and otherwise from the problem's start.
    noise_growth : float
        The score's noise at the horizon over its mean on the way, and at least 1.
    """

    kernel: fk.Kernel
    network: Network
    wandered: fk.Particles
    start_gap: float
    budget: float
    roots: fk.Particles | None = None
    noise_growth: float = 1.0

    @classmethod
    def of(cls, kernel: fk.Kernel, scores: Scores, rng: np.random.Generator) -> "Opening":
        """Run some plain paths, and make a network with no weights whose features suit them."""
        problem, size = kernel.problem, kernel.problem.state_size
        budget = _UNCOMPILED_BUDGET if kernel.execution == "uncompiled" else _BUDGET
        jumps = isinstance(problem.process, fk.JumpProcess)
        if large := has_many_jumps(problem):  # its steps are dearer, and its paths have more
            budget *= count_of_jumps(problem) / _JUMPS_IN_BUDGET
        counts = jumps or (problem.starts_on_integers and problem.process.discrete_time)
        numbers = {"softening": np.ones(3)}
        if problem.horizon:
            numbers["forecast"] = forecast.blank(scores, size, forecast.ROWS)
            numbers["latest"] = np.array([float(problem.horizon)])
        if problem.horizon and not problem.at_horizon:
            numbers["least"] = np.array([-sys.float_info.max])
        if problem.horizon and problem.process.discrete_time:
            numbers["last"] = np.zeros(1)
        if size > MOST_COORDINATES:
            numbers["directions"] = np.zeros((size, forecast.count_of_directions(problem)))
        network = Network(
            scores,
            problem.state_shape,
            problem.horizon,
            counts,
            numbers=numbers,
            hold=_HOLD if large else 1,
        )
        one = kernel.start(1, rng)
        network = _blank(network, one)
        # With weights of 0 the twist is flat, and only steers paths away from `before`.
        flat, began = kernel.twisted(network), kernel.effort
        stops = [flat.start(_WANDERERS, rng)]
        while len(stops) <= _DOUBLINGS and (len(stops) < 2 or kernel.effort - began < budget / 8):
            stops.append(flat.step(stops[-1], 2 ** (len(stops) - 1), rng))
        wandered = fk.Particles.concatenate(stops)
        if not wandered.running.any():
            raise NotLearned("every path that it tried ended at its start")
        going = stops[not problem.has_numeric_state].running  # the object of a failed path is gone
        pairs = (
            [each[going] for each in stops[:2]] if going.any() else [wandered[wandered.running]] * 2
        )
        values = [network.values(each.states, each.times) for each in pairs]
        # The gap to `before` is softened by about the distance of one step.
        stride = math.sqrt(
            np.mean(np.square(np.subtract(*(scores.gap(x, BEFORE) for x in values))))
        )
        # A chain's continuous steps blur the edge, and a finer feature would only fit noise.
        stride *= 3 if problem.process.discrete_time and not counts else 0.5
        network = network.having(softening=np.array([stride if 0 < stride < math.inf else 1, 1, 1]))
        gap = float(np.median(scores.gap(values[0], REACH)))
        if (
            clock := clock_of(problem, wandered.states[wandered.running], forecast.ROWS)
        ) is not None:
            network = network.having(
                clock=clock, forecast=forecast.blank(scores, size, len(clock.T))
            )
            network = _blank(network, one)
        opening = cls(kernel, network, wandered[wandered.running], abs(gap) or 1.0, budget)
        opening.look_ahead(opening.wandered, problem.horizon or wandered.times.max(), 20.0, rng)
        if problem.horizon and problem.has_numeric_state:
            # Where the drift covers most of the gap, the rest is what the event is measured by.
            features = opening.network.features_at(pairs[0].states, pairs[0].times)
            if 0 < (rest := float(np.median(features[:, FORECASTS[0]]))) < opening.start_gap / 2:
                opening.start_gap = rest
                opening.look_ahead(opening.wandered, problem.horizon, 20.0, rng)
        return opening

    def blur(self, depth: float) -> float:
        """The gap over which the probability falls by half a nat, near the target."""
        return self.noise_growth * self.start_gap / depth / 2

    def look_ahead(
        self,
        particles: fk.Particles,
        duration: float,
        depth: float,
        rng: np.random.Generator,
        instant: float = 1.0,
    ) -> None:
        """Set the network's forecast, or its directions, from the process near these particles.

        `depth` is about minus the log of the probability. It sets how finely the end is resolved,
        unless `instant`, as a part of the horizon, is finer still.
        """
        problem, network = self.kernel.problem, self.network
        network = network.having(
            softening=np.array(
                [network.numbers["softening"][0], 0.5 / depth, min(instant, 0.5 / depth)]
            )
        )
        if problem.has_numeric_state and (problem.horizon or "directions" in network.numbers):
            noisy = problem.process.discrete_time and self.kernel.execution != "uncompiled"
            count = max(_LINEARISED * (20 if noisy else 1), 4 * problem.state_size)
            particles = particles[rng.integers(len(particles), size=count)]
            if "directions" in network.numbers and _has_formulas_of_counts(problem, network):
                # A few paths span too little of a long state to show how the rates depend on it.
                particles.states[:] += rng.integers(3, size=particles.states.shape)
            states, duration = (
                particles.states.reshape(len(particles), -1),
                problem.horizon or duration,
            )
            flat = self.kernel.twisted(network.having(linear=0 * network.numbers["linear"]))
            undamped = forecast.LinearModel.of(flat, particles, rng)
            model = undamped.damped(duration)
            gaps = network.scores.gap(network.values(particles.states, particles.times), REACH)
            gradient = forecast.regressed(states - states.mean(axis=0), gaps - gaps.mean())
            if problem.horizon:
                if parts := network.scores.parts:
                    model = model.along(parts, states)
                self.noise_growth = model.noise_growth(gradient, duration)
                course = model.course
                if "clock" in network.numbers:
                    knots, damping = (
                        network.numbers["clock"][0],
                        (undamped.matrix - model.matrix)[0, 0],
                    )
                    course = Timetable(problem, knots, particles.states, damping, rng).course
                table = forecast.tabulate(
                    course, network.scores, states, gradient, duration, self.blur(depth)
                )
                network = network.having(forecast=table)
            if "directions" in network.numbers:
                found = forecast.directions(model, gradient, duration, states)
                network = network.having(
                    directions=found[:, : forecast.count_of_directions(problem)]
                )
        self.network = network

    def begin(
        self, tree: Tree, guess: fk.Twist, rng: np.random.Generator, *, timeless: bool
    ) -> tuple[Scaling, Layer, Layer]:
        """From the first paths: the scaling that they suggest, the guess, and a linear fit."""
        problem = self.kernel.problem
        particles, returns, depth = tree.particles, tree.log_returns, max(-tree.log_probability, 5)
        (running,) = np.nonzero(particles.running)
        ancestors = running[returns[running] > -math.inf]
        duration, horizon = tree.quantile(particles.times), problem.horizon or math.inf
        # The last jumps before a horizon are made in a small part of the usual wait.
        step = duration / max(tree.quantile(tree.steps), 1) / (problem.horizon or 1)
        instant = 0.1 * step if isinstance(problem.process, fk.JumpProcess) else 1.0
        near = np.append(rng.choice(ancestors, len(running) // 2), running)
        self.look_ahead(particles[near], duration, depth, rng, instant)
        timed = depends_on_time(problem) or tree.quantile(particles.times, 0.95) > _EARLY * horizon
        samples = particles[ancestors], particles[running], self.wandered
        scaling = Scaling.of(self.network, samples, self.blur(depth), timed=timed and not timeless)
        scaled, one = scaling.read(particles, tree.log_probability)[0], self.network.constant
        features = scaled[:, : len(scaling.centre)]
        if isinstance(guess, Network) and scaling.used[guess.numbers["linear"] != 0].all():
            linear = guess.numbers["linear"] / np.where(scaling.used > 0, scaling.used, 1)
        else:
            linear = ridge(features[running], tree.values[running], one)
        errors = returns[ancestors] - features[ancestors] @ linear
        guessed = Layer.plain(linear, scaling, rng).padded(scaled.shape[1])
        # The first layer is the guess with its level corrected, and the second refits all of it.
        changes = np.zeros((2, scaled.shape[1]))
        changes[0, len(linear) + one] = errors.mean()
        changes[1, : len(linear)] = ridge(features[ancestors], errors, one)
        return scaling, guessed.moved(changes[0]), guessed.moved(changes[1])

    def first_paths(
        self, rng: np.random.Generator, deepest: float = math.inf
    ) -> tuple[Tree, fk.Twist]:
        """A tree with hits, and the guess that gave it.

        With `deepest`, it guesses by the gap alone, and puts the start at most so many nats down.
        """
        self.kernel.report("learning: looking for a way to the target")
        problem, found = self.kernel.problem, []
        given = (problem.importance or problem.subsolution) and deepest == math.inf
        sequences = [self._from_importance()] if given else []
        # With a deadline, the cost of Gaussian noise may be a far better guess than the gap.
        sequences += [self._from_feature(GAUSSIAN, deepest)] if problem.horizon else []
        for guesses in [*sequences, self._from_feature(GAP, deepest)]:
            found += self._try_guesses(guesses, rng)
            # A few hits cannot show a variance to be small.
            last = found[-1][0] if found and found[-1][0].hits >= _ENOUGH_HITS / 2 else None
            if last and (problem.at_horizon or last.variance < _GOOD_ENOUGH):
                break
        if not found:
            raise NotLearned("no path that it tried entered `reach`, however hard it was pushed")
        return _likeliest([*found, *self._try_gentler(*_likeliest(found), rng)])

    def paths_by_gap(self, deepest: float, rng: np.random.Generator) -> Tree | None:
        """A tree with hits, under a guess by the gap that puts the start at most so far down."""
        found = self._try_guesses(self._from_feature(GAP, deepest), rng)
        return found[0][0] if found else None

    def paths_from_rare_starts(self, rng: np.random.Generator) -> Tree | None:
        """A tree from the tails of a random start, under the gentlest push, if it has many hits.

        If the rarity is in the start, the first paths are pushed in from the common starts, which
        hold next to none of the probability. A fit that saw only those could go far astray.
        """
        if not callable(self.kernel.problem.start) or self.kernel.execution == "uncompiled":
            return None
        twisted = self._pushed(next(self._from_feature(GAP, math.inf)))
        starts = twisted.start(_PARTICLES * STARTS, rng)
        if not (starts.running & (starts.log_weights != 0)).any():  # none was widened
            return None
        ensemble = attrs.evolve(self._ensemble(), size=2 * _PARTICLES)
        if (tree := ensemble.run_alike(twisted, starts, len(starts), rng)).hits >= _ENOUGH_HITS:
            # Most of those hits are from starts that are too rare to matter, as is now known.
            light = tree.log_probability - _SLIGHT
            tree = ensemble.run_alike(twisted, starts, len(starts), rng, light)
        return tree if tree.hits >= _ENOUGH_HITS else None

    def _pushed(self, guess: fk.Twist) -> fk.Kernel:
        jumps = isinstance(self.kernel.problem.process, fk.JumpProcess)
        hold = self.network.hold if jumps else _HOLD
        return self.kernel.twisted(attrs.evolve(guess, floor=_FLOOR, hold=hold))

    def _ensemble(self) -> Ensemble:
        ensemble = Ensemble(
            size=_PARTICLES,
            stride=lambda steps: 1 + steps // 8,
            exploring=0.3 if self.roots is None else 0.6,
            budget=self.budget / 2,
            scale=1.2,
            roots=self.roots,
        )
        # At a horizon, no path can arrive before the end.
        return ensemble if self.kernel.problem.at_horizon else attrs.evolve(ensemble, stall=16)

    def _try_guesses(
        self, guesses: Iterator[fk.Twist], rng: np.random.Generator
    ) -> list[tuple[Tree, fk.Twist]]:
        """Try ever harder pushes. The list has the last that did well, if any had hits."""
        best: list[tuple[Tree, fk.Twist]] = []
        for guess in guesses:
            tree = self._ensemble().run(self._pushed(guess), rng)
            fall = best[0][0].log_probability - tree.log_probability if best else -math.inf
            if fall > _OVERSHOT and best[0][0].hits >= _ENOUGH_HITS / 6:
                break
            if fall > -_OVERSHOT and best[0][0].hits >= _ENOUGH_HITS:  # it gained nothing
                break
            # Even from a few hits an estimate is seldom too high, so a far lower one is astray.
            if tree.hits and not fall > 1.5 * _OVERSHOT:
                best = [(tree, guess)]
            if tree.hits >= _ENOUGH_HITS and not _may_be_far_off(tree):
                break
        return best

    def _try_gentler(
        self, tree: Tree, guess: fk.Twist, rng: np.random.Generator
    ) -> Iterator[tuple[Tree, fk.Twist]]:
        """For a very rare event, bisect for the gentlest push under which some paths arrive."""
        if not _may_be_far_off(tree):
            return
        name, factor = "linear" if isinstance(guess, Network) else "line", _RISE**-0.5
        for number in range(_BISECTIONS):
            numbers = {**guess.numbers, name: factor * guess.numbers[name]}
            gentler = attrs.evolve(guess, numbers=numbers)
            if (tree := self._ensemble().run(self._pushed(gentler), rng)).hits:
                yield tree, gentler
            factor *= _RISE ** ((-0.25 if tree.hits else 0.25) / 2**number)

    def _from_feature(self, place: int, deepest: float) -> Iterator[fk.Twist]:
        """Guesses that are ever larger negative multiples of one feature."""
        first = self.wandered[self.wandered.times == self.wandered.times.min()]
        size = abs(np.median(self.network.features_at(first.states, first.times)[:, place]))
        for attempt in range(_ATTEMPTS if size > 0 or place == GAP else 0):
            if (drop := _FIRST_DROP * _RISE**attempt) > deepest:
                return
            linear = np.zeros_like(self.network.numbers["linear"])
            linear[place] = -drop / (size or 1.0)
            # A true Gaussian has -1/2, but the deviation of a curved score is only a guess.
            if place == GAP or self.network.scores.parts or -1 < linear[place] < -0.1:
                yield self.network.having(linear=linear)

    def _from_importance(self) -> Iterator[fk.Twist]:
        """Guesses that are ever larger multiples of the problem's own importance."""
        problem = self.kernel.problem
        guess = _Guess(
            tuple(read(problem, each) for each in problem.importance_parts()[0]), problem
        )
        # These two kinds are logs of the probability already. Any other has no scale.
        if problem.subsolution or isinstance(problem.importance, fk.Twist):
            for multiple in (0.7, 1.0, 1.5):
                yield attrs.evolve(guess, numbers={"line": np.array([multiple, 0.0])})
            return
        heights = self.wandered.importance
        for attempt in range(_ATTEMPTS // 2 if (spread := np.std(heights)) > 0 else 0):
            multiple = 0.5 * _RISE**attempt / spread
            line = np.array(
                [multiple, -multiple * np.median(heights) - _FIRST_DROP * _RISE**_ATTEMPTS]
            )
            yield attrs.evolve(guess, numbers={"line": line})


def _may_be_far_off(tree: Tree) -> bool:
    """Whether the event is so rare, and the weights so uneven, that many hits prove little."""
    return tree.log_probability < -_DEEP and tree.variance >= _GOOD_ENOUGH


def _likeliest(found: list[tuple[Tree, fk.Twist]]) -> tuple[Tree, fk.Twist]:
    """The highest estimate, less its noise. An estimate is often too low, and seldom too high."""
    return max(found, key=lambda x: x[0].log_probability - math.log(1 + x[0].variance) / 2)


def _has_formulas_of_counts(problem: fk.Problem, network: Network) -> bool:
    """Whether it is a jump process whose rates and scores can be tried at states of no path."""
    process = problem.process
    if not (isinstance(process, fk.JumpProcess) and network.scores.are_formulas):
        return False
    return isinstance(read(problem, process.rates), fk.Formula)


def _blank(network: Network, particles: fk.Particles) -> Network:
    """With weights of 0 for all of its features."""
    count = network.features_at(particles.states, particles.times).shape[1]
    linear = np.zeros(count)
    network = network.having(
        weights=np.zeros((count, UNITS)), outputs=np.zeros(UNITS), linear=linear
    )
    trends = np.zeros((network.time_basis_size, len(network.trending(linear))))
    return network.having(trends=trends) if network.horizon else network


def depends_on_time(problem: fk.Problem) -> bool:
    """Whether the process or its sets change with time, apart from the horizon."""
    parts = *problem.process.functions().values(), problem.reach, problem.before
    resets = getattr(problem.process, "resets", None) or ()
    return any(map(problem.depends_on_time, parts)) or any(each.at for each in resets)
