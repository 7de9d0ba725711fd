import functools
import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_estimates, assert_mean, ruin
from fkrare import compiled
from fkrare.compiler.code import sweep, vectors
from stepping import ends

CLIMB = fk.Chain(lambda x: (x[0] + x[1], x[1]))
LADDER = fk.kernel(
    fk.Problem(
        CLIMB, start=(1, 1), reach=fk.Above(40, lambda x: x[0]), before=fk.Below(0, lambda x: x[0])
    )
)


@given(st.integers(0, 700), st.integers(1, 45), st.integers(0, 99))
def test_each_particle_stops_at_its_first_crossing_and_keeps_its_place(count, level, seed):
    rng = np.random.default_rng(seed)
    kernel, particles = LADDER.fork(), LADDER.start(count, rng)
    speeds = particles.states[:, 1] = rng.choice([-1, 1, 2, 7], count)
    moved = kernel.advance(particles, level, rng)
    steps = np.where(speeds > 0, np.ceil((min(level, 40) - 1) / speeds), level > 1)
    np.testing.assert_array_equal(moved.states, np.column_stack([1 + steps * speeds, speeds]))
    np.testing.assert_array_equal(moved.times, steps)
    np.testing.assert_array_equal(moved.reached, moved.states[:, 0] >= 40)
    np.testing.assert_array_equal(moved.failed, moved.states[:, 0] <= 0)
    np.testing.assert_array_equal(moved.peaks, np.maximum(moved.states[:, 0], 1))
    assert kernel.work == steps.sum()
    assert not particles.times.any()


def test_slices_leave_no_trace(monkeypatch):
    kernel = fk.kernel(fk.model("gamblers-ruin:up=0.45"))
    whole = ends(kernel, 3000).table
    monkeypatch.setattr("fkrare.kernels.driving._SLICE", 500)
    np.testing.assert_array_equal(ends(kernel, 3000).table, whole)


def test_a_random_start_is_drawn_afresh_and_may_be_absorbed():
    walk = fk.model("gamblers-ruin").process
    options = {"reach": fk.Above(4), "before": fk.Below(0), "parameters": {"top": 5}}
    problem = fk.Problem(walk, start=lambda rng, top: rng.integers(top), **options)
    assert_estimates(np.mean([ruin(0.25, 4, start) for start in range(5)]), problem)


