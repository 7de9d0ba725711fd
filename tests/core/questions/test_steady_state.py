"""Long-run fractions, against stationary laws in closed form."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import fkrare as fk
from answers import assert_answers, assert_close, birth_and_death
from fkrare.questions.landscape import Landscape
from fkrare.questions.survey import Survey

QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))


def switch(x):
    """Its modes are at 18 and 237, and the first holds 1% of the mass."""
    return 15 + 0.0135 * x * (x - 1), x + 4e-5 * x * (x - 1) * (x - 2)


def two_wells(x):
    """Its modes are at 0 and 24. Plain paths would never leave the first, which holds 1/9."""
    return 1.0 * (x < 25), np.where(x <= 12, 4.0, np.where(x < 24, 0.25, 1 / 32)) * (x > 0)


@pytest.mark.study
@pytest.mark.parametrize(
    ("algorithm", "top"), [("learned", 40), ("restart", 9), ("fixed-effort", 9)]
)
def test_a_full_queue_with_its_entries_and_stays(algorithm, top):
    question = fk.SteadyState(QUEUE, start=0, inside=fk.Above(top))
    result = assert_answers(2.0**-top, question, algorithm)
    rate, stay = result.quantities["entry_rate"], result.quantities["mean_stay"]
    assert_close(rate.value, rate.std_error, 2.0**-top, 0.012)  # arrivals at top - 1
    assert_close(stay.value, stay.std_error, 1.0, 0.012)  # a busy period
    assert result.algorithm.startswith(algorithm)
    assert result.probability == result.value


@pytest.mark.study
def test_two_queues():
    tandem = fk.JumpProcess(
        [(1, 0), (-1, 1), (0, -1)], lambda x: (1.0, 2.0 * (x[0] > 0), 3.0 * (x[1] > 0))
    )
    question = fk.SteadyState(tandem, start=(0, 0), inside=fk.Above(30, sum))
    assert_answers(2 * 2.0**-30 - 3.0**-30, question)


@pytest.mark.study
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_an_autoregression_has_no_state_to_return_to(memory):
    chain = fk.Chain(lambda x, rng: memory * x + rng.normal())
    level = 6 / math.sqrt(1 - memory**2)
    assert_answers(stats.norm.sf(6), fk.SteadyState(chain, start=0.0, inside=fk.Above(level)))


@pytest.mark.study
def test_cycles_that_share_a_slow_variable_which_the_score_hides():
    step = np.array([[0.3, 1.0], [0.0, 0.98]])
    noise = np.array([1.0, 0.1])
    deviation = math.sqrt(linalg.solve_discrete_lyapunov(step, np.diag(noise**2))[0, 0])
    chain = fk.Chain(lambda x, rng: step @ x + noise * rng.standard_normal(2))
    far = fk.Above(5 * deviation, lambda x: x[0])
    assert_answers(stats.norm.sf(5), fk.SteadyState(chain, start=(0.0, 0.0), inside=far))


@pytest.mark.study
def test_a_state_whose_noise_enters_far_from_the_score():
    step, noise = 0.7 * np.eye(5) + 0.3 * np.eye(5, k=1), np.array([0.1] * 4 + [1.0])
    deviation = math.sqrt(linalg.solve_discrete_lyapunov(step, np.diag(noise**2))[0, 0])
    chain = fk.Chain(lambda x, rng: step @ x + noise * rng.standard_normal(5))
    far = fk.Above(4 * deviation, lambda x: x[0])
    assert_answers(stats.norm.sf(4), fk.SteadyState(chain, start=np.zeros(5), inside=far))


@pytest.mark.study
def test_a_diffusion():
    question = fk.SteadyState(fk.Diffusion(lambda x: -x, 1.0), start=0, inside=fk.Above(4))
    assert_answers(stats.norm.sf(4 * math.sqrt(2)), question, "learned")


@pytest.mark.study
def test_a_given_step_means_that_chain():
    question = fk.SteadyState(fk.Diffusion(lambda x: -x, 1.0), start=0, inside=fk.Above(2))
    assert_answers(stats.norm.sf(2 * math.sqrt(2 - 0.1)), question, "restart", "euler:dt=0.1")


@pytest.mark.study
def test_reflected_brownian_motion():
    """By skew symmetry, the coordinates are independent exponentials of rates 1 and 2."""
    orthant = fk.ReflectedBrownianMotion([-1, -1], [[2, -1], [-1, 2]], [[1, 0], [-1, 1]])
    question = fk.SteadyState(orthant, start=(0, 0), inside=fk.Above(15, sum))
    assert_answers(2 * math.exp(-15) - math.exp(-30), question, "learned", "euler-bridge:dt=0.02")


@pytest.mark.study
def test_a_start_in_the_lesser_of_two_modes():
    question = fk.SteadyState(fk.JumpProcess([1, -1], switch), start=18, inside=fk.Above(370))
    assert_answers(birth_and_death(switch, 600)[0][370:].sum(), question)


@pytest.mark.study
@pytest.mark.parametrize(("inside", "states"), [(fk.Below(3), slice(4)), (lambda x: x == 6, [6])])
def test_a_mode_that_only_exploring_finds(inside, states):
    question = fk.SteadyState(fk.JumpProcess([1, -1], two_wells), start=0, inside=inside)
    result = assert_answers(birth_and_death(two_wells, 26)[0][states].sum(), question)
    assert any("2 modes" in note for note in result.notes)


@pytest.mark.study
def test_modes_between_which_a_single_rare_jump_leads():
    def rates(x):
        return 1.0, (x[0] > 0) * (2 - 0.5 * x[1]), 3e-9 * (1 - x[1]), 1e-9 * x[1]

    process = fk.JumpProcess([(1, 0), (-1, 0), (0, 1), (0, -1)], rates)
    question = fk.SteadyState(process, start=(0, 0), inside=fk.Above(4, lambda x: x[0]))
    assert_answers(2.0**-4 / 4 + 1.5**-4 * 3 / 4, question)


@pytest.mark.study
def test_a_predicate_with_parameters_and_a_random_start():
    queue = fk.JumpProcess([1, -1], lambda x, service: (1.0, service * (x > 0)))
    question = fk.SteadyState(
        queue,
        start=lambda rng: rng.integers(50),
        inside=lambda x, top: x >= top,
        parameters={"service": 2.0, "top": 20},
    )
    assert_answers(2.0**-20, question)


@pytest.mark.study
def test_a_region_that_is_nearly_always_occupied():
    question = fk.SteadyState(QUEUE, start=500, inside=fk.Below(4))
    result = assert_answers(31 / 32, question, precision=3e-4)
    rate = result.quantities["entry_rate"]
    assert_close(rate.value, rate.std_error, 2.0**-5, 0.012)
    assert result.confidence_interval().high <= 1


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*runs uncompiled")
def test_a_state_that_is_an_object():
    """Uncompiled steps are dear, so this sees only a bias of 12%. One of a step would be 50%."""

    def serve(shop, rng):
        shop["queue"] = max(shop["queue"] + (1 if rng.random() < 1 / 3 else -1), 0)

    inside = fk.Above(3, lambda shop: shop["queue"])
    question = fk.SteadyState(fk.Chain(serve), start={"queue": 0}, inside=inside)
    assert_answers(1 / 8, question, "monte-carlo", precision=0.03)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda x: (2.0, 1.0 * (x > 0)), "no steady state, as it was not seen to mix"),
        (lambda x: (1.0, 1.0 * (x > 0)), "no steady state, as it was not seen to mix"),
        (lambda x: (2 * x * (1 - x / 100), 1.0 * x), "can get stuck"),
    ],
    ids=["transient", "null recurrent", "dies out"],
)
def test_a_process_with_no_steady_state_is_refused(rates, message, monkeypatch):
    monkeypatch.setattr("fkrare.questions.survey._BUDGET", 1e8)
    with pytest.raises(fk.SimulationError, match=message):
        fk.estimate(
            fk.SteadyState(fk.JumpProcess([1, -1], rates), start=50, inside=fk.Below(3)), rng=1
        )


@pytest.mark.study
def test_a_queue_that_is_stable_only_while_it_is_short_gets_a_warning():
    queue = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0) if x < 30 else 0.5))
    with pytest.warns(fk.FkrareWarning, match="may have no steady state"):
        fk.estimate(fk.SteadyState(queue, start=0, inside=fk.Above(8)), rng=1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"inside": 3}, "`inside` must be a region"),
        ({"inside": fk.Above(3, lambda x, t: x - t)}, "may take `t`"),
        ({"parameters": {"rate": 1}}, "No function of the problem takes"),
        ({"start": {}, "inside": lambda s: True}, "only by a number"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.SteadyState(fk.Chain(lambda x, rng: x), **{"start": 0, "inside": fk.Above(3)} | given)


def test_the_exact_backend_is_refused_with_those_that_would_do():
    question = fk.SteadyState(fk.Diffusion(lambda x: -x, 1.0), start=0, inside=fk.Outside(-3, 3))
    with pytest.raises(fk.OptionError, match=r"cycles of a long run.*euler-bridge"):
        fk.estimate(question, backend="exact")


def test_a_second_closed_class_that_one_path_in_a_thousand_enters_is_found():
    def rates(x):
        return 1.0 * (x[1] > 0), 2.0 * x[1] * (x[0] > 0), 0.001 * (x[1] == 0), 0.999 * (x[1] == 0)

    fates = fk.JumpProcess([(1, 0), (-1, 0), (0, 1), (0, 2)], rates)
    question = fk.SteadyState(fates, start=(0, 0), inside=fk.Above(20, lambda x: x[0]))
    with pytest.raises(fk.FkrareError, match="more than one steady state"):
        fk.estimate(question, rng=1)


@pytest.mark.study
def test_bursts_with_a_smooth_decay():
    bursts = fk.JumpDiffusion(lambda x: -x, 0.0, 2.0, lambda x, rng: x + rng.exponential())
    question = fk.SteadyState(bursts, start=1.0, inside=fk.Above(25))
    assert_answers(stats.gamma.sf(25, 2), question, precision=0.03)


@pytest.mark.study
@pytest.mark.parametrize("seed", [1, 3])
def test_a_wait_at_four_servers(seed):
    """The answer is from 1e9 plain customers, to 2%. With the seed 3, some paths stray very far."""

    def customer(work, rng):
        work = work.copy()
        work[0] += rng.lognormal(-0.5, 1.0)
        return np.sort(np.maximum(work - rng.gamma(2, 1 / 5.6), 0))

    late = fk.Above(10, lambda work: work[0])
    question = fk.SteadyState(fk.Chain(customer), start=np.zeros(4), inside=late)
    result = fk.estimate(question, rel_error=0.02, rng=seed, workers=1)
    assert_close(result.value, math.hypot(result.std_error, 2.1e-6), 1.04e-4, 0.03)


def test_a_shallow_well_on_the_way_is_a_mode_and_no_cause_for_doubt():
    """The well near 0.8 is 2.5 nats deep, so paths mix in it, and then leave."""
    tilted = fk.Diffusion(lambda x: x - x**3 - 0.25, 0.2)
    question = fk.SteadyState(tilted, start=-1.0, inside=fk.Above(1.4))
    found = question.survey(fk.kernel(question.problem), np.random.default_rng(0))
    centres = [x.item() for name, x in found.items() if name.startswith("centre")]
    assert centres == pytest.approx([-1.11, 0.84], abs=0.15)
    assert not question.doubts(found)


def test_steps_do_not_shorten_beside_a_core_on_a_line():
    """With a core whose faces the scheme took to be curved, a cycle had over twice the steps."""
    question = fk.SteadyState(fk.Diffusion(lambda x: -x, 0.3), start=0.0, inside=fk.Above(1.5))
    kernel, rng = fk.kernel(question.problem), np.random.default_rng(0)
    walker = Survey(Landscape(question.problem, False, True), kernel, rng).walker
    origins = walker.landscape.modes[0].seeds
    began = kernel.work
    in_cycles = walker.cycle(0, origins, origins)[1][:, 0].sum() / (kernel.work - began)
    free = walker.stepped(walker.landscape.free, origins, 100).times.mean() / 100
    assert in_cycles > 0.7 * free
