"""The mean of independent terms."""

import math
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_tilting.averages import Average, AveragingChain, Event
from fkrare_tilting.changes import Change
from fkrare_tilting.laws import Law


def sample_mean(law: Law, n: int, *, reach: Event) -> fk.Problem:
    """That the mean of n independent terms is in a region, or in any of a list of them.

    The state is the sum so far.
    """
    if not isinstance(law, Law):
        raise fk.ProblemError(f"Expected a Law, such as Law.gaussian(), not {law!r}.")
    return Sum(law, n).problem(reach)


class Sum(Average):
    def __init__(self, law: Law, n: int) -> None:
        super().__init__(n, whole=True)
        law.check_sampler()
        self.law, self.score = law, lambda total: total / n

    def cumulant(self, tilt: float) -> float:
        return self.law.cumulant(tilt)

    def tilted(self, tilt: float) -> Change:
        return OtherTerms(self, self.law.tilted(tilt), 0)

    def _problem(self, reach: fk.Region, importance: fk.Subsolution | None) -> fk.Problem:
        draw = self.law.sampler()
        process = AveragingChain(lambda total, rng: total + draw(rng), self)
        return fk.Problem(
            process, start=0.0, reach=reach, horizon=self.n, at_horizon=True, importance=importance
        )


@attrs.frozen(eq=False)
class OtherTerms(Change):
    """Draws from another law all the terms but the last `unchanged`."""

    average: Sum
    law: Law
    unchanged: int

    def __attrs_post_init__(self) -> None:
        self.law.check_sampler()
        self.law.log_ratio(self.average.law, 1.0)
        if not 0 <= self.unchanged < self.average.n:
            raise fk.OptionError(f"untilted must be from 0 to {self.average.n - 1}.")

    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, Any]:
        changed, original = self.law.sampler(), self.average.law.sampler()
        term = here.evaluate(lambda total, rng: changed(rng), ())
        if self.unchanged:
            late = here.time >= self.average.n - self.unchanged
            plain = here.evaluate(lambda total, rng: original(rng), (), when=late)
            term = np.where(late, plain, term)
        return fk.Move(here.state + term, here.time + 1), term

    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: Any) -> Any:
        ratio = self.law.log_ratio(self.average.law, outcome)
        return np.where(here.time < self.average.n - self.unchanged, ratio, 0.0)

    def joint_cumulant(self, tilt: float, power: float) -> float:
        # A few unchanged terms add nothing to the rate, unless their moment is infinite.
        if self.unchanged and not math.isfinite(self.average.cumulant(tilt)):
            return math.inf
        return self.law.joint_cumulant(self.average.law, tilt, power)