def walk_problem(step=lambda x, rng: x + rng.normal(), **changes):
    options = {"start": 0.0, "reach": fk.Above(5), "before": fk.Below(-5)} | changes
    return fk.Problem(step if isinstance(step, fk.Process) else fk.Chain(step), **options)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (walk_problem(lambda x: np.sqrt(x - 1)), r"NaN or infinite state \(state 0"),
        (walk_problem(lambda x: np.divide(1, x)), "NaN or infinite state"),
        (walk_problem(lambda x: 1 / x), "raised ZeroDivisionError at the state 0"),
        (walk_problem(lambda x, rng: rng.normal(x, x - 1)), "raised ValueError.*scale < 0"),
        (walk_problem(reach=fk.Above(5, lambda x: np.log(x + 1))), "score of `reach` is NaN"),
        (
            walk_problem(before=fk.Below(-5, lambda x: np.divide(1, x))),
            "score of `before` is NaN or inf",
        ),
        (walk_problem(importance=lambda x: np.sqrt(x + 1)), "importance is NaN"),
        (walk_problem(reach=lambda x: x), "not True or False"),
        (walk_problem(before=lambda x: abs(x) > 5), "overlap"),
        (walk_problem(lambda x: (x, x)), "returned a vector of length 2, but must return a number"),
        (walk_problem(lambda x: None), "returned None"),
        (walk_problem(lambda x: x[1]), "raised TypeError"),
        (
            walk_problem(start=lambda rng: np.sqrt(rng.normal() + 1)),
            "start function returned a NaN",
        ),
        (walk_problem(fk.JumpProcess([1, -1], lambda x: (1, 2 - x))), r"negative \(state 3"),
        (
            walk_problem(fk.JumpProcess([1, -1], lambda x: (1, np.divide(1, x)))),
            "rate is NaN or infinite",
        ),
        (walk_problem(fk.JumpProcess([1, -1], lambda x: (1, 1, 1))), "a vector of length 2"),
        (walk_problem(fk.Diffusion(lambda x: (x, x), 1)), "drift function returned a vector"),
        (walk_problem(fk.Diffusion(0, lambda x: (1, 1))), "noise function returned the shape"),
    ],
)
def test_a_broken_model_stops_the_run_with_its_cause(problem, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.estimate(problem, rng=1)


def test_the_importance_may_be_undefined_where_a_path_fails():
    problem = attrs.evolve(fk.model("gamblers-ruin:top=5"), importance=math.log)
    assert_estimates(ruin(0.25, 5), problem)


def test_a_path_that_never_ends_is_an_error():
    with pytest.raises(fk.SimulationError, match=r"never end: after 10,000 steps.*max_steps"):
        fk.estimate(walk_problem(lambda x: -x), backend="auto:max_steps=10000")


def test_max_steps_is_kept_exactly():
    problem = walk_problem(lambda x: x + 1)
    assert ends(fk.kernel(problem, "direct:max_steps=5")).reached.all()
    with pytest.raises(fk.SimulationError):
        ends(fk.kernel(problem, "direct:max_steps=4"))


def test_the_horizon_counts_its_last_step():
    assert ends(fk.kernel(walk_problem(lambda x: x + 1, horizon=5))).reached.all()
    assert ends(fk.kernel(walk_problem(lambda x: x + 1, horizon=4))).failed.all()


def test_functions_see_the_time_of_their_state():
    problem = walk_problem(lambda x, t: x + t, reach=lambda x, t: t == 3)
    assert ends(fk.kernel(problem)).states[0] == 0 + 1 + 2


def test_at_the_horizon_only():
    problem = walk_problem(reach=fk.Above(12), before=None, horizon=16, at_horizon=True)
    assert_estimates(stats.norm.sf(3), problem)


def test_at_the_horizon_before_still_ends_a_path():
    # By reflection, the walks that end at or below -2 without touching -4.
    walk = fk.model("gamblers-ruin:up=0.5").process
    problem = walk_problem(
        walk, reach=fk.Below(-2), before=fk.Below(-4), horizon=8, at_horizon=True
    )
    assert_estimates((math.comb(8, 3) - math.comb(8, 1)) / 2**8, problem)


@attrs.frozen
class Branching(fk.PathBackend):
    def refusal(self, problem):
        return None

    def step(self, here):
        return fk.Move(1.0 if here.state > 0 else 2.0, here.time + 1)


def test_a_backend_that_branches_is_told_what_to_write():
    with pytest.raises(fk.ProblemError, match=r"np\.where"):
        fk.kernel(walk_problem(), Branching())


def test_the_parts_make_a_particle_system_by_hand(rng):
    model = fk.FeynmanKac(fk.kernel(fk.model("gamblers-ruin:top=6")), levels=[2, 4])
    estimates = np.ones(60)
    for replicate in range(len(estimates)):
        particles = model.start(6000, rng)
        for stage in range(model.stages):
            particles = model.move(stage, particles, rng)
            potential = model.potential(stage, particles)
            estimates[replicate] *= potential.mean()
            particles = particles[fk.resampler("residual").resample(potential, 6000, rng)]
    assert_mean(estimates, ruin(0.25, 6))


@attrs.frozen
class Lopsided(fk.Algorithm):
    """A user's variant, with weights that differ within a replicate."""

    def run(self, kernel, replicates, rng):
        def select(stage, survivors, rng):
            if stage % 2:
                return survivors.resample(fk.resampler("stratified"), 20, rng)
            means = np.where(survivors.particles.times % 4 == 1, 1.5, 6.0)
            return survivors.branch(rng.poisson(means), means)

        model = fk.FeynmanKac(kernel, levels=[2, 3, 4, 5])
        return model.run(select, particles=10, replicates=replicates, rng=rng)


def test_a_users_variant_runs_through_estimate():
    result = assert_estimates(ruin(0.25, 6), fk.model("gamblers-ruin:top=6"), Lopsided())
    assert result.algorithm == "Lopsided"


@pytest.mark.parametrize("levels", [[2, 1], [1, 1], [np.nan], ["a"], 3])
def test_bad_levels_are_refused(levels):
    with pytest.raises(fk.OptionError, match="levels must be"):
        fk.FeynmanKac(LADDER, levels)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3))
