"""Cooling as an estimator: fixed rungs, on which a population is selected and moved.

A cooler rung need not lie inside the hotter one before it. Its paths that are outside are found by
Kac's formula (1947): the moves of a path that is in both are followed until it is in both again,
and each state on the way joins the population. That keeps the estimate unbiased.
"""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats, Indices
from fkrare_cooling.routes import UNCHECKED
from fkrare_cooling.rungs import Paths, Rung
from fkrare_cooling.search import MOVES, Descent, descend

_CORRELATION = 4.0
"""About how many times the variance is that of independent paths."""
_REPLICATES, _VARIANCES = 25, (0.3, 1.0)
"""A replicate is sized so that this many give the error, with a relative variance in this range.
Beyond it replicates are too skewed for a sound interval, and below it they are slow to come."""
_HANDLING = 5e3
"""Nominal nanoseconds for the copying and the excursions of a path on one rung."""
_AT_ONCE = 2e6
"""The most numbers on the tapes of replicates that run together."""
_LAGS = (
    "This event needs paths that the least change spoils, which the algorithm cooling seldom "
    "finds. The estimate may be too low whatever its error. Use the algorithm auto."
)
_ROULETTE = 16
"""After so many moves, and twice as many and so on, half of the paths still away are dropped and
the rest doubled. At even intervals, the weights could have an infinite variance."""


@attrs.frozen
class Cooling(fk.Algorithm):
    """Amplifies the noise until the event is common, and cools the paths that hit by steps.

    Each path is a function of a tape of standard normals, and is moved by Metropolis steps among
    those that hit. It needs no importance function, and finds all the routes to the target in about
    their true proportions. A replicate is one population.

    Parameters
    ----------
    particles : int, optional
        The size of a population. By default a pilot chooses it, to suit the rarity.
    """

    particles: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(1)),
        metadata={"help": "the size of a population; by default it suits the rarity"},
    )
    _descent: Descent | None = attrs.field(default=None, init=False, repr=False)

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        return (
            None
            if backend.taped
            else "the backend's draws cannot be amplified (euler-adaptive's can)"
        )

    def backend_for(self, problem: fk.Problem, asked: fk.PathBackend) -> fk.PathBackend:
        chooses = isinstance(asked, type(fk.backend("auto")))
        if chooses and not asked.refusal(problem) and not asked.resolve(problem).taped:
            return fk.backend("euler-adaptive", max_steps=asked.max_steps)
        return asked

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        if self._descent is not None:
            return self
        if kernel.is_decided:
            return fk.algorithm("monte-carlo")
        return self.following(descend(kernel, rng), kernel.rel_error)

    def following(self, descent: Descent, rel_error: float) -> "Cooling":
        """A copy that runs on the rungs which a search found, and so needs no pilot.

        Parameters
        ----------
        descent : Descent
            What `descend` found.
        rel_error : float
            The error that the run aims at, which a population is sized for.

        Returns
        -------
        Cooling
            The copy.
        """
        wanted = np.clip(_REPLICATES * rel_error**2, *_VARIANCES)
        size = self.particles or math.ceil(_CORRELATION * (descent.variance + 1) / wanted)
        made = attrs.evolve(self, particles=size)
        rungs_alone = attrs.evolve(descent, samples=(), log_weights=np.zeros(0))
        object.__setattr__(made, "_descent", rungs_alone)
        return made

    def doubts(self, kernel: fk.Pilot, rng: np.random.Generator) -> tuple[str, ...]:
        assert self._descent is not None
        return (UNCHECKED,) * (not self._descent.is_thorough) + (_LAGS,) * self._descent.lags

    def effort(self, rel_error: float) -> float:
        assert self._descent is not None
        each = self._descent.effort + _HANDLING * len(self._descent.rungs)
        return _CORRELATION * (self._descent.variance + 1) * each / rel_error**2

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        if self._descent is None:
            return self.resolve(fk.Pilot.of(kernel), rng).run(kernel, replicates, rng)
        assert self.particles is not None
        at_once = math.ceil(_AT_ONCE / self._descent.length / self.particles)
        parts = []
        for first in range(0, max(replicates, 1), at_once):
            owners = np.arange(first, min(first + at_once, replicates)).repeat(self.particles)
            parts.append(
                _cooled(fk.TapedKernel(kernel), self._descent.rungs, owners, self.particles, rng)
            )
        hits = fk.Population.concatenate(parts)
        return fk.Batch(hits.log_totals(replicates), hits=hits)


