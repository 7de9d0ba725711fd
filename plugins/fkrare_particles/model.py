"""A Feynman-Kac model in the form that `particles` takes."""

from typing import Any

import attrs
import numpy as np
import particles

import fkrare as fk
from fkrare.typing import Floats

_DEAD = -1e300
"""The log potential when all have died. With -inf, `particles` would give NaN and not 0."""


class Bridged(particles.FeynmanKac):  # type: ignore[misc]
    """The names of the methods and of their arguments are those of `particles`.

    A population is a table with a row for each particle. `M` moves it to the next level, and `logG`
    is the log of the potential there.
    """

    def __init__(self, model: fk.FeynmanKac[fk.Kernel]) -> None:
        if not model.kernel.problem.has_numeric_state:
            raise fk.OptionError("particles holds states in arrays, so they must be numbers.")
        self.T = model.stages
        self._model = model
        self._example = model.start(1, np.random.default_rng(0))

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot go to another process, so it is compiled again there."""
        kernel = self._model.kernel
        nothing: Any = None
        return _recompiled, (
            attrs.evolve(self._model, kernel=nothing),
            kernel.problem,
            kernel.backend,
        )

    def view(self, table: Floats) -> fk.Particles:
        return self._example.with_table(table)

    def M0(self, N: int) -> Floats:
        return self.M(0, self._model.start(N, _from_global_state()).table)

    def M(self, t: int, xp: Floats) -> Floats:
        launched = self.view(xp.copy())
        launched.log_weights[:] *= t == 0  # those of earlier stages were in their potentials
        return self._model.move(t, launched, _from_global_state()).table

    def logG(self, t: int, xp: Floats, x: Floats) -> Floats:
        alive = self._model.potential(t, self.view(x))
        if not alive.any():
            return np.full(len(x), _DEAD)
        moved = self.view(x)
        return np.where(alive, moved.log_weights + self._model.log_factors(t, moved), -np.inf)

    def time_to_resample(self, smc: "particles.SMC") -> bool:
        """Always, since a dead particle cannot be moved on."""
        return True

    def default_moments(self, W: Floats, X: Floats) -> object:
        """The weighted mean and variance of the states, without the other columns."""
        return particles.resampling.wmean_and_var(W, self.view(X).states)


def _from_global_state() -> np.random.Generator:
    return np.random.default_rng(np.random.randint(2**31, size=4))  # noqa: NPY002


def _recompiled(
    model: fk.FeynmanKac[fk.Kernel], problem: fk.Problem, backend: fk.PathBackend
) -> Bridged:
    return Bridged(attrs.evolve(model, kernel=fk.kernel(problem, backend)))
