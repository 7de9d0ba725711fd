import numpy as np
import pytest

import fkrare as fk


def test_a_favoured_particle_gets_more_copies_that_together_weigh_the_same():
    kernel = fk.kernel(fk.model("gamblers-ruin"))
    weights = np.array([0.5, 0.25, 1.0, 2.0])
    population = fk.Population(
        kernel.start(4, np.random.default_rng(0)), np.array([0, 0, 1, 1]), np.log(weights)
    )
    favour = np.log([1, 6, 6, 1])
    drawn = population.resample(fk.resampler("systematic"), 4, np.random.default_rng(1), favour)
    # Favoured weights stand 1:3 and 3:1, so four systematic draws leave nothing to chance.
    copies = np.array([1, 3, 3, 1])
    assert np.exp(drawn.log_weights) == pytest.approx(np.repeat(weights / copies, copies))
