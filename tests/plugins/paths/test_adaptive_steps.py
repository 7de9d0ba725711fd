"""The default for a discretised diffusion, against answers for the continuous process."""

import math
from pathlib import Path

import numpy as np
import pytest
from diffusion_coverage import cases
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fkrare as fk
from answers import ROUGH, assert_close, assert_estimates, assert_mean, scale_ratio

SAMPLE = Path(__file__).parents[2] / "samples/adaptive-checkpoint-format-1.json"
PULLED, ADAPTIVE = fk.Diffusion(lambda x: -x, 1.0), "euler-adaptive"
ROOT = fk.Diffusion(lambda x: 0.04 - x, lambda x: 0.25 * np.sqrt(x))


def first(x):
    return x[0]


def at_horizon(process, start, reach, horizon):
    return fk.Problem(process, start=start, reach=reach, horizon=horizon, at_horizon=True)


def ends(problem, backend, count, seed=0):
    kernel, rng = fk.kernel(problem, backend), np.random.default_rng(seed)
    return kernel.advance(kernel.start(count, rng), np.inf, rng)


@pytest.mark.study
@pytest.mark.parametrize("name", cases())
def test_the_default_is_about_the_continuous_process(name):
    problem, answer = cases()[name]
    result = assert_estimates(answer, problem, precision=ROUGH)
    assert result.backend.startswith(ADAPTIVE)
    assert abs(result.step_bias) < result.rel_error


@pytest.mark.study
def test_a_seasonal_drift():
    """The answer is between 0.1113 and 0.1118, those of two constant drifts."""
    process = fk.Diffusion(lambda x, t: 0.2 * np.sin(np.pi * t) ** 2, 1.0)
    problem = fk.Problem(process, start=0, reach=fk.Above(40), horizon=200)
    assert_estimates(0.1115, problem, precision=ROUGH)


@pytest.mark.study
@pytest.mark.parametrize(("spread", "level"), [(0.5, 10), (2.0, 1e4)])
def test_geometric_brownian_motion_far_out_at_its_horizon(spread, level):
    problem = at_horizon(fk.Diffusion(0, lambda x: spread * x), 1, fk.Above(level), 1)
    answer = stats.norm.sf(math.log(level) / spread + spread / 2)
    assert_estimates(answer, problem, "learned", ADAPTIVE)


def test_a_pulse_that_is_far_shorter_than_a_step():
    process = fk.Diffusion(lambda x, t: 100.0 * (5.2 < t < 5.21), math.sqrt(0.1))
    assert_estimates(stats.norm.sf(1), at_horizon(process, 0, fk.Above(2), 10))


def test_the_steps_find_a_pulse_before_any_refinement():
    process = fk.Diffusion(lambda x, t: 2e4 * (0.7 < t < 0.7001), 1.0)
    assert_mean(
        fk.simulate(process, start=0, times=[1], paths=4000, rng=1, backend="euler-adaptive"), 2
    )


@pytest.mark.study
def test_a_thin_stiff_layer_on_the_way():
    def drift(x):
        return -40 * np.exp(-(((x - 1.5) / 0.02) ** 2))

    problem = fk.Problem(
        fk.Diffusion(drift, 1.0), start=1.4, reach=fk.Above(1.6), before=fk.Below(1)
    )
    answer = scale_ratio(drift, np.ones_like, 1, 1.4, 1.6)
    assert_estimates(answer, problem, "monte-carlo", ADAPTIVE, precision=ROUGH)


@pytest.mark.study
def test_a_quotient_without_bounds_does_not_stall_the_steps():
    process = fk.Diffusion(lambda x: -x / np.sqrt(x * x), 1.0)
    problem = fk.Problem(process, start=0.3, reach=fk.Above(1), before=fk.Below(-0.5))
    assert_estimates(scale_ratio(lambda x: -np.sign(x), np.ones_like, -0.5, 0.3, 1), problem)


