"""Chains and jump processes, simulated as they are."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare_paths.lattice import denominators, on_lattice


@attrs.frozen
class Direct(fk.PathBackend):
    """Chains step by step, and jump processes jump by jump, exact in time."""

    steerable: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        process = problem.process
        if isinstance(process, fk.Chain):
            return None
        if not isinstance(process, fk.JumpProcess):
            return "it simulates chains and jump processes only"
        watched = [process.rates, problem.before, None if problem.at_horizon else problem.reach]
        if any(map(problem.depends_on_time, watched)):
            return (
                "it looks at a jump process only when it jumps, so rates and regions must not "
                "take `t` (write a time-varying process as a Chain, with its clock in the state)"
            )
        return None

    def steps_to_horizon(self, problem: fk.Problem) -> float | None:
        return problem.horizon if problem.process.discrete_time else None

    def step(self, here: fk.Position) -> fk.Move:
        process = here.problem.process
        if isinstance(process, fk.JumpProcess):
            move = _jump(here, here.evaluate(process.rates, (len(process.jumps),)))
            counts = denominators(here.problem)
            return move if counts is None else on_lattice(here, move, counts)
        assert isinstance(process, fk.Chain)
        return fk.Move(here.evaluate(process.step, np.shape(here.state)), here.time + 1)


def _jump(here: fk.Position, rates: Any) -> fk.Move:
    assert isinstance(here.problem.process, fk.JumpProcess)
    jumps = here.problem.process.jumps.reshape(-1, *np.shape(here.state))
    edges = np.cumsum(rates)
    total = edges[-1]
    here.require(abs(total) < math.inf, "A rate is NaN or infinite")
    here.require(rates >= 0, "A rate is negative. Give a jump that cannot happen the rate 0.")

    # The mark is in (0, total], so a jump of rate zero is never the first edge to cover it.
    mark = here.rng.random() * total
    chosen = jumps[-1]
    for candidate, edge in zip(jumps[-2::-1], edges[-2::-1], strict=True):
        chosen = np.where(mark <= edge, candidate, chosen)

    # With no rate left the wait is infinite, and the path stays out of the target for good.
    horizon = here.problem.horizon
    arrival = here.time + here.rng.standard_exponential() / abs(total)
    in_time = total > 0 if horizon is None else arrival < horizon
    state = np.where(in_time, here.state + chosen, here.state)
    if horizon is None:
        return fk.Move(state, arrival, failed=np.logical_not(in_time))
    return fk.Move(state, np.where(in_time, arrival, horizon))
