import attrs
import numpy as np

import fkrare as fk


@attrs.frozen
class WeightedEnsemble(fk.Algorithm):
    """Splits at each level in favour of the particles that overshot it, and weights them down."""

    levels: tuple[float, ...] | None = attrs.field(default=None, metadata={"help": "or a pilot's"})
    particles: int = attrs.field(default=200, validator=attrs.validators.gt(0))
    favour: float = attrs.field(default=0.5, metadata={"help": "log odds for a unit of importance"})
    resampler: str | fk.Resampler = attrs.field(default="systematic", converter=fk.resampler)

    def refusal(self, problem, backend):
        return None if problem.has_importance else "it needs an importance function"

    def resolve(self, kernel, rng):
        if self.levels is not None:
            return self
        return attrs.evolve(self, levels=fk.algorithm("fixed-effort").resolve(kernel, rng).levels)

    def run(self, kernel, replicates, rng):
        model = fk.FeynmanKac(kernel, self.levels)

        def select(stage, survivors, rng):
            overshoot = np.minimum(survivors.particles.importance - model.level(stage), 5)
            return survivors.resample(self.resampler, self.particles, rng, self.favour * overshoot)

        return model.run(select, particles=self.particles, replicates=replicates, rng=rng)
