"""The mean of independent terms."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Numeric
from fkrare_tilting.averages import Average, AveragingChain, Event
from fkrare_tilting.changes import Change
from fkrare_tilting.laws import Law, check_sampler, joint_cumulant, log_ratio


def sample_mean(law: Law, n: int, *, reach: Event) -> fk.Problem:
    """The problem that the mean of n independent terms is in a region.

    The problem's state is the sum so far.

    Parameters
    ----------
    law : Law
        The law of each term.
    n : int
        The number of terms.
    reach : Region or list of Region
        The event, as a region of the mean itself, such as `fk.Above(1)`, or a list of them for
        their union.

    Returns
    -------
    Problem
        An ordinary problem with a subsolution, for importance sampling or for splitting.

    Raises
    ------
    ProblemError
        If the mean can never be in the region, or always is.

    Examples
    --------
    The mean of 25 standard normal terms is above 1 with probability 2.87e-7.

    >>> import fkrare as fk
    >>> from fkrare_tilting import Law, sample_mean
    >>> problem = sample_mean(Law.gaussian(), 25, reach=fk.Above(1))
    >>> result = fk.estimate(problem, "importance-sampling", rel_error=0.02, rng=1)
    >>> print(f"{result.probability:.0e}")
    3e-07
    """
    if not isinstance(law, Law):
        raise fk.ProblemError(f"Expected a Law, such as Law.gaussian(), not {law!r}.")
    return Sum(law, n).problem(reach)


class Sum(Average):
    def __init__(self, law: Law, n: int) -> None:
        super().__init__(n, whole=True)
        check_sampler(law)
        self.law = law
        self.score = lambda total: total / n

    def cumulant(self, tilt: float) -> float:
        return self.law.cumulant(tilt)

    def tilted(self, tilt: float) -> Change[Numeric]:
        return OtherTerms(self, self.law.tilted(tilt), 0)

    def _problem(self, reach: fk.Region, importance: fk.Subsolution | None) -> fk.Problem:
        draw = self.law.sampler()
        process = AveragingChain(lambda total, rng: total + draw(rng), self)
        return fk.Problem(
            process, start=0.0, reach=reach, horizon=self.n, at_horizon=True, importance=importance
        )


@attrs.frozen(eq=False)
class OtherTerms(Change[Numeric]):
    """Draws from another law all the terms but the last `unchanged`."""

    average: Sum
    law: Law
    unchanged: int

    def __attrs_post_init__(self) -> None:
        check_sampler(self.law)
        # This raises now, and not in a step, if the two laws are of different families.
        log_ratio(self.law, self.average.law, 1.0)
        if not 0 <= self.unchanged < self.average.n:
            raise fk.OptionError(f"untilted must be from 0 to {self.average.n - 1}.")

    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, Numeric]:
        changed, original = self.law.sampler(), self.average.law.sampler()
        term = here.evaluate(lambda total, rng: changed(rng), ())
        if self.unchanged:
            late = here.time >= self.average.n - self.unchanged
            plain = here.evaluate(lambda total, rng: original(rng), (), when=late)
            term = np.where(late, plain, term)
        return fk.Move(here.state + term, here.time + 1), term

    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: Numeric) -> Numeric:
        ratio = log_ratio(self.law, self.average.law, outcome)
        return np.where(here.time < self.average.n - self.unchanged, ratio, 0.0)

    def joint_cumulant(self, tilt: float, power: float) -> float:
        # A few unchanged terms add nothing to the rate, unless their moment is infinite.
        if self.unchanged and not math.isfinite(self.average.cumulant(tilt)):
            return math.inf
        return joint_cumulant(self.law, self.average.law, tilt, power)