@attrs.frozen(eq=False)
class _Weighted:
    """Paths, with the replicate that owns each and the log of its weight."""

    paths: Paths
    owners: Indices
    log_weights: Floats

    def __getitem__(self, which: Indices) -> "_Weighted":
        return _Weighted(self.paths[which], self.owners[which], self.log_weights[which])


def _cooled(
    kernel: fk.TapedKernel,
    rungs: tuple[Rung, ...],
    owners: Indices,
    size: int,
    rng: np.random.Generator,
) -> fk.Population:
    """The hits of some replicates, each with `size` of the `owners`."""
    earlier = rungs[0]
    first = earlier.play(kernel, kernel.blank(len(owners), rng))
    now = _Weighted(first, owners, np.full(len(owners), -math.log(size)))
    for rung in rungs:
        if rung is not earlier:
            now = attrs.evolve(now, paths=rung.play(kernel, now.paths.tapes.changed(rng)))
        now = now[np.flatnonzero(rung.holds(now.paths))]
        if rung.heat < earlier.heat:
            now = _with_excursions(kernel, now, rung, earlier, rng)
        if rung is not rungs[-1] and len(now.owners):
            now = _resampled(now, size, rng)
            earlier = rung
            for _ in range(MOVES):
                now = attrs.evolve(now, paths=rung.moved(kernel, now.paths, rng)[0])
    # A path has a weight of its own if it has won at roulette.
    return fk.Population(now.paths.ends, now.owners, now.log_weights + now.paths.ends.log_weights)


def _with_excursions(
    kernel: fk.TapedKernel, both: _Weighted, rung: Rung, earlier: Rung, rng: np.random.Generator
) -> _Weighted:
    """A sample of a rung, from one of the part that the earlier rung holds too."""
    found = [both]
    away = both
    outside = np.zeros(len(both.owners), bool)
    while len(away.owners):
        paths, accepted, _ = rung.moved(kernel, away.paths, rng)
        outside[accepted] = ~earlier.holds(earlier.play(kernel, paths.tapes[accepted]))
        (rows,) = np.nonzero(outside)
        away = attrs.evolve(away, paths=paths)[rows]
        found.append(away)
        if len(found) >= _ROULETTE and len(found).bit_count() == 1:
            away = away[np.flatnonzero(rng.random(len(rows)) < 0.5)]
            away = attrs.evolve(away, log_weights=away.log_weights + math.log(2))
        outside = np.ones(len(away.owners), bool)
    owners, log_weights = (
        np.concatenate([getattr(x, k) for x in found]) for k in ("owners", "log_weights")
    )
    joined = _Weighted(Paths.concatenate([each.paths for each in found]), owners, log_weights)
    return joined[np.argsort(owners, kind="stable")]


def _resampled(now: _Weighted, size: int, rng: np.random.Generator) -> _Weighted:
    """So many for each replicate that has any, with equal shares of its weight."""
    numbered = now.paths.ends.with_table(np.arange(len(now.owners), dtype=float)[:, np.newaxis])
    population = fk.Population(numbered, now.owners, now.log_weights)
    drawn = population.resample(fk.resampler("systematic"), size, rng)
    parents = drawn.particles.table[:, 0].astype(np.intp)
    return _Weighted(now.paths[parents], drawn.replicate, drawn.log_weights)
