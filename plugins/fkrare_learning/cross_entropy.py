"""Importance sampling of a whole tape at once, for paths that read few numbers."""

import math

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

import fkrare as fk
from fkrare.typing import Floats
from fkrare_cooling import UNCHECKED, Cooling, Descent, descend
from fkrare_learning import audit
from fkrare_learning.shifts import Shifts

_ROUNDS, _AUDITS = 4, 3
"""The rounds of draws before an audit, and the most audits."""
_DRAWS, _DRAWS_PER_NUMBER = 300, 10
"""The tapes of a round: the first, and the second for each number that a path reads."""
_QUICKER = 5
"""A compiled model has so many times as many."""
_KIN = 4.0
"""A search's paths are related, so that about this many are worth one independent path."""
_AGREES = 3.0
"""An audit may find the run this many times as dear as its own draws do, and still bear it out."""
_PATHS = 8
"""The paths in a replicate, so that most replicates have a hit."""
_HANDLING = 50.0
"""Nominal nanoseconds for drawing and weighing one number."""
_LONGEST = 1000
"""The most numbers that a path may read. The error of a fitted mean grows with them."""


@attrs.frozen(eq=False)
class _Audited:
    """A law, its paths by their size in units of the answer, and the effort of one."""

    shifts: Shifts
    sizes: Floats
    effort: float
    is_checked: bool


@attrs.frozen
class CrossEntropy(fk.Algorithm):
    """Draws all of a path's normal scores at once, from a mixture that is fitted to the event.

    It suits paths of few draws, such as a static problem's, and calls the model far less often than
    `learned` does. The first fit is to the paths of a search by cooling, and the last is audited on
    those of another.
    """

    _fit: _Audited | None = attrs.field(default=None, init=False, repr=False)

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        if not problem.process.discrete_time:
            return "it is for chains and static problems"
        return Cooling().refusal(problem, backend)

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        if self._fit is not None:
            return self
        if kernel.is_decided:
            return fk.algorithm("monte-carlo")
        if (found := self.following(kernel, descend(kernel, rng), rng)) is None:
            raise fk.SimulationError(
                "The paths to the event have too many draws, or too narrow a way, for the "
                "algorithm cross-entropy. Use the algorithm auto."
            )
        return found

    def following(
        self, kernel: fk.Pilot, descent: Descent, rng: np.random.Generator
    ) -> "CrossEntropy | None":
        """Fit the mixture, from the paths that a search has found.

        Parameters
        ----------
        kernel : Pilot
            The pilot's kernel.
        descent : Descent
            What `descend` found on it.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        CrossEntropy or None
            A copy that is resolved. It is None if the tapes are too long, or if no draw hits.
        """
        if descent.samples[-1].lengths.sum(axis=1).max() > _LONGEST:
            return None
        with threadpool_limits(1, "blas"):  # a sum that BLAS splits rounds by the number of threads
            fit = _learned(kernel, descent, rng)
        made = attrs.evolve(self)
        object.__setattr__(made, "_fit", fit)
        return made if fit else None

    def effort(self, rel_error: float) -> float:
        assert self._fit is not None
        return self._fit.effort * audit.replicates_for(self._fit.sizes, rel_error)

    def doubts(self, kernel: fk.Pilot, rng: np.random.Generator) -> tuple[str, ...]:
        assert self._fit is not None
        return () if self._fit.is_checked else (UNCHECKED,)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        if self._fit is None:
            return self.resolve(fk.Pilot.of(kernel), rng).run(kernel, replicates, rng)
        _, paths = _hits(kernel, self._fit.shifts, replicates * _PATHS, rng)
        log_weights = paths.log_weights - math.log(_PATHS)
        hits = fk.Population(paths.particles, paths.replicate // _PATHS, log_weights)
        sizes = 1 + (self._fit.sizes - 1) / _PATHS
        return fk.Batch(hits.log_totals(replicates), hits=hits, audit=sizes)


def _hits(
    kernel: fk.Kernel, shifts: Shifts, count: int, rng: np.random.Generator
) -> tuple[fk.Tapes, fk.Population]:
    played = fk.TapedKernel(kernel).play(shifts.draw(count, rng))
    (rows,) = np.nonzero(played.ends.reached)
    tapes, ends = played.tapes[rows], played.ends[rows]
    return tapes, fk.Population(ends, rows, ends.log_weights + shifts.log_weights(tapes))


def _learned(kernel: fk.Pilot, descent: Descent, rng: np.random.Generator) -> _Audited | None:
    """If an audit finds what the fit has missed, the fit is given its paths too."""
    error = kernel.rel_error
    searched = descent.samples[-1]
    numbers = searched.lengths.sum() / len(searched)
    count = math.ceil(_DRAWS + _DRAWS_PER_NUMBER * numbers)
    count *= 1 if kernel.execution == "uncompiled" else _QUICKER
    fit = None
    for number in range(1, _AUDITS + 1):
        drawn = searched[:0]
        weights = np.zeros(0)
        for _ in range(_ROUNDS):
            kernel.report("fitting the law of the draws")
            # A search's paths stay in the fit, as the draws may never go where they went.
            weights = np.append(np.full(len(searched), 1 / _KIN), weights)
            shifts = Shifts.fitted(fk.Tapes.concatenate([searched, drawn]), weights, rng)
            began = kernel.effort
            drawn, hits = _hits(kernel, shifts, count, rng)
            effort = (kernel.effort - began) / count + _HANDLING * numbers
            if not len(hits):
                return fit
            weights = _counted(hits.log_weights)
        logs = hits.log_weights
        log_answer = float(np.logaddexp.reduce(logs)) - math.log(count)
        fresh = audit.searched(kernel, f"audit {number}", rng) if descent.is_thorough else None
        if fit and not fresh:
            break
        audited = shifts.log_weights((fresh or descent).for_audit(audit.paths_for(error), rng))
        fit = _Audited(shifts, audit.sizes(logs, audited, log_answer), effort, bool(fresh))
        own = audit.sizes(logs, np.full(len(audited), -math.inf), log_answer)
        needed = (audit.replicates_for(each, error) for each in (fit.sizes, own))
        if not fresh or next(needed) < _AGREES * next(needed):
            break
        searched = fk.Tapes.concatenate([searched, fresh.samples[-1]])
    return fit


def _counted(log_weights: Floats) -> Floats:
    """Weights that sum to the effective number of paths, once the largest few are cut."""
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, np.sort(weights)[-math.isqrt(len(weights))])
    return np.asarray(weights * weights.sum() / (weights @ weights))
