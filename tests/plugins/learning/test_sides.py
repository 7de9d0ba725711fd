"""Targets with several sides. A fit that knows of only some gives a part of the answer."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import fkrare as fk
from answers import ROUGH, assert_close, assert_estimates
from fkrare_cooling import descend
from fkrare_learning import rounds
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
    assert_estimates(answer, problem, precision=ROUGH)


def test_two_sides_that_are_not_equally_steep():
    def lopsided(x):
        return np.exp(3 * (x / 10**0.5 - 5.5)) + np.exp(-0.3 * (x / 10**0.5 + 5.5))

    low, high = (optimize.brentq(lambda x: lopsided(x) - 1, *x) for x in [(-25, -10), (10, 25)])
    walk, reach = fk.Chain(lambda x, rng: x + rng.normal()), fk.Above(1, lopsided)
    problem = fk.Problem(walk, start=0.0, reach=reach, horizon=10, at_horizon=True)
    assert_estimates(TAIL(np.abs([low, high]) / 10**0.5).sum(), problem)


@pytest.mark.parametrize(
    ("score", "chance"),
    [
        (lambda x: max(x), lambda tails: 1 - np.prod(1 - tails)),
        (lambda x: min(x), np.prod),
        (lambda x: max(min(x[:2]), x[2]), lambda tails: tails[0] * tails[1] + tails[2]),
    ],
)
def test_the_surprise_of_independent_sides_is_within_a_few_nats(score, chance):
    sides = Sides.of(fk.Formula.of(score, (3,)), np.array([-math.inf, 4.0]))
    states = np.random.default_rng(1).uniform(-1, 2, (50, 3))
    found = sides.surprise(sides.gaps(list(states.T)))
    true = -np.log([chance(TAIL(4 - each)) for each in states])
    assert found == pytest.approx(true, rel=0.2)


@pytest.mark.study
def test_all_of_three_sides_in_many_coordinates_take_few_paths():
    keep = np.linspace(0.5, 0.95, 20)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(20, 20)))[0]
    matrix, spread = turn.T @ np.diag(keep) @ turn, np.sqrt((1 - keep**24) / (1 - keep**2))
    rows = (turn / spread[:, np.newaxis])[[0, 10, 19]]
    chain = fk.Chain(lambda x, rng: matrix @ x + rng.standard_normal(20))
    reach = fk.Above(3, lambda x: np.min(rows @ x))
    problem = fk.Problem(chain, start=np.zeros(20), reach=reach, horizon=12, at_horizon=True)
    assert assert_estimates(TAIL(3) ** 3, problem, "learned").work < 2e7


def hiding(share, monkeypatch):
    """Ten steps to one of two sides. The first search and the first fit know only the upper."""
    walk = fk.Chain(lambda x, rng: x + rng.normal())
    low, high = stats.norm.isf(1e-8 * np.array([share, 1 - share])) * 10**0.5
    event = {"start": 0.0, "horizon": 10, "at_horizon": True}
    upper, advance = fk.kernel(fk.Problem(walk, reach=fk.Above(high), **event)), rounds._round

    def hidden(kernel, scores, descents, earlier, *rest):
        scores = Scores.of(upper.problem, None)
        return advance(kernel if earlier else upper, scores, descents[:1], earlier, *rest)

    monkeypatch.setattr("fkrare_learning.algorithm.descend", lambda _, rng: descend(upper, rng))
    monkeypatch.setattr(rounds, "_round", hidden)
    return fk.Problem(walk, reach=fk.Outside(-low, high), **event)


@pytest.mark.studies("0.5", "0.1")
@pytest.mark.parametrize("share", [0.5, 0.1, 0.03])
def test_the_audit_has_a_side_learned_that_was_hidden_from_the_fit(share, monkeypatch):
    hits = assert_estimates(1e-8, hiding(share, monkeypatch), "learned").hits
    assert np.average(hits.states < 0, weights=hits.weights) == pytest.approx(share, rel=0.6)


@pytest.mark.studies("0.5", "0.1")
@pytest.mark.filterwarnings("ignore:The run stopped on replicates")
@pytest.mark.parametrize("share", [0.5, 0.1, 0.03])
def test_a_side_that_is_never_learned_is_noticed(share, monkeypatch):
    """The audit gives its share only roughly, but more than the error that was asked for."""
    monkeypatch.setattr(rounds, "_MOST_AUDITS", 1)
    problem = hiding(share, monkeypatch)
    result = fk.estimate(problem, "learned", rel_error=0.01, replicates=8000, rng=1, workers=1)
    assert_close(result.probability, result.probability * 0.01, (1 - share) * 1e-8)
    assert result.rel_error > result.unseen > 0.01
    assert result.stopped_by != "rel_error"
