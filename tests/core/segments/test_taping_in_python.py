"""Tapes, for starts, steps and scores that run in Python."""

import itertools
import math
import multiprocessing
import pickle
import random
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_estimates, assert_mean, ruin
from fkrare.kernels import driving
from fkrare.running.workers import batches, scheduler
from fkrare.segments import seeding
from fkrare.segments.simulator import Simulator
from fkrare.stepping.taping.streams import PYTHON_STREAMS
from fkrare.stepping.taping.tapes import Playing, blank
from walks import at, between, move, walk_of_dicts

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*runs uncompiled", "ignore:Only", "ignore:The run stopped"
)


def in_python(x):
    """It keeps the function that calls it out of the lanes."""
    return pickle.loads(pickle.dumps(x))


def drawn(draw, heat=1.0):
    """What a function of `rng` gives on a new tape."""
    playing = Playing.of(blank(1, 1 + PYTHON_STREAMS, np.random.default_rng(1)), heat, math.inf)
    tape = playing.packed(0, np.zeros(1 + PYTHON_STREAMS, np.int64))
    with seeding.exclusively(), np.errstate(all="ignore"):
        seeding.seed_segment(bytes(seeding.SEED_BYTES) + tape)
        return draw(seeding.generator)


CALLS = {
    "random": (),
    "standard_normal": (),
    "standard_exponential": (),
    "standard_cauchy": (),
    "uniform": (-1, 3),
    "normal": (1, 2.0),
    "exponential": (3,),
    "gamma": (0.4, 2),
    "standard_gamma": (3,),
    "poisson": (4.5,),
    "binomial": (30, 0.8),
    "integers": (-2, 5),
    "lognormal": (0, 9),
    "geometric": (1e-3,),
    "negative_binomial": (2.5, 0.3),
    "chisquare": (3,),
    "noncentral_chisquare": (3, 2),
    "standard_t": (1,),
    "f": (3, 1),
    "beta": (0.3, 2),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "gumbel": (1, 2),
    "rayleigh": (2,),
    "pareto": (0.5,),
    "power": (2,),
    "weibull": (0.7,),
    "triangular": (0, 1, 4),
    "wald": (1, 2),
    "dirichlet": ([1, 0.2, 3],),
    "multinomial": (9, [0.2, 0.3, 0.5]),
    "multivariate_normal": ([0, 1], [[2, 1], [1, 1]]),
    "choice": ([3, 5, 9],),
    "zipf": (2.0,),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_method_has_numpys_law_and_types_and_stays_finite(name, rng):
    def draw(rng):
        method = getattr(rng, name)
        return [method(*CALLS[name], size=size) for size in (20_000, (2, 3), None)]

    found, hot, expected = drawn(draw), drawn(draw, heat=40.0), draw(rng)
    for ours, numpys in zip(found + hot, expected * 2, strict=True):
        assert (type(ours), np.shape(ours)) == (type(numpys), np.shape(numpys))
        assert np.result_type(ours) == np.result_type(numpys)
        assert np.isfinite(ours).all()
    firsts = (each[0].reshape(20_000, -1)[:, 0] for each in (found, expected))
    assert stats.ks_2samp(*firsts, method="asymp").pvalue > 2 * stats.norm.sf(4)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda rng: rng.normal(), stats.norm),
        (lambda rng: rng.random(), stats.uniform),
        (lambda rng: rng.exponential(2), stats.expon(0, 2)),
        (lambda rng: rng.gamma(2.5), stats.gamma(2.5)),
        (lambda rng: rng.poisson(3), stats.poisson(3)),
        (lambda rng: rng.binomial(40, 0.1), stats.binom(40, 0.1)),
    ],
)
def test_a_hot_draw_is_the_quantile_at_the_heat_times_the_number(draw, law):
    def with_numbers(rng):
        values = [draw(rng) for _ in range(100)]
        return values, seeding.playing().tapes.numbers

    values, numbers = drawn(with_numbers, heat=1.7)
    assert values == pytest.approx(law.ppf(stats.norm.cdf(1.7 * numbers)), rel=1e-7)


