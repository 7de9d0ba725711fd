"""What the algorithms with fixed levels share."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

import fkrare as fk
from fkrare_cooling import UNCHECKED, has_one_route, searcher
from fkrare_learning import hidden_routes
from fkrare_splitting.pilot import DEFAULT_SURVIVAL, LevelDesign, choose_levels, measure_levels

_MAX_DESIGNED_LEVELS, _MAX_DESIGNED_RATIO = 100_000, 1e6
"""A design beyond these could not be run in practice, so it is refused at once."""


def needs_importance(problem: fk.Problem) -> str | None:
    if problem.has_importance:
        return None
    return (
        "its levels need an importance function, and a predicate has none (give "
        "`importance=`, or make `reach` a region such as fk.Above)"
    )


def route_warnings(kernel: fk.Pilot, rng: np.random.Generator) -> tuple[str, ...]:
    """It is the importance that is checked, so the levels are a pilot's, whatever the run's are."""
    if has_one_route(kernel.problem):
        return ()
    try:
        plan = choose_levels(searcher(kernel), DEFAULT_SURVIVAL, rng)
    except fk.SimulationError:
        return (UNCHECKED,)
    return hidden_routes(kernel, plan.levels, plan.survival, rng)


@attrs.frozen
class Levelled(fk.Algorithm, ABC):
    """An algorithm that stops particles at levels of importance."""

    levels: tuple[float, ...] | None = attrs.field(
        default=None,
        converter=attrs.converters.optional(fk.ordered_levels),
        metadata={"help": "increasing importances; by default from a subsolution, or a pilot"},
    )
    scale: float | None = attrs.field(
        default=None,
        kw_only=True,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "multiplies the subsolution; 0.95 makes it strict"},
    )
    pilot: bool | None = attrs.field(
        default=None,
        kw_only=True,
        metadata={"help": "place levels by a pilot; by default only without a subsolution"},
    )

    _is_checked: bool = attrs.field(default=False, init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if (self.levels is not None) + (self.scale is not None) + bool(self.pilot) > 1:
            raise ValueError("levels, scale and pilot each place the levels, so give one only")

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        designed = self.scale is not None or (self.pilot is False and self.levels is None)
        if designed and problem.subsolution is None:
            return "with scale, or pilot=false and no levels, the importance must be a subsolution"
        return needs_importance(problem)

    def doubts(self, kernel: fk.Pilot, rng: np.random.Generator) -> tuple[str, ...]:
        return () if self._is_checked else route_warnings(kernel, rng)

    def checked(self) -> Self:
        """A copy for a problem whose importance has been seen to hide no route."""
        made = attrs.evolve(self)
        object.__setattr__(made, "_is_checked", True)
        return made

    def designed_levels(self, problem: fk.Problem, ratio: float) -> tuple[float, ...] | None:
        """Dean and Dupuis's levels, log(ratio) apart in n W from the start to the target."""
        if self.pilot or problem.subsolution is None:
            return None
        if ratio > _MAX_DESIGNED_RATIO:
            raise fk.OptionError(
                f"With the ratio {ratio:g}, only one path in so many would get to the next level. "
                "Those from 4 to 10 work best."
            )
        start = problem.importance_at(problem.example_state())
        gap = math.log(ratio) / (self.scale or 1.0)
        # A subsolution's importance is -n W, which is 0 at the target. No level is put there.
        count = max(math.ceil(-start / gap - 1e-6) - 1, 0)
        if count > _MAX_DESIGNED_LEVELS:
            raise fk.OptionError(f"The subsolution calls for {count:,} levels. Use a larger ratio.")
        # A little low, so that round-off cannot leave a lattice's points just under them.
        return tuple(start + gap * (number - 1e-7) for number in range(1, count + 1))

    def resolved_with(self, **options: Any) -> Self:
        return attrs.evolve(self, scale=None, pilot=None, **options)


class Staged(Levelled, ABC):
    """A selection rule, run on a Feynman-Kac model one level after another."""

    def plan(self, kernel: fk.Pilot, rng: np.random.Generator) -> LevelDesign:
        """The levels that were given or designed, or else those of a pilot."""
        levels = self.levels
        if levels is None:
            levels = self.designed_levels(kernel.problem, 1 / DEFAULT_SURVIVAL)
        if levels is None:
            return choose_levels(kernel, DEFAULT_SURVIVAL, rng)
        return LevelDesign(levels, (DEFAULT_SURVIVAL,) * (len(levels) + 1))

    def model(self, kernel: fk.Kernel) -> fk.FeynmanKac[fk.Kernel]:
        assert self.levels is not None
        return fk.FeynmanKac(kernel, self.levels)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        return self.run_on(self.model(kernel), replicates, rng)

    @abstractmethod
    def run_on(
        self, model: fk.FeynmanKac[fk.Kernel], replicates: int, rng: np.random.Generator
    ) -> fk.Batch:
        """Run the selection rule on any model with these levels."""


@attrs.frozen
class ByRatios(Levelled, ABC):
    """An algorithm that multiplies particles by a set factor at each level."""

    ratio: float | tuple[float, ...] | None = attrs.field(
        default=None, metadata={"help": "mean copies at every level, or a list for each"}
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        ratio: Any = self.ratio
        if ratio is None:
            return
        if np.ndim(ratio) and (self.levels is None or len(ratio) != len(self.levels)):
            raise ValueError("a list of ratios needs `levels`, with one level for each ratio")
        if np.any(np.less_equal(ratio, 0)) or (self.levels is None and ratio <= 1):
            raise ValueError(f"ratio must be positive, and above 1 to place levels by: {ratio}")

    def ratios(self) -> NDArray[np.float64]:
        assert self.levels is not None
        return np.broadcast_to(np.asarray(self.ratio, dtype=float), len(self.levels))

    def planned(self, kernel: fk.Pilot, default: float, rng: np.random.Generator) -> Self:
        """With its levels and ratios filled in."""
        if self.levels is not None and self.ratio is not None:
            return self.resolved_with()
        ratio = self.ratio if isinstance(self.ratio, int | float) else default
        if self.levels is not None:
            return self.following(measure_levels(kernel, self.levels, rng))
        levels = self.designed_levels(kernel.problem, ratio)
        if levels is not None:
            return self.resolved_with(levels=levels, ratio=ratio)
        return self.following(choose_levels(kernel, 1 / ratio, rng))

    def following(self, plan: LevelDesign) -> Self:
        # The copies made at a level make up for the losses on the way to the next.
        ratios = [float(f"{1 / chance:.4g}") if chance else 1.0 for chance in plan.survival[1:]]
        if isinstance(self.ratio, int | float):
            ratios = _in_powers(ratios, self.ratio)
        return self.resolved_with(levels=plan.levels, ratio=tuple(ratios))


def _in_powers(ratios: list[float], base: float) -> list[float]:
    """Whole powers of `base` whose running product stays nearest to that of `ratios`.

    Nearly all are `base` itself, unless the score moves in steps too coarse for it.
    """
    totals = np.rint(np.cumsum(np.log(ratios)) / math.log(base))
    return [base**power for power in np.diff(totals, prepend=0).tolist()]