def test_a_step_count_is_kept_by_each_particle_until_it_is_absorbed(counts):
    kernel, rng = stepping_kernel(), np.random.default_rng(1)
    starts = particles = kernel.start(700, rng)
    for count in counts:
        particles = kernel.step(particles, count, rng)
    expected = np.minimum(starts.states + sum(counts), 60)
    assert np.array_equal(particles.states, expected)
    assert np.array_equal(particles.reached, expected == 60)


@functools.cache
def stepping_kernel():
    counter = fk.Chain(lambda x: x + 1)
    return fk.kernel(
        fk.Problem(counter, start=lambda rng: rng.integers(60), reach=fk.Above(60), horizon=99)
    )


@pytest.mark.parametrize("count", [0, 1.5, math.nan, math.inf])
def test_a_step_count_must_be_whole_and_positive(count, rng):
    with pytest.raises(fk.OptionError, match="whole number from 1"):
        stepping_kernel().step(stepping_kernel().start(1, rng), count, rng)


@compiled.cached
def _own_loop(work, table, tenants, counters):
    lanes, rows = work.lanes, work.lanes.rows
    launched, active, steps = counters[0], counters[1], 0
    while steps < work.steps and (active or launched < len(table)):
        while active < work.width and launched < len(table):
            compiled.load_lane(rows, active, table, launched)
            tenants[active], active, launched = launched, active + 1, launched + 1
        steps += active
        for index in range(compiled.sweep(lanes, active) - 1, -1, -1):
            lane, active = lanes.stopped[index], active - 1
            compiled.store_lane(rows, lane, table, tenants[lane])
            for row in range(table.shape[1]):
                rows[row, lane] = rows[row, active]
            tenants[lane] = tenants[active]
    counters[0], counters[1] = launched, active
    work.report[compiled.STEPS] += steps
    return compiled.PAUSED if active or launched < len(table) else compiled.FINISHED


def test_a_plugin_may_write_its_own_loop_over_the_lanes(rng):
    @attrs.frozen
    class Never(fk.LaneRule):
        rows = 0

        def apply(self, importance, rows):
            return [], False

    walk = fk.JumpProcess([1, -1], lambda x: (0.45, 0.55))
    kernel = fk.kernel(fk.Problem(walk, start=1, reach=fk.Above(5), before=fk.Below(0)))
    particles, tenants, counters = kernel.start(100_000, rng), np.zeros(512, int), np.zeros(2, int)
    kernel.drive(Never(), lambda work: _own_loop(work, particles.table, tenants, counters), rng)
    assert set(particles.states) == {0, 5}
    assert_mean(particles.reached, ruin(0.45, 5))


def test_a_seed_gives_the_same_paths_at_either_width_of_vectors(monkeypatch):
    def step(x, rng):
        arrivals = rng.poisson(1 + 12 * (x[1] > 0)) if rng.random() < 0.5 else rng.gamma(2)
        return x[0] + arrivals - 6, np.tanh(x[1]) + rng.normal()

    def paths(wide):
        for module in (sweep, vectors):
            monkeypatch.setattr(module, "has_avx512", lambda: wide)
        event = {"reach": fk.Above(9, sum), "before": fk.Below(-9, sum)}
        return ends(fk.kernel(fk.Problem(fk.Chain(step), start=(0.0, 0.0), **event)), 1000).table

    np.testing.assert_allclose(paths(wide=False), paths(wide=True), rtol=1e-9)
