"""Events that may come at any time of a horizon far longer than the way to them takes."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from scipy import linalg, stats

import fkrare as fk
from answers import ROUGH, assert_estimates, reference
from fkrare_learning.departures import Departures, _spread
from fkrare_learning.opening import Opening
from fkrare_learning.scores import Scores


@pytest.mark.study
def test_a_queue_overflows_at_any_time(tmp_path):
    servers = fk.JumpProcess([1, -1], lambda x: (10.0, 1.0 * x))
    rates = np.diag(np.full(32, 10.0), 1) + np.diag([*range(1, 32), 0], -1)
    answer = linalg.expm(30 * (rates - np.diag(rates.sum(axis=1))))[0, -1]
    problem = fk.Problem(servers, start=0, reach=fk.Above(32), horizon=30)
    result = assert_estimates(answer, problem, "learned", precision=ROUGH)

    result.save(tmp_path / "queue.json")
    for importance in result.importance, fk.load(tmp_path / "queue.json").importance:
        assert importance(0, t=1.0) == importance(2, t=1.0) == result.importance(0, t=1.0)
        assert -3 < importance(0, t=1.0) - np.log(answer) < 0  # what waiting is worth


@pytest.mark.study
def test_a_diffusion_leaves_at_any_time():
    backend = "euler:dt=0.05"
    answer = reference("ou-exit", backend)
    assert_estimates(answer, fk.model("ou-exit"), "learned", backend, ROUGH)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The learned importance underrates")
def test_both_of_two_rush_hours_count():
    """About one run in twenty has a false alarm, and which one depends on the processor."""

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


@pytest.mark.parametrize(("memory", "level", "waits"), [(0.8, 9, True), (1.0, 35, False)])
def test_only_a_process_that_forgets_can_wait(memory, level, waits, rng):
    chain = fk.Chain(lambda x, rng: memory * x + rng.normal())
    problem = fk.Problem(chain, start=0.0, reach=fk.Above(level), horizon=60)
    with np.errstate(all="ignore"):
        opening = Opening.of(fk.kernel(problem), Scores.of(problem, None), rng)
        assert (Departures.of(opening, -20.0, rng) is not None) == waits


@pytest.mark.parametrize(
    ("trees", "kept"), [([-17, -30], -17), ([-11, -12], -11), ([-11, -16], -16), ([-11, None], -11)]
)
def test_departures_that_look_too_high_must_be_seen_twice(trees, kept, monkeypatch):
    runs = (log and SimpleNamespace(tree=SimpleNamespace(log_probability=log)) for log in trees)
    monkeypatch.setattr(Departures, "_sampled", lambda *_: next(runs))
    assert Departures.of(None, -18, None).tree.log_probability == kept


def test_a_sudden_way_is_counted_once_however_long_its_paths_waited():
    """Roots are spread evenly before one hit, and every one of them waits for it."""
    lags = (np.arange(100_000) + 0.5) / 100_000
    hits = SimpleNamespace(times=np.append(lags, 0.0), reached=np.append(lags, 0.0) > 0)
    tree = attrs.make_class("Tree", ["particles", "roots", "log_weights"])(
        hits, np.full(len(lags) + 1, len(lags)), np.full(len(lags) + 1, -np.log(len(lags)))
    )
    weights = np.exp(_spread(tree, 1e-3, 1.0).log_weights[hits.reached])
    assert weights.sum() == pytest.approx(1, rel=1e-3)