@pytest.mark.parametrize(("heat", "chance"), [(1, 0.2), (2, 1 / (1 + 4**0.25))])
def test_heat_evens_the_odds_of_options_of_any_type(heat, chance):
    options, p = [None, "b", {}], [0.2, 0.8, 0.0]
    assert_mean(np.equal(drawn(lambda rng: rng.choice(options, 50_000, p=p), heat), None), chance)
    ones = drawn(lambda rng: [rng.choice(options, p=[1, 0, 0]) for _ in range(3)], heat)
    assert ones == [None] * 3


def test_arguments_that_a_tape_does_not_serve_are_left_to_numpy():
    assert len(set(drawn(lambda rng: rng.integers(2**63, size=99)) % 2)) == 2
    assert sorted(drawn(lambda rng: rng.choice(5, 5, replace=False))) == [0, 1, 2, 3, 4]
    assert drawn(lambda rng: rng.random(3, dtype=np.float32)).dtype == np.float32
    assert drawn(lambda rng: rng.exponential(math.inf)) == math.inf
    with pytest.raises(ValueError, match="scale < 0"):
        drawn(lambda rng: rng.normal(0, -1))


def test_to_restore_the_bits_winds_the_tape_back():
    def twice(rng):
        state = rng.bit_generator.state
        for _ in range(2):
            yield rng.normal(), rng.bytes(4)
            rng.bit_generator.state = state

    assert len(drawn(lambda rng: set(twice(rng)))) == 1


def keeping(make, up=lambda kept: move(kept, 0.4)):
    chain = fk.Chain(lambda x: x.update(at=x["at"] + up(x["kept"])))
    return between(chain, lambda rng: {"at": 1, "kept": make(rng)}, 4, at)


def shuffling(x, rng):
    """Only some of its steps use the generator's bits."""
    return x + (move(rng, 0.4) if x % 2 else rng.permutation([1, 1, -1, -1, -1])[0])


def keeping_a_method():
    return keeping(lambda rng: rng.random, lambda random: 1 if random() < 0.4 else -1)


def jitted_move(uniform):
    """The median is left to numba."""
    return 1 if np.median(np.array([0.0, uniform, 1.0])) < 0.4 else -1


WALKS = {
    "numbers": lambda: between(fk.Chain(lambda x, rng: in_python(x) + move(rng, 0.4)), 1, 4),
    "dicts": lambda: walk_of_dicts(0.4, 4),
    "bits": lambda: between(fk.Chain(shuffling), 1, 4),
    "a seeded generator": lambda: keeping(lambda rng: random.Random(int(rng.integers(2**32)))),
    "a kept method": keeping_a_method,
    "no copies": lambda: keeping(lambda rng: (move(rng, 0.4) for _ in itertools.count()), next),
    "a score": lambda: between(fk.Chain(lambda x, rng: x + move(rng, 0.4)), 1, 4, in_python),
    "numba": lambda: between(fk.Chain(lambda x, rng: x + jitted_move(rng.random())), 1, 4),
    "roulette": lambda: attrs.evolve(walk_of_dicts(0.4, 4), horizon=math.inf),
    "jumps": lambda: between(fk.JumpProcess([1, -1], lambda x: in_python((2.0, 3.0))), 1, 4),
}


@pytest.mark.parametrize("name", WALKS)
def test_a_path_is_a_function_of_what_it_read(name, rng, monkeypatch):
    kernel = fk.kernel(WALKS[name]())
    assert kernel.execution == ("compiled" if name == "numba" else "uncompiled")
    taped = fk.TapedKernel(kernel)
    first = taped.play(taped.blank(60, rng), 1.5)
    assert len(set(first.ends.times)) > 3
    # With another key, in another order, and a step at a time.
    tapes = first.tapes.changed(rng)[::-1]
    states, owners = taped.paths(tapes, 1.5)
    lasts = states[np.searchsorted(owners, np.arange(60), side="right") - 1]
    monkeypatch.setattr(driving, "QUANTUM_SECONDS", -1.0)
    paused = taped.play(tapes, 1.5)
    assert np.array_equal(paused.tapes[::-1].numbers, first.tapes.numbers)
    for ends in (lasts, paused.ends):
        assert np.array_equal(ends.times[::-1], first.ends.times)
        assert np.array_equal(ends.reached[::-1], first.ends.reached)


