import math

import pytest

import fkrare as fk
from answers import reference

WALK = fk.Problem(fk.BrownianMotion(), start=0.5, reach=fk.Above(2), before=fk.Below(0))


@pytest.mark.study
def test_the_bias_against_an_exact_run(tmp_path):
    model = "drifted-brownian:beta=8"
    comparison = fk.compare(fk.model(model), ["exact", "euler:dt=0.1"], rng=1)
    truth = reference(model, "euler:dt=0.1") / reference(model, "exact") - 1
    none, bias = comparison.biases
    assert none is None
    assert abs(bias.value - truth) < bias.high - bias.low < 0.03
    assert not comparison.reference.extrapolated
    assert f"{bias.value:+.1%}" in str(comparison)
    comparison.save(tmp_path / "saved.json")
    assert fk.load(tmp_path / "saved.json") == comparison
    assert len(comparison.plot(tmp_path / "bias.png").axes) == 2
    assert (tmp_path / "bias.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.study
def test_without_an_exact_run_it_extrapolates_and_says_so():
    backends = [f"euler:dt={dt}" for dt in (0.04, 0.01, 0.0025)]
    comparison = fk.compare(WALK, backends, "monte-carlo", rel_error=0.002, rng=1)
    limit = comparison.reference
    assert abs(math.log(limit.probability / 0.25)) < 4 * limit.rel_error < 0.03
    assert all(bias.low > 0.01 for bias in comparison.biases)
    assert "extrapolated" in str(comparison)


def test_algorithms_alone_have_no_reference_on_one_step(tmp_path):
    comparison = fk.compare(WALK, "euler:dt=0.1", ["monte-carlo", "splitting"], rng=1)
    assert comparison.reference is None
    assert "splitting" in str(comparison)
    assert len(comparison.plot(tmp_path / "densities.svg").axes) == 1
    with pytest.raises(fk.OptionError, match="second dt"):
        comparison.plot_biases()


def test_a_bad_pair_is_refused_before_any_run():
    with pytest.raises(fk.OptionError, match="needs the backend exact"):
        fk.compare(WALK, ["exact", "euler"], ["exact-mls"], rel_error=1e-9)