@pytest.mark.study
def test_a_start_just_outside_before():
    sets = {"reach": fk.Above(2, first), "before": fk.Below(0, first)}
    answer = special.erfi(1e-4) / special.erfi(2)
    assert_estimates(answer, fk.Problem(PULLED, start=(1e-4, 0), **sets), precision=ROUGH)


@pytest.mark.study
@pytest.mark.parametrize("backend", ["auto", "euler-bridge:dt=0.2"])
def test_a_race_between_two_coordinates_is_fair(backend):
    sets = {"reach": fk.Above(1, first), "before": fk.Above(1, lambda x: x[1])}
    problem = fk.Problem(PULLED, start=(0, 0), **sets)
    assert_estimates(0.5, problem, "monte-carlo", backend, precision=0.005)


@pytest.mark.study
@pytest.mark.parametrize("dt", [None, 0.005])
def test_a_fold_in_the_score(dt):
    """Euler's chain with a given step spreads a little more than the process does."""
    meeting = fk.Below(0, lambda x: abs(x[0] - x[1]))
    problem = fk.Problem(PULLED, start=(3, 0), reach=meeting, horizon=0.5)
    variance = ((1 - dt) ** (-1 / dt) - 1) / (1 - dt / 2) if dt else math.e - 1
    backend = f"euler-bridge:dt={dt}" if dt else "auto"
    assert_estimates(2 * stats.norm.sf(3 / math.sqrt(variance)), problem, backend=backend)


@pytest.mark.parametrize("backend", ["exact", ADAPTIVE, "euler-bridge"])
def test_hits_lie_on_the_boundary_from_a_random_start(backend):
    sets = {"reach": fk.Above(3), "before": fk.Below(0)}
    problem = fk.Problem(fk.BrownianMotion(), start=lambda rng: rng.uniform(0.5, 1.5), **sets)
    result = assert_estimates(1 / 3, problem, "monte-carlo", backend)
    assert result.hits.states == pytest.approx(3, rel=1e-9)


@pytest.mark.study
def test_the_upper_tail_under_square_root_noise():
    unit = 0.25**2 * (1 - math.exp(-1)) / 4
    answer = stats.ncx2.sf(0.4 / unit, 4 * 0.04 / 0.25**2, 0.04 * math.exp(-1) / unit)
    assert_estimates(answer, at_horizon(ROOT, 0.04, fk.Above(0.4), 1), "learned")


@pytest.mark.study
def test_a_boundary_that_cannot_be_reached_is_not():
    found = ends(fk.Problem(ROOT, start=0.002, reach=fk.Below(0), horizon=1), "auto", 20_000)
    assert not found.reached.any()
    assert found.states.min() > 0


@pytest.mark.study
def test_wright_and_fisher_fix_an_allele_as_kimura_found():
    process = fk.Diffusion(lambda x: -x * (1 - x), lambda x: np.sqrt(x * (1 - x)))
    problem = fk.Problem(process, start=0.3, reach=fk.Above(1), before=fk.Below(0))
    assert_estimates(math.expm1(0.6) / math.expm1(2), problem, precision=ROUGH)


@pytest.mark.study
@pytest.mark.parametrize("backend", ["euler:dt=0.05", "euler-bridge:dt=0.05", ADAPTIVE])
@given(spread=st.floats(0.1, 3), start=st.floats(0.01, 0.99), seed=st.integers(0, 99))
def test_noise_that_vanishes_at_two_edges_stays_between_them(backend, spread, start, seed):
    process = fk.Diffusion(lambda x: 0.5 - x, lambda x: spread * np.sqrt(x * (1 - x)))
    states = ends(at_horizon(process, start, fk.Above(0.9), 0.3), backend, 20, seed).states
    assert ((states >= 0) & (states <= 1)).all()


