"""Targets with several sides. A fit that knows of only some gives a part of the answer."""

import functools
import math

import numpy as np
import pytest
from scipy import integrate, stats

import fkrare as fk
from answers import ROUGH, assert_estimates
from fkrare_learning.plan import Plan
from fkrare_learning.scores import Scores
from fkrare_learning.sides import Sides

TAIL = stats.norm.sf
SWING = np.array([[1, 0.1], [-0.4, 0.92]])
SWUNG = math.sqrt(sum(np.linalg.matrix_power(SWING, k)[0, 1] ** 2 for k in range(60)))
SETTLED = math.sqrt((1 - 0.9**120) / (1 - 0.9**2))


def at_the_end(step, reach, size=2):
    return fk.Problem(fk.Chain(step), start=[0.0] * size, reach=reach, horizon=60, at_horizon=True)


def swing(x, rng):
    return SWING @ x + np.array([0, rng.normal()])


def settle(x, rng):
    return 0.9 * x + rng.standard_normal(len(x))


def in_other_units(x, rng):
    return 0.9 * x + np.array([0.01, 10]) * rng.standard_normal(2)


ARRIVALS = fk.Problem(
    fk.JumpProcess([1], lambda x: [1.0]),
    start=0,
    reach=fk.Outside(1, 61),
    horizon=25,
    at_horizon=True,
)
CASES = {
    "both ends of a swing": (
        at_the_end(swing, fk.Outside(-6.6 * SWUNG, 6.5 * SWUNG, lambda x: x[0])),
        TAIL(6.5) + TAIL(6.6),
    ),
    "its square": (at_the_end(swing, fk.Above((6 * SWUNG) ** 2, lambda x: x[0] ** 2)), 2 * TAIL(6)),
    "either of two units": (
        at_the_end(in_other_units, lambda x: x[0] > 0.06 * SETTLED or x[1] > 60.5 * SETTLED),
        TAIL(6) + TAIL(6.05),
    ),
    "any of eight": (at_the_end(settle, fk.Above(6 * SETTLED, max), 8), 8 * TAIL(6)),
    "two quadrants": (
        at_the_end(settle, fk.Above(18 * SETTLED**2, lambda x: x[0] * x[1])),
        2 * integrate.quad(lambda a: stats.norm.pdf(a) * TAIL(18 / a), 1, 12, epsabs=0)[0],
    ),
    "too few or too many": (ARRIVALS, stats.poisson.cdf(1, 25) + stats.poisson.sf(60, 25)),
}


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_every_side_counts(name):
    problem, answer = CASES[name]
    assert assert_estimates(answer, problem, precision=ROUGH).algorithm == "learned"


@pytest.mark.parametrize(("twist", "missed"), [(abs, 0.0), (lambda x: x, 0.5)])
def test_a_trial_finds_a_side_that_the_twist_turns_away_from(twist, missed, rng):
    walk = fk.Chain(lambda x, rng: x + 1 if rng.random() < 0.5 - 0.3 * np.sign(x) else x - 1)
    problem = fk.Problem(walk, start=0, reach=fk.Outside(-12, 12), horizon=40)
    kernel = fk.kernel(problem)
    sides = Sides(kernel, Scores.of(problem, None), np.full(2, -14.0))
    twisted = kernel.twisted(lambda x: math.log(4) * (twist(x) - 12))
    run = functools.partial(Plan(-14.0, 1, 1, 1).run, twisted, rng=rng)
    assert sides.missed(run, math.inf) == pytest.approx(missed)
