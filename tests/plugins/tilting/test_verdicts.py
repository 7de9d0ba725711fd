"""The verdicts of Guyader and Touchette."""

import math

import pytest
from scipy.optimize import bisect

import fkrare as fk
from fkrare_tilting import Drift, Law, Terms, Tilt, analyse

IS = "importance-sampling"


def verdict(model, measure=None, **options):
    return fk.check(fk.model(model, **options), fk.algorithm(IS, measure=measure)).findings[IS]


@pytest.mark.parametrize("deviation", [0.6, 0.8, 1, 1.3])
@pytest.mark.parametrize("mean", [0.5, 1, 1.2])
def test_only_one_gaussian_is_efficient(mean, deviation):
    found = verdict("gaussian-mean", Terms(Law.gaussian(mean, deviation)))
    assert found.passed == (mean == deviation == 1)
    assert found.passed == (found.is_typical and found.is_steep)
    assert found.is_typical == (mean >= 1)
    assert found.probability_rate == pytest.approx(0.5)
    assert math.isinf(found.growth_rate) == (deviation**2 <= 0.5)
    if deviation == 1:
        assert found.growth_rate == pytest.approx((mean - 1) ** 2 / 2, abs=1e-9)


def test_the_threshold_of_two_sides_is_3():
    def efficient(b):
        return verdict("gaussian-mean", Tilt(1.0), low=-b).passed - 0.5

    assert bisect(efficient, 1.5, 5, xtol=1e-4) == pytest.approx(3, abs=1e-3)
    assert verdict("gaussian-mean", low=-1.05).passed


def test_the_threshold_of_partial_tilting_is_2():
    def efficient(b):
        return verdict("exponential-mean", Tilt(untilted=1), level=b).passed - 0.5

    # The loss grows with the square of the excess, so it is seen only a little later.
    assert bisect(efficient, 1.2, 5, xtol=1e-3) == pytest.approx(2, abs=5e-3)
    assert all(verdict("exponential-mean", level=b).passed for b in (1.1, 2, 3, 30))


def test_the_binary_chain():
    tilted, transposed = verdict("binary-chain"), verdict("binary-chain", "transposed")
    assert tilted.passed
    assert transposed.passed
    assert transposed.typical_mean == pytest.approx(0.85)
    assert not verdict("binary-chain", Tilt(0.3)).passed


@pytest.mark.parametrize("pull", [0.7, 1, 1.5])
def test_the_ornstein_uhlenbeck_area(pull):
    found = verdict("ou-area", Drift(lambda x: -pull * (x - 1)))
    assert found.is_typical
    assert found.passed == (pull == 1)
    assert found.probability_rate == pytest.approx(0.5, abs=1e-5)


def test_a_cumulant_function_of_ones_own(tmp_path):
    def joint(k, g):
        return (k + g) + (k + g) ** 2 / 2 - g / 2

    found = analyse(joint, [fk.Above(1), fk.Below(-2)], n=50)
    assert found.second_moment_rate == pytest.approx(-5 + 4.5)
    assert found.restricted_rate([0.5, 1.5, -2.5]) == pytest.approx([0, 0.5, 4.5], abs=0.01)
    assert "NOT efficient" in str(found)
    found.plot(tmp_path / "verdict.png")
    (own,) = fk.new_figure().axes
    fk.Check({"tilting": found}).plot(ax=own)
    assert own.get_title() == "Not efficient"
