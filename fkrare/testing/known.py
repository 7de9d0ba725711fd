"""Small problems whose answers have closed forms."""

import math
from collections.abc import Iterator

import numpy as np

from fkrare.problems.chains import Chain
from fkrare.problems.diffusions import BrownianMotion, Diffusion
from fkrare.problems.jump_processes import JumpProcess
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Above, Below
from fkrare.problems.subsolutions import Subsolution

Case = tuple[str, Problem, float]


def discrete_cases() -> Iterator[Case]:
    """With ties, leaps over levels, a horizon and a start in the target."""
    walk = Chain(lambda x, rng: x + 1 if rng.random() < 0.3 else x - 1)
    ruin = Problem(walk, start=1, reach=Above(7), before=Below(0))
    yield "a walk to 7 before 0", ruin, (7 / 3 - 1) / ((7 / 3) ** 7 - 1)
    counter = JumpProcess([1], lambda x: [2.0])
    tail = 1 - math.exp(-2) * sum(2**k / math.factorial(k) for k in range(7))
    yield "7 arrivals by time 1", Problem(counter, start=0, reach=Above(7), horizon=1), tail
    bound = Subsolution.affine(4.5, -1.0, time_slope=0.5)
    leaps = Chain(lambda x, rng: x + rng.standard_normal())
    total = Problem(leaps, start=0.0, reach=Above(9), horizon=9, at_horizon=True, importance=bound)
    yield "a sum of 9 normals above 9", total, _normal_tail(3.0)
    yield "a start in the target", Problem(walk, start=7, reach=Above(7), before=Below(0)), 1.0


def diffusion_cases() -> Iterator[Case]:
    sinking = Problem(BrownianMotion(-1.0), start=0.5, reach=Above(1), before=Below(0))
    yield "drifted Brownian motion between two barriers", sinking, math.expm1(1) / math.expm1(2)
    growth = Diffusion(lambda x: 0.0 * x, lambda x: 0.8 * x)
    doubling = Problem(growth, start=1.0, reach=Above(2), before=Below(0.5))
    yield "geometric Brownian motion between two barriers", doubling, 1 / 3
    plane = BrownianMotion((0.5, 0), [[1, 0.5], [0.5, 1]])
    late = Problem(plane, start=(0, 0), reach=Above(2, np.sum), horizon=1, at_horizon=True)
    yield "a sum of correlated coordinates at the horizon", late, _normal_tail(1.5 / math.sqrt(3))


def _normal_tail(value: float) -> float:
    return math.erfc(value / math.sqrt(2)) / 2
