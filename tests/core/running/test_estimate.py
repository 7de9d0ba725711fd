import math
import time

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_close, ruin
from fkrare.kernels.kernel import engine_of
from fkrare.running.state.tally import Tally
from walks import move

RUIN = fk.model("gamblers-ruin:top=8")
ALGORITHMS = ["auto", "monte-carlo", "splitting", "fixed-effort"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("model", ["tandem-queue:n=6", "ou-hitting:top=2"])
def test_one_seed_gives_one_result_whatever_the_workers_and_global_state(model, algorithm):
    backend = "euler:dt=0.05" if model.startswith("ou") else "auto"
    results = []
    for workers in (1, 2, 5):
        np.random.seed(workers)  # noqa: NPY002
        options = {"rel_error": 0.03, "rng": 7, "workers": workers}
        results.append(fk.estimate(fk.model(model), algorithm, backend, **options))
    assert results[0] == results[1] == results[2]


def test_a_result_records_what_repeats_it():
    first = fk.estimate(fk.model("ou-hitting:top=1.5"), "splitting:ratio=2", "euler", rel_error=0.1)
    problem = fk.model(first.problem)
    again = fk.estimate(problem, first.algorithm, first.backend, rel_error=0.1, rng=first.seed)
    assert attrs.evolve(again, pilot_work=first.pilot_work) == first
    assert (again.pilot_work, first.discretised) == (0, True)


def test_seeds_differ_and_a_generator_is_used_up():
    rng = np.random.default_rng(1)
    seeds = (rng, rng, 1, 2, None, None)
    assert len({fk.estimate(RUIN, rng=seed).log_probability for seed in seeds}) == 6


def test_a_changed_closure_changes_the_next_estimate():
    walk = fk.Chain(lambda x, rng: x + move(rng, up))
    problem = attrs.evolve(RUIN, process=walk, reach=fk.Above(5))
    for up in (0.25, 0.3):
        result = fk.estimate(problem, rel_error=0.01, rng=1)
        assert_close(result.probability, result.std_error, ruin(up, 5))


@pytest.mark.parametrize("count", [2000, 54321])
def test_replicates_is_exact(count):
    result = fk.estimate(fk.model("gamblers-ruin:top=2"), "monte-carlo", replicates=count, rng=1)
    assert (result.replicates, result.work, result.stopped_by) == (count, count, "replicates")
    assert result.probability == pytest.approx(result.nonzero / count)
    assert result.std_error == pytest.approx(stats.sem(np.arange(count) < result.nonzero))


def test_the_default_aim_is_five_percent():
    result = fk.estimate(RUIN, "splitting", rng=1)
    assert result == fk.estimate(RUIN, "splitting", rel_error=0.05, rng=1)
    assert result.rel_error <= 0.05


def test_max_time_stops_the_run_and_says_that_the_aim_was_missed():
    with pytest.warns(fk.FkrareWarning, match="stopped on max_time"):
        result = fk.estimate(RUIN, "monte-carlo", rel_error=1e-9, max_time=0.3, rng=1)
    assert (result.stopped_by, result.seconds >= 0.3) == ("max_time", True)


def test_max_time_interrupts_a_replicate_that_would_not_finish():
    endless = attrs.evolve(RUIN, process=fk.Chain(lambda x: x))
    with pytest.raises(fk.SimulationError, match="ran out before"):
        fk.estimate(endless, backend="direct:max_steps=1e15", max_time=0.01)


@attrs.frozen
class Scripted(fk.Algorithm):
    """Uniform estimates, of which the batches with small ones finish last."""

    def run(self, kernel, replicates, rng):
        values = rng.random(replicates)
        engine_of(kernel).meter.effort += 1e8 * replicates
        time.sleep(0.01 * (values[0] < 0.5))
        return fk.Batch(np.log(values))


def test_batches_count_in_launch_order_not_finishing_order():
    one, many = (fk.estimate(RUIN, Scripted(), rng=1, workers=workers) for workers in (1, 8))
    assert one == many


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "splitting:levels=[2,50],ratio=2.5"])
@pytest.mark.solves
def test_a_start_in_the_target_gives_one(algorithm):
    result = fk.estimate(attrs.evolve(RUIN, start=8), algorithm)
    assert (result.probability, result.std_error, result.confidence_interval().low) == (1, 0, 1)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.solves
def test_a_start_in_before_gives_zero_and_says_why(algorithm):
    with pytest.warns(fk.FkrareWarning, match="start is inside `before`"):
        assert fk.estimate(attrs.evolve(RUIN, start=0), algorithm).probability == 0


@pytest.mark.parametrize(
    "algorithm",
    ["monte-carlo", "fixed-effort:levels=[25],particles=5", "splitting:levels=[25],ratio=2"],
)
def test_all_particles_dying_gives_zero_with_a_warning_and_an_upper_bound(algorithm):
    with pytest.warns(fk.FkrareWarning, match="No path got to"):
        result = fk.estimate(fk.model("gamblers-ruin"), algorithm, replicates=100, rng=1)
    interval = result.confidence_interval()
    assert (result.probability, result.rel_error, interval.low) == (0, math.inf, 0)
    assert interval.high == pytest.approx(stats.binomtest(0, 100).proportion_ci().high)
    assert "nan" not in f"{result} {result.level_table()} {result.to_json()}".lower()


