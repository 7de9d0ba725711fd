"""The checks must fail on broken plugins."""

import threading

import attrs
import numpy as np
import pytest

import fkrare as fk
from answers import ruin
from fkrare import testing


@attrs.frozen
class Faulty(fk.Resampler):
    fault: object = None

    def resample(self, weights, count, rng):
        if self.fault == "global":
            rng = np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002
        if self.fault == "seedless":
            rng = np.random.default_rng(0)
        weights = weights / weights.sum()
        weights = {"flat": weights**0.8, "zero": weights + 1e-3}.get(self.fault, weights)
        return rng.choice(len(weights), count + (self.fault == "count"), p=weights / weights.sum())


@pytest.mark.study
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("flat", "biased"),
        ("zero", "weight zero"),
        ("count", "must return 7 indices"),
        ("global", "two results for one seed"),
        ("seedless", "ignores its seed"),
        (threading.Lock(), "cannot be pickled"),
    ],
)
def test_a_broken_resampler_fails(fault, message):
    testing.check_resampler(Faulty())
    with pytest.raises(testing.ConformanceError, match=message):
        testing.check_resampler(Faulty(fault))


@attrs.frozen
class RoundsDown(fk.Algorithm):
    """It makes 2 copies, and weights them as if there were `mean`."""

    mean: float

    def run(self, kernel, replicates, rng):
        def select(stage, survivors, rng):
            return survivors.branch(np.full(len(survivors), 2), self.mean)

        return fk.FeynmanKac(kernel, [3]).run(select, particles=5, replicates=replicates, rng=rng)


@pytest.mark.study
def test_a_biased_algorithm_fails():
    testing.check_algorithm(RoundsDown(2.0))
    with pytest.raises(testing.ConformanceError, match="on a walk to 7 before 0 is biased"):
        testing.check_algorithm(RoundsDown(2.2))


@attrs.frozen
class Undeclared(fk.PathBackend):
    """Plain Euler, passed off as exact."""

    def refusal(self, problem):
        return fk.backend("euler").refusal(problem)

    def step(self, here):
        return fk.backend("euler:dt=0.01").step(here)


def test_a_backend_that_hides_its_discretisation_fails():
    with pytest.raises(testing.ConformanceError, match="biased"):
        testing.check_backend(Undeclared())
    with pytest.raises(testing.ConformanceError, match="must be `discretised`"):
        testing.check_backend(Undeclared(), bias=0.2)


def test_a_model_with_another_answer_fails():
    testing.check_model("gamblers-ruin:top=6", ruin(0.25, 6))
    with pytest.raises(testing.ConformanceError, match="biased"):
        testing.check_model("gamblers-ruin:top=6", 1.2 * ruin(0.25, 6))