@pytest.mark.studies(*(set(WALKS) - {"bits"}))
@pytest.mark.parametrize("name", WALKS)
def test_blank_tapes_have_the_law_of_the_process(name, rng):
    taped = fk.TapedKernel(fk.kernel(WALKS[name]()))
    ends = taped.play(taped.blank(12_000, rng)).ends
    assert_mean(ends.reached * np.exp(ends.log_weights), ruin(0.4, 4), precision=0.025)


def test_a_state_is_made_again_from_its_tape(rng):
    taped = fk.TapedKernel(fk.kernel(WALKS["no copies"]()))
    states, _ = taped.paths(taped.blank(20, rng), 2.0)
    running = states[states.running]
    assert [at(each) for each in running.states] == running.importance.tolist()


def test_a_branch_that_draws_more_leaves_the_other_draws_in_place(rng):
    def step(x, rng):
        if abs(rng.normal()) > 1:
            rng.normal()
        return in_python(x) + rng.normal()

    problem = fk.Problem(fk.Chain(step), start=0.0, reach=fk.Above(1e9), horizon=20)
    taped = fk.TapedKernel(fk.kernel(problem))
    tapes = taped.blank(20, rng)
    assert taped.play(tapes, 3.0).ends.states == pytest.approx(3 * taped.play(tapes).ends.states)


def test_a_twist_weights_the_compiled_draws_and_leaves_pythons(rng):
    chain = fk.Chain(lambda x, rng: x + rng.normal())
    problem = fk.Problem(chain, start=0.0, reach=fk.Above(1e9), horizon=1)
    kernel = fk.kernel(attrs.evolve(problem, start=lambda rng: in_python(rng.normal())))
    tapes = fk.TapedKernel(kernel).blank(6000, rng)
    plain, twisted = (
        fk.TapedKernel(x).play(tapes).ends for x in (kernel, kernel.twisted(lambda x: x / 2))
    )
    assert np.array_equal(plain.states, twisted.states)
    assert_mean(plain.states**2, 2.0, precision=0.02)
    assert np.ptp(twisted.log_weights) > 0
    assert_mean(np.exp(-twisted.log_weights), 1.0)

    kernel = fk.kernel(WALKS["numbers"]())
    tapes = fk.TapedKernel(kernel).blank(50, rng)
    plain, twisted = (
        fk.TapedKernel(x).play(tapes).ends for x in (kernel, kernel.twisted(lambda x: x / 2))
    )
    assert np.array_equal(plain.times, twisted.times)
    assert not twisted.log_weights.any()


def fragile(draw, objects):
    if objects:
        chain = fk.Chain(lambda x, rng: x.update(at=x["at"] + draw(rng)))
        return fk.Problem(chain, start={"at": 0}, reach=fk.Above(6, at), horizon=3, at_horizon=True)
    chain = fk.Chain(lambda x, rng: in_python(x) + draw(rng))
    return fk.Problem(chain, start=0.0, reach=fk.Above(6), horizon=3, at_horizon=True)


def rejecting(rng):
    size = abs(rng.normal())
    while size > 6 and rng.random() < 2:
        pass
    return size


@pytest.mark.parametrize("objects", [False, True])
@pytest.mark.parametrize("draw", [lambda rng: math.sqrt(6 - abs(rng.normal())), rejecting])
def test_a_hot_failure_ends_only_its_own_path(draw, objects, rng):
    taped = fk.TapedKernel(fk.kernel(fragile(draw, objects)))
    first = taped.play(taped.blank(30, rng), 4.0, steps=10)
    broke = first.closeness == -math.inf
    assert 0 < broke.sum() < 30
    assert first.ends.failed[broke].all()
    assert np.array_equal(taped.play(first.tapes[::-1], 4.0, 10).closeness[::-1], first.closeness)


