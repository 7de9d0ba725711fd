"""Every algorithm on every backend."""

import re

import pytest

import fkrare as fk
from answers import ROUGH, assert_estimates, reference, ruin
from fkrare import testing
from fkrare.registry.catalogue import catalogue

ALGORITHMS, BACKENDS = (
    [entry.name for entry in catalogue().entries(k)] for k in ("algorithm", "backend")
)
SIMULATING = [name for name in ALGORITHMS if fk.algorithm(name).simulates]
SINKING = fk.Problem(
    fk.model("drifted-brownian").process,
    start=1.0,
    reach=fk.Above(1.9),
    before=fk.Below(0.1),
    importance=fk.Subsolution.affine(1.9, -1, n=8),
)
CONTINUOUS = reference("drifted-brownian:beta=8", "exact")
BUSY = fk.Problem(
    fk.JumpProcess([(1, 0), (-1, 0), *[(0, 1)] * 6], lambda x: [1, 3, *[0.1] * 6]),
    start=(1, 0),
    reach=fk.Above(4, lambda x: x[0]),
    before=fk.Below(0, lambda x: x[0]),
)
CASES = {
    "auto": ("auto", fk.model("gamblers-ruin:top=5"), ruin(0.25, 5)),
    "direct": (
        "direct",
        fk.model("exponential-mean"),
        reference("exponential-mean:n=50,level=1.5"),
    ),
    "sparse": ("sparse", BUSY, ruin(0.25, 4)),
    "euler": ("euler:dt=0.1", SINKING, reference("drifted-brownian:beta=8", "euler:dt=0.1")),
    "euler-bridge": ("euler-bridge:dt=0.05", SINKING, CONTINUOUS),
    "euler-adaptive": ("euler-adaptive:dt=0.05,tolerance=0.03", SINKING, CONTINUOUS),
    "exact": ("exact", SINKING, CONTINUOUS),
}


@pytest.mark.studies(
    "adaptive-euler-adaptive",
    "adaptive-exact",
    "alive-euler-adaptive",
    "alive-exact",
    "cooling-direct",
    "cooling-euler",
    "cooling-euler-adaptive",
    "cooling-euler-bridge",
    "exact-mls-exact",
    "fixed-effort-euler-adaptive",
    "fixed-effort-exact",
    "learned-direct",
    "learned-euler",
    "learned-euler-adaptive",
    "learned-euler-bridge",
    "learned-exact",
    "learned-sparse",
    "monte-carlo-direct",
    "monte-carlo-euler",
    "monte-carlo-euler-adaptive",
    "monte-carlo-euler-bridge",
    "monte-carlo-exact",
)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("algorithm", SIMULATING)
def test_a_pair_matches_the_reference_or_names_one_that_works(algorithm, backend):
    spec, problem, answer = CASES[backend]
    if fk.algorithm(algorithm).refusal(problem, fk.backend(spec).resolve(problem)) is None:
        assert_estimates(answer, problem, algorithm, spec, precision=ROUGH)
        return
    with pytest.raises(fk.OptionError, match="cannot run") as refusal:
        fk.estimate(problem, algorithm, spec)
    offered = re.search(r"Use (.*)\.$", str(refusal.value))[1].split(" or ")
    assert_estimates(answer, problem, offered[-1], spec, precision=ROUGH)


@pytest.mark.studies(
    "adaptive", "alive", "auto", "cooling", "cross-entropy", "learned", "monte-carlo"
)
@pytest.mark.parametrize("algorithm", sorted(set(SIMULATING) - {"exact-mls"}))
def test_our_algorithms_conform(algorithm):
    testing.check_algorithm(algorithm)


@pytest.mark.studies(
    "direct-0", "euler-adaptive-0", "euler-bridge:dt=0.002-0.002", "euler:dt=0.001-0.05"
)
@pytest.mark.parametrize(
    ("backend", "bias"),
    [
        ("direct", 0),
        ("sparse", 0),
        ("exact", 0),
        ("euler-adaptive", 0),
        ("euler-bridge:dt=0.002", 0.002),
        ("euler:dt=0.001", 0.05),
    ],
)
def test_our_backends_conform(backend, bias):
    testing.check_backend(backend, bias=bias)


@pytest.mark.study
@pytest.mark.parametrize("resampler", ["multinomial", "residual", "stratified", "systematic"])
def test_our_resamplers_conform(resampler):
    testing.check_resampler(resampler)
