"""The contract of a resampler."""

import numpy as np

from fkrare.feynman_kac.resampler import Resampler
from fkrare.registry import lookup
from fkrare.testing.common import check_pickling, check_seeding, require

_DRAWS = 4000
_CASES = [
    ([0.0, 0.31, 0.0, 0.07, 0.62, 0.0], 7),
    ([3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0, 6.0], 3),
    ([0.0, 1e-200, 2e-200], 1),
    ([2.0], 4),
]
"""Weights and counts: with zeros, with fewer offspring than parents, tiny, and a lone parent."""


def check_resampler(resampler: str | Resampler) -> None:
    """Check that a resampler is unbiased, follows its seed, and can be pickled.

    It must draw the number of offspring that is asked for, in proportion to the weights on average,
    and never from a parent of weight zero.

    Parameters
    ----------
    resampler : str or Resampler
        The resampler, or its registered name with any options.

    Raises
    ------
    ConformanceError
        If a check fails.
    """
    scheme = lookup.resampler(resampler)
    rng = np.random.default_rng(1)
    check_pickling(scheme)
    many = np.linspace(1, 3, 40)
    check_seeding(scheme, lambda seed: list(scheme.resample(many, 57, np.random.default_rng(seed))))
    for values, count in _CASES:
        weights = np.array(values)
        draws = [np.asarray(scheme.resample(weights.copy(), count, rng)) for _ in range(_DRAWS)]
        require(
            all(d.shape == (count,) and 0 <= d.min() <= d.max() < len(weights) for d in draws),
            f"{scheme!r} must return {count} indices into the weights {values}.",
        )
        singly = np.array([np.bincount(each, minlength=len(weights)) for each in draws])
        for counts in (singly, scheme.offspring(np.tile(weights, (_DRAWS, 1)), count, rng)):
            require((counts.sum(axis=1) == count).all(), f"{scheme!r} must draw {count} offspring.")
            require(not counts[:, weights == 0].any(), f"{scheme!r} drew a parent of weight zero.")
            means = count * weights / weights.sum()
            errors = counts.std(axis=0) / np.sqrt(_DRAWS)
            require(
                (np.abs(counts.mean(axis=0) - means) <= 4 * errors + 1e-9).all(),
                f"{scheme!r} is biased: for the weights {values} its mean counts are "
                f"{counts.mean(axis=0)}, not {means}.",
            )