def test_a_cold_failure_and_an_interrupt_are_raised(rng):
    errors = []

    def draw(rng):
        if errors:
            raise errors[-1]
        return rng.normal()

    taped = fk.TapedKernel(fk.kernel(fragile(draw, objects=True)))
    errors.append(ValueError("hot"))
    tapes = taped.blank(3, rng)
    assert taped.play(tapes, 2.0).ends.failed.all()
    errors.append(ValueError("cold"))
    with pytest.raises(fk.ProblemError, match="cold"):
        taped.play(tapes)
    errors.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        taped.play(tapes, 2.0)


def test_an_endless_path_is_an_error_unless_it_is_to_be_given_up(rng):
    problem = between(fk.Chain(lambda x, rng: in_python(x) + rng.normal() / 1e6), 1.0, 4)
    taped = fk.TapedKernel(fk.kernel(problem, fk.backend("direct", max_steps=50)))
    tapes = taped.blank(2, rng)
    assert taped.play(tapes, 2.0, steps=1000).ends.running.all()
    assert taped.paths(tapes, 2.0, steps=1000, stride=7)[0].running.all()
    with pytest.raises(fk.SimulationError, match="may never end"):
        taped.play(tapes)


@pytest.mark.studies("0.03")
@pytest.mark.parametrize("precision", [0.2, 0.03])
def test_cooling_finds_a_route_that_the_score_hides(precision):
    def step(x, rng):
        x["at"] = rng.normal() * (4.0 if rng.random() < 0.01 else 1.0)

    problem = fk.Problem(fk.Chain(step), start={"at": 0.0}, reach=fk.Above(6, at), horizon=1)
    answer = 0.01 * stats.norm.sf(1.5) + 0.99 * stats.norm.sf(6)
    assert_estimates(answer, problem, "cooling:particles=20", precision=precision)


def cooled(problem, **options):
    return fk.estimate(
        problem, "cooling:particles=20", replicates=2, rel_error=0.5, rng=1, **options
    )


@pytest.mark.studies("process")
@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(1),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ],
    ids=["thread", "process"],
)
def test_workers_read_the_same_tapes(make, monkeypatch):
    monkeypatch.setattr(scheduler, "_WORTH_SENDING", 0.0)
    monkeypatch.setattr(scheduler, "_LEAST_SHARING", 1)
    monkeypatch.setattr(batches, "_QUICK_STEP", 0.0)

    def start(rng):
        return {"at": 0.0, "normal": rng.normal}

    def step(x, rng):
        x["at"] += x["normal"]() + rng.permutation(2)[0]

    reach = fk.Above(4.5, lambda x: x["at"])
    problem = fk.Problem(fk.Chain(step), start=start, reach=reach, horizon=2)
    with make() as executor:
        assert cooled(problem, executor=executor) == cooled(problem, workers=1)


def test_a_resumed_run_finds_its_taped_segments_in_the_journal(tmp_path, monkeypatch):
    calls, stepped, stop = itertools.count(), Simulator.stepped, None

    def counting(simulator, body, time):
        if next(calls) == stop:
            raise KeyboardInterrupt
        return stepped(simulator, body, time)

    monkeypatch.setattr(Simulator, "stepped", counting)
    monkeypatch.setattr(batches, "_QUICK_STEP", 0.0)
    monkeypatch.setattr("fkrare.compiler.hidden_state._FREE_SECONDS", -np.inf)
    problem, path = fragile(lambda rng: rng.normal(), objects=True), tmp_path / "run.json"
    expected, whole = cooled(problem, workers=1), next(calls)
    stop = whole + whole // 2
    with pytest.raises(KeyboardInterrupt):
        cooled(problem, workers=1, checkpoint=path)
    assert cooled(problem, workers=1, checkpoint=path) == expected
    assert next(calls) < 2.2 * whole