def test_a_chemical_langevin_equation():
    def noise(x):
        made, lost = np.sqrt(x)
        return [[5**0.5, -made, 0, 0], [0, 0, made, -lost]]

    process = fk.Diffusion(lambda x: [5 - x[0], x[0] - x[1]], noise)
    problem = fk.Problem(
        process, start=(6, 0), reach=fk.Above(10, first), before=fk.Below(1, first)
    )
    answer = scale_ratio(lambda x: 5 - x, lambda x: np.sqrt(5 + x), 1, 6, 10)
    assert_estimates(answer, problem)


def test_a_step_that_the_user_gives_is_that_chain():
    problem = at_horizon(PULLED, 0, fk.Above(1), 1)
    variance = 0.25 * sum(0.75 ** (2 * k) for k in range(4))
    result = assert_estimates(stats.norm.sf(variance**-0.5), problem, backend="euler:dt=0.25")
    assert (result.backend, result.step_bias) == ("euler:dt=0.25", None)


class TestTheMeasuredBias:
    """Steps as long as are allowed leave a bias of several percent here."""

    problem = at_horizon(fk.Diffusion(0, lambda x: x), 1, fk.Above(1000), 1)
    answer, coarse = stats.norm.sf(math.log(1000) + 0.5), f"{ADAPTIVE}:tolerance=0.03"

    @pytest.mark.study
    def test_it_is_refined_away(self):
        result = assert_estimates(self.answer, self.problem, "learned", self.coarse, 0.005)
        assert fk.backend(result.backend).tolerance < 0.02

    @pytest.mark.study
    def test_without_refinement_it_is_there(self, monkeypatch):
        monkeypatch.setattr("fkrare.running.state.step_bias._MOST_HALVINGS", 0)
        with pytest.warns(fk.FkrareWarning, match="leave a bias of about -"):
            result = fk.estimate(self.problem, "learned", self.coarse, rel_error=0.005, rng=1)
        assert result.probability < 0.97 * self.answer
        assert result.rel_error > abs(result.step_bias) > 0.02
        assert "which is in the interval" in str(result)

    @pytest.mark.study
    def test_a_checkpoint_resumes_on_the_refined_steps(self, tmp_path):
        given, path = (self.problem, "learned", self.coarse), tmp_path / "run.json"
        early = fk.estimate(*given, rel_error=0.01, rng=1, checkpoint=path)
        late = fk.estimate(*given, rel_error=0.007, checkpoint=path)
        assert fk.backend(late.backend).tolerance <= fk.backend(early.backend).tolerance < 0.03
        assert_close(late.probability, late.std_error, self.answer)
        assert fk.load(path).step_bias == late.step_bias

    def test_the_sample_checkpoint_opens_and_is_kept(self, tmp_path):
        (path := tmp_path / "run.json").write_text(text := SAMPLE.read_text())
        saved = fk.load(path)
        options = {"hits": 3, "rel_error": 0.01, "checkpoint": path}
        resumed = fk.estimate(self.problem, "learned", self.coarse, **options)
        assert saved.step_bias is not None
        assert (tmp_path / "run.earlier.json").read_text() == text
        assert_close(resumed.probability, resumed.std_error, self.answer)

    @pytest.mark.study
    def test_it_does_not_average_out_in_a_merge(self, tmp_path):
        problem, _ = cases()["seasonal"]
        runs = [fk.estimate(problem, "restart:levels=[0.5,1,1.5],ratio=4", rng=k) for k in (1, 2)]
        merged = fk.merge(*runs)
        low, high = sorted(each.step_bias for each in runs)
        assert low < merged.step_bias < high
        merged.save(tmp_path / "merged.json")
        assert fk.load(tmp_path / "merged.json") == merged

    def test_workers_do_not_change_it(self):
        problem, _ = cases()["wall"]
        one, two = (fk.estimate(problem, rng=1, workers=count) for count in (1, 2))
        assert (one.probability, one.step_bias) == (two.probability, two.step_bias)
