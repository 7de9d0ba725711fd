import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk
from answers import assert_estimates, assert_mean, ruin

SCHEMES = ["multinomial", "systematic", "stratified", "residual"]
weights = st.lists(st.just(0.0) | st.floats(1e-300, 1e6), min_size=1, max_size=12).filter(any)


@pytest.mark.parametrize("scheme", SCHEMES)
@given(weights.map(np.array), st.integers(1, 50), st.integers(0, 999))
def test_the_count_is_exact_and_no_parent_has_weight_zero(scheme, weights, count, seed):
    parents = fk.resampler(scheme).resample(weights, count, np.random.default_rng(seed))
    assert len(parents) == count
    assert weights[parents].all()
    excess = np.bincount(parents, minlength=len(weights)) - count * weights / weights.sum()
    bounds = {"systematic": (-1, 1), "stratified": (-2, 2), "residual": (-1, count)}
    low, high = bounds.get(scheme, (-count, count))
    assert low - 1e-9 <= excess.min() <= excess.max() <= high + 1e-9


# The second parent's share of [0, 5] is (0.5, 2.25), which gives each scheme's variance.
@pytest.mark.parametrize(
    ("scheme", "variance"),
    [
        ("multinomial", 5 * 0.35 * 0.65),
        ("systematic", 0.75 * 0.25),
        ("stratified", 0.5 * 0.5 + 0.25 * 0.75),
        ("residual", 2 * 0.375 * 0.625),
    ],
)
def test_offspring_have_the_right_means_and_the_schemes_own_variance(scheme, variance, rng):
    row = np.array([2.0, 7.0, 0.0, 11.0])
    counts = fk.resampler(scheme).offspring(np.tile(row, (100_000, 1)), 5, rng)
    for parent in (0, 1, 3):
        assert_mean(counts[:, parent], 5 * row[parent] / row.sum())
    assert_mean((counts[:, 1] - 1.75) ** 2, variance)


@pytest.mark.parametrize("bad", [[0, 0], [1, -1], [np.nan], []])
def test_bad_weights_are_refused(bad, rng):
    with pytest.raises(fk.OptionError, match="Weights"):
        fk.resampler("systematic").resample(bad, 3, rng)


@attrs.frozen
class Choice(fk.Resampler):
    extra: int = 0

    def resample(self, weights, count, rng):
        return rng.choice(len(weights), count + self.extra, p=weights / weights.sum())


def test_a_users_resampler_needs_one_method():
    algorithm = fk.algorithm("fixed-effort", resampler=Choice(), particles=100)
    assert_estimates(ruin(0.25, 5), fk.model("gamblers-ruin:top=5"), algorithm)


def test_a_resampler_that_miscounts_is_stopped():
    with pytest.raises(fk.OptionError, match="must return 100 indices"):
        fk.estimate(
            fk.model("gamblers-ruin:top=5"), fk.algorithm("fixed-effort", resampler=Choice(1))
        )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_weights_whose_sum_overflows(scheme, rng):
    parents = fk.resampler(scheme).resample(np.array([1e308, 1e308, 5e307]), 50_000, rng)
    assert_mean(parents == 2, 0.2)
