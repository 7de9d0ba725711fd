"""Exact multilevel splitting: algorithms 6 and 7 of Hodgson, Johansen and Pollock."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare_splitting.fixed_effort import FixedEffort
from fkrare_splitting.levelled import Staged
from fkrare_splitting.splitting import Splitting

_ANY_LEVELS = (0.5,)
"""A stand-in until the pilot has placed the levels, since any levels compile to the same code."""


class _ContinuousLevels(fk.FeynmanKac[fk.Kernel]):
    def potential(self, stage: int, particles: fk.Particles) -> NDArray[np.bool_]:
        """A path that crossed the level survives it, even if it died before its block ended.

        Its copies are then dead too, and are lost at the first level that it did not reach.
        """
        return particles.reached | (particles.peaks >= self.level(stage))


@attrs.frozen
class ExactMls(Staged):
    """Splitting in which every level, too, is decided on the continuous path.

    This is the exact multilevel splitting of Hodgson, Johansen and Pollock, and it needs the
    backend `exact`. It resamples as `fixed-effort` does, unless `ratio` is given.

    Parameters
    ----------
    levels : sequence of float, optional
        Increasing values of the importance. By default they come from the problem's subsolution, or
        else from a pilot run.
    ratio : float or sequence of float, optional
        Split by these fixed ratios, as `splitting` does, instead of resampling.
    particles : int, optional
        The number of particles in one replicate, as in `fixed-effort`. It does not go with `ratio`.
    resampler : str or Resampler, optional
        The resampling scheme, by default "systematic". It does not go with `ratio`.
    scale : float, optional
        A factor on the subsolution when it places the levels, by default 1. A value such as 0.95
        makes it strict. Give at most one of `levels`, `scale` and `pilot`.
    pilot : bool, optional
        Whether a pilot run places the levels. By default it does only if there is no subsolution.
    """

    ratio: float | tuple[float, ...] | None = attrs.field(
        default=None, metadata={"help": "split by fixed ratios, as `splitting`, and not resample"}
    )
    particles: int | None = attrs.field(default=None, metadata={"help": "as in `fixed-effort`"})
    resampler: str | fk.Resampler | None = attrs.field(
        default=None, metadata={"help": "as in `fixed-effort`"}
    )

    def __attrs_post_init__(self) -> None:
        self._selection()

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        if (watching := backend.watching(self.levels or _ANY_LEVELS)) is None:
            return "it needs the backend exact"
        return super().refusal(problem, backend) or watching.refusal(problem)

    def prepare(self, kernel: fk.Kernel) -> None:
        _watching(kernel, self.levels or _ANY_LEVELS)

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        resolved = self._selection().resolve(kernel, rng)
        options = attrs.asdict(
            resolved, recurse=False, filter=lambda x, y: x.init and y is not None
        )
        return ExactMls(**options)

    def model(self, kernel: fk.Kernel) -> fk.FeynmanKac[fk.Kernel]:
        assert self.levels is not None
        return _ContinuousLevels(_watching(kernel, self.levels), self.levels)

    def run_on(
        self, model: fk.FeynmanKac[fk.Kernel], replicates: int, rng: np.random.Generator
    ) -> fk.Batch:
        return self._selection().run_on(model, replicates, rng)

    def _selection(self) -> Staged:
        design: dict[str, Any] = {"scale": self.scale, "pilot": self.pilot}
        if self.ratio is None:
            return FixedEffort(
                self.levels, self.particles, self.resampler or "systematic", **design
            )
        if self.particles is not None or self.resampler is not None:
            raise ValueError("give `ratio` to split, or `particles` and `resampler` to resample")
        return Splitting(self.levels, self.ratio, **design)


def _watching(kernel: fk.Kernel, levels: tuple[float, ...]) -> fk.Kernel:
    backend = kernel.backend.watching(levels)
    assert backend is not None
    return kernel.using(backend)
