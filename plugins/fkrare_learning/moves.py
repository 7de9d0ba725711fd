"""Equations of short moves. They fix the network's gradient, which is what the twist uses.

Each says that h here is a weighted sum of h at a few next states. For a jump process that is the
Kolmogorov backward equation, which has no noise. Any other process is run a few times for a few
steps.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Array, Flags, Floats, Indices, Readable
from fkrare_learning.layer import Layer
from fkrare_learning.scaling import Scaling
from fkrare_learning.scores import BEFORE, REACH, Scores, rates_at, read
from fkrare_learning.trees import Tree, coordinates, untwisted

_RUNS = 6
"""Runs from each state. More would give its equation less noise, at the cost of fewer states."""
_FEATURES, _MOST_ENTRIES = 80, 20_000
"""Roughly the features of one state, and the most numbers for all the states around one. A fit's
equations then take about 200 MB."""
_OVERSHOT = -1.0
"""Nats. A lower residual may be the runs' fault, and not the value's."""
_INSTANT = 0.1
"""The time derivative is a difference over this part of the wait for a jump."""

Reader = Callable[[fk.Particles], tuple[Floats, Floats]]
"""It gives particles' scaled features, and their values if they have ended, as `Scaling.read`."""


@attrs.frozen(eq=False)
class Moves:
    """n equations on k states, of which the first is the present one.

    Attributes
    ----------
    features : array of shape (n, k, f)
    log_weights, unknown : arrays of shape (n, k - 1)
        The weights of the next states. One that is not `unknown` is in the target, or has none.
    shares : array of shape (n,)
        Each equation's share of all the states that were drawn.
    scale : float
        The factor that turns a residual into that of one step.
    """

    features: Floats
    log_weights: Floats
    unknown: Flags
    shares: Floats
    scale: float = 1.0

    @classmethod
    def none(cls, features: int) -> "Moves":
        return cls(
            np.zeros((0, 2, features)), np.zeros((0, 1)), np.zeros((0, 1), bool), np.zeros(0)
        )

    def residuals(self, layer: Layer) -> tuple[Floats, Floats, Floats]:
        """The residuals (n,), their derivatives in the k values (n, k), and the present values.

        A residual is the log of the weighted sum of h at the next states, less log h here.
        """
        values = layer(self.features)
        terms = self.log_weights + np.where(self.unknown, values[:, 1:], 0.0)
        largest = terms.max(axis=1, keepdims=True)
        shares = np.exp(terms - largest)
        totals = shares.sum(axis=1, keepdims=True)
        derivatives = np.hstack([-np.ones_like(totals), shares / totals * self.unknown])
        residuals = (largest + np.log(totals))[:, 0] - values[:, 0]
        return self.scale * residuals, self.scale * derivatives, values[:, 0]


def on_the_way(
    kernel: fk.Kernel, picks: Sequence[tuple[Tree, Indices]], rng: np.random.Generator
) -> fk.Particles:
    """States between resamplings: the picked particles' parents, moved on by part of a stride."""
    particles = fk.Particles.concatenate([tree.particles[tree.parents[at]] for tree, at in picks])
    strides = np.concatenate([tree.steps[at] - tree.steps[tree.parents[at]] for tree, at in picks])
    wanted = np.floor(strides * rng.random(len(strides)))
    # Rounded down to a power of 2, so that few calls move them all.
    counts = np.where(wanted > 0, np.exp2(np.floor(np.log2(np.maximum(wanted, 1)))), 0)
    for count in np.unique(counts[counts > 0]):
        (rows,) = np.nonzero(counts == count)
        moved = kernel.step(particles[rows], int(count), rng)
        particles.table[rows[moved.running]] = moved.table[moved.running]
    return particles


def runs(
    kernels: tuple[fk.Kernel, fk.Kernel],
    particles: fk.Particles,
    steps: int,
    reader: Reader,
    layer: Layer,
    rng: np.random.Generator,
) -> Moves:
    """Equations from a few runs of each particle. `kernels` has the twisted one and the plain one.

    Where the layer is far too steep, twisted runs overshoot and find too little. The fit would
    answer by making it steeper still, until a false wall shut paths out of states that matter.
    An estimate is seldom too high, so those states are run plainly too, and the better runs count.
    """
    found = _runs(kernels[0], particles, steps, reader, rng)
    residuals = np.nan_to_num(found.residuals(layer)[0], nan=-math.inf)
    (poor,) = np.nonzero(residuals < _OVERSHOT)
    if len(poor):
        plain = _runs(kernels[1], untwisted(kernels[1], particles[poor], rng), steps, reader, rng)
        better = plain.residuals(layer)[0] > residuals[poor]
        for name in ("features", "log_weights", "unknown"):
            getattr(found, name)[poor[better]] = getattr(plain, name)[better]
    kept = found.log_weights.max(axis=1) > -math.inf
    return Moves(*(each[kept] for each in attrs.astuple(found, recurse=False)[:4]))


def _runs(
    kernel: fk.Kernel, particles: fk.Particles, steps: int, reader: Reader, rng: np.random.Generator
) -> Moves:
    count = len(particles)
    launched = particles[np.repeat(np.arange(count), _RUNS)]
    launched.log_weights[:] = 0
    moved = kernel.step(launched, steps, rng)
    (here, _), (there, ends) = reader(particles), reader(moved)
    log_weights = moved.log_weights + np.where(moved.running, 0, ends) - math.log(_RUNS)
    return Moves(
        np.concatenate([here[:, np.newaxis], there.reshape(count, _RUNS, -1)], axis=1),
        log_weights.reshape(count, -1),
        moved.running.reshape(count, -1),
        np.full(count, 1 / count),
    )


