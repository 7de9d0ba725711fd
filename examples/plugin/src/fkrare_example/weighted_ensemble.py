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

        def boost(stage, population):
            return self.favour * np.minimum(population.particles.importance - model.level(stage), 5)

        def select(stage, survivors, rng):
            # Resample by boosted weights, and then take the boost out again.
            logs = survivors.log_weights + boost(stage, survivors)
            drawn = attrs.evolve(survivors, log_weights=logs).resample(
                self.resampler, self.particles, rng
            )
            return attrs.evolve(drawn, log_weights=drawn.log_weights - boost(stage, drawn))

        return model.run(select, particles=self.particles, replicates=replicates, rng=rng)
