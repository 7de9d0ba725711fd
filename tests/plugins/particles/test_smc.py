import math

import numpy as np
import pytest

import fkrare as fk
from answers import ROUGH, assert_estimates, assert_mean, reference, tandem
from fkrare import testing
from fkrare_particles import feynman_kac, run_smc

particles = pytest.importorskip("particles")


def model_of(name, backend, rng):
    kernel = fk.kernel(fk.model(name), backend)
    return fk.FeynmanKac(kernel, fk.algorithm("fixed-effort").resolve(kernel, rng).levels)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "backend"), [("tandem-queue:n=30", "direct"), ("brownian-2d", "exact")]
)
def test_smc_and_fixed_effort_match_the_reference(name, backend, rng):
    model, answer = model_of(name, backend, rng), reference(name, backend)
    estimates = [math.exp(run_smc(model, 10_000, rng=rng).logLt) for _ in range(600)]
    assert_mean(estimates, answer, precision=ROUGH)
    assert_estimates(answer, fk.model(name), "fixed-effort", backend, precision=ROUGH)


def test_when_all_die_the_estimate_is_zero(rng):
    model = fk.FeynmanKac(fk.kernel(fk.model("gamblers-ruin")), [10, 20])
    assert math.exp(run_smc(model, 3, rng=rng).logLt) == 0


def test_it_resamples_at_every_level_and_collects(rng):
    model = fk.FeynmanKac(fk.kernel(fk.model("gamblers-ruin:up=0.9,top=5")), [2, 3, 4])
    smc = run_smc(model, 100, rng=rng, ESSrmin=0.01, collect=[particles.collectors.Moments()])
    assert smc.summaries.rs_flags[1:] == [True] * 3
    assert [moments["mean"] for moments in smc.summaries.moments] == pytest.approx([2, 3, 4, 5])


def test_a_seed_alone_decides_and_the_global_state_is_left_alone(rng):
    model, logs = model_of("tandem-queue:n=8", "direct", rng), []
    for global_seed in (1, 2):
        np.random.seed(global_seed)  # noqa: NPY002
        logs.append(run_smc(model, 500, rng=7, resampling="ssp").logLt)
        assert np.random.random() == np.random.RandomState(global_seed).random()  # noqa: NPY002
    assert logs[0] == logs[1]


@pytest.mark.parametrize("processes", [1, 2])
def test_multi_smc_gives_independent_runs(processes, rng):
    np.random.seed(1)  # noqa: NPY002
    bridged = feynman_kac(model_of("tandem-queue:n=8", "direct", rng))
    runs = particles.multiSMC(
        fk=bridged, N=10_000, nruns=100, nprocs=processes, out_func=lambda smc: smc.logLt
    )
    estimates = np.exp([run["output"] for run in runs])
    assert len(set(estimates)) == 100
    assert_mean(estimates, tandem(8), precision=ROUGH)


@pytest.mark.parametrize("scheme", ["ssp", "killing"])
def test_its_further_schemes_are_resamplers(scheme):
    testing.check_resampler(scheme)
    assert_estimates(
        tandem(8), fk.model("tandem-queue:n=8"), f"fixed-effort:resampler={scheme}", precision=ROUGH
    )