def test_a_run_that_finds_nothing_gives_up(monkeypatch):
    monkeypatch.setattr("fkrare.running.state.stopping._PATIENCE", (20, 1e7))
    with pytest.warns(fk.FkrareWarning, match="If the target can be entered"):
        assert fk.estimate(fk.model("gamblers-ruin"), "monte-carlo").stopped_by == "no_success"


@attrs.frozen
class Motionless(fk.Algorithm):
    """All its particles die before they move, as by a roulette at the start."""

    def run(self, kernel, replicates, rng):
        return fk.Batch(np.full(replicates, -np.inf))


def test_a_run_whose_replicates_cost_nothing_gives_up(monkeypatch):
    monkeypatch.setattr("fkrare.running.state.stopping._PATIENCE", (20, 1e4))
    with pytest.warns(fk.FkrareWarning, match="If the target can be entered"):
        result = fk.estimate(RUIN, Motionless(), workers=1)
    assert result.stopped_by == "no_success"
    assert result.replicates < 1e4


def test_one_replicate_has_no_error_bar():
    with pytest.warns(fk.FkrareWarning, match="Only 1 of 1"):
        result = fk.estimate(RUIN, "fixed-effort", replicates=1, rng=1)
    interval = result.confidence_interval()
    assert (result.std_error, interval.low, interval.high) == (math.inf, 0, 1)


def test_equal_replicates_do_not_claim_certainty():
    result = fk.estimate(fk.model("gamblers-ruin:up=0.99999,top=2"), replicates=100, rng=1)
    assert result.probability == 1
    assert result.confidence_interval().low < 0.97


@attrs.frozen
class Returning(fk.Algorithm):
    first: float

    def run(self, kernel, replicates, rng):
        return fk.Batch(np.full(replicates, self.first if replicates == 1 else -9.0))


def test_a_dominant_replicate_is_pointed_out():
    with pytest.warns(fk.FkrareWarning, match="One replicate gives 9"):
        fk.estimate(RUIN, Returning(-1.0), replicates=50)


def test_an_algorithm_that_returns_nan_is_stopped():
    with pytest.raises(fk.FkrareError, match="NaN"):
        fk.estimate(RUIN, Returning(math.nan))


@pytest.mark.study
def test_a_probability_below_the_range_of_floats():
    lucky = fk.Chain(lambda x, rng: x + 1 if rng.random() < 0.3 else 0)
    problem = fk.Problem(lucky, start=1, reach=fk.Above(601), before=fk.Below(0))
    algorithm = fk.algorithm("fixed-effort", levels=range(2, 601), particles=3000)
    with pytest.warns(fk.FkrareWarning, match="Read log_probability"):
        result = fk.estimate(problem, algorithm, replicates=100, rng=1)
    ratio = math.exp(result.log_probability - 600 * math.log(0.3))
    assert_close(ratio, ratio * result.rel_error, 1, precision=0.1)  # it guards the exponent
    assert "e-314" in str(result.confidence_interval())


@pytest.mark.parametrize(
    "options",
    [
        *({"rel_error": bad} for bad in (0, -1, math.nan, 5, "0.1")),
        *({"replicates": bad} for bad in (0, 1.5, True)),
        *({"rng": bad} for bad in (-1, 0.5, "seed")),
        {"max_time": 0},
        {"workers": 0},
        {"progress": "yes"},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(fk.OptionError, match=next(iter(options)).replace("rng", "seed")):
        fk.estimate(RUIN, **options)


def test_progress_shows_the_running_estimate_only_when_asked(capsys):
    fk.estimate(RUIN, rng=1)
    assert capsys.readouterr() == ("", "")
    fk.estimate(RUIN, rng=1, progress=True)
    out, err = capsys.readouterr()
    assert (out, "e-04 ±" in err) == ("", True)


@pytest.mark.parametrize(("large", "factor"), [(200, 1), (2, 2)])
def test_the_error_counts_double_while_a_few_replicates_skew_the_mean(large, factor):
    values = np.repeat([1.0, 100.0], [5000, large])
    tally = Tally.of(fk.Batch(np.log(values)), fk.kernel(RUIN), 0, 0, None)
    error = tally.summary(certain=False)["rel_error"]
    assert error == pytest.approx(factor * stats.sem(values) / values.mean())


logs = st.lists(st.floats(-30, 0) | st.just(-math.inf), min_size=1, max_size=5)


@given(st.lists(logs, min_size=2, max_size=5), st.sampled_from([0, -5000]))
def test_merged_batches_have_the_moments_of_all_their_replicates(batches, shift):
    kernel, tally = fk.kernel(RUIN), Tally()
    for batch in batches:
        tally += Tally.of(fk.Batch(np.array(batch) + shift), kernel, tally.replicates, 0, None)
    values = np.exp(np.concatenate(batches))
    assert math.exp(tally.log_mean - shift) == pytest.approx(values.mean(), rel=1e-9, abs=0)
    assert np.exp(tally.groups.log_means - shift) == pytest.approx(values, rel=1e-9, abs=0)
    if np.ptp(values) > 1e-6 * values.max():
        assert tally.rel_error == pytest.approx(stats.sem(values) / values.mean(), rel=1e-4)