def _first(state: Array) -> Array:
    coordinate: Array = np.ravel(state)[0]
    return coordinate


def has_many_jumps(problem: fk.Problem) -> bool:
    """Whether it is a jump process whose neighbouring states are too many to try them all."""
    return count_of_jumps(problem) * max(problem.state_size, _FEATURES) > _MOST_ENTRIES


def count_of_jumps(problem: fk.Problem) -> int:
    return len(problem.process.jumps) if isinstance(problem.process, fk.JumpProcess) else 0


@attrs.frozen(eq=False)
class Jumps:
    """The exact equations of a jump process whose sets are known at states that no path has."""

    problem: fk.Problem
    jumps: Floats
    rates: Readable
    conditions: list[tuple[fk.Region | Callable[..., object], fk.Formula]]
    """For each reset that has a condition: the region or predicate, and its score or itself."""

    @classmethod
    def of(cls, problem: fk.Problem, scores: Scores) -> "Jumps | None":
        process = problem.process
        if not (isinstance(process, fk.JumpProcess) and scores.exact and scores.are_formulas):
            return None
        if has_many_jumps(problem):
            return None
        given = [each.when for each in process.resets or () if each.when is not None]
        functions = [(x.score or _first) if isinstance(x, fk.Region) else x for x in given]
        found = [read(problem, each) for each in functions]
        formulas = [each for each in found if isinstance(each, fk.Formula)]
        # A condition on the time sets off a reset between jumps, which no equation would show.
        timed = any(map(problem.depends_on_time, given))
        if timed or len(formulas) < len(found):
            return None
        jumps, rates = process.jumps.reshape(len(process.jumps), -1), read(problem, process.rates)
        return cls(problem, jumps, rates, list(zip(given, formulas, strict=True)))

    def _without_resets(self, particles: fk.Particles) -> fk.Particles:
        """The particles whose next jump sets off no reset. Trees' targets carry h across resets."""
        here = coordinates(particles)[:, np.newaxis]
        states = np.moveaxis(here + np.vstack([0 * self.jumps[0], self.jumps]), 2, 0)
        kept = np.ones(len(particles), bool)
        for region, formula in self.conditions:
            value = formula.evaluate(states)
            holds = region.contains(value) if isinstance(region, fk.Region) else value
            holds = np.broadcast_to(holds, states.shape[1:]).astype(bool)
            kept &= holds[:, 0] | ~holds.any(axis=1)
        return particles[kept] if kept.any() else particles

    def equations(self, particles: fk.Particles, scaling: Scaling, layer: Layer) -> Moves:
        """The backward equation at each particle.

        Without time it says that h here is the mean of h after a jump, weighted by the rates. With
        time, over a short dt, it is ``(1 + dt sum(rates)) h = h(t + dt) + dt sum(rates h(next))``.
        """
        particles = self._without_resets(particles)
        shares = np.full(len(particles), 1 / len(particles))
        if not scaling.timed:  # on a small lattice most are the same
            _, firsts, repeats = np.unique(coordinates(particles), True, return_counts=True, axis=0)
            particles, shares = particles[firsts], repeats * shares[0]
        network, count = scaling.network, len(particles)
        rates = rates_at(self.rates, particles.states, particles.times)
        states = particles.states.reshape(count, 1, -1) + np.vstack([0 * self.jumps[0], self.jumps])
        flat, times = (
            states.reshape(-1, states.shape[2]),
            np.repeat(particles.times, states.shape[1]),
        )
        values = network.values(flat, times)
        features = scaling(network.features(flat, times, values, network.numbers), times)
        features = features.reshape(*states.shape[:2], -1)
        to_reach, to_before = (
            network.scores.gap(values, k).reshape(count, -1) for k in (REACH, BEFORE)
        )
        # A path that is in `before` and still runs is an excursion that has yet to leave.
        alive = (rates > 0) & ((to_before[:, 1:] > 0) | (to_before[:, :1] <= 0))
        unknown = alive & ((to_reach[:, 1:] > 0) | self.problem.at_horizon)
        log_rates, totals = (
            np.where(alive, np.log(rates), -math.inf),
            rates.sum(axis=1, keepdims=True),
        )
        if not scaling.timed:
            kept = alive.any(axis=1)
            return Moves(
                features[kept], (log_rates - np.log(totals))[kept], unknown[kept], shares[kept]
            )
        # An implicit Euler step in time, which is short at the plain rates and at the twisted ones.
        found = layer(features)
        gains = np.minimum(np.where(unknown, found[:, 1:], 0.0) - found[:, :1], 30)
        instants = self._instants(
            np.maximum(np.exp(log_rates + gains).sum(axis=1), totals[:, 0]), particles.times
        )
        if "clock" in network.numbers:  # the rates may change sharply at its knots
            knots = network.numbers["clock"][0]
            following = knots[np.searchsorted(knots[:-1], particles.times, "right")]
            instants = np.minimum(instants, following - particles.times)
        soon, instants = particles.times + instants, instants[:, np.newaxis]
        later = scaling(network.features_at(states[:, 0], soon), soon)
        log_weights = np.hstack([log_rates + np.log(instants), np.zeros((count, 1))])
        return Moves(
            np.concatenate([features, later[:, np.newaxis]], axis=1),
            log_weights - np.log1p(totals * instants),
            np.hstack([unknown, np.ones((count, 1), bool)]),
            shares,
            1 / _INSTANT,
        )

    def _instants(self, rates: Floats, times: Floats) -> Floats:
        """The step dt. Where jumps are slow, the time that is left sets its scale instead."""
        assert self.problem.horizon is not None
        left = self.problem.horizon - times
        return np.minimum(_INSTANT / (rates + 8 / (left + self.problem.horizon / 128)), left)
