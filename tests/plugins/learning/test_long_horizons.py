"""Events that may come at any time of a horizon far longer than the way to them takes."""

import numpy as np
import pytest
from scipy import linalg, stats

import fkrare as fk
from answers import ROUGH, assert_estimates, reference


@pytest.mark.study
def test_a_queue_overflows_at_any_time(tmp_path):
    servers = fk.JumpProcess([1, -1], lambda x: (10.0, 1.0 * x))
    rates = np.diag(np.full(32, 10.0), 1) + np.diag([*range(1, 32), 0], -1)
    answer = linalg.expm(30 * (rates - np.diag(rates.sum(axis=1))))[0, -1]
    problem = fk.Problem(servers, start=0, reach=fk.Above(32), horizon=30)
    result = assert_estimates(answer, problem, "learned", precision=ROUGH)

    result.save(tmp_path / "queue.json")
    for importance in result.importance, fk.load(tmp_path / "queue.json").importance:
        assert importance(0, t=1.0) == result.importance(0, t=1.0)
        assert -2 < importance(10, t=1.0) - np.log(answer) < 2  # what waiting is worth


@pytest.mark.study
def test_a_diffusion_leaves_at_any_time():
    backend = "euler:dt=0.05"
    answer = reference("ou-exit", backend)
    assert_estimates(answer, fk.model("ou-exit"), "learned", backend, ROUGH)


@pytest.mark.study
def test_both_of_two_rush_hours_count():
    def rush(t):
        return 0.6 * np.exp(-(((t - 25) / 8) ** 2)) + 0.6 * np.exp(-(((t - 95) / 8) ** 2))

    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights, chances = 15 * nodes - 4, 15 * weights, np.zeros(201)
    for t in reversed(range(120)):
        means = 0.8 * np.append(nodes, 0) + rush(t)
        densities = stats.norm.pdf(nodes - means[:, np.newaxis])
        chances = stats.norm.sf(11 - means) + densities @ (weights * chances[:-1])
    load = fk.Chain(lambda x, t, rng: 0.8 * x + rush(t) + rng.normal())
    problem = fk.Problem(load, start=0.0, reach=fk.Above(11), horizon=120)
    assert_estimates(chances[-1], problem, "learned", precision=ROUGH)


@pytest.mark.parametrize("horizon", [8760, pytest.param(876_000, marks=pytest.mark.study)])
def test_five_of_fourteen_disks_are_down_at_once(horizon):
    """The loss is so rare that its rate is that of the slowest decay, after a short start."""
    up, down = (14 - np.arange(5)) * 0.02 / 8760, np.arange(5) / 24
    masses = np.cumprod(np.append(1, up[:-1] / down[1:]))
    mean_time = np.sum(np.cumsum(masses) / (masses * up))
    start = np.sum(1 / down[1:])
    group = fk.JumpProcess([1, -1], lambda x: ((14 - x) * 0.02 / 8760, x / 24))
    problem = fk.Problem(group, start=0, reach=fk.Above(5), horizon=horizon)
    assert_estimates((horizon - start) / mean_time, problem)
