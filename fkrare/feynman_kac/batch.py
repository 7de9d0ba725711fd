"""Independent, unbiased estimates, with what was seen on the way to them."""

import attrs
import numpy as np

from fkrare.feynman_kac.population import Population
from fkrare.typing import Floats, Indices


@attrs.frozen(eq=False)
class Stage:
    """What a batch saw on its way to one level.

    Parameters
    ----------
    level : float
        The importance at which the stage ends. That of the target is infinity.
    launched : int
        How many particles began the stage, over all replicates.
    survived : int
        How many of them got to the level, or to the target.
    log_total : float
        The log of the sum, over replicates, of the estimated probability of getting there.
    """

    level: float
    launched: int
    survived: int
    log_total: float


def merged_stages(left: tuple[Stage, ...], right: tuple[Stage, ...]) -> tuple[Stage, ...]:
    """The stages of two batches, as if they were one batch."""
    if [stage.level for stage in left] != [stage.level for stage in right]:
        return ()  # an algorithm whose levels vary has no table
    return tuple(
        Stage(
            a.level,
            a.launched + b.launched,
            a.survived + b.survived,
            float(np.logaddexp(a.log_total, b.log_total)),
        )
        for a, b in zip(left, right, strict=True)
    )


@attrs.frozen(eq=False)
class Batch:
    """Independent, unbiased estimates, as `Algorithm.run` gives them.

    Parameters
    ----------
    log_estimates : array of shape (replicates,)
        The log of each estimate, with -inf for a zero.
    stages : tuple of Stage, optional
        The counts at each level, for the result's table. By default there is no table.
    hits : Population, optional
        The particles that entered the target. Their weights add up to the estimates.
    peak_populations : array of shape (replicates,), optional
        The most particles that each replicate held at once.
    audit : array, optional
        Replicates that were drawn in proportion to their size, in units of the answer. From them a
        run works out the share of the answer that is in larger replicates than any that it has met,
        and its error allows for that.
    """

    log_estimates: Floats
    stages: tuple[Stage, ...] = ()
    hits: Population | None = None
    peak_populations: Indices | None = None
    audit: Floats | None = None
