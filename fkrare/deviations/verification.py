"""Testing a subsolution's inequality and its boundary condition, numerically."""

from collections.abc import Callable

import attrs
import numpy as np

from fkrare.compiler.differentiation import differentiate
from fkrare.deviations import hamiltonians
from fkrare.deviations.sample import StateSample
from fkrare.errors import ProblemError
from fkrare.functions.descriptions import format_state
from fkrare.problems.problem import Problem
from fkrare.typing import Floats, Numeric, State

_TOLERANCE = 1e-4
"""Relative, and loose enough for coefficients that were rounded to five digits."""


@attrs.frozen
class SubsolutionCheck:
    """What was found at `points` states, and on the target.

    Attributes
    ----------
    violations : int
        The states at which W falls faster than the process allows.
    worst_state, worst_excess
        Where it does so most, and the value there of `dU/dt + H(x, grad U)`, for U = -n W.
    highest_state, highest_value
        Where on the target W is highest. It must not be above 0.
    decay_rate : float
        W at the start.
    """

    points: int
    violations: int
    worst_state: tuple[float, ...]
    worst_excess: float
    highest_state: tuple[float, ...]
    highest_value: float
    decay_rate: float
    n: float

    @property
    def passed(self) -> bool:
        """Whether the inequality held at every state, and W is at most 0 on the target."""
        return not self.violations and self._fits_target

    @property
    def _fits_target(self) -> bool:
        return self.highest_value <= _TOLERANCE * abs(self.decay_rate)

    def __str__(self) -> str:
        worst, highest = format_state(self.worst_state), format_state(self.highest_state)
        lines = [f"The importance is {'a' if self.passed else 'NOT a'} subsolution."]
        if self.violations:
            lines.append(
                f"The inequality fails at {self.violations} of {self.points} states, most at "
                f"{worst}, where the Hamiltonian is {self.worst_excess:.3g} and not at most 0. "
                "The population will grow exponentially: make W less steep there."
            )
        else:
            lines.append(f"The inequality holds at all {self.points} states that were tried.")
        if not self._fits_target:
            lines.append(
                f"The boundary condition fails: W is {self.highest_value:.4g}, above 0, at "
                f"{highest} in the target. Subtract that from W."
            )
        if self.passed:
            lines.append(
                f"On the target W is at most {round(self.highest_value, 6) + 0:.4g}, at "
                f"{highest}.\n"
                f"With n = {self.n:g}, the probability decays at a rate of at least "
                f"{self.decay_rate:.6g}, and splitting's second moment at that plus the true rate: "
                f"at least {2 * self.decay_rate:.6g}. It is optimal if the two rates are equal."
            )
        return "\n".join(lines)


def check_subsolution(
    problem: Problem, hamiltonian: Callable[[State, State], float] | None = None
) -> SubsolutionCheck:
    """Test `dU/dt + H(x, grad U) <= 0` at a sample's states, and `W <= 0` on the target."""
    assert problem.subsolution is not None
    sample = StateSample(problem)
    n = problem.subsolution.n
    horizon = float(problem.horizon or 0)
    known = None if hamiltonian else hamiltonians.hamiltonian(problem)

    def growth(state: Floats, gradient: Floats, time: float) -> float:
        if hamiltonian is not None:
            return float(hamiltonian(sample.state(state), sample.state(gradient)))
        assert known is not None
        return known.value(state, gradient, time)

    def importance(point: Floats) -> float:
        return problem.importance_at(sample.state(point[:-1]), float(point[-1]))

    times = horizon * np.random.default_rng(0).random(len(sample.inside))
    derivatives = _derivatives_of_importance(problem)
    scale = 0.1 * np.array([*np.ptp(sample.inside, axis=0), horizon])
    findings = []
    for point in np.column_stack([sample.inside, times]):
        *gradient, time_derivative = np.ravel(derivatives(point[:-1], point[-1], scale))
        if np.isfinite(gradient).all():
            forward, backward = (
                growth(point[:-1], s * np.array(gradient), point[-1]) for s in (1, -1)
            )
            # H is near 0 for a good subsolution, so it cannot be its own scale. Its value at the
            # opposite gradient shows how large the terms are that cancel.
            size = abs(time_derivative) + abs(forward) + abs(backward)
            findings.append((time_derivative + forward, size, tuple(point[:-1].tolist())))
    if not findings:
        raise ProblemError("The subsolution has no finite gradient at any state that was tried.")
    excess, _, worst = max(findings)
    # Where all the terms vanish, as at a rest point, round-off must not count as a violation.
    least_size = 1e-3 * np.median([size for _, size, _ in findings])

    def lowest(state: Floats) -> float:
        moments = [horizon] if problem.at_horizon else [0.0, horizon]
        return min(importance(np.append(state, time)) for time in moments)

    highest = sample.lowest_on_target(lowest)
    return SubsolutionCheck(
        points=len(findings),
        violations=sum(bool(h > _TOLERANCE * max(size, least_size)) for h, size, _ in findings),
        worst_state=worst,
        worst_excess=excess,
        highest_state=tuple(highest.tolist()),
        highest_value=-lowest(highest) / n,
        decay_rate=-importance(np.append(sample.start, 0.0)) / n,
        n=n,
    )


def _derivatives_of_importance(problem: Problem) -> Callable[..., Floats]:
    """A function that gives the importance's gradient in the state, and then its rate in time."""
    functions, combine = problem.importance_parts()
    parts = list(map(problem.bound, functions))

    def importance(state: State, t: float) -> Numeric:
        value: Numeric = combine([part.call(state, t, None) for part in parts])
        return value

    return differentiate(importance, problem.state_shape)
