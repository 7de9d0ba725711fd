import pytest

import fkrare as fk
from answers import assert_estimates, reference, tandem


@pytest.mark.study
@pytest.mark.parametrize("algorithm", ["fixed-effort", "splitting"])
@pytest.mark.parametrize(
    ("model", "backend"),
    [
        ("gamblers-ruin:up=0.25,top=30", "direct"),
        ("double-well:noise=0.25", "euler:dt=0.01"),
        ("ou-hitting", "euler:dt=0.01"),
        ("drifted-brownian:beta=8", "euler:dt=0.1"),
    ],
)
def test_splitting_finds_the_reference_values(model, backend, algorithm):
    result = assert_estimates(reference(model, backend), fk.model(model), algorithm, backend)
    assert result.execution == "lanes"


@pytest.mark.parametrize(
    ("algorithm", "n"), [("fixed-effort", 12), ("splitting", 12), ("monte-carlo", 4)]
)
def test_the_tandem_queue_matches_a_linear_solve(algorithm, n):
    assert tandem(30) == pytest.approx(reference("tandem-queue:n=30"), rel=1e-6, abs=0)
    assert_estimates(tandem(n, (3, 4)), fk.model("tandem-queue", n=n, service=[3, 4]), algorithm)


@pytest.mark.study
def test_monte_carlo_finds_a_reference_value_too():
    model, backend = "drifted-brownian:beta=8", "euler:dt=0.1"
    assert_estimates(reference(model, backend), fk.model(model), "monte-carlo", backend)
